"""What the caps leave of some impressions, as compiled code reads it and uses it up.

Single decisions, streams and `replan`'s look-ahead all go by these few functions.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cvxyield.arrays import Bools, Floats, Ints, offsets
from cvxyield.compiler import inlined, kernel, signed
from cvxyield.market.sales.book import Book
from cvxyield.market.times import DAY, HOUR
from cvxyield.pricing.scores import Scoring, amount_score, score_line

# An allowance depends on the room that is left, up to this much. With more room it is 0.
MOST_ROOM = 4
# It also depends on the range that the bucket's views so far fall into, and on that of the time
# that is left. These are where the ranges after the first begin.
VIEWS_SO_FAR = np.array([1, 2, 3, 4, 6, 9, 14, 24])
TIME_LEFT = np.array([2 * HOUR, 6 * HOUR, 12 * HOUR, DAY, 2 * DAY, 4 * DAY], float)
# In each case it is a line in the score, with an intercept and a slope.
ALLOWANCE_SHAPE = MOST_ROOM, len(VIEWS_SO_FAR) + 1, len(TIME_LEFT) + 1, 2


class Wiring(NamedTuple):
    """Contract `a` is under the `caps` from `starts[a]`, which are places in the book's caps.

    By cap, `scopes` has its place in the book's scopes, and `ends` the end of its last flight.
    """

    starts: Ints
    caps: Ints
    scopes: Ints
    ends: Floats

    @classmethod
    def of(cls, book: Book) -> Wiring:
        by_contract: list[list[int]] = [[] for _ in book.terms]
        for place, cap in enumerate(book.caps):
            for contract in book.members(cap):
                by_contract[contract].append(place)
        return cls(
            offsets([len(own) for own in by_contract]),
            np.array([place for own in by_contract for place in own], np.int64),
            np.array([book.scopes.index(cap.scope) for cap in book.caps], np.int64),
            np.array([book.sides[1][book.members(cap)].max() for cap in book.caps], float),
        )


class Room(NamedTuple):
    """A room holds what the caps leave for some impressions, which come at these `times`.

    By impression and scope: its bucket in `buckets`, or -1 if no cap of that scope can be kept;
    when the bucket `closes`; and the views that it has had before, in `seen`. A cap's buckets have
    so many deliveries `left`, from its place in `firsts` on.
    """

    wiring: Wiring
    times: Floats
    buckets: Ints
    closes: Floats
    seen: Ints
    firsts: Ints
    left: Ints

    @classmethod
    def of(cls, wiring: Wiring, times: Floats, scopes: int, sizes: Ints) -> Room:
        """Return a room that is still to be filled in. `sizes` has each cap's number of buckets."""
        shape = len(times), scopes
        firsts = offsets(sizes)
        buckets = np.zeros(shape, np.int64)
        seen = np.zeros(shape, np.int64)
        left = np.zeros(firsts[-1], np.int32)
        return cls(wiring, np.array(times, float), buckets, np.zeros(shape), seen, firsts, left)


def no_allowances(caps: int) -> Floats:
    """Return a table of *allowances* that are all 0.

    An allowance is what a delivery is expected to cost in later, barred views. The table is by cap
    and then `ALLOWANCE_SHAPE`. A rule that makes no allowances has a table for no caps.
    """
    return np.zeros((caps, *ALLOWANCE_SHAPE))


NO_ALLOWANCES = no_allowances(0)
_NOTHING = np.zeros(0, np.int64)
NO_ROOM = Room.of(Wiring(_NOTHING, _NOTHING, _NOTHING, np.zeros(0)), np.zeros(0), 0, _NOTHING)


@inlined
def room_left(room: Room, row: int, cap: int) -> int:
    bucket = room.buckets[row, room.wiring.scopes[cap]]
    return room.left[room.firsts[cap] + bucket] if bucket >= 0 else 0


@inlined
def has_room(room: Room, row: int, contract: int) -> bool:
    is_free = True
    for at in range(room.wiring.starts[contract], room.wiring.starts[contract + 1]):
        is_free &= room_left(room, row, room.wiring.caps[at]) > 0
    return is_free


@inlined
def take_room(room: Room, row: int, contract: int) -> None:
    for at in range(room.wiring.starts[contract], room.wiring.starts[contract + 1]):
        cap = room.wiring.caps[at]
        room.left[room.firsts[cap] + room.buckets[row, room.wiring.scopes[cap]]] -= 1


@inlined
def circumstances(room: Room, row: int, cap: int) -> tuple[int, int]:
    """Return the ranges into which the bucket's views so far and its time left fall."""
    scope = room.wiring.scopes[cap]
    time_left = min(room.closes[row, scope], room.wiring.ends[cap]) - room.times[row]
    views = 0
    while views < len(VIEWS_SO_FAR) and VIEWS_SO_FAR[views] <= room.seen[row, scope]:
        views += 1
    time = 0
    while time < len(TIME_LEFT) and TIME_LEFT[time] <= time_left:
        time += 1
    return views, time


@inlined
def line_at(line: Floats, score: float) -> float:
    """Return max(intercept + slope * max(score, 0), 0), where `line` is (intercept, slope)."""
    return max(line[0] + line[1] * max(score, 0.0), 0.0)


@inlined
def cap_allowance(room: Room, table: Floats, row: int, cap: int, score: float) -> float:
    left = room_left(room, row, cap)
    if not 0 < left <= MOST_ROOM:
        return 0.0
    views, time = circumstances(room, row, cap)
    return line_at(table[cap, left - 1, views, time], score)


@inlined
def allowance(room: Room, table: Floats, row: int, contract: int, score: float) -> float:
    total = 0.0
    for at in range(room.wiring.starts[contract], room.wiring.starts[contract + 1]):
        total += cap_allowance(room, table, row, room.wiring.caps[at], score)
    return total


@inlined
def lower_qualities(
    room: Room,
    table: Floats,
    row: int,
    scoring: Scoring,
    targets: Ints,
    qualities: Floats,
    amounts: Floats,
    traits: Floats,
) -> None:
    """Lower the qualities in place, so that each contract's score falls by its allowance."""
    for slot in range(len(targets) if len(table) else 0):
        contract = signed(targets[slot])
        intercept, slope, _, _ = score_line(scoring, contract, traits)
        if slope > 0:
            score = intercept + slope * qualities[slot]
            score += amount_score(scoring, contract, traits, amounts, slot)
            qualities[slot] -= allowance(room, table, row, contract, score) / slope


@kernel
def lower_one(
    room: Room,
    table: Floats,
    scoring: Scoring,
    targets: Ints,
    qualities: Floats,
    amounts: Floats,
    traits: Floats,
) -> None:
    """Lower the qualities of the one impression that the room holds."""
    lower_qualities(room, table, 0, scoring, targets, qualities, amounts, traits)


@kernel
def mark_free(room: Room, is_free: Bools) -> None:
    """Mark each contract for which the caps have room, in the room of one impression."""
    for contract in range(len(room.wiring.starts) - 1):
        is_free[contract] = has_room(room, 0, contract)
