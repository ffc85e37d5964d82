"""A server's state file: the whole state now and then, and between those each request that changed
it.
"""

from __future__ import annotations

import glob
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Self

from filelock import FileLock, Timeout

from cvxyield.errors import InputError
from cvxyield.files import PathLike, check_writable
from cvxyield.policy.protocol import Answer, Server
from cvxyield.policy.state import write_state

# The state is written anew once the journal is this long, which bounds the time of a restart.
_MOST_BYTES = 8 * 2**20


class Journal:
    """If writing fails, the request gets no answer and the file holds the state before it."""

    def __init__(self, path: PathLike, server: Server, *, durable: bool) -> None:
        self._path, self._server, self._durable = path, server, durable
        self._file: int | None = None
        self._rule_in_force: tuple[object, int] | None = None
        self._size = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type | None, *_: object) -> None:
        """After an interruption the policy may be halfway through a request, and the journal is
        what holds.
        """
        if self._file is not None:
            os.close(self._file)
            if kind is None:
                write_state(self._path, self._server.state(), durable=self._durable)

    def answer(self, line: bytes, number: int) -> Answer:
        answer, changed = self._server.answer(line, number)
        try:
            # A solve need not end at the same request again, so no journal runs past a change of
            # rule or model.
            policy = self._server.policy
            if changed and (
                (policy, policy.revision) != self._rule_in_force or self._size > _MOST_BYTES
            ):
                self._begin()
            elif changed:
                self._append(self._server.journal_line(line, answer))
        except OSError as error:
            raise InputError(
                f"{self._path}: cannot write ({error.strerror}); make room, and start again"
            ) from None
        return answer, changed

    def _begin(self) -> None:
        if self._file is not None:
            os.close(self._file)
            self._file = None
        write_state(self._path, self._server.state() | {"journal": True}, durable=self._durable)
        self._file = os.open(self._path, os.O_WRONLY | os.O_APPEND | getattr(os, "O_BINARY", 0))
        self._rule_in_force, self._size = (self._server.policy, self._server.policy.revision), 0

    def _append(self, line: bytes) -> None:
        assert self._file is not None
        self._size += len(line)
        while line:
            line = line[os.write(self._file, line) :]
        if self._durable:
            os.fsync(self._file)


@contextmanager
def taken_over(state: Path) -> Iterator[None]:
    """Be the only process on this state, and clear away what a killed one left half written."""
    check_writable(state)
    # The lock is named after the file itself, whatever link leads to it.
    state = state.resolve()
    if state.exists() and state.stat().st_nlink > 1:
        raise InputError(
            f"{state}: has a second name, a hard link, which would keep old counts; "
            "remove one of them"
        )
    lock = FileLock(f"{state}.lock", timeout=0)
    try:
        lock.acquire()
    except Timeout:
        raise InputError(
            f"{state}: another `cvxyield decide` is using this state; stop it first"
        ) from None
    except OSError as error:
        raise InputError(
            f"{state}: cannot write ({error.strerror}); choose another place"
        ) from None
    try:
        for half_written in state.parent.glob(f".{glob.escape(state.name)}.{'[0-9a-f]' * 8}.tmp"):
            half_written.unlink()
        yield
    finally:
        lock.release()
