"""One pass over the scenarios: the smoothed dual value, its gradient (the totals) and its Hessian.

Within a block the pass works in a few local coordinates: each slot's intercept and slope, then the
pool, the revenue price and the sold price. They are spread to the global prices once per block.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cvxyield.arrays import Bools, Floats, Ints, compiled_inner
from cvxyield.pricing.blocks import Blocks
from cvxyield.pricing.choice import (
    IN_POOL,
    ON_TARGET,
    RAMP,
    Pricing,
    Split,
    enter,
    knot_range,
    on_target_intercept,
    ramp_width,
    sale,
    share_out,
    share_pool,
)
from cvxyield.pricing.parallel import map_row_ranges
from cvxyield.pricing.totals import DELIVERY, FIRST_FEATURE, OFF_TARGET, QUALITY


class Sweep(NamedTuple):
    value: float
    totals: Floats
    hessian: Floats
    # The part of the contested mass that is split between options, not won outright.
    tied: float


class _Scratch(NamedTuple):
    top: Split
    pool: Split
    everyone: Bools
    # By slot: the score's intercept and slope, the weight, the lead that wins outright, and the ramp then.
    lines: Floats
    gradient: Floats
    hessian: Floats
    # One link per (local coordinate, global price) pair: its two indices and its pool member.
    links: Ints
    # Each link's coefficient, and for a pool member the same without its part, and then its weight.
    factors: Floats
    # The value, the tied mass, and the mass that the pool does not win outright.
    sums: Floats

    @classmethod
    def of(cls, pricing: Pricing, widest: int) -> _Scratch:
        contracts, local, links = len(pricing.penalties), 2 * widest + 3, pricing.rows.size + 2
        return cls(
            Split.of(contracts),
            Split.of(contracts),
            np.ones(contracts + 1, dtype=bool),
            np.zeros((5, widest + 1)),
            np.zeros(local),
            np.zeros((local, local)),
            np.zeros((3, links), np.int64),
            np.zeros((3, links)),
            np.zeros(3),
        )


def sweep(blocks: Blocks, pricing: Pricing, moving: Ints | None = None) -> Sweep:
    """The Hessian covers the prices listed in `moving`, in that order."""
    (value, tied, contested), totals, hessian = _run(blocks, pricing, moving, np.zeros(len(blocks.curves), np.int64))
    return Sweep(float(value), totals[0], hessian + hessian.T, float(tied / (contested or 1.0)))


def totals_by_group(blocks: Blocks, pricing: Pricing, groups: Ints) -> Floats:
    """One row of totals for each group of blocks."""
    return _run(blocks, pricing, None, groups)[1]


def _run(blocks: Blocks, pricing: Pricing, moving: Ints | None, groups: Ints) -> tuple[Floats, Floats, Floats]:
    size, count = pricing.rows.size + 2, 0 if moving is None else len(moving)
    places = np.full(size, -1, np.int64)
    if moving is not None:
        places[moving] = np.arange(count)
    firsts = blocks.bounds[:-1]
    widest, outputs = int((blocks.starts[firsts + 1] - blocks.starts[firsts]).max()), groups.max() + 1

    def part(block: int, first: int, last: int) -> tuple[Floats, Floats, Floats]:
        totals, hessian = np.zeros((outputs, size)), np.zeros((count, count))
        scratch = _Scratch.of(pricing, widest)
        _sweep_rows(blocks, block, first, last, pricing, places, groups, scratch, totals, hessian)
        return scratch.sums, totals, hessian

    sums, totals, hessian = (np.sum(parts, axis=0) for parts in zip(*map_row_ranges(blocks, part), strict=True))
    return sums, totals, hessian


@compiled_inner
def _sweep_rows(
    blocks: Blocks,
    block: int,
    row: int,
    last: int,
    pricing: Pricing,
    places: Ints,
    groups: Ints,
    scratch: _Scratch,
    totals: Floats,
    hessian: Floats,
) -> None:
    curved = len(hessian) > 0
    while row < last:
        stop, features = min(last, blocks.bounds[block + 1]), blocks.features[block]
        targets = blocks.targets[blocks.starts[row] : blocks.starts[row + 1]]
        pooled, pool_value = share_pool(pricing, targets, features, scratch.everyone, scratch.pool)
        for slot in range(len(targets)):
            scratch.lines[0, slot] = on_target_intercept(pricing, targets[slot], features)
            scratch.lines[1, slot] = pricing.rows[QUALITY, targets[slot]]
            scratch.lines[2, slot] = pricing.weights[ON_TARGET, targets[slot]]
            scratch.lines[3, slot] = pricing.temperature / scratch.lines[2, slot]
            scratch.top.parts[0], scratch.top.weights[0] = 1.0, scratch.lines[2, slot]
            scratch.lines[4, slot] = ramp_width(pricing, scratch.top, 1)
        scratch.lines[3, len(targets)] = pricing.temperature
        for first in range(2 * len(targets) + 3):
            scratch.gradient[first] = 0.0
            for second in range(2 * len(targets) + 3):
                scratch.hessian[first, second] = 0.0
        _sweep_block(blocks, block, row, stop, pricing, pool_value, scratch, curved)
        links = _spread_gradient(pricing, targets, features, pooled, places, scratch, totals[groups[block]])
        _spread_hessian(links, 2 * len(targets), pooled, pricing.temperature, scratch, hessian)
        row, block = stop, block + 1


@compiled_inner
def _sweep_block(
    blocks: Blocks,
    block: int,
    first: int,
    stop: int,
    pricing: Pricing,
    pool_value: float,
    scratch: _Scratch,
    curved: bool,
) -> None:
    top, lines, gradient, curve = scratch.top, scratch.lines, scratch.gradient, blocks.curves[block]
    width, temperature = blocks.starts[first + 1] - blocks.starts[first], pricing.temperature
    value, idle, all_sold, all_revenue, entry = 0.0, 0.0, 0.0, 0.0, blocks.starts[first] - width
    tied, mass_seen = 0.0, 0.0
    # Rows that the pool wins outright are all alike: they are summed, and handled as one last row.
    for row in range(first, stop + 1):
        entry += width
        winner, cost, second, sharers, ramp = width, pool_value, -np.inf, 1, RAMP * temperature
        if row < stop:
            weight = blocks.weights[row]
            for slot in range(width):
                score = lines[0, slot] + lines[1, slot] * blocks.qualities[entry + slot]
                second = max(second, min(cost, score))
                winner = slot if score > cost else winner
                cost = max(cost, score)
            if cost - second < lines[3, winner]:
                for slot in range(width):
                    score = lines[0, slot] + lines[1, slot] * blocks.qualities[entry + slot]
                    enter(top, slot, slot, score, lines[2, slot])
                enter(top, width, width, pool_value, 1.0)
                sharers, cost = share_out(top, width + 1, temperature)
                winner, tied = top.options[0], tied + weight
                ramp = ramp_width(pricing, top, sharers)
            elif winner == width:
                idle += weight
                continue
            else:
                cost, ramp = cost + 0.5 * (temperature - lines[3, winner]), lines[4, winner]
        else:
            weight, entry = idle, entry - width
        low, high = knot_range(pricing, curve, cost, ramp)
        sold, revenue, worth = sale(pricing, low, high, cost, ramp)
        value += weight * worth
        mass_seen += weight
        all_sold += weight * sold
        all_revenue += weight * revenue
        if sharers == 1:
            top.options[0], top.parts[0] = winner, 1.0
        for index in range(sharers):
            slot, mass = top.options[index], weight * (1 - sold) * top.parts[index]
            gradient[2 * slot] += mass
            if slot < width:
                gradient[2 * slot + 1] += mass * blocks.qualities[entry + slot]
        if curved and (sharers > 1 or high > low):
            qualities = blocks.qualities[entry : entry + width]
            _add_curvature(pricing, qualities, weight, sold, low, high, ramp, top, sharers, scratch.hessian)
    gradient[2 * width + 1], gradient[2 * width + 2] = all_revenue, all_sold
    scratch.sums[0] += value
    scratch.sums[1] += tied
    scratch.sums[2] += mass_seen - idle


@compiled_inner
def _add_curvature(
    pricing: Pricing,
    qualities: Floats,
    weight: float,
    sold: float,
    low: int,
    high: int,
    ramp: float,
    top: Split,
    sharers: int,
    local: Floats,
) -> None:
    width = len(qualities)
    revenue_at, sold_at = 2 * width + 1, 2 * width + 2
    plain, sloped, squared = 0.0, 0.0, 0.0
    for knot in range(low, high):
        step = weight * (pricing.acceptance[knot + 1] - pricing.acceptance[knot]) / (2 * ramp)
        plain += step
        sloped += step * pricing.slopes[knot]
        squared += step * pricing.slopes[knot] ** 2
    local[revenue_at, revenue_at] += squared
    local[sold_at, sold_at] += plain
    local[revenue_at, sold_at] += sloped
    local[sold_at, revenue_at] += sloped
    spread, dilution = weight * (1 - sold) / pricing.temperature * (sharers > 1), _dilution(top, sharers)
    for first in range(sharers):
        slot = top.options[first]
        for power in range(2 if slot < width else 1):
            here, factor = 2 * slot + power, qualities[slot] if power else 1.0
            for there, moment in ((revenue_at, sloped), (sold_at, plain)):
                local[here, there] -= factor * top.parts[first] * moment
                local[there, here] = local[here, there]
            for second in range(sharers):
                other = top.options[second]
                term = spread * top.weights[first] * ((first == second) - top.weights[second] * dilution)
                term += plain * top.parts[first] * top.parts[second]
                local[here, 2 * other] += factor * term
                if other < width:
                    local[here, 2 * other + 1] += factor * term * qualities[other]


@compiled_inner
def _spread_gradient(
    pricing: Pricing, targets: Ints, features: Floats, pooled: int, places: Ints, scratch: _Scratch, totals: Floats
) -> int:
    """Add the block's totals, and list the links that reach a moving price."""
    contracts, width, links = len(pricing.penalties), len(targets), 0
    used = scratch.gradient[2 * width] > 0 or scratch.hessian[2 * width, 2 * width] > 0
    for option in range(width + pooled * used):
        on_target, member = option < width, option - width
        contract = targets[option] if on_target else scratch.pool.options[member]
        if contract == contracts:
            continue
        for row in range(FIRST_FEATURE + len(features)):
            local, factor = 2 * min(option, width), 1.0
            if row == QUALITY:
                local, factor = local + on_target, 1.0 if on_target else -pricing.penalties[contract]
            elif row == OFF_TARGET:
                factor = 0.0 if on_target else 1.0
            elif row != DELIVERY:
                factor = features[row - FIRST_FEATURE]
            part, price = 1.0 if on_target else scratch.pool.parts[member], row * contracts + contract
            totals[price] += scratch.gradient[local] * factor * part
            if factor != 0 and places[price] >= 0:
                scratch.links[0, links], scratch.links[1, links], scratch.links[2, links] = (
                    local,
                    places[price],
                    member,
                )
                scratch.factors[0, links], scratch.factors[1, links] = (factor * part, 0.0 if on_target else factor)
                scratch.factors[2, links] = pricing.weights[IN_POOL, contract]
                links += 1
    for scalar in range(2):
        local, price = 2 * width + 1 + scalar, len(totals) - 2 + scalar
        totals[price] += scratch.gradient[local]
        if places[price] >= 0:
            scratch.links[0, links], scratch.links[1, links], scratch.links[2, links] = (local, places[price], -1)
            scratch.factors[0, links], scratch.factors[1, links] = 1.0, 0.0
            links += 1
    return links


@compiled_inner
def _spread_hessian(
    count: int, pool_at: int, pooled: int, temperature: float, scratch: _Scratch, hessian: Floats
) -> None:
    """Add one triangle of the block's Hessian, with half of its diagonal."""
    links, factors = scratch.links, scratch.factors
    inner = scratch.gradient[pool_at] / temperature if pooled > 1 else 0.0
    dilution = _dilution(scratch.pool, pooled)
    for first in range(count):
        local, target = scratch.hessian[links[0, first]], hessian[links[1, first]]
        outer, within = factors[0, first], inner * factors[1, first] * factors[2, first]
        for second in range(first + 1):
            term = outer * factors[0, second] * local[links[0, second]]
            term += (
                within * factors[1, second] * ((links[2, first] == links[2, second]) - factors[2, second] * dilution)
            )
            target[links[1, second]] += term if second < first else 0.5 * term


@compiled_inner
def _dilution(split: Split, sharers: int) -> float:
    weight = 0.0
    for index in range(sharers):
        weight += split.weights[index]
    return 1 / weight
