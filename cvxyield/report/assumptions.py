"""What a plan takes for granted, in words for someone who did not write the model."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from cvxyield.errors import listed
from cvxyield.market.forecast.study import DEFAULT_SPREAD, study_of
from cvxyield.market.times import DAY, in_words
from cvxyield.model.model import Model
from cvxyield.pricing.plan import Plan
from cvxyield.report.digits import percent
from cvxyield.studies.risks import Risk


def assumptions(model: Model, plan: Plan, risk: Risk, *, has_quality: bool) -> list[str]:
    return [
        _traffic(model),
        _futures(model, risk),
        *_exchange(plan),
        *_contracts(model),
        *_quality(model, plan) * has_quality,
    ]


def _traffic(model: Model) -> str:
    rows = model.scenarios.at_hand
    publisher = model.publisher
    if publisher.horizon.is_dated and rows.source is not None and rows.source.times is not None:
        first, last = (
            in_words(time // DAY * DAY)
            for time in (rows.source.times.min(), rows.source.times.max())
        )
        study = study_of(rows, publisher.book)
        how = "follow the level and the trend" if study and study.follows_level else "be like that"
        return f"Traffic will {how} of the log, which runs from {first} to {last}"
    origin = "drawn from the model's user types" if rows.generated else "that it was solved on"
    if publisher.impressions:
        nominal = ""
    else:
        nominal = ". The model states no horizon, so amounts are for a million impressions"
    return f"Traffic will be like the {len(model.scenarios):,} impressions {origin}{nominal}"


def _futures(model: Model, risk: Risk) -> str:
    solved = f"Chances and ranges are from {risk.futures} futures, each planned anew"
    if risk.is_calibrated:
        return f"{solved}. They stray as far as the forecast did when it was tried on its own log"
    if not model.publisher.horizon.is_dated:
        return f"{solved}. Without dates they seldom stray from the forecast"
    return f"{solved}. The log is too short to try the forecast on, {DEFAULT_SPREAD}"


def _exchange(plan: Plan) -> Iterator[str]:
    exchange = plan.exchange
    if not exchange.is_open:
        return
    if exchange.shading:
        yield (
            f"Buyers bid {percent(exchange.shading)} under their value, "
            "and rise to a floor up to that value"
        )
    else:
        yield (
            "Buyers answer each floor as the model's bids or tests show, "
            f"in a {exchange.rule} auction"
        )
    if exchange.revenue_share:
        yield (
            f"The exchange keeps {percent(exchange.revenue_share)} of each payment, "
            "which is taken off its revenue"
        )
    yield "Exchange revenue is that of a floor set for each impression"


def _contracts(model: Model) -> Iterator[str]:
    publisher = model.publisher
    owing = [
        contract
        for contract, share in zip(publisher.contracts, publisher.shares, strict=True)
        if share
    ]
    unrated = [
        repr(contract.name)
        for contract in owing
        if contract.rate is None and contract.day_rate is None
    ]
    if len(unrated) < len(owing):
        yield (
            "A contract pays its rate for what it gets; "
            "a cost of shortfall has the lost rate in it, and the cash counts that loss once"
        )
    if any(contract.day_rate for contract in owing):
        yield "A line that is sold by the day pays for each day of its flight within these dates"
    if rated := [repr(contract.name) for contract in owing if contract.event_rates]:
        yield (
            f"The clicks or viewable impressions of {listed(rated)} are expected at the rates that "
            "the log has by segment, scaled to each line's own history where it has one"
        )
    if unrated:
        whose = "the contracts" if len(unrated) == len(owing) else listed(unrated)
        yield f"The cash leaves out what is paid for {whose}, as the model has no rate (CPM) there"


def _quality(model: Model, plan: Plan) -> list[str]:
    if model.gamma == np.inf:
        return ["Quality comes before any money (gamma is infinite), so it has no worth in money"]
    least = plan.gammas.min()
    most = plan.gammas.max()
    worth = f"{least:g}" if least == most else f"from {least:g} to {most:g}"
    return [f"A unit of quality is worth {worth} {model.publisher.currency or 'in money'} (gamma)"]
