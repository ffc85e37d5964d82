"""Whether flights and rules leave enough impressions for the contracts that must be delivered."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from cvxyield.arrays import Floats, Ints, offsets, run_bounds, spans
from cvxyield.errors import Conflict, InfeasibleError, listed
from cvxyield.market.sales.book import ANYWHERE, WITHIN, Book
from cvxyield.market.sales.caps import READER
from cvxyield.market.sales.contracts import SHARE_ROUNDING
from cvxyield.market.targeting import targeting_flow
from cvxyield.market.times import DAY, in_words
from cvxyield.market.traffic.scenarios import Scenarios
from cvxyield.pricing.caps.sample import CappedSample
from cvxyield.pricing.passes.sample import Sample
from cvxyield.solve.program import Program

_ROUNDS = 30
# How the error begins where the traffic is lacking, whatever the constraints.
CANNOT_FILL = "the forecast cannot fill the book"
BOOK_LESS = (
    "Book less, widen a flight or a rule, or give contracts a `shortfall` cost so that "
    "they may end short, as --shortfall rate does."
)


@dataclass(frozen=True)
class Overbooked:
    """Contracts that together want more than the `supply` which fits any of them."""

    members: Ints
    supply: float


def overbooked_groups(sample: Sample, demands: Floats) -> list[Overbooked]:
    """Return the groups of contracts that want more than fits them, or [] if there are none.

    What the groups lack adds up to the least total shortfall.
    """
    book = sample.layout.book
    bound = np.flatnonzero((demands > 0) & (book.off_target_scopes != ANYWHERE))
    found: list[Overbooked] = []
    if len(bound):
        openings = _openings(sample)[:, bound]
        found = overbooked_among(openings, sample.outline.masses(), demands[bound])
    found = [Overbooked(bound[group.members], group.supply) for group in found]
    lacking = sum(demands[group.members].sum() - group.supply for group in found)
    if demands.sum() - 1 > lacking + SHARE_ROUNDING:
        return [Overbooked(np.flatnonzero(demands), 1.0)]
    return found


def _openings(sample: Sample) -> Any:
    """Return, by block and contract, where the contract may be delivered.

    That is where the contract is on target, or may go off target within its terms.
    """
    blocks = sample.outline
    layout = sample.layout
    firsts = blocks.heads["first_member"]
    widths = blocks.heads["stop_member"] - blocks.heads["first_member"]
    members = blocks.contracts[spans(firsts, widths)]
    openings = sp.csr_array(
        (np.ones(len(members), bool), members, offsets(widths)), (len(firsts), layout.contracts)
    )
    if layout.book.words:
        openings += sp.csr_array(
            layout.may_go_off_target(blocks.traits) & (layout.book.off_target_scopes == WITHIN)
        )
    return openings


def overbooked_among(openings: Any, masses: Floats, demands: Floats) -> list[Overbooked]:
    if _fits_by_scaling(openings.astype(float), masses, demands):
        return []
    names = list(map(str, range(len(demands))))
    short = targeting_flow(
        names, demands.clip(max=1.5), openings.indptr, openings.indices, masses
    ).short
    stuck = np.array(list(map(int, short)), dtype=np.int64)
    shared = openings[:, stuck].astype(float)
    count, owners = connected_components(shared.T @ shared, directed=False)
    found = [
        Overbooked(stuck[owners == at], float(masses[shared @ (owners == at) > 0].sum()))
        for at in range(count)
    ]
    return [
        group for group in found if demands[group.members].sum() > group.supply + SHARE_ROUNDING
    ]


def _fits_by_scaling(openings: Any, masses: Floats, demands: Floats) -> bool:
    """Return whether a quick scaling finds a split that meets every demand.

    It splits each block by the contracts' claims, and raises the claims that fall short. Most books
    fit at once.
    """
    claims = demands.copy()
    for _ in range(_ROUNDS):
        received = claims * (openings.T @ (masses / (openings @ claims).clip(1e-300)))
        if (received >= demands).all() or not received.all():
            return bool(received.all())
        claims *= demands / received
        claims /= claims.max()
    return False


def check_capacity(program: Program) -> None:
    publisher = program.publisher
    least = program.least
    _check_caps(program)
    if program.sample.layout.book.is_plain:
        return
    found = overbooked_groups(program.sample, least)
    if not found:
        return

    def amount(share: float) -> str:
        if publisher.impressions:
            return f"{share * publisher.impressions:,.0f}"
        return f"{share:.3%} of all"

    lines = []
    conflicts = []
    scale = publisher.impressions or 1
    for group in found:
        names = [publisher.names[at] for at in group.members]
        asked = float(least[group.members].sum())
        if len(names) > 1:
            subject = f"contracts {listed(list(map(repr, names)), 12)} compete"
        else:
            subject = f"contract {names[0]!r}"
        message = (
            f"{amount(asked)} impressions are booked and {amount(group.supply)} "
            f"fit{_days(program, group)}, "
            f"so {amount(asked - group.supply)} are missing"
        )
        lines.append(f"  {subject}: {message}")
        conflicts += [
            Conflict(name, message, asked * scale, group.supply * scale) for name in names
        ]
    if len(lines) > 20:
        lines[20:] = [f"  and {len(lines) - 20:,} more"]
    raise InfeasibleError("\n".join([f"{CANNOT_FILL}:", *lines, BOOK_LESS]), conflicts)


def _check_caps(program: Program) -> None:
    """Raise if one cap by itself allows less than is booked. The solver finds any other lack.

    Each cap is tried on each of its contracts, and on all of them together.
    """
    sample = program.sample
    if not isinstance(sample, CappedSample):
        return
    book = sample.layout.book
    least = program.least
    scale = program.publisher.impressions or 1
    lines = []
    conflicts = []
    for place in np.unique(sample.options.caps).tolist():
        cap = book.caps[place]
        owing = [contract for contract in book.members(cap) if least[contract] > 0]
        groups = [[contract] for contract in owing] + [owing] * (len(owing) > 1)
        for group in groups:
            amounts = least[group].sum() * scale, sample.most_deliverable(place, group) * scale
            if amounts[0] <= amounts[1] + SHARE_ROUNDING * scale:
                continue
            names = [book.terms[contract].name for contract in group]
            kind = "frequency cap" if cap.scope.key == READER else "cap"
            message = (
                f"{amounts[0]:,.6g} are booked, and the {kind} of {cap} allows {amounts[1]:,.6g}"
            )
            lines.append(f"  contract {' and '.join(map(repr, names))}: {message}")
            conflicts += [Conflict(name, message, *amounts) for name in names]
            break
    if conflicts:
        remedy = (
            "Book less, raise the cap, or give the contract a `shortfall` cost so "
            "that it may end short."
        )
        raise InfeasibleError("\n".join([f"{CANNOT_FILL}:", *lines[:20], remedy]), conflicts)


def _days(program: Program, group: Overbooked) -> str:
    """Return in words the days on which the group has traffic, or else the dates of its flights."""
    book = program.sample.layout.book
    scenarios = program.scenarios
    if not book.horizon.is_dated:
        return ""
    days = np.unique(np.concatenate(scenarios.each(_days_that_fit, book, group.members)))
    if not len(days):
        start, end = (
            pick(getattr(book.terms[at], side) for at in group.members)
            for pick, side in ((min, "start"), (max, "end"))
        )
        if start < end:
            return f" from {in_words(start)} to {in_words(end, is_end=True)}"
        return " within the model's dates"
    bounds = run_bounds((days - np.arange(len(days))).astype(np.int64))
    runs = [
        dict.fromkeys(in_words(days[at] * DAY) for at in (first, stop - 1))
        for first, stop in pairwise(bounds)
    ]
    return f" on {listed([' to '.join(run) for run in runs])}"


def _days_that_fit(rows: Scenarios, book: Book, contracts: Ints) -> Floats:
    assert rows.times is not None
    classes, allowed = book.eligibility(rows)
    return np.unique(rows.times[np.any(allowed[:, contracts], axis=1)[classes]] // DAY)
