"""Lines that are sold by the click or the viewable impression, with rates from a traffic report."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from cvxyield.market.sales.book import Book, Terms
from cvxyield.market.sales.contracts import Contract
from cvxyield.market.traffic.event_rates import RateTable, fit_rates, shrunk_ratio
from cvxyield.market.traffic.scenarios import Scenarios


def with_event_rates(
    contracts: Sequence[Contract], log: Scenarios | None, book: Book
) -> tuple[Contract, ...]:
    """Give each line that awaits rates those of the log, scaled to the line's own history.

    Where the log has no rates, a line gets the rate of its history. A line with neither stays as it
    is.
    """
    if log is None or not any(contract.awaited_unit for contract in contracts):
        return tuple(contracts)
    rows = book.timed((log.source or log).at_hand)
    units = {contract.awaited_unit for contract in contracts}
    tables = {unit: fit_rates(rows, unit) for unit in units if unit}
    rated = list(contracts)
    for place, contract in enumerate(contracts):
        if unit := contract.awaited_unit:
            rated[place] = _rated(contract, tables[unit], rows)
    return tuple(rated)


def _rated(contract: Contract, table: RateTable | None, log: Scenarios) -> Contract:
    served = contract.served
    had = contract.delivered
    if table is None:
        if not (served and had):
            return contract
        return replace(contract, event_rates=RateTable(min(had / served, 1.0)))
    if not served:
        return replace(contract, event_rates=table, delivered=had if served is None else had or 0)
    expected = served * _mean_rate(contract, table, log)
    if had is None:
        return replace(contract, event_rates=table, delivered=round(expected), is_estimated=True)
    return replace(contract, event_rates=table.scaled(shrunk_ratio(had, expected)))


def _mean_rate(contract: Contract, table: RateTable, log: Scenarios) -> float:
    """Return the mean rate over the log's impressions that the line's rule allows."""
    alone = Book((Terms(contract.name, targeting=contract.targeting),))
    classes, allowed = alone.eligibility(log, heeds_flights=False)
    weights = log.weights * allowed[classes, 0]
    if weights.any():
        return float(weights @ table.values(log) / weights.sum())
    return table.usual
