"""No sequence of requests, resends, kills and edits loses or doubles a count, or passes a cap.

A state machine serves a small book through the real journal, beside a plain ledger that knows only
the answers: which decision went to which line, and whether it sold.
"""

import datetime as dt
import json
import tempfile
import warnings
from collections import Counter
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)
from support import CURVE

import cvxyield as cy
from cvxyield.policy.catalogue import Recipe
from cvxyield.policy.journal import Journal
from cvxyield.policy.protocol import Server
from cvxyield.policy.stored.state_file import read_state

MONDAY = dt.datetime(2026, 3, 9)
FORECAST = 168


@dataclass(frozen=True)
class Line:
    id: int
    name: str
    count: int
    start: str = "2026-03-09"
    cap: str | None = None
    delivered: int | None = None
    status: str | None = None
    exclusion: str | None = None
    daily_cap: int | None = None


# The first has begun, so it is assumed to be on schedule until the list gives its `delivered`.
LINES = (
    Line(101, "cars", 400, "2026-03-02", "2/day", exclusion="rivals"),
    Line(102, "tea", 150, "2026-03-02", delivered=40, exclusion="rivals"),
    Line(103, "bank", 200, cap="3/flight"),
    Line(104, "shoes", 30, daily_cap=3),
)
TWIN = Line(105, "cars", 60)


@cache
def week(lines, day):
    """As from an ad server's list, from Monday plus so many days."""
    table = pd.DataFrame([vars(line) for line in lines]).assign(end="2026-03-22", shortfall=2.0)
    table = table.rename(columns={"id": "Line item ID", "cap": "frequency_cap"})
    times = pd.date_range(MONDAY - dt.timedelta(7), periods=FORECAST, freq="h")
    dates = {"start": (MONDAY + dt.timedelta(day)).date(), "end": "2026-03-15"}
    bare = cy.Publisher(cy.read_contracts(table), exchange=cy.Exchange.single(CURVE), **dates)
    return replace(bare, log=cy.read_scenarios(pd.DataFrame({"time": times}), bare))


@cache
def recipe(policy, lines, day, counted):
    publisher = replace(week(lines, day), counted=dict(counted))
    model = cy.Model(publisher, publisher.log)
    return Recipe.of(policy, model, model.solve(method="fast", tolerance=1e-3))


class PlainLedger:
    def __init__(self):
        self.lifetime = Counter()
        self.waiting = {}
        self.made = 0
        # By cap and bucket, the deliveries and the decisions in flight.
        self.taken = Counter()

    def decided(self, answer, line_id, request):
        assert answer["decision"] == self.made + 1
        self.made += 1
        self.waiting[self.made] = line_id, answer["reserve"], buckets_of(line_id, request)
        for bucket, most in self.waiting[self.made][2]:
            self.taken[bucket] += 1
            assert self.taken[bucket] <= most, bucket
        if "sold" in answer:
            self.closed(self.made, answer["sold"])

    def closed(self, number, sold):
        line_id, _, buckets = self.waiting.pop(number)
        self.taken.subtract(bucket for bucket, _ in buckets if sold is not False)
        if line_id and sold is False:
            self.lifetime[line_id] += 1


def buckets_of(line_id, request):
    """Those that a delivery counts in, each with its limit. A lacking key is a KeyError."""
    features = {key.lower(): value for key, value in (request.get("features") or {}).items()}
    day = request["time"][:10]
    by_line = {
        101: lambda: [(("cars", features["user"], day), 2), (("page", features["page"]), 1)],
        102: lambda: [(("page", features["page"]), 1)],
        103: lambda: [(("bank", features["user"]), 3)],
        104: lambda: [(("shoes", day), 3)],
    }
    return by_line.get(line_id, list)()


def optional(**keys):
    return st.fixed_dictionaries({}, optional=keys)


