"""Load a publisher from a TOML model, the paper's publisher files, or the bundled example."""

from __future__ import annotations

import tomllib
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from cvxyield.errors import InputError, located, unknown
from cvxyield.files import PathLike
from cvxyield.io.contract_list import Booking, read_bookings
from cvxyield.io.exchange_tables import read_bids, read_curve, unit_worth
from cvxyield.io.impressions import read_scenarios
from cvxyield.io.publisher_files import SUFFIX, read_publisher_files
from cvxyield.io.schema import DemandSection, ExchangeSection, ModelSection, TableSection, TypeSection, validated
from cvxyield.io.text import read_text
from cvxyield.limits import MAX_HORIZON, finite_number, whole_number
from cvxyield.market.auctions import auction_curve
from cvxyield.market.curves import Curve
from cvxyield.market.estimation import fit_exchange
from cvxyield.market.exchange import Exchange
from cvxyield.market.publisher import Publisher
from cvxyield.market.scenarios import Scenarios
from cvxyield.market.supply import UserType

EXAMPLE = "example"


def load(path: PathLike, penalty: float | None = None, *, exchange: bool = True) -> Publisher:
    """Read a TOML model, a `pubN-ads.txt` with its siblings, or "example".

    `penalty` replaces every contract's own. With `exchange=False` the exchange is not even read.
    """
    file = _example_path() if str(path) == EXAMPLE else Path(path)
    if file.name.endswith(SUFFIX):
        publisher = read_publisher_files(file, exchange=exchange)
    else:
        section = read_model_section(file)
        publisher = build_publisher(section if exchange else section.model_copy(update={"exchange": None}), file)
    return publisher if penalty is None else publisher.with_penalty(finite_number("the penalty", penalty, 0))


def load_contract_list(path: str, impressions: int | None, name: str) -> Publisher:
    """A publisher that has only the contracts of a table."""
    section = ModelSection(name=name, impressions=impressions, contract_list=TableSection(file=Path(path).name))
    return build_publisher(section, Path(path))


def is_model_file(path: str) -> bool:
    return path == EXAMPLE or path.lower().endswith((".toml", SUFFIX))


def _example_path() -> Path:
    """Inside the package when installed from a wheel, and beside it in a checkout."""
    package = Path(__file__).resolve().parent.parent
    bundled = package / "models" / "example.toml"
    return bundled if bundled.exists() else package.parent / "models" / "example.toml"


def read_model_section(file: Path) -> ModelSection:
    text = read_text(file)
    with located(file):
        try:
            return validated(tomllib.loads(text))
        except (tomllib.TOMLDecodeError, RecursionError) as error:
            raise InputError(f"not valid TOML ({error}); a model is a TOML file, a pubN-ads.txt or 'example'") from None


def build_publisher(section: ModelSection, file: Path) -> Publisher:
    """Paths in the model are relative to its folder."""
    with located(file):
        impressions = (
            None if section.impressions is None else whole_number("impressions", section.impressions, 1, MAX_HORIZON)
        )
        penalty = finite_number("penalty", section.penalty, 0)
        gamma = section.gamma if section.gamma == np.inf else finite_number("gamma", section.gamma, 0)
    bookings = [
        Booking(f"{file}: contracts {number}", str(entry.name), **entry.model_dump(exclude={"name"}))
        for number, entry in enumerate(section.contracts, 1)
    ]
    if section.contract_list:
        bookings += read_bookings(
            _table_path(section.contract_list, file, "contract_list"), **section.contract_list.options()
        )
    contracts = [booking.contract(impressions, penalty) for booking in bookings]
    floors = [
        {"kind": "quality_floor", "contracts": booking.name, "at_least": booking.min_quality, "source": booking.place}
        for booking in bookings
        if booking.min_quality is not None
    ]
    tables = [
        table | {"source": f"{file}: constraints {number}"} for number, table in enumerate(section.constraints, 1)
    ]
    with located(file):
        publisher = Publisher(
            contracts,
            [_user_type(entry, number) for number, entry in enumerate(section.types, 1)],
            name=section.name or file.stem,
            gamma=gamma,
            impressions=impressions,
            constraints=floors + tables,
            log_format=section.log.options() if section.log else {},
        )
    if section.log and section.log.file:
        publisher = replace(publisher, log=read_scenarios(_table_path(section.log, file, "log"), publisher))
    if section.exchange:
        with located(f"{file}: exchange"):
            layout = {"price_unit": section.exchange.price_unit, **(section.exchange.bids or TableSection()).options()}
            publisher = replace(publisher, exchange=_exchange(section.exchange, file, publisher.log), bid_format=layout)
    return publisher


