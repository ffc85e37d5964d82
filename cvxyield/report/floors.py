"""A report's floors: fixed ones for an ad server, and the policy's by opportunity cost."""

from __future__ import annotations

from collections import Counter
from typing import NamedTuple

import numpy as np

from cvxyield.io.prebid import FloorTable
from cvxyield.market.demand.curves import Curve
from cvxyield.market.labels import folded
from cvxyield.market.sales.caps import PAGE, READER, names_of_key
from cvxyield.model.model import Model
from cvxyield.pricing.costs import offer_terms
from cvxyield.pricing.plan import Plan
from cvxyield.studies.fixed_floors import cells_of, fixed_floors

# As many rules, on as many columns, as a person would type into an ad server.
_MOST_RULES, _MOST_COLUMNS = 20, 3
# A further column must add this part to the gain. Each one that is tried costs a pass over the
# rows.
_WORTH_A_COLUMN, _MOST_TRIED = 0.005, 6
_STEPS_SHOWN, _MOST_CURVES = 10, 50


class FloorStep(NamedTuple):
    """From this opportunity `cost` on, the best `floor`, or None to skip the exchange.

    Both are CPM.
    """

    cost: float
    floor: float | None
    chance_of_sale: float


def floors_to_set(model: Model, plan: Plan) -> FloorTable | None:
    """Columns are taken one at a time, each the one that gains most.

    None if no fixed floor is best.
    """
    rows = model.scenarios.at_hand
    if not plan.exchange.is_open or offer_terms(plan, rows)[0].min() <= 0:
        return None

    def table(columns: tuple[str, ...]) -> FloorTable:
        labels = [rows.labels(name) for name in columns]
        cells, keys = cells_of(
            len(rows), [each.codes for each in labels], [each.names for each in labels]
        )
        floors = fixed_floors(plan, rows, cells, keys, _MOST_RULES, shortest=True)
        return FloorTable(columns, model.publisher.currency, floors)

    chosen = table(())
    candidates = _columns(plan)
    for _ in range(min(_MOST_COLUMNS, len(candidates))):
        wider = (table((*chosen.fields, name)) for name in candidates if name not in chosen.fields)
        best = max(wider, key=lambda each: each.floors.gains["table"])
        if best.floors.gains["table"] <= (1 + _WORTH_A_COLUMN) * chosen.floors.gains["table"]:
            break
        chosen = best
    return chosen


def _columns(plan: Plan) -> list[str]:
    """Those that move the bids, the day, and those that most rules name."""
    book = plan.layout.book
    uses = Counter({name: len(book.rules.readers(key)) for key, name in book.rules.columns.items()})
    names = [
        *plan.exchange.columns,
        *(["day"] if book.horizon.is_dated else []),
        *(name for name, _ in uses.most_common()),
    ]
    ids = *names_of_key(READER), *names_of_key(PAGE)
    distinct = {folded(name): name for name in names}
    return [name for key, name in distinct.items() if key not in ids][:_MOST_TRIED]


def steps_by_curve(model: Model, plan: Plan) -> dict[str, list[FloorStep]]:
    """Of many curves, those with the most traffic."""
    names = plan.exchange.curve_names()
    curves = plan.exchange.net_curves
    rows = model.scenarios.at_hand
    shown = np.arange(len(curves))
    if len(curves) > _MOST_CURVES:
        shown = np.argsort(
            -np.bincount(plan.exchange.curve_indices(rows), rows.weights, len(curves)),
            kind="stable",
        )
    return {names[at]: _steps(curves[at]) for at in shown[:_MOST_CURVES]}


def _steps(curve: Curve) -> list[FloorStep]:
    corners = curve.slopes[curve.slopes > 0][::-1]
    if not len(corners):
        return []
    costs = np.r_[
        0, corners[np.unique(np.linspace(0, len(corners) - 1, _STEPS_SHOWN).round().astype(int))]
    ]
    floors = [
        None if reserve == np.inf else 1000 * reserve for reserve in curve.reserve(costs).tolist()
    ]
    return list(
        map(FloorStep, (1000 * costs).tolist(), floors, curve.sale_probability(costs).tolist())
    )
