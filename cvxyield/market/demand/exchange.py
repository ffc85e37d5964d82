"""The ad exchange: one revenue curve, or one for each segment or quality band, R(c|Q)."""

from __future__ import annotations

import warnings
from bisect import bisect_right
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from cvxyield.arrays import Floats, Ints
from cvxyield.errors import InputError, listed, unknown
from cvxyield.identity import NO_IDENTITY, WHEN_SET
from cvxyield.limits import finite_number
from cvxyield.market.demand.curves import NO_SALES, Curve
from cvxyield.market.demand.money import least_winning_bid
from cvxyield.market.demand.segments import Segments
from cvxyield.market.labels import ByLabel, label, loose
from cvxyield.market.traffic.features import required
from cvxyield.market.traffic.scenarios import Scenarios

RULES = ("second-price", "first-price")
OTHER_SEGMENTS = "*"


@dataclass(frozen=True, eq=False)
class Exchange:
    """Curves of gross revenue, and how an impression finds its own.

    Build one with `single`, `by_segment`, `by_quality` or `fit_exchange`.

    Parameters
    ----------
    curves : tuple of Curve
        One, or one for each segment or band.
    column : str, optional
        The column whose value chooses the curve.
    segments : tuple of str
        By curve, its value of `column`. "*" serves any other.
    edges : tuple of float
        Curve `i` serves impressions whose best on-target quality is from `edges[i - 1]` up to
        `edges[i]`.
    revenue_share : float
        The part of each payment that the exchange keeps.
    rule : str
        What a winning bid pays in a replay: "first-price" or "second-price".
    where : optional
        By curve, conditions on several columns, as `fit_exchange` finds them. The first that is met
        holds.
    shading : float, optional
        The part of its value that a first-price buyer keeps back, unless a floor makes it bid more.
    gains : dict, optional
        What each column gained in the fit.

    Raises
    ------
    InputError
        If the curves do not match the segments or bands, or a part is not from 0 to 1.
    """

    curves: tuple[Curve, ...]
    column: str | None = None
    segments: tuple[str, ...] = ()
    edges: tuple[float, ...] = ()
    revenue_share: float = 0.0
    rule: str = "second-price"
    where: Segments | None = field(default=None, metadata=WHEN_SET)
    shading: float | None = field(default=None, metadata=WHEN_SET)
    gains: Mapping[str, float] = field(default_factory=dict, metadata=NO_IDENTITY)

    def __post_init__(self) -> None:
        finite_number("the exchange's revenue share", self.revenue_share, 0, 1)
        if self.rule not in RULES:
            raise InputError(unknown("auction rule", self.rule, RULES))
        if not np.isfinite(self.edges).all() or np.any(np.diff(self.edges) <= 0):
            raise InputError(
                f"the edges of the quality bands must be finite and rising, not {self.edges}"
            )
        if len(set(self.segments)) < len(self.segments):
            raise InputError(
                "two exchange curves serve the same segment; give each segment one curve"
            )
        check_shading(self.shading, self.rule)
        if self.where and (self.column or self.edges):
            raise InputError("curves go by several columns, by one, or by quality band; choose one")
        if self.where:
            needed = len(self.where.conditions)
        elif self.column:
            needed = len(self.segments)
        else:
            needed = len(self.edges) + 1
        if len(self.curves) != needed or not needed:
            raise InputError(
                f"the exchange has {len(self.curves)} curves for {needed} segments or bands"
            )

    @classmethod
    def single(cls, curve: Curve, **terms: Any) -> Exchange:
        """An exchange on which every impression sells alike.

        Parameters
        ----------
        curve : Curve
            Of gross revenue.
        **terms
            `revenue_share`, `rule` or `shading`, as for the class.

        Returns
        -------
        Exchange
            With one curve.
        """
        return cls((curve,), **terms)

    @classmethod
    def by_segment(cls, column: str, curves: Mapping[Any, Curve], **terms: Any) -> Exchange:
        """An exchange with a curve for each value of a column.

        Parameters
        ----------
        column : str
            A column of the scenarios, and a feature of each decision.
        curves : dict
            From value to `Curve`. The key "*" serves any other value.
        **terms
            `revenue_share`, `rule` or `shading`, as for the class.

        Returns
        -------
        Exchange
            With the curves in the dict's order.
        """
        return cls(tuple(curves.values()), column, tuple(map(label, curves)), **terms)

    @classmethod
    def by_quality(cls, edges: Sequence[float], curves: Sequence[Curve], **terms: Any) -> Exchange:
        """An exchange with a curve for each band of the best on-target quality: the paper's R(c|Q).

        Parameters
        ----------
        edges : list of float
            Between the bands, rising, in units of quality.
        curves : list of Curve
            One more than the edges, from the lowest band up.
        **terms
            `revenue_share`, `rule` or `shading`, as for the class.

        Returns
        -------
        Exchange
            With those curves.

        Raises
        ------
        InputError
            If the edges do not rise, or do not match the curves.
        """
        return cls(tuple(curves), edges=tuple(map(float, edges)), **terms)

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns by which an impression finds its curve."""
        if self.where:
            return self.where.columns
        return (self.column,) if self.column else ()

    @cached_property
    def net_curves(self) -> tuple[Curve, ...]:
        """The curves of what the publisher keeps."""
        return tuple(curve.scaled(1 - self.revenue_share) for curve in self.curves)

    @property
    def is_open(self) -> bool:
        return any(len(curve.acceptance) > 1 for curve in self.curves)

    def curve_names(self) -> list[str]:
        if self.where:
            return self.where.names()
        if self.column:
            return [f"{self.column} = {segment}" for segment in self.segments]
        if not self.edges:
            return ["all impressions"]
        return [
            f"quality below {self.edges[0]:.4g}",
            *(f"quality from {edge:.4g}" for edge in self.edges),
        ]

    def curve_indices(self, scenarios: Scenarios) -> Ints:
        if self.where:
            return self.where.indices(scenarios)
        if self.column:
            codes, names = scenarios.labels(self.column)
            lookup = np.zeros(len(names), dtype=np.int32)
            for code in np.flatnonzero(np.bincount(codes)):
                lookup[code] = self._segment_index(names[code])
            return lookup[codes]
        if self.edges:
            bands = np.searchsorted(self.edges, scenarios.best_quality(), side="right")
            return bands.astype(np.int32)
        return np.zeros(len(scenarios), dtype=np.int32)

    def curve_index(self, qualities: Iterable[float], features: Mapping[str, Any]) -> int:
        if self.where:
            return self.where.index(features)
        if self.column:
            return self._segment_index(label(required(features, self.column)))
        if self.edges:
            return bisect_right(self.edges, max(qualities, default=0.0))
        return 0

    def best_reserve(
        self, qualities: Mapping[str, float], features: Mapping[str, Any] | None = None
    ) -> float:
        """The reserve that earns most from an impression that no contract wants.

        Parameters
        ----------
        qualities : dict
            The impression's quality for each contract on target, which chooses its band.
        features : dict, optional
            Its values in the `columns`.

        Returns
        -------
        float
            In money per impression, and infinite if nothing can be sold.

        Raises
        ------
        InputError
            If a column is missing, or no curve serves its value.
        """
        return self._best_reserves[self.curve_index(qualities.values(), features or {})]

    def at_reserves(self, index: int, reserves: Floats) -> tuple[Floats, Floats]:
        """Return the chance of a sale on a curve at any reserves, and the net revenue.

        Between two knots a reserve acts as their mixture, so no reserve beats the curve. Nothing is
        known of bids beyond the ends. No bid is taken to pass the highest reserve. Under the lowest
        reserve there are no more sales, but a second price falls with the reserve.
        """
        curve = self.net_curves[index]
        order = np.lexsort((-curve.acceptance[1:], curve.reserves[1:])) + 1
        known, firsts = np.unique(curve.reserves[order], return_index=True)
        if not len(known):
            return np.zeros(len(reserves)), np.zeros(len(reserves))
        sold, revenue = (
            np.interp(reserves, known, each[order[firsts]])
            for each in (curve.acceptance, curve.revenue)
        )
        lost = (
            (known[0] - reserves).clip(0) * (1 - self.revenue_share) * (self.rule != "first-price")
        )
        is_met = least_winning_bid(reserves) <= known[-1]
        return sold * is_met, (revenue - sold * lost).clip(0) * is_met

    @cached_property
    def _best_reserves(self) -> list[float]:
        return [float(curve.reserve(0.0)) for curve in self.curves]

    def warn_of_unused_segments(self, scenarios: Scenarios) -> None:
        """Warn if the log lacks a segment that has a curve, and has one without a curve.

        The two may be one segment under two names.
        """
        wheres = self.where.conditions if self.where else ()
        for column in self.columns:
            named = {dict(each).get(column) for each in wheres} or set(self.segments)
            theirs = {loose(name): name for name in named if name and name != OTHER_SEGMENTS}
            ours = {loose(name): name for name in scenarios.known_labels(column)}
            unused = sorted(repr(theirs[key]) for key in theirs.keys() - ours.keys())
            unnamed = sorted(repr(ours[key]) for key in ours.keys() - theirs.keys())
            if unused and unnamed:
                warnings.warn(
                    f"the exchange has a curve for {column} {listed(unused, 3)}, which the log "
                    f"never has, and none of its own for {listed(unnamed, 3)}; if those are the "
                    "same segments, spell them alike",
                    stacklevel=2,
                )

    @cached_property
    def _segment_indices(self) -> ByLabel[int]:
        return ByLabel({name: index for index, name in enumerate(self.segments)})

    def _segment_index(self, segment: str) -> int:
        for name in segment, OTHER_SEGMENTS:
            if (index := self._segment_indices.get(name, -1)) >= 0:
                return index
        raise InputError(
            f"the exchange has no curve for {self.column} = {segment!r}; "
            f"add one, or a curve for {OTHER_SEGMENTS!r} that serves all other segments"
        )


def check_shading(shading: float | None, rule: str) -> None:
    if shading is not None and not 0 <= finite_number("the shading", shading) < 1:
        raise InputError(
            f"the shading is a part of a buyer's value, from 0 to under 1, not {shading:g}; "
            "20% is 0.2"
        )
    if shading and rule != "first-price":
        raise InputError(
            "only first-price buyers shade their bids; leave out the shading, or change the rule"
        )


NO_EXCHANGE = Exchange.single(NO_SALES)
