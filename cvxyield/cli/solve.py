"""cvxyield solve"""

from __future__ import annotations

from argparse import Namespace
from dataclasses import asdict

from cvxyield.cli import inputs
from cvxyield.cli.output import Output
from cvxyield.report.export import without_noise, write_table


def run(arguments: Namespace, output: Output) -> None:
    model = inputs.build_model(arguments, output)
    plan = inputs.solve_and_save(model, arguments, output)
    summary = {
        "status": plan.status,
        "yield": plan.value,
        "revenue": plan.totals.revenue,
        "quality": float(plan.totals.quality.sum()),
        "sold": plan.totals.sold,
        "upper_bound": plan.upper_bound,
        "gap": plan.gap,
        "residual": plan.residual,
        "implied_gamma": plan.implied_gamma if plan.constrained else None,
        "scenarios": plan.scenarios,
        "method": plan.method,
        "solver": plan.solver,
        "seconds": plan.seconds,
    }
    output.facts(
        f"Plan for {model.publisher.name}, per arriving impression", summary | {"seconds": round(plan.seconds, 2)}
    )
    output.table("Contracts", without_noise(plan.contracts()))
    output.table("Constraints", [{"name": name, "shadow_price": price} for name, price in plan.shadow_rows()])
    report = plan.solver_report and asdict(plan.solver_report)
    details = {
        "contracts": plan.contracts(),
        "shadow_prices": plan.shadow_prices,
        "warnings": plan.warnings,
        "solver_report": report,
    }
    output.document(summary | details)
    for path in arguments.table:
        write_table(path, plan.contracts())
