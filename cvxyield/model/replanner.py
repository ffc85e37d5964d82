"""The best rule for the remainder of a horizon, where every promise has a price so that there
always is one.

Prices are by the impression, and rank what gives way first:

    a margin  <  a constraint  <  the delivery that the plan promised

The last two change places if the model puts constraints `first`.
So the remainder meets its constraints if it can, and otherwise comes as near as it can.
"""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxyield.arrays import Bools, Floats
from cvxyield.market.demand.exchange import Exchange
from cvxyield.market.sales.book import ANYWHERE, NOWHERE
from cvxyield.market.traffic.scenarios import Scenarios
from cvxyield.model.copies import substituted
from cvxyield.model.excess import DailyCaps, Excess, daily_deliveries
from cvxyield.model.model import Model
from cvxyield.pricing.layout import KINDS
from cvxyield.pricing.rule import Rule
from cvxyield.solve.backends import Settings
from cvxyield.solve.scaling.magnitude import Magnitude

# What breaking a constraint costs, and using up its margin, as multiples of the dearest score. The
# first is far above any price that traffic like the forecast's could need, and the second gives way
# before a contract's shortfall would.
_STEEP, _GENTLE = 10.0, 1.5
# A margin, in standard deviations of what the wait for the next solve may add to the constraint. It
# is wide because the deviation is itself estimated from a few batches, and a paced week has many
# days to miss.
_DEVIATIONS = 3.2
# About the chance that an impression of a contract's margin is needed, and so the part of the
# shortfall that it earns.
_NEEDED = 0.1
# A constraint cannot be met once it is out of reach by this many standard deviations of all that is
# to come.
_CLEAR_DEVIATIONS = 3.0
# No quality or feature is taken to be more than this many times its usual size.
_REACH = 20.0
# The part of a constraint's terms by which it must be missed to be worth a word.
_NOTICED = 1e-3
# A book that needed every impression would have prices without a bound.
_FULLEST = 0.999


@dataclass(frozen=True, eq=False)
class Situation:
    """Totals, `left`, `owed` and the part of that which was `promised` are per impression of the
    planned horizon.

    Each contract plans on only the part `counted` of the impressions to come, and so aims to finish
    early. `expected` are the final totals under the present rule, and `surprises` samples of what
    may soon be added to them. `uncertainties` are the relative standard deviations of each
    contract's supply to come.
    """

    rows: Scenarios
    exchange: Exchange
    happened: Floats
    left: float
    owed: Floats
    promised: Floats
    counted: Floats
    expected: Floats
    surprises: Floats
    uncertainties: Floats

    @classmethod
    def certain(
        cls, rows: Scenarios, exchange: Exchange, happened: Floats, left: float, owed: Floats
    ) -> Situation:
        """Where the `rows` are sure to come, so that nothing needs a margin."""
        ones, calm = np.ones(len(owed)), np.zeros((1, len(happened)))
        return cls(rows, exchange, happened, left, owed, owed, ones, happened, calm, 0 * ones)


@dataclass(frozen=True, eq=False)
class RemainderPlan:
    """A rule and its `totals` per impression to come.

    With what is `beyond_reach`, and what was `missed` for good.

    `room` is the most that each contract may still get on the first day of the rows, per impression
    of the horizon.
    """

    rule: Rule
    totals: Floats
    supply: Floats
    room: Floats
    beyond_reach: list[str]
    missed: list[str]


