"""cvxyield report"""

from __future__ import annotations

from argparse import Namespace

from cvxyield.cli import inputs
from cvxyield.cli.output import Output
from cvxyield.report.page import write_report


def run(arguments: Namespace, output: Output) -> None:
    model = inputs.build_model(arguments, output)
    plan = inputs.solve(model, arguments, output)
    horizon = {} if arguments.impressions is None else {"impressions": arguments.impressions}
    with output.working("Tracing the frontier and simulating the policies") as progress:
        write_report(model, arguments.out, plan, **horizon, runs=arguments.runs, seed=arguments.seed, progress=progress)
    output.note(f"Wrote the report to {arguments.out}")
    output.document({"report": arguments.out, "status": plan.status, "yield": plan.value, "gap": plan.gap})
