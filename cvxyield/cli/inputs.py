"""From the model options, which most commands share, to a model and a plan."""

from __future__ import annotations

import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, redirect_stdout, suppress
from functools import partial
from pathlib import Path
from typing import Any

from cvxyield.cli.output import Output
from cvxyield.cli.tables import table_options
from cvxyield.cluster import open_client
from cvxyield.errors import InputError, located
from cvxyield.evaluate.tasks import open_executor
from cvxyield.files import check_writable
from cvxyield.io.bids import read_bids
from cvxyield.io.impressions import read_scenarios
from cvxyield.io.models import LogReader, load_with
from cvxyield.io.partitions import read_partitions
from cvxyield.io.prebid import check_fields
from cvxyield.limits import whole_number
from cvxyield.market.publisher import Publisher
from cvxyield.market.traffic.partitions import Partitions
from cvxyield.model import constraints
from cvxyield.model.model import Model
from cvxyield.pricing.plan import Plan
from cvxyield.report.export import FIGURE_SUFFIXES, TABLE_SUFFIXES, check_destination
from cvxyield.solve.backends import solver_name
from cvxyield.studies import oversold
from cvxyield.studies.warm_up import load_kernels

SAMPLES = 100_000
_INPUTS = ("model", "scenarios", "contracts", "log", "bids", "outcomes", "replay", "proposals")


def given(**values: Any) -> dict[str, Any]:
    """The options that the user set."""
    return {key: value for key, value in values.items() if value is not None}


def check_outputs(arguments: Namespace) -> None:
    """Refuse a bad destination before the work, and never write over an input."""
    options = vars(arguments)
    tables = options.get("table", [])
    plots = [path for key in ("plot", "gap_plot") if (path := options.get(key))]
    out = options.get("out")
    for_ad_server = [*options.get("pacing_curves", []), *options.get("pricing_rules", [])]
    for path in tables:
        check_destination(path, TABLE_SUFFIXES)
    for plot in plots:
        check_destination(plot, FIGURE_SUFFIXES)
    inputs = {Path(options[key]).resolve() for key in _INPUTS if options.get(key)}
    outs = out if isinstance(out, list) else [out]
    for path in filter(None, [*tables, *plots, *for_ad_server, *outs]):
        check_writable(path)
        if Path(path).resolve() in inputs:
            raise InputError(f"{path}: is also an input; write to another file")


def load_publisher(arguments: Namespace, read_log: LogReader = read_scenarios) -> Publisher:
    check_outputs(arguments)
    solver_name(arguments.solver)
    return load_with(
        arguments.model,
        table_options(arguments),
        arguments.penalty,
        exchange=not arguments.no_exchange,
        forecast=arguments.scenarios,
        read_log=read_log,
        shortfall=arguments.shortfall,
    )


def build_model(
    arguments: Namespace,
    output: Output,
    samples: int = SAMPLES,
    read_log: LogReader = read_scenarios,
) -> Model:
    with output.working("Reading the model"):
        publisher = load_publisher(arguments, read_log)
    return model_of(publisher, arguments, output, samples, read_log)


def model_of(
    publisher: Publisher,
    arguments: Namespace,
    output: Output,
    samples: int = SAMPLES,
    read_log: LogReader = read_scenarios,
) -> Model:
    with output.working("Preparing scenarios"):
        log = None if publisher.types else publisher.log
        if isinstance(publisher.log, Partitions):
            log = publisher.log
        elif arguments.scenarios and not publisher.horizon.is_dated:
            log = read_log(arguments.scenarios, publisher)
        if log is None:
            scenarios = publisher.sample(
                samples if arguments.samples is None else arguments.samples, arguments.seed
            )
        elif arguments.samples is None:
            scenarios = log
        else:
            count = whole_number("--samples", arguments.samples, 1, 10**15)
            scenarios = publisher.book.fewer_rows(log, count)
        model = Model(publisher, scenarios, arguments.gamma)
    # A flag takes the place of the model's own floor.
    for name, floor in arguments.min_quality:
        with suppress(InputError):
            model.remove(f"quality floor {name}")
        with located("--min-quality"):
            constraints.quality_floor(model, floor, name)
    if arguments.min_total_quality is not None:
        with suppress(InputError):
            model.remove("total quality floor")
        with located("--min-total-quality"):
            constraints.total_quality_floor(model, arguments.min_total_quality)
    for ready in constraints.pacing, constraints.schedule:
        if (tolerance := getattr(arguments, kind := ready.__name__)) is not None:
            for name in f"{kind} floor", f"{kind} cap":
                with suppress(InputError):
                    model.remove(name)
            with located(f"--{kind}"):
                ready(model, tolerance)
    model.first = arguments.first or model.first
    return model


