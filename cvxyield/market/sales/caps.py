"""Frequency caps, such as `3/day` or `1/hour; 5/flight`, and the readers that they count by."""

from __future__ import annotations

import re
import warnings
from dataclasses import replace
from functools import lru_cache
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from cvxyield.arrays import Ints, offsets, spans, stable_order
from cvxyield.errors import InputError
from cvxyield.market.labels import Labels, matching_column
from cvxyield.market.times import DAY, HOUR, WEEK

if TYPE_CHECKING:
    from cvxyield.market.traffic.scenarios import Scenarios

READER = "user"
PERIODS = {"hour": HOUR, "day": DAY, "week": WEEK, "flight": None}
# Weeks begin on Monday, and 1970 began on a Thursday.
_TO_MONDAY = {"hour": 0, "day": 0, "week": 3 * DAY}
_WORDS = {
    "minute": "m|mins?|minutes?",
    "hour": "h|hrs?|hours?|hourly",
    "day": "d|days?|daily",
    "week": "w|wks?|weeks?|weekly",
    "flight": "flight|life ?time|life|total|campaign|line( item)?|ever",
}
_CAP = re.compile(
    r"(?:max(?:imum)?\.? |up to )?(?P<limit>\d+|once|twice)\s*"
    r"(?:x|\u00d7|imp(?:ression|r)?s?\.?|times?|views?|exposures?)?"
    r"(?:\s*(?:/|per )\s*(?:unique )?(?:user|reader|visitor|browser|person|cookie))?"
    r"\s*(?:/|per\b|every\b|each\b|in\b|an?\b|:)?\s*(?P<count>\d+)?\s*(?P<period>[a-z ]+?)"
    r"(?:\s*(?:/|per )\s*(?:unique )?(?:user|reader|visitor))?"
)
_NO_CAP = re.compile(r"|none|no|no (?:cap|limit)s?|unlimited|uncapped|off|n/?a|-+|0")
_ALIKE = {(60, "minute"): "hour", (24, "hour"): "day", (7, "day"): "week"}


class Cap(NamedTuple):
    """One reader sees the contract at most `limit` times in each `period` of the model's clock."""

    limit: int
    period: str

    def __str__(self) -> str:
        return f"{self.limit}/{self.period}"


@lru_cache(maxsize=4096)
def parse_caps(text: str | None) -> tuple[Cap, ...]:
    """From the spelling that `spelt` gives."""
    return tuple(
        Cap(int(limit), period) for limit, period in re.findall(r"(\d+)/(\w+)", text or "")
    )


def spelt(text: Any) -> str | None:
    """The one spelling of an ad server's caps, or None for none.

    Of two for one period, the lower holds.
    """
    if not isinstance(text, str):
        raise InputError(f"must be text such as '3/day', not {text!r}")
    limits: dict[str, int] = {}
    for piece in re.split(
        r"[;,\n|&+]|\band\b", "" if _NO_CAP.fullmatch(text.strip().lower()) else text
    ):
        if piece.strip():
            limit, period = _cap(piece.strip())
            limits[period] = min(limit, limits.get(period, limit))
    return (
        "; ".join(str(Cap(limits[period], period)) for period in PERIODS if period in limits)
        or None
    )


def _cap(written: str) -> Cap:
    match = _CAP.fullmatch(" ".join(written.lower().replace("_", " ").split()))
    unit = match and next(
        (unit for unit, words in _WORDS.items() if re.fullmatch(words, match["period"])), None
    )
    count = int(match["count"] or 1) if match else 1
    period = _ALIKE.get((count, unit or ""), unit if count == 1 else None)
    limit = {"once": 1, "twice": 2}.get(match["limit"]) or int(match["limit"]) if match else 0
    if period not in PERIODS or not 0 < limit < 2**31:
        raise InputError(
            f"the cap {written[:60]!r} cannot be kept; "
            "write one or more impressions for each hour, day, week or "
            "flight, as in 3/day or 1/hour; 5/flight"
        )
    if count > 1:
        warnings.warn(
            f"the cap {written!r} was read as {limit}/{period}, "
            "by the clock and not as a moving window",
            stacklevel=2,
        )
    return Cap(limit, period)


def period_number(period: str, times: Any) -> Any:
    """Counted from 1970. A flight is one period."""
    length = PERIODS[period]
    return 0 * times if length is None else (times + _TO_MONDAY[period]) // length


def period_end(period: str, number: int) -> float:
    return (number + 1) * (PERIODS[period] or np.inf) - _TO_MONDAY.get(period, 0)


def readers_of(rows: Scenarios) -> Labels | None:
    """Each row's reader, with the code -1 for none. None if the rows do not say."""
    if (column := matching_column(rows.columns, READER)) is None or not rows.are_readers_known:
        return None
    codes, names = rows.labels(column)
    is_empty = np.isin(names, ["", "nan", "None"])
    return Labels(np.where(is_empty[codes], -1, codes), names)


def with_readers(rows: Scenarios, codes: Ints) -> Scenarios:
    """With these numbers as its readers, and none where they are -1."""
    column = matching_column(rows.columns, READER) or READER
    return replace(
        rows,
        columns={**rows.columns, column: np.where(codes < 0, np.nan, codes)},
        are_readers_known=True,
    )


def drawn_by_reader(rows: Scenarios, readers: Ints, count: int, seed: int) -> Scenarios:
    """`count` impressions in the order of time.

    Each draw is a new reader with all the views of one of the log's.
    """
    random, is_known = np.random.default_rng(seed), readers >= 0
    owners = np.unique(np.where(is_known, readers, -1 - np.arange(len(rows))), return_inverse=True)[
        1
    ]
    order, sizes = stable_order(owners), np.bincount(owners)
    weights = np.maximum.reduceat(rows.weights[order], offsets(sizes)[:-1])
    chosen = list[Ints]()
    drawn = list[Ints]()
    draws = 0
    while (lacking := count - sum(map(len, chosen))) > 0:
        picks = random.choice(
            len(sizes), int(lacking * weights.sum()) + 1, p=weights / weights.sum()
        )
        views = order[spans(offsets(sizes)[picks], sizes[picks])]
        # A view that weighs less than its reader's others comes only so often.
        comes = random.random(len(views)) * weights[owners[views]] <= rows.weights[views]
        chosen.append(views[comes])
        drawn.append(draws + np.repeat(np.arange(len(picks)), sizes[picks])[comes])
        draws += len(picks)
    views, codes = np.concatenate(chosen)[:count], np.concatenate(drawn)[:count]
    order = (
        random.permutation(count)
        if rows.times is None
        else np.argsort(rows.times[views], kind="stable")
    )
    views, codes = views[order], codes[order]
    return with_readers(
        rows.take(views, np.full(count, 1 / count)), np.where(is_known[views], codes, -1)
    )


def of_some_readers(rows: Scenarios, readers: Ints, count: int) -> Scenarios:
    """About `count` rows that stand for all, with every view of each reader that is kept."""
    if count >= len(rows):
        return rows
    lots = np.where(readers >= 0, readers, np.arange(len(rows))) * (5**0.5 - 1) / 2 % 1
    return replace(rows[lots <= np.quantile(lots, count / len(rows))], volume=rows.impressions)
