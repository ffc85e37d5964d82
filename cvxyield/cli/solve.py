"""cvxyield solve"""

from __future__ import annotations

from argparse import Namespace
from dataclasses import asdict
from typing import Any

import numpy as np

from cvxyield.cli import inputs
from cvxyield.cli.output import Output
from cvxyield.model.model import Model
from cvxyield.pricing.plan import Plan
from cvxyield.report.digits import percent, rounded
from cvxyield.report.export import write_table
from cvxyield.report.summary import IMPRESSIONS, Term, contract_lines

_PRICES_SHOWN, _COSTS_SHOWN = 40, 5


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
    _show(plan, model, output)
    certificate = {key: value for key, value in summary.items() if key != "sold"} | {
        "seconds": round(plan.seconds, 2)
    }
    output.facts("Certificate, per arriving impression", certificate)
    horizon = model.publisher.impressions
    counts = [float(short * horizon) if horizon else None if short else 0.0 for short in plan.short]
    contracts = [
        record
        | {
            "short": short,
            "goal": line.goal,
            "had": line.had,
            "owes": line.booked,
            "idle": line.idle,
            "unit": line.unit,
        }
        for record, short, line in zip(
            plan.contracts(), counts, contract_lines(plan, model), strict=True
        )
    ]
    if not horizon:
        contracts = [record | {"goal": None, "owes": None} for record in contracts]
    prices = plan.shadow_rows()
    dearest = sorted((row for row in prices if row[1]), key=lambda row: -abs(row[1]))[
        :_PRICES_SHOWN
    ]
    if len(prices) <= _PRICES_SHOWN:
        title = "Constraints"
    else:
        title = f"Constraints: the {len(dearest)} dearest of {len(prices):,}"
    shown = prices if len(prices) <= _PRICES_SHOWN else dearest
    output.table(title, [{"name": name, "shadow_price": price} for name, price in shown])
    report = plan.solver_report and asdict(plan.solver_report)
    details = {
        "contracts": contracts,
        "shadow_prices": plan.shadow_prices,
        "warnings": [*model.publisher.warnings, *plan.warnings],
        "solver_report": report,
    }
    output.document(summary | details)
    for path in arguments.table:
        write_table(path, _table(plan, model))


def _table(plan: Plan, model: Model) -> list[dict[str, Any]]:
    """The plan's own records, and then the same in each goal's unit and in money over the term."""
    publisher = model.publisher
    paid_for = np.minimum(plan.consumed, plan.shares)
    beyond_rate = (np.nan_to_num(publisher.book.shortfalls) - publisher.unit_rates).clip(0)
    cash = publisher.unit_rates * paid_for - beyond_rate * (plan.shares - paid_for)
    cash *= Term.of(publisher).impressions
    lines = contract_lines(plan, model)
    return [
        record
        | {"unit": line.unit, "goal": line.goal, "had": line.had, "owes": line.booked}
        | {"planned": line.planned, "rate": line.rate, "bid_price_as_rate": line.bid_price}
        | {"cash": round(float(money), 2) + 0.0, "idle": line.idle}
        for record, line, money in zip(plan.contracts(), lines, cash, strict=True)
    ]


def _show(plan: Plan, model: Model, output: Output) -> None:
    publisher = model.publisher
    term = Term.of(publisher)
    lines = contract_lines(plan, model)
    money = {"yield": plan.value, "exchange revenue": plan.totals.revenue}
    facts = {title: term.amount(amount) for title, amount in money.items()}
    booked = (line.booked if line.unit == IMPRESSIONS else line.impressions for line in lines)
    facts |= {"booked": f"{sum(booked):,} impressions", "sold": percent(plan.totals.sold)}
    output.facts(f"Plan for {publisher.name}, {term.words}", facts)
    output.table("What the constraints cost", _costs(plan, term))
    output.table(
        "At risk",
        [{"name": line.name, "reason": "; ".join(line.risks)} for line in lines if line.risks],
    )
    units = "their own units" if publisher.book.measures else IMPRESSIONS
    records: list[dict[str, Any]] = []
    is_running = not all(standing.is_fresh or standing.idle for standing in publisher.standings)
    for line in (line for line in lines if not line.idle):
        record: dict[str, Any] = {"name": line.name}
        if publisher.book.measures:
            record["unit"] = line.priced_as
        if is_running:
            record |= {"goal": line.goal, "had": line.had}
        bid_price = term.price(line.bid_price) if line.is_per_thousand else line.bid_price
        record |= {
            "booked": line.booked,
            "planned": line.planned,
            "off target": percent(line.off_target),
        }
        record |= {
            "average quality": rounded(line.average_quality, 0),
            f"bid price ({term.unit})": rounded(bid_price, 2),
        }
        if any(each.rate is not None for each in lines):
            record |= {
                "rate (CPM)": rounded(line.rate, 2),
                "margin": rounded(line.margin, 2) + (" underpriced" if line.is_underpriced else ""),
            }
        records.append(record)
    output.table(f"Contracts, in {units} and as parts of each", records)


def _costs(plan: Plan, term: Term) -> list[dict[str, str]]:
    """The dearest constraints of one entry, each by its shadow price."""
    binding = [
        (name, float(price))
        for name, price in plan.shadow_prices.items()
        if np.ndim(price) == 0 and price > 0
    ]
    binding.sort(key=lambda pair: -pair[1])
    return [
        {"name": name, "yield lost to its last unit": term.amount(price)}
        for name, price in binding[:_COSTS_SHOWN]
    ]