class Replanner:
    """`prices` are those of the model's plan, if its scenarios are a forecast."""

    def __init__(self, model: Model, prices: Floats | None) -> None:
        self._scale = model.size_of_yield() if prices is not None else 0.0
        model = copy.copy(model)
        model.publisher, model.scenarios = (
            model.publisher.without_supply(),
            model.scenarios.at_hand.evenly(1),
        )
        # A deep copy has its own parameters and arrays, so nothing that the user changes later
        # reaches a policy.
        self._model = copy.deepcopy(model)
        self._stated = self._model.stated
        self._excess, self._score = Excess(self._stated), 0.0
        self._is_exact = ~np.isin(np.arange(len(model.publisher.names)), list(self._stated.ranges))
        # The ledger keeps these itself, so they need no margin.
        self._daily_caps = DailyCaps(self._excess, self._model.layout)
        self._is_guarded = np.isin(
            self._excess.names, [model.range_names(at)[1] for at in self._stated.ranges]
        )
        self._is_guarded[self._daily_caps.rows] = True
        if prices is not None:
            scores = np.abs(prices * self._stated.units / self._stated.masses)
            self._score = float(scores[len(model.publisher.names) :].max())

    @property
    def has_constraints(self) -> bool:
        return bool(self._stated.requirements)

    def solve(
        self, situation: Situation, prices: Floats | None, settings: Settings
    ) -> RemainderPlan:
        model, book, left = self._model, self._model.layout.book, situation.left
        situation = replace(situation, counted=self._affordable(situation))
        rest = model.with_same_totals(situation.rows, self._shares(situation), situation.exchange)
        scale = self._scale or rest.size_of_yield()
        score = max(self._score, scale)
        steep = _STEEP * max(score, np.nan_to_num(book.shortfalls).max() if book else 0.0)
        aimed, cut = _truncation(rest, situation.counted)
        is_live, is_closed = _reachable(rest)

        rest.adopt(self._objective(rest, situation, aimed - cut))
        conflict = self._price_rows(
            rest, situation, (aimed, cut), (is_live, is_closed), steep, _GENTLE * score
        )
        self._price_curved(rest, situation, aimed - cut, scale)
        if book:
            self._price_deliveries(rest, situation, steep, conflict)
        rule, totals, wanted, supply = rest.solve_roughly(scale, settings, prices)

        beyond_reach = self._beyond_reach(
            situation, [left * (aimed @ each) for each in (totals, wanted)], is_closed
        )
        beyond_reach += self._undeliverable(situation, left * totals)
        final = situation.happened + left * ((aimed - cut) @ totals)
        room = self._daily_caps.room(situation.happened, left * wanted, is_closed)
        return RemainderPlan(
            rule,
            totals,
            supply,
            room,
            beyond_reach,
            self.missed(final, self._is_settled(is_closed)),
        )

    def _affordable(self, situation: Situation) -> Floats:
        """Exact deliveries cannot take more than all impressions, so their margins give way
        first.
        """
        if self._model.layout.book:
            return situation.counted
        needed = situation.owed / situation.left * self._is_exact
        margins = 1 / situation.counted - 1
        # Half of the room would do, but margins are rarely all needed at once.
        return 1 / (
            1 + margins * np.clip(0.8 * (_FULLEST - needed.sum()) / (needed @ margins or 1.0), 0, 1)
        )

    def _shares(self, situation: Situation) -> Floats:
        shares = (situation.owed / situation.left / situation.counted).clip(0, 1)
        is_exact = self._is_exact
        if not self._model.layout.book:
            shares[is_exact] *= min(1.0, _FULLEST / (shares[is_exact].sum() or 1.0))
            shares[~is_exact] *= min(
                1.0, (1 - shares[is_exact].sum()) / (shares[~is_exact].sum() or 1.0)
            )
        return shares

    def _objective(self, rest: Model, situation: Situation, ahead: Any) -> Any:
        """The model's own, per impression to come, with no constraint."""
        stated, left = replace(self._stated, requirements={}), situation.left
        is_quality_alone = self._model.gamma == np.inf and stated.objective is None
        objective, rewards = rest.objective if is_quality_alone else None, ()
        if stated.objective is not None:
            known = stated.after(
                situation.happened, left * sp.eye_array(len(stated.units)), rest.stated
            )
            objective = replace(stated, rewards=()).restated(known, left).objective
        if stated.rewards and not is_quality_alone:
            known = stated.after(situation.happened, left * ahead, rest.stated)
            rewards = replace(stated, objective=None).restated(known, left).rewards
        return replace(
            stated,
            objective=objective,
            rewards=rewards,
            ranges=dict.fromkeys(stated.ranges, (0.0, 1.0)),
        )

    def _price_rows(
        self,
        rest: Model,
        situation: Situation,
        truncation: Any,
        reach: tuple[Bools, Bools],
        steep: float,
        gentle: float,
    ) -> float:
        """Add the linear constraints as costs.

        Returns the most that they can charge for one more delivery.
        """
        excess, left, (is_live, is_closed) = self._excess, situation.left, reach
        matrix, offsets, deviations = self._rows_ahead(situation, *truncation)
        matrix = matrix @ sp.diags_array(1.0 * is_live)
        if not matrix.nnz:
            return 0.0
        margins = deviations * _DEVIATIONS / left * ~(self._is_guarded | excess.paired)
        # What one impression adds to a row at most, and what all of them could.
        by_impression = abs(matrix) @ sp.diags_array(self._stated.units / self._stated.masses)
        steps, most = by_impression.max(axis=1).toarray(), _REACH * by_impression.sum(axis=1)
        if not len(
            rows := np.flatnonzero(
                (steps > 0) & (offsets + margins > -most) & ~self._is_settled(is_closed)
            )
        ):
            return 0.0
        in_impressions = sp.diags_array(1 / steps[rows])
        passed = (
            rest.stated.times(in_impressions @ matrix[rows])
            + in_impressions @ offsets.clip(max=most)[rows]
        )
        prices = np.minimum(excess.prices[rows] * steps[rows], steep)
        rest.add_to_objective(
            -_cost(passed, in_impressions @ margins[rows], prices, np.minimum(gentle, prices))
        )
        by_total = prices @ (in_impressions @ by_impression[rows])
        return float((by_total + by_total[rest.layout.common_places()]).max())

    def _rows_ahead(self, situation: Situation, aimed: Any, cut: Any) -> tuple[Any, Floats, Floats]:
        """The linear constraints as `matrix @ totals + offsets <= 0` per impression to come, and
        their deviations.

        A cap must leave room for all that is aimed at, and a floor must hold without the part that
        may be cut.

        Ending short may excuse a day's floor. Before its last day, a contract that was promised in
        full has no such excuse, since a later day makes up what this one misses. For any other,
        only what it does not aim at is one.
        """
        excess, contracts = self._excess, len(situation.owed)
        is_by_day = (
            abs(excess.matrix[:, daily_deliveries(self._model.layout).ravel()]).sum(axis=1) > 0
        )
        is_of_last_day = abs(excess.matrix) @ cut.sum(axis=1) > 0
        excuses = sp.diags_array(1.0 * (is_by_day & ~is_of_last_day)) @ excess.matrix[
            :, :contracts
        ].maximum(0)
        is_full = self._is_exact & (situation.promised >= (1 - _NOTICED) * situation.owed)

        def excused(parts: Floats) -> Any:
            return excuses @ sp.diags_array(parts, shape=(contracts, excess.matrix.shape[1]))

        rows = excess.matrix - excused(is_full.astype(float))
        matrix = (
            rows @ aimed
            - rows.minimum(0) @ cut
            + excused(np.where(is_full, 0.0, 1 - situation.counted))
        )
        offsets = (
            excess.matrix @ situation.happened
            + excess.offsets
            + excuses @ np.where(is_full, situation.owed, 0.0)
        )
        return matrix, offsets / situation.left, _deviations(rows, situation)

    def _price_curved(self, rest: Model, situation: Situation, ahead: Any, scale: float) -> None:
        excess = self._excess
        if not excess.curved:
            return
        known = self._stated.after(situation.happened, situation.left * ahead, rest.stated)
        samples = [
            excess.of_curved(situation.expected + surprise) for surprise in situation.surprises
        ]
        for curved, values in zip(excess.curved, zip(*samples, strict=True), strict=True):
            if curved.excess is None:
                rest.add(substituted(curved.constraint, known))
                continue
            margins = _DEVIATIONS * np.nan_to_num(np.std(values, axis=0))
            price = scale / situation.left / Magnitude({})(curved.excess).clip(1e-300)
            rest.add_to_objective(
                -_cost(substituted(curved.excess, known), margins, _STEEP * price, _GENTLE * price)
            )

    def _price_deliveries(
        self, rest: Model, situation: Situation, steep: float, conflict: float
    ) -> None:
        """Under flights and rules the traffic may be unable to fill even a contract that has no
        cost of shortfall.
        """
        stated, shares, costs = (
            rest.stated,
            rest.publisher.shares,
            self._model.layout.book.shortfalls,  # type: ignore[union-attr]
        )
        if len(firm := np.flatnonzero(self._is_exact & np.isnan(costs))):
            rest.adopt(
                replace(
                    stated, ranges={**stated.ranges, **dict.fromkeys(firm.tolist(), (0.0, 1.0))}
                )
            )
            rest.add(rest.delivery[firm] <= shares[firm])
            rest.add_to_objective(steep * cp.sum(rest.delivery[firm]))
        owed = situation.owed / situation.left
        if len(spare := np.flatnonzero(self._is_exact & (shares > owed))):
            rebates = (1 - _NEEDED) * np.nan_to_num(costs, nan=steep)[spare]
            rest.add_to_objective(-rebates @ cp.pos(rest.delivery[spare] - owed[spare]))
        conflict += steep * bool(self._excess.curved)
        promised = np.minimum(situation.promised / situation.left, shares) * self._is_exact
        if conflict and self._model.first == "delivery" and len(chosen := np.flatnonzero(promised)):
            rest.add_to_objective(
                -conflict * cp.sum(cp.pos(promised[chosen] - rest.delivery[chosen]))
            )

    def _is_settled(self, is_closed: Bools) -> Bools:
        """The rows about days that have all gone, even if other totals could still make up for
        them.
        """
        is_grouped = self._model.layout.common_places() != np.arange(len(is_closed))
        sizes = abs(self._excess.matrix)
        return np.asarray((sizes @ is_closed > 0) & (sizes @ (is_grouped & ~is_closed) == 0))

    def _noticed(self, totals: Floats) -> Floats:
        sizes = abs(self._excess.matrix)
        return np.asarray(
            _NOTICED * np.maximum(sizes @ np.abs(totals), _NOTICED * sizes @ self._stated.units)
        )

    def missed(self, totals: Floats, among: Bools | bool = True) -> list[str]:
        """The constraints that these final totals miss.

        With `among`, only those rows of the linear ones.
        """
        excess = self._excess
        names = excess.names[
            (excess.matrix @ totals + excess.offsets > self._noticed(totals)) & among
        ].tolist()
        return list(
            dict.fromkeys(names + (self._missed_curved(totals, 0.0) if among is True else []))
        )

    def _missed_curved(self, totals: Floats, uncertainty: float) -> list[str]:
        pairs = zip(self._excess.curved, self._excess.of_curved(totals, at_best=True), strict=True)
        return [
            curved.name
            for curved, values in pairs
            if curved.excess is not None
            and (values > (_NOTICED + uncertainty) * Magnitude({})(curved.excess)).any()
        ]

    def _beyond_reach(
        self, situation: Situation, futures: list[Floats], is_closed: Bools
    ) -> list[str]:
        """Missed beyond doubt by the rule's totals and by those that its prices ask for, as a rough
        solve's differ.
        """
        excess = self._excess
        layout = self._model.layout
        is_beyond = ~self._is_settled(is_closed)
        owners = layout.owners(np.arange(layout.size))
        deviations = _deviations(excess.matrix, situation)
        uncertainties = np.r_[situation.uncertainties, np.median(situation.uncertainties)][owners]
        extra = np.r_[1 - situation.counted, 0][owners]
        for future in futures:
            final = situation.happened + future
            # What is aimed at beyond the booking is never delivered, so it breaks no cap.
            spare = excess.matrix.maximum(0) @ (np.abs(future) * extra)
            slack = _CLEAR_DEVIATIONS * np.hypot(
                abs(excess.matrix) @ (uncertainties * np.abs(future)), deviations
            )
            is_beyond &= (
                excess.matrix @ final + excess.offsets > self._noticed(final) + slack + spare
            )
        curved = self._missed_curved(
            final, _CLEAR_DEVIATIONS * situation.left * float(uncertainties.max())
        )
        return list(dict.fromkeys([*excess.names[is_beyond].tolist(), *curved]))

    def _undeliverable(self, situation: Situation, future: Floats) -> list[str]:
        publisher, book = self._model.publisher, self._model.layout.book
        if book is None:
            return []
        most = future[: len(publisher.names)] * (1 + _CLEAR_DEVIATIONS * situation.uncertainties)
        # A contract that takes any impression is filled at the end, whatever the rule.
        is_firm = self._is_exact & np.isnan(book.shortfalls) & (book.off_target_scopes != ANYWHERE)
        short = np.flatnonzero(is_firm & (situation.owed - most > _NOTICED * publisher.shares))
        return [f"the delivery of contract {publisher.names[at]}" for at in short]


