"""Write a publisher as a self-contained TOML model."""

from __future__ import annotations

from datetime import date, datetime
from types import NoneType
from typing import Any

import tomli_w

from cvxyield.errors import InputError
from cvxyield.files import PathLike, write_atomically
from cvxyield.io.schema import LAST_AVERAGING_VERSION
from cvxyield.limits import MAX_MODEL_BYTES
from cvxyield.market.demand.curves import curve_points
from cvxyield.market.demand.exchange import Exchange
from cvxyield.market.forecast.method import AVERAGE, LEVEL, Event
from cvxyield.market.forecast.study import study_of
from cvxyield.market.publisher import Publisher
from cvxyield.market.sales.caps import FIRST_PERIODS, cap_document
from cvxyield.market.sales.contracts import Contract
from cvxyield.market.sales.line_caps import frequency_caps
from cvxyield.market.sales.rules import is_joined_by_words
from cvxyield.market.traffic.supply import UserType

_SINCE_VERSION_2 = {
    *("start", "end", "timezone", "currency", "targeting", "shortfall", "rate"),
    *("total_rows", "missing", "zeros", "dates", "requests"),
}
_SINCE_VERSION_3 = {"delivered", "type", "status", "unit", "gaps", "first", "frequency_cap"}
_SINCE_VERSION_6 = {
    "caps",
    "forecast",
    "events",
    "daily_cap",
    "exclusion",
    "period",
    "currency_rates",
    "consumes",
    "budget",
    "served",
    "day_rate",
    "on_target_only",
}


def save_model(publisher: Publisher, path: PathLike) -> None:
    """Write a publisher as a TOML model, atomically.

    Parameters
    ----------
    publisher : Publisher
        Its contracts, types, curves and constraints go into the file. An impression log does not.
    path : path
        `load` reads it.

    Raises
    ------
    InputError
        If the file cannot be written.
    """
    document = _present(
        version=1,
        name=publisher.name,
        gamma=publisher.gamma,
        impressions=publisher.impressions,
        **_dates(publisher),
        timezone=publisher.timezone,
        currency=publisher.currency,
        first=None if publisher.first == "delivery" else publisher.first,
        contracts=[_contract(contract) for contract in publisher.contracts],
        caps=[cap_document(cap) for cap in publisher.caps],
        constraints=[
            {key: value for key, value in table.items() if key != "source"}
            for table in publisher.constraints
        ],
        log=dict(publisher.log_format),
        forecast=_forecast(publisher),
        events=[
            _present(**_dates(event), factor=float(event.factor), targeting=event.targeting)
            for event in publisher.events
        ],
        types=[_user_type(kind) for kind in publisher.types],
        exchange=_exchange(publisher.exchange) if publisher.exchange.is_open else None,
    )
    is_plain_average = document.get("forecast") == {"method": AVERAGE}
    # A model is written in the first version that holds it, so that earlier releases read it
    # rightly or not at all.
    keys = {
        *document,
        *document.get("log", {}),
        *(key for contract in document["contracts"] for key in contract),
    }
    if is_plain_average:
        keys.discard("forecast")
    is_running = keys & _SINCE_VERSION_3 or not all(
        standing.is_fresh for standing in publisher.standings
    )
    has_under = publisher.book.rules.has_under
    if keys & _SINCE_VERSION_2:
        document["version"] = 2
    if is_running or has_under:
        document["version"] = 3
    if publisher.exchange.where or publisher.exchange.shading:
        document["version"] = 4
    if any(contract.id for contract in publisher.contracts):
        document["version"] = 5
    if keys & _SINCE_VERSION_6 or any(map(_has_later_terms, publisher.contracts)):
        document["version"] = 6
    if is_plain_average and document["version"] <= LAST_AVERAGING_VERSION:
        del document["forecast"]
    elif is_plain_average:
        document["version"] = 6
    try:
        content = tomli_w.dumps(document).encode()
    except TypeError as error:
        raise InputError(
            f"{path}: a constraint or feature holds a value that TOML cannot ({error})"
        ) from None
    if len(content) > MAX_MODEL_BYTES:
        raise InputError(
            f"{path}: the model would have {len(content):,} bytes, and one above "
            f"{MAX_MODEL_BYTES:,} does not open; use fewer types or curves"
        )
    write_atomically(path, content)


def _forecast(publisher: Publisher) -> dict[str, Any]:
    """Return the section on the forecast.

    An early version of the format means the average, so the level is stated wherever it is in use.
    """
    method = publisher.forecast_method
    study = None if publisher.log is None else study_of(publisher.log, publisher.book)
    if method is None and study and study.follows_level:
        method = LEVEL
    return _present(method=method, holidays=publisher.holidays)


def _has_later_terms(contract: Contract) -> bool:
    """Say whether the contract's cap or rule is written in a way that formats before 6 lack."""
    caps = frequency_caps(contract.name, contract.frequency_cap)
    has_later_period = any(cap.period not in FIRST_PERIODS for cap in caps)
    return has_later_period or is_joined_by_words(contract.targeting or "")


def _present(**values: Any) -> dict[str, Any]:
    return {
        key: value
        for key, value in values.items()
        if value is not None and value != [] and value != {}
    }


def _dates(owner: Publisher | Contract | Event) -> dict[str, Any]:
    """Return the start and the end for TOML. A kind of value that TOML lacks is written as text."""
    sides = {"start": owner.start, "end": owner.end}
    return {
        key: side if type(side) in (date, datetime, str, int, float, NoneType) else str(side)
        for key, side in sides.items()
    }


def _contract(contract: Contract) -> dict[str, Any]:
    amounts = {
        key: getattr(contract, key) for key in ("gamma", "shortfall", "rate", "budget", "day_rate")
    }
    has_own_share = not contract.is_sponsorship and contract.budget is None
    return _present(
        name=contract.name,
        id=contract.id,
        share=float(contract.share) if contract.share is not None and has_own_share else None,
        count=None if contract.count is None else float(contract.count),
        **{
            key: getattr(contract, key)
            for key in (
                "delivered",
                "type",
                "status",
                "unit",
                "frequency_cap",
                "daily_cap",
                "exclusion",
                "consumes",
                "served",
            )
        },
        penalty=float(contract.penalty) or None,
        **_dates(contract),
        targeting=contract.targeting,
        on_target_only=contract.on_target_only or None,
        **{key: float(amount) for key, amount in amounts.items() if amount is not None},
    )


def _user_type(kind: UserType) -> dict[str, Any]:
    return _present(
        name=kind.name,
        probability=float(kind.probability),
        contracts=list(kind.contracts),
        mean=kind.mean.tolist(),
        covariance=kind.covariance.tolist(),
        features=dict(kind.features),
    )


def _exchange(exchange: Exchange) -> dict[str, Any]:
    demands = [{"curve": curve_points(curve)} for curve in exchange.curves]
    terms = _present(
        rule=exchange.rule, revenue_share=exchange.revenue_share, shading=exchange.shading
    )
    if exchange.where:
        parts = zip(exchange.where.conditions, demands, strict=True)
        return terms | {
            "curves": [{"where": dict(conditions), **demand} for conditions, demand in parts]
        }
    if exchange.column:
        return terms | {
            "by": exchange.column,
            "segments": dict(zip(exchange.segments, demands, strict=True)),
        }
    if exchange.edges:
        return terms | {"edges": list(exchange.edges), "bands": demands}
    return terms | demands[0]
