"""What has changed between the plan that a state was saved under and the one that is to go on from
it.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cvxyield.errors import InputError, listed
from cvxyield.market.times import in_words
from cvxyield.market.traffic.outlook import Outlook
from cvxyield.policy.accounts import standings_of
from cvxyield.pricing.plan import Plan
from cvxyield.pricing.plan_format import plan_document, read_fields
from cvxyield.pricing.rule import Rule

# Two solves of one model agree far better than this.
_SAME_YIELD = 1e-4
# A book keeps at least this part of its running contracts from one edit to the next.
_LEAST_KEPT = 1 / 3
# More than any contract can be delivered, as a share.
_NO_LIMIT = 1000.0
_REMEDY = "use the model or plan that it was saved from, or name a new state file"


def terms_document(plan: Plan) -> dict[str, Any]:
    """What a state keeps of its plan: enough to read its journal and to tell what has changed."""
    size, outlook = len(plan.names), plan.outlook
    if outlook:
        outlook = Outlook(
            outlook.start, outlook.step * len(outlook), np.ones(1), *np.ones((2, 1, size))
        )
    bare = replace(
        plan,
        **{
            key: float(np.nan_to_num(getattr(plan, key)))
            for key in ("value", "upper_bound", "gap", "residual")
        },  # type: ignore[arg-type]
        least=np.zeros(size),
        most=np.full(size, _NO_LIMIT),
        shadow_prices=dict.fromkeys(plan.shadow_prices, 0.0),
        rule=Rule(np.zeros(plan.layout.size), plan.rule.temperature, np.ones((2, size))),
        warnings=(),
        solver_report=None,
        outlook=outlook,
        standings=standings_of(plan),
    )
    # Version 4 is the first that has the standings.
    version, body = plan_document(bare, version=4)
    return {"version": version, **body}


def saved_plan(document: dict[str, Any]) -> Plan:
    return Plan(**read_fields(document))


def check_same_book(old: Plan, new: Plan) -> None:
    """An edited book keeps some of its contracts.

    One that only reuses their names changes all that they say.
    """
    before, after = old.layout.horizon, new.layout.horizon
    if (before is None) != (after is None) or (before and after and after[1] <= before[0]):
        raise InputError(
            f"the state belongs to another plan, {_dates(old)}, and this one is {_dates(new)}; "
            f"{_REMEDY}"
        )
    was, now = _terms(old), _terms(new)
    shared = [name for name in new.names if name in was]
    running = [
        name
        for name, terms in was.items()
        if not (after and (terms["end"] or math.inf) <= after[0])
    ]
    is_apart = len(shared) < max(_LEAST_KEPT * min(len(running), len(now)), 1)
    differ = {
        key: sum(was[name][key] != now[name][key] for name in shared) for key in ("goal", "rule")
    }
    has_other_goals = len(shared) > 1 and differ["goal"] == len(shared)
    if is_apart or (
        has_other_goals
        and (2 * differ["rule"] > len(shared) or (len(shared) > 2 and was.keys() != now.keys()))
    ):
        raise InputError(
            "the state belongs to another plan, whose book has "
            f"{listed(list(map(repr, old.names)), 3)} "
            f"and little in common with this one; {_REMEDY}"
        )


def changes(old: Plan, new: Plan) -> list[str]:
    """In words. Empty if the new plan is another solve of the same model."""
    found = [*_contract_changes(old, new), *_model_changes(old, new)]
    if not found and not math.isclose(old.value, np.nan_to_num(new.value), rel_tol=_SAME_YIELD):
        found.append("the yield is another, so the log, the bids or a constraint has changed")
    return found


def _terms(plan: Plan) -> dict[str, dict[str, Any]]:
    book, found = plan.layout.book, {}
    for at, (name, standing) in enumerate(zip(plan.names, standings_of(plan), strict=True)):
        own = book.terms[at] if book else None
        found[name] = {
            "goal": float(plan.shares[at]) if standing.goal is None else round(standing.goal),
            "state": standing.idle,
            "start": standing.start,
            "end": standing.end,
            "rule": own and (own.targeting or None),
            "`delivered`": standing.listed,
            "shortfall cost": own and own.shortfall,
            "frequency cap": own and own.frequency_cap,
            "rate": own and own.rate,
            "weights": (plan.gammas[at], plan.penalties[at]),
        }
    return found


def _contract_changes(old: Plan, new: Plan) -> Iterator[str]:
    was, now = _terms(old), _terms(new)
    yield from _named("added {}", [name for name in now if name not in was])
    yield from _named("removed {}", [name for name in was if name not in now])
    shared = [name for name in now if name in was]
    if shared != [name for name in was if name in now]:
        yield "the contracts are in another order"
    switched = [name for name in shared if was[name]["state"] != now[name]["state"]]
    for state in dict.fromkeys(now[name]["state"] for name in switched):
        yield from _named(
            f"now {state or 'live'}: {{}}",
            [name for name in switched if now[name]["state"] == state],
        )
    for key in now[new.names[0]]:
        # A contract with no dates of its own starts with the model, and an idle one has no rule.
        if key != "state" and (key != "start" or old.layout.horizon == new.layout.horizon):
            differing = [
                name
                for name in shared
                if was[name][key] != now[name][key]
                and (key not in ("rule", "frequency cap") or name not in switched)
            ]
            yield from _named(f"changed the {key} of {{}}", differing)


def _model_changes(old: Plan, new: Plan) -> Iterator[str]:
    if old.layout.horizon != new.layout.horizon:
        yield f"the model is now {_dates(new)}"
    elif old.impressions != new.impressions:
        yield f"the forecast is now of {new.impressions or 0:,} impressions"
    yield from _named(
        "new constraints: {}", [name for name in new.shadow_prices if name not in old.shadow_prices]
    )
    yield from _named(
        "dropped constraints: {}",
        [name for name in old.shadow_prices if name not in new.shadow_prices],
    )
    if old.layout.features != new.layout.features or old.layout.groupings != new.layout.groupings:
        yield "the model has other features or groups"
    if not same_reserves(old, new):
        yield "the exchange has other curves"


def same_reserves(old: Plan, new: Plan) -> bool:
    one, other = ([curve.reserves for curve in plan.exchange.curves] for plan in (old, new))
    return len(one) == len(other) and all(map(np.array_equal, one, other))


def _named(pattern: str, names: Sequence[str]) -> list[str]:
    return [pattern.replace("{}", listed(list(map(repr, names))))] if names else []


def _dates(plan: Plan) -> str:
    horizon = plan.layout.horizon
    return (
        f"from {in_words(horizon[0])} to {in_words(horizon[1], is_end=True)}"
        if horizon
        else "without dates"
    )
