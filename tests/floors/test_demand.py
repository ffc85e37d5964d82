import json
import warnings

import numpy as np
import pandas as pd
import pytest
from auctions import auctions, censored, paid, part_of_best
from hypothesis import given
from hypothesis import strategies as st
from support import CURVE, DATA, FIXTURES, expecting

import cvxyield as cy
from cvxyield.market.demand.segments import Segments

COLUMNS = ["noise", "device", "unit"]
PRICES = DATA.parent / "auctions" / "prices.parquet"
TRUTH = auctions(60_000, seed=99)


def outcomes(frame, floors):
    return frame[COLUMNS].assign(floor=floors, price=paid(frame, floors))


def by_floor(tests):
    sums = {"requests": ("price", "size"), "sold": ("price", "count"), "revenue": ("price", "sum")}
    return tests.groupby([*COLUMNS, "floor"], as_index=False).agg(**sums)


def test_the_segments_are_the_true_ones_and_an_unseen_value_falls_back_on_its_parent():
    bids = cy.read_bids(auctions(20_000))
    exchange = cy.fit_exchange(bids, by=COLUMNS)
    assert exchange.columns == ("unit", "device") and len(exchange.curves) == 7
    assert min(exchange.gains["unit"], exchange.gains["device"]) > exchange.gains["noise"] == 0
    assert min(part_of_best(exchange, TRUTH, cost) for cost in (0, 3)) > 0.99
    names = exchange.curve_names()
    assert names[exchange.curve_index([], {"Unit": "top", "device": "tv"})] == "unit = top"
    unseen = exchange.curves[exchange.curve_index([], {"unit": "new", "device": "phone"})]
    assert unseen.revenue.tolist() == bids.curve().revenue.tolist()


@pytest.mark.parametrize("order", ["highest", ["unit", "device"]])
def test_a_sorted_log_gives_the_same_segments(order):
    exchange = cy.fit_exchange(cy.read_bids(auctions(20_000).sort_values(order)), by=COLUMNS)
    assert exchange.columns == ("unit", "device") and part_of_best(exchange, TRUTH, 3) > 0.99


WHERE = st.dictionaries(st.sampled_from("abc"), st.sampled_from("xy"), min_size=1)


@given(st.lists(WHERE, max_size=8, unique_by=lambda where: frozenset(where.items())))
def test_an_impression_has_the_first_curve_that_it_meets(wheres):
    segments, rows = (
        Segments.of([*wheres, {}]),
        pd.MultiIndex.from_product([list("xyz")] * 3, names=list("abc")).to_frame(),
    )
    records = rows.to_dict("records")
    expected = [
        [where.items() <= row.items() for where in [*wheres, {}]].index(True) for row in records
    ]
    scenarios = cy.Scenarios.from_array(
        ["1"], np.ones((27, 1)), columns={name: rows[name].tolist() for name in rows}
    )
    assert list(map(segments.index, records)) == segments.indices(scenarios).tolist() == expected


@pytest.mark.skipif(not PRICES.exists(), reason="the real prices are absent")
def test_all_columns_beat_the_best_one_on_a_later_day_and_noise_changes_little():
    frame, random = pd.read_parquet(PRICES), np.random.default_rng(0)
    real = ["exchange", "domain", "slot", "size", "visibility", "format", "region"]
    noise = {f"noise {size}": random.integers(size, size=len(frame)) for size in (2, 7, 50)}
    frame, is_later = frame.assign(**noise), frame.time.dt.day == 9
    bids, later = cy.read_bids(frame[~is_later]), frame[is_later]

    def worth(by):
        exchange = cy.fit_exchange(bids, by=by)
        curves = [exchange.curve_index([], row) for row in later.to_dict("records")]
        floors = np.array([curve.reserve([0, 60]) for curve in exchange.curves])[curves]
        return np.where(later.highest.to_numpy()[:, None] >= floors, floors, [0, 60]).mean(axis=0)

    assert (worth(real) >= np.max([worth(name) for name in real], axis=0)).all()
    assert worth([*real, *noise]) == pytest.approx(worth(real), rel=0.01)