IMPRESSIONS = optional(
    id=st.just(True),
    qualities=st.sampled_from(["none", "one", "all"]),
    features=st.sampled_from([None, {}, {"user": "ann"}, {"user": 7}, {"User": "bob"}]),
    page=st.sampled_from([0, 1]),
    hours_off=st.sampled_from([0, 0, 0, 0, -5, -30, 50, 9000]),
    highest_bid=st.sampled_from([None, 0, 0, 4.0, 9]),
    price=st.sampled_from([None, 3.5]),
)
OUTCOMES = optional(id=st.just("x"), decision=st.just(True), price=st.sampled_from([None, 2]))
PICKS = st.integers(0, 20)
# Where a kill cuts the journal's last line: not at all, within it, or before it.
KILLS = st.sampled_from([None, None, None, 1.0, 0.5, 0.0])
EDITS = "twin", "rename", "reverse", "pause", "remove", "goal", "export", "no counts", "roll"


class Serving(RuleBasedStateMachine):
    policy = "static"

    @initialize(in_flight=st.sampled_from([1, 4]))
    def begin(self, in_flight):
        self.folder = tempfile.TemporaryDirectory()
        self.path = Path(self.folder.name, "state.json")
        self.lines, self.day, self.now = LINES, 0, MONDAY
        self.in_flight = in_flight
        self.sent = []
        self.plain = PlainLedger()
        self.open_accounts()
        self.serve(self.made(None))

    def open_accounts(self):
        """A new line begins with its `delivered`, or with what even delivery would give it."""
        for line in self.lines:
            days_gone = (
                MONDAY + dt.timedelta(self.day) - dt.datetime.fromisoformat(line.start)
            ).days
            even = line.count * days_gone / (days_gone + 14 - self.day)
            self.plain.lifetime.setdefault(line.id, line.delivered or round(even))

    def teardown(self):
        self.journal.__exit__(KeyboardInterrupt)
        self.folder.cleanup()

    def made(self, history):
        """As `cvxyield decide` makes it."""
        publisher = week(self.lines, self.day)
        counted = history and history.with_counts(publisher).counted
        known = recipe(self.policy, self.lines, self.day, tuple((counted or {}).items()))
        policy = known.start(publisher.impressions, 0, self.in_flight)
        return policy.go_on_from(history) if history else policy

    def serve(self, policy):
        self.server = Server(policy, self.made)
        self.journal = Journal(self.path, self.server, durable=False)

    def restart(self, *, is_killed):
        self.journal.__exit__(KeyboardInterrupt if is_killed else None)
        self.serve(read_state(self.path, self.made) if self.path.exists() else self.made(None))

    def ask(self, request):
        answer = self.journal.answer(json.dumps(request).encode(), 0)
        assert "error" not in answer, (request, answer)
        return answer

    def send(self, request, kill, *, is_known_again):
        """If the server is killed before its answer leaves, the request is sent again."""
        before = self.path.read_bytes() if self.path.exists() else b""
        answer = self.ask(request)
        after = self.path.read_bytes()
        is_appended = bool(before) and after.startswith(before)
        if kill is not None and (is_known_again or (is_appended and kill < 1)):
            if is_appended:
                self.path.write_bytes(after[: len(before) + int(kill * (len(after) - len(before)))])
            self.restart(is_killed=True)
            answer = self.ask(request)
        if is_known_again:
            self.sent.append((request, answer))
        return answer

    def lifetimes(self):
        accounts = self.server.policy.ledger.accounts.by_name
        counts = self.server.policy.lifetime
        assert len({account.id for account in accounts.values()}) == len(accounts)
        return {int(account.id): counts[name] for name, account in accounts.items()}

    def line_called(self, name):
        names = week(self.lines, self.day).names
        return name and self.lines[names.index(name)].id

    @rule(keys=IMPRESSIONS, hours=st.sampled_from([0, 0, 1, 3]), kill=KILLS)
    def impression(self, keys, hours, kill):
        if len(self.plain.waiting) == self.in_flight:
            self.outcome({"decision": True}, 0, False, None)
        self.now += dt.timedelta(hours=hours, seconds=1)
        request = dict(keys)
        request["time"] = str(self.now + dt.timedelta(hours=request.pop("hours_off", 0)))
        if "page" in keys:
            page = self.plain.made // 4 + request.pop("page")
            request["features"] = {**(keys.get("features") or {}), "page": page}
        if "id" in keys:
            request["id"] = self.plain.made
        if "qualities" in keys:
            names = week(self.lines, self.day).names
            count = {"none": 0, "one": 1, "all": len(names)}[keys["qualities"]]
            request["qualities"] = dict.fromkeys(names[:count], 50.0)
        answer = self.send(request, kill, is_known_again="id" in request)
        self.plain.decided(answer, self.line_called(answer["contract"]), request)

    @rule(keys=st.lists(IMPRESSIONS, min_size=3, max_size=6))
    def burst(self, keys):
        for each in keys:
            self.impression(each, 0, None)

    @precondition(lambda self: self.plain.waiting)
    @rule(keys=OUTCOMES, pick=PICKS, sold=st.sampled_from([False, False, True, None]), kill=KILLS)
    def outcome(self, keys, pick, sold, kill):
        number = list(self.plain.waiting)[pick % len(self.plain.waiting)]
        _, reserve, _ = self.plain.waiting[number]
        sold = sold and reserve is not None
        request = keys | {"sold": sold}
        if "decision" in keys or self.in_flight > 1:
            request["decision"] = number
        if sold is None:
            request = {"expire": number}
        self.send(request, kill, is_known_again="decision" in request or sold is None)
        self.plain.closed(number, sold)

    @precondition(lambda self: self.sent)
    @rule(count=st.integers(1, 12))
    def resend(self, count):
        for request, first in self.sent[-count:]:
            again = self.ask(request)
            assert again | {"remaining": None} == first | {"remaining": None}
        # An outcome without a decision is for the impression answered last, which must be the new.
        if self.in_flight == 1 and self.plain.waiting:
            self.outcome({"decision": True}, 0, False, None)

    @rule(is_killed=st.booleans())
    def stop_and_start(self, is_killed):
        self.restart(is_killed=is_killed)

    @rule(kind=st.sampled_from(EDITS), pick=PICKS, way=st.sampled_from(["reload", "kill", "stop"]))
    def edit(self, kind, pick, way):
        if not self.path.exists():
            return
        self.lines = tuple(self.edited(kind, self.lines[pick % len(self.lines)]))
        self.open_accounts()
        if way == "reload":
            self.ask({"reload": True})
        else:
            self.restart(is_killed=way == "kill")
        # A state is saved under the new book with its first change.
        self.impression({}, 0, None)

    def edited(self, kind, chosen):
        lines = self.lines
        if kind == "roll":
            self.day = min(self.day + 1, 3)
            self.now = max(self.now, MONDAY + dt.timedelta(self.day))
            return lines
        if kind == "reverse":
            return lines[::-1]
        if kind in ("twin", "remove"):
            other = TWIN if kind == "twin" else LINES[2]
            kept = [line for line in lines if line.id != other.id]
            return kept if len(kept) < len(lines) else [other, *lines]
        if kind == "export":
            return [replace(line, delivered=self.plain.lifetime[line.id]) for line in lines]
        if kind == "no counts":
            return [replace(line, delivered=None) for line in lines]
        change = {
            "rename": {"name": chosen.name.swapcase()},
            "pause": {"status": None if chosen.status else "paused"},
            "goal": {"count": 10 if chosen.count > 10 else 300},
        }[kind]
        return [replace(line, **change) if line == chosen else line for line in lines]

    @invariant()
    def agrees_with_the_plain_ledger(self):
        assert +Counter(self.lifetimes()) == +self.plain.lifetime
        assert [each.number for each in self.server.policy.waiting] == list(self.plain.waiting)


@pytest.mark.usefixtures("short_timetable")
@pytest.mark.parametrize(
    ("policy", "examples"), [("static", 10), ("mirror-descent", 2), ("replan", 3)]
)
def test_no_sequence_of_resends_kills_and_edits_loses_a_count_or_passes_a_cap(policy, examples):
    machine = seed(len(policy))(type("Serving", (Serving,), {"policy": policy}))
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        run_state_machine_as_test(
            machine, settings=settings(max_examples=examples, stateful_step_count=40)
        )
