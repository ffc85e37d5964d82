"""The outcomes of decisions, gathered in batches for a controller that sums them."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import numpy as np

from cvxyield.arrays import Floats, Ints
from cvxyield.errors import InputError
from cvxyield.market.traffic.scenarios import Scenarios
from cvxyield.policy.events import Event, Observation, Recorded, Streamed
from cvxyield.policy.observations import Observations
from cvxyield.policy.stored.history import Resumption
from cvxyield.policy.stored.schema import REMEDY, Saved, checked
from cvxyield.policy.tally import OutcomeBatch, tally
from cvxyield.pricing.plan import Plan
from cvxyield.pricing.scores import Knots

# Single outcomes are summed in batches of this many.
_BATCH = 4096
# The observations of some rows of a batch.
Described = Callable[[Sequence[int]], list[Observation]]


class Listener(ABC):
    """A listener hands the outcomes of single decisions and of streams to `_add` in one form."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._observations = Observations(plan)
        self._knots = Knots.of(plan.exchange.net_curves)
        self._options = {name: option for option, name in enumerate((*plan.names, None))}
        self._unsummed: list[Recorded] = []

    @abstractmethod
    def _add(
        self, rows: Scenarios, knots: Ints, outcomes: OutcomeBatch, described: Described
    ) -> None:
        """Take a batch. An unsold impression has paid 0."""

    def observe(self, event: Event) -> None:
        if type(event) is Streamed:
            self._flush()
            self._add_stream(event)
        # Nothing is known of the impression of a decision that was made before an edit.
        elif type(event) is Recorded and event.decided.seen:
            self._unsummed.append(event)
            if len(self._unsummed) >= _BATCH:
                self._flush()

    def _flush(self) -> None:
        records = self._unsummed
        self._unsummed = []
        if not records:
            return
        knots, observations = zip(*(record.decided.seen for record in records), strict=True)
        options = [self._options[record.decided.decision.contract] for record in records]
        outcomes = OutcomeBatch(
            np.array(options, np.int32),
            np.array([record.sold for record in records]),
            np.array([math.nan if record.price is None else record.price for record in records]),
        )
        self._add(
            self._observations.scenarios(observations),
            np.array(knots),
            self._with_payments(outcomes, np.array(knots)),
            lambda chosen: [observations[row] for row in chosen],
        )

    def _add_stream(self, event: Streamed) -> None:
        count = len(event.knots)
        places = np.arange(event.rows.start, event.rows.stop)
        rows = event.impressions.take(places, np.full(count, 1 / count))
        paid = np.full(count, np.nan)
        if event.payments:
            paid = event.payments(event.rows, self._knots.reserves[event.knots])
        self._add(
            rows,
            event.knots,
            self._with_payments(OutcomeBatch(event.options, event.sold, paid), event.knots),
            lambda chosen: self._observations.of_rows(rows[chosen]) if chosen else [],
        )

    def _with_payments(self, outcomes: OutcomeBatch, knots: Ints) -> OutcomeBatch:
        """Return the outcomes with each unknown payment at its knot's mean, and 0 if unsold."""
        is_unknown = np.isnan(outcomes.payments)
        paid = np.where(is_unknown, self._knots.payments[knots], outcomes.payments)
        return outcomes._replace(payments=paid * outcomes.sold)

    def _go_through(self, resumption: Resumption, kept: Sequence[Observation] = ()) -> None:
        """Observe the outcomes in a state's journal.

        Compiled code checks no index, so every knot and observation is checked first.
        """
        recorded = [event for event in resumption.events if type(event) is Recorded]
        waiting = resumption.ledger.flight.waiting.values()
        decisions = [*(event.decided for event in recorded), *waiting]
        seen = [decided.seen for decided in decisions if decided.seen]
        if any(knot >= len(self._knots.reserves) for knot, _ in seen):
            raise InputError(f"a decision's knot is not one of the plan's; {REMEDY}")
        observations = [*(observation for _, observation in seen), *kept]
        if observations:
            self._observations.scenarios(observations)
        for event in recorded:
            self.observe(event)


class _SavedTotals(Saved):
    totals: list[float] | None = None


class RunningTotals(Listener):
    """The sums of the model's totals over the outcomes so far."""

    def __init__(self, plan: Plan, sums: Floats | None = None) -> None:
        super().__init__(plan)
        self._sums = np.zeros(plan.layout.size) if sums is None else sums

    def _add(
        self, rows: Scenarios, knots: Ints, outcomes: OutcomeBatch, described: Described
    ) -> None:
        self._sums = self._sums + tally(self._plan.layout, self._plan.penalties, rows, outcomes)[0]

    @property
    def sums(self) -> Floats:
        self._flush()
        return self._sums

    def clear(self) -> None:
        self._sums = np.zeros_like(self.sums)

    def state(self) -> dict[str, list[float]]:
        # Absurd qualities can overflow a sum, and a state must open all the same.
        return {"totals": np.nan_to_num(self.sums).tolist()}

    @classmethod
    def restored(cls, plan: Plan, resumption: Resumption) -> RunningTotals | None:
        """Return the state's totals, or None if the state has none or has those of another book."""
        saved = checked(_SavedTotals, resumption.document).totals
        if resumption.edit or saved is None:
            return None
        if len(saved) != plan.layout.size:
            raise InputError(f"the field 'totals' does not fit the plan; {REMEDY}")
        totals = cls(plan, np.array(saved))
        totals._go_through(resumption)
        return totals
