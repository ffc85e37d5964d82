"""Frequency caps: their spellings, plans against a linear program, and policies that never pass
one.
"""

import json
import math
import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from dated import MONDAY, RANDOM_BOOK, SUNDAY, optimum, random_book
from support import CURVE, expecting, write

import cvxyield as cy
from cvxyield.evaluate.traffic import Traffic
from cvxyield.market.times import as_datetime
from cvxyield.policy.catalogue import POLICIES
from cvxyield.policy.journal import Journal
from cvxyield.policy.protocol import Server

pytestmark = expecting(*RANDOM_BOOK)

CAPS = ["1/day", "1/hour; 3/flight", None, "2/week", "2/day"]
PERIODS = {"hour": "h", "day": "D", "week": "W", "flight": "Y"}


@expecting("not as a moving window")
@pytest.mark.parametrize(
    ("written", "read"),
    [
        *(
            (each, "3/day")
            for each in (
                "3/day",
                "3 per day",
                "3 impressions per 1 day",
                "3x daily",
                "3 per user per day",
            )
        ),
        ("5 per lifetime, 1 impression / Hour", "1/hour; 5/flight"),
        ("once a week and 9/wk", "1/week"),
        ("3 per 24 hours", "3/day"),
        ("None", None),
    ],
)
def test_an_ad_servers_spellings(written, read):
    assert (
        cy.read_contracts(pd.DataFrame({"name": ["a"], "share": 0.1, "Frequency cap": written}))[
            0
        ].frequency_cap
        == read
    )


@pytest.mark.parametrize(
    "cap", ["2 per 3 days", "1/month", "1 per 15 minutes", "3/session", "3", "0/day", "1.5/day"]
)
def test_a_cap_that_cannot_be_kept_is_refused_by_name(cap, tmp_path):
    with pytest.raises(
        cy.InputError, match=f"line 2, column 'frequency cap': the cap '{cap}' cannot be kept"
    ):
        cy.read_contracts(write(tmp_path, f"name,share,frequency cap\na,0.1,{cap}\n"))


def capped_book(seed, rows=400, readers=12, **options):
    book = random_book(seed, rows=rows, **{"soft": 0.8, "load": 0.4} | options)
    book.log["user"] = [
        f"reader-{at}" for at in np.random.default_rng(seed).integers(readers, size=rows)
    ]
    book.log.loc[::17, "user"] = None
    contracts = [
        replace(each, frequency_cap=cap)
        for each, cap in zip(book.publisher.contracts, CAPS, strict=True)
    ]
    book.publisher = replace(book.publisher, contracts=contracts)
    book.allowed = book.allowed & (
        book.log.user.notna().to_numpy()[:, None] | [cap is None for cap in CAPS]
    )
    book.model = cy.Model(book.publisher, cy.read_scenarios(book.log, book.publisher))
    return book


def cells(book):
    """For each cap, its contract, its limit and each row's reader and period."""
    for at, contract in enumerate(book.publisher.contracts):
        for cap in filter(None, (contract.frequency_cap or "").split("; ")):
            limit, period = cap.split("/")
            keys = book.log.user.astype(str) + book.log.time.dt.to_period(PERIODS[period]).astype(
                str
            )
            yield at, int(limit), pd.factorize(keys, use_na_sentinel=False)[0]


def most_over(book, receivers):
    assert book.allowed[np.flatnonzero(receivers >= 0), receivers[receivers >= 0]].all()
    return max(
        np.bincount(codes, receivers == at).max() - limit for at, limit, codes in cells(book)
    )


@pytest.mark.parametrize("gamma", [1.0, 0.0])
@pytest.mark.parametrize("seed", range(8))
def test_a_plan_is_the_linear_program_with_a_row_for_each_cell(seed, gamma):
    book, rows = capped_book(seed), np.arange(400)
    parts = [
        (sp.csr_array((np.ones(400), (codes, 5 * rows + at)), (400, 2000)), limit)
        for at, limit, codes in cells(book)
    ]
    truth = optimum(
        book,
        gamma,
        caps=(
            sp.vstack([part for part, _ in parts]),
            np.repeat([limit for _, limit in parts], 400),
        ),
    )
    book.model.gamma = gamma
    if truth is None:
        with pytest.raises(cy.InfeasibleError):
            book.model.solve()
        return
    plan = book.model.solve()
    assert plan.status == "optimal" and plan.value - 1e-7 <= truth <= plan.upper_bound + 1e-7


