"""Load a publisher from a TOML model, the paper's publisher files, or the bundled example."""

from __future__ import annotations

import tomllib
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from cvxyield.errors import InputError, collected_warnings, located
from cvxyield.files import PathLike
from cvxyield.io.contract_list import Booking, read_bookings, without_daily_caps
from cvxyield.io.exchange_section import build_exchange
from cvxyield.io.impressions import read_scenarios
from cvxyield.io.publisher_files import SUFFIX, read_publisher_files
from cvxyield.io.schema import (
    CapSection,
    EventSection,
    ModelSection,
    TableSection,
    TypeSection,
    validated,
)
from cvxyield.io.synthetic_week import week_before
from cvxyield.io.tabular.options import merged
from cvxyield.io.text import read_text
from cvxyield.limits import MAX_HORIZON, finite_number, whole_number
from cvxyield.market.forecast.method import Event
from cvxyield.market.horizon import Horizon
from cvxyield.market.publisher import Publisher
from cvxyield.market.sales.caps import Cap
from cvxyield.market.sales.shortfall import checked_default, warn_of_unrated
from cvxyield.market.sales.standing import NOTE_OPENINGS
from cvxyield.market.traffic.scenarios import Scenarios
from cvxyield.market.traffic.supply import UserType

EXAMPLES = ("example", "dated-example")
_BUNDLED = Path(__file__).resolve().parent.parent / "examples"
# Options that go over a model's own, by table: "contracts", "log", "bids" or "curve".
Tables = Mapping[str, Mapping[str, Any]]
LogReader = Callable[[Any, Publisher], Scenarios]


def load(path: PathLike, penalty: float | None = None, *, exchange: bool = True) -> Publisher:
    """Read a publisher.

    Parameters
    ----------
    path : path
        A TOML model, a `pubN-ads.txt` with its siblings, "example" or "dated-example".
    penalty : float, optional
        In units of quality, for each impression off target. It replaces every contract's own.
    exchange : bool
        If false, the exchange is not even read.

    Returns
    -------
    Publisher
        Its `warnings` keep what was guessed or assumed.

    Raises
    ------
    InputError
        With the file and the place that cannot be used.

    Examples
    --------
    >>> cy.load("example").names
    ('1', '2', '3')
    """
    return load_with(path, {}, penalty, exchange=exchange)


def load_with(
    path: PathLike,
    tables: Tables,
    penalty: float | None = None,
    *,
    exchange: bool = True,
    forecast: str | None = None,
    read_log: LogReader = read_scenarios,
    shortfall: float | str | None = None,
) -> Publisher:
    """Read a publisher as `load` does, with options that go over the model's own.

    `forecast` is a log, and `shortfall` a default cost, that take the place of the model's.
    """
    file = _BUNDLED / f"{path}.toml" if str(path) in EXAMPLES else Path(path)
    if file.name.endswith(SUFFIX):
        publisher = read_publisher_files(file, exchange=exchange)
        publisher = replace(
            publisher, log_format=tables.get("log", {}), bid_format=tables.get("bids", {})
        )
        if shortfall is not None:
            publisher = publisher.with_shortfall(shortfall)
    else:
        section = read_model_section(file)
        if shortfall is not None:
            section.shortfall = checked_default(shortfall)
        if not exchange:
            section = section.model_copy(update={"exchange": None})
        if forecast and (section.start is not None or read_log is not read_scenarios):
            section.log = (section.log or TableSection()).model_copy(
                update={"file": str(Path(forecast).absolute())}
            )
        publisher = build_publisher(section, file, tables, read_log)
    if penalty is None:
        return publisher
    return publisher.with_penalty(finite_number("the penalty", penalty, 0))


def load_contract_list(path: str, impressions: int | None, name: str, tables: Tables) -> Publisher:
    """Return a publisher that has only the contracts of a table."""
    section = ModelSection(
        name=name, impressions=impressions, contract_list=TableSection(file=Path(path).name)
    )
    return build_publisher(section, Path(path), tables)


def is_model_file(path: str) -> bool:
    return path in EXAMPLES or path.lower().endswith((".toml", SUFFIX))


def read_model_section(file: Path) -> ModelSection:
    text = read_text(file)
    with located(file):
        try:
            return validated(tomllib.loads(text))
        except (tomllib.TOMLDecodeError, RecursionError) as error:
            raise InputError(
                f"not valid TOML ({error}); a model is a TOML file, a pubN-ads.txt or 'example'"
            ) from None


def build_publisher(
    section: ModelSection, file: Path, tables: Tables, read_log: LogReader = read_scenarios
) -> Publisher:
    """Make the publisher that a model describes. Its paths are relative to the model's folder.

    The warnings of what was guessed in reading stay with the publisher.
    """
    said: list[str] = []
    try:
        with collected_warnings() as said:
            publisher = _built(section, file, tables, read_log)
        # A line that was left out until the log was read may be booked now.
        said = [
            each
            for each in said
            if each in publisher.warnings or not each.startswith(NOTE_OPENINGS)
        ]
    finally:
        for message in dict.fromkeys(said):
            warnings.warn(message, stacklevel=3)
    return replace(publisher, warnings=tuple(dict.fromkeys(said)))


