"""What is left to sell, by segment and period. Each cell is a quote of its own."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from cvxyield.arrays import Floats
from cvxyield.errors import InputError, unknown
from cvxyield.evaluate.tasks import Progress
from cvxyield.market.horizon import Horizon
from cvxyield.market.labels import Labels
from cvxyield.market.sales.contracts import Contract
from cvxyield.market.sales.periods import Period
from cvxyield.market.times import in_words
from cvxyield.market.traffic.segments import combinations
from cvxyield.model.model import Model
from cvxyield.studies.deals import Deal, Deals, SignedBook, with_own_name
from cvxyield.studies.forecasts import check_labels
from cvxyield.studies.quotes import plans_by_size, point_of

if TYPE_CHECKING:
    import pandas as pd

PERIODS = ("day", "week", "month")
NOT_ADDITIVE = (
    "each cell is quoted as if nothing else were sold, and the cells share inventory, since a "
    "signed line that leaves one takes more of another; so what is available does not add up"
)
_FIGURES = ("start", "end", "matched", "available", "safely_available", "break_even_cpm")
# Each takes a few solves.
_MOST_CELLS = 2000
# The column that numbers the cells. A rule on it can name any value, even an empty one.
_CELL = "cell of the grid"


@dataclass(frozen=True, repr=False)
class Avails:
    """Each of the `cells` has its values in the columns `by`, and then its figures.

    The spread of the futures `is_calibrated` on the log, or is else the default.
    """

    by: tuple[str, ...]
    cells: list[dict[str, Any]]
    is_calibrated: bool
    note: str = NOT_ADDITIVE

    def __repr__(self) -> str:
        return f"Avails({len(self.cells):,} cells, by={list(self.by)})"

    def to_frame(self) -> pd.DataFrame:
        """The `cells` as a table."""
        import pandas as pd

        return pd.DataFrame(self.cells)


def avails(
    model: Model,
    by: Sequence[str] | str = (),
    period: str | None = None,
    *,
    tolerance: float = 1e-7,
    progress: Progress | None = None,
    seed: int = 0,
) -> Avails:
    """What is left to sell in each segment and period, and the price at which that breaks even.

    The cells share inventory, so their figures do not add up. If the forecast cannot fill the
    book, each line may end short at the cost of its rate, with a warning.

    Parameters
    ----------
    model : Model
        With a horizon and a finite gamma.
    by : str or list of str
        Columns of the log.
    period : {"day", "week", "month"}, optional
        Weeks begin on Monday. By default the model's dates are one period.
    tolerance : float
        Of each solve.
    progress : callable, optional
        Called as ``progress(done, total)``.
    seed : int
        Of the futures.

    Returns
    -------
    Avails
        Its `cells` each have their labels, under dates a `start` and an `end`, and as a quote has
        them `matched`, `available` and `safely_available`. `break_even_cpm` is for all that is
        available, or None if nothing is. Also `to_frame()`.

    Raises
    ------
    InputError
        If a column or the period is not known, or there are too many cells.

    Examples
    --------
    >>> publisher = cy.Publisher([cy.Contract("a", 0.25, targeting="tv=1")], impressions=1000)
    >>> scenarios = cy.Scenarios.from_array(["a"], [[1.0], [1.0]], columns={"tv": [0, 1]})
    >>> [cell["available"] for cell in cy.avails(cy.Model(publisher, scenarios), "tv").cells]
    [500, 250]
    """
    names = [by] if isinstance(by, str) else by
    columns = tuple(dict.fromkeys(map(model.scenarios.column_name, names)))
    check_labels(columns, _FIGURES)
    horizon = model.publisher.horizon
    edges = _edges(horizon, period)
    signed = SignedBook.ready_for(model, [], tolerance, columns, seed)
    signed.solve_even_if_oversold()

    rows = signed.model.scenarios
    periods = edges[1:-1].searchsorted(horizon.times_of(rows), "right")
    by_period = Labels(periods, tuple(f"{place:05}" for place in range(len(edges) - 1)))
    codes, labels = combinations([*map(rows.labels, columns), by_period], len(rows))
    if len(labels) > _MOST_CELLS:
        raise InputError(
            f"the grid has {len(labels):,} cells, above the limit of {_MOST_CELLS:,}; "
            "take fewer columns, or a longer period"
        )
    signed.add_column(_CELL, codes)
    cells = []
    for done, cell in enumerate(sorted(range(len(labels)), key=labels.__getitem__)):
        if progress:
            progress(done, len(labels))
        *values, place = labels[cell]
        record: dict[str, Any] = dict(zip(columns, values, strict=True))
        if horizon.is_dated:
            start, end = edges[int(place) :][:2]
            record |= {"start": in_words(start), "end": in_words(end, is_end=True)}
        cells.append(record | _figures(signed, cell))
    return Avails(columns, cells, signed.futures.is_calibrated)


def _edges(horizon: Horizon, period: str | None) -> Floats:
    """The horizon's start, each start of a period within it, and its end."""
    if period is None:
        return np.array([horizon.start, horizon.end])
    if period not in PERIODS:
        raise InputError(unknown("period", period, PERIODS))
    if not horizon.is_dated:
        raise InputError("periods need dates; give the model a `start` and an `end`")
    ends = Period(period).ends(horizon.day_edges()[:-1])
    return np.unique(np.r_[horizon.start, ends.clip(max=horizon.end)])


def _figures(signed: SignedBook, cell: int) -> dict[str, Any]:
    asked = Contract("the cell", 0.0, targeting=f"{_CELL}={cell}")
    deals = Deals(signed, [Deal(with_own_name(asked, signed.model.publisher.names))])
    available = deals.available(0)
    plan = plans_by_size(deals, 0, [available]).get(available) if available else None
    return {
        "matched": round(deals.matched(0)),
        "available": available,
        "safely_available": deals.safely_available(0, available),
        "break_even_cpm": plan and point_of(deals, 0, plan, available).break_even_cpm,
    }
