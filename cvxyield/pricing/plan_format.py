"""Plans as versioned JSON.

Floats are written in full, so a loaded plan makes the same decisions.
"""

from __future__ import annotations

import math
from dataclasses import asdict
from typing import Any

import numpy as np

from cvxyield.arrays import frozen
from cvxyield.errors import InputError
from cvxyield.files import PathLike, json_ready, write_document
from cvxyield.market.demand.curves import Curve, checked_points, curve_points
from cvxyield.market.demand.exchange import Exchange
from cvxyield.market.demand.segments import Segments
from cvxyield.market.sales.contracts import Contract, check_booked, check_names
from cvxyield.market.sales.standing import Standing
from cvxyield.market.traffic.features import AMOUNTS, Feature, Squares
from cvxyield.market.traffic.groups import Grouping
from cvxyield.market.traffic.outlook import Outlook
from cvxyield.market.traffic.segments import TrafficSegments
from cvxyield.market.traffic.weightings import Weighting
from cvxyield.pricing.book_format import book_document, read_book, read_standing
from cvxyield.pricing.layout import DELIVERY, Layout
from cvxyield.pricing.rule import Rule, TieTable
from cvxyield.pricing.scores import FIRST_GROUP

# A plan is written in the first version that holds it. docs/stored.md says what each one adds.
PLAN_VERSION = 7
_SCALARS: dict[str, type] = {
    "status": str,
    "value": float,
    "upper_bound": float,
    "gap": float,
    "residual": float,
    "method": str,
    "solver": str,
    "seconds": float,
    "scenarios": int,
    "constrained": bool,
}
_BY_CONTRACT = ("shares", "least", "most", "penalties", "gammas", "supply")


def write_plan(plan: Any, path: PathLike) -> None:
    write_document(path, "plan", *plan_document(plan))


def plan_document(plan: Any, version: int = 1) -> tuple[int, dict[str, Any]]:
    """Return the first version from `version` on that holds the plan, and the file's body."""
    exchange = plan.exchange
    rule = plan.rule
    ties = {name: column.tolist() for name, column in rule.ties._asdict().items()}
    body = {
        **{name: kind(getattr(plan, name)) for name, kind in _SCALARS.items()},
        "names": plan.names,
        **{name: getattr(plan, name).tolist() for name in _BY_CONTRACT},
        "features": [asdict(each) for each in plan.layout.features if each != AMOUNTS],
        "totals": plan.layout.pack(plan.totals).tolist(),
        "prices": plan.prices.tolist(),
        "shadow_prices": {
            name: np.asarray(price).tolist() for name, price in plan.shadow_prices.items()
        },
        "warnings": plan.warnings,
        "solver_report": plan.solver_report and json_ready(asdict(plan.solver_report)),
        "exchange": {
            "curves": [curve_points(curve) for curve in exchange.curves],
            **{
                name: getattr(exchange, name)
                for name in ("column", "segments", "edges", "revenue_share", "rule")
            },
        },
        "rule": {
            "prices": rule.prices.tolist(),
            "temperature": rule.temperature,
            "weights": rule.weights.tolist(),
            # Keys are text because many JSON readers round integers above 2^53.
            "ties": ties | {"keys": [f"{key:016x}" for key in ties["keys"]]},
        },
    }
    version = max(version, _first_version(plan))
    if version >= 2:
        body["groupings"] = list(map(_grouping_document, plan.layout.groupings))
    if version >= 3:
        body["book"] = book_document(plan.layout.book, plan.impressions, plan.outlook)
    if version >= 4:
        body["standings"] = [_standing(standing, version) for standing in plan.standings]
    if version >= 5:
        body["exchange"] |= {
            "where": exchange.where and list(map(dict, exchange.where.conditions)),
            "shading": exchange.shading,
        }
    if plan.layout.book.measures:
        body["usual_amounts"] = plan.usual_amounts.tolist()
    return version, body


def _feature(item: dict[str, Any], contracts: int) -> Feature:
    if "targets" in item:
        return Squares(targets=tuple(_vector(item, "targets", contracts).tolist()))
    return Feature(str(item["column"]), tuple(item["levels"]))


def _first_version(plan: Any) -> int:
    book = plan.layout.book
    is_running = not all(standing.is_fresh for standing in plan.standings)
    has_other_goals = book.measures or book.is_budget.any()
    has_other_goals = has_other_goals or not all(each.is_whole for each in plan.standings)
    has_other_goals = has_other_goals or any(terms.on_target_only for terms in book.terms)
    has_other_goals = has_other_goals or plan.layout.squares_row is not None
    has_other_goals = has_other_goals or plan.layout.weightings
    needs = {
        7: book.has_later_caps or book.has_joined_rules or book.sponsors or has_other_goals,
        6: any(standing.id for standing in plan.standings),
        5: plan.exchange.where or plan.exchange.shading,
        4: is_running or book.rules.has_under or book.is_capped.any(),
        3: not book.is_plain,
        2: plan.layout.groupings or len(plan.rule.weights) > FIRST_GROUP,
    }
    return max((version for version, is_needed in needs.items() if is_needed), default=1)


def _standing(standing: Standing, version: int) -> dict[str, Any]:
    entry = asdict(standing)
    if version < 6:
        del entry["id"]
    if standing.is_whole:
        del entry["is_whole"]
    return entry