def _table_path(table: TableSection, file: Path, key: str) -> Path:
    if not table.file:
        raise InputError(f"{file}: {key} needs the key 'file'")
    return file.parent / table.file


def _user_type(entry: TypeSection, number: int) -> UserType:
    name, moments = (
        f"T{number}" if entry.name is None else str(entry.name),
        entry.model_dump(include={"mean", "covariance"}),
    )
    return UserType(name, entry.probability, tuple(map(str, entry.contracts)), features=entry.features, **moments)


def _exchange(section: ExchangeSection, file: Path, log: Scenarios | None) -> Exchange:
    terms: dict[str, Any] = {"rule": section.rule, "revenue_share": section.revenue_share}
    worth = unit_worth(section.price_unit)
    if section.segments or section.bands:
        if section.curve or section.bids or section.valuation or (section.segments and section.bands):
            raise InputError("give one demand, or segments, or bands, not several of these")
        if section.bands:
            return Exchange.by_quality(section.edges, [_curve(band, section, file) for band in section.bands], **terms)
        if not section.by:
            raise InputError("segments need `by`, the column that tells them apart")
        return Exchange.by_segment(
            section.by, {name: _curve(part, section, file) for name, part in section.segments.items()}, **terms
        )
    if not (section.by or section.edges or section.band_count):
        return Exchange.single(_curve(section, section, file), **terms)
    if section.bids is None:
        raise InputError("`by`, `edges` and `band_count` need `bids` to fit from, or a demand for each segment or band")
    bids = read_bids(_table_path(section.bids, file, "bids"), section.price_unit, **section.bids.options())
    reserve = None if section.reserve is None else section.reserve * worth
    return fit_exchange(
        bids,
        grid=section.grid,
        reserve=reserve,
        by=section.by,
        bands=section.edges or section.band_count,
        log=log,
        **terms,
    )


def _curve(demand: DemandSection, section: ExchangeSection, file: Path) -> Curve:
    if [demand.curve, demand.bids, demand.valuation].count(None) != 2:
        raise InputError("give exactly one of `curve`, `bids` and `valuation`")
    worth = unit_worth(section.price_unit)
    reserve = None if section.reserve is None else section.reserve * worth
    if demand.bids:
        bids = read_bids(_table_path(demand.bids, file, "bids"), section.price_unit, **demand.bids.options())
        return bids.curve(section.rule, grid=section.grid, reserve=reserve)
    if demand.valuation is not None:
        if section.rule != "second-price":
            raise InputError("a valuation describes a second-price auction; for first-price rules give `bids`")
        curve = auction_curve(
            _distribution(demand.valuation), demand.bidders, grid=section.grid, reserve=section.reserve
        )
        return Curve.from_points(curve.acceptance[1:], curve.reserves[1:] * worth, curve.revenue[1:] * worth)
    points = demand.curve
    assert points is not None
    if points.file:
        curve = read_curve(_table_path(points, file, "curve"), section.price_unit, **points.options())
    elif points.acceptance is None or points.reserve is None:
        raise InputError("a curve needs `file`, or the lists `acceptance` and `reserve`")
    else:
        revenue = None if points.revenue is None else np.multiply(points.revenue, worth)
        curve = Curve.from_points(points.acceptance, np.multiply(points.reserve, worth), revenue)
    return curve if reserve is None else curve.at_fixed_reserve(reserve)


def _distribution(table: dict[str, Any]) -> Any:
    from scipy import stats

    # Only distributions can be named, so a model file cannot reach any other code.
    known = {
        name: item for name, item in vars(stats).items() if isinstance(item, stats.rv_continuous | stats.rv_discrete)
    }
    parameters = dict(table)
    name = parameters.pop("distribution", None)
    if name not in known:
        raise InputError(f"valuation: {unknown('scipy.stats distribution', name, known)}")
    shapes = [shape.strip() for shape in (known[name].shapes or "").split(",") if shape]
    allowed = [*shapes, "loc", *(["scale"] if isinstance(known[name], stats.rv_continuous) else [])]
    for key, value in parameters.items():
        if key not in allowed:
            raise InputError(f"valuation: {unknown('key', key, allowed)}")
        finite_number(f"valuation: {key}", value)
    if missing := [shape for shape in shapes if shape not in parameters]:
        raise InputError(f"valuation: {name} needs the key {missing[0]!r}")
    return known[name](**parameters)
