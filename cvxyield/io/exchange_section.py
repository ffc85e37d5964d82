"""The `[exchange]` section of a model file, as an `Exchange`."""

from __future__ import annotations

import logging
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from cvxyield.errors import InputError, unknown
from cvxyield.io.bids import read_bids
from cvxyield.io.curve_table import read_curve
from cvxyield.io.outcomes import read_outcomes
from cvxyield.io.price_units import decimal_places, per_impression
from cvxyield.io.schema import DemandSection, ExchangeSection, TableSection
from cvxyield.io.tabular.options import merged
from cvxyield.limits import finite_number
from cvxyield.market.demand.auctions import BidLog, auction_curve, exchange_terms
from cvxyield.market.demand.curves import Curve
from cvxyield.market.demand.exchange import Exchange
from cvxyield.market.demand.fitting import fit_exchange
from cvxyield.market.demand.outcomes import Outcomes
from cvxyield.market.demand.segments import Segments
from cvxyield.market.traffic.scenarios import Scenarios

_LOG = logging.getLogger("cvxyield")


def build_exchange(
    section: ExchangeSection,
    file: Path,
    log: Scenarios | None,
    tables: Mapping[str, Mapping[str, Any]],
    currency: str | None,
) -> Exchange:
    demands = _Demands(section, file, tables, currency)
    decimal_places(section.price_unit)
    own = [section.curve, section.bids, section.outcomes, section.valuation]
    if parts := [each for each in (section.segments, section.bands, section.curves) if each]:
        if len(parts) > 1 or any(own):
            raise InputError(
                "give one demand, or segments, or bands, or curves, not several of these"
            )
        return _from_parts(section, demands)
    if section.bids is None and section.outcomes is None:
        if section.by or section.edges or section.band_count:
            raise InputError(
                "`by`, `edges` and `band_count` need `bids` to fit from, or `outcomes`, "
                "or a demand for each segment or band"
            )
        return Exchange.single(demands.curve(section), **demands.terms())
    terms = section.model_dump(include={"grid", "by", "rule", "revenue_share", "shading"})
    bands = section.edges or section.band_count
    exchange = fit_exchange(
        demands.auctions(section), reserve=demands.reserve, bands=bands, log=log, **terms
    )
    if exchange.gains:
        gains = ", ".join(f"{name!r} {gain:.1%}" for name, gain in exchange.gains.items())
        for_prices = [repr(name) for name in exchange.columns if not exchange.gains.get(name)]
        _LOG.info(
            "Chose %s curves for the exchange; gains on held-out auctions: %s%s",
            f"{len(exchange.curves):,}",
            gains,
            f"; kept for their prices alone: {', '.join(for_prices)}" if for_prices else "",
        )
    return exchange


def _from_parts(section: ExchangeSection, demands: _Demands) -> Exchange:
    if section.bands:
        return Exchange.by_quality(
            section.edges, list(map(demands.curve, section.bands)), **demands.terms()
        )
    if section.curves:
        where = Segments.of([part.where for part in section.curves])
        return Exchange(tuple(map(demands.curve, section.curves)), where=where, **demands.terms())
    if not section.by or not isinstance(section.by, str):
        raise InputError(
            "segments need `by`, the one column that tells them apart; "
            "for several, use [[exchange.curves]]"
        )
    curves = {name: demands.curve(part) for name, part in section.segments.items()}
    return Exchange.by_segment(section.by, curves, **demands.terms())


def _check_one(demand: DemandSection) -> None:
    if [demand.curve, demand.bids, demand.outcomes, demand.valuation].count(None) != 3:
        raise InputError("give exactly one of `curve`, `bids` and `valuation`, or else `outcomes`")


@dataclass
class _Demands:
    """Makes a curve of each demand.

    It keeps the bid `logs`, since they have a say in the exchange's terms.
    """

    section: ExchangeSection
    file: Path
    tables: Mapping[str, Mapping[str, Any]]
    currency: str | None
    logs: list[BidLog] = field(default_factory=list)

    @property
    def reserve(self) -> float | None:
        if self.section.reserve is None:
            return None
        return float(self._money(self.section.reserve))

    def terms(self) -> dict[str, Any]:
        return exchange_terms(
            self.logs, self.section.rule, self.section.revenue_share, self.section.shading
        )

    def auctions(self, demand: DemandSection) -> BidLog | Outcomes:
        _check_one(demand)
        kind, table = ("bids", demand.bids) if demand.bids else ("outcomes", demand.outcomes)
        assert table is not None
        path = table.path(self.file, kind)
        options = self._options(table, kind)
        if demand.outcomes:
            return read_outcomes(path, self.section.price_unit, **options)
        self.logs.append(read_bids(path, self.section.price_unit, **options))
        return self.logs[-1]

    def curve(self, demand: DemandSection) -> Curve:
        section = self.section
        points = demand.curve
        _check_one(demand)
        if demand.bids or demand.outcomes:
            terms = section.model_dump(include={"grid", "rule", "shading"})
            return fit_exchange(self.auctions(demand), reserve=self.reserve, **terms).curves[0]
        if demand.valuation is not None:
            if section.rule not in (None, "second-price"):
                raise InputError(
                    "a valuation describes a second-price auction; "
                    "for first-price rules give `bids`"
                )
            valuation = _distribution(demand.valuation)
            curve = auction_curve(
                valuation, demand.bidders, grid=section.grid, reserve=section.reserve
            )
            return Curve.from_points(
                curve.acceptance[1:], *map(self._money, (curve.reserves[1:], curve.revenue[1:]))
            )
        assert points is not None
        if points.file:
            options = self._options(points, "curve")
            curve = read_curve(points.path(self.file, "curve"), section.price_unit, **options)
        elif points.acceptance is None or points.reserve is None:
            raise InputError("a curve needs `file`, or the lists `acceptance` and `reserve`")
        else:
            revenue = None if points.revenue is None else self._money(points.revenue)
            curve = Curve.from_points(points.acceptance, self._money(points.reserve), revenue)
        if self.reserve is None:
            return curve
        return curve.at_fixed_reserve(self.reserve)

    def _options(self, table: TableSection, kind: str) -> dict[str, Any]:
        return {"currency": self.currency} | merged(table.options(), self.tables.get(kind, {}))

    def _money(self, prices: Any) -> Any:
        return per_impression(prices, self.section.price_unit)


def _distribution(table: dict[str, Any]) -> Any:
    from scipy import stats

    # Only distributions can be named, so a model file cannot reach any other code.
    known = {
        name: item
        for name, item in vars(stats).items()
        if isinstance(item, stats.rv_continuous | stats.rv_discrete)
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
