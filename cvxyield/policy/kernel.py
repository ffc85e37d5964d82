"""The compiled decision, shared by `decide` and by streams so that both make the same choices."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cvxyield.arrays import Bools, Floats, Ints, Records, mix_hash
from cvxyield.compiler import inlined, kernel, signed, subroutine
from cvxyield.pricing.choice import (
    knot_range,
    ramp_width,
    share_pool,
    share_top,
    step_fill,
    tie_key,
)
from cvxyield.pricing.rule import TieTable
from cvxyield.pricing.scores import Pricing, Scoring, may_go_off_target, offer_for

# The entries of `Ledger.clock`. Draws are counted apart because a decision may go unrecorded.
HORIZON, SEED, SEEN, DRAWS, OWED = range(5)
# The random numbers of one decision. Plain ints would each get their own compiled copy of what they
# are passed to.
_KEEP, _KNOT, _OPTION, _TOP, _POOL, _RAMP, _AGAIN = map(signed, range(7))


class Ledger(NamedTuple):
    """What has been delivered and what is owed. The masks have a last entry for discarding."""

    clock: Ints
    delivered: Ints
    least: Ints
    most: Ints
    everyone: Bools
    open: Bools
    needy: Bools
    # See `urgency`. In a dated book they are in impressions, since the clock and not a count ends
    # its horizon.
    catch_up_rates: Floats
    is_dated: bool
    # Mirror descent: each contract's step size and intended rate. Empty for other policies.
    steps: Floats
    rates: Floats
    # Contracts-first: by curve, the knot at which what no contract takes is offered. Empty for
    # other policies.
    remnant_knots: Ints


class Stream(NamedTuple):
    """Impressions in order. One sells when its `signal` reaches the `threshold` of its knot.

    Under caps, each has its row of `room` in `readers`. That has by contract how many more the
    reader may get.
    """

    starts: Ints
    targets: Ints
    qualities: Floats
    traits: Floats
    curves: Ints
    signals: Floats
    thresholds: Floats
    readers: Ints
    room: Ints


@subroutine
def find_tie(ties: TieTable, key: np.uint64) -> int:
    """The key's place in the table, or -1."""
    low, high = 0, len(ties.keys) if key else 0
    while low < high:
        middle = (low + high) >> 1
        if ties.keys[middle] == key:
            return middle
        low, high = (middle + 1, high) if ties.keys[middle] < key else (low, middle)
    return -1


@inlined
def _uniform(state: np.uint64, index: int) -> float:
    return float(mix_hash(state, index) >> np.uint64(11)) * 2.0**-53


@subroutine
def _pick(parts: Floats, first: int, stop: int, state: np.uint64, index: int) -> int:
    if stop - first == 1:
        return first
    left = _uniform(state, index)
    for place in range(first, stop - 1):
        left -= parts[place]
        if left < 0:
            return place
    return stop - 1


@inlined
def _pick_sharer(split: Records, sharers: int, state: np.uint64, index: int) -> int:
    left = _uniform(state, index) if sharers > 1 else 0.0
    for sharer in range(sharers - 1):
        left -= split[sharer].part
        if left < 0:
            return split[sharer].option
    return split[sharers - 1].option


@inlined
def _furthest_behind(
    ledger: Ledger, scoring: Scoring, targets: Ints, traits: Floats, left: int
) -> int:
    """The contract that is furthest behind, of those on target, or else of those that may go off
    it.
    """
    chosen, worst = -1, 1.0
    for row in range(len(ledger.catch_up_rates)):
        for slot in range(len(ledger.least) if row else len(targets)):
            contract = slot if row else signed(targets[slot])
            need = ledger.least[contract] - ledger.delivered[contract]
            urgency = (
                (need + 2 * np.sqrt(need)) / (left * ledger.catch_up_rates[row, contract])
                if ledger.needy[contract]
                else 0.0
            )
            if urgency > worst and (not row or may_go_off_target(scoring, contract, traits)):
                chosen, worst = contract, urgency
        if chosen >= 0:
            break
    return chosen


@subroutine
def _is_needed(ledger: Ledger, scoring: Scoring, targets: Ints, traits: Floats) -> bool:
    """Whether any contract that is still owed may take the impression."""
    for contract in range(len(ledger.least)):
        if ledger.needy[contract] and may_go_off_target(scoring, contract, traits):
            return True
    found = False
    for slot in range(len(targets)):
        found |= ledger.needy[targets[slot]]
    return found


