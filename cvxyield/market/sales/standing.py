"""Where each contract stands at the model's start, and so what it owes within the model's dates.

    owed = (goal - had) * part

`part` is the part of the remaining flight that those dates cover, counted in the hours that the
contract's rule allows. A flight with no end is due by the model's.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from cvxyield.arrays import Floats
from cvxyield.errors import listed
from cvxyield.limits import MAX_DAYS
from cvxyield.market.horizon import Horizon
from cvxyield.market.sales.contracts import Contract
from cvxyield.market.sales.line_types import is_extended
from cvxyield.market.sales.rule_table import RuleTable
from cvxyield.market.times import DAY, HOUR, TIME_PARTS, in_words

# How the notes of `standing_notes` begin.
NOTE_OPENINGS = (
    "prorated",
    "assumed",
    "extended",
    "estimated",
    "left out",
    "sponsorships",
    "check the year",
    "the dates of",
)
_NAMES_SHOWN = 8
# A longer flight is a slip in the year, and is not worth going through by the hour.
_LONGEST_RULED = 10 * 366 * DAY


@dataclass(frozen=True)
class Standing:
    """Where one contract stands. Amounts are in its goal's unit, and are rounded if it `is_whole`.

    `goal` is None for a sponsorship, and where the horizon's size is not known. `listed` is the
    contract's own `delivered`. What the contract `had` is that, or a policy's count, or else what
    even delivery would have given it, which `is_assumed`. `start` and `end` are those of the whole
    flight, where it has them.
    """

    goal: float | None
    had: float = 0.0
    part: float = 1.0
    listed: float | None = None
    is_assumed: bool = False
    start: float | None = None
    end: float | None = None
    idle: str | None = None
    id: str | None = None
    is_whole: bool = True

    @property
    def is_fresh(self) -> bool:
        """Say whether the whole goal is owed."""
        return self.part == 1 and not (self.had or self.is_assumed)

    def owed(self, had: float) -> float:
        """Return what the contract owes if it has `had` so much: max(goal - had, 0) * part."""
        owed = max((self.goal or 0.0) - had, 0) * self.part
        return round(owed) if self.is_whole else owed


def standing_of(
    contract: Contract,
    horizon: Horizon,
    zone: str | None,
    impressions: int | None,
    counted: float | None,
) -> tuple[Standing, float]:
    """Return where a contract stands, and the share of all impressions that it owes.

    `counted` is what a policy knows the contract to have had.
    """
    share = contract.share or 0.0
    had = contract.delivered if counted is None else counted
    first, last = contract.flight(horizon, zone)
    idle = contract.idle or horizon.why_outside(first, last)
    start, end = (side if math.isfinite(side) else None for side in (first, last))
    line = Standing(
        None, listed=contract.delivered, start=start, end=end, idle=idle, id=contract.id
    )
    if contract.measure:
        line = replace(line, is_whole=False)
    if contract.is_sponsorship:
        part = 0.0 if idle else 1.0
        return replace(line, had=had or 0.0, part=part), share * part
    passed, part = _passed_and_covered(first, last, horizon, contract.targeting)
    part *= not idle
    goal = round(share * impressions, 6) if impressions else None
    is_assumed = had is None and passed > 0
    amount = (goal or 0.0) * passed if had is None else had
    standing = replace(line, goal=goal, had=amount, part=part, is_assumed=is_assumed)
    if standing.is_fresh or not impressions:
        return standing, share * (1 - passed * is_assumed) * part
    return standing, standing.owed(amount) / impressions


def _passed_and_covered(
    first: float, last: float, horizon: Horizon, rule: str | None
) -> tuple[float, float]:
    """Return the part of a flight that has passed, and the part of the rest within the horizon."""
    if outside := horizon.why_outside(first, last):
        return float(outside == "over"), 0.0
    first = first if first > -math.inf else horizon.start
    last = last if last < math.inf else horizon.end
    if (first, last) == (horizon.start, horizon.end):
        return 0.0, 1.0
    moments = np.array([first, max(first, horizon.start), min(last, horizon.end), last])
    before, within, after = _open_time(moments, rule)
    passed = before / (before + within + after)
    covered = within / (within + after) if after else 1.0
    return passed, covered


def _open_time(moments: Floats, rule: str | None) -> list[float]:
    """Return the time that the rule allows between each moment and the next.

    If the rule allows no time at all, all of the time counts.
    """
    lengths: list[float] = np.diff(moments).tolist()
    if not rule or lengths[0] == lengths[-1] == 0 or sum(lengths) > _LONGEST_RULED:
        return lengths
    rules = RuleTable({"": rule})
    if rules.columns.keys().isdisjoint(TIME_PARTS):
        return lengths
    edges = np.arange(moments[0] // HOUR * HOUR, moments[-1] + HOUR, HOUR)
    allowed_by_then = np.r_[0, np.cumsum(rules.open_hours(edges[:-1])[:, 0])] * HOUR
    allowed: list[float] = np.diff(np.interp(moments, edges, allowed_by_then)).tolist()
    return allowed if any(allowed) else lengths


def standing_notes(
    contracts: Sequence[Contract], standings: Sequence[Standing], horizon: Horizon
) -> list[str]:
    """Return the notes that say what was prorated, assumed and left out."""
    pairs = list(zip(contracts, standings, strict=True))
    live = [(contract, standing) for contract, standing in pairs if not standing.idle]

    def note(pattern: str, items: Iterable[str]) -> list[str]:
        if shown := list(items):
            return [pattern.format(listed(shown, _NAMES_SHOWN))]
        return []

    def days(standing: Standing) -> str:
        assert standing.end is not None
        left = (standing.end - max(standing.start or -math.inf, horizon.start)) / DAY
        covered = left - (standing.end - horizon.end) / DAY
        words = f"{round(covered, 1):,g} of its {round(left, 1):,g} days to come"
        if math.isclose(covered / left, standing.part):
            return words
        return f"{words}, with {standing.part:.0%} of the hours that its rule allows"

    names_by_reason: dict[str, list[str]] = {}
    for contract, standing in pairs:
        if standing.idle:
            names_by_reason.setdefault(standing.idle, []).append(repr(contract.name))
    reasons = "; ".join(
        f"{listed(names, _NAMES_SHOWN)} ({reason})" for reason, names in names_by_reason.items()
    )
    undated = [
        repr(contract.name)
        for contract, standing in live
        if (contract.start, contract.end) != (None, None)
        and (standing.start, standing.end) == (None, None)
    ]
    return [
        *note(
            "prorated to the model's dates: {}",
            (f"{c.name!r} ({days(s)})" for c, s in live if s.part < 1),
        ),
        *note(
            "assumed to be on schedule, since the flight has begun and `delivered` is not given: "
            "{}",
            (repr(contract.name) for contract, standing in live if standing.is_assumed),
        ),
        *note(
            "estimated from the impressions that it has had and the log's rates: what {} delivered",
            (repr(contract.name) for contract, _ in live if contract.is_estimated),
        ),
        *note(
            "extended past their ends for up to 7 days, and owing all that they lack: {}",
            (repr(contract.name) for contract, _ in live if is_extended(contract.status)),
        ),
        *note(
            "sponsorships owe their part of the forecast traffic that fits them: {}",
            (
                f"{contract.name!r} ({contract.count:g}%)"
                for contract, _ in live
                if contract.is_sponsorship
            ),
        ),
        *note("left out, and owing nothing: {}", filter(None, [reasons])),
        *note(
            "check the year: {}",
            (
                f"{contract.name!r} ends on {in_words(standing.end, is_end=True)}"
                for contract, standing in live
                if standing.end and standing.end > horizon.end + MAX_DAYS * DAY
            ),
        ),
        *note(
            "the dates of {} are not used, since the model has none; "
            "give it a `start` and an `end`, and a log with a column `time`",
            undated,
        ),
    ]
