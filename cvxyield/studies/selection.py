"""The best set of deals, each taken whole or not at all, with no signed line further short.

With z for the deals that are taken, the gain is what they pay plus the change in the yield. Any
prices p bound the yield of every set T:

    yield(T) <= h + F(T) - sum over T of p[d] * share[d]

F(T) is one pass in which only the deals of T bid, and h does not depend on T. A further bidder adds
less the more there are, so F is submodular. Its two bounds from Nemhauser and Wolsey (1981) are
linear in z, and exact at the set that was solved. HiGHS finds the best set under all such cuts.
That set is solved next, until no other can beat the best one found.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp

from cvxyield.arrays import Bools, Floats
from cvxyield.errors import SolverError
from cvxyield.pricing.layout import DELIVERY, QUALITY
from cvxyield.pricing.plan import Plan
from cvxyield.studies.deals import LEEWAY, Deals

# The part of the gain by which a set may fall short of the bound. Where a pass is over more
# qualities than this, the last digits are not worth their solves.
_GAP, _DEAR_GAP, _DEAR_ENTRIES = 1e-6, 9e-4, 1_000_000
# The most solves for the choice, and for the best set with a deal that was declined.
_MOST_SOLVES = 200
_SOLVES_FOR_RATE, _DEAR_SOLVES_FOR_RATE = 20, 1
# scipy's status of a program without a solution.
_INFEASIBLE = 2
# No impression makes up for this price.
_NEVER = 1e100


@dataclass(frozen=True, eq=False)
class DealSet:
    """The deals that are `taken`, and their `gain` in money over the term."""

    taken: Bools
    gain: float


class Selection:
    """Among the `deals` that are `open`, which pay so much in all."""

    def __init__(
        self, deals: Deals, pays: Floats, is_open: Bools, on_solve: Callable[[], None]
    ) -> None:
        self._deals = deals
        self._pays = pays
        self._is_open = is_open.copy()
        self._on_solve = on_solve
        self._is_dear = deals.wider.prepared_sample().entries > _DEAR_ENTRIES
        count = len(pays)
        self.choices = [DealSet(np.zeros(count, bool), 0.0)]
        # Each row is of (z, the change in the yield), and has its limit last.
        self._rows: list[Floats] = []
        # The price of each deal's goal when it was last taken.
        self._goal_prices = np.zeros(count)
        self._last: Plan | None = None
        self._tried = {self.choices[0].taken.tobytes()}
        self._error = 0.0

    def begin(self, alone: dict[int, Plan]) -> None:
        """From the plan of each deal that can be delivered by itself."""
        deals = self._deals
        self._is_open &= np.isin(np.arange(len(self._pays)), list(alone))
        for deal, plan in alone.items():
            self._goal_prices[deal] = plan.prices[plan.layout.goal_places[deals.first + deal]]
        changes = np.zeros(len(self._pays))
        for deal, plan in alone.items():
            taken = np.arange(len(self._pays)) == deal
            self._judge(taken, plan, adds_cuts=not deals.is_network)
            changes[deal] = (plan.upper_bound - deals.signed.before.value) * deals.signed.horizon
        if deals.is_network:
            # In a flow, deals only ever make each other dearer, so one cut serves for all.
            self._rows.append(np.r_[-changes, 1.0, self._error])

    def best(self, forced: int | None = None) -> tuple[DealSet | None, float]:
        """The best set found, with the `forced` deal if one is named, and a bound on any such."""
        most_solves = _MOST_SOLVES
        if forced is not None:
            most_solves = _DEAR_SOLVES_FOR_RATE if self._is_dear else _SOLVES_FOR_RATE
        while True:
            fitting = (each for each in self.choices if forced is None or each.taken[forced])
            best = max(fitting, key=lambda each: each.gain, default=None)
            taken, bound = self._most_hopeful(forced)
            gain = best.gain if best else -np.inf
            gap = _DEAR_GAP if self._is_dear else _GAP
            is_close = best is not None and bound - gain <= gap * abs(gain) + self._error
            if taken is None or is_close or taken.tobytes() in self._tried or not most_solves:
                return best, max(bound, gain)
            if not self._is_ruled_out(taken):
                most_solves -= 1
                self._judge(taken, self._solved(taken))

    def _most_hopeful(self, forced: int | None) -> tuple[Bools | None, float]:
        """The set that the cuts allow the most gain, and that gain. None if they allow none."""
        count = len(self._pays)
        if not self._rows or (forced is not None and not self._is_open[forced]):
            return None, -np.inf
        least = np.r_[np.arange(count) == forced, -np.inf]
        rows = np.array(self._rows)
        # Money is counted in the largest payment, so that HiGHS meets numbers near 1.
        unit = max(np.abs(self._pays).max(), np.abs(rows[rows[:, -2] > 0]).max(), 1e-300) / 100
        scaled = np.where(rows[:, [-2]] > 0, rows / unit, rows)
        scaled[:, -2] = rows[:, -2]
        found = milp(
            -np.r_[self._pays / unit, 1.0],
            integrality=np.r_[np.ones(count), 0],
            bounds=Bounds(least, np.r_[self._is_open, np.inf]),
            constraints=LinearConstraint(scaled[:, :-1], ub=scaled[:, -1]),
            options={"mip_rel_gap": _GAP / 10},
        )
        if found.status == _INFEASIBLE:
            return None, -np.inf
        if found.x is None:
            raise SolverError(f"HiGHS could not choose among the proposals: {found.message}")
        most = found.fun if found.mip_dual_bound is None else found.mip_dual_bound
        return found.x[:-1] > 0.5, -unit * most

    def _is_ruled_out(self, taken: Bools) -> bool:
        """By a flow, without a solve. Each group that lacks impressions gives a cut."""
        deals = self._deals
        is_counted = ~deals.wider.publisher.book.is_measured
        demands = np.r_[deals.signed.kept * (1 - LEEWAY), deals.shares] * is_counted
        is_out = False
        for group in deals.overbooked(deals.shares * taken):
            asked = np.where(np.isin(np.arange(len(demands)), group.members), demands, 0.0)
            room = group.supply - asked[: deals.first].sum()
            wanted = asked[deals.first :]
            if wanted @ taken > max(room, 0):
                self._rows.append(np.r_[wanted, 0.0, max(room, 0)] / wanted.max())
                self._forbid(taken & (wanted > 0))
                is_out = True
        return is_out

    def _forbid(self, taken: Bools) -> None:
        """These deals cannot all be delivered, nor with any more."""
        self._rows.append(np.r_[taken, 0.0, taken.sum() - 1])

    def _solved(self, taken: Bools, *, keeps_signed: bool = False) -> Plan | None:
        self._on_solve()
        plan = self._deals.solved(self._deals.shares * taken, self._last, keeps_signed=keeps_signed)
        self._last = plan or self._last
        return plan

    def _judge(self, taken: Bools, plan: Plan | None, *, adds_cuts: bool = True) -> None:
        """The plan may let signed lines fall short. Only if it does is the set solved again."""
        deals = self._deals
        if plan is not None:
            if adds_cuts:
                self._add_cuts(taken, plan)
            if (plan.consumed[: deals.first] < deals.signed.kept * (1 - 10 * LEEWAY)).any():
                if self._is_ruled_out(taken):
                    return
                if (plan := self._solved(taken, keeps_signed=True)) is not None:
                    self._add_cuts(taken, plan)
        self._tried.add(taken.tobytes())
        if plan is None:
            self._forbid(taken)
            return
        before = deals.signed.before
        horizon = deals.signed.horizon
        self._error = max(
            self._error, horizon * sum(e.upper_bound - e.value for e in (before, plan))
        )
        gain = self._pays @ taken + (plan.value - before.value) * horizon
        self.choices.append(DealSet(taken, float(gain)))

    def _add_cuts(self, taken: Bools, plan: Plan) -> None:
        deals = self._deals
        horizon = deals.signed.horizon
        places = plan.layout.goal_places[deals.first :]
        self._goal_prices[taken] = plan.prices[places[taken]]
        at_solved = (plan.upper_bound - deals.signed.before.value) * horizon
        for slopes in self._slopes(taken, plan):
            self._rows.append(np.r_[-horizon * slopes, 1.0, at_solved - horizon * slopes @ taken])

    def _slopes(self, taken: Bools, plan: Plan) -> list[Floats]:
        """For each cut, by deal, the most that taking it adds to the yield."""
        deals = self._deals
        sample = deals.wider.prepared_sample()
        layout = sample.layout
        places = layout.goal_places[deals.first :]
        gammas = deals.wider.gammas[deals.first :]
        # The price of a goal that is on the quality has the worth of quality in it.
        worths = gammas * (layout.goal_rows[deals.first :] == QUALITY)
        charges = (self._goal_prices - worths) * deals.shares
        if sample.has_cells:
            # Under caps a pass is not submodular. A deal not taken then has its best quality free.
            free = gammas * sample.qualities.greatest[deals.first :] * deals.shares
            return [np.where(taken, -charges, free / sample.usual_amounts[deals.first :])]

        prices = plan.prices.copy()
        layout.rows(prices)[:, deals.first :][:, ~taken] = 0.0
        layout.rows(prices)[QUALITY, deals.first :][~taken] = gammas[~taken]
        prices[places] = self._goal_prices

        def earned(bidders: Bools) -> float:
            bids = prices.copy()
            layout.rows(bids)[DELIVERY, deals.first :][~bidders] = -_NEVER
            return sample.best_value(bids)

        def marginal(bidders: Bools, chosen: Bools) -> Floats:
            """What each of the chosen deals adds to these bidders, or has added to the others."""
            whole = earned(bidders)
            changes = np.zeros(len(bidders))
            for deal in np.flatnonzero(chosen).tolist():
                changes[deal] = abs(earned(bidders ^ (np.arange(len(bidders)) == deal)) - whole)
            return changes

        absent = self._is_open & ~taken
        at_solved = marginal(taken, taken | absent)
        to_nobody = marginal(np.zeros_like(taken), absent)
        among_all = marginal(taken | absent, taken)
        return [
            np.where(taken, at_solved, to_nobody) - charges,
            np.where(taken, among_all, at_solved) - charges,
        ]
