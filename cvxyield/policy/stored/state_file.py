"""A policy's state on disk: one line of JSON, which a server's journal may follow."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

from cvxyield.files import PathLike, parsed_document, read_stored, write_document
from cvxyield.policy.stored.history import History

# docs/stored.md says what each version adds.
STATE_VERSION = 6
_KIND = "policy-state"
_T = TypeVar("_T")


def write_state(path: PathLike, state: dict[str, Any], *, durable: bool = True) -> None:
    write_document(path, _KIND, STATE_VERSION, state, durable=durable)


def read_state(path: PathLike, build: Callable[[History], _T]) -> _T:
    """Return what `build` makes of the file. The errors of `build` then name the file too."""
    content = read_stored(path, _KIND)
    first, *journal = content.split(b"\n")
    if not first.rstrip().endswith(b'"journal": true}'):
        first = content
        journal = []
    # A last line without its end was never answered.
    return parsed_document(
        path, first, _KIND, STATE_VERSION, lambda state: build(History(state, journal[:-1]))
    )


def history_of(state: dict[str, Any]) -> History:
    """Return the history of a state that is passed on in memory."""
    return History({"version": STATE_VERSION, **state}, [])
