"""What a user should be told about a plan, though it is the answer to their model."""

from __future__ import annotations

import numpy as np

from cvxyield.arrays import Floats
from cvxyield.errors import listed
from cvxyield.market.traffic.cap_support import cap_doubts
from cvxyield.market.units import unit_doubts
from cvxyield.pricing.layout import DELIVERY, OFF_TARGET, QUALITY, REVENUE
from cvxyield.solve.incumbent import FEASIBILITY, Incumbent

# The part of a contract that is worth a warning when it goes off target by choice.
_MUCH = 0.01
# The rest of the yield is drowned once it is known only to this many tolerances.
_DROWNED = 100


def plan_notes(incumbent: Incumbent, least: Floats) -> list[str]:
    """Return the plan's warnings. `least` are the shares that must be delivered."""
    return [
        *_units(incumbent),
        *_off_target(incumbent, least),
        *_short(incumbent),
        *_aims(incumbent),
        *_caps(incumbent),
        *_drowned(incumbent),
    ]


def why_inaccurate(incumbent: Incumbent, time_limit: float | None) -> str:
    """Say why the solve stopped short of its tolerance, and what would help.

    `time_limit` is given if the limit ended the solve.
    """
    assert incumbent.best is not None
    judged = incumbent.best.assessment
    gap = incumbent.gap
    reached = max(gap, judged.residual / FEASIBILITY)
    enough = f"a tolerance of {10 ** np.ceil(np.log10(reached)):.0e}"
    if time_limit is not None:
        cause = (
            f"it is the best found in the time limit of {time_limit:g} s. "
            f"Allow more time, or accept {enough}"
        )
    elif not incumbent.is_feasible:
        cause = (
            f"no rule came closer to meeting {judged.worst}, "
            "which may lie on the edge of what is attainable. "
            f"Loosen it slightly, or accept {enough}"
        )
    elif judged.value > incumbent.bound.value:
        cause = (
            "its value is above its bound, so cvxpy's cones only approximate some atom, "
            "or a constraint is so steep "
            f"that rounding pays. Write it with other atoms, or accept {enough}"
        )
    else:
        cause = (
            "neither further cooling nor sifting closed the gap, "
            "as happens where rounding hides a small term beside "
            "a large one. Bring their weights closer, try the method 'primal' on fewer scenarios, "
            f"or accept {enough}"
        )
    return f"the plan is inaccurate: gap {gap:.1e}, residual {judged.residual:.1e}; {cause}"


def _units(incumbent: Incumbent) -> list[str]:
    program = incumbent.program
    prices = incumbent.cone.linear_prices
    qualities = program.sample.qualities
    weights = program.sample.layout.rows(prices)[QUALITY]
    counts = (qualities.greatest > 0) & (weights > 0) & (prices[REVENUE] > 0)
    if not counts.any():
        return unit_doubts(program.publisher, 0.0, 0.0)
    quality, worth = (
        float(np.median(each[counts])) for each in (qualities.mean, qualities.mean * weights)
    )
    return unit_doubts(program.publisher, quality, worth / quality / prices[REVENUE])


def _off_target(incumbent: Incumbent, least: Floats) -> list[str]:
    program = incumbent.program
    best = incumbent.best
    cone = incumbent.cone
    assert best is not None
    sample = program.sample
    names = program.publisher.names
    rows = program.sample.layout.rows
    off_target = rows(best.totals)[OFF_TARGET]
    delivered = rows(best.totals)[DELIVERY]
    # A plan that stays on target is itself the flow that the test would look for.
    if off_target.sum() + best.assessment.residual <= 1e-7:
        return []
    targeting = sample.targeting(names, least)
    notes = [] if targeting.feasible else [str(targeting)]
    # A user who bounds or prices a contract's off-target delivery has already chosen.
    is_considered = cone.linear_prices != 0
    is_considered[cone.free] = True
    by_choice = off_target - targeting.shortfall * np.isin(names, list(targeting.short))
    is_chosen = (
        (by_choice > _MUCH * delivered + 1e-9)
        & (sample.penalties == 0)
        & ~rows(is_considered)[OFF_TARGET]
    )
    parts = off_target / delivered.clip(1e-300)
    chosen = [
        f"{parts[at]:.0%} of contract {names[at]!r}" for at in np.argsort(-parts) if is_chosen[at]
    ]
    if chosen:
        notes.append(
            f"the plan serves {listed(chosen)} off target by choice, "
            "since the penalty for that is 0; "
            "set `penalty` (--penalty) to what such an impression costs you, "
            "or ban them with off_target_cap"
        )
    return notes


def _short(incumbent: Incumbent) -> list[str]:
    """Return a note on the contracts that end short.

    A contract with a delivery range is named only in a book above 100%, since otherwise ending
    short is the user's own choice.
    """
    assert incumbent.best is not None
    program = incumbent.program
    horizon = incumbent.program.publisher.impressions
    layout = program.sample.layout
    goals = program.goals
    missing = goals - incumbent.best.totals[layout.goal_places]
    half_an_impression = 0.5 * program.sample.usual_amounts / (horizon or 1e12)
    is_short = (missing > np.maximum(1e-4 * goals, half_an_impression)) & ~layout.book.is_budget
    is_short &= ~np.isnan(program.shortfalls) | (program.shares.sum() > 1)
    parts = []
    for at in np.argsort(-missing / program.sample.usual_amounts):
        if is_short[at]:
            amount = f"{layout.book.in_words(at, missing[at] * horizon)}, " if horizon else ""
            name = program.publisher.names[at]
            parts.append(f"{name!r} by {amount}{missing[at] / goals[at]:.1%} of its booking")
    if len(parts) > 10:
        parts[10:] = [f"and {len(parts) - 10} more"]
    if parts:
        return [f"contracts end short: {'; '.join(parts)}"]
    return []


def _caps(incumbent: Incumbent) -> list[str]:
    program = incumbent.program
    return cap_doubts(program.sample.layout.book, program.scenarios, program.publisher.impressions)


def _aims(incumbent: Incumbent) -> list[str]:
    program = incumbent.program
    notes = []
    for name, (part,) in program.aims.items():
        impressions = program.publisher.impressions or 1e4
        excess = np.asarray(part.constraint.expr.value * part.units) * impressions
        # A quote's own contract comes last, and has no column.
        half_an_impression = 0.5 * program.sample.usual_amounts[: excess.shape[1]]
        missing = np.flatnonzero((excess > half_an_impression).any(axis=0))
        if len(missing):
            names = listed([repr(program.publisher.names[at]) for at in missing])
            notes.append(
                f"the plan misses the {name} for {names}, "
                "and its yield is net of what that is charged"
            )
    return notes


def _drowned(incumbent: Incumbent) -> list[str]:
    assert incumbent.best is not None
    doubt = abs(incumbent.bound.value - incumbent.best.assessment.value)
    # Revenue and quality are the yield itself, however far gamma sets them apart.
    terms = np.abs(incumbent.cone.linear_prices * incumbent.program.units)
    gains = terms[REVENUE] + incumbent.program.sample.layout.rows(terms)[QUALITY].sum()
    is_dwarfed = abs(incumbent.best.assessment.value) > _DROWNED * max(incumbent.plain_size, gains)
    if not is_dwarfed or doubt <= _DROWNED * incumbent.tolerance * incumbent.plain_size:
        return []
    return [
        "a penalty or another large term drowns the rest of the yield, "
        f"which is about {incumbent.plain_size:.2g} "
        f"and is certain only to within {doubt:.2g}; lower the penalty, or state it as a constraint"
    ]
