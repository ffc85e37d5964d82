"""cvxyield bench"""

from __future__ import annotations

from argparse import Namespace
from dataclasses import asdict
from typing import Any

from cvxyield.cli import inputs, policies
from cvxyield.cli.output import Output
from cvxyield.report.export import write_table
from cvxyield.suite.instances import SUITE, instances
from cvxyield.suite.run import run_suite


def run(arguments: Namespace, output: Output) -> None:
    inputs.check_outputs(arguments)
    folders = {"data": arguments.data, "books": arguments.books}
    if arguments.list:
        records = [
            {"name": name, "description": each.description}
            for name, each in instances(**folders).items()
        ]
        output.table(SUITE, records)
        output.document({"suite": SUITE, "instances": records})
        return
    chosen: dict[str, Any] = (
        {"policies": list(map(policies.entry, arguments.policies))} if arguments.policies else {}
    )
    with output.working("Running the suite") as progress, inputs.executor(arguments) as executor:
        results = run_suite(
            **chosen,
            instances=arguments.instances,
            runs=arguments.runs,
            suite=arguments.suite or SUITE,
            **folders,
            executor=executor,
            progress=progress,
        )
    setting = {"suite": results.suite, "runs": results.runs} | results.environment
    output.table(
        f"{results.suite}: loss against hindsight, with 95% intervals",
        list(map(_readable, results.rows)),
    )
    output.facts("Setting", setting)
    output.document(asdict(results))
    for path in arguments.table:
        write_table(
            path,
            results.rows if path.lower().endswith(".csv") else list(map(_readable, results.rows)),
            setting,
        )


def _readable(row: dict[str, Any]) -> dict[str, Any]:
    margin = "" if row["margin_percent"] is None else f" ± {row['margin_percent']:.2f}"
    return {
        "instance": row["instance"],
        "policy": row["policy"],
        "loss (%)": f"{row['loss_percent']:.2f}{margin}",
        **{
            f"{key} (%)": round(row[f"{key}_percent"], 2)
            for key in ("short", "over", "against_terms", "pacing")
        },
        "runs with a miss": row["runs_with_a_miss"],
        "seconds": round(row["seconds"], 2),
    }
