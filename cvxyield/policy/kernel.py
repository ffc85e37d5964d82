"""The compiled decision, shared by `decide` and by streams so that both make the same choices."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from cvxyield.arrays import Bools, Floats, Ints, Records, mix_hash
from cvxyield.compiler import inlined, kernel, record, signed, subroutine
from cvxyield.policy.room import Room, has_room, lower_qualities, take_room
from cvxyield.pricing.choice import ramp_width, share_pool, share_top, tie_key
from cvxyield.pricing.rule import TieTable, find_tie
from cvxyield.pricing.scores import Pricing, Scoring, may_go_off_target, offer_for
from cvxyield.pricing.selling import knot_range, step_fill

# The entries of a stream's `turn`: the arguments of `choose` that change from row to row.
_SEED, _DRAW, _LEFT, _OWED = range(4)
# The random numbers of one decision. Plain ints would each get their own compiled copy of what
# they are passed to.
_KEEP, _KNOT, _OPTION, _TOP, _POOL, _RAMP, _AGAIN = map(signed, range(7))


# A sum of amounts may pass a budget by this part of it, which is only rounding.
ROUNDING = 1e-12


def new_turn(seed: int, draw: int, left: int, owed: int) -> Ints:
    return np.array([seed, draw, left, owed], np.int64)


# For a goal in another unit than impressions. An impression fits if the part `reach` of its amount,
# or else `least_room`, is left of the goal. `step` is what one delivery usually adds, if anything.
GAUGE = record(reach=float, least_room=float, step=float)


def counting(contracts: int) -> Records:
    """Return the gauges of so many contracts that count impressions."""
    gauges = np.zeros(contracts, GAUGE)
    gauges["step"] = 1.0
    return gauges


class Quotas(NamedTuple):
    """The quotas hold what each contract has got and the range that it may get, in its unit.

    The masks have a last entry for discarding. A contract is `shown` unless a cap or the size of
    the impression's amount hides it, `open` while it may get more, and `is_owed` while it must.
    """

    delivered: Floats
    least: Floats
    most: Floats
    shown: Bools
    open: Bools
    is_owed: Bools
    gauges: Records

    @classmethod
    def of(cls, delivered: Any, least: Any, most: Any, gauges: Records | None = None) -> Quotas:
        shown = np.ones(len(delivered) + 1, dtype=bool)
        is_open = np.r_[delivered < most, True]
        is_owed = np.r_[delivered < least, False]
        delivered, least, most = (np.array(each, float) for each in (delivered, least, most))
        gauges = counting(len(delivered)) if gauges is None else gauges
        return cls(delivered, least, most, shown, is_open, is_owed, gauges)

    def copy(self) -> Quotas:
        return Quotas._make(array.copy() for array in self)

    def showing(self, is_shown: Bools) -> Quotas:
        """Return quotas that share these counts, and hide each option that is not `is_shown`."""
        masks = self.shown & is_shown, self.open & is_shown, self.is_owed & is_shown
        return Quotas(self.delivered, self.least, self.most, *masks, self.gauges)


@inlined
def _fits(quotas: Quotas, contract: int, held: float, amount: float) -> bool:
    """Return whether the goal has room for the `amount`, beside what is `held` in flight."""
    gauge = quotas.gauges[contract]
    room = quotas.most[contract] * (1 + ROUNDING) - quotas.delivered[contract] - held
    return max(gauge.reach * amount, gauge.least_room) <= room


class Guide(NamedTuple):
    """A rule, ready to decide by.

    `catch_up` is the table of `catch_up`; `top` and `pool` are scratch.
    """

    pricing: Pricing
    ties: TieTable
    catch_up: Floats
    ends_by_count: bool
    top: Records
    pool: Records


class Stream(NamedTuple):
    """Impressions in order, and room for the `knots`, `options` and `sold` that each one gets.

    An impression sells when its signal reaches the threshold of its knot. If any goal is not in
    impressions, each stored quality has its expected amount among the `amounts` and its real one
    among the `real_amounts`, and there is room for what each impression `consumed`.
    """

    starts: Ints
    targets: Ints
    qualities: Floats
    traits: Floats
    curves: Ints
    periods: Ints
    signals: Floats
    thresholds: Floats
    knots: Ints
    options: Ints
    sold: Bools
    amounts: Floats
    real_amounts: Floats
    consumed: Floats


class Stretch(NamedTuple):
    """The rows of a stream from `first` up to `stop`.

    Under caps they have a `room`, and `lowered` is working space for one row's qualities.
    """

    first: int
    stop: int
    room: Room
    allowances: Floats
    lowered: Floats


@inlined
def _uniform(state: np.uint64, index: int) -> float:
    """Return a decision's random number with this `index`, which is uniform on [0, 1)."""
    return float(mix_hash(state, index) >> np.uint64(11)) * 2.0**-53


