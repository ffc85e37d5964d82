"""Contract lists, from a table or from the entries of a model file."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from cvxyield.arrays import Bools
from cvxyield.errors import InputError, listed, located, unknown
from cvxyield.io import contract_roles as roles
from cvxyield.io.contract_amounts import (
    budgets,
    past_deliveries,
    rates,
    what_is_consumed,
    with_gaps,
)
from cvxyield.io.contract_caps import line_caps
from cvxyield.io.contract_flights import flights
from cvxyield.io.contract_goals import Words, counts_of, line_words, percents_of, without_odd_cells
from cvxyield.io.contract_ids import line_ids, told_apart
from cvxyield.io.currencies import converted
from cvxyield.io.tabular.headers import role_key, whole_id
from cvxyield.io.tabular.numbers import dense
from cvxyield.io.tabular.options import mapping, table_format
from cvxyield.io.tabular.reader import read_table
from cvxyield.io.tabular.roles import (
    candidates,
    check_ids,
    lacks,
    names_of,
    require,
    take,
    warn_of_unused,
)
from cvxyield.io.tabular.summary_rows import without_listed_totals
from cvxyield.io.tabular.table import Table
from cvxyield.limits import MAX_CONTRACTS
from cvxyield.market.horizon import COUNTED, Horizon
from cvxyield.market.sales.contracts import Contract
from cvxyield.market.sales.line_types import event_unit, why_idle
from cvxyield.market.sales.rules import parse_rule
from cvxyield.market.sales.shortfall import default_for

# An ad server's export may hold many thousands of lines that owe nothing.
_MOST_LINES = 100_000
# A share and a count of one contract may differ by this much, as the share is often rounded.
_SHARE_AND_COUNT = 0.005


@dataclass(frozen=True)
class Booking:
    """A contract as it was written, and where.

    `terms` has the arguments of `Contract` that were given. `currency` is the one that its list
    names, where the model has none.
    """

    place: str
    name: str
    terms: dict[str, Any]
    min_quality: float | None = None
    currency: str | None = None

    @classmethod
    def of(cls, place: str, name: str, values: dict[str, Any]) -> Booking:
        terms = {
            key: value
            for key, value in values.items()
            if value is not None and key != "min_quality"
        }
        return cls(place, name, terms, values.get("min_quality"))

    def with_shortfall(self, cost: float | str) -> Booking:
        """Return the booking with this cost of shortfall, unless it states its own."""
        rate = self.terms.get("day_rate", self.terms.get("rate"))
        default = {"shortfall": default_for(cost, rate)}
        return replace(self, terms=default | self.terms)

    def contract(
        self, impressions: int | None, default_penalty: float, *, may_wait: bool = False
    ) -> Contract:
        """Make the contract. If it `may_wait` for a forecast, a count needs no `impressions`."""
        with located(self.place):
            terms: dict[str, Any] = {"penalty": default_penalty} | self.terms
            share = terms.pop("share", None)
            count = terms.pop("count", None)
            if "budget" in terms and count is not None:
                return Contract(self.name, count=count, **terms)
            if count is None or (share is not None and impressions is None):
                return Contract(self.name, share, **terms)
            counted = Contract(self.name, count=count, **terms)
            if counted.is_sponsorship or (may_wait and impressions is None):
                if share is None:
                    return counted
                return Contract(self.name, share, **terms)
            if impressions is None:
                raise InputError(
                    "a count needs the horizon; set `impressions` at the top of the model, "
                    "or pass --impressions"
                )
            if count > impressions and not counted.may_pass_horizon:
                raise InputError(
                    f"the count {count:g} must be a whole number up to the horizon "
                    f"of {impressions:,}"
                )
            if share is not None and abs(share - count / impressions) > _SHARE_AND_COUNT:
                raise InputError(
                    f"the share {share:g} and the count {count:g} disagree; give only one"
                )
            return Contract(self.name, count / impressions, **terms)


def read_bookings(
    source: Any, horizon: Horizon = COUNTED, zone: str | None = None, /, **options: Any
) -> list[Booking]:
    """Read a booking from each line of a contract list.

    Without a dated `horizon`, dates and rules that cannot be read are passed over with a warning.
    """
    table, name, columns = _lines(source, options)
    check_ids(table, name)
    codes, labels = table.labels(name, required=True)
    listed_names = [whole_id(labels[code]) for code in codes]
    ids = line_ids(table, listed_names)
    names = told_apart(table, listed_names, ids)
    words = line_words(table, names, columns.get("count"), columns.get("percent"))
    consumed = what_is_consumed(table)
    is_consuming = np.array([bool(each) for each in consumed])
    # A line that is sold by events may yet be booked, once the log has given their rates.
    units = [
        None if own or event_unit(unit) else unit
        for own, unit in zip(consumed, words["unit"], strict=True)
    ]
    lines = zip(words["type"], words["status"], units, strict=True)
    is_idle = np.array([bool(why_idle(*line)) for line in lines])
    terms = words | {"consumes": consumed} | _amounts(table, columns, words, is_idle, is_consuming)
    terms |= _book_terms(table, horizon.is_dated, zone, is_idle, words["unit"])
    terms["id"] = ids
    _in_one_currency(table, terms, is_idle)
    _warn_of_unused(table)
    table.report(f"{len(table):,} contracts")
    bookings = []
    for row, line in enumerate(names):
        booking = Booking.of(table.place(row), line, {key: terms[key][row] for key in terms})
        bookings.append(replace(booking, currency=table.reading.currency))
    if len(bookings) <= MAX_CONTRACTS:
        return bookings
    is_outside = np.array([_is_outside(booking, horizon, zone) for booking in bookings])
    return [bookings[row] for row in _within_limit(table, is_idle | is_outside)]


def _lines(source: Any, options: dict[str, Any]) -> tuple[Table, int, dict[str, int]]:
    """Return the table without totals, its column of names, and by role its columns of amounts."""
    amounts = [roles.PERCENT, roles.SHARE, roles.COUNT, roles.DAY_RATE, *roles.TERMS]
    headers = names_of([roles.NAME, roles.DELIVERED, roles.BUDGET, *amounts])
    table = read_table(source, headers, table_format(options)).without_empty_rows()
    known = [role.name for role in roles.ROLES]
    for key in table.format.columns.keys() - known:
        table.warn(f"in columns, {unknown('role', key, known)}")
    name = require(table, roles.NAME)
    amounts += [roles.BUDGET] * bool(candidates(table, roles.CONSUMES))
    columns = {role.name: at for role in amounts if (at := take(table, role)) is not None}
    size = next((role for role in ("count", "share", "percent", "budget") if role in columns), None)
    if size is None:
        raise lacks(table, "'share' or 'count'", "count")
    if len(table) > _MOST_LINES:
        raise InputError(
            f"{table.source}: {len(table):,} contracts is above the limit of {MAX_CONTRACTS:,}"
        )
    table = without_listed_totals(table, name, columns[size], whole=size == "count")
    return table.without_empty_rows(), name, columns


def read_contracts(source: Any, impressions: int | None = None, **options: Any) -> list[Contract]:
    """Read a contract list.

    Parameters
    ----------
    source : path or DataFrame
        A table with `name`, and `share` or `count`; optionally any other argument of `Contract`.
    impressions : int, optional
        The horizon, by which counts are divided. A list with dates can leave that to its
        publisher's forecast.
    **options
        Table options, such as ``columns={"count": "Goal"}``.

    Returns
    -------
    list of Contract

    Raises
    ------
    InputError
        With the row and the column that cannot be read.
    """
    bookings = read_bookings(source, **options)
    has_dates = any(booking.terms.keys() & {"start", "end"} for booking in bookings)
    return [booking.contract(impressions, 0.0, may_wait=has_dates) for booking in bookings]


def _within_limit(table: Table, owes_nothing: Bools) -> Sequence[int]:
    live = int((~owes_nothing).sum())
    if live > MAX_CONTRACTS:
        raise InputError(
            f"{table.source}: {live:,} contracts is above the limit of {MAX_CONTRACTS:,}"
        )
    table.warn(
        f"{owes_nothing.sum():,} lines owe nothing, and were dropped to keep within "
        f"{MAX_CONTRACTS:,} contracts"
    )
    return np.flatnonzero(~owes_nothing).tolist()


def _is_outside(booking: Booking, horizon: Horizon, zone: str | None) -> bool:
    """Say whether the booking's flight misses the model's dates.

    A booking with wrong dates is kept, so that a later error names it.
    """
    dates: dict[str, Any] = {key: booking.terms.get(key) for key in ("start", "end", "status")}
    try:
        flight = Contract(booking.name, 0.0, **dates).flight(horizon, zone)
    except InputError:
        return False
    return horizon.why_outside(*flight) is not None


def _in_one_currency(table: Table, terms: dict[str, list[Any]], is_idle: Bools) -> None:
    """Convert the rates and the costs of shortfall. An idle line's money is never used."""
    taken = table.reading.taken
    for role in terms.keys() & {"rate", "day_rate", "shortfall"}:
        stated = np.array(terms[role], dtype=float)
        column = taken[role if role in taken else "rate"]
        live = converted(table, column, np.where(is_idle, np.nan, stated))
        terms[role] = with_gaps(np.where(is_idle, stated, live))


