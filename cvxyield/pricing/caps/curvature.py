"""The Hessian of a pass under caps, in the prices alone.

It is first formed in the prices p and the multipliers m together. The multipliers follow the
prices, so they are eliminated:  H = H_pp - H_pm inverse(H_mm) H_mp.

A bent view of weight w adds, for any two unknowns that move its options' scores by a and b,

    w bend (parts.a) (parts.b)  +  w (1 - sold) / temperature (t.(a b) - (t.a) (t.b) / sum(t))

where t are the weights of the options that tie. A price of the exchange acts against all parts.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from cvxyield.arrays import Floats, Ints, Records
from cvxyield.compiler import inlined, kernel, record, signed
from cvxyield.pricing.caps.options import Options
from cvxyield.pricing.caps.visits import Work, is_bent
from cvxyield.pricing.passes.parallel import map_ranges

# The multipliers are eliminated for so many prices at a time, which bounds the memory.
_COLUMNS = 128
# Two cells of the same views make H_mm singular, so this part of its diagonal is added.
_RIDGE = 1e-9
# The elimination may cancel nearly all of H_pp. This part of its diagonal stays, so that the error
# in the rest cannot make the Hessian indefinite.
_KEPT = 1e-6
# With more prices than this, one thread forms H_pp, since each would need a copy.
_MOST_SHARED = 300
# One `unknown` moves the score of one `option` of a view by `slope`. `part` is the option's part of
# the view, and `weight` its weight in the tie.
_TERM = record(unknown=np.int64, option=np.int64, slope=float, part=float, weight=float)


class Columns(NamedTuple):
    """A sparse matrix by columns, as compiled code reads it."""

    starts: Ints
    places: Ints
    values: Floats

    @classmethod
    def of(cls, matrix: Any) -> Columns:
        return cls(
            matrix.indptr.astype(np.int64, copy=False),
            matrix.indices.astype(np.int64, copy=False),
            matrix.data,
        )


class Effects(NamedTuple):
    """What a unit of mass adds to the totals: on each option, and sold or earned on each view.

    `members` has a column for each cell, with its options. `owners` has each option's view.
    """

    given: Columns
    sold: Columns
    revenue: Columns
    members: Columns
    owners: Ints


class _Pass(NamedTuple):
    """The unknowns are the moving prices and then the cells. `unknowns` has each total's, or -1."""

    options: Options
    effects: Effects
    work: Work
    temperature: float
    unknowns: Ints
    prices: int


def price_hessian(
    options: Options, effects: Effects, work: Work, temperature: float, moving: Ints, size: int
) -> Floats:
    """Return the Hessian in the `moving` prices. `size` is the number of totals."""
    count = len(moving)
    unknowns = np.full(size, -1)
    unknowns[moving] = np.arange(count)
    swept = _Pass(options, effects, work, temperature, unknowns, count)
    widest = int(np.diff(options.starts).max()) + 2
    longest = max(int(np.diff(each.starts).max(initial=0)) for each in effects[:3])
    most_terms = widest * (longest + options.cells.shape[1])

    def of_views(first: int, stop: int) -> Floats:
        hessian = np.zeros((count, count))
        _add_views(swept, first, stop, np.zeros(most_terms, _TERM), hessian)
        return hessian

    def of_cells(first: int, stop: int) -> Any:
        return _cell_rows(swept, first, stop, np.zeros(most_terms, _TERM))

    if count > _MOST_SHARED:
        hessian = of_views(0, len(options.weights))
    else:
        hessian = np.sum(map_ranges(options.starts + np.arange(len(options.starts)), of_views), 0)
    if len(options.limits):
        rows = sp.vstack(map_ranges(effects.members.starts, of_cells), format="csr")
        hessian += np.diag(_KEPT * hessian.diagonal()) - _through_multipliers(rows, count)
    np.fill_diagonal(hessian, hessian.diagonal().clip(0))
    return hessian


def _cell_rows(swept: _Pass, first: int, stop: int, terms: Records) -> Any:
    """Return these cells' rows of the whole Hessian.

    A cell whose multiplier is 0 has an empty row.
    """
    width = swept.prices + len(swept.options.limits)
    capacity = 8 * (stop - first + 1)
    while True:
        starts = np.zeros(stop - first + 1, np.int64)
        rows = Columns(starts, np.empty(capacity, np.int64), np.empty(capacity))
        if _fill_cell_rows(swept, first, terms, np.full(width, -1), rows):
            entries = rows.values[: starts[-1]], rows.places[: starts[-1]], starts
            return sp.csr_array(entries, (stop - first, width))
        capacity *= 4


