"""Ready constraints.

Each is a few lines on the public interface of `Model`, and a `kind` in TOML.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from typing import Any

from cvxyield.errors import InputError, located, unknown
from cvxyield.model.constraints.costs import delivery_range, max_min_fairness, soft
from cvxyield.model.constraints.even_delivery import pacing, schedule
from cvxyield.model.constraints.levels import (
    off_target_cap,
    quality_floor,
    revenue_floor,
    sell_through_cap,
    total_quality_floor,
)
from cvxyield.model.constraints.mixes import representativeness, segment_mix
from cvxyield.model.statement import Statement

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


def add_from_table(model: Statement, table: Mapping[str, Any]) -> None:
    """Apply one `[[constraints]]` table: a `kind`, that function's arguments, and perhaps a `soft`
    price.
    """
    kinds: dict[str, Callable[..., Any]] = {
        name: globals()[name] for name in __all__ if name != "soft"
    }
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
