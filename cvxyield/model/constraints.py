"""Ready constraints. Each is a few lines on the public interface of `Model`, and a `kind` in TOML.

They return the names that they added, which key `plan.shadow_prices`. `contracts` is a name or a list
of names, and by default every contract with a positive share.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxyield.arrays import Floats
from cvxyield.errors import InputError, located, unknown
from cvxyield.limits import finite_number
from cvxyield.market.traffic.partitions import Partitions
from cvxyield.model.pacing import daily_parts, lateness_prices
from cvxyield.model.statement import Statement
from cvxyield.solve.program import has_sides, total_violation

__all__ = [
    "delivery_range",
    "max_min_fairness",
    "off_target_cap",
    "pacing",
    "quality_floor",
    "representativeness",
    "revenue_floor",
    "schedule",
    "segment_mix",
    "sell_through_cap",
    "soft",
    "total_quality_floor",
]

# Up to this many segments times contracts, representativeness is written on segments. Version 1 checkpoints
# recognise their model by that form.
_FEW_SEGMENTS = 120

Contracts = str | Sequence[str] | None


def quality_floor(model: Statement, at_least: float, contracts: Contracts = None) -> list[str]:
    """The average quality of the impressions that a contract receives is at least `at_least`."""
    names = []
    for name, index in _chosen(model, contracts):
        average = _average(model, model.quality, index, _number(at_least))
        names.append(model.add(average >= at_least, f"quality floor {name}", phrase=f"contract {name} can average"))
    return names


def total_quality_floor(model: Statement, at_least: float) -> list[str]:
    """Quality per arriving impression, over all contracts. At gamma 0 its price is the gamma it implies."""
    floor = cp.sum(model.quality) >= _number(at_least)
    return [model.add(floor, "total quality floor", phrase="total quality can be")]


def revenue_floor(model: Statement, at_least: float) -> list[str]:
    """Exchange revenue per arriving impression is at least `at_least`."""
    return [model.add(model.revenue >= _number(at_least), "revenue floor", phrase="revenue can be")]


def sell_through_cap(model: Statement, at_most: float) -> list[str]:
    """At most this part of all impressions is sold on the exchange."""
    return [model.add(model.sold <= _number(at_most, 0, 1), "sell-through cap", phrase="the part sold can be")]


def off_target_cap(model: Statement, at_most: float = 0.0, contracts: Contracts = None) -> list[str]:
    """At most this part of a contract's impressions is off target. The default, 0, is a ban."""
    names = []
    for name, index in _chosen(model, contracts):
        part = _average(model, model.off_target, index, _number(at_most, 0, 1))
        phrase = f"the off-target part of contract {name} can be"
        names.append(model.add(part <= at_most, f"off-target cap {name}", phrase=phrase))
    return names


def segment_mix(
    model: Statement,
    column: str,
    segment: Any,
    at_least: float | None = None,
    at_most: float | None = None,
    contracts: Contracts = None,
) -> list[str]:
    """Bound the part of a contract's impressions whose `column` is `segment`, or one of a list."""
    if at_least is None and at_most is None:
        raise InputError("segment_mix needs at_least, at_most or both")
    segments = list(segment) if isinstance(segment, list | tuple) else [segment]
    inside = model.expect(str(column), *segments)
    title = f"{column}={'|'.join(map(str, segments))}"
    names = []
    for name, index in _chosen(model, contracts):
        phrase = f"the part of contract {name} with {title} can be"
        if at_least is not None:
            part = _average(model, inside, index, _number(at_least, 0, 1))
            names.append(model.add(part >= at_least, f"{title} floor {name}", phrase=phrase))
        if at_most is not None:
            part = _average(model, inside, index, _number(at_most, 0, 1))
            names.append(model.add(part <= at_most, f"{title} cap {name}", phrase=phrase))
    return names


def representativeness(model: Statement, column: str, at_most: float, contracts: Contracts = None) -> list[str]:
    """A contract's mix over `column` is within `at_most`, in total variation, of its targeted supply's."""
    scenarios, chosen, limit = model.scenarios, _chosen(model, contracts), _number(at_most, 0, 1)
    if (
        not isinstance(scenarios, Partitions)
        and len(scenarios.labels(str(column)).names) * len(chosen) <= _FEW_SEGMENTS
    ):
        codes, segments = scenarios.labels(str(column))
        # Summed row by row, not by `Scenarios.supply`, since a checkpoint's fingerprint covers the rounding.
        measure = _distances_by_segment
        supply = np.zeros((len(segments), len(scenarios.names)))
        rows = scenarios.entry_rows()
        np.add.at(supply, (codes[rows], scenarios.targets), scenarios.weights[rows])
    else:
        measure, supply = _distances_by_group, model.groups_of(column).supply
    if untargeted := [name for name, index in chosen if not supply[:, index].any()]:
        raise InputError(f"no scenario targets contract {untargeted[0]!r}, so it has no proportional mix; leave it out")
    distances, names = measure(model, column, supply, [index for _, index in chosen], limit), []
    for (name, _), distance in zip(chosen, distances, strict=True):
        phrase = f"the distance of contract {name} from a proportional mix can be"
        names.append(model.add(distance <= at_most, f"representativeness {column} {name}", phrase=phrase))
    return names


