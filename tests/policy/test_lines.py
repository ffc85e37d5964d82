"""A line keeps its counts under any name, and a list's `delivered` counts nothing twice."""

import pandas as pd
import pytest
from support import CURVE, expecting, write

import cvxyield as cy

WEEK = {"start": "2026-03-09", "end": "2026-03-15"}
pytestmark = expecting(
    "under a changed book",
    "prorated to",
    "assumed to be on schedule",
    "left out, and owing nothing",
    "several lines are named",
)


@pytest.fixture
def policy_for(tmp_path):
    """A policy for a book, which goes on from the one that was made before it."""
    made = []

    def make(*contracts, start=WEEK["start"]):
        exchange = cy.Exchange.single(CURVE)
        publisher = cy.Publisher(contracts, exchange=exchange, start=start, end=WEEK["end"])
        times = pd.date_range("2026-03-02", periods=168, freq="h")
        log = pd.DataFrame({"time": times, "user": range(168)})
        policy = cy.Model(publisher, cy.read_scenarios(log, publisher)).solve(quiet=True).policy()
        if made:
            made[-1].save(tmp_path / "state.json")
            policy.restore(tmp_path / "state.json")
        made.append(policy)
        return policy

    return make


def line(name, **terms):
    return cy.Contract(name, **{"count": 900, "shortfall": 50.0} | terms)


def serve(policy, name, count, time="2026-03-09 08:00"):
    """How many of these impressions, each of a reader of its own, went to the line."""
    got = 0
    for reader in range(count):
        decision = policy.decide({name: 1000.0}, {"user": reader}, time=time)
        policy.record(decision, False)
        got += (decision.contract or "").startswith(name)
    return got


TEA = line("tea", count=1, start="2026-03-15")
NEXT_MONTH = {"start": "2026-04-01", "end": "2026-04-30"}


def test_a_renamed_line_keeps_its_count_its_readers_its_decision_and_its_old_name(policy_for):
    policy = policy_for(line("cars", id=101, frequency_cap="1/day"), TEA)
    assert serve(policy, "cars", 5) == 5
    waiting = policy.decide({"cars": 1000.0}, {"user": 5}, time="2026-03-09 08:00")
    policy = policy_for(TEA, line("autos", id="101", frequency_cap="1/day"))
    policy.record(waiting, False)
    assert "renamed 'cars' to 'autos'" in policy.changes
    assert policy.lifetime == {"autos": 6, "tea": 0}
    serve(policy, "cars", 8)
    assert policy.delivered["autos"] == 8


def test_a_line_keeps_its_count_when_a_list_of_ids_gains_names_or_loses_them(policy_for):
    serve(policy_for(line("101"), TEA), "101", 4)
    assert policy_for(line("cars", id=101), TEA).lifetime == {"cars": 4, "tea": 0}
    assert policy_for(line("101"), TEA).lifetime == {"101": 4, "tea": 0}


def test_two_lines_that_swap_names_keep_their_own_counts(policy_for):
    serve(policy_for(line("a", id=1), line("b", id=2), TEA), "a", 4)
    assert policy_for(line("b", id=1), line("a", id=2), TEA).lifetime == {"b": 4, "a": 0, "tea": 0}


def test_a_new_line_of_an_old_name_starts_from_nothing_and_the_old_one_can_come_back(policy_for):
    serve(policy_for(line("cars", id=101), TEA), "cars", 4)
    policy = policy_for(line("cars", id=102), TEA)
    assert policy.lifetime == {"cars": 0, "cars (101)": 4, "tea": 0}
    serve(policy, "cars", 1)
    assert policy_for(line("cars", id=101), TEA).lifetime == {"cars": 4, "cars (102)": 1, "tea": 0}


def test_a_state_without_ids_finds_its_line_among_twins_by_the_dates_and_says_so(policy_for):
    serve(policy_for(line("cars", end="2026-03-15"), TEA), "cars", 4)
    twins = line("cars (102)", id=102, **NEXT_MONTH), line("cars (101)", id=101, end="2026-03-15")
    policy = policy_for(*twins, TEA)
    assert policy.lifetime == {"cars (101)": 4, "cars (102)": 0, "tea": 0}
    assert "'cars (101)' was taken for the state's 'cars' by its dates" in " ".join(policy.changes)


@pytest.mark.parametrize(("before", "after"), [(None, 101), (101, None)])
def test_a_line_that_loses_its_twin_is_found_where_one_side_has_no_ids(before, after, policy_for):
    serve(policy_for(line("cars (101)", id=before), TEA), "cars (101)", 4)
    assert policy_for(line("cars", id=after), TEA).lifetime == {"cars": 4, "tea": 0}


@pytest.mark.parametrize(
    ("listed", "lifetime"), [(470, 470), (300, 300), (900, 900), (450, 470), (0, 20)]
)
def test_a_first_delivered_includes_the_states_deliveries(listed, lifetime, policy_for):
    """The line was assumed to have had 450. Only that very number is taken to be of the start."""
    flight = {"start": "2026-03-02", "end": "2026-03-15"}
    assert serve(policy_for(line("a", **flight)), "a", 20) == 20
    for _ in range(2):
        assert policy_for(line("a", delivered=listed, **flight)).lifetime == {"a": lifetime}


def test_a_stale_delivered_that_goes_and_comes_back_loses_nothing(policy_for):
    serve(policy_for(line("a", delivered=30)), "a", 20)
    for listed in None, 30:
        assert policy_for(line("a", delivered=listed), start="2026-03-10").lifetime == {"a": 50}


def test_a_delivered_below_the_states_count_is_taken_and_said(policy_for):
    serve(policy_for(line("a", delivered=30)), "a", 20)
    policy = policy_for(line("a", delivered=45), start="2026-03-10")
    assert policy.lifetime == {"a": 45} and "replaces the 50" in policy.changes[-1]


@pytest.mark.parametrize("header", ["Line item ID", "contract_id", "id"])
def test_a_list_gives_its_ids_and_a_model_file_keeps_them(header, tmp_path):
    text = f"{header},name,count\n101.0,cars,5\n102,cars,5\n,tea,5\n"
    contracts = cy.read_contracts(write(tmp_path, text), 100)
    assert [(each.name, each.id) for each in contracts] == [
        ("cars (101)", "101"),
        ("cars (102)", "102"),
        ("tea", None),
    ]
    cy.save_model(cy.Publisher(contracts), tmp_path / "model.toml")
    assert list(cy.load(tmp_path / "model.toml").contracts) == contracts
    assert "version = 5" in (tmp_path / "model.toml").read_text()


@pytest.mark.parametrize(
    ("ids", "said"),
    [(("7", "7"), "several lines have the id '7'"), (("1.2e+15", "5"), "lost digits")],
)
def test_ids_that_tell_no_lines_apart_are_left_out_with_a_warning(ids, said, tmp_path):
    text = "Line item ID,name,count\n{},cars,5\n{},tea,5\n".format(*ids)
    with pytest.warns(UserWarning, match=f"{said}.*known by their names alone"):
        contracts = cy.read_contracts(write(tmp_path, text), 100)
    assert [each.id for each in contracts] == [None, None]


def test_an_id_is_text_or_a_whole_number_and_its_contracts_own():
    with pytest.raises(cy.InputError, match="text or a whole number"):
        cy.Contract("a", 0.1, id=1.5)
    with pytest.raises(cy.InputError, match="'a' and 'b' have the same id"):
        cy.Publisher([cy.Contract("a", 0.1, id=1), cy.Contract("b", 0.1, id="1")])