def regulars(*contracts):
    """Ten readers, who each come ten times a day."""
    log = pd.DataFrame(
        {"time": pd.date_range("2026-03-09", periods=700, freq="864s"), "user": np.arange(700) % 10}
    )
    bare = cy.Publisher(contracts, exchange=cy.Exchange.single(CURVE), start=MONDAY, end=SUNDAY)
    return cy.Model(bare, cy.read_scenarios(log, bare))


@expecting("cannot be booked")
def test_short_and_a_quote_know_of_caps():
    model = regulars(cy.Contract("a", count=200, shortfall=9.0, frequency_cap="2/day"))
    assert model.solve().short * 700 == pytest.approx([60], abs=0.01)
    free, capped = (cy.quote(model, 60, frequency_cap=cap) for cap in (None, "1/day"))
    assert (free.available, capped.available, capped.matched) == (
        560,
        70,
        700,
    ) and capped.cost >= free.cost - 1e-3
    assert cy.quote(model, 31, frequency_cap="3/flight").cost is None
    with pytest.raises(cy.InfeasibleError, match="frequency cap"):
        regulars(cy.Contract("a", count=200, frequency_cap="2/day")).solve()
    with pytest.raises(cy.InputError, match="leave out the frequency caps"):
        model.problem()


@expecting("takes no notice of the frequency caps")
def test_a_log_without_readers_gives_a_true_bound_and_a_warning():
    book = capped_book(1, soft=1)
    blind = cy.Model(
        book.publisher, cy.read_scenarios(book.log.drop(columns="user"), book.publisher)
    ).solve()
    assert (
        blind.upper_bound > book.model.solve().value
        and "no notice of the frequency caps" in blind.warnings[-1]
    )


def test_averaged_weeks_do_not_double_a_readers_views():
    one = pd.DataFrame(
        {"time": pd.date_range("2026-03-02", periods=168, freq="h"), "user": np.arange(168) % 24}
    )
    bare = cy.Publisher(
        [cy.Contract("a", count=168, frequency_cap="1/day")], start=MONDAY, end=SUNDAY
    )
    log = cy.read_scenarios(
        pd.concat([one.assign(time=one.time - pd.Timedelta(weeks=1)), one]), bare
    )
    assert cy.Model(bare, log).solve().totals.delivery == pytest.approx([1.0])


def arrivals(book):
    dense, names = book.model.scenarios.to_array(), book.publisher.names
    for row, view in enumerate(book.log.to_dict("records")):
        features = {key: view[key] for key in ("device", "region", "age", "quality")}
        features["user"] = None if pd.isna(view["user"]) else view["user"]
        yield (
            {name: q for name, q in zip(names, dense[row].tolist(), strict=True) if q == q},
            features,
            str(view["time"]),
        )


@expecting("has no `user`")
@pytest.mark.parametrize("name", POLICIES)
@pytest.mark.usefixtures("short_timetable")
def test_no_policy_passes_a_cap_in_a_stream_or_one_by_one(name):
    book = capped_book(2, soft=1, load=0.9)
    plan, bids = book.model.solve(), np.zeros(400)
    stream = cy.make_policy(name, book.model, plan=plan).run(book.model.scenarios, bids).contracts
    policy, single = cy.make_policy(name, book.model, plan=plan), []
    for qualities, features, time in arrivals(book):
        policy.record(decision := policy.decide(qualities, features, time=time), False)
        single.append(plan.names.index(decision.contract) if decision.contract else -1)
    assert most_over(book, stream) == 0 == most_over(book, np.array(single))
    assert name == "replan" or stream.tolist() == single
    assert any("has no `user`" in message for message in policy.warnings)


