"""What a model states: its totals, a concave objective and named convex constraints."""

from __future__ import annotations

from collections.abc import Container, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain, count
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from cvxyield.arrays import Floats, Ints
from cvxyield.errors import InputError, unknown
from cvxyield.internal import internal
from cvxyield.limits import MAX_HORIZON, finite_number
from cvxyield.market.alignment import Axis, aligned, by_row
from cvxyield.market.labels import folded, label
from cvxyield.market.publisher import Publisher, checked_first
from cvxyield.market.sales.book import with_times
from cvxyield.market.sales.contracts import check_booked
from cvxyield.market.times import TIME_PARTS
from cvxyield.market.traffic.features import AMOUNTS, Feature, Squares
from cvxyield.market.traffic.groups import Grouping, check_groupable
from cvxyield.market.traffic.partitions import Partitions
from cvxyield.market.traffic.scenarios import Scenarios
from cvxyield.model.across import weighting_for
from cvxyield.model.checks import checked_constraint, checked_objective
from cvxyield.model.labelled import Labelled
from cvxyield.model.regularizer import Regularizer
from cvxyield.model.stated import Deadline, Requirement, Stated
from cvxyield.model.totals import Groups, Total, feature_total
from cvxyield.pricing.goals import usual_amounts
from cvxyield.pricing.layout import KINDS, Layout
from cvxyield.pricing.passes.partitioned import prepared_sample
from cvxyield.pricing.passes.sample import Sample
from cvxyield.solve.internals import nonpos_wrap
from cvxyield.solve.program import GOAL_OF, Part, Program
from cvxyield.solve.scaling.rewrite import Rewriter

# The constraint that holds contracts which may end short to their bookings.
_BOOKED = "no more than is booked"


