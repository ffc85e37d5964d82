"""cvxyield study: each kind returns facts and rows, for the terminal, a table and JSON."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import replace
from typing import Any

from cvxyield.cli import inputs, policies
from cvxyield.cli.output import Output
from cvxyield.errors import InputError
from cvxyield.evaluate import bounds
from cvxyield.evaluate.dynamic import DynamicProgram
from cvxyield.evaluate.fluid import fluid_limit
from cvxyield.evaluate.quadrature import descend, dual_by_quadrature
from cvxyield.market.publisher import Publisher
from cvxyield.report.export import write_table
from cvxyield.studies.efficiency import FAMILIES, relative_efficiency, simulated_efficiency
from cvxyield.studies.estimation import estimation_study
from cvxyield.studies.policies import compare_policies
from cvxyield.studies.sampling import sampling_error

Findings = tuple[dict[str, Any], list[dict[str, Any]]]
_SHARES = (0.05, 0.2032, 0.5, 0.8)


def run(arguments: Namespace, output: Output) -> None:
    inputs.check_outputs(arguments)
    if arguments.checkpoint and arguments.kind not in ("estimation", "sampling"):
        raise InputError(
            "only the estimation and sampling studies keep a checkpoint; leave out --checkpoint"
        )
    if arguments.kind != "policies" and (arguments.policies or arguments.replay or arguments.bids):
        raise InputError("--policies, --replay and --bids belong to --kind policies; add that")
    title, study = _STUDIES[arguments.kind]
    facts, rows = study(arguments, output)
    if facts:
        output.facts(title, facts)
    output.table("Results" if facts else title, rows)
    document = {"kind": arguments.kind, **facts, "rows": rows}
    if arguments.kind == "estimation":
        document["efficiency"] = _efficiency(arguments, output)[1]
        output.table(_STUDIES["efficiency"][0], document["efficiency"])
    output.document(document)
    for path in arguments.table:
        write_table(path, rows, facts)


def _horizon(arguments: Namespace, default: int = 100_000) -> int:
    return default if arguments.impressions is None else arguments.impressions


def _population(arguments: Namespace) -> Publisher:
    """The publisher, for a study of its user types and the paper's own problem."""
    publisher = inputs.load_publisher(arguments)
    publisher.check_is_papers(f"the {arguments.kind} study")
    if (
        arguments.scenarios
        or arguments.min_quality
        or arguments.min_total_quality is not None
        or publisher.constraints
    ):
        raise InputError(
            f"the {arguments.kind} study takes user types without constraints; "
            "leave out scenarios and floors"
        )
    return publisher if arguments.gamma is None else replace(publisher, gamma=arguments.gamma)


def _estimation(arguments: Namespace, output: Output) -> Findings:
    options = inputs.given(
        sizes=arguments.sizes, replications=arguments.replications, samples=arguments.samples
    )
    with output.working("Replicating") as progress, inputs.executor(arguments) as executor:
        study = estimation_study(
            _population(arguments),
            **options,
            seed=arguments.seed,
            executor=executor,
            checkpoint=arguments.checkpoint,
            progress=progress,
        )
    rows: list[dict[str, Any]] = []
    for row in study.rows:
        rows.append({"size": row.size})
        for name, estimate in ("est", row.est), ("pd", row.pd):
            loss = 100 * (1 - estimate.mean / study.optimum) if study.optimum else None
            rows[-1] |= {
                f"{name}_mean": estimate.mean,
                f"{name}_loss_percent": loss,
                f"{name}_deviation": estimate.deviation,
            }
    return {"optimum": study.optimum, "replications": study.replications}, rows


def _efficiency(arguments: Namespace, _: Output) -> Findings:
    return {}, [
        {
            "family": family,
            "share": share,
            "formula": relative_efficiency(share, family),
            "monte_carlo": simulated_efficiency(share, family, seed=arguments.seed),
        }
        for family in FAMILIES
        for share in _SHARES
    ]


def _sampling(arguments: Namespace, output: Output) -> Findings:
    model = inputs.build_model(arguments, output)
    rows = []
    sizes = arguments.sizes or [10_000]
    with output.working("Replicating") as progress, inputs.executor(arguments) as executor:
        for size in sizes:
            checkpoint = arguments.checkpoint and arguments.checkpoint + (
                f".{size}" if len(sizes) > 1 else ""
            )
            options = inputs.given(
                replications=arguments.replications, executor=executor, checkpoint=checkpoint
            )
            error = sampling_error(model, size, **options, seed=arguments.seed, progress=progress)
            means = {"in_sample": error.in_sample.mean, "out_of_sample": error.out_of_sample.mean}
            rows.append(
                {
                    "size": size,
                    "replications": error.replications,
                    "unsolved": error.unsolved,
                    **means,
                    "optimum_low": error.low,
                    "optimum_high": error.high,
                }
            )
    return {}, rows