@pytest.mark.parametrize("rule", ["second-price", "first-price"])
def test_a_censored_log_gives_the_curve_of_the_bids_that_it_hid(rule):
    frame = auctions(100_000)
    floors = np.random.default_rng(1).choice([1.0, 3.0, 8.0], len(frame), p=[0.2, 0.4, 0.4])
    curve, whole = cy.read_bids(censored(frame, floors)).curve(rule), cy.read_bids(frame)
    assert 1 <= curve.reserves.min() < 1.01
    assert curve.acceptance[1:] == pytest.approx(
        [(frame.highest >= p).mean() for p in curve.reserves[1:]], abs=0.006
    )
    assert curve.revenue[1:] == pytest.approx(
        [whole.payments(p, rule).mean() for p in curve.reserves[1:]], rel=0.01
    )


def test_floors_that_hide_nothing_change_nothing():
    frame = auctions(500)
    plain, floored = (
        cy.read_bids(each, requests=800).curve() for each in (frame, frame.assign(floor=1e-6))
    )
    assert floored.value([0, 1, 5, 20]) == pytest.approx(plain.value([0, 1, 5, 20]))


def test_segments_under_floors_earn_the_best_and_claim_nothing_under_their_own_floors():
    frame = auctions(60_000)
    floors = np.random.default_rng(1).choice([0.5, 2.0], len(frame)) * np.where(
        frame.unit == "top", 4, 1
    )
    exchange = cy.fit_exchange(cy.read_bids(censored(frame, floors)), by=COLUMNS)
    assert min(part_of_best(exchange, TRUTH, cost) for cost in (0, 3)) > 0.99
    assert (
        exchange.curves[
            exchange.curve_index([], frame[frame.unit == "top"].iloc[0].to_dict())
        ].reserves.min()
        >= 2
    )


def test_a_floor_that_is_too_high_is_named_and_prices_under_it_are_counted():
    frame = censored(auctions(5000), 6.0)
    frame.loc[:2, ["highest", "second"]] = 5.0
    with pytest.warns(UserWarning, match="3 of .* prices are under their floor"):
        bids = cy.read_bids(frame)
    with pytest.warns(UserWarning, match=r"test a lower floor for unit = side \(below 6"):
        exchange = cy.fit_exchange(bids, by="unit")
    assert min(curve.reserves.min() for curve in exchange.curves) >= 6
    with pytest.raises(cy.InputError, match="under every floor"):
        bids.curve(reserve=2)
    with pytest.warns(UserWarning, match="taken to show every bid"):
        assert cy.read_bids(auctions(500).assign(floor=6.0)).floors is None
    with pytest.warns(UserWarning, match="the floors are not used.*'ground'"):
        assert cy.read_bids(auctions(500).assign(floor="ground")).floors is None


@pytest.mark.parametrize("form", [lambda tests: tests, by_floor], ids=["by request", "by floor"])
def test_random_floors_give_segments_that_earn_the_best(form):
    frame = auctions(300_000)
    tests = outcomes(frame, np.random.default_rng(1).choice(np.geomspace(0.4, 20, 16), len(frame)))
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "the floors were not")
        warnings.filterwarnings("ignore", "no auction shows")
        exchange = cy.fit_exchange(read := cy.read_outcomes(form(tests)), by=COLUMNS)
    assert min(part_of_best(exchange, TRUTH, cost) for cost in (0, 3)) > 0.99
    records = read.by_floor(exchange)
    assert sum(record["requests"] for record in records) == len(frame)
    assert {record["segment"] for record in records} <= set(exchange.curve_names())