@expecting("has no `user`", "under a changed book")
@pytest.mark.parametrize("seed", range(4))
def test_no_cap_is_passed_with_decisions_in_flight_through_kills_and_edits(seed, tmp_path):
    book, random, path = (
        capped_book(seed, readers=3, soft=1, load=0.9),
        np.random.default_rng(seed),
        tmp_path / "state",
    )
    plan = book.model.solve()
    reordered = replace(book.publisher, contracts=book.publisher.contracts[::-1])
    plans = [plan, cy.Model(reordered, cy.read_scenarios(book.log, reordered)).solve()]
    server, receivers, waiting, views = (
        Server(plan.policy(in_flight=20)),
        np.full(400, -1),
        {},
        list(arrivals(book)),
    )
    for rows in np.split(np.arange(400), 8):
        with Journal(path, server, durable=False) as journal:
            for row in rows:
                request = dict(zip(("qualities", "features", "time"), views[row], strict=True)) | {
                    "id": int(row)
                }
                answer = journal.answer(line := json.dumps(request).encode(), 0)
                waiting[answer["decision"]] = row, answer["contract"], answer["reserve"]
                if len(waiting) > 10:
                    number = int(random.choice(sorted(waiting)[:2]))
                    done, contract, reserve = waiting.pop(number)
                    sold = bool(reserve and random.random() < 0.3)
                    assert "error" not in journal.answer(
                        json.dumps({"decision": number, "sold": sold}).encode(), 0
                    )
                    receivers[done] = plan.names.index(contract) if contract and not sold else -1
            shutil.copy(path, tmp_path / "killed")
        assert b"reader-" not in (tmp_path / "killed").read_bytes() + path.read_bytes()
        server = Server(plans[random.integers(2)].resume(tmp_path / "killed"))
        assert server.answer(line, 0) == answer and server.policy.ledger.draws == row + 1
    for done, contract, _ in waiting.values():
        receivers[done] = plan.names.index(contract) if contract else -1
    assert most_over(book, receivers) == 0


@expecting("under a changed book")
def test_counts_expire_and_a_changed_cap_starts_from_them(tmp_path):
    def policy_for(cap):
        return (
            regulars(cy.Contract("a", count=700, shortfall=99.0, frequency_cap=cap))
            .solve()
            .policy()
        )

    def serve(policy, time, user=1):
        policy.record(decision := policy.decide({}, {"user": user}, time=time), False)
        return decision.contract

    policy = policy_for("2/day")
    assert [serve(policy, "2026-03-09 10:00", user) for user in (1, "1", 1.0, 2)] == [
        "a",
        "a",
        None,
        "a",
    ]
    policy.save(tmp_path / "state.json")
    (weekly := policy_for("3/week")).restore(tmp_path / "state.json")
    assert [serve(weekly, "2026-03-10 10:00") for _ in range(2)] == ["a", None]
    assert [serve(policy, "2026-03-11 10:00") for _ in range(3)] == ["a", "a", None]
    assert [len(readers) for *_, readers in policy.state()["frequencies"]["counts"]] == [1]
    # Monday's counts have gone, so a late impression of that day cannot be told to be under the
    # cap.
    assert serve(policy, "2026-03-09 11:00", user=5) is None


def test_an_own_policy_is_told_only_of_contracts_under_their_caps_and_its_breaches_are_counted():
    model = regulars(cy.Contract("a", count=600, shortfall=9.0, frequency_cap="2/day"))

    def making(is_obedient):
        class Own:
            def __init__(self, *_):
                pass

            def decide(self, qualities, features, time):
                return cy.Decision(math.inf, "a" if "a" in qualities or not is_obedient else None)

            def record(self, decision, sold):
                pass

        return Own

    good, bad = (
        cy.replay(model, model.scenarios, cy.BidLog(*np.zeros((2, 700))), policy=making(each))
        for each in (True, False)
    )
    assert (good.delivered, good.over_cap, good.reach, good.frequency) == (140, 0, 10, 14)
    assert (bad.over_cap, bad.against_terms, bad.short) == (
        560,
        560,
        460,
    ) and bad.value.mean <= good.value.mean + 1e-9


def test_a_simulation_keeps_each_readers_views_together():
    model = regulars(cy.Contract("a", count=200, shortfall=9.0, frequency_cap="2/day"))
    drawn = Traffic.of(model, 7000, 0).whole(0)
    views = pd.DataFrame(
        {"user": drawn.column("user"), "day": [as_datetime(time).day for time in drawn.times]}
    )
    assert (
        (np.diff(drawn.times) >= 0).all()
        and set(views.value_counts()) == {10}
        and views.user.nunique() == 100
    )
    compared = cy.compare_policies(model, policies=["replan"], impressions=7000, runs=1)
    run = compared.simulations["replan"]
    assert run.over_cap == 0 and run.reach == 100 and run.delivered >= 0.97 * 1400