def _amounts(
    table: Table,
    columns: dict[str, int],
    words: dict[str, Any],
    is_idle: Bools,
    is_consuming: Bools,
) -> dict[str, list[Any]]:
    for column in columns.values():
        without_odd_cells(table, column, is_idle)
    plain = [role for role in columns if role not in ("count", "percent", "budget")]
    values = dict(zip(plain, dense(table, [columns[role] for role in plain]), strict=True))
    amounts: dict[str, list[Any]] = {}
    if "count" in columns:
        amounts["count"] = counts_of(table, columns["count"], words, is_idle)
    if "percent" in columns:
        percents = percents_of(table, columns["percent"], is_idle)
        counts = amounts.get("count", percents)
        amounts["count"] = [
            percent or count for percent, count in zip(percents, counts, strict=True)
        ]
    if "budget" in columns:
        amounts["budget"] = budgets(table, columns["budget"], is_idle, is_consuming)
    amounts |= past_deliveries(table, words["unit"], is_consuming, is_idle)
    return amounts | {role: with_gaps(cells) for role, cells in values.items()}


def _warn_of_unused(table: Table) -> None:
    warn_of_unused(table, roles.UNUSED)
    known = {
        at
        for role in (
            *roles.UNUSED,
            roles.UNIT,
            roles.COST_TYPE,
            roles.CURRENCY,
            *roles.EVENTS.values(),
        )
        for rank in candidates(table, role)
        for at in rank
    }
    known |= {*table.reading.taken.values(), *table.reading.mentioned}
    others = [
        table.title(at)
        for at, name in enumerate(table.header or [])
        if at not in known and len(table.cells[at]) and not roles.HARMLESS.fullmatch(role_key(name))
    ]
    if others:
        if len(others) > 1:
            subject = f"the columns {listed(others, 30)} are"
        else:
            subject = f"the column {others[0]} is"
        table.warn(
            f"{subject} not used; if one holds a term, state it in a column that is read, "
            f"or {mapping('ROLE')}"
        )


