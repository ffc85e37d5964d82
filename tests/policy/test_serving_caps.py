"""No policy passes a cap, on any path, and none bars a reader for longer than the period."""

import json
import math
import shutil
import tomllib
import warnings
from dataclasses import replace

import capped
import numpy as np
import pandas as pd
import pytest
from dated import MONDAY, RANDOM_BOOK, SUNDAY, random_book
from support import CURVE, expecting

import cvxyield as cy
from cvxyield.evaluate.traffic import Traffic
from cvxyield.market.labels import column_cells
from cvxyield.market.times import as_datetime
from cvxyield.policy.catalogue import POLICIES
from cvxyield.policy.journal import Journal
from cvxyield.policy.ledger import tallies
from cvxyield.policy.protocol import Server
from cvxyield.policy.stored.state_file import history_of

pytestmark = expecting(*RANDOM_BOOK, "the log has no traffic", "left out", "assumed to be on")

CAPS = ["1/day", "1/hour; 3/flight", None, "2/week", "2/day"]
PERIODS = {"hour": "h", "day": "D", "week": "W", "flight": "Y"}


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


def regulars(*contracts, start=MONDAY, end=SUNDAY, caps=()):
    """Ten readers, who each come ten times a day."""
    log = pd.DataFrame(
        {"time": pd.date_range(start, periods=700, freq="864s"), "user": np.arange(700) % 10}
    )
    bare = cy.Publisher(
        contracts, exchange=cy.Exchange.single(CURVE), start=start, end=end, caps=caps
    )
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


def hungry(name="a", **terms):
    """A line that takes every impression that it may."""
    return cy.Contract(name, count=100_000, shortfall=99.0, **{"start": MONDAY} | terms)


def policy_for(*contracts, before=None, **terms):
    """It goes on from the counts of the policy `before`."""
    policy = regulars(*contracts, **terms).solve(quiet=True).policy(in_flight=5)
    if before:
        policy.go_on_from(history_of(json.loads(json.dumps(before.state()))))
    return policy


def serve(policy, time, user="ann", times=1, **features):
    """How many of these impressions go to a contract."""
    got = 0
    for _ in range(times):
        decision = policy.decide({}, {"user": user, **features}, time=f"2026-03-{time}")
        policy.record(decision, False)
        got += decision.contract is not None
    return got


def crowd(policy, first, hours):
    """A stream of 200 new readers an hour. Returns the part that gets a contract."""
    times = pd.date_range(first, periods=200 * hours, freq="18s")
    log = pd.DataFrame({"time": times, "user": times.astype(str), "page": times.astype(str)})
    bare = cy.Publisher([hungry(name) for name in policy.plan.names], start=MONDAY, end=SUNDAY)
    rows = cy.read_scenarios(log, bare)
    return (policy.run(rows, np.zeros(len(rows))).contracts >= 0).mean()


def counted(policy):
    return sum(len(counts) for *_, counts in policy.state()["caps"]["counts"])


def test_one_reader_has_one_count_however_the_id_is_written():
    policy = policy_for(hungry(frequency_cap="2/day"))
    assert [serve(policy, "09 10:00", user) for user in (1, "1", 1.0, " 1", 2)] == [1, 1, 0, 0, 1]


@pytest.mark.parametrize(
    ("cap", "last", "first"),
    [
        ("1/30 minutes", "09 10:29", "09 10:30"),
        ("1/3 days", "10 23:59", "11 00:00"),
        ("1/week", "15 23:59", "16 00:00"),
    ],
)
def test_a_period_is_fixed_on_the_clock(cap, last, first):
    policy = policy_for(hungry(frequency_cap=cap), end="2026-03-17")
    assert [serve(policy, time) for time in ("09 10:00", last, first, first)] == [1, 0, 1, 0]


@expecting("under a changed book")
def test_a_changed_cap_starts_from_what_the_old_one_counted():
    daily = policy_for(hungry(frequency_cap="2/day"))
    assert serve(daily, "09 10:00", times=3) == 2
    weekly = policy_for(hungry(frequency_cap="3/week"), before=daily)
    assert serve(weekly, "10 10:00", times=3) == 1


@expecting("under a changed book")
def test_a_new_shared_cap_and_a_new_daily_cap_know_the_day_so_far():
    lines = hungry("a", frequency_cap="1/day"), hungry("b", frequency_cap="1/day")
    apart = policy_for(*lines)
    assert serve(apart, "09 10:00", times=3) == 2
    shared = policy_for(
        hungry("a"), hungry("b"), caps=[cy.Cap(["a", "b"], 3, "user", "day")], before=apart
    )
    assert serve(shared, "09 11:00", times=3) == 1
    daily = policy_for(
        hungry("a"), hungry("b"), caps=[cy.Cap(["a", "b"], 5, period="day")], before=shared
    )
    assert [serve(daily, time, "bob", times=600) for time in ("09 12:00", "10 12:00")] == [2, 5]


