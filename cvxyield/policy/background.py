"""A solve for new prices, made at once or on a thread beside the decisions."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import Future
from threading import Thread
from typing import Any


class BackgroundSolve:
    """One at a time.

    While it `is_paused` none is to start, so that decisions can be made again as they were.
    """

    def __init__(self, in_background: bool = False) -> None:
        self.in_background, self.is_paused = in_background, False
        self._future: Future[Any] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy keeps its rule until its own next solve."""
        return BackgroundSolve, (self.in_background,)

    @property
    def is_free(self) -> bool:
        return self._future is None and not self.is_paused

    @property
    def is_running(self) -> bool:
        """Whether a solve has begun whose rule is not yet in force.

        A state saved now must ask for it again.
        """
        return self._future is not None

    def start(self, work: Callable[[], Any], *, at_once: bool = False) -> None:
        future = self._future = Future()

        def run() -> None:
            try:
                future.set_result(work())
            except Exception as error:
                future.set_exception(error)

        if self.in_background and not at_once:
            # Python would end a daemon thread on exit, which inside a solver's own code aborts the
            # process.
            Thread(target=run, name="cvxyield-replan", daemon=False).start()
        else:
            run()

    def finished(self) -> Future[Any] | None:
        """The solve, once, when it has ended."""
        future = self._future
        if future is None or not future.done():
            return None
        self._future = None
        return future

    def abandon(self) -> None:
        self._future = None