@subroutine
def _pick(parts: Floats, first: int, stop: int, state: np.uint64, index: int) -> int:
    """Draw a place from `first` up to `stop`, with the chances in `parts`."""
    if stop - first == 1:
        return first
    left = _uniform(state, index)
    for place in range(first, stop - 1):
        left -= parts[place]
        if left < 0:
            return place
    return stop - 1


@inlined
def _pick_recipient(split: Records, recipients: int, state: np.uint64, index: int) -> int:
    """Draw an option from the first `recipients` entries of a split, by their parts."""
    left = _uniform(state, index) if recipients > 1 else 0.0
    for recipient in range(recipients - 1):
        left -= split[recipient].part
        if left < 0:
            return split[recipient].option
    return split[recipients - 1].option


@inlined
def _furthest_behind(
    quotas: Quotas,
    catch_up: Floats,
    period: int,
    scoring: Scoring,
    targets: Ints,
    traits: Floats,
    left: int,
) -> int:
    """Return the contract that most needs to catch up, or -1 if no contract is behind.

    Contracts on target come first, and then those that may go off target.

    A contract is behind once  need + 2 sqrt(need * step) > left * rate.
    """
    chosen = -1
    worst = 1.0
    for is_off_target in range(catch_up.shape[1]):
        for slot in range(len(quotas.least) if is_off_target else len(targets)):
            contract = slot if is_off_target else signed(targets[slot])
            if not quotas.is_owed[contract]:
                continue
            need = quotas.least[contract] - quotas.delivered[contract]
            padded_need = need + 2 * np.sqrt(need * quotas.gauges[contract].step)
            urgency = padded_need / (left * catch_up[period, is_off_target, contract])
            if urgency > worst and (
                not is_off_target or may_go_off_target(scoring, contract, traits)
            ):
                chosen = contract
                worst = urgency
        if chosen >= 0:
            break
    return chosen


@subroutine
def _is_needed(is_owed: Bools, scoring: Scoring, targets: Ints, traits: Floats) -> bool:
    """Return whether any contract that is still owed may take the impression."""
    for contract in range(len(scoring.contracts)):
        if is_owed[contract] and may_go_off_target(scoring, contract, traits):
            return True
    found = False
    for slot in range(len(targets)):
        found |= is_owed[targets[slot]]
    return found


@inlined
def _from_table(ties: TieTable, tie: int, state: np.uint64) -> tuple[int, int]:
    """Draw a knot and an option from the tie set's rows of the table."""
    knot = _pick(ties.knot_parts, ties.knot_starts[tie], ties.knot_starts[tie + 1], state, _KNOT)
    first = ties.option_starts[tie]
    stop = ties.option_starts[tie + 1]
    option = _pick(ties.option_parts, first, stop, state, _OPTION)
    return ties.knots[knot], ties.options[option]


@inlined
def _choose(
    guide: Guide,
    quotas: Quotas,
    seed: int,
    draw: int,
    left: int,
    owed: int,
    period: int,
    targets: Ints,
    qualities: Floats,
    amounts: Floats,
    traits: Floats,
    curve: int,
) -> tuple[int, int]:
    """Return the knot to offer the impression at, and the option that gets it if it is unsold.

    `left` counts this impression too. `draw` is the number of decisions before this one.
    """
    pricing = guide.pricing
    ties = guide.ties
    top = guide.top
    pool = guide.pool
    offer = offer_for(pricing.scoring, pricing.curve_starts, signed(curve), traits)
    skip = offer.first
    state = mix_hash(mix_hash(np.uint64(0), seed), draw)
    # Once as many are owed as are left, neither selling nor discarding remains.
    is_forced = guide.ends_by_count and 0 < left <= owed
    is_forced = is_forced and _is_needed(quotas.is_owed, pricing.scoring, targets, traits)
    # A calendar's rates of catching up have the impressions to come in them already.
    to_come = left if guide.ends_by_count else 1
    if to_come > 0:
        behind = _furthest_behind(
            quotas, guide.catch_up, period, pricing.scoring, targets, traits, to_come
        )
        if behind >= 0:
            return skip, behind
    # The first try ignores which contracts are full, so that one full contract does not upset the
    # ties of the rest.
    allowed = quotas.is_owed if is_forced else quotas.shown
    knot = skip
    option = 0
    for attempt in range(2):
        pooled, pool_value = share_pool(pricing, targets, traits, allowed, pool)
        recipients, cost = share_top(
            pricing,
            offer,
            not is_forced,
            targets,
            qualities,
            amounts,
            traits,
            allowed,
            pool_value,
            top,
        )
        ramp = ramp_width(pricing.temperature, top, recipients)
        knot, high = (skip, skip) if is_forced else knot_range(pricing.knots, offer, cost, ramp)
        tie = -1
        if not (is_forced or attempt) and (recipients > 1 or pooled > 1 or high > knot):
            key = tie_key(offer.groups, targets, top, recipients, pool, pooled, knot, high)
            tie = find_tie(ties, key)
        if tie >= 0 and _uniform(state, _KEEP) >= ties.keep[tie]:
            knot, option = _from_table(ties, tie, state)
        else:
            slot = _pick_recipient(top, recipients, state, _TOP)
            if slot < len(targets):
                option = targets[slot]
            else:
                option = _pick_recipient(pool, pooled, state, _POOL)
            while knot < high and _uniform(state, _RAMP) < step_fill(
                pricing.knots[knot], offer, cost, ramp
            ):
                knot += 1
        if quotas.open[option]:
            break
        allowed = quotas.open
        state = mix_hash(state, _AGAIN)
    return knot, option


