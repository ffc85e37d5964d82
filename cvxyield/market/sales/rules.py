"""Targeting rules, such as `hour=9..17; ad unit under news or keywords=politics`.

They are parsed, and never run. From the loosest bond to the tightest, a rule is made with `;`,
`or`, `and` and brackets. Each is multiplied out into alternatives, of which one must hold.
"""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from functools import lru_cache
from itertools import chain, product

from cvxyield.errors import InputError
from cvxyield.limits import MAX_ALTERNATIVES, MAX_BRACKETS
from cvxyield.market.sales.conditions import (
    QUOTED,
    Condition,
    looks_like_condition,
    parse_condition,
)

# All conditions of one alternative must hold.
Rule = tuple[tuple[Condition, ...], ...]
# Elsewhere a bracket belongs to a name, as in `size=300x250 (top)`.
_BEFORE_GROUP = re.compile(r"(?:^|[;\n]|\sor|\sand)\s*$", re.IGNORECASE)


@lru_cache(maxsize=4096)
def parse_rule(text: str) -> Rule:
    if text.count('"') % 2:
        raise InputError(f"the rule {text[:80]!r} has a quote that is not closed")
    return _rule(text, depth=0)


def is_joined_by_words(text: str) -> bool:
    """Say whether a rule has `or`, `and` or brackets between its conditions."""
    return any(
        len(_joined_by("or|and", clause)) > 1 or _is_group(clause) for clause in _clauses(text)
    )


def _rule(text: str, depth: int) -> Rule:
    if depth > MAX_BRACKETS:
        raise InputError(f"the rule has brackets more than {MAX_BRACKETS} deep; flatten it")
    return _all_of([_any_of(clause, depth) for clause in _clauses(text)])


def _any_of(clause: str, depth: int) -> Rule:
    alternatives: list[tuple[Condition, ...]] = []
    for side in _joined_by("or", clause):
        alternatives += _all_of([_term(term, depth) for term in _joined_by("and", side)])
    return tuple(alternatives)


def _term(text: str, depth: int) -> Rule:
    if _is_group(text):
        return _rule(text.strip()[1:-1], depth + 1)
    return ((parse_condition(text),),)


def _all_of(rules: Sequence[Rule]) -> Rule:
    count = math.prod(map(len, rules))
    if count > MAX_ALTERNATIVES:
        raise InputError(
            f"the rule comes to {count:,} alternatives, and the limit is {MAX_ALTERNATIVES:,}; "
            "list the values of one column with |, as in device=mobile|tablet"
        )
    return tuple(tuple(chain(*sides)) for sides in product(*rules))


def _clauses(text: str) -> list[str]:
    cuts = [mark.start() for mark in re.finditer("[;\n]", _masked(text))]
    pieces = (text[a + 1 : b] for a, b in zip([-1, *cuts], [*cuts, len(text)], strict=True))
    return [piece for piece in pieces if piece.strip()]


def _joined_by(word: str, text: str) -> list[str]:
    """Split the text where the word joins two conditions.

    The word joins only if a condition follows it. In `genre=Food or Drink` it is text.
    """
    words = list(re.finditer(r"(?<=\s)(?:or|and)(?=[\s(])", _masked(text), re.IGNORECASE))
    ends = [*(each.start() for each in words[1:]), len(text)]
    pieces = []
    start = 0
    for found, end in zip(words, ends, strict=False):
        following = text[found.end() : end]
        before = text[start : found.start()]
        is_joint = _is_term(following) and _is_term(before, may_go_on=True)
        if is_joint and re.fullmatch(word, found[0], re.IGNORECASE):
            pieces.append(before)
            start = found.end()
    return [*pieces, text[start:]]


def _is_term(text: str, may_go_on: bool = False) -> bool:
    return _is_group(text, may_go_on) or looks_like_condition(text)


def _is_group(text: str, may_go_on: bool = False) -> bool:
    """Say whether the text is conditions in brackets, or only begins so if it `may_go_on`."""
    text = text.strip()
    group = re.match(r"\(_+\)", _masked(text))
    if not group or (group.end() < len(text) and not may_go_on):
        return False
    return looks_like_condition(text[1 : group.end() - 1].lstrip("( "))


def _masked(text: str) -> str:
    """Return the text with `_` for each character within quotes or within a group's brackets."""
    text = re.sub(QUOTED, lambda quoted: "_" * len(quoted[0]), text)
    opened: list[int] = []
    for bracket in re.finditer("[()]", text):
        at = bracket.start()
        if bracket[0] == "(":
            if opened or _BEFORE_GROUP.search(text[max(at - 40, 0) : at]):
                opened.append(at)
        elif opened:
            start = opened.pop() + 1
            text = text[:start] + "_" * (at - start) + text[at:]
    return text