@expecting("under a changed book")
def test_an_outcome_that_comes_during_a_pause_counts():
    line, other = hungry(frequency_cap="1/day"), hungry("b", start="2026-03-15")
    live = policy_for(line, other)
    assert live.decide({}, {"user": "ann"}, time="2026-03-10 10:00").contract == "a"
    assert serve(live, "10 10:01") == 0
    paused = policy_for(replace(line, status="paused"), other, before=live)
    paused.record(paused.waiting[0], sold=False)
    assert serve(policy_for(line, other, before=paused), "10 11:00") == 0


@expecting("under a changed book")
def test_a_new_flight_frees_its_readers_and_an_extended_one_does_not():
    old = policy_for(hungry(frequency_cap="1/flight", end="2026-03-10"))
    assert serve(old, "10 10:00", times=2) == 1
    crowd(old, "2026-03-13", 12)
    assert serve(old, "10 11:00") == 0
    dates = {"start": "2026-03-16", "end": "2026-03-22"}
    extended = policy_for(hungry(frequency_cap="1/flight", end=dates["end"]), before=old, **dates)
    renewed = policy_for(hungry(frequency_cap="1/flight", **dates), before=old, **dates)
    assert [serve(each, "19 10:00", times=2) for each in (extended, renewed)] == [0, 1]


def test_counts_expire_and_an_impression_of_a_forgotten_day_is_barred():
    policy = policy_for(hungry(frequency_cap="1/day"))
    assert crowd(policy, "2026-03-09 12:00", 24) == 1
    assert counted(policy) == 12 * 200
    assert (serve(policy, "09 13:00"), serve(policy, "10 12:00")) == (0, 1)


@expecting("outside the plan's dates")
@pytest.mark.parametrize(
    ("wrong", "hours", "barred_today"),
    [("2027-03-09", 12, False), ("2026-03-14", 1, False), ("2026-03-11 20:00", 36, True)],
)
def test_wrong_times_pass_no_cap_and_bar_nobody_beyond_the_day(wrong, hours, barred_today):
    policy = policy_for(hungry(frequency_cap="1/day"))
    assert serve(policy, "10 10:00") == 1
    crowd(policy, wrong, hours)
    policy = policy_for(hungry(frequency_cap="1/day"), before=policy)
    assert (serve(policy, "10 10:05"), serve(policy, "10 10:06", "bob")) == (0, not barred_today)
    crowd(policy, "2026-03-10 11:00", 13)
    assert serve(policy, "11 00:10", times=2) == serve(policy, "12 10:00", times=2) == 1


@expecting("takes no notice")
def test_a_page_is_known_across_midnight_until_many_later_ones_are(monkeypatch):
    monkeypatch.setattr(tallies, "_LEAST_PAGES", 3000)
    policy = policy_for(hungry("a", exclusion="cars"), hungry("b", exclusion="cars"))
    assert [serve(policy, time, page="p") for time in ("09 23:59:59", "10 00:00:01")] == [1, 0]
    crowd(policy, "2026-03-10 01:00", 10)
    assert (serve(policy, "10 11:00", page="p"), counted(policy)) == (0, 2001)
    crowd(policy, "2026-03-10 12:00", 10)
    assert (serve(policy, "10 00:00:02", page="p"), counted(policy)) == (0, 4000)