def read_fields(document: dict[str, Any]) -> dict[str, Any]:
    """Return the checked arguments of a `Plan`, except for its solver report."""
    figures = [float(document[name]) for name, kind in _SCALARS.items() if kind is float]
    if document["status"] not in ("optimal", "inaccurate") or not np.isfinite(figures).all():
        raise InputError(
            "the plan's status or its certificate is damaged; solve and save the plan again"
        )
    names = tuple(document["names"])
    terms = document["exchange"]
    features = tuple(_feature(item, len(names)) for item in document["features"])
    groupings: tuple[Grouping, ...] = ()
    if document["version"] > 1:
        groupings = tuple(map(_grouping, document["groupings"]))
    grouped_columns = {grouping.column for grouping in groupings}
    if len(grouped_columns) < len(groupings) or len(set(features)) < len(features):
        raise InputError("a grouping or a feature is listed twice; solve and save the plan again")
    standings: tuple[Standing, ...] = ()
    if document["version"] > 3:
        standings = tuple(map(read_standing, document["standings"]))
    if len(standings) not in (0, len(names)):
        raise InputError("the standings do not fit the contracts; solve and save the plan again")
    stored_book = document["book"] if document["version"] > 2 else None
    book, impressions, outlook = read_book(stored_book, names, standings)
    layout = Layout.of(book, features, groupings)
    columns = {name: _vector(document, name, len(names)) for name in _BY_CONTRACT}
    least = np.where(layout.goal_rows == DELIVERY, columns["least"], 0.0)
    entries = zip(names, least, columns["penalties"], strict=True)
    check_names([Contract(*entry).name for entry in entries])
    check_booked(least.sum())
    if book.measures:
        columns["usual_amounts"] = _vector(document, "usual_amounts", len(names)).clip(1e-300)
    curves = tuple(map(_curve, terms["curves"]))
    exchange = Exchange(
        curves,
        terms["column"],
        tuple(terms["segments"]),
        tuple(terms["edges"]),
        terms["revenue_share"],
        terms["rule"],
        Segments.of(terms["where"]) if terms.get("where") else None,
        terms.get("shading"),
    )
    stored = document["rule"]
    ties = stored["ties"] | {"keys": [int(key, 16) for key in stored["ties"]["keys"]]}
    table = TieTable.of(*(ties[name] for name in TieTable._fields))
    rule = Rule(stored["prices"], float(stored["temperature"]), stored["weights"], table)
    rule.check(layout, sum(len(curve.acceptance) for curve in curves))
    totals = layout.unpack(_vector(document, "totals", layout.size))
    return dict(
        **{name: kind(document[name]) for name, kind in _SCALARS.items()},
        **columns,
        names=names,
        exchange=exchange,
        layout=layout,
        totals=totals,
        prices=_vector(document, "prices", layout.size),
        shadow_prices=document["shadow_prices"],
        rule=rule,
        warnings=tuple(document["warnings"]),
        impressions=impressions,
        outlook=outlook or Outlook.steady(columns["supply"], totals.off_target),
        standings=standings,
    )


def _grouping(item: dict[str, Any]) -> Grouping:
    labels = tuple(item["labels"])
    if (
        not labels
        or len(set(labels)) < len(labels)
        or not all(isinstance(label, str) for label in labels)
    ):
        raise InputError(
            f"the groups of {item['column']!r} must be distinct texts; "
            "solve and save the plan again"
        )
    if "factors" not in item:
        return Grouping(str(item["column"]), labels)
    columns = tuple(map(str, item["columns"]))
    segments = TrafficSegments(columns, tuple(tuple(map(str, each)) for each in item["segments"]))
    factors = np.array(item["factors"], float)
    is_sound = factors.ndim == 3 and factors.shape[::2] == (len(segments), len(labels))
    if not (is_sound and factors.size and np.isfinite(factors).all() and factors.min() >= 0):
        raise InputError("the factors of the futures are damaged; solve and save the plan again")
    return Weighting(str(item["column"]), labels, segments, int(item["first_day"]), factors)


def _grouping_document(grouping: Grouping) -> dict[str, Any]:
    document: dict[str, Any] = {"column": grouping.column, "labels": grouping.labels}
    if isinstance(grouping, Weighting):
        document["columns"] = grouping.segments.columns
        document["segments"] = grouping.segments.values
        document["first_day"] = grouping.first_day
        document["factors"] = grouping.factors.tolist()
    return document


def _vector(document: dict[str, Any], key: str, size: int) -> Any:
    values = np.array(document[key], dtype=float)
    if values.shape != (size,) or not np.isfinite(values).all():
        raise InputError(f"{key!r} must hold {size} finite numbers; solve and save the plan again")
    return values


def _curve(points: dict[str, Any]) -> Curve:
    """Return a curve with the knots exactly as stored, since the tie table uses their numbers."""
    columns = [points[key] for key in ("acceptance", "reserve", "revenue")]
    checked_points(*columns)
    no_sale = (0.0, math.inf, 0.0)
    pairs = zip(no_sale, columns, strict=True)
    return Curve(*(frozen([first, *column]) for first, column in pairs))
