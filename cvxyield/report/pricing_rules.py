"""Fixed floors as Ad Manager's pricing rules.

Where its rules overlap the highest floor wins, so these never do. Each rule takes some values of
the first column, then of the next, and so on. A last rule at each level takes all other values.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from cvxyield.errors import InputError
from cvxyield.io.prebid import floor_cpm
from cvxyield.market.sales.cell_values import BETWEEN_LEVELS
from cvxyield.model.model import Model
from cvxyield.pricing.plan import Plan
from cvxyield.report.floors import floors_to_set
from cvxyield.studies.fixed_floors import FloorRule, Key, cells_of, fixed_floors

# What Ad Manager allows a network.
MOST_RULES = 200


class Clause(NamedTuple):
    """An impression has one of the values `taken`, or if there are none, any but the `excluded`.

    An ad unit takes all below it, so `excluded` also has those of them that other rules take.
    """

    taken: tuple[str, ...]
    excluded: tuple[str, ...]


# Conditions on the leading columns, and the floor where they all hold.
Rule = tuple[tuple[Clause, ...], float]


def pricing_rules(model: Model, plan: Plan, by: Sequence[str]) -> list[dict[str, Any]]:
    """A record for each rule. Without columns `by`, those are taken that gain most."""
    rows = model.scenarios.at_hand
    columns = tuple(dict.fromkeys(map(rows.column_name, by)))
    if not columns and (table := floors_to_set(model, plan)):
        columns = table.fields
    labels = [rows.labels(name) for name in columns]
    cells, keys = cells_of(
        len(rows), [each.codes for each in labels], [each.names for each in labels]
    )

    def fits(rules: list[FloorRule]) -> bool:
        return len(_disjoint(rules, keys)) <= MOST_RULES

    floors = fixed_floors(plan, rows, cells, keys, MOST_RULES, fits, shortest=True)
    rules = _disjoint(floors.rules, keys)
    currency = model.publisher.currency
    return [_record(number, rule, columns, currency) for number, rule in enumerate(rules, 1)]


def _disjoint(rules: list[FloorRule], keys: Sequence[Key]) -> list[Rule]:
    floors = {rule.key: floor_cpm(rule.floor) for rule in rules}
    return list(_within((), floors[()], floors, keys))


def _within(
    key: Key, floor: float, floors: Mapping[Key, float], keys: Sequence[Key]
) -> tuple[Rule, ...]:
    """The rules for the impressions whose keys begin with this one, on the columns after it."""
    floor = floors.get(key, floor)
    by_value: dict[str, list[Key]] = {}
    for longer in keys:
        if len(longer) > len(key):
            by_value.setdefault(longer[len(key)], []).append(longer)
    # Values with the same rules below them share those.
    alike: dict[tuple[Rule, ...], list[str]] = {}
    for value in sorted(by_value):
        alike.setdefault(_within((*key, value), floor, floors, by_value[value]), []).append(value)
    plain: tuple[Rule, ...] = (((), floor),)
    if alike.keys() <= {plain}:
        return plain
    rules = [
        ((Clause(tuple(values), tuple(_below(values, by_value))), *conditions), own)
        for below, values in alike.items()
        for conditions, own in below
    ]
    return (*rules, ((Clause((), tuple(sorted(by_value))),), floor))


def _below(values: list[str], known: Mapping[str, Any]) -> Iterator[str]:
    """The other values that lie under one of these."""
    paths = list(map(_levels, values))
    for other in sorted(known.keys() - set(values)):
        levels = _levels(other)
        if any(levels[: len(path)] == path for path in paths):
            yield other


def _levels(value: str) -> list[str]:
    return [level.strip() for level in BETWEEN_LEVELS.split(value)]


def _record(
    number: int, rule: Rule, columns: Sequence[str], currency: str | None
) -> dict[str, Any]:
    conditions, floor = rule
    record: dict[str, Any] = {
        "rule": f"cvxyield {number}",
        "floor_cpm": floor,
        "currency": currency,
    }
    if taken := [name for name in columns if name in (*record, "targeting")]:
        raise InputError(f"the column {taken[0]!r} has the name of a rule's field; rename it")
    clauses = []
    for place, name in enumerate(columns):
        condition = conditions[place] if place < len(conditions) else Clause((), ())
        record[name] = " | ".join(condition.taken)
        record[f"{name}, excluded"] = " | ".join(condition.excluded)
        if values := condition.taken or condition.excluded:
            sign = "=" if condition.taken else "!="
            clauses.append(f'"{name}"{sign}' + "|".join(f'"{value}"' for value in values))
    return record | {"targeting": "; ".join(clauses)}