def without_daily_caps(bookings: list[Booking], file: object) -> list[Booking]:
    """Drop the daily caps with a warning, for a model that has no days to count by."""
    if any(booking.terms.get("daily_cap") for booking in bookings):
        warnings.warn(
            f"{file}: a daily cap needs a model with a `start` and an `end`. "
            "That column is not used",
            stacklevel=2,
        )
    return [replace(booking, terms=booking.terms | {"daily_cap": None}) for booking in bookings]


def _book_terms(
    table: Table, is_dated: bool, zone: str | None, is_idle: Bools, units: Words
) -> dict[str, list[Any]]:
    terms: dict[str, list[Any]] = {}
    readers: list[tuple[Callable[[Table, Bools], dict[str, list[Any]]], bool]] = [
        (partial(flights, zone=zone), is_dated),
        (_rules, is_dated),
        (line_caps, True),
        (partial(rates, units=units), False),
    ]
    for read, is_needed in readers:
        taken = dict(table.reading.taken)
        try:
            terms |= read(table, is_idle)
        except InputError as error:
            if is_needed:
                raise
            table.reading.mentioned |= set(table.reading.taken.values())
            table.reading.taken = taken
            warnings.warn(f"{error}. That column is not used", stacklevel=2)
    return terms


def _rules(table: Table, is_idle: Bools) -> dict[str, list[Any]]:
    if (column := take(table, roles.TARGETING)) is None:
        return {}
    rules = table.texts(column)
    for row, rule in enumerate(rules):
        try:
            parse_rule(rule)
        except InputError as error:
            if not is_idle[row]:
                raise table.error(row, column, str(error)) from None
            rules[row] = ""
    return {"targeting": [rule or None for rule in rules]}
