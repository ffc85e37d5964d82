"""Random books with goals in several units, and their optimum from a program of its own."""

from types import SimpleNamespace

import cvxpy as cp
import numpy as np
from dated import MONDAY, SUNDAY, traffic
from reference import reference_optimum
from support import CURVE

import cvxyield as cy

# What each contract consumes, and whether its goal is a budget.
KINDS = [(None, False), ("ctr", False), ("seen", False), ("quality", True), ("cost", True)]


def random_book(seed, rows=240, firm=0.4, load=0.3, cap=None):
    """`ctr` is a column for each contract, and `seen` and `cost` are columns that all share."""
    random, log = np.random.default_rng([seed, 2]), traffic(rows, seed)
    log["seen"] = random.uniform(0.2, 0.9, rows)
    log["cost"] = random.lognormal(0, 0.7, rows)
    log["user"] = random.integers(0, rows // 6, rows)
    contracts, qualities, amounts = [], [], []
    for index, kind in enumerate([*range(len(KINDS)), 1]):
        name, (consumes, is_budget) = f"c{index}", KINDS[kind]
        quality = np.where(random.random(rows) < 0.7, random.lognormal(1, 0.6, rows), np.nan)
        log[name] = quality
        if consumes == "ctr":
            log[f"ctr {name}"] = np.where(np.isnan(quality), np.nan, random.beta(2, 6, rows))
        sources = {None: np.ones(rows), "quality": quality, "ctr": log.get(f"ctr {name}")}
        amount = np.where(np.isnan(quality), 0, sources.get(consumes, log.get(consumes)))
        is_firm = consumes and not is_budget and random.random() < firm
        goal = float(amount.sum() * load * random.uniform(0.3, 1) / (3 if is_firm else 1))
        terms = {"budget": goal} if is_budget else {"count": round(goal) + 1}
        if not (is_budget or is_firm):
            terms["shortfall"] = random.uniform(1, 12) / amount[amount > 0].mean()
        capped = cap if index in (1, 4) else None
        contracts.append(cy.Contract(name, consumes=consumes, frequency_cap=capped, **terms))
        qualities.append(quality)
        amounts.append(amount)
    dates = {"start": MONDAY, "end": SUNDAY}
    exchange = cy.Exchange.single(CURVE)
    publisher = cy.Publisher(contracts, exchange=exchange, impressions=rows, **dates)
    return SimpleNamespace(
        publisher=publisher,
        contracts=contracts,
        log=log,
        qualities=np.transpose(qualities),
        amounts=np.transpose(amounts),
    )


def model_of(book, gamma=1.0):
    return cy.Model(book.publisher, cy.read_scenarios(book.log, book.publisher), gamma)


def optimum(book, gamma=1.0, more=lambda assigned: []):
    """Per impression. `more` gives further constraints on the assignments."""
    rows = len(book.log)
    assigned = cp.Variable(book.amounts.shape, nonneg=True)
    offered = cp.Variable((rows, len(CURVE.acceptance)), nonneg=True)
    constraints = [
        cp.sum(assigned, axis=1) + offered @ CURVE.acceptance <= 1,
        cp.sum(offered, axis=1) <= 1,
        assigned <= ~np.isnan(book.qualities),
        *more(assigned),
    ]
    value = cp.sum(offered @ CURVE.revenue)
    value += gamma * cp.sum(cp.multiply(np.nan_to_num(book.qualities), assigned))
    for place, contract in enumerate(book.contracts):
        got = book.amounts[:, place] @ assigned[:, place]
        constraints.append(got <= (contract.budget or contract.count))
        if contract.shortfall:
            value -= contract.shortfall * (contract.count - got)
        elif not contract.budget:
            constraints.append(got >= contract.count)
        if contract.frequency_cap:
            readers = np.equal.outer(np.unique(book.log.user), book.log.user.to_numpy())
            constraints.append(1.0 * readers @ assigned[:, place] <= 1)
    return reference_optimum(cp.Problem(cp.Maximize(value / rows), constraints))
