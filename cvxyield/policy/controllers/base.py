"""What every controller does. As it stands, it is the paper's static policy."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

from cvxyield.policy.catch_up import catch_up_table
from cvxyield.policy.chooser import Chooser
from cvxyield.policy.controllers.timetable import NEVER, Due
from cvxyield.policy.events import Event
from cvxyield.policy.ledger.ledger import Ledger
from cvxyield.policy.notices import Notices
from cvxyield.policy.stored.history import Resumption
from cvxyield.policy.stored.schema import Saved, SavedRule, checked
from cvxyield.pricing.plan import Plan
from cvxyield.pricing.rule import Rule


class Setting(NamedTuple):
    """What a policy gives its controller. The controller reads the ledger, and never changes it."""

    plan: Plan
    ledger: Ledger
    notices: Notices


class _SavedPrices(Saved):
    rule: SavedRule | None


class Controller:
    """A controller sets a policy's prices: it observes events, gives rules, and has a state.

    `chooser` is its latest rule. If it `learns`, each `Decided` has the impression too. If it
    `watches_views`, the counter of caps counts every view.
    """

    name: ClassVar[str] = "static"
    learns = False
    watches_views: ClassVar[bool] = False

    def __init__(self, setting: Setting) -> None:
        self.plan, self.ledger, self.notices = setting
        self.chooser = self.chooser_for(self.plan.rule)

    def observe(self, event: Event) -> None:
        """Learn from an event, which the ledger has had already."""

    def next_rule(self) -> Chooser:
        """Return the rule for the impression at hand, whose time the ledger's clock has had."""
        return self.chooser

    @property
    def due(self) -> Due:
        """When a stream must ask for the next rule again."""
        return NEVER

    def state(self) -> dict[str, Any]:
        """Return the controller's own fields of the policy's state."""
        rule = self.chooser.rule
        if rule is self.plan.rule:
            return {"rule": None}
        prices = self.chooser.guide.pricing.scoring.prices
        moved = {
            "prices": prices.tolist(),
            "temperature": rule.temperature,
            "weights": rule.weights.tolist(),
        }
        return {"rule": moved}

    def restore(self, resumption: Resumption) -> None:
        """Go on from a state. This is called once, on a new controller.

        After an edit, the controller keeps the new plan's rule.
        """
        if resumption.edit:
            return
        if rule := self.saved_rule(resumption):
            self.chooser = self.chooser_for(rule)
        for event in resumption.events:
            self.observe(event)

    def chooser_for(self, rule: Rule) -> Chooser:
        return Chooser(self.plan, rule, catch_up_table(self.plan, self.ledger.impressions))

    def saved_rule(self, resumption: Resumption) -> Rule | None:
        """Return the state's rule, or None if the prices had not moved from the plan's."""
        saved = checked(_SavedPrices, resumption.document).rule
        if saved is None:
            return None
        rule = Rule(**dict(saved))
        rule.check(self.plan.layout, len(self.chooser.knots.reserves))
        return rule


ControllerMaker = Callable[[Setting], Controller]
