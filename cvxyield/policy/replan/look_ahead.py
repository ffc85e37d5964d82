"""What the caps will do to the impressions to come, by a trial of the rule on the forecast.

The rule serves the forecast's views in order of time, under a counter that starts empty. That shows
which options the caps bar. It also shows what a delivery costs in the later views of its bucket.
With V(r) for what those later views add when the cap has r places left, that cost is

    V(r) - V(r - 1)

The *allowance* is its mean over the views that look alike online, as a line in the view's score.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cvxyield.arrays import Bools, Floats, Ints, Records
from cvxyield.compiler import inlined, kernel, record
from cvxyield.market.publisher import Publisher
from cvxyield.market.traffic.buckets import CappedRows
from cvxyield.market.traffic.keys import origins_of
from cvxyield.market.traffic.scenarios import Scenarios
from cvxyield.policy.replan.allowances import fitted_allowances, priced_caps
from cvxyield.policy.replan.moment import Moment
from cvxyield.policy.replan.thinning import Foresight
from cvxyield.policy.room import (
    MOST_ROOM,
    Room,
    Wiring,
    allowance,
    cap_allowance,
    circumstances,
    has_room,
    line_at,
    no_allowances,
    room_left,
    take_room,
)
from cvxyield.pricing.caps.options import Options, options_of
from cvxyield.pricing.layout import QUALITY
from cvxyield.pricing.plan import Plan
from cvxyield.pricing.scores import ON_TARGET, Knots, Pricing, offer_for
from cvxyield.pricing.selling import knot_range, sale

# A view, by its `row`, that a cap's contracts want. `slot` is the cap in the view's bucket.
# `score` is the best of those contracts', and `worth` is that less its other caps' allowances.
# `rival` is the best that the view can do outside the cap.
CHANCE = record(
    row=np.int64,
    cap=np.int64,
    slot=np.int64,
    views=np.int64,
    time=np.int64,
    score=float,
    worth=float,
    rival=float,
)
_NO_LIMIT = np.iinfo(np.int32).max


class _Trial(NamedTuple):
    """By view: the `order` of time, how surely it `comes` for its reader, and two random `draws`.

    By option: its score, and as results whether it `is_barred` and its allowance, in `charges`.
    """

    order: Ints
    comes: Floats
    draws: Floats
    scores: Floats
    is_barred: Bools
    charges: Floats
    chances: Records


class LookAhead:
    """A look-ahead tries rules under the caps. Its `rows` are the forecast's, one for each view."""

    def __init__(self, publisher: Publisher, rows: Scenarios, plan: Plan) -> None:
        layout = plan.layout
        capped = CappedRows(layout.book, rows, publisher.impressions)
        views = capped.views
        split = rows.take(views.rows, views.weights)
        self.rows = replace(split, volume=rows.impressions, source=rows.source, origins=None)
        self._plan = plan
        self._options = options_of(publisher, rows, layout, capped)
        self._effects = self._options.effects(layout)
        self._comes = origins_of(rows).of_rows("views")[views.rows].clip(max=1.0)
        # Rows that have no times are taken in their own order, which keeps a page's slots together.
        self._order = np.argsort(capped.times, kind="stable")
        self._room = self._empty_room(capped)
        self._knots = Knots.of(plan.exchange.net_curves)
        self._is_priced = priced_caps(plan, capped.caps)

    def _empty_room(self, capped: CappedRows) -> Room:
        book = self._plan.layout.book
        tried = {cap for cap in capped.caps if not cap.is_on_totals}
        sizes = [len(capped.buckets(cap.scope).units) if cap in tried else 1 for cap in book.caps]
        room = Room.of(Wiring.of(book), capped.times, len(book.scopes), np.array(sizes))
        room.left[:] = _NO_LIMIT
        sizes_of_views = capped.views.weights / self._comes
        for place, scope in enumerate(book.scopes):
            own = [at for at, cap in enumerate(book.caps) if cap in tried and cap.scope == scope]
            if not own:
                continue
            codes, units = capped.buckets(scope)
            room.buckets[:, place] = codes
            room.closes[:, place] = scope.period.ends(capped.times)
            views_before = _sums_before(codes[self._order], self._comes[self._order])
            room.seen[self._order, place] = views_before
            # A view of a segment may stand for many impressions, and then uses as many places.
            heaviest = np.zeros(len(units) + 1)
            np.maximum.at(heaviest, codes, sizes_of_views)
            for at in own:
                places = np.rint(book.caps[at].at_most * units / heaviest[:-1].clip(1e-300))
                room.left[room.firsts[at] : room.firsts[at + 1]] = places.clip(1, _NO_LIMIT)
        return room

    def foresight(self, moment: Moment) -> Foresight:
        """Return what the caps do under the rule in force, with its allowances fitted again."""
        plan = self._plan
        options = self._options
        rule = moment.rule
        random = np.random.default_rng(moment.turn)
        pricing = rule.pricing(plan.layout, plan.penalties, self._knots)
        scores = self._scores(moment, random)
        draws = random.random((len(options.weights), 2))
        table = moment.allowances
        if not len(table):
            table = no_allowances(len(plan.layout.book.caps))

        if self._is_priced.any():
            chances = self._tried(pricing, scores, draws, table).chances
            chances = chances[self._is_priced[chances["cap"]]]
            chances = chances[np.argsort(chances["slot"], kind="stable")]
            costs = np.zeros((len(chances), MOST_ROOM))
            later = np.zeros(MOST_ROOM + 1)
            _cost_later_views(options, pricing, self._comes, table, chances, costs, later)
            weights = options.weights[chances["row"]]
            table = fitted_allowances(plan.layout.book, chances, costs, weights)
        trial = self._tried(pricing, scores, draws, table)
        is_stored = ~options.is_off_target
        slopes = plan.layout.rows(rule.prices)[QUALITY][options.contracts[is_stored]]
        lowering = np.divide(trial.charges[is_stored], slopes, out=0 * slopes, where=slopes > 0)
        return Foresight(trial.is_barred[is_stored], lowering, table)

    def _scores(self, moment: Moment, random: np.random.Generator) -> Floats:
        """Return each option's score in the trial.

        The past is served at the plan's prices, which are nearer to the past's mean prices.
        """
        options = self._options
        rule = moment.rule
        scores = np.where(moment.is_open[options.contracts], rule.prices @ self._effects, -np.inf)
        is_past = np.repeat(self._room.times < moment.time, np.diff(options.starts))
        scores = np.where(is_past, self._plan.rule.prices @ self._effects, scores)
        # The noise stands for the rule's own splitting of ties.
        widths = rule.temperature / rule.weights[ON_TARGET]
        return scores + widths[options.contracts] * random.uniform(-1, 1, len(scores))

    def _tried(self, pricing: Pricing, scores: Floats, draws: Floats, table: Floats) -> _Trial:
        room = self._room._replace(left=self._room.left.copy())
        wanted = self._options.contracts[scores > 0]
        chances = np.empty(np.diff(room.wiring.starts)[wanted].sum(), CHANCE)
        results = np.zeros(len(scores), bool), np.zeros(len(scores)), chances
        trial = _Trial(self._order, self._comes, draws, scores, *results)
        count = _serve_in_order(self._options, pricing, room, table, trial)
        return trial._replace(chances=chances[:count])


