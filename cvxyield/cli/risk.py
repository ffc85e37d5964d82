"""cvxyield risk"""

from __future__ import annotations

from argparse import Namespace
from dataclasses import asdict

from cvxyield.cli import inputs
from cvxyield.cli.output import Output
from cvxyield.report.digits import percent, rounded
from cvxyield.report.export import write_table
from cvxyield.report.summary import Term
from cvxyield.studies.in_futures import futures_for
from cvxyield.studies.risks import Risk, risk_of


def run(arguments: Namespace, output: Output) -> None:
    model, plan = inputs.solved_even_if_oversold(arguments, output)
    with output.working("Solving each future") as progress:
        futures = futures_for(model, arguments.futures, arguments.seed)
        found = risk_of(model, plan, futures, progress)
    _show(found, model.publisher.name, Term.of(model.publisher), output)
    output.document(asdict(found) | {"warnings": output.warnings})
    for path in arguments.table:
        write_table(path, found.records())


def _show(found: Risk, name: str, term: Term, output: Output) -> None:
    low, mid, high = (term.labelled(rounded(each, 0)) for each in asdict(found.cash).values())
    owing = [line for line in found.contracts if line.owes]
    at_risk = sorted((line for line in owing if line.is_at_risk), key=lambda line: -line.cost.high)
    spread = "the log's own backtest" if found.is_calibrated else "the default spread"
    facts = {
        "cash": f"{mid}, and in eight futures of ten {low} to {high}",
        "at risk": f"{len(at_risk)} of {len(owing)} lines",
        "futures": f"{found.futures}, by {spread}",
    }
    output.facts(f"Risk for {name}, {term.words}", facts)
    records = [
        {
            "name": line.name,
            "owes": round(line.owes),
            "chance": percent(line.chance_short),
            "short": round(line.short.mid),
            "short, at worst": round(line.short.high),
            "cost": rounded(line.cost.mid, 0),
            "cost, at worst": rounded(line.cost.high, 0),
        }
        for line in sorted(owing, key=lambda line: (-line.chance_short, -line.cost.high))
        if line.chance_short
    ]
    output.table("Chance of ending over 1% short. One future in ten passes the worst", records)
    advice = [
        {
            "name": line.name,
            "what to do": line.advice,
            "what fits it goes to": ", ".join(
                f"{rival.name} {rival.takes:.0%}" for rival in line.competes_with
            )
            or "itself alone",
        }
        for line in at_risk
    ]
    output.table("Lines at risk", advice)
