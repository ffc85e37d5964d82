"""Runs work that cannot watch the clock in a process that is stopped at the time limit.

cvxpy's compiler and ECOS are such work.
"""

from __future__ import annotations

import os
import pickle
import signal
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from multiprocessing import Pipe
from typing import Any, TypeVar

from cvxyield.errors import SolverError, ignoring
from cvxyield.solve.backends import Settings

_T = TypeVar("_T")
# A fork starts at once, with the problem in its memory. Elsewhere it is missing or unsafe.
CAN_STOP = sys.platform == "linux"


def stoppable(work: Callable[[], _T], settings: Settings) -> _T:
    """Return the result of `work`, or raise a `TimeLimitError`.

    The work runs in a fork, so it must not rely on changing anything.
    """
    seconds = settings.seconds_left()
    receiver, sender = Pipe(duplex=False)
    assert seconds is not None
    # Python warns of locks that other threads hold. The child uses none, and is stopped in any
    # case.
    with ignoring(message=".*use of fork"):
        child = os.fork()
    if not child:
        try:
            signal.signal(signal.SIGALRM, signal.SIG_DFL)
            signal.alarm(int(min(seconds, 1e8)) + 2)
            sender.send_bytes(pickle.dumps(_outcome(work)))
        finally:
            os._exit(0)
    sender.close()
    try:
        while not receiver.poll(min(settings.seconds_left() or 0, 60)):
            pass
        result, error = pickle.loads(receiver.recv_bytes())
    except EOFError:
        raise SolverError(
            f"{settings.solver} ended without an answer, perhaps out of memory; try 'fast'"
        ) from None
    finally:
        receiver.close()
        # Where SIGCHLD is ignored, a child that has ended is gone already.
        with suppress(ChildProcessError, ProcessLookupError):
            if os.waitpid(child, os.WNOHANG) == (0, 0):
                os.kill(child, signal.SIGKILL)
                os.waitpid(child, 0)
    if error:
        raise error
    return result


def _outcome(work: Callable[[], Any]) -> tuple[Any, BaseException | None]:
    # HiGHS keeps a pool for each thread, and that of the forking thread has lost its workers.
    future = ThreadPoolExecutor(1).submit(work)
    error = future.exception()
    if error:
        return None, error
    return future.result(), None