def _distances_by_segment(
    model: Statement, column: str, supply: Floats, indices: list[int], limit: Any
) -> Iterator[cp.Expression]:
    """Both mixes have the same total, so the shortfalls alone add up to the distance."""
    segments = model.scenarios.labels(str(column)).names
    for index in indices:
        present = np.flatnonzero(supply[:, index])
        delivered = cp.hstack([model.expect(column, segments[code])[index] for code in present])
        proportional = supply[present, index] / supply[:, index].sum() * model.delivery[index]
        yield _average(model, cp.sum(cp.pos(proportional - delivered)), index, limit)


def _distances_by_group(
    model: Statement, column: str, supply: Floats, indices: list[int], limit: Any
) -> Iterator[cp.Expression]:
    """The same as one expression for all contracts, which cvxpy compiles far sooner."""
    supply, shares = supply[:, indices], model.publisher.shares[indices]
    present, owners = np.nonzero(supply)
    own = np.array(indices)[owners]
    proportional = cp.multiply((supply / supply.sum(axis=0))[present, owners], model.delivery[own])
    shortfalls = cp.pos(proportional - model.groups_of(column).delivery[present, own])
    summed = sp.csr_array((1 / shares[owners], (owners, np.arange(len(owners))))) @ shortfalls
    distances = summed + limit * (1 - model.delivery[indices] / shares)
    return (distances[at] for at in range(len(indices)))


def pacing(model: Statement, tolerance: float = 0.1, shape: str = "even", contracts: Contracts = None) -> list[str]:
    """Each day, a contract gets its part of the booking to within `tolerance` of that part.

    The `shape` is "even" or "front-loaded". A contract that may end short may miss a day's floor by as much.
    """
    parts = daily_parts(model, shape)
    shares = model.publisher.shares
    band = finite_number("the tolerance", tolerance, 0)
    chosen = _chosen(model, contracts)
    is_paced = np.isin(np.arange(len(shares)), [index for _, index in chosen]) & (parts > 0)
    delivered = model.by("day").delivery
    title = "" if contracts is None else f" {', '.join(name for name, _ in chosen)}"
    may_end_short = np.array([contract.shortfall is not None for contract in model.publisher.contracts])
    excused = cp.reshape(cp.multiply(1.0 * may_end_short, shares - model.delivery), (1, len(shares)), order="C")
    credited = delivered + np.ones((len(parts), 1)) @ excused if may_end_short.any() else delivered
    floors, caps = (np.where(is_paced, (1 + way * band) * parts * shares, way * np.inf) for way in (-1, 1))
    return [
        model.add(credited >= floors, f"pacing floor{title}", phrase="the share delivered can be"),
        model.add(delivered <= caps, f"pacing cap{title}", phrase="the share delivered can be"),
    ]


def schedule(model: Statement, tolerance: float = 0.1, shape: str = "even", contracts: Contracts = None) -> list[str]:
    """At the end of each day, a contract's running total is within `tolerance` times its booking of its line.

    It is never infeasible. Each impression and day outside the band costs the contract's `shortfall`, so one that
    cannot keep to it catches up as soon as it can. Being ahead is charged as what it leaves undelivered on later days,
    so delivering less never lowers the charge.

    Parameters
    ----------
    model : Model
        A dated one.
    tolerance : float
        Half the band's width, as a part of the booking.
    shape : {"even", "front-loaded"}
        Of the line. It rises only in the hours that the flight and the rule allow.
    contracts : str or list of str, optional
        By default all that owe anything.

    Returns
    -------
    list of str
        The names of the floor and the cap, each of days by contracts.

    Raises
    ------
    InputError
        If the model has no dates, or a name or the shape is not known.
    """
    parts, shares, chosen = daily_parts(model, shape), model.publisher.shares, _chosen(model, contracts)
    band, line = finite_number("the tolerance", tolerance, 0), parts.cumsum(axis=0)
    floors, caps = (line - band) * shares, (line + band) * shares
    is_due = np.isin(np.arange(len(shares)), [index for _, index in chosen]) & (parts > 0)
    # A bound that the booking itself implies is left out.
    has_floor, has_cap = is_due & (line > band), is_due & (line + band < 1)
    by_day, up_to = model.by("day").delivery, np.tri(len(parts))
    so_far, later = up_to @ by_day, (1 - up_to) @ by_day
    prices, title = lateness_prices(model), "" if contracts is None else f" {', '.join(name for name, _ in chosen)}"
    floor, cap = so_far >= np.where(has_floor, floors, -np.inf), so_far <= np.where(has_cap, caps, np.inf)
    return [
        model.add_priced(floor, f"schedule floor{title}", prices * has_floor, floors - so_far),
        model.add_priced(cap, f"schedule cap{title}", prices * has_cap, (shares - caps) - later),
    ]


