"""The real publishers, or generated ones of the same shape where their files are absent."""

from __future__ import annotations

import os
from functools import cache
from pathlib import Path

import numpy as np
from scipy import stats

import cvxyield as cy

DATA = Path(
    os.environ.get("CVXYIELD_DATA", Path(__file__).resolve().parents[2] / "shared" / "data")
)
IS_REAL = (DATA / "pub1-ads.txt").exists()
# Contracts, user types, booked share, and the most contracts in one type.
_SHAPES = {1: (6, 10, 0.21, 2), 2: (12, 7, 0.89, 9), 4: (17, 15, 0.28, 5), 7: (101, 406, 0.16, 8)}


@cache
def publisher(number: int, exchange: bool = True) -> cy.Publisher:
    found = cy.load(DATA / f"pub{number}-ads.txt") if IS_REAL else _generated(number)
    return found if exchange else found.without_exchange()


def _generated(number: int) -> cy.Publisher:
    contracts, count, booked, widest = _SHAPES[number]
    generator, names = np.random.default_rng(number), [str(index + 1) for index in range(contracts)]
    levels, supply, types = generator.normal(7.5, 1.0, contracts), np.zeros(contracts), []
    for index, probability in enumerate(generator.dirichlet(np.full(count, 0.5))):
        # Every contract is in some type.
        members = np.union1d(
            generator.choice(contracts, generator.integers(1, widest)),
            np.arange(index, contracts, count),
        )
        covariance = 0.3 * (0.7 + 0.3 * np.eye(len(members)))
        mean = levels[members] + generator.normal(0, 0.3, len(members))
        types.append(
            cy.UserType(
                str(index + 1), probability, tuple(names[at] for at in members), mean, covariance
            )
        )
        supply[members] += probability / len(members)
    shares = supply * generator.uniform(0.3, 1.0, contracts)
    shares *= booked / shares.sum()
    exchange = cy.Exchange.single(cy.auction_curve(stats.lognorm(1.0, scale=700), 2, grid=50))
    return cy.Publisher(
        [cy.Contract(*entry) for entry in zip(names, shares.tolist(), strict=True)], types, exchange
    )