def _sums_before(groups: Ints, amounts: Floats) -> Floats:
    """Return, by row, the rounded sum of the amounts in the earlier rows of its group."""
    order = np.argsort(groups, kind="stable")
    running = np.cumsum(amounts[order]) - amounts[order]
    sums = np.empty(len(groups))
    sums[order] = running - running[groups[order].searchsorted(groups[order])]
    return np.rint(sums)


@inlined
def _offered(options: Options, pricing: Pricing, view: int, cost: float) -> tuple[float, float]:
    """Return the view's chance of selling at this opportunity cost, and its whole worth then."""
    curve = options.curves[view]
    traits = options.traits[view]
    offer = offer_for(pricing.scoring, pricing.curve_starts, curve, traits)
    knot = knot_range(pricing.knots, offer, cost, 0.0)[0]
    sold, _, worth = sale(pricing.knots, offer, knot, knot, cost, 0.0)
    return sold, worth


@kernel
def _serve_in_order(
    options: Options, pricing: Pricing, room: Room, table: Floats, trial: _Trial
) -> int:
    """Fill in the trial's results, and return the number of its chances."""
    count = 0
    for view in trial.order:
        best = -1
        cost = 0.0
        for option in range(options.starts[view], options.starts[view + 1]):
            contract = options.contracts[option]
            score = trial.scores[option]
            trial.is_barred[option] = not has_room(room, view, contract)
            trial.charges[option] = allowance(room, table, view, contract, score)
            if not trial.is_barred[option] and score - trial.charges[option] > cost:
                best = contract
                cost = score - trial.charges[option]
        count = _note_chances(options, room, table, trial, view, count)
        is_offered = best >= 0 and trial.draws[view, 0] < trial.comes[view]
        if is_offered and trial.draws[view, 1] >= _offered(options, pricing, view, cost)[0]:
            take_room(room, view, best)
    return count


