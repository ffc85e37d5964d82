"""Totals that know their labels, so that a pandas operand is aligned by label, not by position."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import cvxpy as cp

from cvxyield.market.alignment import Axis, aligned, has_labels
from cvxyield.solve.internals import Wrap


class Labelled(Wrap):
    """Labels last through arithmetic, but not through indexing or cvxpy's functions."""

    # pandas leaves `series <= total` to the operand with the higher priority.
    __pandas_priority__ = 5000
    __hash__ = Wrap.__hash__

    def __init__(self, expression: cp.Expression, axes: Sequence[Axis]) -> None:
        super().__init__(expression)
        self.axes = tuple(axes)

    def name(self) -> str:
        return str(self.args[0].name())

    def copy(self, args: Any = None, id_objects: Any = None) -> cp.Expression:
        """cvxpy copies a tree to compile it, and has no use for the labels."""
        return (args or self.args)[0]

    def __neg__(self) -> cp.Expression:
        return Labelled(-self.args[0], self.axes)


def _aligning(name: str) -> Callable[[Labelled, Any], Any]:
    def operator(self: Labelled, other: Any) -> Any:
        if has_labels(other):
            if "matmul" not in name:
                axes: list[Axis | None] = list(self.axes[-other.ndim :])
            elif "rmatmul" in name:
                axes = [None, self.axes[0]][-other.ndim :]
            else:
                axes = [self.axes[-1], None][: other.ndim]
            other = aligned(other, *axes, what="the operand of a total")
        operand = other.args[0] if isinstance(other, Labelled) else other
        result = getattr(self.args[0], name)(operand)
        keeps_axes = (
            isinstance(result, cp.Expression)
            and result.shape == self.shape
            and "matmul" not in name
        )
        return Labelled(result, self.axes) if keeps_axes else result

    return operator


for _name in (
    "le",
    "ge",
    "eq",
    "add",
    "radd",
    "sub",
    "rsub",
    "mul",
    "rmul",
    "truediv",
    "matmul",
    "rmatmul",
):
    setattr(Labelled, f"__{_name}__", _aligning(f"__{_name}__"))