def _policies(arguments: Namespace, output: Output) -> Findings:
    inputs.check_replay(arguments)
    options = inputs.given(
        policies=arguments.policies and list(map(policies.entry, arguments.policies))
    )
    model = inputs.build_model(arguments, output)
    plan = inputs.solve(model, arguments, output)
    if arguments.replay:
        options |= inputs.recording(model.publisher, arguments)
    else:
        options |= {"impressions": arguments.impressions}
    with output.working("Simulating") as progress, inputs.executor(arguments) as executor:
        found = compare_policies(
            model,
            plan,
            **options,
            runs=arguments.runs,
            seed=arguments.seed,
            executor=executor,
            progress=progress,
        )
    first = next(iter(found.simulations.values()))
    return {
        "impressions": first.impressions,
        "runs": len(first.values),
        "hindsight": found.hindsight.mean,
    }, found.records()


def _bounds(arguments: Namespace, output: Output) -> Findings:
    model = inputs.build_model(arguments, output)
    impressions = _horizon(arguments)
    model.publisher.check_is_papers("the guarantee")
    shares = model.publisher.shares
    targeting = bounds.targeting(model.publisher, model.scenarios)
    facts = {
        "impressions": impressions,
        "loss_constant": bounds.loss_constant(shares),
        "guaranteed_share": bounds.guaranteed_share(shares, impressions),
        "targeting_shortfall": targeting.shortfall,
        "targeting": str(targeting),
    }
    return facts, [
        {
            "left_over_fraction": fraction,
            "printed_bound": bounds.left_over_bound(shares, impressions, fraction),
            "binomial_bound": bounds.left_over_chance(shares, impressions, fraction),
        }
        for fraction in (0.01, 0.02, 0.05, 0.1, 0.2)
    ]


def _fluid(arguments: Namespace, output: Output) -> Findings:
    model = inputs.build_model(arguments, output)
    limit = fluid_limit(model, arguments.bid_prices or inputs.solve(model, arguments, output))
    totals = limit.totals
    rows = zip(
        model.publisher.names,
        totals.delivery.tolist(),
        totals.average_quality.tolist(),
        totals.off_target.tolist(),
        strict=True,
    )
    facts = {
        "yield": limit.value,
        "revenue": totals.revenue,
        "quality": float(totals.quality.sum()),
    }
    return facts, [
        dict(zip(("name", "delivery", "average_quality", "off_target"), row, strict=True))
        for row in rows
    ]


def _dynamic(arguments: Namespace, output: Output) -> Findings:
    model = inputs.build_model(arguments, output, 1000)
    with output.working("Solving the dynamic program"):
        program = DynamicProgram(model, _horizon(arguments, 20))
    # The bound must be for the whole numbers of impressions that this short horizon books.
    plan = inputs.solve(
        model.with_scenarios(model.scenarios, program.booked / program.impressions),
        arguments,
        output,
    )
    values = {
        "static policy": program.static_value(plan),
        "dynamic program": program.value,
        "upper bound": plan.upper_bound,
    }
    return {"impressions": program.impressions}, [
        {"name": name, "yield": value} for name, value in values.items()
    ]


def _quadrature(arguments: Namespace, output: Output) -> Findings:
    publisher = _population(arguments)
    with output.working("Integrating"):
        if arguments.bid_prices:
            point = dual_by_quadrature(publisher, arguments.bid_prices)
        else:
            point = descend(publisher)
    rows = zip(
        publisher.names,
        point.bid_prices.tolist(),
        point.forward.tolist(),
        point.backward.tolist(),
        strict=True,
    )
    return {"dual_value": point.value}, [
        dict(zip(("name", "bid_price", "forward", "backward"), row, strict=True)) for row in rows
    ]


_STUDIES = {
    "estimation": ("Fitted model (EST) against the sample's own prices (PD)", _estimation),
    "efficiency": ("Relative efficiency of the sample quantile", _efficiency),
    "sampling": ("Sample-average error, with a 95% interval for the true optimum", _sampling),
    "policies": ("Policies against hindsight, with 95% intervals", _policies),
    "bounds": ("Guarantees for the static policy", _bounds),
    "fluid": ("Fluid limit", _fluid),
    "dynamic": ("Exact expected yields", _dynamic),
    "quadrature": ("The dual by quadrature, with its one-sided derivatives", _quadrature),
}
