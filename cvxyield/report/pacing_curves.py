"""Each line's planned delivery by day, as one of Ad Manager's custom pacing curves.

A curve is start times with whole amounts, which must sum to the goal of the whole flight. So it has
a first segment for what the line has had, and a last one for what is due after the model's dates.
"""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from cvxyield.arrays import Floats, Ints
from cvxyield.errors import InputError, listed
from cvxyield.market.publisher import Publisher
from cvxyield.market.times import DAY, as_datetime
from cvxyield.model.model import Model
from cvxyield.pricing.plan import Plan
from cvxyield.studies.by_day import planned_by_day


@dataclass(frozen=True, eq=False)
class PacingCurve:
    """Each segment has one of the `starts`, the `amounts` and the `kinds`."""

    name: str
    id: str | None
    unit: str
    starts: Floats
    amounts: Ints
    kinds: list[str]

    def records(self) -> list[dict[str, Any]]:
        goal = int(self.amounts.sum())
        line = {"line_item": self.name, "id": self.id, "unit": self.unit, "goal": goal}
        segments = zip(self.starts.tolist(), self.amounts.tolist(), self.kinds, strict=True)
        return [
            line | {"start": f"{as_datetime(start):%Y-%m-%d %H:%M}", "amount": amount, "kind": kind}
            for start, amount, kind in segments
        ]

    def document(self, zone: str) -> dict[str, Any]:
        """The fields of a line item in Ad Manager's interface."""
        goals = [
            {"startDateTime": _date_time(start, zone), "amount": amount}
            | {"useLineItemStartDateTime": place == 0}
            for place, (start, amount) in enumerate(
                zip(self.starts, self.amounts.tolist(), strict=True)
            )
        ]
        return {
            "id": self.id,
            "name": self.name,
            "deliveryForecastSource": "CUSTOM_PACING_CURVE",
            "customPacingCurve": {"customPacingGoalUnit": "ABSOLUTE", "customPacingGoals": goals},
        }


def pacing_curves(model: Model, plan: Plan) -> list[PacingCurve]:
    """Of the lines that owe a goal. A sponsorship has a percentage, and a budget no goal."""
    publisher = model.publisher
    if not publisher.horizon.is_dated:
        raise InputError("a pacing curve is by day; give the model a `start` and an `end`")
    planned = planned_by_day(model, plan)
    places = [
        place
        for place, contract in enumerate(publisher.contracts)
        if publisher.shares[place] > 0 and not contract.is_sponsorship and contract.budget is None
    ]
    if not places:
        raise InputError(
            "no line owes a goal within the model's dates, so there is no pacing curve"
        )
    if short := [repr(publisher.names[place]) for place in places if plan.short[place] > 0]:
        warnings.warn(
            f"a curve must sum to its goal, so those of {listed(short)}, which the plan leaves "
            "short, were scaled up. An ad server that tries to fill them takes from other lines",
            stacklevel=2,
        )
    return [_curve(publisher, place, planned[:, place]) for place in places]


def _curve(publisher: Publisher, place: int, planned: Floats) -> PacingCurve:
    standing = publisher.standings[place]
    book = publisher.book
    terms = book.terms[place]
    edges = publisher.horizon.day_edges()
    if not planned.sum() > 0:
        planned = book.parts_by_day(edges[:-1] // DAY * DAY, True)[:, place]
    is_in_flight = (edges[1:] > terms.start) & (edges[:-1] < terms.end)
    goal = round(standing.goal or 0)
    had = min(round(standing.had), goal)
    later = round((goal - had) * (1 - standing.part))

    starts = edges[:-1][is_in_flight].clip(terms.start).tolist()
    amounts = _whole_parts(planned[is_in_flight], goal - had - later).tolist()
    kinds = ["planned"] * len(starts)
    if standing.start is not None and standing.start < starts[0]:
        starts = [standing.start, *starts]
        amounts = [had, *amounts]
        kinds = ["delivered", *kinds]
    else:
        amounts[0] += had
    if later:
        starts = [*starts, terms.end]
        amounts = [*amounts, later]
        kinds = [*kinds, "later"]
    unit = terms.measure.in_words if terms.measure else "impressions"
    return PacingCurve(terms.name, standing.id, unit, np.array(starts), np.array(amounts), kinds)


def _whole_parts(weights: Floats, total: int) -> Ints:
    """Whole numbers in proportion to the weights, which sum to the total."""
    running = np.cumsum(weights.clip(0) + 1e-300)
    return np.diff(np.round(total * (running / running[-1])), prepend=0).astype(np.int64)


def _date_time(seconds: float, zone: str) -> dict[str, Any]:
    time = as_datetime(seconds)
    date = {"year": time.year, "month": time.month, "day": time.day}
    clock = {"hour": time.hour, "minute": time.minute, "second": time.second}
    return {"date": date, **clock, "timeZoneId": zone}