def max_min_fairness(model: Statement, weight: float, contracts: Contracts = None) -> list[str]:
    """Add `weight` times the lowest quality per booked impression among the contracts to the objective."""
    indices = [index for _, index in _chosen(model, contracts)]
    model.add_to_objective(_number(weight, 0) * cp.min(model.quality[indices] / model.publisher.shares[indices]))
    return []


def delivery_range(
    model: Statement, at_least: float = 0.0, at_most: float = 1.0, penalty: float = 0.0, contracts: Contracts = None
) -> list[str]:
    """Deliver from `at_least` to `at_most` times the booking, and pay `penalty` per impression short of it."""
    names = []
    for name, index in _chosen(model, contracts):
        share = model.publisher.shares[index]
        names += model.allow_delivery(
            name, min(share * _number(at_least, 0), 1.0), min(share * _number(at_most, 0), 1.0)
        )
        model.add_to_objective(-_number(penalty, 0) * share * cp.pos(1 - model.delivery[index] / share))
    return names


def soft(model: Statement, names: str | Sequence[str], price: float) -> None:
    """Replace named constraints by a cost of `price` per unit of violation, the unit of their shadow price."""
    for name in [names] if isinstance(names, str) else names:
        parts = model.remove(name)
        if not all(map(has_sides, parts)):
            model.add(parts, name)
            raise InputError(f"constraint {name!r} cannot be made soft; write it with <=, >= or ==")
        for part in parts:
            model.add_to_objective(-_number(price, 0) * total_violation(part))


def _average(model: Statement, total: cp.Expression, index: int, bound: Any) -> cp.Expression:
    """`total / delivery`, in a linear form that is on the right side of `bound` even if delivery varies."""
    share = model.publisher.shares[index]
    own = total[index] if total.ndim else total
    return own / share + bound * (1 - model.delivery[index] / share)


def _chosen(model: Statement, contracts: Contracts) -> list[tuple[str, int]]:
    publisher = model.publisher
    if contracts is None:
        return [(name, index) for index, name in enumerate(publisher.names) if publisher.shares[index] > 0]
    names = [str(name) for name in contracts] if isinstance(contracts, list | tuple) else [str(contracts)]
    named = [(name, publisher.index(name)) for name in names]
    # A line that is paused, over or already full has nothing to hold, and must not stop the rest of the book.
    chosen = [(name, at) for name, at in named if publisher.shares[at] > 0 or publisher.standings[at].is_fresh]
    for name, index in chosen:
        if publisher.shares[index] == 0:
            raise InputError(f"contract {name!r} has a share of 0, so it has no average; leave it out")
    return chosen


def _number(value: Any, least: float = -np.inf, most: float = np.inf) -> Any:
    """A checked number. A `cp.Parameter` passes through, for solving again with new values."""
    return value if isinstance(value, cp.Expression) else finite_number("the value", value, least, most)


def add_from_table(model: Statement, table: Mapping[str, Any]) -> None:
    """Apply one `[[constraints]]` table: a `kind`, that function's arguments, and perhaps a `soft` price."""
    kinds: dict[str, Callable[..., Any]] = {name: globals()[name] for name in __all__ if name != "soft"}
    arguments = dict(table)
    kind = arguments.pop("kind", None)
    price = arguments.pop("soft", None)
    place = arguments.pop("source", None)
    with located(place or f"constraint {kind!r}"):
        if not isinstance(kind, str) or kind not in kinds:
            raise InputError(unknown("constraint kind", kind, kinds))
        parameters = dict(list(inspect.signature(kinds[kind]).parameters.items())[1:])
        for key in arguments:
            if key not in parameters:
                raise InputError(unknown("key", key, [*parameters, "soft"]))
        for key, parameter in parameters.items():
            if parameter.default is parameter.empty and key not in arguments:
                raise InputError(f"{kind} needs the key {key!r}")
        names = kinds[kind](model, **arguments)
        if price is not None:
            soft(model, names, price)