def _deviations(rows: Any, situation: Situation) -> Floats:
    """The standard deviation of what the wait for the next solve may add to each row."""
    return np.asarray((rows @ situation.surprises.T).std(axis=1))


def _cost(excess: cp.Expression, margins: Floats, price: Any, margin_price: Any) -> cp.Expression:
    """`margin_price` for each unit of the margin that is used, and `price` for each beyond it."""
    part = margin_price / price
    return cp.sum(
        cp.multiply(
            price, cp.maximum(0, cp.multiply(part, excess + margins), part * margins + excess)
        )
    )


def _truncation(rest: Model, counted: Floats) -> tuple[Any, Any]:
    """From the totals that a rule aims at to those that it gets, since a contract stops when it is
    full.

    That takes a like part from each of its totals, except that by day it all comes off the last.
    The second matrix is what is cut from that day.
    """
    layout, places = rest.layout, np.arange(rest.layout.size)
    factors = np.r_[counted, 1.0][layout.owners(places)]
    moved = sp.csr_array((layout.size, layout.size))
    if rest.publisher.is_dated and any(grouping.column == "day" for grouping in layout.groupings):
        days = rest.by("day")
        last_days = (np.arange(len(days.groups))[:, None] * (days.supply > 0)).argmax(axis=0)
        for name, cells in layout.group_views(places, days.grouping).items():
            if cells.ndim == 2:
                factors[cells], last = 1.0, cells[last_days, np.arange(layout.contracts)]
                lost = (1 - counted) * days.supply.any(axis=0)
                moved += sp.csr_array((lost, (last, layout.rows(places)[KINDS[name]])), moved.shape)
    return sp.diags_array(factors).tocsr(), moved


def _reachable(rest: Model) -> tuple[Bools, Bools]:
    """The totals that the impressions to come can add to, and those of days that have gone."""
    layout = rest.layout
    is_live = np.ones(layout.size, dtype=bool)
    is_closed = np.zeros(layout.size, dtype=bool)
    may_go_off_target = layout.book.off_target_scopes != NOWHERE if layout.book else True
    for grouping in layout.groupings:
        groups = rest.groups_of(grouping.column)
        has_traffic = groups.masses > 0
        for view in layout.group_views(is_live, grouping).values():
            view[:] = (
                has_traffic[:, None] & ((groups.supply > 0) | may_go_off_target)
                if view.ndim == 2
                else has_traffic
            )
        if grouping.column == "day" and rest.publisher.is_dated:
            for view in layout.group_views(is_closed, grouping).values():
                view[: np.argmax(has_traffic)] = True
    return is_live, is_closed