def pages_of_three(pages=1500, **dates):
    """The later a slot, the more it is worth to the two rivals."""
    random = np.random.default_rng(0)
    log = pd.DataFrame({"page": np.arange(3 * pages) // 3})
    for name in "ford", "toyota":
        log[name] = random.lognormal(np.arange(3 * pages) % 3 * 0.4, 0.3)
    if dates:
        log["time"] = pd.Timestamp(MONDAY) + log.page * pd.Timedelta(days=7 / pages)
    rivals = [cy.Contract(name, 0.15, shortfall=9.0, exclusion="cars") for name in log.columns[1:3]]
    publisher = cy.Publisher(rivals, impressions=3 * pages, **dates)
    return cy.Model(publisher, cy.read_scenarios(log, publisher))


@pytest.mark.parametrize("dates", [{}, {"start": MONDAY, "end": SUNDAY}])
@pytest.mark.usefixtures("short_timetable")
def test_rivals_never_share_a_page_and_replan_waits_for_a_better_slot(dates):
    model = pages_of_three(**dates)
    plan, rows = model.solve(), model.scenarios
    worth = {}
    for name in POLICIES:
        got = cy.make_policy(name, model, plan=plan).run(rows, np.zeros(len(rows))).contracts
        assert (got.reshape(-1, 3) >= 0).sum(axis=1).max() == 1
        worth[name] = rows.to_array()[np.flatnonzero(got >= 0), got[got >= 0]].mean()
    hindsight = plan.totals.quality.sum() / plan.totals.delivery.sum()
    assert hindsight - worth["replan"] < 0.6 * (hindsight - worth["resolve"])


@pytest.mark.usefixtures("short_timetable")
def test_allowances_are_the_same_singly_in_a_stream_and_after_a_restart(tmp_path):
    model = pages_of_three(300)
    plan, rows = model.solve(), model.scenarios
    streamed = cy.make_policy("replan", model, plan=plan).run(rows, np.zeros(900)).contracts
    policy, singly = cy.make_policy("replan", model, plan=plan), []
    for row, qualities in enumerate(rows.to_array()):
        if row == 500:
            policy.save(tmp_path / "state.json")
            policy = cy.make_policy("replan", model, plan=plan)
            policy.restore(tmp_path / "state.json")
            assert policy.chooser.allowances.any()
        decision = policy.decide(dict(zip(plan.names, qualities, strict=True)), {"page": row // 3})
        policy.record(decision, False)
        singly.append(plan.names.index(decision.contract) if decision.contract else -1)
    assert np.mean(streamed == singly) > 0.995


@expecting("the log never has")
@pytest.mark.parametrize("forecast", [True, False])
def test_no_readers_id_is_saved_where_a_rule_reads_it(forecast, tmp_path):
    model = regulars(hungry(targeting="user!=3..5|robot"))
    policy = cy.make_policy("replan", model, forecast=forecast)
    with Journal(tmp_path / "state", Server(policy), durable=False) as journal:
        for user in "ann@example.org", 4.125, "robot", "bob@example.org":
            request = {"time": "2026-03-09 10:00", "features": {"user": user}, "highest_bid": 0}
            journal.answer(json.dumps(request).encode(), 0)
        written = (tmp_path / "state").read_text()
    written += (tmp_path / "state").read_text()
    assert "example.org" not in written and "4.125" not in written
    assert np.sum(policy.state()["learnt"]["experience"]["matched"]) == 2


@expecting(*capped.WARNINGS)
@pytest.mark.parametrize("seed", [2, 8, 13, 16])
@pytest.mark.usefixtures("short_timetable")
def test_no_run_of_a_random_book_passes_any_of_its_caps(seed, tmp_path):
    path = capped.write_book(seed, tmp_path)
    publisher = cy.load(path)
    model = cy.Model(publisher, publisher.log)
    rows = Traffic.of(model, None, 0).whole(0)
    views = pd.DataFrame(
        {name: column_cells(rows.column(name)) for name in ("user", "page", "device")}
    )
    views["time"] = pd.to_datetime(rows.times, unit="s")
    caps = capped.caps_from(tomllib.loads(path.read_text()), pd.read_csv(tmp_path / "lines.csv"))
    plan = model.solve()
    for name in "static", "replan":
        policy = cy.make_policy(name, model, plan=plan)
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            got = policy.run(rows, np.zeros(len(rows))).contracts
        assert "solve" not in " ".join(policy.warnings)
        for cap in caps:
            own = views[np.isin(got, [plan.names.index(each) for each in cap["contracts"]])]
            by = [
                capped.periods_of(own.time, cap.get("period")),
                own.get(cap.get("per"), own.time.dt.year),
            ]
            assert (own.groupby(by).size() <= cap["at_most"]).all()


def test_a_simulated_reader_of_a_log_of_days_comes_as_often_and_a_page_stays_whole():
    days = np.repeat(pd.date_range("2026-03-02", periods=7), 30)
    log = pd.DataFrame(
        {"date": days, "user": np.arange(210) // 3 % 10, "page": np.arange(210) // 3}
    )
    bare = cy.Publisher(
        [hungry(frequency_cap="9/day")], caps=[cy.Cap("a", 1, "page")], start=MONDAY, end=SUNDAY
    )
    with pytest.warns(UserWarning, match="no hours"):
        model = cy.Model(bare, cy.read_scenarios(log, bare))
    rows = Traffic.of(model, 2100, 0).whole(0)
    views = pd.DataFrame(
        {"user": rows.column("user"), "page": rows.column("page"), "time": rows.times}
    )
    assert set(views.value_counts()) == {3}
    assert set(views.groupby(["user", views.time // 86_400]).size()) == {3}
    assert (views.time % 86_400).nunique() == 24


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
