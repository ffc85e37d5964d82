"""Random dated books, and their optimum from a linear program that shares no code with the
package.
"""

import datetime as dt
from types import SimpleNamespace

import numpy as np
import pandas as pd
import scipy.sparse as sp
from reference import nudged
from scipy.optimize import linprog
from support import CURVE

import cvxyield as cy

MONDAY = dt.date(2026, 3, 9)
SUNDAY = MONDAY + dt.timedelta(6)
RULES = {
    None: lambda log: np.ones(len(log), bool),
    "device=mobile|tablet": lambda log: log.device != "desktop",
    "region!=2": lambda log: log.region != 2,
    "hour=9..17; weekday=mon..fri": lambda log: (
        log.time.dt.hour.between(9, 17) & (log.time.dt.day_of_week < 5)
    ),
    "age>=40; device=desktop": lambda log: (log.age >= 40) & (log.device == "desktop"),
    "region=9": lambda log: np.zeros(len(log), bool),
}


def traffic(rows, seed=0, days=7, first=MONDAY):
    random = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "time": pd.Timestamp(first)
            + pd.to_timedelta(np.sort(random.integers(0, days * 86_400, rows)), "s"),
            "device": random.choice(["mobile", "desktop", "tablet"], rows),
            "region": random.integers(0, 4, rows),
            "age": random.uniform(18, 70, rows).round(1),
        }
    )


# What a random book may be warned of.
RANDOM_BOOK = ("has nothing for 'c", "the log never has region")


def random_book(seed, rows=250, size=5, load=0.5, soft=0.7, days=7, **terms):
    """Some contracts have no column or a rule that matches nothing.

    With fewer `days`, flights lack traffic.
    """
    random, log = np.random.default_rng([seed, 1]), traffic(rows, seed, days)
    log["quality"] = random.lognormal(0, 0.5, rows)
    contracts, allowed, qualities = [], [], []
    for index in range(size):
        first, last = np.sort(random.integers(0, 7, 2)).tolist()
        is_soft = random.random() < soft
        rule = list(RULES)[random.integers(len(RULES) - (not is_soft))]
        fits = np.asarray(RULES[rule](log) & log.time.dt.day_of_week.between(first, last))
        share = (fits.sum() * load * random.uniform(0.2, 1) // 1 + is_soft) / rows
        start, end = (MONDAY + dt.timedelta(day) for day in (first, last))
        shortfall = random.uniform(0.5, 9) if is_soft else None
        contracts.append(
            cy.Contract(
                f"c{index}", share, 0.5, start=start, end=end, targeting=rule, shortfall=shortfall
            )
        )
        if random.random() < 0.7:
            log[f"c{index}"] = np.where(
                random.random(rows) < 0.8, random.lognormal(0.5, 0.6, rows), np.nan
            )
        qualities.append(log.get(f"c{index}", log.quality).to_numpy())
        allowed.append(fits & ~(is_soft & np.isnan(qualities[-1])))
    publisher = cy.Publisher(
        contracts,
        exchange=cy.Exchange.single(CURVE),
        start=MONDAY,
        end=SUNDAY,
        impressions=rows,
        **terms,
    )
    return SimpleNamespace(
        publisher=publisher,
        log=log,
        allowed=np.transpose(allowed),
        qualities=np.transpose(qualities),
    )


def model_of(book, gamma=1.0):
    return cy.Model(book.publisher, cy.read_scenarios(book.log, book.publisher), gamma)


def optimum(book, gamma=1.0, by_day=None, caps=None):
    """Per impression, or None if it is infeasible.

    `by_day` are floors and caps on days by contracts.

    `caps` are more rows on the assignments, and their limits.
    """
    contracts, (rows, size) = book.publisher.contracts, book.allowed.shape
    sale, revenue, each = CURVE.acceptance[1:], CURVE.revenue[1:], sp.eye(rows)
    worth = gamma * np.where(np.isnan(book.qualities), -book.publisher.penalties, book.qualities)
    costs = np.r_[
        -worth.ravel(), -np.tile(revenue, rows), [contract.shortfall or 0 for contract in contracts]
    ]
    nothing = sp.csr_array((rows, size))
    upper = [
        [sp.kron(each, np.ones((1, size))), sp.kron(each, sale[None]), nothing],
        [None, sp.kron(each, np.ones((1, len(sale)))), nothing],
    ]
    limits = [np.ones(2 * rows)]
    if by_day is not None:
        daily = sp.kron(
            np.arange(7)[:, None] == book.log.time.dt.day_of_week.to_numpy(), sp.eye(size)
        )
        upper += [[-daily, None, -sp.kron(np.ones((7, 1)), sp.eye(size))], [daily, None, None]]
        limits += [-by_day[0].ravel() * rows, by_day[1].ravel() * rows]
    if caps is not None:
        upper.append([caps[0], None, None])
        limits.append(caps[1])
    most = np.r_[
        book.allowed.ravel(),
        np.ones(rows * len(sale)),
        [0 if c.shortfall is None else np.inf for c in contracts],
    ]
    delivered = np.c_[np.tile(np.eye(size), rows), np.zeros((size, rows * len(sale))), np.eye(size)]
    found = linprog(
        nudged(costs),
        sp.bmat(upper),
        nudged(np.concatenate(limits)),
        delivered,
        book.publisher.shares * rows,
        np.c_[np.zeros(len(most)), most],
    )
    return -found.fun / rows if found.status == 0 else None
