"""The HTML report: one file with its pictures and its script inside, which needs no network."""

from __future__ import annotations

import base64
import hashlib
import re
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
from cvxyield.io.prebid import FloorTable, floor_table
from cvxyield.limits import MAX_HORIZON, whole_number
from cvxyield.model.model import Model
from cvxyield.pricing.plan import Plan
from cvxyield.report import floors, plots, schedule
from cvxyield.report.assumptions import assumptions
from cvxyield.report.cash import CashTable
from cvxyield.report.digits import Digits, percent
from cvxyield.report.evidence import DEFAULT_POLICIES, RECOMMENDED, Evidence, gather
from cvxyield.report.export import format_number, render
from cvxyield.report.summary import Term, contract_lines
from cvxyield.studies.environment import describe_environment
from cvxyield.studies.in_futures import FUTURES, futures_for
from cvxyield.studies.oversold import solved_even_if_oversold
from cvxyield.studies.risks import Risk, risk_of

_MOST_PRICES = 500
# Those of a simulated run. Counting by reader makes each several times slower.
_IMPRESSIONS, _CAPPED_IMPRESSIONS = 100_000, 20_000
_ON_READING = re.compile(
    r"Read |Chose |[^:]*\.(csv|tsv|txt|xlsx|parquet|gz): (the columns? |each row)"
)
_FUTURES_WITH_QUALITIES = 30


def write_report(
    model: Model,
    path: PathLike,
    plan: Plan | None = None,
    *,
    impressions: int | None = None,
    runs: int = 3,
    seed: int = 0,
    policies: Sequence[Entry] | None = None,
    progress: Progress | None = None,
    floor_fields: Mapping[str, str] | None = None,
    notes: Sequence[str] = (),
    futures: int | None = None,
) -> None:
    """Write one HTML page on a plan: its cash, the lines at risk and what to do, and its floors.

    Parameters
    ----------
    model : Model
        What the page is about.
    path : path
        The file to write.
    plan : Plan, optional
        The model's plan. By default it is solved. If the forecast cannot fill the book, each line
        may then end short at the cost of its rate.
    impressions : int, optional
        The impressions in each simulated run. By default 100,000, or 20,000 under caps on readers
        or pages. Under a cap without a key, at most the model's own.
    runs : int
        The simulated runs of each policy.
    seed : int
        Of the futures and the simulated traffic.
    policies : list, optional
        As for `compare_policies`. The delivery that is drawn is that of "replan" if it is among
        them, or else of the first. By default "static", "mirror-descent" and "contracts-first".
    progress : callable, optional
        Called as ``progress(done, total)``.
    floor_fields : dict, optional
        As for `floor_table`, which then gives the floors to set.
    notes : list of str
        More for the page's warnings and assumptions. Those of the publisher, the plan and this call
        are there anyway.
    futures : int, optional
        How many give the chances and the ranges, as in `risk`. By default 100, or 30 where the
        impressions have qualities, which make each solve slower.

    Raises
    ------
    InputError
        If the file cannot be written, or a policy or a field is not known.
    InfeasibleError
        If the model has no plan.
    """
    check_writable(path)
    if impressions is None:
        impressions = _CAPPED_IMPRESSIONS if model.publisher.book.keys else _IMPRESSIONS
    if any(cap.per is None for cap in model.publisher.book.caps):
        # Such a cap does not grow with the bookings, so a longer run would end short under it.
        impressions = min(impressions, model.publisher.impressions or impressions)
    runs = whole_number("runs", runs, 1, 10**6)
    whole_number("the number of impressions", impressions, 1, MAX_HORIZON)
    if futures is None:
        futures = _FUTURES_WITH_QUALITIES if model.scenarios.at_hand.qualities.any() else FUTURES
    # That the spread is the default is among the page's assumptions.
    with collected_warnings():
        drawn = futures_for(model, futures, seed)
    if plan is None:
        model, plan = solved_even_if_oversold(model, Model.solve)
    whole = model
    columns = [*drawn.uncertainty.segments.columns, *(floor_fields or {}).values()]
    if policies is None:
        # A user's own policy may read any column.
        model = model.condensed(columns=columns)
    with collected_warnings() as said:
        if floor_fields:
            fixed: FloorTable | None = floor_table(model, floor_fields, plan)
        else:
            fixed = floors.floors_to_set(model, plan)
        risk = risk_of(model, plan, drawn, progress)
        traffic = Traffic.of(model, impressions, seed)
        compared = DEFAULT_POLICIES if policies is None else policies
        evidence = gather(model, plan, compared, traffic, runs, progress)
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
        _contracts(model, plan, evidence, risk),
        warnings=list(messages.values()),
        assumptions=assumptions(whole, plan, risk, has_quality=evidence.has_quality),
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
    environment.tests |= {"reading": _is_on_reading}
    environment.globals |= {"round_ticks": schedule.round_ticks}
    script = files("cvxyield.report").joinpath("page.js").read_text("utf-8")
    script_hash = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    return environment.get_template(
        "page.html", globals={"script": script, "script_hash": script_hash}
    )


def _is_on_reading(message: str) -> bool:
    """Whether it says how a table was read, or is a warning that begins with a file's name."""
    return bool(_ON_READING.match(message))


def _prices(cpms: Iterable[float | None], term: Term) -> Digits:
    """The digits for these CPMs, by which any CPM is shown in the term's unit."""
    digits = Digits.of_prices(map(term.price, cpms))
    return digits if term.is_money else replace(digits, divisor=1000)


def _contracts(model: Model, plan: Plan, evidence: Evidence, risk: Risk) -> dict[str, Any]:
    """The lines and their delivery, both with those at risk first, by what they may cost."""
    run = evidence.shown
    tracks = {track.name: track for track in schedule.tracks(plan, run)}
    risks = {each.name: each for each in risk.contracts}
    lines = contract_lines(plan, model)
    at_risk = [line for line in lines if line.risks or risks[line.name].is_at_risk]
    at_risk.sort(key=lambda line: (-risks[line.name].cost.high, -risks[line.name].chance_short))
    lines = [*at_risk, *(line for line in lines if line not in at_risk)]
    return {
        "lines": [line for line in lines if not line.idle],
        "idle": [line for line in lines if line.idle],
        "at_risk": at_risk,
        "risk": risk,
        "risks": risks,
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
        "money": CashTable.of(model, plan, evidence.baseline, term.impressions),
        "quality_is_money": model.gamma < np.inf,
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
