"""Matrices that kernels add to: dense when small, and a hash table when most entries stay zero."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxyield.arrays import Floats, Ints, Records
from cvxyield.compiler import inlined, subroutine, unsigned
from cvxyield.pricing.layout import AMOUNT, DELIVERY, OFF_TARGET, QUALITY, REVENUE, SOLD, locate
from cvxyield.pricing.scores import Scoring

_NO_KEYS = np.zeros(0, np.int64)


class Sums(NamedTuple):
    """A matrix of sums. `values` is the whole matrix if there are no `keys`.

    Otherwise a key is an entry's flat index plus one. The slot after the table counts the keys in
    use, and takes the values that no longer fit.
    """

    values: Floats
    keys: Ints
    height: int
    width: int

    @classmethod
    def of(cls, height: int, width: int, room: int | None = None) -> Sums:
        """Return a matrix of zeros. `room`, a power of 2, is the size of its hash table.

        The table is used only where it saves space.
        """
        if room is None or height * width <= 4 * room:
            return cls(np.zeros(height * width), _NO_KEYS, height, width)
        return cls(np.zeros(room + 1), np.zeros(room + 1, np.int64), height, width)

    @property
    def has_overflowed(self) -> bool:
        return bool(len(self.keys) and 2 * self.keys[-1] >= len(self.keys))

    def matrix(self) -> Any:
        """Return the sums as an array if they are dense, and otherwise as a sparse array."""
        if not len(self.keys):
            return self.values.reshape(self.height, self.width)
        used = np.flatnonzero(self.keys[:-1])
        return sp.csr_array(
            (self.values[used], np.divmod(self.keys[used] - 1, self.width)),
            (self.height, self.width),
        )


@subroutine
def _slot(keys: Ints, key: int) -> int:
    room = len(keys) - 1
    slot = (key * 0x2545F4914F6CDD1D >> 32) & (room - 1)
    while keys[slot] != key:
        if keys[slot] == 0:
            if 2 * keys[room] > room:
                return room
            keys[slot] = key
            keys[room] += 1
        else:
            slot = (slot + 1) & (room - 1)
    return slot


@inlined
def add(sums: Sums, row: int, column: int, value: float) -> None:
    place = row * sums.width + column
    sums.values[unsigned(_slot(sums.keys, place + 1) if len(sums.keys) else place)] += value


@inlined
def of_kind(kind: int, mass: float, quality: float, off_target: float, amount: float) -> float:
    """Return the one of the four values that a contract's total of this kind counts."""
    if kind == DELIVERY:
        return mass
    if kind == QUALITY:
        return quality
    return off_target if kind == OFF_TARGET else amount


@subroutine
def add_delivery(
    totals: Sums,
    row: int,
    lanes: Records,
    traits: Floats,
    contracts: int,
    contract: int,
    mass: float,
    quality: float,
    off_target: float,
    amount: float,
) -> None:
    """Count impressions with these traits for a contract.

    `quality`, `off_target` and `amount` are sums over the mass. Without amounts the last is 0.
    """
    add(totals, row, DELIVERY * contracts + contract, mass)
    add(totals, row, QUALITY * contracts + contract, quality)
    add(totals, row, OFF_TARGET * contracts + contract, off_target)
    if amount:
        add(totals, row, AMOUNT * contracts + contract, amount)
    for index in range(len(lanes)):
        kind = lanes[index].kind
        if kind >= 0:
            first, factor = locate(lanes[index], traits)
            counted = of_kind(kind, mass, quality, off_target, amount)
            add(totals, row, first + contract, factor * counted)


@inlined
def add_priced_delivery(
    totals: Floats,
    scoring: Scoring,
    traits: Floats,
    contract: int,
    mass: float,
    quality: float,
    off_target: float,
    amount: float,
) -> None:
    """Do `add_delivery` for only the common totals and the contract's priced lanes."""
    contracts = len(scoring.contracts)
    terms = scoring.contracts[contract]
    totals[unsigned(DELIVERY * contracts + contract)] += mass
    totals[unsigned(QUALITY * contracts + contract)] += quality
    totals[unsigned(OFF_TARGET * contracts + contract)] += off_target
    if amount:
        totals[unsigned(AMOUNT * contracts + contract)] += amount
    for index in range(terms.first_lane, terms.stop_lane):
        lane = scoring.lanes[scoring.priced[index]]
        first, factor = locate(lane, traits)
        totals[first + contract] += factor * of_kind(lane.kind, mass, quality, off_target, amount)


@inlined
def square(scoring: Scoring, contract: int, chance: float) -> float:
    """Return what an on-target pair adds to the total of squares per unit weight: x (x - 2 t)."""
    return chance * (chance - 2 * scoring.contracts[contract].target)


@subroutine
def add_sales(
    totals: Sums, row: int, lanes: Records, traits: Floats, sold: float, revenue: float
) -> None:
    add(totals, row, totals.width + REVENUE, revenue)
    add(totals, row, totals.width + SOLD, sold)
    for index in range(len(lanes)):
        if lanes[index].kind < 0:
            place, factor = locate(lanes[index], traits)
            add(totals, row, place, factor * (revenue if lanes[index].kind == REVENUE else sold))
