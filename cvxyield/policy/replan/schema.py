"""The fields that `replan` keeps in a state, under `learnt`."""

from __future__ import annotations

import math
from typing import Annotated, Any

import numpy as np
from pydantic import Field, FiniteFloat

from cvxyield.arrays import Floats
from cvxyield.errors import InputError
from cvxyield.policy.stored.schema import REMEDY, Amount, Count, Saved, SavedObservation, Whole

Table = list[list[FiniteFloat]]


class SavedExperience(Saved):
    """Version 2 has no `slots`, and its `auctions` have a row for each of its periods."""

    totals: list[FiniteFloat]
    slots: list[int] | None = None
    counts: list[FiniteFloat]
    watched: Table
    matched: Table
    targeted: Table
    quality: Table
    by_rule: list[bool] | None = None
    auctions: Table | list[Table]
    aged_to: FiniteFloat = 0.0


class SavedMemory(Saved):
    kept: list[SavedObservation]
    stride: Annotated[Count, Field(ge=1)]
    seen: Count


class SavedLearnt(Saved):
    """Between an edit and the next solve, it has no `due` and none of the fields after that."""

    experience: SavedExperience
    memory: SavedMemory | None
    turn: Whole = 0
    missed: list[str] = []
    warnings: list[str] = []
    due: Whole | None = None
    due_time: float = math.inf
    is_warm: bool = False
    acceptance: list[FiniteFloat] = []
    revenue: list[FiniteFloat] = []
    rescue: list[list[list[float]]] = []
    limits: list[Amount] | None = None
    limits_until: float = math.inf
    allowances: list[list[list[FiniteFloat]]] = []


class SavedReplan(Saved):
    learnt: SavedLearnt


def shaped(values: Any, shape: tuple[int, ...], field: str) -> Floats:
    """Return the values as an array of this shape, or raise an error that names the field.

    A schema cannot check the shape, which depends on the plan.
    """
    try:
        array = np.array(values, dtype=float)
    except ValueError:
        array = None
    if array is None or (array.shape != shape and (array.size or math.prod(shape))):
        raise InputError(f"the field {field!r} does not fit the plan; {REMEDY}")
    return array.reshape(shape)
