"""The errors that users see. Each carries the exit code of the command line."""

from __future__ import annotations

import difflib
import re
import threading
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass
from typing import Any

# How the note begins that is added to an exception from a user's own policy.
OWN_POLICY = "in the policy"


class CvxyieldError(Exception):
    """Base of every error that cvxyield raises on purpose."""

    exit_code = 1


class InputError(CvxyieldError, ValueError):
    """A file, an argument or a model is not usable as given."""

    exit_code = 2


@dataclass(frozen=True)
class Conflict:
    """A named constraint that takes part in an infeasibility, and how near it can be met."""

    name: str
    message: str
    asked: float | None = None
    attainable: float | None = None


class InfeasibleError(CvxyieldError):
    """No plan meets every constraint.

    Parameters
    ----------
    message : str
        The whole explanation.
    conflicts : sequence of Conflict
        The constraints at odds, kept as an attribute. Each has a `name` and a `message`, and
        perhaps what was `asked` and what is `attainable`, in its own unit.
    """

    exit_code = 3

    def __init__(self, message: str, conflicts: Sequence[Conflict] = ()) -> None:
        super().__init__(message)
        self.conflicts = tuple(conflicts)


class SolverError(CvxyieldError):
    """The solver gave no answer that passes the recomputed checks."""

    exit_code = 4


class TargetingWarning(UserWarning):
    """Some contracts need impressions from outside their targeting."""


def unknown(kind: str, name: object, known: Iterable[str]) -> str:
    """Say that `name` is not among `known`, with the nearest match or the choices."""
    choices = list(known)
    by_folded = {choice.casefold(): choice for choice in choices}
    close = difflib.get_close_matches(str(name).casefold(), by_folded, n=1)
    if close:
        return f"unknown {kind} {name!r}; did you mean {by_folded[close[0]]!r}?"
    if not choices:
        return f"unknown {kind} {name!r}; there are none"
    shown = ", ".join(map(repr, choices[:12])) + (", ..." if len(choices) > 12 else "")
    return f"unknown {kind} {name!r}; choose from {shown}"


def listed(items: Sequence[str], most: int = 5) -> str:
    """The items as a sentence would have them, with any beyond `most` only counted."""
    shown = [*items[:most], *([f"{len(items) - most:,} more"] if len(items) > most else [])]
    return " and ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))


@contextmanager
def located(place: object) -> Iterator[None]:
    """Put the file, line or key in front of any input error raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def ignoring(*, message: str = "", module: str = "") -> AbstractContextManager[None]:
    """Ignore some warnings for a while."""
    return _filtered(("ignore", re.compile(message), Warning, re.compile(module), 0))


@contextmanager
def _filtered(entry: tuple[Any, ...]) -> Iterator[None]:
    """`warnings.catch_warnings` would undo what other threads set meanwhile."""
    filters: Any = warnings.filters
    filters.insert(0, entry)
    try:
        yield
    finally:
        with suppress(ValueError):
            filters.remove(entry)


class _Listener:
    """In `warnings.filters`, it takes the warnings of one thread and lets those of the others
    pass.
    """

    def __init__(self) -> None:
        self.thread, self.messages = threading.get_ident(), list[str]()

    def match(self, message: str) -> bool:
        if is_mine := threading.get_ident() == self.thread:
            self.messages.append(message)
        return is_mine


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Collect this thread's user warnings in place of showing them."""
    listener = _Listener()
    with _filtered(("ignore", listener, UserWarning, None, 0)):
        yield listener.messages
