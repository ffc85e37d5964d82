"""The model: a statement on totals that can be solved, evaluated and copied."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from cvxyield.arrays import Floats
from cvxyield.errors import InfeasibleError, InputError, TargetingWarning, unknown
from cvxyield.internal import internal
from cvxyield.limits import finite_number
from cvxyield.market.alignment import by_contract
from cvxyield.market.demand.exchange import Exchange
from cvxyield.market.demand.money import as_written
from cvxyield.market.labels import folded
from cvxyield.market.publisher import Publisher
from cvxyield.market.sales.book import Book
from cvxyield.market.sales.contracts import Contract
from cvxyield.market.traffic.scenarios import Scenarios
from cvxyield.model import constraints
from cvxyield.model.constraints.mixes import restate_by_segment
from cvxyield.model.constraints.total_caps import add_caps_on_totals
from cvxyield.model.copies import described, renumber
from cvxyield.model.remainder import Aim, restated_for
from cvxyield.model.statement import Statement, checked_scenarios
from cvxyield.pricing.goals import amount_columns
from cvxyield.pricing.layout import AMOUNT, QUALITY, REVENUE
from cvxyield.pricing.plan import Plan
from cvxyield.pricing.rule import Rule
from cvxyield.pricing.totals import Totals
from cvxyield.solve import pipeline
from cvxyield.solve.backends import Settings, solver_name
from cvxyield.solve.certificate import objective_at
from cvxyield.solve.direct.judge import FORMULATIONS
from cvxyield.solve.fast import search
from cvxyield.solve.incumbent import Incumbent
from cvxyield.solve.judging import Certificate, certify
from cvxyield.solve.log import printed_log
from cvxyield.solve.misses import Gap, gaps

# Two measures of one size differ by less than this factor.
_APART = 10.0


class Model(Statement):
    """A publisher's yield problem on some scenarios, to which any convex cvxpy on its totals can be
    added.

    By default it maximises ``revenue + gamma * sum(quality)``, less any cost of shortfall, while
    every contract receives its share.

    Parameters
    ----------
    publisher : Publisher
        Its contracts, its exchange and its ready constraints.
    scenarios : Scenarios
        The impressions to plan for. In a dated model, a log or its forecast.
    gamma : float, optional
        Money per unit of quality. By default the publisher's. If it is infinite, only quality
        counts and revenue breaks ties.

    Attributes
    ----------
    delivery, off_target : cvxpy.Expression
        By contract, the share of all impressions that it gets, and that it gets off target.
    quality : cvxpy.Expression
        By contract, the quality that it gets per arriving impression.
    consumed : cvxpy.Expression
        By contract, what counts toward its goal per arriving impression.
    revenue, sold : cvxpy.Expression
        The exchange's money per arriving impression, and the share of all impressions that it buys.

    Raises
    ------
    InputError
        If the scenarios are for other contracts, or more is booked than arrives.

    Examples
    --------
    >>> publisher = cy.load("example")
    >>> model = cy.Model(publisher, publisher.sample(10_000))
    >>> model.add(model.revenue >= 140, "revenue floor")
    'revenue floor'
    >>> plan = model.solve()
    >>> plan.status, round(plan.totals.revenue), plan.shadow_prices["revenue floor"] > 0
    ('optimal', 140, True)
    """

    def __init__(
        self, publisher: Publisher, scenarios: Scenarios, gamma: float | None = None
    ) -> None:
        super().__init__(publisher, scenarios, gamma)
        self._last: Plan | None = None
        for table in publisher.constraints:
            constraints.add_from_table(self, table)
        add_caps_on_totals(self)
        self._check_booked()

    def _blank_twin(self, publisher: Publisher, scenarios: Scenarios) -> Model:
        """Return a model that states nothing, but has this one's features and groups."""
        twin = object.__new__(Model)
        Statement.__init__(twin, publisher, scenarios, self.gamma)
        twin._last = None
        twin._check_booked()
        twin._mirror(self)
        return twin

    def problem(self, formulation: str = "primal") -> cp.Problem:
        """The whole model as cvxpy has it, for a solver or a study of your own.

        Parameters
        ----------
        formulation : {"primal", "dual"}
            The paper's, over every scenario.

        Returns
        -------
        cvxpy.Problem
            Its optimal value is the model's, per arriving impression.

        Raises
        ------
        InputError
            If the model is too large to write out.
        """
        if formulation not in FORMULATIONS:
            raise InputError(unknown("formulation", formulation, FORMULATIONS))
        incumbent = Incumbent(self.program(shares_totals=True), 1.0)
        formulate = FORMULATIONS[formulation]
        scaled = formulate(incumbent.program, incumbent.cone, incumbent.scale).problem
        own = [
            link
            for link in incumbent.program.links
            if link.stated is not link.private and formulation == "primal"
        ]
        linked = [stated == size * private for stated, private, size in own]
        return cp.Problem(
            scaled.objective * (incumbent.scale / len(incumbent.program.sample)),
            [*scaled.constraints, *linked],
        )

    @property
    @internal
    def has_caps(self) -> bool:
        """Whether some reader or page of the scenarios has more views than a cap allows."""
        return self.prepared_sample().has_cells

    @property
    @internal
    def read_columns(self) -> frozenset[str]:
        """The folded names of the columns that a rule, group, feature or the exchange reads."""
        columns = self.layout.read_columns
        columns += self.publisher.exchange.columns
        columns += amount_columns(self.layout.book, self.scenarios.at_hand).values()
        return frozenset([*map(folded, filter(None, columns)), *self.publisher.book.rules.columns])

    def certify(self, prices: Any = None, allocation: Any = None, sold: Any = None) -> Certificate:
        """Judge anyone's answer, by recomputing it from this model.

        Parameters
        ----------
        prices : array, optional
            A bid price for each contract, as `plan.bid_prices`. Any give a true bound. Under
            further constraints a tight one needs a price for every total, as `plan.prices`.
        allocation : array, optional
            Scenarios by contracts, sparse or dense: the chance that each row ends with each.
        sold : array, optional
            Each row's sale probability. By default the allocation's own attribute of that name,
            or else the one that earns most from what the row has left.

        Returns
        -------
        Certificate
            With the `value` and the `residual` of the allocation, the `upper_bound` of the prices,
            and their relative `gap`. A figure is None if its argument was left out. The residual
            also counts a chance that is negative, that is not allowed, or that overfills a row.

        Raises
        ------
        InputError
            If a shape does not fit, or a number is not finite.

        Examples
        --------
        >>> model = cy.from_graph([[3.0], [1.0]], supply=[10, 10], demand=[10])
        >>> model.certify(prices=[2.0], allocation=[[0.5], [0.5]])
        Certificate(value=1.0, upper_bound=1.5, gap=0.5, residual=0.0)
        """
        program = self.program()
        program = replace(program, sample=program.sample.afresh())
        return certify(Incumbent(program, 1.0), prices, allocation, sold)

    def evaluate(self, totals: Totals) -> float:
        """The objective at any totals, such as those of a simulation. Constraints are not checked.

        Parameters
        ----------
        totals : Totals
            Per arriving impression, such as a plan's or a simulation's.

        Returns
        -------
        float
            In the objective's unit: by default money per arriving impression.

        Raises
        ------
        InputError
            If they lack a total that the model uses.
        """
        return next(self.judged([totals]))[0]

    @internal
    def judged(
        self, runs: Iterable[Totals]
    ) -> Iterator[tuple[float, Callable[[], dict[str, Gap]]]]:
        """Yield for each run the objective, and a function that gives its constraints' gaps."""
        program = self.program()
        scale = Incumbent(program, 1.0).scale if program.own_variables else 1.0
        for totals in runs:
            value = objective_at(program, program.sample.layout.pack(totals), scale)
            yield value, partial(gaps, program)

    def solve(
        self,
        solver: Any = None,
        method: str = "auto",
        *,
        tolerance: float = 1e-6,
        time_limit: float | None = None,
        options: Mapping[str, Any] | None = None,
        quiet: bool = False,
        verbose: bool = False,
    ) -> Plan:
        """Find the best plan, and certify it by recomputation.

        A second call starts from the last prices.

        Parameters
        ----------
        solver : str, optional
            A cvxpy solver, for the direct formulation or the fast method's master. By default
            Clarabel.
        method : {"auto", "fast", "primal", "dual"}
            "fast" is the large-sample method, and the last two are the paper's programs over every
            scenario.
        tolerance : float
            The gap between the plan's value and the bound, as a part of the value.
        time_limit : float, optional
            In seconds. At the limit, the best feasible plan so far is returned.
        options : dict, optional
            They go to the solver.
        quiet : bool
            Leave the warnings in `plan.warnings` without issuing them.
        verbose : bool
            Print a line for each step.

        Returns
        -------
        Plan
            "optimal" if its gap and residual meet the tolerance, and otherwise "inaccurate".

        Raises
        ------
        InfeasibleError
            With the constraints that conflict.
        SolverError
            If no plan passes the checks in time.
        InputError
            If an argument is not usable, or the solver lacks a cone that the model needs.

        Examples
        --------
        >>> publisher = cy.Publisher([cy.Contract("a", 0.5)])
        >>> plan = cy.Model(publisher, cy.Scenarios.from_array(["a"], [[1.0], [3.0]])).solve()
        >>> round(plan.value, 4), plan.gap <= 1e-6
        (1.5, True)
        """
        settings = Settings(
            solver_name(solver),
            finite_number("the tolerance", tolerance, 1e-10, 0.1),
            None if time_limit is None else finite_number("the time limit", time_limit, 0),
            dict(options or {}),
            log=printed_log() if verbose else None,
        )
        plan = pipeline.solve(self.program(), method, settings, self._last)
        plan = self._last = self._with_prices_of_aims(plan)
        if not quiet:
            for message in plan.warnings:
                category = TargetingWarning if message.startswith("targeting") else UserWarning
                warnings.warn(message, category, stacklevel=2)
        return plan

    @internal
    def solve_if_feasible(
        self, tolerance: float, last: Plan | None, *, is_thrifty: bool = True
    ) -> Plan | None:
        """Solve from the `last` plan's prices, and return None if the model is infeasible.

        This is for a study that solves many times, so no infeasibility is explained. Unless
        `is_thrifty` is set, any optimal plan will do.
        """
        settings = Settings(tolerance=tolerance, explains=False)
        if not is_thrifty:
            settings = replace(settings, tuning=replace(settings.tuning, bonuses=()))
        try:
            return pipeline.solve(self.program(), "fast", settings, last)
        except InfeasibleError:
            return None

    @internal
    def linear_optimum(self, tolerance: float) -> float | None:
        """Return the optimum of a model whose terms are all linear, or None if infeasible."""
        value = pipeline.linear_optimum(self.program(), tolerance)
        if value is not None:
            return value
        plan = self.solve_if_feasible(tolerance, None, is_thrifty=False)
        return plan.value if plan else None

    @internal
    def forget_money(self) -> None:
        """Keep only what must hold: no added term, no priced aim and no cost of shortfall."""
        lines = [
            replace(
                line, shortfall=None if line.shortfall is None else 0.0, rate=None, day_rate=None
            )
            for line in self.publisher.contracts
        ]
        self.publisher = replace(self.publisher, contracts=lines)
        firm = {name: each for name, each in self._requirements.items() if each.prices is None}
        self.adopt(replace(self.stated, rewards=(), requirements=firm))

    def _with_prices_of_aims(self, plan: Plan) -> Plan:
        """Return the plan with shadow prices for the constraints that may be missed.

        Such a constraint has the shadow price of one with a slack, where the slack costs what a
        miss does.
        """
        aims = {name: each for name, each in self._requirements.items() if each.prices is not None}
        if not aims:
            return plan
        slackened = copy.copy(self)
        shadows = {name: np.zeros(each.parts[0].shape) for name, each in aims.items()}
        slackened._prepared = self._prepared
        for name, aim in aims.items():
            slackened.remove(name)
            if np.any(aim.prices):
                prices, charged = aim.priced_entries()
                slack = cp.Variable(len(prices), nonneg=True)
                slackened.add(charged <= slack, name)
                slackened.add_to_objective(-prices @ slack)
        found = pipeline.shadow_prices_at(slackened.program(), plan)
        for name, aim in aims.items():
            shadows[name][np.nonzero(aim.prices)] = found.get(name, 0.0)  # type: ignore[arg-type]
        return replace(plan, shadow_prices={**plan.shadow_prices, **shadows})

    @internal
    def solve_roughly(
        self, scale: float, settings: Settings, prices: Floats | None
    ) -> tuple[Rule, Floats, Floats, Floats]:
        """Solve from `prices`, without a certificate.

        Returns a rule, its totals, the totals that are wanted, and the supply.
        """
        program = self.program()
        rule, totals, wanted = search.solve_roughly(program, scale, settings, prices)
        return rule, totals, wanted, program.sample.qualities.supply

    @internal
    def size_of_yield(self) -> float:
        """Return the size of the objective, without any cost that dwarfs the rest.

        Revenue and quality both count, however far gamma sets them apart.
        """
        incumbent = Incumbent(self.program(), 1.0)
        terms = incumbent.cone.linear_prices * incumbent.program.typical_totals()
        gains = float(terms[REVENUE] + self.layout.rows(terms)[QUALITY].sum())
        if gains > _APART * incumbent.plain_size:
            return gains
        return incumbent.plain_size

    def remainder(
        self, scenarios: Scenarios, happened: Totals, left: float, *, aim: Aim | None = None
    ) -> Model:
        """The same model for what is left of its horizon.

        Its totals x are per impression to come. The objective and the constraints are about
        ``happened + left * x``, and the objective is divided by `left`, so that prices stay those
        of one impression.

        Parameters
        ----------
        scenarios : Scenarios
            The impressions to come.
        happened : Totals
            What has happened, per impression of the whole horizon, such as the `totals` of a replay
            times its part.
        left : float
            The part of the whole horizon's impressions that is still to come.
        aim : optional
            Internal: the margins and the exchange that `replan` plans with.

        Returns
        -------
        Model
            Its shares are what is still owed.

        Raises
        ------
        InputError
            If `happened` lacks a total that the model uses, or more is owed than is left.
        """
        left = finite_number("left", left, 1e-12)
        sums = self.layout.pack(happened)
        if aim is None:
            owed = (self.publisher.shares - sums[self.layout.goal_places]).clip(0)
            aim = Aim(owed / left, np.ones(len(owed)), self.publisher.exchange)
        rest = self.with_same_totals(scenarios, aim.shares, aim.exchange)
        rest.adopt(restated_for(rest, self.stated, sums, left, aim))
        return rest

    @internal
    def with_same_totals(
        self, scenarios: Scenarios, shares: Floats, exchange: Exchange | None = None
    ) -> Model:
        """Return a model that states nothing, but has this one's features and groups."""
        changes = {
            "log": None,
            "types": (),
            "constraints": (),
            "exchange": exchange or self.publisher.exchange,
        }
        other = self._blank_twin(self.publisher.owing(shares, **changes), scenarios)
        other.first = self.first
        return other

    def with_scenarios(self, scenarios: Scenarios, shares: ArrayLike | None = None) -> Model:
        """The same objective and constraints on other data.

        Parameters
        ----------
        scenarios : Scenarios
            They need the columns that the model uses.
        shares : array, optional
            By contract, another share of all impressions for it to owe.

        Returns
        -------
        Model
            This one stays as it is.

        Raises
        ------
        InputError
            If the scenarios are for other contracts, or lack a column.
        """
        other = copy.copy(self)
        other.scenarios = checked_scenarios(self.publisher, scenarios)
        if shares is not None:
            values = as_written(by_contract(shares, self.publisher.names, "the shares"))
            if values.shape != self.publisher.shares.shape:
                raise InputError(f"give {len(self.publisher.names)} shares, one for each contract")
            other.publisher = self.publisher.owing(values)
        return other

    @internal
    def condensed(self, others: Sequence[Contract] = (), columns: Iterable[str] = ()) -> Model:
        """Return the same model on fewer rows, if many are alike in all that it reads.

        The rows also serve for these `others` as further contracts, and keep these `columns`.
        """
        publisher = self.publisher
        rows = self.scenarios
        contracts = [*publisher.contracts, *others]
        book = Book.of(
            contracts, publisher.start, publisher.end, publisher.timezone, publisher.caps
        )
        read = {*self.read_columns, *columns, *(contract.name for contract in others)}
        fewer = book.condensed(rows, read)
        return self if fewer is rows else self.with_scenarios(fewer)

    @internal
    def with_contracts(self, contracts: Sequence[Contract], qualities: Sequence[Any]) -> Model:
        """Return the model with more contracts. What it states is still about the old ones.

        Each new contract has the `qualities` of a column, or for None the quality 0 wherever its
        terms allow.
        """
        fresh = self.publisher.owing(self.publisher.shares, types=(), log=None)
        added = {each.name: column for each, column in zip(contracts, qualities, strict=True)}
        rows = self.scenarios.mapped(Scenarios.with_contracts, added)
        publisher = replace(fresh, contracts=[*fresh.contracts, *contracts], constraints=())
        if any(contract.is_sponsorship for contract in contracts):
            shares = publisher.sponsored_shares(rows)
            sized = list(contracts)
            for at, each in enumerate(contracts):
                if each.is_sponsorship:
                    sized[at] = replace(each, share=float(shares[publisher.index(each.name)]))
            publisher = replace(publisher, contracts=[*fresh.contracts, *sized])
        wider = self._blank_twin(publisher, rows)
        known: dict[int, Any] = {}
        widened = wider._totals()
        if wider.layout.has_amounts and not self.layout.has_amounts:
            del widened[AMOUNT]
        for old, new in zip(self._totals(), widened, strict=True):
            kept = tuple(map(slice, old.units.shape))
            known[id(old.variable)] = cp.multiply(new.units[kept] / old.units, new.variable[kept])
        wider.adopt(self.stated.restated(known, 1.0))
        return wider

    @internal
    def with_publisher(self, publisher: Publisher) -> Model:
        """Return a model that states the same, for the same contracts on other terms."""
        other = copy.copy(self)
        other.publisher = publisher
        return other.with_scenarios(self.scenarios)

    @internal
    def with_arrivals(
        self, scenarios: Scenarios, ratio: float, *, resizes_sponsors: bool = False
    ) -> Model:
        """Return the model for when `ratio` times the forecast's impressions arrive.

        Bookings and constraints stay the amounts they were. With `resizes_sponsors`, each
        sponsorship owes its percentage of what arrives.
        """
        other = self.with_scenarios(scenarios)
        book = self.publisher.book
        if ratio == 1 and not book.sponsors:
            return other
        shares = self.publisher.shares / ratio
        if book.sponsors:
            # A sponsorship that may not end short is still owed no more than its percentage.
            firm = book.sponsors.places[np.isnan(book.shortfalls[book.sponsors.places])]
            came = self.publisher.sponsored_shares(other.scenarios)
            shares[firm] = np.minimum(shares, came)[firm]
            if resizes_sponsors:
                shares[book.sponsors.places] = came[book.sponsors.places]
        planned = self.publisher.impressions
        arrivals = planned and max(round(ratio * planned), 1)
        other.publisher = self.publisher.owing(shares, impressions=arrivals)
        known = {id(variable): ratio * variable for variable in self._variables()}
        other.adopt(self.stated.restated(known, ratio))
        return other

    def __getstate__(self) -> dict[str, Any]:
        """A copy has its own containers, and prepares its own sample."""
        state = {
            key: copy.copy(item) if isinstance(item, dict | list) else item
            for key, item in vars(self).items()
        }
        return state | {"_prepared": None, "_last": None}

    def __copy__(self) -> Model:
        """Share the totals, so that an expression for one model can be added to the other."""
        other = object.__new__(type(self))
        vars(other).update(self.__getstate__())
        return other

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        renumber(
            [
                self.delivery,
                self.quality,
                self.off_target,
                self.revenue,
                self.sold,
                *self._statements(),
            ]
        )

    def _statements(self) -> list[Any]:
        return [
            *self._variables(),
            self.objective,
            *self._rewards,
            *self._constraints(),
            *self._costs_of_misses(),
        ]

    @internal
    def identity(self, version: int) -> list[Any]:
        """Return what the results depend on, for a checkpoint of this version."""
        if version > 1:
            terms = [self.gamma, self._ranges, len(self._rewards), described(self._statements())]
            return [self.publisher, self.scenarios, self.layout, terms]
        then = copy.copy(self)
        restate_by_segment(then)
        problem = cp.Problem(cp.Maximize(then._whole_objective()), then._constraints())
        data = problem.get_problem_data(cp.CLARABEL, ignore_dpp=True)[0]
        numbers = [data["c"], data["b"], *(data[key].data for key in "AP" if key in data)]
        # That version had no groups, but for those that stood in for features just now.
        groupings = self.layout.groupings if then.layout.features == self.layout.features else ()
        return [self.publisher, self.scenarios, then.layout.features, numbers, *groupings]
