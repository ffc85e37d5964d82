"""Where a log cannot support a cap, and what a plan then takes instead."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from cvxyield.arrays import numbered_together
from cvxyield.errors import listed
from cvxyield.market.sales.book import Book
from cvxyield.market.sales.caps import READER, Cap, usual_name
from cvxyield.market.sales.periods import ONE_DAY
from cvxyield.market.sales.sponsors import lot_widths
from cvxyield.market.traffic.keys import Key, Kind, origins_of
from cvxyield.market.traffic.scenarios import Scenarios

_STILL_KEPT = "Policies keep the caps all the same"
# Weights that differ by less than this part are equal but for rounding.
_SAME = 1e-6


def cap_doubts(book: Book, rows: Scenarios, impressions: float | None) -> list[str]:
    """Say in words where the log cannot support a cap.

    `rows` are the forecast of so many `impressions`.
    """
    found = {key.name: key for key in book.keys_in(rows)}
    doubts: list[str] = []
    for name in book.keys:
        caps = [cap for cap in book.caps if cap.scope.key == name]
        if name in found:
            doubts += _of_key(book, found[name], caps, impressions or rows.impressions)
        else:
            which = "frequency caps" if name == READER else f"caps per {caps[0].per}"
            doubts.append(
                f"the plan takes no notice of the {which}, so it is too hopeful; "
                f"give a log in one piece with a column `{caps[0].per}`. {_STILL_KEPT}"
            )
    by_hours = [cap for cap in book.caps if not cap.scope.period.is_whole_days]
    if unkeyed := [cap for cap in by_hours if cap.per is None and not rows.are_keys_whole]:
        doubts.append(
            f"the plan takes no notice of {_named(unkeyed)}, so it is too hopeful; "
            f"give a whole log in one piece. {_STILL_KEPT}"
        )
    if by_hours and rows.origins and rows.origins.is_by_day:
        doubts.append(
            f"the log has no hours, so the plan keeps {_named(by_hours)} only on the average of "
            f"each day, and is too hopeful; give a log with times. {_STILL_KEPT}"
        )
    return doubts


def _of_key(book: Book, key: Key, caps: list[Cap], impressions: float) -> Iterator[str]:
    origins = origins_of(key.rows)
    per = caps[0].per
    # What each row weighed in the log, in impressions.
    worlds = origins.of_rows("high") - origins.of_rows("low")
    counts = (
        impressions * key.rows.weights / (worlds * origins.of_rows("views") * lot_widths(key.rows))
    )
    is_weighted = np.abs(counts - 1).max() > 0.01
    if key.kind is Kind.SEGMENT and is_weighted:
        yield (
            f"`{per}` has few values, so each was taken for one segment of the traffic, and not "
            "for as many readers as its rows weigh; if it names readers, call the column `user`"
        )
    is_guessed = key.kind is Kind.LASTING and usual_name(key.name) != READER
    if is_guessed and is_weighted:
        yield (
            f"`{per}` has many values, so each was taken for as many readers as its rows weigh. If "
            f"each is one segment of the traffic, the plan is too hopeful. {_STILL_KEPT}"
        )
    if key.kind is not Kind.SEGMENT and any(_differs_within(key, cap, counts) for cap in caps):
        yield (
            f"the rows of one `{per}` differ in weight, so the plan gives each the room of its "
            f"heaviest row, and is too hopeful; give a row for each impression. {_STILL_KEPT}"
        )
    if key.kind is not Kind.LASTING:
        return
    if origins.of_rows("is_filler").any():
        yield (
            f"the log lacks some hours of the day, so each `{per}` was taken to be new in those, "
            f"and the plan is too hopeful; give whole days. {_STILL_KEPT}"
        )
    if longer := [cap for cap in caps if _outlasts_log(book, key, cap)]:
        yield (
            f"the log is shorter than the period of {_named(longer)}, so the same values of "
            f"`{per}` were taken to come again each time that it repeats. The bound is for that "
            "forecast, and new ones would leave more room; give a longer log"
        )


def _differs_within(key: Key, cap: Cap, counts: np.ndarray) -> bool:
    """Say whether rows that the cap counts together have different counts."""
    is_counted = (key.codes >= 0) & (counts > 0)
    times = np.zeros(len(counts)) if key.rows.times is None else key.rows.times
    # A page does not outlast its day, and each of its copies is another page.
    period = ONE_DAY if key.kind is Kind.PASSING else cap.scope.period
    codes = numbered_together(key.codes, period.numbers(times))[is_counted]
    heaviest = np.zeros(codes.max(initial=0) + 1)
    np.maximum.at(heaviest, codes, counts[is_counted])
    return bool((counts[is_counted] < (1 - _SAME) * heaviest[codes]).any())


def _outlasts_log(book: Book, key: Key, cap: Cap) -> bool:
    """Say whether one of the cap's periods, within the flights, repeats a row of the log."""
    origins = key.rows.origins
    if origins is None or not cap.scope.period.is_whole_days or cap.period == "day":
        return False
    starts, ends = (side[book.members(cap)] for side in book.sides)
    times = book.horizon.times_of(key.rows)
    # One row of each move stands for the rest, and the first of the log's rows for its hour.
    firsts = np.full(len(origins.table), len(times))
    by_row = np.argsort(-origins.rows, kind="stable")
    firsts[origins.moves[by_row]] = by_row
    moves = np.flatnonzero((firsts < len(times)) & ~origins.table["is_filler"])
    moves = moves[(times[firsts[moves]] >= starts.min()) & (times[firsts[moves]] < ends.max())]
    if not len(moves):
        return False
    table = origins.table[moves]
    periods = cap.scope.period.numbers(times[firsts[moves]])
    copies = numbered_together(origins.rows[firsts[moves]], periods)
    # Summed over the worlds, a row comes once in a period unless it is repeated.
    expected_views = np.bincount(copies, (table["high"] - table["low"]) * table["views"])
    # The hour that summer time repeats is no repeat of the log.
    return bool(np.median(expected_views) > 1 + _SAME or np.mean(expected_views) > 1.05)


def _named(caps: list[Cap]) -> str:
    return f"the cap of {listed(list(map(str, caps)), 2)}"