def test_floors_drawn_from_a_range_are_pooled():
    # One buyer, with a value from 0 to 1, pays the floor: r(p) = p (1 - p).
    random = np.random.default_rng(0)
    floors, values = random.random((2, 200_000))
    tests = cy.read_outcomes(
        pd.DataFrame({"floor": floors, "price": np.where(values > floors, floors, np.nan)})
    )
    (curve,) = cy.fit_exchange(tests).curves
    assert curve.reserve(0) * (1 - curve.reserve(0)) > 0.99 / 4 and curve.value(0) == pytest.approx(
        0.25, rel=0.03
    )


@pytest.mark.parametrize(("is_summed", "most"), [(False, 0.98), (True, 1.0)])
def test_the_intervals_cover(is_summed, most):
    arms, covered = [1.0, 4.0, 10.0], []
    truth = {"acceptance": [(TRUTH.highest >= p).mean() for p in arms]}
    truth["revenue"] = [np.nan_to_num(paid(TRUTH, p)).mean() for p in arms]
    for seed in range(100):
        tests = outcomes(TRUTH.sample(900, replace=True, random_state=seed), np.tile(arms, 300))
        records = cy.read_outcomes(
            by_floor(tests.assign(**dict.fromkeys(COLUMNS, "a"))) if is_summed else tests
        ).by_floor()
        covered += [
            [record[f"{key}_low"] <= truth[key][at] <= record[f"{key}_high"] for key in truth]
            for at, record in enumerate(records)
        ]
    assert np.mean(covered, axis=0).min() > 0.92 and np.mean(covered) <= most


def test_floors_that_follow_the_traffic_are_warned_of():
    frame = auctions(20_000)
    floors = np.random.default_rng(1).choice([0.5, 1.5], len(frame)) * np.where(
        frame.unit == "top", 3.1, 1
    )
    tests = cy.read_outcomes(outcomes(frame, floors))
    with pytest.warns(
        UserWarning,
        match="not assigned at random: they follow the column 'unit'.*a higher floor sold more",
    ):
        cy.fit_exchange(tests)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        cy.fit_exchange(tests, by="unit")
    assert not [each for each in caught if "at random" in str(each.message)]


@expecting("check the units")
def test_shading_gives_the_closed_form_and_a_replay_follows_it():
    # With values from 0 to 1 and bids of 0.6 of them, r(p) = p (p / 0.6 - p) + 0.3 (1 - p^2 / 0.36)
    # up to p = 0.6, which is r(p) = 0.3 - p^2 / 6: no floor pays. With bids of 0.3, r(p) = p (1 -
    # p) above 0.3 peaks at 1 / 4.
    values = np.linspace(0, 1, 20_001)
    for kept, floor, revenue in (0.6, 0.0, 0.3), (0.3, 0.5, 0.25):
        bids = cy.BidLog(kept * values, 0 * values)
        exchange = cy.fit_exchange(bids, shading=1 - kept)
        assert [exchange.curves[0].reserve(0), exchange.curves[0].value(0)] == pytest.approx(
            [floor, revenue], abs=0.002
        )
    publisher = cy.Publisher([cy.Contract("a", 0.001)], exchange=exchange)
    log = cy.Scenarios.from_array(["a"], np.full((len(values), 1), 1e-6))
    assert cy.replay(cy.Model(publisher, log), log, bids).revenue.mean == pytest.approx(
        0.25, abs=0.005
    )
    with pytest.raises(cy.InputError, match="only first-price"):
        cy.fit_exchange(bids, shading=0.2, rule="second-price")
    with pytest.raises(cy.InputError, match=r"20% is 0\.2"):
        cy.fit_exchange(bids, shading=20)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("floor,cost\n1,2\n", "'price'"),
        ("floor,price\n1,2\n,3\n", "line 3.*is empty"),
        ("floor,requests,sold,revenue\n1,5,9,10\n", "line 2.*more than the row's requests"),
    ],
)
def test_a_bad_table_of_outcomes_names_its_place(text, message, tmp_path):
    (tmp_path / "tests.csv").write_text(text)
    with pytest.raises(cy.InputError, match=f"tests.csv.*{message}"):
        cy.read_outcomes(tmp_path / "tests.csv")