def _built(section: ModelSection, file: Path, tables: Tables, read_log: LogReader) -> Publisher:
    with located(file):
        impressions = None
        if section.impressions is not None:
            impressions = whole_number("impressions", section.impressions, 1, MAX_HORIZON)
        penalty = finite_number("penalty", section.penalty, 0)
        gamma = section.gamma
        if gamma != np.inf:
            gamma = finite_number("gamma", gamma, 0)
        horizon = Horizon.of(section.start, section.end, section.timezone)
    is_dated = horizon.is_dated
    currency = section.currency
    bookings = [
        Booking.of(
            f"{file}: contracts {number}", str(entry.name), entry.model_dump(exclude={"name"})
        )
        for number, entry in enumerate(section.contracts, 1)
    ]
    if section.contract_list:
        options = merged(section.contract_list.options(), tables.get("contracts", {}))
        path = section.contract_list.path(file, "contract_list")
        options = {"currency": currency} | options
        from_list = read_bookings(path, horizon, section.timezone, **options)
        currency = currency or next((booking.currency for booking in from_list), None)
        bookings += from_list if is_dated else without_daily_caps(from_list, path)
    if section.shortfall is not None:
        with located(file):
            cost = checked_default(section.shortfall)
        bookings = [booking.with_shortfall(cost) for booking in bookings]
    # A dated model's counts become shares only once its log has given the forecast.
    awaits_log = (
        is_dated
        and impressions is None
        and (bool(section.log and section.log.file) or file.parent == _BUNDLED)
    )
    if (
        is_dated
        and impressions is None
        and not awaits_log
        and any("share" not in each.terms for each in bookings)
    ):
        raise InputError(
            f'{file}: counts need the forecast; name a log, as in log = {{ file = "traffic.csv" }}'
        )
    if is_dated:
        # With a flight, a count may pass the forecast, and is then reported with the days that it
        # lacks.
        whole = {"start": section.start}
        bookings = [
            b if b.terms.keys() & {"start", "end"} else replace(b, terms=b.terms | whole)
            for b in bookings
        ]
    contracts = [
        booking.contract(impressions, penalty, may_wait=awaits_log) for booking in bookings
    ]
    if section.shortfall is not None:
        warn_of_unrated(contracts)
    floors = [
        {
            "kind": "quality_floor",
            "contracts": booking.name,
            "at_least": booking.min_quality,
            "source": booking.place,
        }
        for booking in bookings
        if booking.min_quality is not None
    ]
    stated = [
        table | {"source": f"{file}: constraints {number}"}
        for number, table in enumerate(section.constraints, 1)
    ]
    with located(file):
        publisher = Publisher(
            contracts,
            [_user_type(entry, number) for number, entry in enumerate(section.types, 1)],
            name=section.name or file.stem,
            gamma=gamma,
            impressions=impressions,
            constraints=floors + stated,
            caps=[_cap(entry, number) for number, entry in enumerate(section.caps, 1)],
            forecast_method=section.forecast_method,
            holidays=section.forecast.holidays,
            events=[_event(entry, number) for number, entry in enumerate(section.events, 1)],
            log_format=merged(section.log.options() if section.log else {}, tables.get("log", {})),
            bid_format=tables.get("bids", {}),
            **section.model_dump(include={"start", "end", "timezone", "currency", "first"}),
        )
    log = None
    if section.log and section.log.file:
        log = read_log(section.log.path(file, "log"), publisher)
    if log is None and awaits_log:
        log = week_before(publisher)
    with located(file):
        publisher = replace(publisher, log=log)
    for booking in bookings:
        if awaits_log and booking.terms.keys() >= {"share", "count"}:
            booking.contract(publisher.impressions, penalty)
    if section.exchange:
        with located(f"{file}: exchange"):
            own = {
                "price_unit": section.exchange.price_unit,
                **(section.exchange.bids or TableSection()).options(),
            }
            exchange = build_exchange(section.exchange, file, log, tables, currency)
            publisher = replace(
                publisher, exchange=exchange, bid_format=merged(own, publisher.bid_format)
            )
    return publisher


def _cap(entry: CapSection, number: int) -> Cap:
    names = entry.contracts if isinstance(entry.contracts, list) else [entry.contracts]
    with located(f"caps {number}"):
        return Cap(list(map(str, names)), entry.at_most, entry.per, entry.period)  # type: ignore[arg-type]


def _event(entry: EventSection, number: int) -> Event:
    with located(f"events {number}"):
        return Event(**entry.model_dump())


def _user_type(entry: TypeSection, number: int) -> UserType:
    name = f"T{number}" if entry.name is None else str(entry.name)
    moments = entry.model_dump(include={"mean", "covariance"})
    return UserType(
        name,
        entry.probability,
        tuple(map(str, entry.contracts)),
        features=entry.features,
        **moments,
    )
