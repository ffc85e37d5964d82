"""What it takes to copy a model's cvxpy objects, and to tell whether two models state the same."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import scipy.sparse as sp

from cvxyield.errors import InputError
from cvxyield.solve.internals import Leaf, renew
from cvxyield.solve.program import has_sides
from cvxyield.solve.scaling.trees import dense, is_opaque, nodes


def renumber(roots: Sequence[Any]) -> None:
    for node in nodes(roots):
        renew(node)


def substituted(node: Any, replacements: dict[int, Any]) -> Any:
    """Return the tree with nodes replaced by their `id()`.

    A shared node stays shared, as `replacements` gains each copy.
    """
    if id(node) not in replacements and is_opaque(node):
        raise InputError(
            f"a model with a {type(node).__name__} cannot be carried over; "
            "write it with plain atoms"
        )
    if id(node) not in replacements and node.args:
        arguments = [substituted(argument, replacements) for argument in node.args]
        replacements[id(node)] = type(node)(*arguments) if has_sides(node) else node.copy(arguments)
    return replacements.get(id(node), node)


def described(roots: Sequence[Any]) -> list[Any]:
    """Return the trees as plain data, equal for the same statements made in any process."""
    everything = list(nodes(roots))
    places = {id(node): place for place, node in enumerate(everything)}

    def plain(item: Any) -> Any:
        if isinstance(item, list | tuple):
            return list(map(plain, item))
        if isinstance(item, cp.Variable):
            return {
                key: plain(value) for key, value in item.attributes.items() if value is not False
            }
        if isinstance(item, cp.Expression) and not item.is_constant():
            return described([item])
        if isinstance(item, cp.Expression):
            if sp.issparse(item.value):
                return list(sp.find(item.value))
            return dense(item.value)
        return item

    def own_data(node: Any) -> Any:
        if isinstance(node, Leaf):
            return plain(node)
        if is_opaque(node):
            return str(node)
        # A constraint's last datum is its number.
        data = list(node.get_data() or [])
        if isinstance(node, cp.Constraint):
            data = data[:-1]
        return plain(data), [places[id(argument)] for argument in node.args]

    return [
        [places[id(root)] for root in roots],
        *((type(n).__name__, n.shape, own_data(n)) for n in everything),
    ]
