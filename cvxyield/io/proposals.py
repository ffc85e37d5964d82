"""Proposals from a list, quoted together."""

from __future__ import annotations

from typing import Any

from cvxyield.errors import InputError
from cvxyield.evaluate.tasks import Progress
from cvxyield.io.contract_list import read_bookings, without_daily_caps
from cvxyield.market.publisher import Publisher
from cvxyield.market.sales.contracts import Contract
from cvxyield.model.model import Model
from cvxyield.studies.proposals import Proposals, choose_among


def quote_proposals(
    model: Model,
    proposals: Any,
    *,
    tolerance: float = 1e-7,
    progress: Progress | None = None,
    seed: int = 0,
    **options: Any,
) -> Proposals:
    """Quote each proposal, and choose the best set.

    Each deal is taken whole or not at all, and no signed line falls further short. If the forecast
    cannot fill the signed book, each line may end short at the cost of its rate, with a warning.

    Parameters
    ----------
    model : Model
        With a horizon and a finite gamma.
    proposals : path, DataFrame or list of Contract
        A contract list, in which each line has a `rate`. A column of the log with a proposal's name
        has its qualities. Otherwise its quality is 0.
    tolerance : float
        Of each solve.
    progress : callable, optional
        Called as ``progress(done, total)``.
    seed : int
        Of the futures.
    **options
        Table options, such as ``columns={"count": "Goal"}``.

    Returns
    -------
    Proposals
        Its `proposals` each have a quote's figures, `name`, `pays` and `chosen`, and if declined a
        `reason` and the `rate_needed`. The chosen set has the `gain`, in money over the term, and
        no set has more than the `gain_bound`. Also `to_frame()`.

    Raises
    ------
    InputError
        If the list cannot be read, or the model has no horizon.

    Examples
    --------
    >>> exchange = cy.Exchange.single(cy.Curve.from_points([1.0], [0.002]))
    >>> publisher = cy.Publisher([cy.Contract("a", 0.5)], exchange=exchange, impressions=1000)
    >>> model = cy.Model(publisher, cy.Scenarios.from_array(["a"], [[0.001], [0.003]]))
    >>> offers = [cy.Contract("b", count=400, rate=5), cy.Contract("c", count=300, rate=9)]
    >>> cy.quote_proposals(model, offers)
    Proposals(2, chosen=['c'], gain=2.1)
    """
    if isinstance(proposals, list | tuple):
        if not all(isinstance(each, Contract) for each in proposals):
            raise InputError("proposals must be a file, a DataFrame, or a list of Contract")
        return choose_among(model, proposals, tolerance, progress, seed)
    contracts = read_proposals(proposals, model.publisher, options)
    return choose_among(model, contracts, tolerance, progress, seed)


def read_proposals(source: Any, publisher: Publisher, options: dict[str, Any]) -> list[Contract]:
    """Read proposals as any contract list, except that no status keeps a line out.

    A proposal is a draft by its nature.
    """
    options = {"currency": publisher.currency} | options
    options["columns"] = {"status": ""} | dict(options.get("columns", {}))
    bookings = read_bookings(source, publisher.horizon, publisher.timezone, **options)
    if not publisher.horizon.is_dated:
        bookings = without_daily_caps(bookings, source)
    return [booking.contract(None, 0.0, may_wait=True) for booking in bookings]
