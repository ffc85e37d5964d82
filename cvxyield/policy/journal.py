"""A server's state file: the whole state now and then, and between those each request's events."""

from __future__ import annotations

import glob
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Self

from filelock import FileLock, Timeout

from cvxyield.errors import InputError
from cvxyield.files import PathLike, check_writable, sync
from cvxyield.policy.chooser import Chooser
from cvxyield.policy.events import Event
from cvxyield.policy.protocol import Answer, Server
from cvxyield.policy.stored.journal_lines import written_line
from cvxyield.policy.stored.state_file import write_state

# The state is written anew once the journal is this long, which bounds the time of a restart. A
# larger state waits for a journal of its own size, so that writing stays in step with serving.
_MOST_BYTES = 8 * 2**20


class Journal:
    """A journal keeps each request's events on disk before the request is answered.

    If writing fails, the request gets no answer and the file holds the state before it.
    """

    def __init__(self, path: PathLike, server: Server, *, durable: bool) -> None:
        self._path = path
        self._server = server
        self._durable = durable
        self._file: int | None = None
        # The rule in force when the state was written, and the bytes that may still follow it.
        self._chooser: Chooser | None = None
        self._room = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type | None, *_: object) -> None:
        """An interrupted policy may be halfway through a request, so the journal then stays."""
        if self._file is not None:
            os.close(self._file)
            if kind is None:
                write_state(self._path, self._server.policy.state(), durable=self._durable)

    def answer(self, line: bytes, number: int) -> Answer:
        policy = self._server.policy
        happened: list[Event] = []
        policy.ledger.recent = happened
        answer = self._server.answer(line, number)
        policy.ledger.recent = None
        if happened or self._server.policy is not policy:
            try:
                self._keep(happened)
            except OSError as error:
                raise InputError(
                    f"{self._path}: cannot write ({error.strerror}); make room, and start again"
                ) from None
        return answer

    def _keep(self, happened: list[Event]) -> None:
        # Events cannot make a solve's result again, so a new rule or model is written whole.
        if self._server.policy.chooser is not self._chooser or self._room < 0:
            self._begin()
        else:
            self._append(written_line(happened))

    def _begin(self) -> None:
        policy = self._server.policy
        if self._file is not None:
            os.close(self._file)
            self._file = None
        write_state(self._path, policy.state() | {"journal": True}, durable=self._durable)
        self._file = os.open(self._path, os.O_WRONLY | os.O_APPEND | getattr(os, "O_BINARY", 0))
        self._chooser = policy.chooser
        self._room = max(_MOST_BYTES, os.fstat(self._file).st_size)

    def _append(self, line: bytes) -> None:
        assert self._file is not None
        self._room -= len(line)
        while line:
            line = line[os.write(self._file, line) :]
        if self._durable:
            sync(self._file)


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
