"""cvxyield simulate"""

from __future__ import annotations

from argparse import Namespace
from dataclasses import replace
from functools import partial
from typing import Any

from cvxyield.arrays import tidy
from cvxyield.cli import inputs, policies
from cvxyield.cli.output import Output
from cvxyield.evaluate.estimate import Estimate
from cvxyield.evaluate.simulation import Simulation
from cvxyield.evaluate.simulator import replay, simulate
from cvxyield.report.digits import percent, rounded
from cvxyield.report.summary import Term


def run(arguments: Namespace, output: Output) -> None:
    inputs.check_replay(arguments)
    policy = policies.entry(arguments.policy)
    model = inputs.build_model(arguments, output)
    shared = {
        "plan": inputs.solve_and_save(model, arguments, output),
        "policy": policy,
        "seed": arguments.seed,
    }
    with output.working("Simulating") as progress, inputs.executor(arguments) as executor:
        if arguments.replay:
            result = replay(model, **inputs.recording(model.publisher, arguments), **shared)
        else:
            horizon = {
                key: getattr(arguments, key) for key in ("impressions", "runs", "horizon_spread")
            }
            result = simulate(model, **shared, **horizon, executor=executor, progress=progress)
    estimates = {"yield": result.value, "revenue": result.revenue, "quality": result.quality}
    setting = {
        "policy": result.policy,
        "impressions": result.impressions,
        "runs": len(result.values),
    }
    verdict = {
        "upper_bound": result.upper_bound,
        "share_of_bound": result.share_of_bound,
        "exact": result.is_exact,
    }
    term = replace(Term.of(model.publisher), impressions=result.impressions)
    money = {key: _money(estimates[key], term) for key in ("yield", "revenue")}
    facts = {
        "quality per impression": str(result.quality),
        "share of bound": percent(result.share_of_bound),
    }
    output.facts(
        f"Simulation of {model.publisher.name} (± a 95% interval)",
        setting | money | facts | {"exact": result.is_exact},
    )
    output.table(
        "Contracts, in impressions and as parts of each",
        list(map(partial(_readable, result), _contracts(result))),
    )
    output.table("Constraints: how often and how far runs missed them", _constraints(result))
    intervals = {
        key: None if estimate.low is None else [estimate.low, estimate.high]
        for key, estimate in estimates.items()
    }
    means = {key: estimate.mean for key, estimate in estimates.items()}
    output.document(
        setting
        | means
        | verdict
        | {"sold": result.totals.sold, "intervals": intervals, "contracts": _contracts(result)}
        | {"constraints": _constraints(result), "warnings": result.warnings}
    )


def _money(estimate: Estimate, term: Term) -> str:
    margin = None if estimate.high is None else estimate.high - estimate.mean
    return term.amount(estimate.mean, margin)


def _readable(result: Simulation, record: dict[str, Any]) -> dict[str, Any]:
    counts = [
        "booked",
        "delivered",
        "short",
        *(key for key in ("over", "against_terms", "over_cap") if getattr(result, key).any()),
    ]
    if record["delivered"]:
        off_target_part = record["off_target"] * result.impressions / record["delivered"]
    else:
        off_target_part = None
    return (
        {"name": record["name"]}
        | {key: tidy(round(record[key], 2 * (result.booked.dtype.kind == "f"))) for key in counts}
        | {"off target": percent(off_target_part), "off pace": percent(record["pacing"])}
        | {"average quality": rounded(record["average_quality"], 0)}
        | (
            {"reach": round(record["reach"]), "frequency": rounded(record["frequency"], 2)}
            if result.reach.sum() > 0
            else {}
        )
    )


def _contracts(result: Simulation) -> list[dict[str, Any]]:
    delivered = result.delivered.mean(axis=0).tolist()
    totals = result.totals
    return [
        {
            "name": name,
            "booked": tidy(result.booked[at]),
            "delivered": tidy(delivered[at]),
            "short": float(result.short[:, at].mean()),
            "most_short": tidy(result.short[:, at].max()),
            "over": float(result.over[:, at].mean()),
            "against_terms": float(result.against_terms[:, at].mean()),
            "over_cap": float(result.over_cap[:, at].mean()),
            "reach": float(result.reach[:, at].mean()),
            "frequency": float(result.frequency[:, at].mean()),
            "pacing": float(result.pacing[:, at].mean()),
            "average_quality": float(totals.average_quality[at]),
            "off_target": float(totals.off_target[at]),
        }
        for at, name in enumerate(result.names)
    ]


def _constraints(result: Simulation) -> list[dict[str, Any]]:
    return [
        {
            "name": name,
            "missed": misses.frequency,
            "mean_miss": float(misses.amounts.mean()),
            "worst_miss": float(misses.amounts.max()),
            "worst_part": float(misses.parts.max()),
        }
        for name, misses in result.misses.items()
    ]
