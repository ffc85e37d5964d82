"""One condition of a rule, such as `device=mobile|tablet`, `hour=9..17` or `ad unit under news`."""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from cvxyield.arrays import Bools, Floats
from cvxyield.errors import InputError
from cvxyield.market.labels import folded, loose
from cvxyield.market.sales.cell_values import NUMBER, VERSION, CellValues, number, path, version

QUOTED = r'"[^"]*"'
_COLUMN = rf"\s*({QUOTED}|[^=!<>|\"]+?)"
_COMPARISON = re.compile(rf"{_COLUMN}\s*(!=|<>|==|<=|>=|=|<|>)(.*)", re.DOTALL)
_UNDER = re.compile(rf"{_COLUMN}\s+(not\s+)?under\b\s*(.*)", re.DOTALL | re.IGNORECASE)
_END = rf"{NUMBER}|{VERSION}"
_RANGE = re.compile(rf"({_END})?\s*\.\.\s*({_END})?|({NUMBER})\s*[-\u2013]\s*({NUMBER})")
_WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
# A range on these may wrap around, as 22..5 does.
_CYCLES = {"hour": 23, "weekday": 6}
_FORM = (
    "write conditions like device=mobile|tablet, region!=25, hour=9..17 or ad unit under news, "
    "with ; or `or` between them"
)
Spans = tuple[tuple[float, float], ...]


@dataclass(frozen=True)
class Choice:
    """One value of a list, as `written`.

    It matches that text in any case and spacing, any number within its `spans`, and any version
    within its `version_spans`. If it `is_under`, it also matches all paths below it. One that
    `is_quoted` is matched by number only where the column has no text.
    """

    written: str
    spans: Spans = ()
    version_spans: Spans = ()
    is_under: bool = False
    is_quoted: bool = False

    @property
    def is_range(self) -> bool:
        return any(low < high for low, high in (*self.spans, *self.version_spans))

    def children(self, values: CellValues) -> Bools:
        """Return, by cell, whether the cell lies below this value."""
        if values.paths is None:
            return np.zeros(values.cells, bool)
        own = path(self.written)
        return values.by_cell(np.char.startswith(values.paths, own) & (values.paths != own))

    def finds(self, values: CellValues) -> Bools:
        """Return, by value, whether this choice matches it. A value may be an item of a cell."""
        if values.texts is None or values.paths is None or values.versions is None:
            return _within(values.numbers, self.spans)
        is_found: Bools = values.texts == loose(self.written)
        if self.is_under:
            is_found |= np.char.startswith(values.paths, path(self.written))
        if not self.is_quoted:
            is_found |= _within(values.numbers, self.spans)
            is_found |= _within(values.versions, self.version_spans)
        return is_found

    def matches(self, values: CellValues) -> Bools:
        return values.by_cell(self.finds(values))


def _within(numbers: Floats, spans: Spans) -> Bools:
    is_within = np.zeros(len(numbers), bool)
    for low, high in spans:
        is_within |= (numbers >= low) & (numbers <= high)
    return is_within


@dataclass(frozen=True)
class Condition:
    """A test that some value of a cell is among the `choices`, or that none is if it `excludes`.

    So an empty cell meets only a condition that excludes.
    """

    column: str
    choices: tuple[Choice, ...]
    excludes: bool = False

    def holds(self, values: CellValues) -> Bools:
        is_listed = np.logical_or.reduce([choice.matches(values) for choice in self.choices])
        return is_listed != self.excludes


def looks_like_condition(text: str) -> bool:
    """Say whether the text begins with a column and a sign. `Drink > Wine` is only a path."""
    if _UNDER.fullmatch(text):
        return True
    match = _COMPARISON.fullmatch(text)
    return match is not None and (match[2] != ">" or bool(re.match(rf"\s*({_END})", match[3])))


def parse_condition(clause: str) -> Condition:
    under = _UNDER.fullmatch(clause)
    if under and not re.search("[=<]|^>", re.sub(QUOTED, "", under[3])):
        return _under(clause, under)
    match = _COMPARISON.fullmatch(clause)
    if not match or re.search("[=<>]", re.sub(QUOTED, "", match[3])):
        raise InputError(f"{clause.strip()[:80]!r} is not a condition; {_FORM}")
    column = match[1].strip('"')
    sign = match[2]
    written = _listed(match[3])
    if not all(written):
        raise InputError(f"{clause.strip()[:80]!r} lacks a value; {_FORM}")
    if sign in ("=", "==", "!=", "<>"):
        choices = tuple(_choice(value, folded(column)) for value in written)
        return Condition(column, choices, excludes=sign in ("!=", "<>"))
    bound = _with_weekdays(written[0], folded(column))
    choice = Choice(sign + written[0], _beyond(sign, number(bound)), _beyond(sign, version(bound)))
    if len(written) > 1 or not choice.is_range:
        raise InputError(f"in {clause.strip()[:80]!r}, {sign} needs one number")
    return Condition(column, (choice,))


def _listed(text: str) -> list[str]:
    """Return the values between the bars that are outside quotes."""
    bars = r'\|(?=(?:[^"]*"[^"]*")*[^"]*$)' if '"' in text else r"\|"
    return [piece.strip() for piece in re.split(bars, text)]


def _under(clause: str, match: re.Match[str]) -> Condition:
    parents = [piece.strip('"') for piece in _listed(match[3])]
    if not all(map(path, parents)):
        raise InputError(f"{clause.strip()[:80]!r} lacks a value; {_FORM}")
    choices = (
        replace(_choice(f'"{parent}"', ""), is_under=True, is_quoted=False) for parent in parents
    )
    return Condition(match[1].strip('"'), tuple(choices), excludes=bool(match[2]))


def _beyond(sign: str, bound: float) -> Spans:
    if math.isnan(bound):
        return ()
    far = -math.inf if "<" in sign else math.inf
    near = bound if "=" in sign else math.nextafter(bound, far)
    return ((min(near, far), max(near, far)),)


def _choice(written: str, column: str) -> Choice:
    bare = written.strip('"')
    text = _with_weekdays(bare.casefold(), column)
    # A weekday or a truth value has several spellings, whichever is quoted.
    is_quoted = written.startswith('"') and column != "weekday" and text not in ("true", "false")
    match = None if written.startswith('"') else _RANGE.fullmatch(text)
    if not match:
        spans = _between(text, text, number)
        return Choice(bare, spans, _between(text, text, version), is_quoted=is_quoted)
    low = match[1] or match[3]
    high = match[2] or match[4]
    if column in _CYCLES and low and high and number(low) > number(high):
        return Choice(bare, ((number(low), _CYCLES[column]), (0, number(high))))
    choice = Choice(bare, _between(low, high, number), _between(low, high, version))
    if ".." in text and not (choice.spans or choice.version_spans):
        raise InputError(f"the range {written!r} is empty; put its lower end first")
    return choice


def _between(low: str | None, high: str | None, read: Callable[[str], float]) -> Spans:
    """Return the span between two ends, or no span if an end is unreadable or they are reversed."""
    least = read(low) if low is not None else -math.inf
    most = read(high) if high is not None else math.inf
    return ((least, most),) if least <= most else ()


def _with_weekdays(text: str, column: str) -> str:
    def numbered(word: re.Match[str]) -> str:
        days = (at for at, day in enumerate(_WEEKDAYS) if day.startswith(word[0].lower()))
        return str(next(days, word[0]))

    if column == "weekday":
        return re.sub(r"[A-Za-z]{2,}", numbered, text)
    return text
