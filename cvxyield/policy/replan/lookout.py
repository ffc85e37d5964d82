"""Where `replan` gets the impressions to come: the model's forecast, or what it has seen."""

from __future__ import annotations

from dataclasses import replace
from typing import Protocol

import numpy as np

from cvxyield.arrays import Bools
from cvxyield.errors import collected_warnings
from cvxyield.market.forecast.errors import DATED, UNDATED
from cvxyield.market.forecast.placing import forecast
from cvxyield.market.forecast.study import error_model_of
from cvxyield.market.horizon import Calendar
from cvxyield.market.times import DAY, HOUR, WEEK
from cvxyield.market.traffic.buckets import Views
from cvxyield.market.traffic.keys import of_some_parties
from cvxyield.market.traffic.scenarios import Scenarios
from cvxyield.model.model import Model
from cvxyield.policy.replan.blind import stretched
from cvxyield.policy.replan.corrected import MOST_KEPT, Ahead, CorrectedForecast
from cvxyield.policy.replan.counts import TrafficCounts, told_by_rule
from cvxyield.policy.replan.look_ahead import LookAhead
from cvxyield.policy.replan.moment import Moment
from cvxyield.pricing.plan import Plan

# Without a forecast, supply may differ from that of the last day by about this part.
_BLIND_UNCERTAINTY = 1.5
# Under caps, readers are kept up to this part of the most rows, as the last may go past it.
_OF_MOST_KEPT = 0.9


class Lookout(Protocol):
    """A lookout gives the traffic ahead.

    `by_rule` marks the contracts that are on target wherever their terms allow.
    """

    by_rule: Bools

    def ahead(self, moment: Moment) -> Ahead | None: ...


class FromForecast:
    """This lookout gives the model's scenarios, corrected by the experience."""

    def __init__(self, model: Model, plan: Plan) -> None:
        self._book = plan.layout.book
        self._rows = model.scenarios.at_hand
        self.by_rule = told_by_rule(self._rows, self._book)
        self._errors = error_model_of(self._rows, self._book)
        self._method = model.publisher.method
        self._corrected: dict[tuple[int, bool], CorrectedForecast] = {}
        self._look_ahead = _look_ahead(model, self._rows, plan)
        if self._look_ahead:
            self._rows = self._look_ahead.rows

    def ahead(self, moment: Moment) -> Ahead | None:
        seen = moment.experience
        first_slot, _ = self._book.horizon.slots
        has_rolled = bool(len(seen.slots) and seen.slots[0] < int(first_slot))
        key = moment.impressions, has_rolled
        if key not in self._corrected:
            earlier = None
            if has_rolled:
                earlier = self._week_before(seen.slots[0] * HOUR)
            self._corrected[key] = CorrectedForecast(
                self._rows, moment.impressions, self._book, self.by_rule, self._errors, earlier
            )
        foresight = self._look_ahead.foresight(moment) if self._look_ahead else None
        return self._corrected[key].ahead(seen.slots, seen.counts, moment, foresight)

    def _week_before(self, first_seen: float) -> Scenarios | None:
        """Return the log's forecast of the week before the horizon, or None.

        That forecast judges what was seen before the dates rolled forward. There is none without a
        dated log whose median time is no later than `first_seen`.
        """
        log = self._rows.source
        if log is None or log.times is None or np.median(log.times) > first_seen:
            return None
        start = self._book.horizon.start
        with collected_warnings():
            earlier = replace(self._book, horizon=Calendar(start - WEEK, start))
            return forecast(log.without_qualities(), earlier, self._method)


def _look_ahead(model: Model, rows: Scenarios, plan: Plan) -> LookAhead | None:
    """Return a look-ahead on as many whole readers as can be kept.

    Return None if no cap ties the rows together, or if the rows that must be kept are too many.
    """
    book = plan.layout.book
    if not book.ties_rows(rows):
        return None
    keys = book.keys_in(rows)
    views = len(Views.of(rows, keys).rows)
    count = int(_OF_MOST_KEPT * MOST_KEPT * len(rows) / views)
    kept = replace(of_some_parties(rows, keys, count), source=rows.source)
    look_ahead = LookAhead(model.publisher, kept, plan)
    return look_ahead if len(look_ahead.rows) <= MOST_KEPT else None


class FromMemory:
    """This lookout gives the impressions that have been seen.

    Under dates, the last day or week is laid over the rest.
    """

    def __init__(self, plan: Plan) -> None:
        self._book = plan.layout.book
        self.by_rule = np.array([bool(terms.targeting) for terms in self._book.terms])

    def ahead(self, moment: Moment) -> Ahead | None:
        book = self._book
        seen = moment.experience
        rows = moment.memory()
        if rows is None:
            return None
        if not book.horizon.is_dated:
            corrected = CorrectedForecast(rows, moment.impressions, book, self.by_rule, UNDATED)
            return corrected.ahead(seen.slots, seen.counts, moment)
        rows = stretched(rows, book, moment.time)
        if rows is None:
            return None
        # Some hours say little of a whole day's traffic, so for a day the stated horizon holds.
        has_seen_a_day = moment.time - book.horizon.start >= DAY
        size = rows.impressions if has_seen_a_day else moment.impressions
        # A forecast from the last day is the latest news already, and older days would mislead it.
        nothing = TrafficCounts.empty(0, len(self.by_rule))
        corrected = CorrectedForecast(rows, size, book, self.by_rule, DATED)
        ahead = corrected.ahead(seen.slots[:0], nothing, moment)
        return ahead and Ahead(ahead.rows, *np.full((2, len(self.by_rule)), _BLIND_UNCERTAINTY))
