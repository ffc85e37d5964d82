"""Targeting rules, such as `device=mobile|tablet; ad unit under news; hour=9..17`.

They are parsed, and never run.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from cvxyield.arrays import Bools, Floats, Ints
from cvxyield.errors import InputError
from cvxyield.market.labels import EXACT_WHOLE, Column, Labels, folded
from cvxyield.market.traffic.sparse import number_tuples

_QUOTED = r'"[^"]*"'
_CLAUSE = re.compile(rf"\s*({_QUOTED}|[^=!<>|\"]+?)\s*(!=|<>|==|<=|>=|=|<|>)(.*)", re.DOTALL)
_UNDER = re.compile(
    rf"\s*({_QUOTED}|[^=!<>|\"]+?)\s+(not\s+)?under\b\s*(.*)", re.DOTALL | re.IGNORECASE
)
_LEVELS = re.compile(r"[»>/]")
_NUMBER = r"[-+]?(?:\d+(?:\.\d+)?|\.\d+)(?:e[-+]?\d+)?"
_RANGE = re.compile(rf"({_NUMBER})?\s*\.\.\s*({_NUMBER})?|({_NUMBER})\s*[-\u2013]\s*({_NUMBER})")
_WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
# A range on these may wrap around, as 22..5 does.
_CYCLES = {"hour": 23, "weekday": 6}
# Whole numbers below this are their own codes.
_FEW = 500
_FORM = (
    "write conditions like device=mobile|tablet, region!=25, hour=9..17 or ad unit under news, "
    "with ; between them"
)


class Values(NamedTuple):
    """The distinct values of a column: as text without case, as numbers or NaN, and as paths.

    Numbers need no text.
    """

    texts: np.ndarray | None
    numbers: Floats
    paths: np.ndarray | None = None

    @classmethod
    def of_labels(cls, labels: Iterable[str]) -> Values:
        texts = [label.casefold() for label in labels]
        return cls(
            np.array(texts, dtype=str),
            np.array(list(map(_number, texts))),
            np.array(list(map(_path, texts)), str),
        )

    @classmethod
    def of(cls, column: Column) -> tuple[Values, Ints]:
        """With each row's place among them.

        Between small whole numbers there may be values that no row has.
        """
        if isinstance(column, Labels):
            return cls.of_labels(column.names), column.codes
        if (
            column.min() >= 0
            and (most := column.max()) < _FEW
            and ((whole := column.astype(np.int32)) == column).all()
        ):
            return cls(None, np.arange(most + 1)), whole
        codes = number_tuples(np.ascontiguousarray(column).view(np.int32).reshape(-1, 2))
        numbers = np.empty(codes.max() + 1)
        numbers[codes] = column
        return cls(None, numbers), codes


@dataclass(frozen=True)
class Choice:
    """One value of a list, as `written`.

    It matches that text in any case, and any number within its `spans`.

    If it `is_under`, it also matches all below it, whichever marks stand between the levels.
    """

    written: str
    spans: tuple[tuple[float, float], ...] = ()
    is_under: bool = False

    def children(self, values: Values) -> Bools:
        if values.paths is None:
            return np.zeros(len(values.numbers), bool)
        own = _path(self.written.casefold())
        return np.char.startswith(values.paths, own) & (values.paths != own)

    def matches(self, values: Values) -> Bools:
        found = (
            np.zeros(len(values.numbers), bool)
            if values.texts is None
            else values.texts == self.written.casefold()
        )
        if self.is_under and values.paths is not None:
            found |= np.char.startswith(values.paths, _path(self.written.casefold()))
        for low, high in self.spans:
            found |= (values.numbers >= low) & (values.numbers <= high)
        return found


@dataclass(frozen=True)
class Condition:
    """An empty cell is none of the `choices`, so it meets only a condition that `excludes` them."""

    column: str
    choices: tuple[Choice, ...]
    excludes: bool = False

    def holds(self, values: Values) -> Bools:
        return (
            np.logical_or.reduce([choice.matches(values) for choice in self.choices])
            != self.excludes
        )


@lru_cache(maxsize=4096)
def parse_rule(text: str) -> tuple[Condition, ...]:
    """All of the conditions must hold."""
    if text.count('"') % 2:
        raise InputError(f"the rule {text[:80]!r} has a quote that is not closed")
    return tuple(_condition(clause) for clause in _pieces(text, ";\n") if clause.strip())


def _pieces(text: str, separators: str) -> list[str]:
    return (
        re.split(rf'[{separators}](?=(?:[^"]*"[^"]*")*[^"]*$)', text)
        if '"' in text
        else re.split(f"[{separators}]", text)
    )


def _condition(clause: str) -> Condition:
    if (under := _UNDER.fullmatch(clause)) and not re.search(
        "[=<]|^>", re.sub(_QUOTED, "", under[3])
    ):
        parents = [piece.strip().strip('"') for piece in _pieces(under[3], "|")]
        if not all(map(_path, parents)):
            raise InputError(f"{clause.strip()[:80]!r} lacks a value; {_FORM}")
        choices = (replace(_choice(f'"{parent}"', ""), is_under=True) for parent in parents)
        return Condition(under[1].strip('"'), tuple(choices), bool(under[2]))
    match = _CLAUSE.fullmatch(clause)
    if not match or re.search("[=<>]", re.sub(_QUOTED, "", match[3])):
        raise InputError(f"{clause.strip()[:80]!r} is not a condition; {_FORM}")
    column = match[1].strip('"')
    sign = match[2]
    written = [piece.strip() for piece in _pieces(match[3], "|")]
    if not all(written):
        raise InputError(f"{clause.strip()[:80]!r} lacks a value; {_FORM}")
    if sign in ("=", "==", "!=", "<>"):
        return Condition(
            column, tuple(_choice(value, folded(column)) for value in written), sign in ("!=", "<>")
        )
    bound = _number(_with_weekdays(written[0], folded(column)))
    if len(written) > 1 or math.isnan(bound):
        raise InputError(f"in {clause.strip()[:80]!r}, {sign} needs one number")
    far = -math.inf if "<" in sign else math.inf
    near = bound if "=" in sign else math.nextafter(bound, far)
    return Condition(column, (Choice(sign + written[0], ((min(near, far), max(near, far)),)),))


def _choice(written: str, column: str) -> Choice:
    text = _with_weekdays(written.strip('"').casefold(), column)
    if not math.isnan(number := _number(text)):
        return Choice(written.strip('"'), ((number, number),))
    if written.startswith('"') or not (match := _RANGE.fullmatch(text)):
        return Choice(written.strip('"'))
    low = float(match[1] or match[3] or "-inf")
    high = float(match[2] or match[4] or "inf")
    if low > high and column not in _CYCLES:
        if ".." in text:
            raise InputError(f"the range {written!r} is empty; put its lower end first")
        return Choice(written)
    return Choice(written, ((low, high),) if low <= high else ((low, _CYCLES[column]), (0, high)))


def _path(text: str) -> str:
    """Each level followed by one mark, so that a path begins with that of any value above it."""
    return "".join(f"{level.strip()}/" for level in _LEVELS.split(text) if level.strip())


def _with_weekdays(text: str, column: str) -> str:
    def numbered(word: re.Match[str]) -> str:
        return next(
            (str(at) for at, day in enumerate(_WEEKDAYS) if day.startswith(word[0].lower())),
            word[0],
        )

    return re.sub(r"[A-Za-z]{2,}", numbered, text) if column == "weekday" else text


def _number(text: str) -> float:
    """NaN for any other text, and for an id too long to compare as a number."""
    number = (
        float(text)
        if re.fullmatch(_NUMBER, text, re.IGNORECASE)
        else {"true": 1, "false": 0}.get(text, math.nan)
    )
    return number if abs(number) < EXACT_WHOLE else math.nan
