"""What a model states: its totals, a concave objective and named convex constraints."""

from __future__ import annotations

from collections.abc import Container, Iterable, Iterator
from itertools import count
from typing import Any

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from cvxyield.arrays import Floats
from cvxyield.errors import InputError, unknown
from cvxyield.limits import finite_number
from cvxyield.market.features import Feature
from cvxyield.market.groups import Grouping, check_groupable
from cvxyield.market.publisher import Publisher
from cvxyield.market.scenarios import Scenarios, label
from cvxyield.model.totals import SCALED, Groups, Total, segment_total
from cvxyield.pricing.layout import Layout
from cvxyield.pricing.sample import Sample
from cvxyield.solve.program import Program, Requirement


class Statement:
    """The part of a `Model` that constraints are written on. It does not solve."""

    def __init__(self, publisher: Publisher, scenarios: Scenarios, gamma: float | None = None) -> None:
        self.publisher, self.scenarios = publisher, checked_scenarios(publisher, scenarios)
        self.gamma = publisher.gamma if gamma is None else gamma
        self._prepared: tuple[tuple[Any, ...], Sample] | None = None
        self._features: dict[Feature, Total] = {}
        self._groups: dict[str, Groups] = {}
        sample = self._sample()
        masses, everything = sample.delivery_units, np.ones(1)
        self._common = {
            "delivery": Total.of("delivery", masses),
            "quality": Total.of("quality", masses, sample.qualities.mean),
            "off_target": Total.of("off_target", masses),
            "revenue": Total.of("revenue", everything, sample.knots.revenue.max() or 1.0),
            "sold": Total.of("sold", everything),
        }
        self.delivery, self.quality, self.off_target, revenue, sold = (t.expression() for t in self._common.values())
        self.revenue, self.sold = revenue[0], sold[0]
        self._objective: cp.Expression | None = None
        self._rewards: list[cp.Expression] = []
        self._requirements: dict[str, Requirement] = {}
        self._ranges: dict[int, tuple[float, float]] = {}

    def __repr__(self) -> str:
        terms = f"gamma={self.gamma:g}, constraints={list(self._requirements)}"
        return f"Model({self.publisher!r}, {self.scenarios!r}, {terms})"

    @property
    def gamma(self) -> float:
        """The weight on quality, for contracts without their own. Set it to solve again from the last prices."""
        return self._gamma

    @gamma.setter
    def gamma(self, value: float) -> None:
        self._gamma = value if value == np.inf else finite_number("gamma", value, 0)

    @property
    def gammas(self) -> Floats:
        if self.gamma == np.inf:
            return np.ones(len(self.publisher.names))
        return self.publisher.gammas(self.gamma)

    @property
    def objective(self) -> cp.Expression:
        """What is maximised, without the terms from `add_to_objective`."""
        if self._objective is not None:
            return self._objective
        return self.gammas @ self.quality + float(self.gamma < np.inf) * self.revenue

    @property
    def layout(self) -> Layout:
        groupings = tuple(groups.grouping for groups in self._groups.values())
        return Layout(len(self.publisher.names), tuple(self._features), groupings)

    @property
    def is_customised(self) -> bool:
        """Whether anything was added to the paper's problem."""
        return bool(self._requirements or self._rewards or self._objective is not None)

    def expect(self, feature: str | ArrayLike, *values: Any, name: str | None = None) -> cp.Expression:
        """E[feature x delivered] by contract.

        `feature` is a scenario column, or an array with one number per scenario, which the policy then
        knows as `name`. With `values`, the feature is 1 where the column has one of them. An array with a
        column per contract gives each contract its own feature, known as `name` and the contract's name.
        """
        if not isinstance(feature, str):
            array, names = np.asarray(feature), self.publisher.names
            name = name or _unused("feature_{}", {column.split(" ")[0] for column in self.scenarios.columns})
            is_wide = array.shape == (len(self.scenarios), len(names))
            columns = {f"{name} {own}": array[:, at] for at, own in enumerate(names)} if is_wide else {name: array}
            if taken := [column for column in columns if column in self.scenarios.columns]:
                raise InputError(f"the scenarios already have a column {taken[0]!r}; choose another name")
            self.scenarios, feature = self.scenarios.with_columns(columns), name
            if is_wide:
                return cp.hstack([self.expect(column)[at] for at, column in enumerate(columns)])
        column = self.scenarios.column_name(feature)
        key = Feature(column, tuple(sorted({label(value) for value in values})))
        if key not in self._features:
            known = self.scenarios.labels(column).names if key.levels else ()
            if missing := [level for level in key.levels if level not in known]:
                raise InputError(unknown(f"value of column {column!r}:", missing[0], known))
            masses = self._common["delivery"].masses
            if key.levels:
                self._features[key] = segment_total(key, self.scenarios, masses)
            else:
                size = self.scenarios.weights @ np.abs(key.values(self.scenarios)) or 1.0
                self._features[key] = Total.of(key.name, masses, size)
        return self._features[key].expression()

    def by(self, column: str) -> Groups:
        """The totals of each value of a column of text or whole numbers. The policy then needs that column."""
        check_groupable(self.scenarios, self.scenarios.column_name(str(column)))
        return self.groups_of(column)

    def groups_of(self, column: str) -> Groups:
        """`by`, for any column: fractions are labels too."""
        name = self.scenarios.column_name(str(column))
        if name not in self._groups:
            self._groups[name] = Groups(Grouping.of(self.scenarios, name), self.scenarios, self._common)
        return self._groups[name]

    def add(
        self, constraint: cp.Constraint | Iterable[cp.Constraint], name: str | None = None, *, phrase: str | None = None
    ) -> str:
        """Add a convex constraint, or several under one name, and return the name.

        If it proves infeasible, the message reads "`phrase` at most X; Y was asked".
        """
        name = name or _unused("constraint {}", self._requirements)
        parts = tuple(constraint) if isinstance(constraint, list | tuple | Iterator) else (constraint,)
        if name in self._requirements:
            raise InputError(f"a constraint named {name!r} exists; remove it first or choose another name")
        if not parts or not all(isinstance(part, cp.Constraint) for part in parts):
            raise InputError(f"{name!r} is not a cvxpy constraint; compare a total, as in model.revenue >= 600")
        for part in parts:
            self._check_term(f"constraint {name!r}", part, part.is_dcp(), "convex")
        self._requirements[name] = Requirement(parts, phrase)
        return name

    def remove(self, name: str) -> list[cp.Constraint]:
        """Take a named constraint out, and return its parts."""
        if name not in self._requirements:
            raise InputError(unknown("constraint", name, self._requirements))
        for index, (least, most) in self._ranges.items():
            low, high = self._range_names(index)
            self._ranges[index] = 0.0 if name == low else least, 1.0 if name == high else most
        return list(self._requirements.pop(name).parts)

    def maximize(self, objective: cp.Expression | None) -> None:
        """Replace the objective by any concave scalar expression, or with None restore the default."""
        self._objective = None if objective is None else self._concave("the objective", objective)

    def add_to_objective(self, term: cp.Expression) -> None:
        """Add a concave term, such as minus a penalty. It stays when the objective is replaced."""
        self._rewards.append(self._concave("the term", term))

    def allow_delivery(self, contract: str, least: float, most: float) -> list[str]:
        """Let a contract receive from `least` to `most` of all impressions, in the plan and online."""
        index, where = self.publisher.index(contract), f"delivery of contract {contract!r}"
        least = finite_number(f"the least {where}", least, 0, 1)
        most = finite_number(f"the most {where}", most, least, 1)
        sides = self.delivery[index] >= least, self.delivery[index] <= most
        phrase = f"the share delivered to contract {contract} can be"
        names = [
            self.add(side, name, phrase=phrase) for side, name in zip(sides, self._range_names(index), strict=True)
        ]
        self._ranges[index] = least, most
        return names

    def _range_names(self, index: int) -> tuple[str, str]:
        return f"least delivery {self.publisher.names[index]}", f"most delivery {self.publisher.names[index]}"

    def _concave(self, what: str, term: Any) -> cp.Expression:
        if isinstance(term, int | float):
            term = cp.Constant(term)
        if not isinstance(term, cp.Expression) or term.size != 1:
            raise InputError(f"{what} must be one cvxpy number; reduce a vector with cp.sum or cp.min")
        self._check_term(what, term, term.is_concave(), "concave")
        return cp.sum(term) if term.ndim else term

    def _check_term(self, what: str, term: Any, follows_rules: bool, shape: str) -> None:
        if not follows_rules:
            raise InputError(
                f"{what} is not {shape} by cvxpy's rules (DCP); "
                "rewrite it, for example without a product or ratio of totals"
            )
        mine = {total.variable.id for total in self._totals()}
        for variable in term.variables():
            if variable.attributes["boolean"] or variable.attributes["integer"]:
                raise InputError(f"{what} is not convex: the variable {variable.name()} takes whole values")
            if variable.id not in mine and variable.name().endswith(SCALED):
                raise InputError(f"{what} uses a total of another model; use this model's totals")

    def _sample(self) -> Sample:
        inputs = self.publisher, self.scenarios, self.layout
        if self._prepared is None or self._prepared[0] != inputs:
            self._prepared = inputs, Sample.of(*inputs)
        return self._prepared[1]

    def _totals(self) -> list[Total]:
        """In the order of the layout."""
        common, grouped = (
            list(self._common.values()),
            [list(groups.totals.values()) for groups in self._groups.values()],
        )
        by_contract = [*common[:3], *self._features.values(), *(total for totals in grouped for total in totals[:3])]
        return [*by_contract, *(total for totals in (*grouped, common) for total in totals[3:])]

    def _program(self) -> Program:
        totals = self._totals()
        units, masses, usual = (
            np.concatenate([getattr(t, key).ravel() for t in totals]) for key in ("units", "masses", "usual")
        )
        objective = sum([] if self.gamma == np.inf and self._objective is None else self._rewards, self.objective)
        program = Program(
            self.publisher,
            self._sample(),
            self.gammas,
            dict(self._ranges),
            units,
            masses,
            usual,
            tuple(total.variable for total in totals),
            objective,
            dict(self._requirements),
        )
        for term in (objective, *program.constraints):
            for parameter in term.parameters():
                if parameter.value is None:
                    raise InputError(f"the parameter {parameter.name()} has no value; set its .value before solving")
        return program


def _unused(pattern: str, taken: Container[str]) -> str:
    return next(name for number in count(1) if (name := pattern.format(number)) not in taken)


def checked_scenarios(publisher: Publisher, scenarios: Scenarios) -> Scenarios:
    if not isinstance(publisher, Publisher) or not isinstance(scenarios, Scenarios):
        raise InputError("Model takes a Publisher and Scenarios, as from load() and publisher.sample()")
    if scenarios.names != publisher.names:
        raise InputError("the scenarios are for other contracts; sample or read them with this publisher")
    return scenarios