def test_revenue_by_floor_is_money_where_floors_are_cpm():
    frame = pd.DataFrame(
        {"Floor CPM": [1.0], "Ad requests": [2000], "Impressions": [1000], "Revenue": [1.5]}
    )
    (record,) = cy.read_outcomes(frame, "cpm").by_floor()
    assert (record["floor"], record["acceptance"], record["revenue"]) == (0.001, 0.5, 0.00075)


@pytest.mark.parametrize("demand", ["bids", "outcomes"])
@pytest.mark.filterwarnings("ignore:no auction shows")
def test_from_files_to_a_model_a_plan_and_its_decisions(demand, cli, tmp_path):
    frame, random = auctions(20_000).assign(second=0.0), np.random.default_rng(1)
    table = (
        frame
        if demand == "bids"
        else outcomes(frame, random.choice([0.5, 1, 2, 4, 8, 16], len(frame)))
    )
    table.to_csv(tmp_path / "demand.csv", index=False)
    frame[COLUMNS].assign(a=random.lognormal(0, 1, len(frame)))[:2000].to_csv(
        tmp_path / "log.csv", index=False
    )
    (path := tmp_path / "model.toml").write_text(
        'contracts = [{ name = "a", share = 0.3 }]\nlog = { file = "log.csv" }\n'
        f'[exchange]\n{demand} = {{ file = "demand.csv" }}\nby = {COLUMNS}\n'
    )
    publisher = cy.load(path)
    model = cy.Model(publisher, publisher.log)
    plan = model.solve()
    assert plan.status == "optimal" and plan.value == pytest.approx(
        model.solve(method="primal").value, rel=1e-5
    )
    by = [word for name in COLUMNS for word in ("--by", name)]
    code, out, err = cli(
        "fit",
        path,
        f"--{demand}",
        tmp_path / "demand.csv",
        *by,
        "--out",
        tmp_path / "fit.toml",
        "--json",
    )
    assert code == 0 and json.loads(out)["exchange"]["columns"][-1] == {
        "column": "noise",
        "gain": 0,
    }, err
    assert (
        "What each column gained"
        in cli(
            "fit", path, f"--{demand}", tmp_path / "demand.csv", *by, "--out", tmp_path / "fit.toml"
        )[1]
    )
    assert cy.load(tmp_path / "fit.toml").exchange.where == publisher.exchange.where
    plan.save(tmp_path / "plan.json")
    for policy in (
        cy.load_plan(tmp_path / "plan.json").policy(1000),
        cy.make_policy("replan", model, 1000),
    ):
        reserves = []
        for unit in "side", "top":
            decision = policy.decide({}, {"unit": unit, "device": "desktop", "noise": "a"})
            policy.record(decision, True)
            reserves.append(decision.reserve)
        assert reserves[0] < reserves[1]
    policy.save(tmp_path / "state.json")
    restored = cy.make_policy("replan", model, 1000)
    restored.restore(tmp_path / "state.json")
    assert restored.remaining == 998


def test_the_frozen_model_and_plan_with_segments_open():
    publisher, plan = cy.load(FIXTURES / "model-v4.toml"), cy.load_plan(FIXTURES / "plan-v5.json")
    for exchange in publisher.exchange, plan.exchange:
        assert exchange.curve_names() == [
            "unit = top, size = 300x250",
            "unit = top",
            "all other impressions",
        ]
        assert (exchange.rule, exchange.shading) == ("first-price", 0.25)
        assert exchange.best_reserve({}, {"unit": "top", "size": "728x90"}) == 6
    assert cy.Model(publisher, publisher.sample(2000)).solve().value == pytest.approx(
        plan.value, rel=1e-5
    )
    assert plan.policy(100).decide({}, {"unit": "top", "size": "300x250"}).reserve == 12


def test_curves_by_several_columns_end_with_one_for_the_rest():
    with pytest.raises(cy.InputError, match="the last curve"):
        cy.Exchange((CURVE,), where=Segments.of([{"unit": "top"}]))
