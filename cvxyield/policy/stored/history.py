"""A state with its journal, and the ledger that they come to under today's plan."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

from cvxyield.errors import InputError
from cvxyield.market.publisher import Publisher
from cvxyield.policy.events import Event, Rebooked
from cvxyield.policy.ledger.accounts import standings_of
from cvxyield.policy.ledger.ledger import Ledger
from cvxyield.policy.stored.edits import Edit, saved_plan
from cvxyield.policy.stored.journal_lines import read_line, replayed
from cvxyield.policy.stored.matching import new_names
from cvxyield.policy.stored.older_journals import Choose, RequestReader
from cvxyield.policy.stored.older_states import OlderState, upgraded
from cvxyield.policy.stored.schema import IMPOSSIBLE, SavedLedger, checked
from cvxyield.pricing.plan import Plan

# The first version whose journal says what was decided.
_WITH_CHOICES = 3
# The first version that names its book.
_WITH_BOOK = 4
# The first version whose journal has events.
_WITH_EVENTS = 5


class _NamedState(SavedLedger):
    saved_under: dict[str, Any]


@dataclass(frozen=True, eq=False)
class Resumption:
    """All that a policy and its controller go on from.

    `document` is the state, and `events` are its journal, which the `ledger` has had already. Both
    are of the old plan if there is an `edit`. Of the impressions seen under that plan, the
    `part_kept` lies within the new dates.
    """

    ledger: Ledger
    document: dict[str, Any]
    events: list[Event]
    edit: Edit | None = None
    changes: tuple[str, ...] = ()
    part_kept: float = 1.0


class History:
    """`saved` has the state's own fields. `plan` is what it was saved under, if it says."""

    def __init__(self, document: dict[str, Any], journal: Sequence[bytes]) -> None:
        self._document = document
        self._journal = journal
        self.saved: _NamedState | OlderState
        self.plan: Plan | None = None
        if document["version"] >= _WITH_BOOK:
            self.saved = checked(_NamedState, document)
            self.plan = saved_plan(self.saved.saved_under)
        else:
            self.saved = checked(OlderState, document)

    @property
    def in_flight(self) -> int:
        return self.saved.in_flight.limit if self.saved.in_flight else 1

    def horizon_for(self, forecast: int | None) -> int:
        """Return the impressions in the horizon of a policy that goes on from this history.

        A horizon that was as long as its dated forecast follows the new `forecast`.
        """
        impressions = self.saved.impressions
        if self.plan and self.plan.layout.horizon.is_dated and self.plan.impressions == impressions:
            return forecast or impressions
        return impressions

    def with_counts(self, publisher: Publisher) -> Publisher:
        """Return the publisher with the state's counts, so that it plans for what is still owed."""
        if self.plan is None or not publisher.impressions:
            return publisher
        standings = dict(zip(publisher.names, publisher.standings, strict=True))
        accounts = self._replayed(self.plan, 1)[0].accounts
        names, _ = new_names(accounts.by_name, standings)
        accounts, _ = accounts.renamed(names, standings).carried(standings, publisher.horizon)
        counted = {
            name: accounts.by_name[name].before
            for name, standing in standings.items()
            if accounts.by_name[name].before != standing.had
        }
        return replace(publisher, counted=counted) if counted else publisher

    def resumed(self, policy: str, plan: Plan, impressions: int, in_flight: int) -> Resumption:
        """Return what a policy of this name, plan and horizon goes on from.

        The plan may be of an edited book.
        """
        self._check_kind(policy, plan, impressions)
        ledger, events = self._replayed(self.plan or plan, in_flight)
        if self.plan is None:
            if not (ledger.is_edited or ledger.keeps_bookings):
                raise InputError(IMPOSSIBLE)
            return Resumption(ledger, self._document, events)

        standings = standings_of(plan)
        names, guesses = new_names(ledger.accounts.by_name, standings)
        edit = Edit(self.plan, plan, names)
        edit.check_same_book()
        changes = edit.changes()
        if not changes and impressions != ledger.impressions:
            changes = [f"the horizon is now {impressions:,}"]
        if not changes:
            ledger.apply(Rebooked(plan, impressions, names, is_edited=False))
            if ledger.is_edited or ledger.keeps_bookings:
                return Resumption(ledger, self._document, events)
            changes = ["the contracts may get other numbers of impressions"]
            names = {name: name for name in ledger.accounts.by_name}
        renamed = ledger.accounts.renamed(names, standings)
        _, carried_guesses = renamed.carried(standings, plan.layout.horizon)
        guesses += carried_guesses
        seen_before = max(ledger.seen, 1)
        ledger.apply(Rebooked(plan, impressions, names, is_edited=True))
        said = (*changes, *guesses)
        return Resumption(ledger, self._document, events, edit, said, ledger.seen / seen_before)

    def decided_again(self, plan: Plan, ledger: Ledger, choose: Choose) -> Iterator[Event]:
        """Apply and yield the events of a journal that does not say what was decided."""
        if self.saved.version < _WITH_CHOICES:
            yield from replayed(self._journal, ledger, RequestReader(plan, ledger, choose))

    def _replayed(self, plan: Plan, in_flight: int) -> tuple[Ledger, list[Event]]:
        """Return a new ledger under the state's plan with the journal in it, and the events."""
        saved = upgraded(self.saved, plan) if isinstance(self.saved, OlderState) else self.saved
        ledger = Ledger.restored(saved, plan, in_flight)
        if saved.version < _WITH_CHOICES:
            return ledger, []
        read = read_line if saved.version >= _WITH_EVENTS else RequestReader(plan, ledger)
        return ledger, list(replayed(self._journal, ledger, read))

    def _check_kind(self, policy: str, plan: Plan, impressions: int) -> None:
        saved = self.saved
        # A calendar ends by the clock, so its size may change with the forecast.
        may_differ = plan.layout.horizon.is_dated and self.plan is not None
        if saved.policy != policy or (saved.impressions != impressions and not may_differ):
            raise InputError(
                f"the state is of a {saved.policy} policy over {saved.impressions:,} impressions; "
                "restore it into one"
            )
