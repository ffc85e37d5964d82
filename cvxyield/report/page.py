"""The HTML report: one file with its plots inside, which needs no network and runs no script."""

from __future__ import annotations

import base64
from collections.abc import Callable
from functools import partial
from typing import Any

import jinja2
import numpy as np

from cvxyield.evaluate.tasks import Progress
from cvxyield.files import PathLike, check_writable, write_atomically
from cvxyield.model.model import Model
from cvxyield.policy.catalogue import contracts_first_model
from cvxyield.pricing.plan import Plan
from cvxyield.report import plots
from cvxyield.report.export import format_number, render, without_noise
from cvxyield.studies.environment import describe_environment
from cvxyield.studies.frontier import frontier
from cvxyield.studies.policies import compare_policies


def write_report(
    model: Model,
    path: PathLike,
    plan: Plan | None = None,
    *,
    impressions: int = 100_000,
    runs: int = 5,
    seed: int = 0,
    progress: Progress | None = None,
) -> None:
    """Solve if no plan is given, trace the frontier, and simulate every policy `runs` times."""
    check_writable(path)
    plan = plan or model.solve()
    points = frontier(model)
    baseline = contracts_first_model(model).solve(quiet=True).totals
    policies = compare_policies(model, plan, impressions=impressions, runs=runs, seed=seed, progress=progress)
    bars = min(len(plan.names), 20)
    figures = {
        "contracts": _image(partial(plots.plot_contracts, plan), 1.6 + 0.2 * bars),
        "reserve": _image(partial(plots.plot_reserve, plan)),
        "frontier": _image(partial(plots.plot_frontier, points, plan)),
        "delivery": _image(partial(plots.plot_delivery, policies.simulations["static"])),
        "policies": _image(partial(plots.plot_policies, policies), 2.4),
    }
    quality, gammas = float(plan.totals.quality.sum()), plan.gammas
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("cvxyield.report", "."), autoescape=True, undefined=jinja2.StrictUndefined
    )
    environment.filters |= {"number": format_number, "percent": _percent}
    page = environment.get_template("page.html").render(
        name=model.publisher.name,
        gamma="∞" if model.gamma == np.inf else f"{model.gamma:g}",
        plan=plan,
        contracts=without_noise(plan.contracts()),
        quality=quality,
        constraints=[(name, price, price != 0) for name, price in plan.shadow_rows()],
        points=points,
        gains={
            "Exchange revenue": _gain(plan.totals.revenue, baseline.revenue),
            "Quality": _gain(quality, float(baseline.quality.sum())),
            "Revenue + gamma \N{MULTIPLICATION SIGN} quality": _gain(
                *(
                    float(totals.revenue * (model.gamma < np.inf) + gammas @ totals.quality)
                    for totals in (plan.totals, baseline)
                )
            ),
        },
        policies=policies,
        impressions=impressions,
        runs=runs,
        figures=figures,
        versions=describe_environment(),
    )
    write_atomically(path, page)


def _gain(ours: float, theirs: float) -> tuple[float, float, str]:
    return ours, theirs, f"{(ours - theirs) / abs(theirs):+.2%}" if abs(theirs) > 1e-9 * abs(ours) else ""


def _percent(value: float | None) -> str:
    return "" if value is None else f"{100 * value:.4g}%" if abs(value) > 1e-9 else "0%"


def _image(draw: Callable[[Any], Any], height: float = 4.0) -> str:
    return "data:image/svg+xml;base64," + base64.b64encode(render(draw, "svg", (7.5, height))).decode()