@inlined
def _deliver(quotas: Quotas, contract: int, amount: float) -> bool:
    """Count one delivery, and return whether it was an impression that was owed."""
    was_owed = quotas.delivered[contract] < quotas.least[contract]
    quotas.delivered[contract] += amount
    _show(quotas, contract, True)
    return was_owed and not quotas.gauges[contract].reach


@inlined
def _show(quotas: Quotas, contract: int, is_shown: bool) -> None:
    """Set a contract's masks as if no decision were in flight."""
    quotas.shown[contract] = is_shown
    quotas.open[contract] = is_shown and quotas.delivered[contract] < quotas.most[contract]
    quotas.is_owed[contract] = is_shown and quotas.delivered[contract] < quotas.least[contract]


@inlined
def serve_row(
    guide: Guide, quotas: Quotas, turn: Ints, stream: Stream, stretch: Stretch, row: int
) -> None:
    """Decide one row and count its outcome, in the stream's own copy of the quotas."""
    entries = slice(stream.starts[row], stream.starts[row + 1])
    targets = stream.targets[entries]
    qualities = stream.qualities[entries]
    amounts = stream.amounts[entries]
    room = stretch.room
    place = row - stretch.first
    has_caps = len(room.times) > 0
    if has_caps:
        for contract in range(len(quotas.delivered)):
            _show(quotas, contract, has_room(room, place, contract))
        for slot in range(len(targets)):
            stretch.lowered[slot] = qualities[slot]
        qualities = stretch.lowered[: len(targets)]
        scoring = guide.pricing.scoring
        traits = stream.traits[row]
        lower_qualities(
            room, stretch.allowances, place, scoring, targets, qualities, amounts, traits
        )
    has_amounts = len(stream.consumed) > 0
    for slot in range(len(targets) * has_amounts):
        target = signed(targets[slot])
        if quotas.gauges[target].reach:
            has_place = quotas.shown[target] or not has_caps
            _show(quotas, target, has_place and _fits(quotas, target, 0.0, amounts[slot]))
    knot, option = _choose(
        guide,
        quotas,
        turn[_SEED],
        turn[_DRAW],
        turn[_LEFT],
        turn[_OWED],
        stream.periods[row],
        targets,
        qualities,
        amounts,
        stream.traits[row],
        stream.curves[row],
    )
    stream.knots[row] = knot
    stream.options[row] = option
    stream.sold[row] = stream.signals[row] >= stream.thresholds[knot]
    turn[_DRAW] += 1
    turn[_LEFT] -= 1
    if not stream.sold[row] and option < len(quotas.delivered):
        consumed = 1.0
        for slot in range(len(targets) * has_amounts):
            if targets[slot] == option:
                consumed = stream.real_amounts[entries.start + slot]
        if has_amounts:
            stream.consumed[row] = consumed
        turn[_OWED] -= _deliver(quotas, option, consumed)
        if has_caps:
            take_room(room, place, option)


@kernel
def choose(
    guide: Guide,
    quotas: Quotas,
    seed: int,
    draw: int,
    left: int,
    owed: int,
    period: int,
    count: int,
    targets: Ints,
    qualities: Floats,
    amounts: Floats,
    traits: Floats,
    curve: int,
) -> tuple[int, int]:
    """Decide one impression, whose first `count` targets, qualities and amounts are filled in."""
    return _choose(
        guide,
        quotas,
        seed,
        draw,
        left,
        owed,
        period,
        targets[:count],
        qualities[:count],
        amounts,
        traits,
        curve,
    )


@kernel
def deliver(quotas: Quotas, contract: int, amount: float) -> bool:
    return _deliver(quotas, contract, amount)


@kernel
def fits(quotas: Quotas, contract: int, held: float, amount: float) -> bool:
    """Return whether the goal has room for an amount, beside what decisions in flight hold."""
    return _fits(quotas, contract, held, amount)


@kernel
def serve(guide: Guide, quotas: Quotas, turn: Ints, stream: Stream, stretch: Stretch) -> None:
    for row in range(stretch.first, stretch.stop):
        serve_row(guide, quotas, turn, stream, stretch, row)
