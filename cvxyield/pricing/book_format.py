"""A book's terms and outlook within a plan's file."""

from __future__ import annotations

import math
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from cvxyield.arrays import tidy
from cvxyield.errors import InputError
from cvxyield.limits import MAX_HORIZON, finite_number, whole_number
from cvxyield.market.horizon import Horizon
from cvxyield.market.sales.book import Book, Terms
from cvxyield.market.sales.caps import Cap, cap_document
from cvxyield.market.sales.contracts import Contract
from cvxyield.market.sales.standing import Standing
from cvxyield.market.times import in_words
from cvxyield.market.traffic.event_rates import RateTable
from cvxyield.market.traffic.outlook import Outlook

_TERMS = ("targeting", "shortfall", "rate")


def book_document(book: Book, impressions: int | None, outlook: Outlook) -> dict[str, Any] | None:
    """Return the book as JSON values, or None for the paper's book.

    A counted horizon's outlook is left out, since it follows from the plan's totals.
    """
    if book.is_plain:
        return None
    horizon = book.horizon
    contracts = [_terms_document(terms, book) for terms in book.terms]
    expected = {key: np.asarray(value).tolist() for key, value in vars(outlook).items()}
    document: dict[str, Any] = {**_dates(horizon.start, horizon.end, horizon)}
    if book.other_caps:
        document["caps"] = [cap_document(cap) for cap in book.other_caps]
    return document | {
        "timezone": book.zone,
        "impressions": impressions,
        "contracts": contracts,
        "outlook": expected if horizon.is_dated else None,
    }


def _terms_document(terms: Terms, book: Book) -> dict[str, Any]:
    """Return one contract's terms as JSON values. Optional terms are written only if set."""
    entry: dict[str, Any] = {**_dates(terms.start, terms.end, book.horizon)}
    entry |= {key: getattr(terms, key) for key in _TERMS}
    entry["implied"] = terms.name in book.implied
    if terms.frequency_cap:
        entry["frequency_cap"] = terms.frequency_cap
    if terms.percent is not None:
        entry["percent"] = terms.percent
    if terms.measure:
        entry["measure"] = asdict(terms.measure)
    if terms.is_budget:
        entry["is_budget"] = True
    if terms.on_target_only:
        entry["on_target_only"] = True
    return entry


def _dates(start: float, end: float, horizon: Horizon) -> dict[str, str | None]:
    if math.isinf(start):
        return {"start": None, "end": None}
    # A flight that lies outside the horizon is kept as a second on that side of it.
    if start == end == horizon.start:
        start -= 1
    elif start == end:
        end += 1
    return {"start": in_words(start), "end": in_words(end, is_end=True)}


def read_standing(entry: dict[str, Any]) -> Standing:
    goal, start, end = (
        None if entry[key] is None else finite_number(key, entry[key])
        for key in ("goal", "start", "end")
    )
    listed = entry["listed"] and tidy(finite_number("listed", entry["listed"], 0, MAX_HORIZON))
    had = finite_number("had", entry["had"], 0)
    part = finite_number("part", entry["part"], 0, 1)
    return Standing(
        goal,
        had,
        part,
        listed,
        bool(entry["is_assumed"]),
        start,
        end,
        entry["idle"] and str(entry["idle"]),
        entry.get("id") and str(entry["id"]),
        bool(entry.get("is_whole", True)),
    )


def read_book(
    document: dict[str, Any] | None, names: tuple[str, ...], standings: tuple[Standing, ...]
) -> tuple[Book, int | None, Outlook | None]:
    """Return the book, and the horizon's impressions and the outlook where the file has them."""
    if document is None:
        return Book.plain(names), None, None
    entries = list(zip(names, document["contracts"], strict=True))
    contracts = [
        Contract(name, 0, **{key: entry[key] for key in ("start", "end", *_TERMS)})
        for name, entry in entries
    ]
    for at, standing in enumerate(standings):
        cap = document["contracts"][at].get("frequency_cap")
        contracts[at] = replace(
            contracts[at], status="paused" if standing.idle else None, frequency_cap=cap
        )
    for at, (name, entry) in enumerate(entries):
        if entry.get("percent") is not None:
            percent = finite_number(f"the percent of {name!r}", entry["percent"], 0, 100)
            contracts[at] = replace(contracts[at], type="sponsorship", count=percent)
        if entry.get("measure"):
            contracts[at] = replace(contracts[at], **_measure(entry["measure"]))
        if entry.get("on_target_only"):
            contracts[at] = replace(contracts[at], on_target_only=True)
        if entry.get("is_budget"):
            contracts[at] = replace(contracts[at], budget=0)
    caps = [Cap(**entry) for entry in document.get("caps", ())]
    book = Book.of(contracts, document["start"], document["end"], document["timezone"], caps)
    if book.horizon.is_dated != bool(document["outlook"]):
        raise InputError("the plan's book is damaged; solve and save the plan again")
    implied = frozenset(name for name, entry in entries if entry["implied"])
    count = document["impressions"] and whole_number(
        "impressions", document["impressions"], 1, MAX_HORIZON
    )
    outlook = document["outlook"] and _outlook(document["outlook"], len(names))
    return replace(book, implied=implied), count, outlook


def _measure(entry: dict[str, Any]) -> dict[str, Any]:
    """Return the arguments that give a `Contract` this stored measure."""
    rates = entry["rates"]
    if not rates:
        return {"consumes": entry["consumes"], "unit": entry["unit"]}
    cells = tuple(
        (tuple(map(str, values)), finite_number("a rate", rate, 0, 1))
        for values, rate in rates["cells"]
    )
    usual = finite_number("the usual rate", rates["usual"], 0, 1)
    table = RateTable(usual, tuple(map(str, rates["columns"])), cells)
    return {"event_rates": table, "unit": entry["unit"]}


def _outlook(document: dict[str, Any], contracts: int) -> Outlook:
    arrays = [np.array(document[key], float) for key in ("traffic", "supply", "eligible")]
    traffic, supply, eligible = arrays
    fits = traffic.ndim == 1 and supply.shape == eligible.shape == (len(traffic), contracts)
    if not fits or not all(np.isfinite(array).all() and array.min() >= 0 for array in arrays):
        raise InputError(
            "the plan's outlook does not fit its contracts; solve and save the plan again"
        )
    start = finite_number("the start", document["start"])
    step = finite_number("the step", document["step"], 1)
    return Outlook(start, step, traffic, supply, eligible)
