"""cvxyield report"""

from __future__ import annotations

from argparse import Namespace

from cvxyield.cli import inputs, policies
from cvxyield.cli.output import Output
from cvxyield.report.page import write_report


def run(arguments: Namespace, output: Output) -> None:
    chosen = arguments.policies and list(map(policies.entry, arguments.policies))
    fields = inputs.floor_fields(arguments)
    model, plan = inputs.solved_even_if_oversold(arguments, output)
    options = inputs.given(
        impressions=arguments.impressions, runs=arguments.runs, policies=chosen, seed=arguments.seed
    )
    with output.working("Solving each future, and then simulating the policies") as progress:
        write_report(
            model,
            arguments.out,
            plan,
            **options,
            progress=progress,
            floor_fields=fields,
            notes=output.said,
            futures=arguments.futures,
        )
    output.note(f"Wrote the report to {arguments.out}")
    output.document(
        {"report": arguments.out, "status": plan.status, "yield": plan.value, "gap": plan.gap}
    )
