"""Equal expressions on private variables, with every atom's arguments and constraint near 1.

cvxpy gives each atom a variable and a cone of its own. Scaling rows afterwards cannot mend those,
so the scale is moved out through the atom first, as in square(x) = s^2 square(x / s).
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from cvxyield.arrays import Bools, Floats
from cvxyield.errors import Conflict, InfeasibleError, InputError
from cvxyield.solve.internals import AffAtom, Elementwise, exponent, nsd_wrap, psd_wrap
from cvxyield.solve.program import Link, Part, has_sides
from cvxyield.solve.scaling.magnitude import POWERS, UNBOUNDED, Magnitude, own_sizes
from cvxyield.solve.scaling.trees import (
    dense,
    is_opaque,
    nodes,
    split_constant,
    stated_attributes,
    times,
)

# Atoms are known by their exact type, since a subclass may mean something else: `log1p` is one of
# `log`. Any other is left as it is. For these, twice the arguments give twice the value.
_HOMOGENEOUS = (
    *(
        cp.abs,
        cp.maximum,
        cp.minimum,
        cp.rel_entr,
        cp.kl_div,
        cp.max,
        cp.min,
        cp.cummax,
        cp.sum_largest,
    ),
    *(cp.norm1, cp.norm_inf, cp.Pnorm, cp.PnormApprox, cp.GeoMean, cp.GeoMeanApprox),
    *(cp.lambda_max, cp.lambda_sum_largest, cp.sigma_max, cp.normNuc),
)
# What these say of a variable holds at any scale.
_SCALE_FREE = ("nonneg", "nonpos", "pos", "neg", "symmetric", "PSD", "NSD")


class Rewriter:
    """Rewrites the user's expressions and constraints near 1, on private variables.

    `bounds` and `usual` are sizes of the scaled `totals`. With `shares_totals`, the totals are not
    copied.

    Private variables let one model be solved on several threads, and keep cvxpy's caches out of the
    user's objects.
    """

    def __init__(
        self,
        totals: Sequence[cp.Variable],
        bounds: Sequence[Floats],
        usual: Sequence[Floats],
        objective: cp.Expression,
        constraints: Sequence[cp.Constraint],
        *,
        shares_totals: bool = False,
    ) -> None:
        everything = list(nodes([objective, *constraints]))
        shares_all = any(map(is_opaque, everything))
        ids = {id(total) for total in totals}
        sizes = {} if shares_all else own_sizes(objective, constraints, ids)
        own = [node for node in everything if isinstance(node, cp.Variable) and id(node) not in ids]
        self.links = [_link(total, 1.0, shares_all or shares_totals) for total in totals]
        self.links += [
            _link(variable, sizes.get(id(variable), 1.0), shares_all) for variable in own
        ]
        self.totals = tuple(link.private for link in self.links[: len(totals)])
        self._usual = Magnitude(dict(zip(map(id, self.totals), usual, strict=True)))
        self._reach = Magnitude(
            dict(zip(map(id, self.totals), bounds, strict=True)), is_strict=True
        )
        self._done = {
            id(link.stated): (link.stated, times(link.size, link.private)) for link in self.links
        }

    def expression(self, node: Any) -> cp.Expression:
        if id(node) not in self._done:
            self._done[id(node)] = node, self._rewritten(node)
        return self._done[id(node)][1]

    def part(self, name: str, stated: cp.Constraint, phrase: str | None) -> Part:
        sides = [self.expression(side) for side in stated.args]
        if not has_sides(stated):
            unit = self._size(*sides, together=True)
            return Part(
                stated,
                stated.copy([times(1 / unit, side) for side in sides]),
                unit,
                np.ones(()),
                phrase,
            )
        varying, constant = split_constant(sides[0] - sides[1])
        if np.isnan(constant).any():
            raise InputError(
                f"constraint {name!r} holds NaN; give a number in each entry, "
                "or np.inf for no bound"
            )
        is_inequality = isinstance(stated, cp.constraints.Inequality)
        is_slack = self._is_below_zero(varying, constant) & is_inequality
        if np.isinf(constant[~is_slack]).any():
            message = "an infinite value was asked"
            raise InfeasibleError(
                f"the model is infeasible. {name}: {message}", [Conflict(name, message)]
            )
        constant = np.where(is_slack, -1.0, constant)
        units = _positive(np.where(is_slack, 0.0, self._usual(varying)) + np.abs(constant))
        if is_slack.any():
            sides = [times(~is_slack / units, varying), cp.Constant(-constant / units)]
        else:
            sides = [
                cp.Constant(dense(s.value) / units) if s.is_constant() else times(1 / units, s)
                for s in sides
            ]
        return Part(stated, type(stated)(*sides), units, np.abs(constant) / units, phrase, is_slack)

    def _is_below_zero(self, varying: cp.Expression, constant: Floats) -> Bools:
        """Return the entries in which no plan can bring the sum up to 0.

        There a bound of 1e12 or infinity is as good as none.
        """
        reach = self._reach(varying)
        return np.isneginf(constant) | ((constant < -reach) & (reach < UNBOUNDED**0.5))

    def _rewritten(self, node: Any) -> cp.Expression:
        if isinstance(node, cp.Parameter):
            return cp.Constant(node.value)
        if is_opaque(node) or not node.args:
            return node
        arguments = [self.expression(argument) for argument in node.args]
        if isinstance(node, AffAtom) or node.is_constant():
            return node.copy(arguments)
        if type(node) in (cp.maximum, cp.minimum) and len(arguments) == 2:
            sign = 1.0 if isinstance(node, cp.maximum) else -1.0
            arguments = self._without_far_sides(arguments, sign)
        return self._atom_near_one(node, arguments)

    def _without_far_sides(
        self, arguments: list[cp.Expression], sign: float
    ) -> list[cp.Expression]:
        """Bring a side of a maximum that can never count near the other side.

        With `sign` -1, the arguments are those of a minimum.
        """
        side, other = sorted(arguments, key=lambda argument: argument.is_constant())
        if not other.is_constant():
            return arguments
        varying, constant = split_constant(side)
        level = dense(other.value)
        loses = self._is_below_zero(varying, sign * (constant - level))
        wins = self._is_below_zero(varying, -sign * (constant - level))
        if wins.any():
            other = cp.Constant(np.where(wins, constant - sign * self._reach(varying), level))
        if loses.any():
            side = times(1.0 * ~loses, varying) + np.where(loses, level, constant)
        return [side, other]

    def _atom_near_one(self, atom: Any, arguments: list[cp.Expression]) -> cp.Expression:
        first, *rest = arguments
        kind = type(atom)
        together = not isinstance(atom, Elementwise) or kind is cp.huber
        if kind in _HOMOGENEOUS:
            size = self._size(*arguments, together=together)
            return times(size, atom.copy([times(1 / size, argument) for argument in arguments]))
        size = self._size(first, together=together)
        unit = times(1 / size, first)
        if kind in POWERS:
            return times(size ** exponent(atom), atom.copy([unit]))
        if kind is cp.log:
            return cp.log(unit) + np.log(size)
        if kind is cp.entr:
            return times(size, cp.entr(unit)) - times(np.log(size), first)
        if kind is cp.huber:
            return times(size**2, cp.huber(unit, float(atom.M.value / size)))
        if kind in (cp.quad_over_lin, cp.QuadForm):
            second = self._size(rest[0], together=True)
            if kind is cp.quad_over_lin:
                return times(size**2 / second, atom.copy([unit, times(1 / second, rest[0])]))
            if rest[0].is_constant():
                wrap = psd_wrap if atom.is_convex() else nsd_wrap
                matrix = wrap(cp.Constant(rest[0].value / second))
                return times(size**2 * second, atom.copy([unit, matrix]))
        return atom.copy(arguments)

    def _size(self, *expressions: cp.Expression, together: bool) -> Floats:
        """Return one size for all expressions: a number if `together`, or else one by entry."""
        sizes = [self._usual(expression) for expression in expressions]
        if together:
            return _positive(max(size.max() for size in sizes))
        return _positive(np.maximum.reduce(np.broadcast_arrays(*sizes)))


def _link(stated: cp.Variable, size: float, is_shared: bool) -> Link:
    attributes = stated_attributes(stated)
    if is_shared:
        return Link(stated, stated, 1.0)
    private = cp.Variable(stated.shape, name=stated.name(), **attributes)
    return Link(stated, private, size if set(attributes) <= set(_SCALE_FREE) else 1.0)


def _positive(sizes: Any) -> Floats:
    return np.where(sizes > 0, sizes, 1.0)