@inlined
def _note_chances(
    options: Options, room: Room, table: Floats, trial: _Trial, view: int, count: int
) -> int:
    """Note the view's chances after the first `count`, and return the new count.

    A cap gets a chance if one of its contracts wants the view, and no other cap bars that contract
    from the view.
    """
    wiring = room.wiring
    first = count
    for option in range(options.starts[view], options.starts[view + 1]):
        contract = options.contracts[option]
        score = trial.scores[option]
        stop = wiring.starts[contract + 1] if score > 0 else 0
        for at in range(wiring.starts[contract], stop):
            cap = wiring.caps[at]
            if _is_barred_by_another(room, view, contract, cap):
                continue
            worth = score - trial.charges[option] + cap_allowance(room, table, view, cap, score)
            place = first
            while place < count and trial.chances[place].cap != cap:
                place += 1
            chance = trial.chances[place]
            if place == count or worth > chance.worth:
                chance.row = view
                chance.cap = cap
                chance.slot = room.firsts[cap] + room.buckets[view, wiring.scopes[cap]]
                chance.views, chance.time = circumstances(room, view, cap)
                chance.score = score
                chance.worth = worth
                chance.rival = _best_outside(options, room.wiring, trial, view, cap)
                count = max(count, place + 1)
    return count


@inlined
def _is_barred_by_another(room: Room, view: int, contract: int, cap: int) -> bool:
    is_barred = False
    for at in range(room.wiring.starts[contract], room.wiring.starts[contract + 1]):
        other = room.wiring.caps[at]
        is_barred |= other != cap and room_left(room, view, other) <= 0
    return is_barred


@inlined
def _best_outside(options: Options, wiring: Wiring, trial: _Trial, view: int, cap: int) -> float:
    """Return the view's best score, net of allowances, among unbarred options outside the cap."""
    best = 0.0
    for option in range(options.starts[view], options.starts[view + 1]):
        contract = options.contracts[option]
        is_outside = not trial.is_barred[option]
        for at in range(wiring.starts[contract], wiring.starts[contract + 1]):
            is_outside &= wiring.caps[at] != cap
        if is_outside:
            best = max(best, trial.scores[option] - trial.charges[option])
    return best


@kernel
def _cost_later_views(
    options: Options,
    pricing: Pricing,
    comes: Floats,
    table: Floats,
    chances: Records,
    costs: Floats,
    later: Floats,
) -> None:
    """By chance and by the places left less 1, fill in V(r) - V(r - 1), from the last view back.

    Later views are served by the `table`, and not with hindsight. `later` is space for V.
    """
    for place in range(len(chances) - 1, -1, -1):
        chance = chances[place]
        if place == len(chances) - 1 or chances[place + 1].slot != chance.slot:
            later[:] = 0.0
        without = _offered(options, pricing, chance.row, chance.rival)[1]
        for left in range(costs.shape[1], 0, -1):
            cost = later[left] - later[left - 1]
            costs[place, left - 1] = cost
            charged = line_at(table[chance.cap, left - 1, chance.views, chance.time], chance.score)
            if chance.worth - charged > chance.rival:
                sold, worth = _offered(options, pricing, chance.row, chance.worth - charged)
                gain = worth - without + (1 - sold) * (charged - cost)
                later[left] += comes[chance.row] * gain
