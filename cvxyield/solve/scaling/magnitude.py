"""How large an expression is, from how large its variables are. Terms never cancel."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxyield.arrays import Floats
from cvxyield.solve.internals import AddExpression, AffAtom, NegExpression
from cvxyield.solve.scaling.trees import dense, is_opaque, nodes, terms

# Stands for no bound. Unlike infinity, it can be multiplied by 0.
UNBOUNDED = 1e100
# Types are matched exactly, since a subclass may mean something else: `log1p` is one of `log`.
POWERS = (cp.Power, cp.PowerApprox)
_RISING = (cp.abs, cp.norm1, cp.norm_inf, cp.Pnorm, cp.PnormApprox, cp.huber, cp.max)


class Magnitude:
    """Measures how large each entry of an expression is, from the sizes of its variables.

    `sizes` are by the `id()` of a variable, and any other variable has the size 1.

    If `is_strict`, the sizes are bounds, any other variable has none, and every result is a true
    bound.
    """

    def __init__(self, sizes: Mapping[int, Any], *, is_strict: bool = False) -> None:
        self._sizes = sizes
        self._is_strict = is_strict
        self._unknown = UNBOUNDED if is_strict else 1.0
        # The node is kept so that its id() is not used again.
        self._known: dict[int, tuple[Any, Any]] = {}

    def __call__(self, expression: cp.Expression) -> Floats:
        return dense(self._size(expression))

    def _size(self, node: Any) -> Any:
        if id(node) not in self._known:
            with np.errstate(all="ignore"):
                size = self._measure(node)
            if not sp.issparse(size):
                size = np.where(np.isfinite(size), size, UNBOUNDED * self._is_strict)
                if size.size == node.size:
                    size = size.reshape(node.shape)
                else:
                    size = np.broadcast_to(size, node.shape)
            self._known[id(node)] = node, size
        return self._known[id(node)][1]

    def _measure(self, node: Any) -> Any:
        if isinstance(node, cp.Variable) or is_opaque(node):
            return self._sizes.get(id(node), self._unknown)
        if node.is_constant():
            return abs(node.value)
        sizes = [self._size(argument) for argument in node.args]
        if isinstance(node, NegExpression):
            return sizes[0]
        if type(node) in (cp.maximum, cp.minimum):
            return np.maximum.reduce(np.broadcast_arrays(*map(dense, sizes)))
        if self._is_strict and not _grows_with_its_arguments(node):
            return UNBOUNDED
        size = abs(node.numeric(sizes))
        if type(node) in (cp.log, cp.log_det, cp.log_sum_exp):
            return np.maximum(size, 1.0)
        if isinstance(node, cp.entr | cp.rel_entr | cp.kl_div):
            return np.maximum(size, sizes[0])
        return size


def _grows_with_its_arguments(node: Any) -> bool:
    """Return whether bounds on the sizes of the arguments also bound the atom.

    An atom with a domain does not count, since even a far bound on the atom holds its argument in
    that domain.
    """
    if isinstance(node, AffAtom):
        return type(node) is not cp.cumprod
    if type(node) is cp.quad_over_lin:
        return bool(node.args[1].is_constant())
    is_rising = node.p.value > 0 if type(node) in POWERS else type(node) in _RISING
    return is_rising and not node.domain


def own_sizes(
    objective: cp.Expression, constraints: Sequence[cp.Constraint], totals: set[int]
) -> dict[int, float]:
    """Return the size of each of the user's own variables, by `id()`.

    A variable has the size of the terms that it is added to or bounded by.
    """
    everything = list(nodes([objective, *constraints]))
    unsized = {id(node) for node in everything if isinstance(node, cp.Variable)} - totals
    sizes: dict[int, float] = {}
    if not unsized:
        return sizes
    # A price in the objective says little about a size, and a constant may be a bound that is far
    # away.
    sums = [
        [term for side in node.args for term in terms(side)]
        for node in everything
        if isinstance(node, AddExpression | cp.Constraint | cp.maximum | cp.minimum)
        and node is not objective
    ]
    for evidence, counts_constants in (sums, False), (sums, True), ([terms(objective)], False):
        while found := _ratios(evidence, unsized, Magnitude(sizes), counts_constants):
            sizes |= found
            unsized -= set(found)
    return sizes


def _ratios(
    sums: list[list[cp.Expression]], unsized: set[int], magnitude: Magnitude, counts_constants: bool
) -> dict[int, float]:
    """Return sizes for the unsized variables that share a sum with terms of known size.

    Each size is the geometric mean, over those sums, of the known size over the variable's factor.
    """
    ratios: dict[int, list[float]] = {}
    for parts in sums:
        owners = [{id(variable) for variable in part.variables()} for part in parts]
        known = sum(
            float(magnitude(part).mean())
            for part, own in zip(parts, owners, strict=True)
            if not own & unsized and (own or counts_constants)
        )
        for part, own in zip(parts, owners, strict=True):
            if known and len(own) == 1 and own <= unsized and part.is_pwl():
                factor = magnitude(part).mean()
                if factor:
                    ratios.setdefault(min(own), []).append(known / factor)
    return {variable: float(np.exp(np.log(found).mean())) for variable, found in ratios.items()}