@inlined
def _choose(
    pricing: Pricing,
    ties: TieTable,
    ledger: Ledger,
    top: Records,
    pool: Records,
    targets: Ints,
    qualities: Floats,
    traits: Floats,
    curve: int,
) -> tuple[int, int]:
    """The knot to offer the impression at, and the option that receives it if it is not sold."""
    clock = ledger.clock
    offer = offer_for(pricing.scoring, pricing.curve_starts, signed(curve), traits)
    skip = offer.first
    state = mix_hash(mix_hash(np.uint64(0), clock[SEED]), clock[DRAWS])
    clock[DRAWS] += 1
    # Counting this impression: once as many are owed as are left, neither selling nor discarding
    # remains.
    left = 1 if ledger.is_dated else clock[HORIZON] - clock[SEEN]
    forced = (
        0 < left <= clock[OWED]
        and not ledger.is_dated
        and _is_needed(ledger, pricing.scoring, targets, traits)
    )
    behind = _furthest_behind(ledger, pricing.scoring, targets, traits, left) if left > 0 else -1
    if behind >= 0:
        return skip, behind
    # The first try ignores which contracts are full, so that one full contract does not upset the
    # ties of the rest.
    allowed, knot, option = ledger.needy if forced else ledger.everyone, skip, 0
    for attempt in range(2):
        pooled, pool_value = share_pool(pricing, targets, traits, allowed, pool)
        sharers, cost = share_top(pricing, targets, qualities, traits, allowed, pool_value, top)
        ramp = ramp_width(pricing.temperature, top, sharers)
        knot, high = (skip, skip) if forced else knot_range(pricing.knots, offer, cost, ramp)
        tie = -1
        if not (forced or attempt) and (sharers > 1 or pooled > 1 or high > knot):
            tie = find_tie(
                ties, tie_key(offer.groups, targets, top, sharers, pool, pooled, knot, high)
            )
        if tie >= 0 and _uniform(state, _KEEP) >= ties.keep[tie]:
            knot = ties.knots[
                _pick(
                    ties.knot_parts, ties.knot_starts[tie], ties.knot_starts[tie + 1], state, _KNOT
                )
            ]
            option = ties.options[
                _pick(
                    ties.option_parts,
                    ties.option_starts[tie],
                    ties.option_starts[tie + 1],
                    state,
                    _OPTION,
                )
            ]
        else:
            slot = _pick_sharer(top, sharers, state, _TOP)
            option = (
                targets[slot] if slot < len(targets) else _pick_sharer(pool, pooled, state, _POOL)
            )
            while knot < high and _uniform(state, _RAMP) < step_fill(
                pricing.knots[knot], offer, cost, ramp
            ):
                knot += 1
        if ledger.open[option]:
            break
        allowed, state = ledger.open, mix_hash(state, _AGAIN)
    if len(ledger.remnant_knots):
        knot = ledger.remnant_knots[curve] if option == len(ledger.delivered) else skip
    return knot, option


@inlined
def _settle(prices: Floats, ledger: Ledger, option: int, sold: bool) -> None:
    """Count one impression. Mirror descent moves the `prices` of delivery, which come first."""
    ledger.clock[SEEN] += 1
    for contract in range(len(ledger.steps)):
        received = contract == option and not sold
        prices[contract] += ledger.steps[contract] * (ledger.rates[contract] - received)
    if not sold and option < len(ledger.delivered):
        ledger.clock[OWED] -= ledger.delivered[option] < ledger.least[option]
        ledger.delivered[option] += 1
        ledger.needy[option] = ledger.delivered[option] < ledger.least[option]
        ledger.open[option] = ledger.delivered[option] < ledger.most[option]


@inlined
def _show(ledger: Ledger, contract: int, is_shown: bool) -> None:
    """A contract whose cap the reader has reached is hidden from the choice.

    No decision may be in flight.
    """
    ledger.everyone[contract] = is_shown
    ledger.open[contract] = is_shown and ledger.delivered[contract] < ledger.most[contract]
    ledger.needy[contract] = is_shown and ledger.delivered[contract] < ledger.least[contract]


@kernel
def choose(
    pricing: Pricing,
    ties: TieTable,
    ledger: Ledger,
    top: Records,
    pool: Records,
    targets: Ints,
    qualities: Floats,
    traits: Floats,
    curve: int,
) -> tuple[int, int]:
    return _choose(pricing, ties, ledger, top, pool, targets, qualities, traits, curve)


@kernel
def settle(prices: Floats, ledger: Ledger, option: int, sold: bool) -> None:
    _settle(prices, ledger, option, sold)


@kernel
def run_stream(
    pricing: Pricing,
    ties: TieTable,
    ledger: Ledger,
    top: Records,
    pool: Records,
    stream: Stream,
    first: int,
    stop: int,
    knots: Ints,
    options: Ints,
    sold: Bools,
) -> None:
    for row in range(first, stop):
        entries = slice(stream.starts[row], stream.starts[row + 1])
        targets, qualities = stream.targets[entries], stream.qualities[entries]
        reader = stream.readers[row - first] if len(stream.readers) else -1
        for contract in range(stream.room.shape[1] if reader >= 0 else 0):
            _show(ledger, contract, stream.room[reader, contract] > 0)
        knot, option = _choose(
            pricing,
            ties,
            ledger,
            top,
            pool,
            targets,
            qualities,
            stream.traits[row],
            stream.curves[row],
        )
        knots[row] = knot
        options[row] = option
        sold[row] = stream.signals[row] >= stream.thresholds[knot]
        _settle(pricing.scoring.prices, ledger, option, sold[row])
        if reader >= 0 and not sold[row] and option < stream.room.shape[1]:
            stream.room[reader, option] -= 1
    for contract in range(stream.room.shape[1] if len(stream.readers) else 0):
        _show(ledger, contract, True)
