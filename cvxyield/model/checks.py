"""What a model accepts from cvxpy, and the name of anything that it does not."""

from __future__ import annotations

import operator
from collections.abc import Collection
from typing import Any

import cvxpy as cp
from cvxpy import constraints as kinds

from cvxyield.errors import InputError
from cvxyield.model.totals import SCALED

_SIGNS = {kinds.NonNeg: operator.ge, kinds.NonPos: operator.le, kinds.Zero: operator.eq}
_CONES = (kinds.SOC, kinds.ExpCone, kinds.PSD, kinds.PowCone3D, kinds.PowConeND)


def checked_constraint(
    name: str, constraint: Any, totals: Collection[cp.Variable]
) -> cp.Constraint:
    """Check the constraint and return it, written with two sides if it only states a sign."""
    what = f"constraint {name!r}"
    if not isinstance(constraint, cp.Constraint):
        raise InputError(
            f"{name!r} is not a cvxpy constraint; compare a total, as in model.revenue >= 600"
        )
    if isinstance(constraint, kinds.FiniteSet):
        raise InputError(
            f"{what} is not convex: FiniteSet allows only separate values; give a range instead"
        )
    if type(constraint) in _SIGNS:
        constraint = _SIGNS[type(constraint)](constraint.args[0], 0)
    if not isinstance(constraint, (kinds.Inequality, kinds.Equality, *_CONES)):
        raise InputError(
            f"{what} is a {type(constraint).__name__}, which is not supported; "
            "write it with <=, >= or ==, "
            f"or as one of {', '.join(cone.__name__ for cone in _CONES)}"
        )
    _check_term(what, constraint, constraint.is_dcp(), "convex", totals)
    return constraint


def checked_objective(what: str, term: Any, totals: Collection[cp.Variable]) -> cp.Expression:
    if isinstance(term, int | float):
        term = cp.Constant(term)
    if not isinstance(term, cp.Expression) or term.size != 1:
        raise InputError(f"{what} must be one cvxpy number; reduce a vector with cp.sum or cp.min")
    _check_term(what, term, term.is_concave(), "concave", totals)
    return cp.sum(term) if term.ndim else term


def _check_term(
    what: str, term: Any, follows_rules: bool, shape: str, totals: Collection[cp.Variable]
) -> None:
    if not follows_rules:
        raise InputError(
            f"{what} is not {shape} by cvxpy's rules (DCP); "
            "rewrite it, for example without a product or ratio of totals"
        )
    leaves = (*term.variables(), *term.constants(), *term.parameters())
    if any(leaf.is_complex() for leaf in leaves):
        raise InputError(
            f"{what} holds complex numbers, which are not supported; write it with real ones"
        )
    mine = set(map(id, totals))
    for variable in term.variables():
        if variable.attributes["boolean"] or variable.attributes["integer"]:
            raise InputError(
                f"{what} is not convex: the variable {variable.name()} takes whole values"
            )
        if id(variable) not in mine and variable.name().endswith(SCALED):
            raise InputError(f"{what} uses a total of another model; use this model's totals")
