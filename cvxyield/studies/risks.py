"""Each line's chance of ending short, from the model solved again in every future."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from cvxyield.arrays import Floats
from cvxyield.errors import InputError
from cvxyield.evaluate.tasks import Progress
from cvxyield.market.forecast.futures import Futures
from cvxyield.market.traffic.scenarios import Scenarios
from cvxyield.model.model import Model
from cvxyield.pricing.plan import Plan
from cvxyield.studies.by_day import allocation_without_caps
from cvxyield.studies.cash import Money
from cvxyield.studies.extensions import MOST_DAYS, SAFE_CHANCE, SHORT, Extension, Extensions
from cvxyield.studies.forecasts import Range
from cvxyield.studies.in_futures import (
    FUTURES,
    NOMINAL_IMPRESSIONS,
    FutureResult,
    InFutures,
    futures_for,
)
from cvxyield.studies.oversold import solved_even_if_oversold

if TYPE_CHECKING:
    import pandas as pd

# A rival is named if it gets this part of what fits a line, and at most so many are.
_LEAST_TAKEN, _MOST_RIVALS = 0.02, 4
EXCHANGE = "the exchange"


@dataclass(frozen=True)
class Rival:
    """In the plan, it `takes` this part of the impressions that fit a line."""

    name: str
    takes: float


@dataclass(frozen=True)
class LineRisk:
    """Amounts are over the term and in the line's `unit`, and `cost` is the money that it loses.

    `chance_short` is that of ending over 1% short. A line `is_at_risk` if that is over a tenth, and
    only then has its rivals and the `extension` that makes it safe, if one does.
    """

    name: str
    unit: str
    owes: float
    chance_short: float
    short: Range
    cost: Range
    is_at_risk: bool
    competes_with: list[Rival]
    extension: Extension | None
    advice: str


@dataclass(frozen=True, repr=False)
class Risk:
    """The lines' risks and the cash's range, over so many `futures`.

    Some futures may be `unconstrained`: they could not keep the model's constraints, and were
    solved without them.
    """

    contracts: list[LineRisk]
    cash: Range
    futures: int
    unconstrained: int
    is_calibrated: bool

    def __repr__(self) -> str:
        at_risk = [line.name for line in self.contracts if line.is_at_risk]
        return f"Risk({self.futures} futures, cash={self.cash}, at risk: {at_risk})"

    def records(self) -> list[dict[str, Any]]:
        """A flat record for each contract."""
        return [
            {"name": line.name, "unit": line.unit, "owes": line.owes}
            | {"chance_short": line.chance_short}
            | {f"short_{side}": value for side, value in asdict(line.short).items()}
            | {f"cost_{side}": value for side, value in asdict(line.cost).items()}
            | {
                "competes_with": ", ".join(rival.name for rival in line.competes_with),
                "extension_days": line.extension and line.extension.days,
                "advice": line.advice,
            }
            for line in self.contracts
        ]

    def to_frame(self) -> pd.DataFrame:
        """The `records` as a table."""
        import pandas as pd

        return pd.DataFrame(self.records())


def risk(model: Model, futures: Futures | None = None, *, progress: Progress | None = None) -> Risk:
    """Each line's chance of ending short, and the cash's range.

    Each future is solved again, as a publisher who adapts would. If the forecast cannot fill the
    book, each line may end short at the cost of its rate, with a warning.

    Parameters
    ----------
    model : Model
        With a finite gamma.
    futures : Futures, optional
        From `publisher.futures`. By default 100, of the seed 0.
    progress : callable, optional
        Called as ``progress(done, total)``.

    Returns
    -------
    Risk
        Its `contracts` each have `name`, `owes`, `chance_short` (of over 1%), `short` and `cost`,
        and if at risk `competes_with`, `extension` and `advice`. `short`, `cost` and its own `cash`
        have `low`, `mid` and `high`, where `mid` is the plan's. Also `to_frame()`.

    Raises
    ------
    InputError
        If the futures are not for this model.
    InfeasibleError
        If the model has no plan on the forecast itself.

    Examples
    --------
    >>> publisher = cy.load("example")
    >>> found = cy.risk(cy.Model(publisher, publisher.sample(1000)), publisher.futures(5))
    >>> [line.chance_short for line in found.contracts]
    [0.0, 0.0, 0.0]
    """
    if not isinstance(futures, Futures | None):
        raise InputError(f"futures must come from publisher.futures(), and not be {futures!r:.60}")
    if futures is not None and not len(futures):
        raise InputError("there are no futures; take one or more")
    futures = futures or futures_for(model, FUTURES, 0)
    model, plan = solved_even_if_oversold(model, lambda each: each.solve(quiet=True))
    return risk_of(model, plan, futures, progress)


def risk_of(model: Model, plan: Plan, futures: Futures, progress: Progress | None = None) -> Risk:
    publisher = model.publisher
    tell = progress or (lambda done, total: None)
    futures.check_fit(model.scenarios, publisher.horizon)
    condensed = model.condensed(columns=futures.uncertainty.segments.columns)
    small = InFutures.on_sample(condensed, futures)
    scale = small.model.size_of_yield()
    start = small.outcome(None, scale, plan.prices).prices
    outcomes = []
    for place in range(len(futures)):
        tell(place, len(futures))
        outcomes.append(small.outcome(place, scale, start))
    if unconstrained := sum(outcome.breaks_constraints for outcome in outcomes):
        warnings.warn(
            f"{unconstrained} of the {len(futures)} futures cannot keep the model's constraints, "
            "and were solved without them",
            stacklevel=2,
        )

    impressions = publisher.impressions or NOMINAL_IMPRESSIONS
    cash = Money.of(plan, plan, publisher, impressions).cash
    extensions = Extensions(model, small, scale, outcomes)
    lines = list(_lines(model, plan, small.model.scenarios, outcomes, extensions, tell))
    by_future = np.array([outcome.cash for outcome in outcomes])
    return Risk(
        lines, Range.around(cash, by_future), len(futures), unconstrained, futures.is_calibrated
    )


def _lines(
    model: Model,
    plan: Plan,
    rows: Scenarios,
    outcomes: list[FutureResult],
    extensions: Extensions,
    tell: Progress,
) -> Iterator[LineRisk]:
    publisher = model.publisher
    book = model.publisher.book
    impressions = publisher.impressions or NOMINAL_IMPRESSIONS
    planned_short = plan.short * impressions
    short = np.array([outcome.short for outcome in outcomes])
    chances = np.mean([outcome.short_parts > SHORT for outcome in outcomes], axis=0)
    costs = np.maximum(np.nan_to_num(book.shortfalls), publisher.unit_rates)
    at_risk = np.flatnonzero(chances > SAFE_CHANCE).tolist()
    taken = _taken(plan, rows) if at_risk else np.zeros(0)
    for place, name in enumerate(publisher.names):
        rivals = list[Rival]()
        extension = None
        advice = ""
        if place in at_risk:
            tell(len(outcomes) + at_risk.index(place), len(outcomes) + len(at_risk))
            rivals = _rivals(taken[place], place, publisher.names)
            extension = extensions.least(place)
            advice = _advice(extension, publisher.horizon.is_dated)
        measure = book.measures.get(place)
        yield LineRisk(
            name=name,
            unit=measure.in_words if measure else "impressions",
            owes=round(float(publisher.shares[place]) * impressions, 2),
            chance_short=float(chances[place]),
            short=Range.around(planned_short[place].round(2), short[:, place].round(2)),
            cost=Range.around(costs[place] * planned_short[place], costs[place] * short[:, place]),
            is_at_risk=place in at_risk,
            competes_with=rivals,
            extension=extension,
            advice=advice,
        )


def _taken(plan: Plan, rows: Scenarios) -> Floats:
    """By line, the parts of what fits it that go to each line, and then to the exchange."""
    allocation = allocation_without_caps(plan, rows)
    fits = rows.matrices()[0].multiply(rows.weights[:, None]).T.tocsr()
    taken = np.column_stack([(fits @ allocation).toarray(), fits @ allocation.sold])
    return np.asarray(taken / fits.sum(axis=1).clip(1e-300)[:, None])


def _rivals(taken: Floats, place: int, names: tuple[str, ...]) -> list[Rival]:
    largest = [other for other in np.argsort(-taken, kind="stable").tolist() if other != place]
    return [
        Rival((*names, EXCHANGE)[other], float(taken[other]))
        for other in largest[:_MOST_RIVALS]
        if taken[other] >= _LEAST_TAKEN
    ]


def _advice(extension: Extension | None, is_dated: bool) -> str:
    if extension is None:
        tried = f"No extension of up to {MOST_DAYS} days makes it safe. " if is_dated else ""
        return f"{tried}Lower its goal, or widen its targeting"
    days = "1 day" if extension.days == 1 else f"{extension.days} days"
    proviso = ", if the days after this model have room" if extension.passes_dates else ""
    return f"Extend it by {days}, to {extension.end}{proviso}"