def solved_even_if_oversold(
    arguments: Namespace, output: Output, model: Model | None = None
) -> tuple[Model, Plan]:
    """Where the book cannot be filled, each line with a rate may end short at the cost of it."""
    return oversold.solved_even_if_oversold(
        model or build_model(arguments, output),
        lambda model: solve(model, arguments, output),
        lambda publisher: model_of(publisher, arguments, output),
    )


def fillable_model(arguments: Namespace, output: Output) -> Model:
    """For a study that lets an oversold book end short by itself.

    Ready constraints such as a schedule depend on which lines may, so those are made anew here.
    """
    model = build_model(arguments, output)
    with output.working("Loading the kernels (the first run compiles them)"):
        load_kernels(model)
    return solved_even_if_oversold(arguments, output, model)[0] if model.is_customised else model


@contextmanager
def model_on_cluster(arguments: Namespace, output: Output) -> Iterator[Model]:
    """With --scheduler, the workers read and keep the log for as long as this lasts."""
    if not arguments.scheduler:
        yield build_model(arguments, output)
        return
    if arguments.samples is not None:
        raise InputError("a cluster solves on the whole log; leave out --samples or --scheduler")
    with open_client(arguments.scheduler) as client:
        model = build_model(arguments, output, read_log=partial(read_partitions, client=client))
        if not isinstance(model.scenarios, Partitions):
            raise InputError(
                "a cluster solves on a log; give its folder of Parquet parts as --scenarios FOLDER"
            )
        yield model


def solve(model: Model, arguments: Namespace, output: Output) -> Plan:
    with output.working("Loading the kernels (the first run compiles them)"):
        load_kernels(model)
    solving = {
        key: getattr(arguments, key) for key in ("solver", "method", "tolerance", "time_limit")
    }
    if arguments.verbose:
        with redirect_stdout(sys.stderr):
            return model.solve(**solving, verbose=True)
    with output.working(f"Solving on {len(model.scenarios):,} scenarios"):
        return model.solve(**solving)


def solve_and_save(model: Model, arguments: Namespace, output: Output) -> Plan:
    plan = solve(model, arguments, output)
    if arguments.out:
        plan.save(arguments.out)
        output.note(f"Saved the plan to {arguments.out}")
    return plan


def bid_format(publisher: Publisher, arguments: Namespace) -> dict[str, Any]:
    return (
        {"currency": publisher.currency}
        | dict(publisher.bid_format)
        | ({"price_unit": arguments.price_unit} if arguments.price_unit else {})
    )


def floor_fields(arguments: Namespace) -> dict[str, str]:
    """From each of Prebid's fields to its column, which by default has the field's name."""
    pairs = [text.partition("=")[::2] for text in arguments.floor_field]
    if pairs:
        check_fields([field for field, _ in pairs])
    return {field: column or field for field, column in pairs}


def check_replay(arguments: Namespace) -> None:
    if arguments.replay and (
        arguments.impressions is not None or vars(arguments).get("horizon_spread")
    ):
        raise InputError(
            "a replay's horizon is its log; leave out --impressions and --horizon-spread"
        )
    if arguments.bids and not arguments.replay:
        raise InputError("--bids belongs to a replay; add --replay LOG")


def recording(publisher: Publisher, arguments: Namespace) -> dict[str, Any]:
    """The `log` and the `bids` of --replay."""
    bids = read_bids(arguments.bids or arguments.replay, **bid_format(publisher, arguments))
    return {"log": read_scenarios(arguments.replay, publisher), "bids": bids}


def executor(arguments: Namespace) -> AbstractContextManager[Any]:
    return open_executor(whole_number("--workers", arguments.workers, 1, 1024), arguments.scheduler)
