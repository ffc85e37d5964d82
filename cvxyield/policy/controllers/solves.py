"""A controller's solves for new prices, made at once or on a thread beside the decisions."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import Future
from threading import Thread
from typing import Any

from cvxyield.policy.controllers.base import Setting
from cvxyield.policy.controllers.timetable import AT_ONCE, Due

# While a solve runs beside a stream, it is looked for after this many impressions.
_LOOK = 1000


class Solves:
    """The solves run one at a time. `next` is when the next one is to start."""

    def __init__(self, setting: Setting, first: Due, *, in_background: bool) -> None:
        self.next = first
        self._ledger = setting.ledger
        self._notices = setting.notices
        self._in_background = in_background
        self._future: Future[Any] | None = None

    def __getstate__(self) -> dict[str, Any]:
        """A copy keeps its rule until its own next solve."""
        return vars(self) | {"_future": None}

    @property
    def is_due(self) -> bool:
        return self._future is None and self.next.has_come(self._ledger)

    @property
    def due(self) -> Due:
        """When there may be something to do: a solve to start, or one that has ended."""
        if self._future is None:
            return self.next
        return Due(self._ledger.seen + _LOOK)

    @property
    def to_save(self) -> Due:
        """A state that is saved while a solve runs must ask for that solve again."""
        return self.next if self._future is None else AT_ONCE

    def start(self, work: Callable[[], Any], *, at_once: bool = False) -> None:
        future = self._future = Future()

        def run() -> None:
            try:
                future.set_result(work())
            except Exception as error:
                future.set_exception(error)

        if self._in_background and not at_once:
            # Python would end a daemon thread on exit, which inside a solver aborts the process.
            Thread(target=run, name="cvxyield-replan", daemon=False).start()
        else:
            run()

    def pass_on(self, adopt: Callable[[Any], None]) -> bool:
        """Give `adopt` the result of a solve that has ended, if there is a result.

        Return False if the solve or its adoption failed, and True otherwise.
        """
        future = self._future
        if future is None or not future.done():
            return True
        self._future = None
        try:
            result = future.result()
            if result is not None:
                adopt(result)
        except Exception as error:
            # Whatever went wrong, the decisions must go on.
            reason = str(error) or type(error).__name__
            self._notices.warn(f"a replanning failed, so the last rule stays in force ({reason})")
            return False
        return True
