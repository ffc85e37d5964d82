"""Which column plays which role. A guess is made only where it is safe, and is said."""

from __future__ import annotations

from collections.abc import Callable, Container, Iterable, Mapping
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from cvxyield.errors import InputError, listed, unknown
from cvxyield.io.tabular.cells import Cells
from cvxyield.io.tabular.headers import header_key, role_key
from cvxyield.io.tabular.options import mapping
from cvxyield.io.tabular.table import Table
from cvxyield.market.labels import EXACT_WHOLE


@dataclass(frozen=True)
class Role:
    """A part that a column can play, and the headers by which the column is known.

    `aliases` go from the most specific headers to the least. Headers separated by commas rank
    alike. If the role `is_amount`, passing over another column that could play it is worth a
    warning.
    """

    name: str
    aliases: tuple[str, ...] = ()
    is_amount: bool = False

    @property
    def ranks(self) -> list[list[str]]:
        return [[self.name], *(rank.split(", ") for rank in self.aliases)]


def names_of(roles: Iterable[Role]) -> list[str]:
    return [name for role in roles for rank in role.ranks for name in rank]


def named(table: Table, name: str) -> int | None:
    """Return the column with this header, spelt exactly or else in any case and spacing."""
    header = table.header or []
    found = [at for at, known in enumerate(header) if known == name]
    found = found or [
        at for at, known in enumerate(header) if header_key(known) == header_key(name) != ""
    ]
    if len(found) > 1:
        raise InputError(
            f"{table.source}: {len(found)} columns are named {name!r}; rename or remove all but one"
        )
    return found[0] if found else None


def mapped(table: Table, name: str) -> int | None:
    """Return the column that the user gave for `name`, or None if they said that there is none."""
    theirs = table.format.columns[name]
    if not theirs:
        return None
    column = named(table, theirs)
    if column is None:
        raise InputError(f"{table.source}: {unknown('column', theirs, table.header or [])}")
    return column


def candidates(table: Table, role: Role, reserved: Container[int] = ()) -> list[list[int]]:
    """Return the columns that could play `role`, by rank. A column plays only one role."""
    if role.name in table.format.columns:
        if (column := mapped(table, role.name)) is None:
            return []
        return [[column]]
    claimed = {header_key(theirs) for theirs in table.format.columns.values()}
    busy = {column for name, column in table.reading.taken.items() if name != role.name}
    free = {
        at: name
        for at, name in enumerate(table.header or [])
        if at not in reserved and at not in busy and header_key(name) not in claimed
    }
    ranks = []
    for names in role.ranks:
        keys = set(map(header_key, names))
        exact = [at for at, name in free.items() if name == role.name and names == [name]]
        ranks += [
            exact,
            [at for at, name in free.items() if {header_key(name), role_key(name)} & keys],
        ]
        ranks[-1] = [
            at for at in ranks[-1] if at not in exact and all(at not in rank for rank in ranks[:-1])
        ]
    return [rank for rank in ranks if rank]


def take(
    table: Table,
    role: Role,
    *,
    reserved: Container[int] = (),
    fits: Callable[[int], bool] | None = None,
) -> int | None:
    """Choose and record the column for `role`, or return None if there is none.

    Columns with cells, and columns that `fits` accepts, go first.
    """
    ranks = candidates(table, role, reserved)
    for test in (lambda column: bool(len(table.cells[column])), fits or (lambda _: True)):
        if sum(map(len, ranks)) > 1:
            ranks = [kept for rank in ranks if (kept := list(filter(test, rank)))] or ranks
    if not ranks:
        return None
    column = ranks[0][0]
    rivals = [
        other
        for rank in ranks
        for other in rank
        if not _same(table.cells[column], table.cells[other])
    ]
    if equals := [other for other in rivals if other in ranks[0]]:
        raise InputError(
            f"{table.source}: the columns {listed([table.title(at) for at in (column, *equals)])} "
            "could each be the "
            f"{role.name}; remove all but one, or "
            f"{mapping(role.name, (table.header or [])[column])}"
        )
    if role.is_amount:
        table.reading.mentioned |= {other for rank in ranks for other in rank}
    if rivals and role.is_amount:
        table.warn(
            f"took {table.title(column)} for the {role.name}, "
            f"and not {listed(list(map(table.title, rivals)))}; "
            f"to choose, {mapping(role.name)}"
        )
    table.reading.taken[role.name] = column
    return column


def require(
    table: Table,
    role: Role,
    *,
    reserved: Container[int] = (),
    fits: Callable[[int], bool] | None = None,
) -> int:
    if (column := take(table, role, reserved=reserved, fits=fits)) is None:
        raise lacks(table, repr(role.name), role.name)
    return column


def lacks(table: Table, what: str, role: str) -> InputError:
    header = table.header or []
    shown = ", ".join(map(repr, header[:12])) + (", ..." if len(header) > 12 else "") or "none"
    return InputError(
        f"{table.source}: no column for {what} (its headers: {shown}); "
        f"rename one, or {mapping(role)}"
    )


def warn_of_unused(
    table: Table, effects: Mapping[Role, str], reserved: Container[int] = ()
) -> None:
    """Name the columns that would change the answer, each with what ignoring it means."""
    for role, effect in effects.items():
        found = [
            at for rank in candidates(table, role, reserved) for at in rank if len(table.cells[at])
        ]
        if found := [column for column in found if column not in table.reading.taken.values()]:
            if len(found) > 1:
                subject = f"the columns {listed(list(map(table.title, found)))} are"
            else:
                subject = f"the column {table.title(found[0])} is"
            table.warn(f"{subject} not used: {effect}")


def check_ids(table: Table, column: int) -> None:
    """Refuse long ids that a spreadsheet or a float has rounded.

    Different ids may have merged, which cannot be undone.
    """
    cells = table.cells[column]
    if pa.types.is_floating(cells.values.type):
        exact = 2**24 if cells.values.type == pa.float32() else EXACT_WHOLE
        is_rounded = np.abs(np.asarray(cells.values)) > exact
    else:
        is_rounded = cells.matching(r"^\d\.\d+e\+\d\d$")
    if is_rounded.any():
        at = int(is_rounded.argmax())
        problem = (
            f"the id {cells.text(at)} has lost digits, so different ids may have merged; "
            "export ids as text"
        )
        raise table.error(cells.rows[at], column, problem)


def _same(one: Cells, other: Cells) -> bool:
    return one is other or (
        np.array_equal(one.rows, other.rows) and bool(one.values.equals(other.values))
    )
