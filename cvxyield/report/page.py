"""The HTML report: one file with its pictures and its script inside, which needs no network."""

from __future__ import annotations

import base64
import hashlib
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from importlib.resources import files
from typing import Any

import jinja2
import numpy as np

from cvxyield.errors import collected_warnings
from cvxyield.evaluate.tasks import Progress
from cvxyield.evaluate.traffic import Traffic
from cvxyield.evaluate.user_policies import Entry
from cvxyield.files import PathLike, check_writable, write_atomically
from cvxyield.io.prebid import floor_table
from cvxyield.limits import whole_number
from cvxyield.model.model import Model
from cvxyield.pricing.plan import Plan
from cvxyield.report import floors, plots, schedule
from cvxyield.report.assumptions import assumptions
from cvxyield.report.cash import CashTable
from cvxyield.report.digits import Digits, percent
from cvxyield.report.evidence import RECOMMENDED, Evidence, default_policies, gather
from cvxyield.report.export import format_number, render
from cvxyield.report.summary import Term, contract_lines, worst_first
from cvxyield.studies.environment import describe_environment

_MOST_PRICES = 500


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
    notes: Sequence[str] = (),
) -> None:
    """Write one HTML page on a plan: its cash, the contracts at risk, every warning, and the floors
    to set.

    Parameters
    ----------
    model : Model
        What the page is about.
    path : path
        The file to write.
    plan : Plan, optional
        The model's plan. By default it is solved.
    impressions : int
        The impressions in each simulated run. Under a cap without a key, at most the model's own.
    runs : int
        The simulated runs of each policy.
    seed : int
        Of the simulated traffic.
    policies : list, optional
        As for `compare_policies`. Delivery and risk are those of "replan" if it is among them, or
        else of the first. By default "replan", "static", "mirror-descent" and "contracts-first";
        without "replan" above 50 contracts, where it would take most of the time.
    progress : callable, optional
        Called as ``progress(done, total)``.
    floor_fields : dict, optional
        As for `floor_table`, which then gives the floors to set.
    notes : list of str
        More for the page's warnings and assumptions. Those of the publisher, the plan and this call
        are there anyway.

    Raises
    ------
    InputError
        If the file cannot be written, or a policy or a field is not known.
    InfeasibleError
        If the model has no plan.
    """
    check_writable(path)
    if any(cap.per is None for cap in model.publisher.book.caps):
        # Such a cap does not grow with the bookings, so a longer run would end short under it.
        impressions = min(impressions, model.publisher.impressions or impressions)
    traffic = Traffic.of(model, impressions, seed)
    runs = whole_number("runs", runs, 1, 10**6)
    plan = plan or model.solve()
    with collected_warnings() as said:
        fixed = (
            floor_table(model, floor_fields, plan)
            if floor_fields
            else floors.floors_to_set(model, plan)
        )
        evidence = gather(
            model,
            plan,
            default_policies(plan) if policies is None else policies,
            traffic,
            runs,
            progress,
        )
    for message in dict.fromkeys(said):
        warnings.warn(message, stacklevel=2)
    messages = {
        message: message for message in (*model.publisher.warnings, *plan.warnings, *said, *notes)
    }
    for name, run in evidence.policies.simulations.items():
        messages |= {
            message: f"in a simulated run of {name}: {message}" for message in run.warnings
        }
    page = _template().render(
        _contracts(model, plan, evidence),
        warnings=list(messages.values()),
        fixed=fixed,
        is_for_prebid=bool(floor_fields),
        **_rest(model, plan, evidence),
    )
    write_atomically(path, page)


def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("cvxyield.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.filters |= {"number": format_number, "percent": percent, "digits": Digits.of_prices}
    environment.filters["prices"] = _prices
    environment.tests |= {"reading": lambda message: message.startswith("Read ")}
    environment.globals |= {"round_ticks": schedule.round_ticks}
    script = files("cvxyield.report").joinpath("page.js").read_text("utf-8")
    script_hash = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    return environment.get_template(
        "page.html", globals={"script": script, "script_hash": script_hash}
    )


def _prices(cpms: Iterable[float | None], term: Term) -> Digits:
    """The digits for these CPMs, by which any CPM is shown in the term's unit."""
    digits = Digits.of_prices(map(term.price, cpms))
    return digits if term.is_money else replace(digits, divisor=1000)


def _contracts(model: Model, plan: Plan, evidence: Evidence) -> dict[str, Any]:
    """The lines and their delivery, both with those at risk first."""
    run = evidence.shown
    tracks = {track.name: track for track in schedule.tracks(plan, run)}
    delivered = {name: track.delivered for name, track in tracks.items()}
    lines = worst_first(
        [line.after(run.policy, delivered.get(line.name)) for line in contract_lines(plan, model)]
    )
    return {
        "lines": [line for line in lines if not line.idle],
        "idle": [line for line in lines if line.idle],
        "tracks": [tracks[line.name] for line in lines if line.name in tracks],
        "shown": run,
        "recommended": RECOMMENDED,
    }


def _rest(model: Model, plan: Plan, evidence: Evidence) -> dict[str, Any]:
    term = Term.of(model.publisher)
    prices = sorted(plan.shadow_rows(), key=lambda row: row[1] == 0)
    return {
        "name": model.publisher.name,
        "plan": plan,
        "term": term,
        "money": CashTable.of(plan, evidence.baseline, model.publisher, term.impressions),
        "quality_is_money": model.gamma < np.inf,
        "assumptions": assumptions(model, plan, has_quality=evidence.has_quality),
        "evidence": evidence,
        "days": schedule.days(plan),
        "steps": floors.steps_by_curve(model, plan),
        "constraints": prices[:_MOST_PRICES],
        "constraint_count": len(prices),
        "figures": _figures(plan, evidence, term),
        "versions": describe_environment(),
    }


def _figures(plan: Plan, evidence: Evidence, term: Term) -> dict[str, str]:
    def image(plot: Callable[..., Any], *data: Any, cpm_axes: str, height: float) -> str:
        axes = cpm_axes if term.is_money else ""
        picture = render(
            lambda ax: plots.as_cpm(plot(*data, ax), axes, term.currency), "svg", (7.5, height)
        )
        return "data:image/svg+xml;base64," + base64.b64encode(picture).decode()

    figures = {"reserve": image(plots.plot_reserve, plan, cpm_axes="xy", height=3.2)}
    if np.isfinite(evidence.policies.hindsight.mean):
        height = 1 + 0.35 * len(evidence.policies.losses)
        figures["policies"] = image(
            plots.plot_policies, evidence.policies, cpm_axes="x", height=height
        )
    if evidence.points:
        figures["frontier"] = image(
            plots.plot_frontier, evidence.points, plan, cpm_axes="y", height=3.6
        )
    return figures
