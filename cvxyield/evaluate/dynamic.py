"""The dynamic program of small instances: the best online policy, and the static one's yield."""

from __future__ import annotations

import math
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np

from cvxyield.arrays import Floats, Ints
from cvxyield.errors import InputError
from cvxyield.limits import MAX_HORIZON, whole_number
from cvxyield.market.alignment import by_contract
from cvxyield.market.sales.contracts import booked_counts
from cvxyield.policy.chooser import Chooser
from cvxyield.policy.controllers.base import Controller, Setting
from cvxyield.policy.controllers.timetable import Due
from cvxyield.policy.online import Policy
from cvxyield.pricing.expectation import expected_totals
from cvxyield.pricing.layout import DELIVERY, QUALITY, REVENUE
from cvxyield.pricing.passes.sample import Sample
from cvxyield.pricing.plan import Plan
from cvxyield.pricing.rule import Rule

if TYPE_CHECKING:
    from cvxyield.model.model import Model

MAX_STATES = 5_000_000
MAX_WORK = 2_000_000_000
_BATCH = 2_000_000


class DynamicProgram:
    """The best online policy of a small instance, by Bellman's equation over (impressions left,
    impressions owed).

    Parameters
    ----------
    model : Model
        The paper's own problem: a finite gamma, with nothing added.
    impressions : int
        The horizon.

    Attributes
    ----------
    value : float
        The best expected yield per impression.
    booked : array
        By contract, in impressions.

    Raises
    ------
    InputError
        If the model is not the paper's, or there are too many states.
    """

    def __init__(self, model: Model, impressions: int) -> None:
        model.publisher.check_is_papers("the dynamic program")
        if model.is_customised or model.gamma == np.inf:
            raise InputError(
                "the dynamic program covers a finite gamma without added constraints or objective"
            )
        self.model = model
        self.impressions = whole_number("impressions", impressions, 1, MAX_HORIZON)
        self.booked = booked_counts(model.publisher.shares, self.impressions)
        shape = tuple(count + 1 for count in self.booked.tolist())
        states = math.prod(shape) * self.impressions
        if states > MAX_STATES or states * len(model.scenarios) * len(shape) > MAX_WORK:
            raise InputError(
                f"the dynamic program is limited to {MAX_STATES:,} states (impressions times "
                "the product of the "
                f"bookings plus one) and {MAX_WORK:,} states times scenarios times contracts; "
                "use fewer impressions or scenarios, or fluid_limit"
            )
        self._strides = np.cumprod((1, *shape[:0:-1]))[::-1]
        self._owed: Ints = np.arange(math.prod(shape))[:, None] // self._strides % shape
        # The state after one delivery to each contract; where nothing is owed the entry is never
        # used.
        self._after = np.arange(len(self._owed))[:, None] - self._strides * (self._owed > 0)
        self._values = self._solve()
        self.value = float(self._values[-1, -1]) / self.impressions

    def _solve(self) -> Floats:
        model = self.model
        owed = self._owed
        scenarios = model.scenarios
        exchange = model.publisher.exchange
        dense = scenarios.to_array()
        worth = np.where(np.isnan(dense), -model.publisher.penalties, dense) * model.gammas
        curves = exchange.curve_indices(scenarios)
        values = np.zeros((self.impressions + 1, len(owed)))
        for left in range(1, self.impressions + 1):
            possible = np.flatnonzero(owed.sum(axis=1) <= left)
            for states in np.array_split(possible, len(possible) * len(worth) // _BATCH + 1):
                later = values[left - 1, states]
                free = owed[states].sum(axis=1) < left
                assigned = np.where(
                    owed[states] > 0, values[left - 1, self._after[states]], -np.inf
                )
                best = np.full((len(worth), len(states)), -np.inf)
                for contract in range(worth.shape[1]):
                    np.maximum(best, worth[:, contract, None] + assigned[:, contract], out=best)
                for index, curve in enumerate(exchange.net_curves):
                    cells = np.ix_(curves == index, free)
                    best[cells] = later[free] + curve.value((best[cells] - later[free]).clip(0))
                values[left, states] = scenarios.weights @ best
        return values

    def bid_prices(self, left: int, owed: Ints) -> Floats:
        """The marginal values that the optimal policy charges in one state.

        Parameters
        ----------
        left : int
            The impressions to come, this one included.
        owed : array or dict
            By contract, in impressions.

        Returns
        -------
        array
            By contract, in money per impression.
        """
        owed = by_contract(owed, self.model.publisher.names, "the impressions owed")
        state = int(np.dot(owed, self._strides))
        later = self._values[left - 1]
        without_delivery = later[state] if np.sum(owed) < left else 0.0
        return without_delivery - later[self._after[state]]

    def policy(self, seed: int = 0) -> Policy:
        """The optimal policy, with the interface of every other.

        Parameters
        ----------
        seed : int
            Of its draws.

        Returns
        -------
        Policy
            At the start of the horizon.
        """
        return Policy(
            self._plan, self.impressions, seed, controller=partial(_Optimal, program=self)
        )

    @cached_property
    def _plan(self) -> Plan:
        return self.model.solve(quiet=True)

    def static_value(self, plan: Plan) -> float:
        """The exact expected yield of a static policy.

        Parameters
        ----------
        plan : Plan
            Of the same model.

        Returns
        -------
        float
            In money per impression.
        """
        if plan.constrained or plan.names != self.model.publisher.names:
            raise InputError("give a plan of the same contracts, without added constraints")
        sample = Sample.of(self.model.publisher, self.model.scenarios, plan.layout)
        owed = self._owed
        masks, kinds = np.unique(owed > 0, axis=0, return_inverse=True)
        # A state with nothing owed is never forced.
        rates = np.array(
            [
                [
                    expected_totals(sample, plan.rule, mask, forced=forced and mask.any())
                    for mask in masks
                ]
                for forced in (False, True)
            ]
        )
        contracts = len(plan.names)
        rewards = (
            rates[..., REVENUE]
            + rates[..., QUALITY * contracts : (QUALITY + 1) * contracts] @ self.model.gammas
        )
        values = np.zeros(len(owed))
        for left in range(1, self.impressions + 1):
            regime = (owed.sum(axis=1) >= left).astype(int), kinds.ravel()
            chances = rates[..., :contracts][regime]
            changes = (chances * (values[self._after] - values[:, None])).sum(axis=1)
            values = values + rewards[regime] + changes
        return float(values[-1]) / self.impressions


class _Optimal(Controller):
    """Each impression has its own rule: the bid prices of the state that the ledger is in."""

    name = "dynamic-program"

    def __init__(self, setting: Setting, program: DynamicProgram) -> None:
        super().__init__(setting)
        self._program = program

    def next_rule(self) -> Chooser:
        plan = self.plan
        ledger = self.ledger
        owed = (ledger.quotas.least - ledger.quotas.delivered).astype(np.int64)
        left = min(max(ledger.remaining, 1), ledger.impressions)
        prices = np.zeros(plan.layout.size)
        plan.layout.rows(prices)[DELIVERY] = -self._program.bid_prices(left, owed)
        plan.layout.rows(prices)[QUALITY] = plan.gammas
        prices[REVENUE] = 1.0
        rule = Rule(prices, 1e-12 * np.abs(prices).max(), np.ones((2, len(owed))))
        self.chooser = self.chooser_for(rule)
        return self.chooser

    @property
    def due(self) -> Due:
        return Due(self.ledger.seen + 1)
