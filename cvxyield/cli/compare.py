"""cvxyield compare"""

from __future__ import annotations

import json
from argparse import Namespace
from pathlib import Path
from typing import Any

from cvxyield.cli import inputs
from cvxyield.cli.output import Output
from cvxyield.cli.policies import solver_entry
from cvxyield.errors import InputError
from cvxyield.report.export import write_figure, write_table
from cvxyield.studies.solvers import METHODS, SOLVERS, compare_solvers
from cvxyield.suite.models import suite_models

_SAMPLES, _TIME_LIMIT = 2000, 60.0
_ACCURACY = ("status", "yield", "gap", "residual", "price_distance", "out_of_sample")
_COST = ("seconds", "build_seconds", "compile_seconds", "solve_seconds", "peak_megabytes")


def run(arguments: Namespace, output: Output) -> None:
    solvers = list(map(solver_entry, arguments.solvers or ()))
    if arguments.model == "suite" and not Path("suite").exists():
        if arguments.out:
            raise InputError(
                "the suite is several models, so there is no one plan; leave out --out"
            )
        model: Any = suite_models(arguments.samples or _SAMPLES)
    else:
        model = inputs.build_model(arguments, output, _SAMPLES)
    with output.working("Comparing solvers") as progress:
        comparison = compare_solvers(
            model,
            solvers or ([arguments.solver] if arguments.solver else SOLVERS),
            arguments.methods or (METHODS if arguments.method == "auto" else [arguments.method]),
            arguments.sizes,
            tolerance=arguments.tolerance,
            time_limit=_TIME_LIMIT if arguments.time_limit is None else arguments.time_limit,
            options=_options(arguments.option),
            seed=arguments.seed,
            progress=progress,
        )
    records = comparison.records()
    setting = {"tolerance": comparison.tolerance, "time_limit": comparison.time_limit}

    def view(keys: tuple[str, ...], digits: int) -> list[dict[str, Any]]:
        shown = [
            {
                key: record[key]
                for key in ("model", "solver", "method", "scenarios", *keys)
                if key in record
            }
            for record in records
        ]
        return [
            {
                key: float(f"{cell:.{digits}g}") if isinstance(cell, float) else cell
                for key, cell in row.items()
            }
            for row in shown
        ]

    output.table("Accuracy, recomputed", view(_ACCURACY, 9))
    output.table("Cost", view(_COST, 3))
    output.table("Reasons", [row for row in view(("reason",), 0) if row["reason"]])
    output.facts("Setting", setting | comparison.environment)
    traces = ([point._asdict() for point in row.trace] for row in comparison.rows)
    results = [record | {"trace": trace} for record, trace in zip(records, traces, strict=True)]
    output.document({"results": results, **setting, "environment": comparison.environment})
    for path in arguments.table:
        write_table(path, records, setting | comparison.environment)
    if arguments.plot:
        from cvxyield.report.plots import plot_profile

        write_figure(arguments.plot, lambda ax: plot_profile(comparison, ax))
    if arguments.gap_plot:
        from cvxyield.report.plots import plot_gaps

        write_figure(arguments.gap_plot, lambda ax: plot_gaps(comparison, ax))
    if arguments.out:
        inputs.solve_and_save(model, arguments, output)


def _options(pairs: list[tuple[str, str]]) -> dict[str, dict[str, Any]]:
    options: dict[str, dict[str, Any]] = {}
    for name, text in pairs:
        solver, _, key = name.partition(".")
        if not key:
            raise InputError(
                f"--option {name}={text} names no solver; write it like SCS.max_iters=500"
            )
        try:
            value = json.loads(text)
        except ValueError:
            value = text
        options.setdefault(solver.upper(), {})[key] = value
    return options
