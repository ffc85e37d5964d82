"""What a solve may know: a copy of the ledger's counts and of the experience, as it begins."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from cvxyield.arrays import Bools, Floats
from cvxyield.market.traffic.scenarios import Scenarios
from cvxyield.policy.replan.experience import Experience
from cvxyield.pricing.rule import Rule


@dataclass(frozen=True, eq=False)
class Moment:
    """Counts are impressions. `goals` and `delivered` are in each goal's unit.

    Attributes
    ----------
    happened
        The sums of the totals, with real amounts where the experience has expected ones.
    memory
        Gives the impressions seen, where there is no forecast.
    impressions, left
        The planned horizon, and what is left of it by the count.
    time, slot
        Now.
    wait, until
        The next solve is due after so many impressions, or at this time.
    rule, allowances, is_warm
        The rule in force with its allowances, and whether its prices are worth starting from.
    turn
        The number of this solve, which seeds its draws.
    """

    experience: Experience
    happened: Floats
    memory: Callable[[], Scenarios | None]
    impressions: int
    time: float
    slot: float
    left: int
    wait: int
    until: float
    goals: Floats
    delivered: Floats
    is_open: Bools
    rule: Rule
    allowances: Floats
    is_warm: bool
    turn: int

    @property
    def owed(self) -> Floats:
        return (self.goals - self.delivered).clip(0)
