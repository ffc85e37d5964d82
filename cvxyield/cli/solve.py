"""cvxyield solve"""

from __future__ import annotations

from argparse import Namespace
from dataclasses import asdict

from cvxyield.cli import inputs
from cvxyield.cli.output import Output
from cvxyield.report.export import without_noise, write_table

_PRICES_SHOWN = 40


def run(arguments: Namespace, output: Output) -> None:
    with inputs.model_on_cluster(arguments, output) as model:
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
    horizon = model.publisher.impressions
    counts = [float(short * horizon) if horizon else None if short else 0.0 for short in plan.short]
    contracts = [record | {"short": short} for record, short in zip(plan.contracts(), counts, strict=True)]
    output.table("Contracts", without_noise(contracts if plan.short.any() else plan.contracts()))
    prices = plan.shadow_rows()
    dearest = sorted((row for row in prices if row[1]), key=lambda row: -abs(row[1]))[:_PRICES_SHOWN]
    title = (
        "Constraints" if len(prices) <= _PRICES_SHOWN else f"Constraints: the {len(dearest)} dearest of {len(prices):,}"
    )
    shown = prices if len(prices) <= _PRICES_SHOWN else dearest
    output.table(title, [{"name": name, "shadow_price": price} for name, price in shown])
    report = plan.solver_report and asdict(plan.solver_report)
    details = {
        "contracts": contracts,
        "shadow_prices": plan.shadow_prices,
        "warnings": plan.warnings,
        "solver_report": report,
    }
    output.document(summary | details)
    for path in arguments.table:
        write_table(path, plan.contracts())
