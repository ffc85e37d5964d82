"""Random traffic under caps, in which a reader's views and a page's slots stay together."""

from __future__ import annotations

from collections.abc import Container
from typing import Any

import numpy as np

from cvxyield.arrays import Bools, Floats, Ints, numbered_together, offsets, spans, stable_order
from cvxyield.market.labels import folded
from cvxyield.market.sales.book import Book
from cvxyield.market.times import DAY, HOUR
from cvxyield.market.traffic.buckets import Views
from cvxyield.market.traffic.keys import Key, Kind, origins_of, parties, with_keys
from cvxyield.market.traffic.origins import Origins
from cvxyield.market.traffic.scenarios import Scenarios


def drawn_by_party(
    rows: Scenarios, book: Book, count: int, seed: int, read: Container[str]
) -> Scenarios:
    """Draw `count` impressions, and return them in the order of time.

    Each draw is a new reader, or a new page, with all the views that one has in one world of the
    forecast. A segment stays what it is, and so does a key whose column the model has `read`.
    """
    random = np.random.default_rng(seed)
    found = book.keys_in(rows)
    keys = [key for key in found if key.kind is not Kind.SEGMENT]
    origins = origins_of(rows)
    together = _together(rows, keys, origins)
    chosen, draws = _draws(rows, keys, together, count, random)
    if rows.times is None:
        # A page's slots take the place of its first one, and so follow each other.
        places = np.argsort(random.permutation(count))
        order = np.argsort(_of_first(places, draws, together[chosen]), kind="stable")
    else:
        order = np.argsort(rows.times[chosen], kind="stable")
    chosen = chosen[order]
    draws = draws[order]

    values = dict.fromkeys(book.keys.keys() - {key.name for key in found}, np.arange(count))
    for key in (key for key in keys if folded(key.column) not in read):
        codes = key.codes[chosen]
        copies = origins.copies()[chosen] * (key.kind is Kind.PASSING)
        values[key.column] = np.where(codes < 0, -1, numbered_together(draws, codes, copies))
    return with_keys(rows.take(chosen, np.full(count, 1 / count)), values)


def _together(rows: Scenarios, keys: list[Key], origins: Origins) -> Ints:
    """Number the rows, so that the rows of one page of the log on one day share a number."""
    pages = parties([key for key in keys if key.kind is Kind.PASSING], len(rows))
    # The copies of a row that has no page are tied only by that row.
    firsts = np.zeros(origins.rows.max() + 1, np.int64)
    firsts[origins.rows] = pages
    days = np.zeros(len(rows)) if rows.times is None else rows.times // DAY
    return numbered_together(firsts[origins.rows], days.astype(np.int64))


def _draws(
    rows: Scenarios, keys: list[Key], together: Ints, count: int, random: np.random.Generator
) -> tuple[Ints, Ints]:
    """Return the row of each impression, and the number of the draw that brought it."""
    views = Views.of(rows, keys)
    origins = origins_of(rows)
    owners = numbered_together(_ranked_parties(keys, len(rows))[views.rows], views.worlds)
    order = stable_order(owners)
    sizes = np.bincount(owners)
    # A row that shares no key is a party by itself, and comes whole.
    per_reader = np.where(sizes[owners] > 1, origins.of_rows("views")[views.rows], 1.0)
    masses = np.maximum.reduceat((views.weights / per_reader)[order], offsets(sizes)[:-1])
    chances = views.weights / masses[owners].clip(1e-300)
    openings = _openings(rows, origins)[views.rows] * (sizes[owners] > 1)
    chosen = list[Ints]()
    draws = list[Ints]()
    drawn = 0
    while (lacking := count - sum(map(len, chosen))) > 0:
        picks = random.choice(len(sizes), int(lacking * masses.sum()) + 1, p=masses / masses.sum())
        own = order[spans(offsets(sizes)[picks], sizes[picks])]
        numbers = drawn + np.repeat(np.arange(len(picks)), sizes[picks])
        lots = _of_first(random.random(len(own)), numbers, together[views.rows[own]])
        lots -= openings[own]
        comes: Bools = (lots >= 0) & (lots < chances[own])
        chosen.append(views.rows[own[comes]])
        draws.append(numbers[comes])
        drawn += len(picks)
    return np.concatenate(chosen)[:count], np.concatenate(draws)[:count]


def _ranked_parties(keys: list[Key], count: int) -> Ints:
    """Number the parties in the order of the first key's values, on which a seed's draws depend."""
    ranks = -1 - np.arange(count)
    if keys:
        ranks = np.where(keys[0].codes >= 0, keys[0].codes, ranks)
    return _of_first(ranks, parties(keys, count))


def _of_first(values: Any, *groups: Ints) -> Any:
    """Return, for each row, the value of the first row of its group."""
    _, firsts, places = np.unique(
        numbered_together(*groups), return_index=True, return_inverse=True
    )
    return values[firsts[places]]


def _openings(rows: Scenarios, origins: Origins) -> Floats:
    """Return the lot from which each row comes.

    A view that is spread over a day thus comes in one hour.
    """
    if rows.times is None or not origins.is_by_day:
        return np.zeros(len(rows))
    return rows.times % DAY // HOUR * (HOUR / DAY)
