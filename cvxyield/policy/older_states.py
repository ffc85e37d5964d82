"""States of versions 1 to 3, which have counts in the contracts' order, and only a digest of whose
they are.
"""

from __future__ import annotations

import hashlib
import json
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from cvxyield.arrays import Ints
from cvxyield.errors import InputError
from cvxyield.limits import MAX_HORIZON, whole_number
from cvxyield.market.times import DAY
from cvxyield.policy.accounts import Accounts, day_of
from cvxyield.pricing.plan import Plan


def terms_digest(plan: Plan, least: Ints, most: Ints) -> str:
    """Of what the user stated: the contracts with the impressions due to them, the dates, and the
    totals' places.
    """
    layout = plan.layout
    terms = {
        "names": plan.names,
        "least": least.tolist(),
        "most": most.tolist(),
        "gammas": plan.gammas.tolist(),
        "penalties": plan.penalties.tolist(),
        "dates": [float(side) for side in layout.book.horizon or ()] if layout.book else [],
        "features": [[feature.column, feature.levels] for feature in layout.features],
        "groups": [[grouping.column, grouping.labels] for grouping in layout.groupings],
    }
    return hashlib.sha256(json.dumps(terms).encode()).hexdigest()


def plan_digest(plan: Plan) -> str:
    """Of one solve's prices, bit for bit. It is all that a state of version 1 or 2 has."""
    numbers = np.concatenate([plan.least, plan.most, plan.rule.prices]).astype("<f8")
    return hashlib.sha256("\0".join(plan.names).encode() + numbers.tobytes()).hexdigest()


def with_accounts(state: dict[str, Any], plan: Plan, least: Ints, most: Ints) -> dict[str, Any]:
    """As version 4.

    Its deliveries have no days, so they are put on the day of its last impression, if it has that.
    """
    if "terms" not in state:
        _check_by_prices(state, plan)
    elif state["terms"] != terms_digest(plan, least, most):
        raise InputError(
            "the state belongs to another plan, whose contracts, bookings, dates, "
            "weights or groups differ; "
            "use the model or plan that it was saved from"
        )
    accounts, horizon = Accounts.opened(plan), plan.layout.horizon
    day = day_of(
        float(np.clip(min(state.get("times") or horizon), horizon[0], horizon[1] - 1))
        if horizon
        else None
    )
    accounts.arrivals[day] = state["seen"]
    for name, count in zip(plan.names, state["delivered"], strict=True):
        accounts.by_name[name].days[day] = whole_number("delivered", count, 0, MAX_HORIZON)
    flight = state.get("in_flight") or {
        "limit": 1,
        "peak": 0,
        "waiting": list(filter(None, [state["pending"]])),
    }
    waiting = [entry | {"time": day * DAY if horizon else None} for entry in flight["waiting"]]
    # Those releases owed a long flight's whole goal, so it may have had more than it now owes.
    is_edited = not all(standing.is_fresh for standing in plan.standings)
    return (
        state
        | accounts.state()
        | {"in_flight": flight | {"waiting": waiting}, "is_edited": is_edited}
    )


def _check_by_prices(state: Mapping[str, Any], plan: Plan) -> None:
    """A stored plan must be the very one.

    No new solve can be, so there the state is taken on trust, with a warning.
    """
    if state["plan"] == plan_digest(plan):
        return
    if plan._is_from_file or len(state["delivered"]) != len(plan.names):
        raise InputError(
            "the state belongs to another plan; use the model or plan that it was saved from"
        )
    warnings.warn(
        "this state is from an earlier release and does not name its contracts; "
        "its counts are taken to be those "
        "of this model's contracts, in their order. "
        "If it is from another model, name a new state file",
        stacklevel=2,
    )