def _through_multipliers(rows: Any, count: int) -> Any:
    """Return H_pm inverse(H_mm) H_mp, from the cells' rows."""
    diagonal = rows.diagonal(count)
    cells = np.flatnonzero(diagonal > 0)
    if not len(cells):
        return 0.0
    rows = rows[cells]
    link = rows[:, :count]
    ridge = _RIDGE * (diagonal[cells] + diagonal[cells].mean())
    if rows.nnz == link.nnz + len(cells):
        return (link.T @ (sp.diags_array(1 / (diagonal[cells] + ridge)) @ link)).toarray()
    factor = splu(sp.csc_array(rows[:, count + cells] + sp.diags_array(ridge)))
    link = sp.csc_array(link)
    pieces = (link[:, at : at + _COLUMNS].toarray() for at in range(0, count, _COLUMNS))
    return np.hstack([link.T @ factor.solve(piece) for piece in pieces])


@kernel
def _add_views(swept: _Pass, first: int, stop: int, terms: Records, hessian: Floats) -> None:
    for view in range(first, stop):
        count = _list_terms(swept, view, terms, False) if is_bent(swept.work, view) else 0
        for one in range(count):
            for two in range(count):
                rate = _rate(
                    swept, view, terms[one], terms[two].option, terms[two].part, terms[two].weight
                )
                hessian[terms[one].unknown, terms[two].unknown] += rate * terms[two].slope


@kernel
def _fill_cell_rows(swept: _Pass, first: int, terms: Records, slots: Ints, rows: Columns) -> bool:
    """Fill in the cells' rows of the Hessian, or return False if `rows` is too short.

    `slots` is working space, which holds each unknown's last entry.
    """
    work = swept.work
    members = swept.effects.members
    filled = 0
    for row in range(len(rows.starts) - 1):
        cell = first + row
        stop = members.starts[cell + 1] if work.multipliers[cell] > 0 else 0
        for at in range(members.starts[cell], stop):
            option = signed(members.places[at])
            view = swept.effects.owners[option]
            if not (work.parts[option] > 0 and is_bent(work, view)):
                continue
            count = _list_terms(swept, view, terms, True)
            if filled + count > len(rows.values):
                return False
            for term in terms[:count]:
                if slots[term.unknown] < rows.starts[row]:
                    slots[term.unknown] = filled
                    rows.places[filled] = term.unknown
                    rows.values[filled] = 0.0
                    filled += 1
                rate = _rate(swept, view, term, option, work.parts[option], work.weights[option])
                rows.values[slots[term.unknown]] -= rate
        rows.starts[row + 1] = filled
    return True


@inlined
def _rate(swept: _Pass, view: int, term: Records, option: int, part: float, weight: float) -> float:
    """Evaluate the module's formula for a term and a unit of an option's score."""
    found = swept.work.views[view]
    rate = found.bend * term.part * part
    if found.sharing > 0:
        tie = term.weight * ((term.option == option) - weight / found.sharing)
        rate += (1 - found.sold) * tie / swept.temperature
    return swept.options.weights[view] * rate * term.slope


@inlined
def _list_terms(swept: _Pass, view: int, terms: Records, with_cells: bool) -> int:
    """List how the unknowns move the view's options in `terms`, and return the count."""
    options = swept.options
    effects = swept.effects
    work = swept.work
    count = signed(0)
    for option in range(options.starts[view], options.starts[view + 1]):
        part = work.parts[option]
        weight = work.weights[option]
        if part <= 0:
            continue
        count = _list_column(swept, effects.given, option, option, part, weight, terms, count)
        for column in range(options.cells.shape[1] * with_cells):
            cell = options.cells[option, column]
            if cell >= 0 and work.multipliers[cell] > 0:
                _set_term(terms[count], swept.prices + cell, option, -1.0, part, weight)
                count += 1
    found = work.views[view]
    if found.bend > 0:
        count = _list_column(swept, effects.sold, view, -1, -1.0, 0.0, terms, count)
        count = _list_column(swept, effects.revenue, view, -1, -found.slope, 0.0, terms, count)
    return count


@inlined
def _list_column(
    swept: _Pass,
    matrix: Columns,
    column: int,
    option: int,
    part: float,
    weight: float,
    terms: Records,
    count: int,
) -> int:
    for at in range(matrix.starts[column], matrix.starts[column + 1]):
        unknown = swept.unknowns[matrix.places[at]]
        if unknown >= 0:
            _set_term(terms[count], unknown, option, matrix.values[at], part, weight)
            count += 1
    return count


@inlined
def _set_term(
    term: Records, unknown: int, option: int, slope: float, part: float, weight: float
) -> None:
    term.unknown = unknown
    term.option = option
    term.slope = slope
    term.part = part
    term.weight = weight
