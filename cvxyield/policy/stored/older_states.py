"""States of versions 1 to 3: counts in the contracts' order, and a digest of whose they are."""

from __future__ import annotations

import hashlib
import json
import warnings
from typing import Any

import numpy as np

from cvxyield.errors import InputError
from cvxyield.market.times import DAY
from cvxyield.policy.ledger.accounts import Accounts, day_of
from cvxyield.policy.ledger.bookings import Bookings
from cvxyield.policy.stored.schema import (
    Amount,
    Saved,
    SavedCounts,
    SavedFlight,
    SavedLedger,
    checked,
)
from cvxyield.pricing.plan import Plan

_REMEDY = "use the model or plan that it was saved from"


class _Pending(Saved):
    reserve: Amount | None
    contract: str | None


class OlderState(SavedCounts):
    """`plan` is a digest of one solve's prices. From version 3, `terms` is one of the book."""

    plan: str
    terms: str | None = None
    pending: _Pending | None
    in_flight: SavedFlight | None = None


def terms_digest(plan: Plan, impressions: int) -> str:
    """Return a digest of what the user stated: contracts, bookings, dates and totals."""
    layout = plan.layout
    bookings = Bookings.of(plan, impressions)
    terms = {
        "names": plan.names,
        "least": bookings.least.tolist(),
        "most": bookings.most.tolist(),
        "gammas": plan.gammas.tolist(),
        "penalties": plan.penalties.tolist(),
        "dates": [float(side) for side in layout.horizon.recorded_as or ()],
        "features": [[feature.column, feature.levels] for feature in layout.features],
        "groups": [[grouping.column, grouping.labels] for grouping in layout.groupings],
    }
    return hashlib.sha256(json.dumps(terms).encode()).hexdigest()


def plan_digest(plan: Plan) -> str:
    """Return a digest of one solve's exact prices, which is all that versions 1 and 2 have."""
    numbers = np.concatenate([plan.least, plan.most, plan.rule.prices]).astype("<f8")
    return hashlib.sha256("\0".join(plan.names).encode() + numbers.tobytes()).hexdigest()


def upgraded(state: OlderState, plan: Plan) -> SavedLedger:
    """Return the state with accounts.

    Its deliveries have no days, so they go on the day of the last impression.
    """
    _check_belongs(state, plan)
    horizon = plan.layout.horizon
    last_time = min(state.times or [plan.outlook.start])
    day = day_of(float(horizon.nearest(last_time)))
    accounts = Accounts.opened(plan)
    accounts.arrivals[day] = state.seen
    for name, count in zip(plan.names, state.delivered, strict=True):
        accounts.by_name[name].days[day] = count
    flight = _flight(state)
    flight["waiting"] = [entry | {"time": day * DAY} for entry in flight["waiting"]]
    # Those releases owed a long flight's whole goal, so it may have had more than it now owes.
    is_edited = not all(standing.is_fresh for standing in plan.standings)
    added = {"in_flight": flight, "is_edited": is_edited}
    return checked(SavedLedger, state.model_dump() | accounts.state() | added)


def _flight(state: OlderState) -> dict[str, Any]:
    if state.in_flight:
        return state.in_flight.model_dump()
    waiting = []
    if state.pending:
        waiting.append(dict(state.pending) | {"decision": state.draws})
    return {"limit": 1, "peak": 0, "waiting": waiting}


def _check_belongs(state: OlderState, plan: Plan) -> None:
    """Raise an error if the state belongs to another plan.

    If the state has no `terms`, a stored plan must be the very one, and a new solve is taken on
    trust.
    """
    if state.terms and state.terms != terms_digest(plan, state.impressions):
        raise InputError(
            "the state belongs to another plan, whose contracts, bookings, dates, weights or "
            f"groups differ; {_REMEDY}"
        )
    if state.terms or state.plan == plan_digest(plan):
        return
    if plan.is_from_file or len(state.delivered) != len(plan.names):
        raise InputError(f"the state belongs to another plan; {_REMEDY}")
    warnings.warn(
        "this state is from an earlier release and does not name its contracts; its counts are "
        "taken to be those of this model's contracts, in their order. If it is from another "
        "model, name a new state file",
        stacklevel=2,
    )
