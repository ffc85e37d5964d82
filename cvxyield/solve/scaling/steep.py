"""Costs so steep that a solver would see nothing beside them, such as a penalty of 1e9.

With such a cost made gentler the optimum can only rise, so that model's bound holds for the real
one. If its plan pays nothing of the cost, it is the real optimum too.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from cvxyield.solve.program import Program
from cvxyield.solve.scaling.magnitude import Magnitude
from cvxyield.solve.scaling.trees import is_opaque, summed, terms

# What a steep cost is lowered to, in turn, as multiples of the rest of the objective.
_CAPS = (100.0, 1e5)
_STEEP = 300.0
# A plan is sought this far on the free side of each kink, so that rounding is not charged at the
# steep price.
_MARGIN = 2e-8


def plain_size(program: Program) -> float:
    """Return the size of the objective's terms, without any that dwarf the smaller ones."""
    total = 0.0
    for size in sorted(_sized_terms(program)[1]):
        if size > _STEEP * total > 0:
            break
        total += size
    return total


def gentler(program: Program) -> Iterator[tuple[Program, Program]]:
    """Yield pairs of programs in which the steep costs are lowered.

    The first of a pair is to seek a plan with. The second bounds the real objective, and values
    plans by the real objective.
    """
    parts, sizes = _sized_terms(program)
    if not sizes.any() or sizes.max() <= _STEEP * sizes[sizes > 0].min():
        return
    signed = {id(total): cp.Variable(total.shape, nonneg=True) for total in program.never_negative}
    is_cost = np.array(
        [(part.tree_copy(signed) if part.is_affine() else part).is_nonpos() for part in parts]
    )
    rest = sizes[~is_cost].sum() or sizes[sizes > 0].min()
    for cap in _CAPS:
        steep = np.flatnonzero(is_cost & (sizes > _STEEP / _CAPS[0] * cap * rest))
        if not len(steep):
            return
        cautious = list(parts)
        relaxed = list(parts)
        for at in steep:
            factor = cap * rest / sizes[at]
            cautious[at] = factor * _with_margin(parts[at])
            relaxed[at] = factor * parts[at]
        yield (
            replace(program, objective=summed(cautious), stated_objective=None),
            replace(program, objective=summed(relaxed), is_relaxed=True),
        )


def _sized_terms(program: Program) -> tuple[list[cp.Expression], Any]:
    parts = terms(program.objective)
    magnitude = Magnitude(program.usual_sizes)
    return parts, np.array(
        [0.0 if part.is_constant() else float(magnitude(part).sum()) for part in parts]
    )


def _with_margin(node: Any) -> cp.Expression:
    """Return the expression with the kink of each maximum and minimum moved by a margin.

    The arguments of a rewritten atom are near 1, so one margin suits all.
    """
    if is_opaque(node) or not node.args or node.is_affine():
        return node
    arguments = [_with_margin(argument) for argument in node.args]
    if type(node) in (cp.maximum, cp.minimum):
        margin = _MARGIN if isinstance(node, cp.maximum) else -_MARGIN
        arguments = [
            argument if argument.is_constant() else argument + margin for argument in arguments
        ]
    return node.copy(arguments)
