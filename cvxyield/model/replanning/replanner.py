"""One solve of a model's remainder: what it aims at, its costs, its rule and its verdicts."""

from __future__ import annotations

import copy
import math
from dataclasses import replace

import numpy as np

from cvxyield.arrays import Floats
from cvxyield.model.model import Model
from cvxyield.model.remainder import Aim, Truncation
from cvxyield.model.replanning.costs import Costs
from cvxyield.model.replanning.excess import Excess
from cvxyield.model.replanning.situation import RemainderPlan, Situation
from cvxyield.model.replanning.stops import Stops
from cvxyield.model.replanning.verdicts import Verdicts
from cvxyield.model.stated import Stated
from cvxyield.solve.backends import Settings

# Exact deliveries that needed every impression would have prices without a bound.
_FULLEST = 0.999
# Margins may fill this part of the impressions that are not owed. Half would do, but margins are
# rarely all needed at once.
_ROOM_FOR_MARGINS = 0.8


class Replanner:
    """Solves a model's remainder in any situation.

    `prices` are those of the model's plan, if its scenarios are a forecast.
    """

    def __init__(self, model: Model, prices: Floats | None) -> None:
        self._scale = 0.0 if prices is None else model.size_of_yield()
        self._model = model = _private_copy(model)
        stated = model.stated
        layout = model.layout
        self.has_constraints = bool(stated.requirements)
        self._excess = excess = Excess(stated, layout)
        self.verdicts = Verdicts(model, excess)
        self._stops = [Stops(excess, layout, grouping) for grouping in layout.periods]
        # The linear constraints are compiled once, so no solve needs to restate them.
        model.adopt(excess.only_curved())

        self._sizes = stated.units / stated.masses
        self._score = 0.0
        if prices is not None:
            self._score = float(np.abs(prices * self._sizes)[layout.contracts :].max())
        self._is_exact = ~np.isin(np.arange(layout.contracts), list(stated.ranges))
        self._is_firm = self._is_exact & np.isnan(layout.book.shortfalls)
        # The ledger keeps a range's most and the stops by counting, and an equality has no inside.
        is_counted = np.isin(excess.names, [model.range_names(at)[1] for at in stated.ranges])
        for stops in self._stops:
            is_counted[stops.rows] = True
        self._needs_margin = ~(is_counted | excess.paired)
        # In the paper's book any impression can fill any contract, so exact deliveries stay exact.
        self._can_be_filled = layout.book.is_plain

    def solve(
        self, situation: Situation, prices: Floats | None, settings: Settings
    ) -> RemainderPlan:
        aim = replace(self._aim(situation), yields=situation.yields)
        situation = replace(situation, counted=aim.counted)
        left = situation.left
        rest = self._remainder(situation, aim)
        truncation = Truncation.of(rest, aim)
        scale = self._scale or _size_of_plain_yield(rest)

        costs = Costs(
            rest,
            situation,
            truncation,
            self._excess,
            self._is_exact,
            scale,
            max(self._score, scale),
        )
        costs.price_curved()
        dearest_row = costs.price_rows(self._needs_margin, self._sizes)
        if not self._can_be_filled:
            costs.price_deliveries(self._is_firm, dearest_row)
        rule, totals, wanted, supply = rest.solve_roughly(scale, settings, prices)

        futures = [left * (truncation.scaled @ each) for each in (totals, wanted)]
        beyond_reach = self.verdicts.beyond_reach(situation, futures)
        delivery = left * totals[rest.layout.goal_places]
        beyond_reach += self.verdicts.undeliverable(situation, delivery, self._is_firm)
        final = situation.happened + left * (truncation.kept @ totals)
        missed = self.verdicts.missed_by(situation.now, final)
        room, until = self._room(situation, left * wanted)
        return RemainderPlan(rule, totals, supply, room, until, beyond_reach, missed)

    def _aim(self, situation: Situation) -> Aim:
        """Return the shares to aim at, margins included.

        Exact deliveries cannot take more than all impressions, so margins give way first.
        """
        needed = situation.owed / situation.left
        counted = situation.counted
        if not self._can_be_filled:
            shares = (needed / counted).clip(0, self._model.most_possible)
            return Aim(shares, counted, situation.exchange)
        is_exact = self._is_exact
        margins = 1 / counted - 1
        room = _ROOM_FOR_MARGINS * (_FULLEST - needed[is_exact].sum())
        affordable = np.clip(room / (needed[is_exact] @ margins[is_exact] or 1.0), 0, 1)
        counted = 1 / (1 + affordable * margins)
        shares = (needed / counted).clip(0, 1)
        shares[is_exact] *= min(1.0, _FULLEST / (shares[is_exact].sum() or 1.0))
        spare = 1 - shares[is_exact].sum()
        shares[~is_exact] *= min(1.0, spare / (shares[~is_exact].sum() or 1.0))
        return Aim(shares, counted, situation.exchange)

    def _remainder(self, situation: Situation, aim: Aim) -> Model:
        """Return the remainder with open ranges, whose sides are among the linear constraints."""
        happened = self._model.layout.unpack(situation.happened)
        rest = self._model.remainder(situation.rows, happened, situation.left, aim=aim)
        stated = rest.stated
        stated = replace(stated, ranges=dict.fromkeys(stated.ranges, (0.0, 1.0)))
        if rest.gamma == np.inf and stated.objective is None:
            # Quality alone leaves out every added term, and would leave out the costs too.
            stated = replace(stated, objective=rest.objective, rewards=())
        rest.adopt(stated)
        surplus = np.nan_to_num(rest.layout.book.shortfalls) * (situation.yields - 1)
        if surplus.any():
            rest.add_to_objective(surplus @ rest.consumed)
        return rest

    def _room(self, situation: Situation, wanted: Floats) -> tuple[Floats, float]:
        room = np.full(len(situation.owed), np.inf)
        until = math.inf
        for stops in self._stops:
            own_room, own_end = stops.room(situation.now, situation.happened, wanted)
            if np.isfinite(own_room).any():
                room = np.minimum(room, own_room)
                until = min(until, own_end)
        return room, until


def _size_of_plain_yield(rest: Model) -> float:
    """Return the size of revenue and quality, whatever the model states."""
    stated = rest.stated
    rest.adopt(Stated(stated.totals, None, (), {}, {}))
    size = rest.size_of_yield()
    rest.adopt(stated)
    return size


def _private_copy(model: Model) -> Model:
    """Return a copy of the model without its supply.

    Nothing that the user changes later, even a parameter, reaches the copy.
    """
    light = copy.copy(model)
    light.publisher = model.publisher.without_supply()
    light.scenarios = model.scenarios.at_hand.evenly(1)
    return copy.deepcopy(light)
