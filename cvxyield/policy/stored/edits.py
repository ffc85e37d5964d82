"""What has changed between the plan that a state was saved under and today's plan."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from cvxyield.errors import InputError, listed
from cvxyield.market.traffic.outlook import Outlook
from cvxyield.policy.ledger.accounts import standings_of
from cvxyield.pricing.plan import Plan
from cvxyield.pricing.plan_format import plan_document, read_fields
from cvxyield.pricing.rule import Rule

# Two solves of one model agree far better than this.
_SAME_YIELD = 1e-4
# A book keeps at least this part of its running contracts from one edit to the next.
_LEAST_KEPT = 1 / 3
# More than any contract can be delivered, as a share.
_NO_LIMIT = 1000.0
# The first version of a plan that has the standings.
_WITH_STANDINGS = 4
# A line that owes nothing has neither of these, so pausing it is no change of them.
_OF_LIVE_LINES = ("rule", "frequency cap", "unit")
_REMEDY = "use the model or plan that it was saved from, or name a new state file"
# By contract, and then by what a message calls each term.
Terms = dict[str, dict[str, Any]]


def terms_document(plan: Plan) -> dict[str, Any]:
    """Return what a state keeps of its plan: enough to read its journal and to find changes."""
    size = len(plan.names)
    whole = plan.outlook.step * len(plan.outlook)
    certificate: dict[str, Any] = {
        key: float(np.nan_to_num(getattr(plan, key)))
        for key in ("value", "upper_bound", "gap", "residual")
    }
    bare = replace(
        plan,
        **certificate,
        least=np.zeros(size),
        most=np.full(size, _NO_LIMIT),
        shadow_prices=dict.fromkeys(plan.shadow_prices, 0.0),
        rule=Rule(np.zeros(plan.layout.size), plan.rule.temperature, np.ones((2, size))),
        warnings=(),
        solver_report=None,
        outlook=Outlook(plan.outlook.start, whole, np.ones(1), *np.ones((2, 1, size))),
        standings=tuple(standings_of(plan).values()),
    )
    version, body = plan_document(bare, _WITH_STANDINGS)
    return {"version": version, **body}


def saved_plan(document: dict[str, Any]) -> Plan:
    return Plan(**read_fields(document))


@dataclass(frozen=True, eq=False)
class Edit:
    """An edit leads from the `old` plan to the `new`. `names` has each old contract's new name."""

    old: Plan
    new: Plan
    names: Mapping[str, str]

    @cached_property
    def places(self) -> dict[int, int]:
        """For each contract that both have, its place in the new plan by its place in the old."""
        new_places = {name: place for place, name in enumerate(self.new.names)}
        renamed = enumerate(self.names[name] for name in self.old.names)
        return {place: new_places[name] for place, name in renamed if name in new_places}

    @property
    def keeps_reserves(self) -> bool:
        old = self.old.exchange.curves
        new = self.new.exchange.curves
        if len(old) != len(new):
            return False
        pairs = zip(old, new, strict=False)
        return all(np.array_equal(before.reserves, after.reserves) for before, after in pairs)

    @cached_property
    def _was(self) -> Terms:
        return {self.names[name]: terms for name, terms in _terms(self.old).items()}

    @cached_property
    def _now(self) -> Terms:
        return _terms(self.new)

    @cached_property
    def _shared(self) -> list[str]:
        return [name for name in self._now if name in self._was]

    def _differing(self, term: str) -> list[str]:
        return [name for name in self._shared if self._was[name][term] != self._now[name][term]]

    def check_same_book(self) -> None:
        """Raise an error if the new plan is of another book, and not of an edited one.

        An edited book keeps some contracts. Another book that reuses their names changes all goals.
        """
        before = self.old.layout.horizon
        after = self.new.layout.horizon
        if type(before) is not type(after) or after.end <= before.start:
            raise InputError(
                f"the state belongs to another plan, {before.in_words()}, "
                f"and this one is {after.in_words()}; {_REMEDY}"
            )
        shared = len(self._shared)
        running = sum((terms["end"] or math.inf) > after.start for terms in self._was.values())
        keeps_too_few = shared < max(_LEAST_KEPT * min(running, len(self._now)), 1)
        has_other_goals = shared > 1 and len(self._differing("goal")) == shared
        has_other_rules = 2 * len(self._differing("rule")) > shared
        has_other_names = shared > 2 and self._was.keys() != self._now.keys()
        if keeps_too_few or (has_other_goals and (has_other_rules or has_other_names)):
            raise InputError(
                "the state belongs to another plan, whose book has "
                f"{listed(list(map(repr, self.old.names)), 3)} "
                f"and little in common with this one; {_REMEDY}"
            )

    def changes(self) -> list[str]:
        """Return the changes in words, of which another solve of the same model has none."""
        found = [*self._changed_lines(), *self._changed_terms(), *self._changed_model()]
        is_same_yield = math.isclose(
            self.old.value, np.nan_to_num(self.new.value), rel_tol=_SAME_YIELD
        )
        if not (found or is_same_yield):
            found.append("the yield is another, so the log, the bids or a constraint has changed")
        return found

    def _changed_lines(self) -> Iterator[str]:
        was = self._was
        now = self._now
        yield from _named("added {}", [name for name in now if name not in was])
        yield from _named("removed {}", [name for name in was if name not in now])
        moves = ((name, self.names[name]) for name in self.old.names)
        renamed = [f"{old!r} to {new!r}" for old, new in moves if old != new and new in now]
        if renamed:
            yield f"renamed {listed(renamed)}"
        if self._shared != [name for name in was if name in now]:
            yield "the contracts are in another order"
        switched = self._differing("state")
        for state in dict.fromkeys(now[name]["state"] for name in switched):
            names = [name for name in switched if now[name]["state"] == state]
            yield from _named(f"now {state or 'live'}: {{}}", names)

    def _changed_terms(self) -> Iterator[str]:
        switched = self._differing("state")
        passed_over = {"state"}
        if self.old.layout.horizon != self.new.layout.horizon:
            # A contract with no dates of its own starts with the model.
            passed_over.add("start")
        for term in self._now[self.new.names[0]]:
            differing = self._differing(term)
            if term in _OF_LIVE_LINES:
                differing = [name for name in differing if name not in switched]
            if term not in passed_over:
                yield from _named(f"changed the {term} of {{}}", differing)

    def _changed_model(self) -> Iterator[str]:
        old = self.old
        new = self.new
        if old.layout.horizon != new.layout.horizon:
            yield f"the model is now {new.layout.horizon.in_words()}"
        elif old.impressions != new.impressions:
            yield f"the forecast is now of {new.impressions or 0:,} impressions"
        added = [name for name in new.shadow_prices if name not in old.shadow_prices]
        dropped = [name for name in old.shadow_prices if name not in new.shadow_prices]
        yield from _named("new constraints: {}", added)
        yield from _named("dropped constraints: {}", dropped)
        old_totals = old.layout.features, old.layout.groupings
        new_totals = new.layout.features, new.layout.groupings
        if old_totals != new_totals:
            yield "the model has other features or groups"
        if self._caps(old, self.names) != self._caps(new, {}):
            yield "the caps that lines share, or their daily caps, have changed"
        if not self.keeps_reserves:
            yield "the exchange has other curves"

    @staticmethod
    def _caps(plan: Plan, names: Mapping[str, str]) -> set[tuple[Any, ...]]:
        return {
            (frozenset(names.get(name, name) for name in cap.contracts), cap.at_most, cap.scope)
            for cap in plan.layout.book.other_caps
        }


def _terms(plan: Plan) -> Terms:
    found = {}
    for place, (name, standing) in enumerate(standings_of(plan).items()):
        terms = plan.layout.book.terms[place]
        if standing.goal is None:
            goal = round(float(plan.shares[place]), 12)
        else:
            goal = round(standing.goal, 0 if standing.is_whole else 6)
        found[name] = {
            "goal": goal,
            "state": standing.idle,
            "start": standing.start,
            "end": standing.end,
            "rule": terms.targeting or None,
            "`delivered`": standing.listed,
            "shortfall cost": terms.shortfall,
            "frequency cap": terms.frequency_cap,
            "unit": (standing.is_whole, terms.measure and terms.measure.consumes, terms.is_budget),
            "rate": terms.rate,
            "weights": (plan.gammas[place], plan.penalties[place]),
        }
    return found


def _named(pattern: str, names: Sequence[str]) -> list[str]:
    if not names:
        return []
    return [pattern.replace("{}", listed(list(map(repr, names))))]
