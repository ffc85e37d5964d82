"""Convex yield optimisation for publishers: guaranteed contracts against an ad exchange.

The names below are the supported interface. They load on first use, so that `cvxyield --help` and
serving a saved plan do not import cvxpy.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from cvxyield import baselines
    from cvxyield.errors import (
        CvxyieldError,
        InfeasibleError,
        InputError,
        SolverError,
        TargetingWarning,
    )
    from cvxyield.evaluate import bounds
    from cvxyield.evaluate.dynamic import DynamicProgram
    from cvxyield.evaluate.fluid import fluid_limit
    from cvxyield.evaluate.quadrature import descend, dual_by_quadrature
    from cvxyield.evaluate.simulator import replay, simulate
    from cvxyield.io.bids import read_bids
    from cvxyield.io.contract_list import read_contracts
    from cvxyield.io.curve_table import read_curve
    from cvxyield.io.export import export
    from cvxyield.io.impressions import read_scenarios
    from cvxyield.io.model_writer import save_model
    from cvxyield.io.models import load
    from cvxyield.io.outcomes import read_outcomes
    from cvxyield.io.partitions import read_partitions
    from cvxyield.io.prebid import floor_table
    from cvxyield.io.proposals import quote_proposals
    from cvxyield.market.demand.auctions import BidLog, auction_curve
    from cvxyield.market.demand.curves import Curve
    from cvxyield.market.demand.exchange import Exchange
    from cvxyield.market.demand.fitting import fit_exchange
    from cvxyield.market.forecast.futures import Futures
    from cvxyield.market.forecast.method import Event
    from cvxyield.market.publisher import Publisher
    from cvxyield.market.sales.caps import Cap
    from cvxyield.market.sales.contracts import Contract
    from cvxyield.market.traffic.estimation import fit_types
    from cvxyield.market.traffic.scenarios import Scenarios
    from cvxyield.market.traffic.supply import UserType
    from cvxyield.model import constraints
    from cvxyield.model.graphs import from_graph
    from cvxyield.model.model import Model
    from cvxyield.policy.catalogue import make_policy
    from cvxyield.policy.events import Decision
    from cvxyield.policy.online import Policy
    from cvxyield.pricing.plan import Plan, load_plan
    from cvxyield.report import plots
    from cvxyield.report.page import write_report
    from cvxyield.studies import efficiency
    from cvxyield.studies.avails import avails
    from cvxyield.studies.estimation import estimation_study
    from cvxyield.studies.forecasts import forecast
    from cvxyield.studies.frontier import frontier
    from cvxyield.studies.policies import compare_policies
    from cvxyield.studies.quotes import quote
    from cvxyield.studies.risks import risk
    from cvxyield.studies.sampling import optimality_gap, sampling_error
    from cvxyield.studies.solvers import compare_solvers
    from cvxyield.suite.models import suite_models
    from cvxyield.suite.run import run_suite

# A name that is its module's own last part stands for the module, unless the module defines it.
_HOMES = {
    "baselines": "baselines",
    "errors": "CvxyieldError InfeasibleError InputError SolverError TargetingWarning",
    "evaluate.bounds": "bounds",
    "evaluate.dynamic": "DynamicProgram",
    "evaluate.fluid": "fluid_limit",
    "evaluate.quadrature": "descend dual_by_quadrature",
    "evaluate.simulator": "replay simulate",
    "io.bids": "read_bids",
    "io.contract_list": "read_contracts",
    "io.curve_table": "read_curve",
    "io.export": "export",
    "io.impressions": "read_scenarios",
    "io.model_writer": "save_model",
    "io.models": "load",
    "io.outcomes": "read_outcomes",
    "io.partitions": "read_partitions",
    "io.prebid": "floor_table",
    "io.proposals": "quote_proposals",
    "market.demand.auctions": "BidLog auction_curve",
    "market.sales.caps": "Cap",
    "market.sales.contracts": "Contract",
    "market.demand.curves": "Curve",
    "market.demand.fitting": "fit_exchange",
    "market.traffic.estimation": "fit_types",
    "market.demand.exchange": "Exchange",
    "market.forecast.futures": "Futures",
    "market.forecast.method": "Event",
    "market.publisher": "Publisher",
    "market.traffic.scenarios": "Scenarios",
    "market.traffic.supply": "UserType",
    "model.constraints": "constraints",
    "model.graphs": "from_graph",
    "model.model": "Model",
    "policy.catalogue": "make_policy",
    "policy.events": "Decision",
    "policy.online": "Policy",
    "pricing.plan": "Plan load_plan",
    "report.page": "write_report",
    "report.plots": "plots",
    "studies.avails": "avails",
    "studies.efficiency": "efficiency",
    "studies.estimation": "estimation_study",
    "studies.forecasts": "forecast",
    "studies.risks": "risk",
    "studies.frontier": "frontier",
    "studies.policies": "compare_policies",
    "studies.quotes": "quote",
    "studies.sampling": "optimality_gap sampling_error",
    "studies.solvers": "compare_solvers",
    "suite.models": "suite_models",
    "suite.run": "run_suite",
}
__all__ = [
    "BidLog",
    "Cap",
    "Contract",
    "Curve",
    "CvxyieldError",
    "Decision",
    "DynamicProgram",
    "Event",
    "Exchange",
    "Futures",
    "InfeasibleError",
    "InputError",
    "Model",
    "Plan",
    "Policy",
    "Publisher",
    "Scenarios",
    "SolverError",
    "TargetingWarning",
    "UserType",
    "auction_curve",
    "avails",
    "baselines",
    "bounds",
    "compare_policies",
    "compare_solvers",
    "constraints",
    "descend",
    "dual_by_quadrature",
    "efficiency",
    "estimation_study",
    "export",
    "fit_exchange",
    "fit_types",
    "floor_table",
    "fluid_limit",
    "forecast",
    "from_graph",
    "frontier",
    "load",
    "load_plan",
    "make_policy",
    "optimality_gap",
    "plots",
    "quote",
    "quote_proposals",
    "read_bids",
    "read_contracts",
    "read_curve",
    "read_outcomes",
    "read_partitions",
    "read_scenarios",
    "replay",
    "risk",
    "run_suite",
    "sampling_error",
    "save_model",
    "simulate",
    "suite_models",
    "write_report",
]


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version(__name__)
    for home, names in _HOMES.items():
        if name in names.split():
            module = import_module(f"{__name__}.{home}")
            globals()[name] = getattr(module, name, module)
            return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
