"""The HTML report: one file with its pictures and its script inside, which needs no network."""

from __future__ import annotations

import base64
import hashlib
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from importlib.resources import files
from typing import Any

import jinja2
import numpy as np

from cvxyield.evaluate.tasks import Progress
from cvxyield.evaluate.traffic import Traffic
from cvxyield.evaluate.user_policies import Entry
from cvxyield.files import PathLike, check_writable, write_atomically
from cvxyield.io.prebid import floor_table
from cvxyield.limits import whole_number
from cvxyield.market.demand.curves import Curve
from cvxyield.market.traffic.scenarios import Scenarios
from cvxyield.model.model import Model
from cvxyield.policy.catalogue import BASELINES
from cvxyield.pricing.plan import Plan
from cvxyield.report import plots, schedule
from cvxyield.report.evidence import Evidence, gather, plain_yield
from cvxyield.report.export import format_number, render
from cvxyield.report.summary import Term, contract_lines, contract_revenue, percent, rounded
from cvxyield.studies.environment import describe_environment

_FLOORS, _MOST_CURVES = 10, 50
_MOST_PRICES = 500
_MOST_TO_RESOLVE = 50


def write_report(
    model: Model,
    path: PathLike,
    plan: Plan | None = None,
    *,
    impressions: int = 100_000,
    runs: int = 3,
    seed: int = 0,
    policies: Sequence[Entry] | None = None,
    progress: Progress | None = None,
    floor_fields: Mapping[str, str] | None = None,
) -> None:
    """Solve if no plan is given, trace the frontier, and simulate each policy `runs` times over `impressions`.

    The first policy is the one whose delivery is drawn. By default they are the four baselines, without "resolve"
    above 50 contracts, where it would take most of the time. `floor_fields` adds their `floor_table`.
    """
    check_writable(path)
    traffic, runs = Traffic.of(model, impressions, seed), whole_number("runs", runs, 1, 10**6)
    plan = plan or model.solve()
    fixed = floor_table(model, floor_fields, plan) if floor_fields else None
    if policies is None:
        policies = [name for name in BASELINES if name != "resolve" or len(plan.names) <= _MOST_TO_RESOLVE]
    evidence = gather(model, plan, policies, traffic, runs, progress)
    lines = contract_lines(plan, model.publisher)
    term, shown = Term.of(model.publisher), next(iter(evidence.policies.simulations.values()))
    worth = partial(plain_yield, plan, counts_revenue=model.gamma < np.inf)
    prices = sorted(plan.shadow_rows(), key=lambda row: row[1] == 0)
    script = files("cvxyield.report").joinpath("page.js").read_text("utf-8")
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("cvxyield.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    environment.filters |= {"number": format_number, "percent": percent, "rounded": rounded}
    page = environment.get_template("page.html").render(
        name=model.publisher.name,
        gamma="∞" if model.gamma == np.inf else f"{model.gamma:g}",
        plan=plan,
        term=term,
        lines=[line for line in lines if not line.idle],
        idle=[line for line in lines if line.idle],
        is_running=not all(standing.is_fresh or standing.idle for standing in model.publisher.standings),
        warnings=[*model.publisher.warnings, *plan.warnings],
        contract_revenue=contract_revenue(lines),
        ours=worth(plan.totals),
        theirs=worth(evidence.baseline),
        evidence=evidence,
        shown=shown,
        days=schedule.days(plan),
        tracks=schedule.tracks(plan, shown),
        floors=_floors_by_curve(model, plan),
        fixed=fixed,
        constraints=prices[:_MOST_PRICES],
        constraint_count=len(prices),
        figures=_figures(plan, evidence, term),
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        versions=describe_environment(),
    )
    write_atomically(path, page)


def _floors_by_curve(model: Model, plan: Plan) -> dict[str, Any]:
    """Of many curves, those with the most traffic."""
    names, curves, rows = plan.exchange.curve_names(), plan.exchange.net_curves, model.scenarios
    shown = np.arange(len(curves))
    if len(curves) > _MOST_CURVES and isinstance(rows, Scenarios):
        shown = np.argsort(-np.bincount(plan.exchange.curve_indices(rows), rows.weights, len(curves)), kind="stable")
    return {names[at]: _floors(curves[at]) for at in shown[:_MOST_CURVES]}


def _floors(curve: Curve) -> list[tuple[float, float | None, float]]:
    """For some opportunity costs, the best reserve or None to skip the exchange, and its chance of a sale."""
    steps = curve.slopes[curve.slopes > 0][::-1]
    if not len(steps):
        return []
    costs = np.r_[0, steps[np.unique(np.linspace(0, len(steps) - 1, _FLOORS).round().astype(int))]]
    reserves = [None if reserve == np.inf else reserve for reserve in curve.reserve(costs).tolist()]
    return list(zip(costs.tolist(), reserves, curve.sale_probability(costs).tolist(), strict=True))


def _figures(plan: Plan, evidence: Evidence, term: Term) -> dict[str, str]:
    def in_cpm(plot: Callable[..., Any], *data: Any, axes: str) -> Callable[[Any], Any]:
        return lambda ax: plots.as_cpm(plot(*data, ax), axes, term.currency)

    figures = {
        "reserve": _image(in_cpm(plots.plot_reserve, plan, axes="xy"), 3.2),
        "policies": _image(
            in_cpm(plots.plot_policies, evidence.policies, axes="x"), 1 + 0.35 * len(evidence.policies.losses)
        ),
    }
    if evidence.points:
        figures["frontier"] = _image(in_cpm(plots.plot_frontier, evidence.points, plan, axes="y"), 3.6)
    return figures


def _image(draw: Callable[[Any], Any], height: float) -> str:
    return "data:image/svg+xml;base64," + base64.b64encode(render(draw, "svg", (7.5, height))).decode()