class Statement:
    """The part of a `Model` that constraints are written on. It does not solve."""

    def __init__(
        self, publisher: Publisher, scenarios: Scenarios, gamma: float | None = None
    ) -> None:
        if isinstance(publisher, Publisher) and isinstance(scenarios, Scenarios):
            publisher = publisher.rated_by(scenarios)
        self.scenarios = checked_scenarios(publisher, scenarios)
        self.publisher = publisher.sized_for(
            scenarios if scenarios is publisher.log else self.scenarios
        )
        if scenarios.restricted_to is None:
            publisher.book.rules.warn_of_doubts(self.scenarios)
        publisher.exchange.warn_of_unused_segments(self.scenarios)
        self.gamma = publisher.gamma if gamma is None else gamma
        self.first = publisher.first
        self._prepared: tuple[tuple[Any, ...], Sample] | None = None
        self._features: dict[Feature, Total] = {}
        self._groups: dict[str, Groups] = {}
        sample = self.prepared_sample()
        masses = sample.delivery_units
        everything = np.ones(1)
        self._common = {
            "delivery": Total.of("delivery", masses),
            "quality": Total.of("quality", masses, sample.qualities.mean),
            "off_target": Total.of("off_target", masses),
            "revenue": Total.of("revenue", everything, sample.knots.revenue.max() or 1.0),
            "sold": Total.of("sold", everything),
        }
        self._contracts = Axis("contract", publisher.names)
        totals = list(self._common.values())
        self.delivery, self.quality, self.off_target = (
            total.expression(self._contracts) for total in totals[:3]
        )
        self.revenue, self.sold = (total.expression()[0] for total in totals[3:])
        if self.layout.has_amounts:
            self._features[AMOUNTS] = Total.of("amount", masses, sample.usual_amounts)
        self._objective: cp.Expression | None = None
        self._rewards: list[cp.Expression] = []
        self._requirements: dict[str, Requirement] = {}
        self._ranges: dict[int, tuple[float, float]] = {}

    def __repr__(self) -> str:
        terms = f"gamma={self.gamma:g}, constraints={list(self._requirements)}"
        return f"Model({self.publisher!r}, {self.scenarios!r}, {terms})"

    @property
    def gamma(self) -> float:
        """The weight on quality, for contracts without their own.

        Set it to solve again from the last prices.
        """
        return self._gamma

    @gamma.setter
    def gamma(self, value: float) -> None:
        if isinstance(value, cp.Expression):
            raise InputError(
                "gamma must be a number; set model.gamma before each solve, or write the parameter "
                "into the objective: model.maximize(model.revenue + p * cp.sum(model.quality))"
            )
        self._gamma = value if value == np.inf else finite_number("gamma", value, 0)

    @property
    def first(self) -> str:
        """What `replan` keeps where it cannot keep both: "delivery" or "constraints"."""
        return self._first

    @first.setter
    def first(self, value: str) -> None:
        self._first = checked_first(value)

    @property
    @internal
    def stated(self) -> Stated:
        rewards = tuple(self._rewards)
        requirements = dict(self._requirements)
        ranges = dict(self._ranges)
        return Stated(tuple(self._totals()), self._objective, rewards, requirements, ranges)

    @internal
    def adopt(self, stated: Stated) -> None:
        """State this in place of all that was stated. It must be written on this model's totals."""
        self._objective = stated.objective
        self._rewards = list(stated.rewards)
        self._requirements = dict(stated.requirements)
        self._ranges = dict(stated.ranges)

    @property
    @internal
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
    @internal
    def layout(self) -> Layout:
        book = self.scenarios.restricted_to or self.publisher.book
        groupings = (groups.grouping for groups in self._groups.values())
        return Layout.of(book, self._features, groupings)

    @property
    @internal
    def is_customised(self) -> bool:
        """Whether anything was added to the paper's problem."""
        return bool(self._requirements or self._rewards or self._objective is not None)

    def expect(
        self, feature: str | ArrayLike, *values: Any, name: str | None = None
    ) -> cp.Expression:
        """The total of a feature over each contract's impressions: E[feature x delivered].

        Parameters
        ----------
        feature : str or array
            A column of the scenarios, or a number for each scenario. An array with a column for
            each contract gives each its own feature. In a sparse one, what is not stored is 0.
        *values
            If there are any, the feature is 1 where the column has one of them, and otherwise 0.
        name : str, optional
            By which a policy knows an array among its features; with a column for each contract,
            followed by the contract's name.

        Returns
        -------
        cvxpy.Expression
            By contract, in the feature's unit per arriving impression.

        Raises
        ------
        InputError
            If the column or a value is not known, or the array does not fit the scenarios.

        Examples
        --------
        >>> publisher = cy.load("example")
        >>> model = cy.Model(publisher, publisher.sample(1000))
        >>> viewable = np.linspace(0, 1, len(model.scenarios))
        >>> seen = model.expect(viewable, name="viewable")
        >>> model.add(seen >= 0.4 * model.delivery, "viewability")
        'viewability'
        """
        if not isinstance(feature, str):
            if isinstance(self.scenarios, Partitions):
                raise InputError(
                    "a feature of a partitioned log must be one of its columns; name it"
                )
            if sp.issparse(feature):
                feature = sp.csr_array(feature).toarray()
            feature = by_row(feature, self.scenarios.row_index, "the feature")
            names = self.publisher.names
            array = np.asarray(aligned(feature, None, self._contracts, what="the feature"))
            name = name or _unused(
                "feature_{}", {column.split(" ")[0] for column in self.scenarios.columns}
            )
            is_wide = array.shape == (len(self.scenarios), len(names))
            if is_wide:
                columns = {f"{name} {own}": array[:, at] for at, own in enumerate(names)}
            else:
                columns = {name: array}
            taken = [column for column in columns if column in self.scenarios.columns]
            if taken:
                raise InputError(
                    f"the scenarios already have a column {taken[0]!r}; choose another name"
                )
            self.scenarios = self.scenarios.with_columns(columns)
            feature = name
            if is_wide:
                own = cp.hstack([self.expect(column)[at] for at, column in enumerate(columns)])
                return Labelled(own, [self._contracts])
        self._read_times_for(feature)
        column = self.scenarios.column_name(feature)
        key = Feature(column, tuple(sorted({label(value) for value in values})))
        if key not in self._features:
            known = sorted(self.scenarios.known_labels(column)) if key.levels else ()
            missing = [level for level in key.levels if level not in known]
            if missing:
                raise InputError(unknown(f"value of column {column!r}:", missing[0], known))
        return self._total_of(key).expression(self._contracts)

    def _total_of(self, feature: Feature) -> Total:
        """Return the feature's total, which is made when it is first asked for."""
        if feature not in self._features:
            masses = self._common["delivery"].masses
            self._features[feature] = feature_total(feature, self.scenarios, masses)
        return self._features[feature]

    def regularize(self, weight: Any, target: str = "even") -> None:
        """Take a quadratic off the objective, which spreads each contract over its supply.

        Over the pairs that are on target, with the chance x and the row's weight w, it is

            "even":  sum of w * weight / (2 t) * (x - t)^2,  with t = the share / the supply
            "zero":  sum of w * weight / 2 * x^2

        The first is the objective of SHALE (Bharadwaj and others, 2012), and the second the ridge
        of DuaLip. A later call replaces it.

        Parameters
        ----------
        weight : float or array
            At least 0, for all contracts or for each. At 0 there is no regulariser.
        target : str
            "even" or "zero".

        Raises
        ------
        InputError
            If an argument is out of range, or the model has caps on readers or pages.

        Examples
        --------
        >>> model = cy.from_graph([[2.0], [1.0]], supply=[10, 10], demand=[10])
        >>> model.regularize(2.0)
        >>> model.solve().allocation(model.scenarios).toarray().round(3).tolist()
        [[0.625], [0.375]]
        """
        sample = self.prepared_sample()
        term = Regularizer.of(weight, target, self.publisher.shares, sample)
        self.drop_regularizer()
        self._features = {
            feature: total
            for feature, total in self._features.items()
            if not isinstance(feature, Squares)
        }
        if term.prices.any():
            squares = self._total_of(term.squares).expression()
            self._rewards.append(-term.prices @ squares - term.constant)

    @internal
    def drop_regularizer(self) -> None:
        """Take the regulariser out of the objective.

        Its total stays, so that the layout is still that of the model's plans.
        """
        own = {
            id(total.variable)
            for each, total in self._features.items()
            if isinstance(each, Squares)
        }
        self._rewards = [
            term for term in self._rewards if own.isdisjoint(map(id, term.variables()))
        ]

    @property
    def consumed(self) -> cp.Expression:
        """By contract, the total that its goal is on: its delivery, or else what it `consumes`."""
        goal_rows = self.layout.goal_rows
        if not goal_rows.any():
            return self.delivery
        totals = self._totals()
        used = np.unique(goal_rows).tolist()
        parts = [
            cp.multiply((goal_rows == row) * totals[row].units, totals[row].variable)
            for row in used
        ]
        return Labelled(sum(parts[1:], parts[0]), [self._contracts])

    @internal
    def consumed_by_day(self, places: Sequence[int]) -> cp.Expression:
        """Return what counts toward each goal, as days by contracts.

        The expression is right only for the contracts at these places.
        """
        days = self.by("day")
        layout = self.layout
        rows = np.zeros(layout.contracts, int)
        rows[places] = layout.goal_rows[places]
        if not rows.any():
            return days.delivery
        parts = []
        for kind in "delivery", "quality", "amount":
            is_of_kind = rows == KINDS[kind]
            if is_of_kind.any():
                mask = np.tile(1.0 * is_of_kind, (len(days.groups), 1))
                parts.append(cp.multiply(mask, days.totals[kind].expression()))
        return sum(parts[1:], parts[0])

    @property
    @internal
    def usual_amounts(self) -> Floats:
        """By contract, what an impression on target adds to its goal on average."""
        if not self.publisher.book.measures:
            return np.ones(len(self.publisher.names))
        return usual_amounts(self.layout.book, self.scenarios.at_hand)

    def by(self, column: str) -> Groups:
        """The totals of each value of a column. The policy then needs that column.

        Parameters
        ----------
        column : str
            One of text or whole numbers. With times, also "day", "hour" or "weekday".

        Returns
        -------
        Groups
            With the labels as `groups`; expressions per arriving impression: `delivery`, `quality`
            and `off_target` by group and contract, and `revenue` and `sold` by group; and in
            numbers the on-target `supply` by group and contract.

        Raises
        ------
        InputError
            If the column is not known, holds fractions, or has too many values.

        Examples
        --------
        >>> publisher = cy.load("example")
        >>> by_type = cy.Model(publisher, publisher.sample(1000)).by("type")
        >>> by_type.delivery.shape == (len(publisher.types), len(publisher.names))
        True
        """
        self._read_times_for(str(column))
        self.scenarios.each(check_groupable, self.scenarios.column_name(str(column)))
        return self.groups_of(column)

    def across(self, futures: Any) -> Groups:
        """The totals in each future, under one rule that does not know which future it is in.

        Parameters
        ----------
        futures : Futures or array
            From `publisher.futures`. Or weights, futures by the model's scenarios, on the scale of
            `scenarios.weights`: a future with a tenth more traffic sums to 1.1.

        Returns
        -------
        Groups
            As from `by`, with a row for each future in `delivery`, `quality`, `off_target`,
            `revenue` and `sold`. All are per impression of the forecast. A plan has their values
            as ``plan.totals.by("future")``.

        Raises
        ------
        InputError
            If the futures are of other dates, or the weights do not fit the scenarios.

        Examples
        --------
        >>> publisher = cy.load("example")
        >>> model = cy.Model(publisher, publisher.sample(1000))
        >>> across = model.across(publisher.futures(20))
        >>> model.add(across.revenue >= 120, "revenue in every future")
        'revenue in every future'
        """
        taken = {*map(folded, self._groups), *map(folded, self.scenarios.columns)}
        names = chain(["future"], (f"future {number}" for number in count(2)))
        name = next(name for name in names if folded(name) not in taken)
        horizon = self.publisher.horizon
        weighting, self.scenarios = weighting_for(name, futures, self.scenarios, horizon)
        self._groups[name] = Groups(weighting, self.scenarios, self._to_split())
        return self._groups[name]

    def _read_times_for(self, column: str) -> None:
        """A column `time` is read as such only once a day or an hour is wanted of it."""
        scenarios = self.scenarios
        own = set(map(folded, self.scenarios.columns))
        if folded(column) in set(TIME_PARTS) - own and scenarios.times is None and "time" in own:
            self.scenarios = scenarios.mapped(with_times, self.publisher.timezone)

    @internal
    def groups_of(self, column: str) -> Groups:
        """Return the groups of any column, as `by` does. Here fractions are labels too."""
        name = column if column in self._groups else self.scenarios.column_name(str(column))
        if name not in self._groups:
            grouping = Grouping.of(self.scenarios, name)
            self._groups[name] = Groups(grouping, self.scenarios, self._to_split())
        return self._groups[name]

    def add(
        self,
        constraint: cp.Constraint | Iterable[cp.Constraint],
        name: str | None = None,
        *,
        phrase: str | None = None,
    ) -> str:
        """Add a convex constraint, or several under one name.

        Parameters
        ----------
        constraint : cvxpy.Constraint or list
            On this model's totals, and any variables and parameters of your own.
        name : str, optional
            Its key in `plan.shadow_prices`. By default it is numbered.
        phrase : str, optional
            If it proves infeasible, the message reads "`phrase` at most X; Y was asked".

        Returns
        -------
        str
            The name.

        Raises
        ------
        InputError
            If the name is taken, or the constraint is not convex or is on another model's totals.
        """
        name = name or _unused("constraint {}", self._requirements)
        parts: tuple[Any, ...] = (constraint,)
        if isinstance(constraint, list | tuple | Iterator):
            parts = tuple(constraint)
        if name in self._requirements:
            raise InputError(
                f"a constraint named {name!r} exists; remove it first or choose another name"
            )
        parts = tuple(checked_constraint(name, part, self._variables()) for part in parts or [None])
        self._requirements[name] = Requirement(parts, phrase)
        return name

    @internal
    def add_due(
        self,
        constraint: cp.Constraint,
        name: str,
        deadline: Deadline,
        *,
        phrase: str | None = None,
        prices: Floats | None = None,
        charged: cp.Expression | None = None,
    ) -> str:
        """Add a linear constraint, with a deadline that tells `replan` when each entry is due.

        With `prices` the constraint may be missed: each unit by which an entry of `charged` is
        above 0 costs that entry's price.
        """
        self.add(constraint, name, phrase=phrase)
        added = self._requirements[name]
        self._requirements[name] = replace(added, prices=prices, charged=charged, deadline=deadline)
        return name

    def remove(self, name: str) -> list[cp.Constraint]:
        """Take a constraint out.

        Parameters
        ----------
        name : str
            As `add` returned it.

        Returns
        -------
        list of cvxpy.Constraint
            Its parts.

        Raises
        ------
        InputError
            If there is no such constraint.
        """
        if name not in self._requirements:
            raise InputError(unknown("constraint", name, self._requirements))
        for index, (least, most) in self._ranges.items():
            low, high = self.range_names(index)
            no_limit = self.most_possible[index]
            new_least = 0.0 if name == low else least
            new_most = no_limit if name == high else most
            self._ranges[index] = new_least, new_most
        return list(self._requirements.pop(name).parts)

    def maximize(self, objective: cp.Expression | None) -> None:
        """Replace the objective.

        Parameters
        ----------
        objective : cvxpy.Expression or None
            A concave scalar on the totals. None restores the default.

        Raises
        ------
        InputError
            If it is not concave, or not a scalar.
        """
        if objective is None:
            self._objective = None
        else:
            self._objective = checked_objective("the objective", objective, self._variables())

    def add_to_objective(self, term: cp.Expression) -> None:
        """Add a term to the objective. It stays when the objective is replaced.

        Parameters
        ----------
        term : cvxpy.Expression
            A concave scalar, such as minus a penalty, in money per arriving impression.

        Raises
        ------
        InputError
            If it is not concave, or not a scalar.
        """
        self._rewards.append(checked_objective("the term", term, self._variables()))

    def allow_delivery(self, contract: str, least: float, most: float) -> list[str]:
        """Let a contract receive a range in place of its exact share, in the plan and online.

        Parameters
        ----------
        contract : str
            Its name.
        least, most : float
            Shares of all impressions, or what it consumes per arriving impression.

        Returns
        -------
        list of str
            The names of the two constraints.

        Raises
        ------
        InputError
            If the contract is not known, or the range is not within 0 to 1.
        """
        index = self.publisher.index(contract)
        where = f"delivery of contract {contract!r}"
        least = finite_number(f"the least {where}", least, 0, self.most_possible[index])
        most = finite_number(f"the most {where}", most, least, self.most_possible[index])
        consumed = self.consumed[index]
        sides = consumed >= least, consumed <= most
        phrase = f"the share delivered to contract {contract} can be"
        names = [
            self.add(side, name, phrase=phrase)
            for side, name in zip(sides, self.range_names(index), strict=True)
        ]
        self._ranges[index] = least, most
        return names

    @internal
    def let_end_short(self, places: Ints, costs: Floats) -> None:
        """Let these contracts get less than their least, at these costs for each unit."""
        least, most = self.delivery_bounds()
        has_range = np.isin(places, list(self._ranges))
        for place in places[has_range].tolist():
            self.remove(self.range_names(place)[0])
        consumed = self.consumed
        if has_range.any():
            lacking = least[places[has_range]] - consumed[places[has_range]]
            self._rewards.append(-costs[has_range] @ cp.pos(lacking))
        exact = places[~has_range]
        if len(exact):
            self.allow_at_most(exact, most[exact])
            self._rewards.append(costs[~has_range] @ (consumed[exact] - most[exact]))

    @internal
    def allow_at_most(self, places: Ints, most: Floats) -> None:
        """Let these contracts get from 0 to `most`.

        Unlike `allow_delivery`, this adds one bound for each contract, under which a step is quick.
        """
        self._ranges |= {int(at): (0.0, float(each)) for at, each in zip(places, most, strict=True)}
        self.add(self.consumed[places] <= most, _BOOKED)

    @internal
    def allow_at_least(self, places: Ints, least: Floats) -> None:
        """Let these contracts get `least` or more, as one bound for each contract."""
        for place, amount in zip(places.tolist(), least.tolist(), strict=True):
            self._ranges[place] = amount, self.most_possible[place]
        self.add(self.consumed[places] >= least)

    def _firm_constraints(self) -> list[str]:
        """Return the names of the constraints that can make a model infeasible.

        An upper bound on deliveries cannot.
        """
        harmless = {_BOOKED, *(self.range_names(place)[1] for place in self._ranges)}
        firm = (name for name, each in self._requirements.items() if each.prices is None)
        return [name for name in firm if name not in harmless]

    @property
    @internal
    def has_firm_constraints(self) -> bool:
        return bool(self._firm_constraints())

    @internal
    def drop_firm_constraints(self) -> None:
        for name in self._firm_constraints():
            self.remove(name)

    @property
    @internal
    def most_possible(self) -> Floats:
        """By contract, a bound on what it can get per arriving impression."""
        return np.where(self.publisher.book.is_measured, float(MAX_HORIZON), 1.0)

    @internal
    def range_names(self, index: int) -> tuple[str, str]:
        return (
            f"least delivery {self.publisher.names[index]}",
            f"most delivery {self.publisher.names[index]}",
        )

    @internal
    def delivery_bounds(self) -> tuple[Floats, Floats]:
        """Return the least and the most share that each contract may get."""
        least = self.publisher.shares.copy()
        most = self.publisher.shares.copy()
        least[self._may_end_short()[0]] = 0.0
        for contract, sides in self._ranges.items():
            least[contract], most[contract] = sides
        return least, most

    @internal
    def prepared_sample(self) -> Sample:
        inputs = self.publisher, self.scenarios, self.layout
        prepared = self._prepared
        if prepared is None or prepared[0] != inputs:
            prepared = self._prepared = inputs, prepared_sample(*inputs)
        return prepared[1]

    def _totals(self) -> list[Total]:
        """Return every total, in the order of the layout."""
        common = list(self._common.values())
        grouped = [list(groups.totals.values()) for groups in self._groups.values()]
        by_contract = [
            *common[:3],
            *self._features.values(),
            *(total for totals in grouped for total in totals[:-2]),
        ]
        return [*by_contract, *(total for totals in (*grouped, common) for total in totals[-2:])]

    def _to_split(self) -> dict[str, Total]:
        """Return the totals that a grouping splits, by kind and in the order of the layout."""
        totals = dict(self._common)
        if self.layout.has_amounts:
            totals["amount"] = self._features[AMOUNTS]
        return {kind: totals[kind] for kind in KINDS if kind in totals}

    def _mirror(self, other: Statement) -> None:
        """Take on another statement's features and groups.

        These scenarios need not have their values.
        """
        for feature in other._features:
            self._total_of(feature)
        for column, groups in other._groups.items():
            self._groups[column] = Groups(groups.grouping, self.scenarios, self._to_split())

    def _variables(self) -> tuple[cp.Variable, ...]:
        return tuple(total.variable for total in self._totals())

    def _whole_objective(self) -> cp.Expression:
        if self.gamma == np.inf and self._objective is None:
            return self.objective
        terms = [*self._rewards, *self._shortfall_costs(), *self._costs_of_misses()]
        return sum(terms, self.objective)

    def _costs_of_misses(self) -> list[cp.Expression]:
        priced = (
            each.priced_entries() for each in self._requirements.values() if np.any(each.prices)
        )
        return [-prices @ cp.pos(charged) for prices, charged in priced]

    def _may_end_short(self) -> tuple[list[int], list[int]]:
        """Return the contracts with a shortfall cost, in two lists.

        The first has those held to their bookings, and the second those with a range of their own.
        """
        priced = np.flatnonzero(~np.isnan(self.publisher.book.shortfalls)).tolist()
        held = [at for at in priced if at not in self._ranges]
        return held, [at for at in priced if at in self._ranges]

    def _shortfall_costs(self) -> list[cp.Expression]:
        """Return the objective's terms for shortfall.

        They are written anew for each solve, since a copy of the model may have other shares.
        """
        may_end_short, ranged = self._may_end_short()
        book = self.publisher.book
        shares = self.publisher.shares
        consumed = self.consumed
        costs = []
        if may_end_short:
            beyond = consumed[may_end_short] - shares[may_end_short]
            costs.append(nonpos_wrap(book.shortfalls[may_end_short] @ beyond))
        if ranged:
            costs.append(-book.shortfalls[ranged] @ cp.pos(shares[ranged] - consumed[ranged]))
        return costs

    def _firm_goals(self) -> dict[str, Requirement]:
        """Return a requirement for each firm goal that is not in impressions.

        The solver pins the other firm goals by itself.
        """
        publisher = self.publisher
        consumed = self.consumed
        size = publisher.impressions or 1
        goals = {}
        for at, measure in publisher.book.measures.items():
            if np.isnan(publisher.book.shortfalls[at]) and at not in self._ranges:
                is_met = size * consumed[at] == size * publisher.shares[at]
                each = "" if publisher.impressions else " per impression"
                phrase = f"its {measure.in_words}{each} can be"
                goals[f"{GOAL_OF} {publisher.names[at]}"] = Requirement((is_met,), phrase)
        return goals

    def _constraints(self) -> list[cp.Constraint]:
        return [part for requirement in self._requirements.values() for part in requirement.parts]

    def _check_booked(self) -> None:
        """Raise if a plain book has more booked than arrives.

        Any other book's capacity is checked when it is solved, with the days and the contracts that
        compete.
        """
        if self.publisher.book.is_plain:
            shares = enumerate(self.publisher.shares)
            check_booked(sum(self._ranges.get(at, (share,))[0] for at, share in shares))

    @internal
    def program(self, *, shares_totals: bool = False) -> Program:
        totals = self._totals()
        objective = self._whole_objective()
        goals = self._firm_goals()
        requirements = self._requirements | goals
        constraints = [part for each in requirements.values() for part in each.parts]
        units, masses, usual = (
            np.concatenate([getattr(t, key).ravel() for t in totals])
            for key in ("units", "masses", "usual")
        )
        self._check_booked()
        for term in (objective, *constraints):
            for parameter in term.parameters():
                if parameter.value is None:
                    raise InputError(
                        f"the parameter {parameter.name()} has no value; "
                        "set its .value before solving"
                    )
        sample = self.prepared_sample()
        may_end_short = self._may_end_short()[0]
        shares = self.publisher.shares
        ranges = self._ranges | {index: (0.0, float(shares[index])) for index in may_end_short}
        scales = units, masses, usual
        bare = Program(
            self.publisher,
            self.scenarios,
            sample,
            self.gammas,
            ranges,
            *scales,
            self._variables(),
            None,
            {},
        )
        bounds = bare.by_variable(np.maximum(-bare.box[0], bare.box[1]))
        sizes = list(bare.usual_sizes.values())
        rewriter = Rewriter(
            bare.variables, bounds, sizes, objective, constraints, shares_totals=shares_totals
        )
        domain: list[cp.Constraint] = []
        if not objective.is_pwl():
            domain = [part for part in objective.domain if part.variables() and part.is_dcp()]
        phrase = (
            "is defined only while an argument, as of a logarithm or a root, is positive. "
            "That can be"
        )
        rewritten = {
            name: tuple(rewriter.part(name, part, requirement.phrase) for part in requirement.parts)
            for name, requirement in requirements.items()
        }
        firm = {
            name: parts for name, parts in rewritten.items() if requirements[name].prices is None
        }
        aims = {name: parts for name, parts in rewritten.items() if name not in firm}
        rewritten_objective = rewriter.expression(objective)
        bookings: tuple[Part, ...] = ()
        if may_end_short:
            within_booking = self.consumed[may_end_short] <= shares[may_end_short]
            bookings = (rewriter.part("bookings", within_booking, None),)
        return replace(
            bare,
            variables=rewriter.totals,
            objective=rewritten_objective,
            stated_objective=objective,
            requirements=firm,
            aims=aims,
            goal_names=frozenset(goals),
            links=tuple(rewriter.links),
            bookings=bookings,
            domain=tuple(rewriter.part("the objective", part, phrase) for part in domain),
        )


def _unused(pattern: str, taken: Container[str]) -> str:
    names = (pattern.format(number) for number in count(1))
    return next(name for name in names if name not in taken)


def checked_scenarios(publisher: Publisher, scenarios: Scenarios) -> Scenarios:
    if not isinstance(publisher, Publisher) or not isinstance(scenarios, Scenarios):
        raise InputError(
            "Model takes a Publisher and Scenarios, as from load() and publisher.sample()"
        )
    if scenarios.names != publisher.names:
        raise InputError(
            "the scenarios are for other contracts; sample or read them with this publisher"
        )
    return publisher.placed(scenarios)
