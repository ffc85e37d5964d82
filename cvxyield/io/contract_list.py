"""Contract lists, from a table or from the entries of a model file."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from cvxyield.errors import InputError, located
from cvxyield.io.impressions import table_format
from cvxyield.io.tabular.reader import read_table
from cvxyield.io.tabular.table import Table
from cvxyield.limits import MAX_CONTRACTS
from cvxyield.market.contracts import Contract

_ROLES = {
    "name": ("contract", "contract name", "line item", "advertiser", "contract id", "id"),
    "share": ("rho",),
    "count": ("impressions", "booked", "booked impressions", "goal"),
    "penalty": (),
    "gamma": (),
    "min_quality": ("quality floor",),
}


@dataclass(frozen=True)
class Booking:
    """A contract as it was written, and where."""

    place: str
    name: str
    share: float | None = None
    count: float | None = None
    penalty: float | None = None
    gamma: float | None = None
    min_quality: float | None = None

    def contract(self, impressions: int | None, default_penalty: float) -> Contract:
        with located(self.place):
            penalty = default_penalty if self.penalty is None else self.penalty
            return Contract(self.name, self._share(impressions), penalty, self.gamma)

    def _share(self, impressions: int | None) -> float:
        if self.count is None or (self.share is not None and impressions is None):
            if self.share is None:
                raise InputError(f"contract {self.name!r} needs a share or a count")
            return self.share
        if impressions is None:
            raise InputError(
                "a count needs the horizon; set `impressions` at the top of the model, or pass --impressions"
            )
        if not (0 <= self.count <= impressions and float(self.count).is_integer()):
            raise InputError(f"the count {self.count:g} must be a whole number up to the horizon of {impressions:,}")
        if self.share is not None and abs(self.share - self.count / impressions) > 0.005:
            raise InputError(f"the share {self.share:g} and the count {self.count:g} disagree; give only one")
        return self.count / impressions


def read_bookings(source: Any, **options: Any) -> list[Booking]:
    expected = [name for role, aliases in _ROLES.items() for name in (role, *aliases)]
    table = read_table(source, expected, table_format(options)).without_empty_rows()
    if len(table) > MAX_CONTRACTS:
        raise InputError(f"{table.source}: {len(table):,} contracts is above the limit of {MAX_CONTRACTS:,}")
    codes, names = table.labels(table.require("name", _ROLES["name"]), required=True)
    found = {role: table.find(role, aliases) for role, aliases in _ROLES.items() if role != "name"}
    columns = {role: column for role, column in found.items() if column is not None}
    if not {"share", "count"} & set(columns):
        raise table.lacks("'share' or 'count'")
    values = _values(table, columns)
    _check_total(table, columns, values)
    return [
        Booking(
            f"{table.source}, {table.row_word} {line}",
            names[codes[row]],
            **{role: float(column[row]) for role, column in values.items() if not np.isnan(column[row])},
        )
        for row, line in enumerate(table.lines)
    ]


def read_contracts(source: Any, impressions: int | None = None, **options: Any) -> list[Contract]:
    """From a table with `name`, and `share` or `count`; optionally `penalty` and `gamma`."""
    return [booking.contract(impressions, 0.0) for booking in read_bookings(source, **options)]


def _values(table: Table, columns: dict[str, int]) -> dict[str, Any]:
    roles = [role for role in columns if role != "count"]
    values = dict(zip(roles, table.dense([columns[role] for role in roles]), strict=True))
    if "count" in columns:
        values["count"] = table.dense([columns["count"]], whole=True)[0]
    return values


def _check_total(table: Table, columns: dict[str, int], values: dict[str, Any]) -> None:
    """A contract may really be named Total, so the closing row must add up before it is dropped."""
    role = "share" if "share" in columns else "count"
    if table.total_row is None:
        return
    try:
        stated = table.total_row.dense([columns[role]], whole=role == "count")[0][0]
    except InputError:
        return
    if abs(stated - np.nansum(values[role])) > 0.02 * abs(stated):
        raise table.total_row.error(
            0,
            columns[role],
            "the closing total is not the sum of the rows above; remove it, or if it is a contract, move it up",
        )
