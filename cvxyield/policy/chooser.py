"""A rule in force: what a controller gives its policy to decide by."""

from __future__ import annotations

import numpy as np

from cvxyield.arrays import Floats, Ints
from cvxyield.compiler import Specialised
from cvxyield.policy import kernel
from cvxyield.policy.arrival import Arrival
from cvxyield.policy.kernel import Guide, Quotas, Stream, Stretch
from cvxyield.policy.ledger.ledger import Ledger
from cvxyield.policy.room import NO_ALLOWANCES, Room, lower_one
from cvxyield.pricing.choice import new_split
from cvxyield.pricing.plan import Plan
from cvxyield.pricing.rule import Rule
from cvxyield.pricing.scores import Knots

_CHOOSE = Specialised(kernel.choose)
_LOWER = Specialised(lower_one)


class Chooser:
    """A chooser decides impressions by one rule. It reads the ledger, and never changes it.

    `catch_up` is the table of `catch_up`. `knots` are the exchange as the rule expects it, by
    default the plan's. While the rule is in force, each contract stops at its count in `limits`.
    Under caps it may make `allowances` for later views.
    """

    def __init__(
        self,
        plan: Plan,
        rule: Rule,
        catch_up: Floats,
        knots: Knots | None = None,
        limits: Floats | None = None,
        allowances: Floats = NO_ALLOWANCES,
    ) -> None:
        contracts = len(plan.names)
        self.rule = rule
        self.allowances = allowances
        self.knots = knots or Knots.of(plan.exchange.net_curves)
        self.limits = np.full(contracts, np.inf) if limits is None else limits
        self.guide = Guide(
            rule.pricing(plan.layout, plan.penalties, self.knots),
            rule.ties,
            np.array(catch_up, float, order="C"),
            not plan.layout.horizon.is_dated,
            new_split(contracts),
            new_split(contracts),
        )

    def choose(self, ledger: Ledger, quotas: Quotas, arrival: Arrival) -> tuple[int, int]:
        """Return the knot to offer the impression at, and the option that gets it if unsold."""
        return _CHOOSE.call(
            self.guide,
            quotas,
            ledger.seed,
            ledger.draws,
            ledger.size - ledger.seen,
            ledger.owed + ledger.reserved,
            arrival.period,
            arrival.count,
            arrival.targets,
            arrival.qualities,
            arrival.entry_amounts,
            arrival.traits,
            arrival.curve,
        )

    def make_allowances(self, room: Room, arrival: Arrival) -> None:
        """Lower the impression's qualities, given its room under the caps."""
        if len(self.allowances):
            entries = arrival.targets[: arrival.count], arrival.qualities, arrival.entry_amounts
            _LOWER.call(room, self.allowances, self.guide.pricing.scoring, *entries, arrival.traits)

    def serve(self, quotas: Quotas, turn: Ints, stream: Stream, stretch: Stretch) -> None:
        """Fill in the stream's decisions for a stretch, which uses up `quotas` and `turn`."""
        kernel.serve(self.guide, quotas, turn, stream, stretch)
