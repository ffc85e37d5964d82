"""cvxyield simulate"""

from __future__ import annotations

from argparse import Namespace
from typing import Any

from cvxyield.cli import inputs
from cvxyield.cli.output import Output
from cvxyield.errors import InputError
from cvxyield.evaluate.simulator import Simulation, replay, simulate
from cvxyield.io.bids import read_bids
from cvxyield.io.impressions import read_scenarios


def run(arguments: Namespace, output: Output) -> None:
    if arguments.replay and (arguments.impressions is not None or arguments.horizon_spread):
        raise InputError("a replay's horizon is its log; leave out --impressions and --horizon-spread")
    if arguments.bids and not arguments.replay:
        raise InputError("--bids belongs to a replay; add --replay LOG")
    model = inputs.build_model(arguments, output)
    shared = {
        "plan": inputs.solve_and_save(model, arguments, output),
        "policy": arguments.policy,
        "seed": arguments.seed,
    }
    with output.working("Simulating") as progress, inputs.executor(arguments) as executor:
        if arguments.replay:
            bids = read_bids(arguments.bids or arguments.replay, **inputs.bid_format(model.publisher, arguments))
            result = replay(model, read_scenarios(arguments.replay, model.publisher), bids, **shared)
        else:
            horizon = {key: getattr(arguments, key) for key in ("impressions", "runs", "horizon_spread")}
            result = simulate(model, **shared, **horizon, executor=executor, progress=progress)
    estimates = {"yield": result.value, "revenue": result.revenue, "quality": result.quality}
    setting = {"policy": result.policy, "impressions": result.impressions, "runs": len(result.values)}
    verdict = {"upper_bound": result.upper_bound, "share_of_bound": result.share_of_bound, "exact": result.is_exact}
    title = f"Simulation of {model.publisher.name}, per impression (± a 95% interval)"
    output.facts(title, setting | {key: str(estimate) for key, estimate in estimates.items()} | verdict)
    output.table("Contracts", _contracts(result))
    intervals = {
        key: None if estimate.low is None else [estimate.low, estimate.high] for key, estimate in estimates.items()
    }
    means = {key: estimate.mean for key, estimate in estimates.items()}
    output.document(
        setting
        | means
        | verdict
        | {"sold": result.totals.sold, "intervals": intervals, "contracts": _contracts(result)}
    )


def _contracts(result: Simulation) -> list[dict[str, Any]]:
    delivered, totals = result.delivered.mean(axis=0).tolist(), result.totals
    return [
        {
            "name": name,
            "booked": int(result.booked[at]),
            "delivered": int(delivered[at]) if delivered[at].is_integer() else delivered[at],
            "short": float(result.short[:, at].mean()),
            "average_quality": float(totals.average_quality[at]),
            "off_target": float(totals.off_target[at]),
        }
        for at, name in enumerate(result.names)
    ]
