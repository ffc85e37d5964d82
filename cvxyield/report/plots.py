"""Plots. Each draws on `ax`, or on a new pyplot figure, and returns the matplotlib axes."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import astuple
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import ConciseDateFormatter
from matplotlib.ticker import PercentFormatter

from cvxyield.errors import InputError, unknown

if TYPE_CHECKING:
    from cvxyield.evaluate.simulation import Simulation
    from cvxyield.pricing.plan import Plan
    from cvxyield.studies.forecasts import Forecast
    from cvxyield.studies.frontier import FrontierPoint
    from cvxyield.studies.policies import PolicyComparison
    from cvxyield.studies.solvers import SolverComparison

__all__ = [
    "plot_contracts",
    "plot_delivery",
    "plot_forecast",
    "plot_frontier",
    "plot_gaps",
    "plot_policies",
    "plot_profile",
    "plot_reserve",
]

# Okabe and Ito's palette, which stays distinct under colour blindness.
# In letters, a label that leaves room for its chart.
_LONGEST = 28
# A smaller part of a day's traffic does not show in the fan chart.
_LEAST_MARKED = 0.01
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_GREY = "#B8BEC6"
_MOST_BARS = 20


def plot_contracts(plan: Plan, ax: Axes | None = None) -> Axes:
    """Planned delivery of the largest contracts, on and off target.

    Parameters
    ----------
    plan : Plan
        Whose delivery is drawn.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default on a new pyplot figure.

    Returns
    -------
    matplotlib.axes.Axes
        In shares of all impressions.
    """
    shown = np.argsort(-plan.totals.delivery, kind="stable")[:_MOST_BARS]
    totals = plan.totals
    ax = _axes(
        ax,
        "Share of all impressions"
        + (f" (the {len(shown)} largest contracts)" if len(shown) < len(plan.names) else ""),
        "",
    )
    on_target = (totals.delivery - totals.off_target)[shown]
    bars = [
        ax.barh(range(len(shown)), on_target, color=_COLOURS[0]),
        ax.barh(range(len(shown)), totals.off_target[shown], left=on_target, color=_COLOURS[1]),
    ]
    ax.set_yticks(
        range(len(shown)), _told_apart([plan.names[index] for index in shown]), parse_math=False
    )
    ax.set_xlim(0, 1.05 * totals.delivery.max() or 1)
    ax.invert_yaxis()
    ax.grid(False, axis="y")
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    _legend(ax, bars, ["on target", "off target"])
    return ax


def plot_forecast(forecast: Forecast, ax: Axes | None = None) -> Axes:
    """A fan chart: the log by day, and then the forecast within the range of eight futures in ten.

    Parameters
    ----------
    forecast : Forecast
        From `forecast`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default on a new pyplot figure.

    Returns
    -------
    matplotlib.axes.Axes
        In impressions a day, with a mark where what was left out is 1% of the day's traffic.
    """
    ax = _axes(ax, "", "Impressions a day")
    past, ahead = (np.array(list(each), "datetime64[D]") for each in (forecast.past, forecast.days))
    counts = np.array(list(forecast.past.values()))
    low, mid, high = np.transpose([astuple(each) for each in forecast.days.values()])
    drawn = {
        "forecast": ax.plot(ahead, mid, color=_COLOURS[0], marker="." * (len(ahead) == 1))[0],
        "eight futures in ten": ax.fill_between(
            ahead, low, high, color=_COLOURS[0], alpha=0.2, linewidth=0
        ),
    }
    if len(past):
        drawn["log"] = ax.plot(past, counts, color="#525C69", linewidth=1)[0]
    is_left_out = np.zeros(len(past), bool)
    for each in forecast.left_out:
        days = (past >= np.datetime64(each.start)) & (past <= np.datetime64(each.end))
        if abs(each.impressions - each.expected) >= _LEAST_MARKED * counts[days].sum():
            is_left_out |= days
    if is_left_out.any():
        marks = ax.plot(past[is_left_out], counts[is_left_out], "o", color=_COLOURS[1], ms=4)
        drawn["left out, wholly or in part"] = marks[0]
    ax.set_ylim(0)
    ax.yaxis.set_major_formatter("{x:,.0f}")
    ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
    _legend(ax, list(drawn.values()), list(drawn), "lower left")
    return ax


def plot_reserve(plan: Plan, ax: Axes | None = None) -> Axes:
    """The paper's p*(c) for each exchange curve. A line ends where the exchange is better skipped.

    Parameters
    ----------
    plan : Plan
        Of whose curves the first seven are drawn.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default on a new pyplot figure.

    Returns
    -------
    matplotlib.axes.Axes
        In money per impression.
    """
    ax = _axes(ax, "Opportunity cost", "Reserve price")
    labels = []
    lines: list[Any] = []
    for name, curve in list(
        zip(plan.exchange.curve_names(), plan.exchange.net_curves, strict=True)
    )[: len(_COLOURS)]:
        if (count := int((curve.slopes > 0).sum())) > 0:
            edges = np.r_[0, curve.slopes[:count][::-1]]
            reserves = curve.reserves[1 : count + 1][::-1]
            lines.append(
                ax.stairs(reserves, edges, baseline=None, color=_COLOURS[len(lines)], linewidth=2)
            )
            labels.append(name)
    if not lines:
        ax.text(0.5, 0.5, "No exchange", transform=ax.transAxes, ha="center")
        return ax
    ax.set(xlim=(0, None), ylim=(0, None))
    _legend(
        ax,
        [*lines, ax.axline((0, 0), slope=1, color=_GREY, linestyle="--")],
        [*labels, "reserve = cost"],
    )
    return ax


def plot_frontier(
    points: Sequence[FrontierPoint], plan: Plan | None = None, ax: Axes | None = None
) -> Axes:
    """Revenue against quality.

    Parameters
    ----------
    points : list of FrontierPoint
        As `frontier` gives them.
    plan : Plan, optional
        To mark among them.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default on a new pyplot figure.

    Returns
    -------
    matplotlib.axes.Axes
        Per arriving impression.
    """
    ax = _axes(ax, "Quality per impression", "Exchange revenue per impression")
    ordered = sorted(points, key=lambda point: point.gamma)
    places = np.array([(point.quality, point.revenue) for point in ordered])
    marks: list[Any] = ax.plot(*places.T, "o-", color=_COLOURS[0], markersize=4)
    labels = ["efficient plans"]
    spans = np.ptp(places, axis=0).clip(1e-12)
    written: list[int] = []
    for index in (len(ordered) - 1, *range(len(ordered) - 1)):
        if all(np.abs((places[index] - places[other]) / spans).max() > 0.14 for other in written):
            gamma = "∞" if ordered[index].gamma == np.inf else f"{ordered[index].gamma:g}"
            ax.annotate(
                f"\N{GREEK SMALL LETTER GAMMA} = {gamma}",
                tuple(places[index]),
                (6, 6),
                textcoords="offset points",
                fontsize=9,
            )
            written.append(index)
    if ordered[-1].gamma == np.inf:
        marks += ax.plot(*places[-1], "s", color=_COLOURS[2], markersize=8)
        labels.append("quality first" if plan and plan.constrained else "contracts first")
    if plan is not None:
        marks += ax.plot(
            plan.totals.quality.sum(), plan.totals.revenue, "*", color=_COLOURS[1], markersize=15
        )
        labels.append("this plan")
    ax.margins(0.12)
    _legend(ax, marks, labels, "lower left")
    return ax


def plot_delivery(simulation: Simulation, ax: Axes | None = None) -> Axes:
    """Each contract's progress through the first run. The largest contracts are named.

    Parameters
    ----------
    simulation : Simulation
        As `simulate` or `replay` gives it.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default on a new pyplot figure.

    Returns
    -------
    matplotlib.axes.Axes
        In parts of the horizon and of each final delivery.
    """
    ax = _axes(ax, "Part of the horizon", "Part of the final delivery")
    timeline = simulation.timeline
    ranked = [index for index in np.argsort(-timeline[-1], kind="stable") if timeline[-1, index]]
    times = np.linspace(0, 1, len(timeline))
    lines = []
    for rank, index in enumerate(ranked):
        style: dict[str, Any] = (
            {"color": _COLOURS[rank], "zorder": 3}
            if rank < 5
            else {"color": _GREY, "linewidth": 0.6}
        )
        lines += ax.plot(times, timeline[:, index] / timeline[-1, index], **style)
    for axis in ax.xaxis, ax.yaxis:
        axis.set_major_formatter(PercentFormatter(1))
    labels = [simulation.names[index] for index in ranked[:5]]
    if len(ranked) > 5:
        labels.append(f"{len(ranked) - 5} more")
    _legend(ax, lines[:6], labels, "upper left")
    return ax


def plot_policies(comparison: PolicyComparison, ax: Axes | None = None) -> Axes:
    """Each policy's loss against hindsight, with its 95% interval.

    Parameters
    ----------
    comparison : PolicyComparison
        As `compare_policies` gives it.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default on a new pyplot figure.

    Returns
    -------
    matplotlib.axes.Axes
        In money per impression.
    """
    ax = _axes(ax, "Yield lost against hindsight, per impression", "")
    losses = list(comparison.losses.values())
    margins = [0 if loss.high is None else loss.high - loss.mean for loss in losses]
    ax.set_yticks(range(len(losses)), _told_apart(list(comparison.losses)), parse_math=False)
    ax.barh(
        range(len(losses)),
        np.nan_to_num([loss.mean for loss in losses]),
        xerr=margins,
        color=_COLOURS[0],
        capsize=4,
    )
    ax.invert_yaxis()
    ax.grid(False, axis="y")
    return ax


def plot_profile(comparison: SolverComparison, ax: Axes | None = None) -> Axes:
    """Dolan and Moré's performance profile.

    Each model at each sample size is one problem, and only optimal rows count.

    Parameters
    ----------
    comparison : SolverComparison
        As `compare_solvers` gives it.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default on a new pyplot figure.

    Returns
    -------
    matplotlib.axes.Axes
        With a line for each solver and method.
    """
    ax = _axes(ax, "Time, as a multiple of the fastest", "Part of the problems solved")
    solved = [row for row in comparison.rows if row.status == "optimal"]
    problems = set(map(_problem, comparison.rows))
    ratios = {
        row: row.own_seconds
        / min(other.own_seconds for other in solved if _problem(other) == _problem(row))
        for row in solved
    }
    lines = []
    labels = []
    for (solver, method), style in _solver_styles(comparison).items():
        own = sorted(
            ratio for row, ratio in ratios.items() if (row.solver, row.method) == (solver, method)
        )
        heights = np.r_[0 : len(own) + 1, len(own)] / len(problems)
        lines += ax.step(
            [1, *own, 2 * max(ratios.values(), default=1)], heights, where="post", **style
        )
        labels.append(f"{solver} {method}")
    ax.set(xscale="log", ylim=(-0.02, 1.02))
    ax.legend(lines, labels, loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, fontsize=9)
    return ax


def plot_gaps(
    comparison: SolverComparison, ax: Axes | None = None, model: str | None = None
) -> Axes:
    """Each solver's relative gap against its own time, on the largest sample of one model.

    Where a solver has only a bound or only a value so far, the other is the best of any row.

    Parameters
    ----------
    comparison : SolverComparison
        As `compare_solvers` gives it.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default on a new pyplot figure.
    model : str, optional
        Its name, where several were compared. By default the first.

    Returns
    -------
    matplotlib.axes.Axes
        With a line for each solver and method that gave any answer.
    """
    titles = list(dict.fromkeys(row.model for row in comparison.rows))
    if model is not None and model not in titles:
        raise InputError(unknown("model", model, filter(None, titles)))
    rows = [row for row in comparison.rows if row.model == (model or titles[0])]
    size = max(row.scenarios for row in rows)
    traced = {(row.solver, row.method): row for row in rows if row.scenarios == size and row.trace}
    ax = _axes(ax, "Seconds", "Relative gap")
    traces = {key: np.array(row.trace, float).T for key, row in traced.items()}
    bounds, values = (np.r_[np.nan, *(trace[side] for trace in traces.values())] for side in (1, 2))
    least_bound = np.fmin.reduce(bounds)
    best_value = np.fmax.reduce(values)
    optimum = least_bound if np.isnan(best_value) else best_value
    lines = []
    for key, (seconds, bounds, values) in traces.items():
        gaps = np.nan_to_num(bounds, nan=np.fmin(least_bound, np.inf)) - np.nan_to_num(
            values, nan=optimum
        )
        gaps = np.abs(gaps / (abs(optimum) or 1.0)).clip(comparison.tolerance / 1000)
        gaps[np.isnan(bounds) & np.isnan(values)] = np.nan
        style = _solver_styles(comparison)[key]
        lines += ax.step(seconds, gaps, where="post", marker="o", markevery=[-1], **style)
    ax.axhline(comparison.tolerance, color=_GREY)
    ax.set(xscale="log", yscale="log")
    labels = [" ".join(key) for key in traces]
    ax.legend(lines, labels, loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, fontsize=9)
    return ax


def _problem(row: Any) -> tuple[str | None, int]:
    return row.model, row.scenarios


def _solver_styles(comparison: SolverComparison) -> dict[tuple[str, str], dict[str, Any]]:
    """A colour for each solver, and a dash for each method."""
    solvers = list(dict.fromkeys(row.solver for row in comparison.rows))
    dashes = {"fast": "-", "primal": "--", "dual": ":", "own": "-."}
    return {
        (row.solver, row.method): {
            "linestyle": dashes[row.method],
            "color": _COLOURS[solvers.index(row.solver) % len(_COLOURS)],
        }
        for row in comparison.rows
    }


def as_cpm(ax: Axes, which: str, currency: str | None) -> Axes:
    """Show money on the axes named in `which` for a thousand impressions."""
    for axis in (getattr(ax, f"{name}axis") for name in which):
        axis.set_major_formatter(lambda value, _: f"{1000 * value:,.10g}")
        title = axis.get_label_text().removesuffix(" per impression").removesuffix(",")
        axis.set_label_text(
            f"{title} (CPM{f', {_short(currency)}' if currency else ''})", parse_math=False
        )
    return ax


def _axes(ax: Axes | None, across: str, up: str) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    ax.set(xlabel=across, ylabel=up, axisbelow=True)
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(color="#E6E8EB")
    return ax


def _legend(ax: Axes, handles: Sequence[Any], labels: Sequence[str], place: Any = "best") -> None:
    """Add a legend that shows each label as plain text.

    Labels are set afterwards, as matplotlib would hide one that starts with _ and typeset one with
    $.
    """
    legend = ax.legend(handles, ["."] * len(handles), loc=place, frameon=False, fontsize=9)
    for text, label in zip(legend.get_texts(), _told_apart(labels), strict=True):
        text.set(text=label, parse_math=False)


def _told_apart(names: Sequence[str]) -> list[str]:
    """Short labels that differ wherever the names do: by their start, values, end or number."""
    values = [re.sub(r"(^|, )[^,=]+= ?", r"\1", name) for name in names]
    ends = [
        name if len(name) <= _LONGEST else f"{name[:8]}…{name[9 - _LONGEST :]}" for name in values
    ]
    numbered = [f"{number}. {name}" for number, name in enumerate(names, 1)]
    for spellings in names, values, ends, numbered:
        labels = [_short(spelling) for spelling in spellings]
        if len(set(labels)) >= len(set(names)):
            break
    return labels


def _short(name: str) -> str:
    printable = "".join(letter if letter.isprintable() else " " for letter in name)
    return printable if len(printable) <= _LONGEST else printable[: _LONGEST - 1] + "…"
