"""A plan: the certified answer to a model, as plain immutable data. It needs no cvxpy."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from html import escape
from itertools import product
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np

from cvxyield.arrays import Floats, frozen
from cvxyield.errors import InputError
from cvxyield.files import PathLike, read_document
from cvxyield.identity import NO_IDENTITY
from cvxyield.internal import internal
from cvxyield.market.demand.exchange import Exchange
from cvxyield.market.sales.standing import Standing
from cvxyield.market.traffic.outlook import Outlook
from cvxyield.market.traffic.scenarios import Scenarios
from cvxyield.pricing.allocation import allocation_of
from cvxyield.pricing.layout import QUALITY, REVENUE, Layout
from cvxyield.pricing.plan_format import PLAN_VERSION, read_fields, write_plan
from cvxyield.pricing.rule import Rule
from cvxyield.pricing.totals import Totals

if TYPE_CHECKING:
    import pandas as pd

    from cvxyield.policy.online import Policy


@dataclass(frozen=True)
class SolverReport:
    """A direct solver's own answer, recomputed before any polishing. `status` is its claim."""

    status: str
    build_seconds: float
    compile_seconds: float
    solve_seconds: float
    value: float | None = None
    upper_bound: float | None = None
    gap: float | None = None
    residual: float | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """The certified answer to a model, as immutable data.

    Get one from `Model.solve` or `load_plan`.

    Amounts are per arriving impression, and arrays are in the order of `names`.

    Attributes
    ----------
    status : str
        "optimal" if the recomputed `gap` and `residual` meet the tolerance, and otherwise
        "inaccurate".
    value, upper_bound : float
        The objective under the plan, and what no policy can pass on these scenarios.
    gap, residual : float
        Their relative difference, and the largest relative miss of any constraint.
    prices : array
        Of all totals. They prove the bound.
    shadow_prices : dict
        By constraint, what the objective gains per unit by which it is loosened.
    totals : Totals
        Expected on the scenarios: `delivery`, `quality`, `average_quality`, `off_target`,
        `revenue`, `sold`, `expected` by feature, and `by(column)`.
    names, shares
        The contracts, and what each owes: a share of all impressions, or so much of its own unit.
    method, solver, seconds, scenarios
        How it was solved, in how long, and on how many rows.
    warnings : tuple of str
        What to know before relying on it.
    solver_report
        A direct solver's own status, with recomputed figures and times. None for the fast method.
    least, most, penalties, gammas, supply, exchange, layout, rule, constrained
        Internal: what a policy needs to decide.
    impressions, outlook, standings, usual_amounts, is_from_file
        Internal: the horizon, when its traffic comes, what each contract has had, what an
        impression adds to each goal on average, and its origin.
    """

    status: str
    value: float
    upper_bound: float
    gap: float
    residual: float
    method: str
    solver: str
    seconds: float
    scenarios: int
    names: tuple[str, ...]
    shares: Floats
    least: Floats
    most: Floats
    penalties: Floats
    gammas: Floats
    supply: Floats
    exchange: Exchange
    layout: Layout
    totals: Totals
    prices: Floats
    shadow_prices: Mapping[str, Any]
    rule: Rule
    constrained: bool
    outlook: Outlook
    warnings: tuple[str, ...] = ()
    solver_report: SolverReport | None = None
    # For a book with terms, the size of the horizon that its counts were divided by.
    impressions: int | None = None
    # By contract, its goal and what it has had. Empty in a stored plan of a fresh book.
    standings: tuple[Standing, ...] = field(default=(), metadata=NO_IDENTITY)
    # A plan from a file is the same to the last bit whenever it is read. A solved one need not be.
    is_from_file: bool = field(default=False, metadata=NO_IDENTITY)
    usual_amounts: Floats = field(default_factory=lambda: np.ones(1), metadata=NO_IDENTITY)

    def __post_init__(self) -> None:
        object.__setattr__(
            self, "usual_amounts", frozen(self.usual_amounts * np.ones(len(self.names)))
        )
        for name in "shares", "least", "most", "penalties", "gammas", "supply", "prices":
            object.__setattr__(self, name, frozen(getattr(self, name)))
        shadow = {
            name: frozen(price) if np.ndim(price) else float(price)
            for name, price in self.shadow_prices.items()
        }
        object.__setattr__(self, "shadow_prices", MappingProxyType(shadow))

    def __reduce__(self) -> tuple[Any, ...]:
        values = (getattr(self, item.name) for item in fields(self))
        return Plan, tuple(dict(value) if isinstance(value, Mapping) else value for value in values)

    def __repr__(self) -> str:
        return (
            f"Plan({self.status}, value={self.value:.8g}, gap={self.gap:.1e}, "
            f"{len(self.names)} contracts)"
        )

    @property
    def bid_prices(self) -> Floats:
        """The paper's v: what the objective would gain for each further impression that a contract
        booked, or each further unit of a goal or a budget in another unit.
        """
        layout = self.layout
        return self.gammas * (layout.goal_rows == QUALITY) - self.prices[layout.goal_places]

    @property
    def consumed(self) -> Floats:
        """What each contract is expected to get toward its goal, in the goal's own unit."""
        if not self.layout.book.measures:
            return self.totals.delivery
        return self.layout.pack(self.totals)[self.layout.goal_places]

    @property
    def quality_weights(self) -> Floats:
        """The paper's gamma_a: each contract's weight in the objective, plus what constraints
        add.
        """
        return self.layout.rows(self.prices)[QUALITY]

    @property
    def short(self) -> Floats:
        """By how much each contract is expected to end below its booking, per arriving
        impression.
        """
        missing = np.where(self.layout.book.is_budget, 0.0, self.shares - self.consumed)
        return np.where((self.least < self.shares) & (missing > 1e-6 * self.shares), missing, 0.0)

    @property
    def implied_gamma(self) -> float | None:
        """The single gamma at which the unconstrained model makes the same trade-off, if there is
        one.
        """
        weights = self.quality_weights[self.shares > 0]
        noise = 1e-9 * abs(self.value) / (np.abs(self.totals.quality).sum() or 1.0)
        if (
            not len(weights)
            or self.prices[REVENUE] <= 0
            or np.ptp(weights) > 1e-6 * np.abs(weights).max() + noise
        ):
            return None
        return max(float(weights.mean() / self.prices[REVENUE]), 0.0)

    def contracts(self) -> list[dict[str, Any]]:
        """The plan by contract, ready for JSON.

        Returns
        -------
        list of dict
            With `name`, `share`, `delivery`, `bid_price`, `quality_weight`, `quality`,
            `average_quality` and `off_target`; for a book also `short`, in impressions.
        """
        columns = {
            "share": self.shares,
            "delivery": self.totals.delivery,
            "bid_price": self.bid_prices,
            "quality_weight": self.quality_weights,
            "quality": self.totals.quality,
            "average_quality": self.totals.average_quality,
            "off_target": self.totals.off_target,
        }
        if self.impressions:
            columns["short"] = self.short * self.impressions
        if self.layout.book.measures:
            columns["consumed"] = self.consumed
        return [
            {"name": name}
            | {
                key: None if np.isnan(column[at]) else float(column[at])
                for key, column in columns.items()
            }
            for at, name in enumerate(self.names)
        ]

    def to_frame(self) -> pd.DataFrame:
        """The records of `contracts` as a table.

        Returns
        -------
        pandas.DataFrame
            Indexed by name.
        """
        import pandas as pd

        return pd.DataFrame(self.contracts()).set_index("name").astype(float)

    def constraints_frame(self) -> pd.DataFrame:
        """The shadow prices as a table.

        Returns
        -------
        pandas.DataFrame
            A row for each constraint, or for each entry of a vector constraint.
        """
        import pandas as pd

        frame = pd.DataFrame(self.shadow_rows(), columns=["constraint", "shadow_price"])
        return frame.set_index("constraint")

    @internal
    def shadow_rows(self) -> list[tuple[str, float]]:
        rows: list[tuple[str, float]] = []
        for name, price in self.shadow_prices.items():
            axes = self.layout.axis_labels(np.shape(price), self.names)
            labels = [", ".join(entry) for entry in product(*axes)]
            titles = [f"{name} [{entry}]" for entry in labels] if np.ndim(price) else [name]
            rows += zip(titles, np.ravel(price).tolist(), strict=True)
        return rows

    def _repr_html_(self) -> str:
        summary = f"yield {self.value:,.6g}, revenue {self.totals.revenue:,.6g}, gap {self.gap:.1e}"
        frames = [self.to_frame()]
        if self.shadow_prices:
            frames.append(self.constraints_frame())
        tables = "".join(
            frame.to_html(float_format="{:,.6g}".format, na_rep="", max_rows=60) for frame in frames
        )
        return f"<p><strong>{escape(self.status).capitalize()} plan</strong>: {summary}</p>{tables}"

    # These two methods are public, and so they make the only import of a later room.

    def allocation(self, scenarios: Scenarios) -> Any:
        """The chance that each row ends with each contract, under the plan's own rule.

        Parameters
        ----------
        scenarios : Scenarios
            The model's, whose totals are then the plan's, or rows that the plan has not seen.

        Returns
        -------
        scipy.sparse.csr_array
            Rows by contracts. Its attribute `sold` has each row's sale probability, and `reserve`
            its reserve. Where a row mixes two reserves, that is the likelier one.

        Raises
        ------
        InputError
            If the rows are for other contracts, or lack a column that the plan reads.

        Examples
        --------
        >>> model = cy.from_graph([[3.0, 1.0], [2.0, np.nan]], [10, 10], [10, 5])
        >>> model.solve().allocation(model.scenarios).toarray().round(3).tolist()
        [[0.5, 0.5], [0.5, 0.0]]
        """
        if not isinstance(scenarios, Scenarios) or scenarios.names != self.names:
            raise InputError("give Scenarios for the plan's contracts, such as model.scenarios")
        book = self.layout.book
        if not all(cap.is_on_totals for cap in book.caps):
            warnings.warn(
                "the allocation is the rule's before any cap bars a view, so its totals are not "
                "the plan's; run a policy to see what the caps leave",
                stacklevel=2,
            )
        rows = book.restricted(scenarios)
        return allocation_of(self.layout, self.rule, self.penalties, self.exchange, rows)

    def policy(
        self, impressions: int | None = None, seed: int = 0, *, in_flight: int = 1
    ) -> Policy:
        """The static online policy of this plan. `make_policy` has the others.

        Parameters
        ----------
        impressions : int, optional
            The horizon, of which the bookings are shares. For a dated plan it is a forecast. By
            default the model's.
        seed : int
            Of its draws between ties.
        in_flight : int
            How many decisions may await their outcome at once.

        Returns
        -------
        Policy
            At the start of its horizon.

        Raises
        ------
        InputError
            If neither this nor the model gives a horizon.
        """
        from cvxyield.policy.online import Policy

        return Policy(self, impressions, seed, in_flight=in_flight)

    def resume(self, path: PathLike) -> Policy:
        """Go on with a static policy of this plan.

        Parameters
        ----------
        path : path
            As `Policy.save` wrote it.

        Returns
        -------
        Policy
            With the saved counts.

        Raises
        ------
        InputError
            If the state is damaged, or is of another book or kind of policy.
        """
        from cvxyield.policy.online import Policy

        return Policy.resume(self, path)

    def save(self, path: PathLike) -> None:
        """Write the plan as versioned JSON, atomically.

        Parameters
        ----------
        path : path
            `load_plan` reads it.

        Raises
        ------
        InputError
            If the file cannot be written.
        """
        write_plan(self, path)


def load_plan(path: PathLike) -> Plan:
    """Read a plan of this or any earlier release. Neither this nor its policy imports cvxpy.

    Parameters
    ----------
    path : path
        As `Plan.save` wrote it.

    Returns
    -------
    Plan
        It makes the same decisions as the one that was saved.

    Raises
    ------
    InputError
        If the file is damaged, or of a later version.
    """

    def build(document: dict[str, Any]) -> Plan:
        report = document["solver_report"]
        return Plan(
            **read_fields(document),
            solver_report=report and SolverReport(**report),
            is_from_file=True,
        )

    return read_document(path, "plan", PLAN_VERSION, build)
