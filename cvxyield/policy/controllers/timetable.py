"""When a controller solves again."""

from __future__ import annotations

import math
from typing import NamedTuple

from cvxyield.limits import MAX_HORIZON
from cvxyield.policy.ledger.ledger import Ledger


class Due(NamedTuple):
    """When so many impressions have been `seen`, or at a `time`, whichever comes first.

    A clock that goes back before `since` was wrong at the last solve, so the next is due at once.
    """

    seen: int
    time: float = math.inf
    since: float = -math.inf

    @property
    def is_by_clock(self) -> bool:
        return self.time < math.inf or self.since > -math.inf

    def has_come(self, ledger: Ledger) -> bool:
        return ledger.seen >= self.seen or not self.since <= ledger.clock.now < self.time


AT_ONCE = Due(0)
NEVER = Due(2 * MAX_HORIZON)
