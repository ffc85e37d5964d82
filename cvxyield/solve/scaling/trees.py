"""Walking cvxpy's expression trees."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxyield.arrays import Floats
from cvxyield.solve.internals import AddExpression, Atom, Leaf, NegExpression, SuppFuncAtom


def nodes(roots: Iterable[Any]) -> Iterator[Any]:
    """Yield every distinct expression and constraint under `roots`.

    The order depends on the trees alone.
    """
    pending = list(roots)
    seen = set()
    while pending:
        node = pending.pop()
        if id(node) not in seen:
            seen.add(id(node))
            yield node
            pending += node.variables() if is_opaque(node) else node.args


def is_opaque(node: Any) -> bool:
    """Return whether the node holds a whole problem or function.

    Such a node cannot be built again from its arguments.
    """
    return isinstance(node, cp.perspective | SuppFuncAtom) or not isinstance(
        node, Atom | Leaf | cp.Constraint
    )


def stated_attributes(variable: cp.Variable) -> dict[str, Any]:
    return {
        key: value
        for key, value in variable.attributes.items()
        if value is not None and value is not False
    }


def terms(expression: cp.Expression) -> list[cp.Expression]:
    """Return the terms whose sum is this expression."""
    if isinstance(expression, AddExpression):
        return [term for argument in expression.args for term in terms(argument)]
    if isinstance(expression, NegExpression):
        inner = terms(expression.args[0])
        if len(inner) > 1:
            return [-term for term in inner]
    return [expression]


def summed(parts: list[cp.Expression]) -> cp.Expression:
    if len(parts) > 1:
        return AddExpression(parts)
    if parts:
        return parts[0]
    return cp.Constant(0.0)


def split_constant(expression: cp.Expression) -> tuple[cp.Expression, Floats]:
    """Return the sum of the terms with variables, and the value of the rest."""
    parts = terms(expression)
    constant = sum(
        (dense(part.value) for part in parts if part.is_constant()), np.zeros(expression.shape)
    )
    return summed([part for part in parts if not part.is_constant()]), np.asarray(constant)


def times(factors: Any, expression: cp.Expression) -> cp.Expression:
    if np.all(factors == 1):
        return expression
    return cp.multiply(factors, expression)


def dense(value: Any) -> Floats:
    return np.asarray(value.toarray() if sp.issparse(value) else value, dtype=float)
