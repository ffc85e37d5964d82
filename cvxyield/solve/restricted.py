"""The primal restricted to a list of moves. Its dual is the model's dual within a box of prices.

In the cone's variables x, the moves z, and rows that may be bought and sold at the sides of the
box:

    minimise    cost(x) + prices.(totals(x) - totals(z)) + charges.z + radii.(bought + sold)
    subject to  totals(z) + bought - sold = totals(x),   x in the cone,   usage z <= limits

The equations are in rows of the sample, and their multipliers are the changes in the prices'
scores.
"""

from __future__ import annotations

from typing import NamedTuple

import clarabel
import numpy as np
import scipy.sparse as sp

from cvxyield.arrays import Floats
from cvxyield.pricing.ties.moves import Moves
from cvxyield.solve.cone import Cone
from cvxyield.solve.conic import ENDLESS, solve_large_conic
from cvxyield.solve.fast.dual import Dual


class Restricted(NamedTuple):
    """The answer of the restricted primal.

    For each moving price, `changes` has the change in its score, and `lacking` the rows that its
    total still lacks. `parts` are by move, and `duals` by row of the moves' usage.
    """

    changes: Floats
    lacking: Floats
    totals: Floats
    parts: Floats
    duals: Floats


def solve_restricted(
    cone: Cone,
    dual: Dual,
    moves: Moves,
    prices: Floats,
    radii: Floats,
    rows: int,
    error: float,
    seconds: float | None,
) -> Restricted:
    form = cone.form
    count = len(dual.moving)
    pinned = dual.pinned
    columns = len(form.cost)
    free = count - pinned
    signed = moves.size + 2 * count
    # x counts from the totals before any move, and costs in usual radii, so that Clarabel meets no
    # large number.
    excess = dual.gradient(moves.start)
    origin = np.zeros(columns)
    origin[:free] = excess[pinned:]
    excess[pinned:] = 0.0
    unit = float(np.clip(np.median(radii), 1e-4 * dual.scale, dual.scale)) / rows

    cost = form.cost + form.square @ origin
    cost[:free] += dual.scaled(prices)[pinned:]
    costs = np.r_[cost, moves.charges - prices @ moves.effects, radii / rows, radii / rows] / unit
    square = sp.triu(form.square / unit, format="csc")
    square.resize((columns + signed, columns + signed))

    in_rows = sp.diags_array(dual.masses * rows)
    traded = sp.eye_array(count)
    wanted = in_rows @ sp.vstack([sp.csr_array((pinned, columns)), sp.eye_array(free, columns)])
    moved = in_rows @ sp.diags_array(1 / dual.units) @ moves.effects.tocsr()[dual.moving]
    blocks = [
        [-wanted, moved, traded, -traded],
        [form.matrix, None, None, None],
        [None, moves.usage, None, None],
    ]
    matrix = sp.vstack(
        [sp.block_array(blocks), -sp.eye_array(signed, columns + signed, k=columns)], format="csc"
    )
    room = (form.limits - form.matrix @ origin).clip(max=ENDLESS)
    uses = moves.limits
    limits = np.r_[-in_rows @ excess, room, uses, np.zeros(signed)]
    cones = [clarabel.ZeroConeT(count), *form.cones, clarabel.NonnegativeConeT(len(uses) + signed)]

    answer = solve_large_conic(
        square, costs, matrix, limits, cones, error / unit, seconds, is_fine=moves.is_allocation
    )
    _, parts, bought, sold = np.split(np.array(answer.x), np.cumsum([columns, moves.size, count]))
    changes = (-np.array(answer.z[:count]) * rows * unit).clip(-radii, radii)
    duals = np.array(answer.z[count + len(room) :][: len(uses)]) * unit
    return Restricted(changes, bought - sold, moves.start + moves.effects @ parts, parts, duals)
