"""Commands and their options. Only the standard library loads here, so that `--help` is quick."""

from __future__ import annotations

from argparse import SUPPRESS, Action, ArgumentParser
from typing import Any

from cvxyield.cli import options

STUDIES = {
    "estimation": "EST against PD (the default)",
    "efficiency": "the formulas of relative efficiency",
    "sampling": "the sample average's error",
    "policies": "each policy's loss against hindsight",
    "bounds": "the static policy's guarantees",
    "fluid": "a plan's fluid limit",
    "dynamic": "the dynamic program",
    "quadrature": "the dual and its derivatives",
}


def build_parser() -> ArgumentParser:
    parser = ArgumentParser(
        prog="cvxyield",
        description="Plan and deliver guaranteed contracts against an ad exchange. "
        "Try: cvxyield solve example",
        epilog="Exit codes: 0 done, 2 bad input, 3 infeasible, 4 the solver failed.",
    )
    parser.add_argument(
        "--version", action=_Version, nargs=0, default=SUPPRESS, help="show the version and exit"
    )
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary, add_options in (
        ("solve", "find a certified plan", _solve),
        ("simulate", "run a policy on fresh impressions, or replay a log", _simulate),
        ("forecast", "show the traffic to come, with its ranges", _forecast),
        ("risk", "give each line's chance of ending short", _risk),
        ("quote", "price a new contract, or choose among proposals", _quote),
        ("avails", "show what is left to sell, by segment and period", _avails),
        ("frontier", "trace revenue against quality", _frontier),
        ("compare", "compare solvers and formulations", _compare),
        ("bench", "compare policies on the standard suite", _bench),
        ("export", "write files for an ad server, for Prebid or for another solver", _export),
        ("report", "write a self-contained HTML report", _report),
        ("fit", "fit a model to logs", _fit),
        ("decide", "serve a policy's decisions as JSON Lines", _decide),
        ("study", "run the paper's experiments and exact evaluations", _study),
    ):
        description = summary[0].upper() + summary[1:] + "."
        command = commands.add_parser(
            name, help=summary, description=description, allow_abbrev=False
        )
        add_options(command)
        options.shorten_usage(command)
    return parser


class _Version(Action):
    def __call__(self, parser: ArgumentParser, *_: Any, **__: Any) -> None:
        from importlib.metadata import version

        print(f"cvxyield {version('cvxyield')}")
        parser.exit()


def _solve(parser: ArgumentParser) -> None:
    options.add_model(parser)
    options.add_plan_out(parser)
    options.add_table(parser, "the contracts")
    parser.add_argument(
        "--scheduler", metavar="ADDRESS", help="have a Dask cluster read and keep a Parquet folder"
    )


def _forecast(parser: ArgumentParser) -> None:
    options.add_by(parser, "give a range for each value of this column")
    options.add_table(parser, "the segments")
    options.add_plot(parser, "a fan chart")
    options.add_model(parser)


def _risk(parser: ArgumentParser) -> None:
    options.add_futures(parser, 100)
    options.add_table(parser, "the contracts")
    options.add_model(parser)


def _avails(parser: ArgumentParser) -> None:
    options.add_by(parser, "give a cell to each value of this column")
    parser.add_argument(
        "--period", choices=("day", "week", "month"), help="default: the model's dates as one"
    )
    options.add_table(parser, "the cells")
    options.add_model(parser)
    parser.set_defaults(tolerance=1e-7)


def _floor_fields(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--floor-field",
        action="append",
        default=[],
        metavar="FIELD=COLUMN",
        help="set a fixed floor for each value of this column, which is Prebid's FIELD; repeatable",
    )


def _export(parser: ArgumentParser) -> None:
    options.add_model(parser)
    parser.add_argument(
        "--out",
        action="append",
        default=[],
        metavar="FILE",
        help="the primal as .mps, the scenarios as .parquet, "
        "or floors as Prebid's .json, .xlsx or .csv; repeatable",
    )
    for flag, what in (
        ("--pacing-curves", "each line's delivery by day for Ad Manager, as .xlsx, .csv or .json"),
        ("--pricing-rules", "floors that do not overlap for Ad Manager, as .xlsx, .csv or .json"),
    ):
        parser.add_argument(flag, action="append", default=[], metavar="FILE", help=what)
    options.add_by(parser, "a column for the pricing rules (default: those that gain most)")
    _floor_fields(parser)
    parser.add_argument(
        "--minimize", action="store_true", help="minimise minus the yield, as CBC and GLPK need"
    )


def _bench(parser: ArgumentParser) -> None:
    add = parser.add_argument
    options.add_policies(parser, "all")
    add("--instances", type=options.list_of(str), metavar="A,B", help="default: all; see --list")
    add("--suite", metavar="NAME", help="cvxyield-suite-3 (default) or cvxyield-suite-2")
    add("--list", action="store_true", help="describe the instances, and run nothing")
    add(
        "--runs",
        type=options.count,
        default=5,
        metavar="K",
        help="runs of each instance (default 5)",
    )
    add(
        "--data",
        metavar="FOLDER",
        help="of the paper's publishers (default: $CVXYIELD_DATA or ../shared/data)",
    )
    add(
        "--books",
        metavar="FOLDER",
        help="of traffic.parquet (default: $CVXYIELD_BOOKS or ../shared/books)",
    )
    options.add_table(parser, "the rows")
    options.add_json(parser)
    options.add_executor(parser, resumable=False)


def _simulate(parser: ArgumentParser) -> None:
    options.add_model(parser)
    options.add_plan_out(parser)
    options.add_runs(parser, "the model's, else 1000000", 3)
    add = parser.add_argument
    add(
        "--policy",
        default="static",
        metavar="POLICY",
        help=f"{options.POLICY_HELP} (default static)",
    )
    add(
        "--horizon-spread",
        type=options.number,
        default=0.0,
        metavar="PART",
        help="make the horizon uniform within this part of N",
    )
    options.add_replay(parser)
    options.add_executor(parser, resumable=False)


def _quote(parser: ArgumentParser) -> None:
    options.add_model(parser)
    add = parser.add_argument
    asked = parser.add_mutually_exclusive_group(required=True)
    asked.add_argument("--count", type=options.count, metavar="N", help="the impressions to book")
    asked.add_argument("--proposals", metavar="FILE", help="a list of deals to choose among")
    options.add_table(parser, "the cost by size, or the proposals")
    add(
        "--targeting",
        metavar="RULE",
        help="such as 'device=mobile; hour=9..17' (default: all impressions)",
    )
    add("--start", metavar="DATE", help="of the flight (default: the model's)")
    add("--end", metavar="DATE", help="of the flight, included (default: the model's)")
    add("--frequency-cap", metavar="CAP", help="such as 3/day (default: none)")
    add("--unit", help="of the count: clicks or viewable impressions (default: impressions)")
    add("--consumes", metavar="COLUMN", help="what one impression adds to the count (default: 1)")
    parser.set_defaults(tolerance=1e-7)


def _frontier(parser: ArgumentParser) -> None:
    options.add_model(parser)
    options.add_plan_out(parser)
    parser.add_argument(
        "--gammas",
        type=options.list_of(options.number),
        metavar="0,0.01,1,inf",
        help="default: 15 from 0 to inf",
    )
    options.add_table(parser, "the points")
    options.add_plot(parser, "the frontier")
    options.add_executor(parser, resumable=True)


def _compare(parser: ArgumentParser) -> None:
    options.add_model(parser, "2000")
    options.add_plan_out(parser)
    parser.add_argument(
        "--solvers",
        type=options.list_of(str),
        metavar="ECOS,SCS",
        help="default ECOS,SCS,CLARABEL,HIGHS; your own as module:name",
    )
    parser.add_argument(
        "--methods",
        type=options.list_of(str),
        metavar="primal,dual",
        help="default primal,dual,fast",
    )
    parser.add_argument(
        "--sizes",
        type=options.list_of(options.count),
        metavar="1000,10000",
        help="sample sizes (default: --samples)",
    )
    options.add_repeated(
        parser, "--option", "SOLVER.KEY=VALUE", str, "a solver's own option, over the defaults"
    )
    options.add_table(parser, "the rows")
    options.add_plot(parser, "the performance profile")
    options.add_plot(parser, "each solver's gap against time", "--gap-plot")


def _report(parser: ArgumentParser) -> None:
    options.add_model(parser)
    _floor_fields(parser)
    parser.add_argument("--out", required=True, metavar="REPORT.html", help="the file to write")
    options.add_runs(parser, "100000", 3)
    options.add_policies(parser, "static, mirror-descent and contracts-first")
    options.add_futures(parser, None, "100, or 30 with qualities")


def _fit(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("contracts", metavar="CONTRACTS", help=f"a contract list, or {options.MODEL_HELP}")
    add("--log", "--scenarios", metavar="FILE", help="the impression log (default: the model's)")
    add("--bids", metavar="FILE", help="the bid log (default: keep the model's exchange)")
    add("--outcomes", metavar="FILE", help="a test of floors, in place of a bid log")
    add("--out", required=True, metavar="MODEL.toml", help="the model to write")
    add(
        "--impressions",
        type=options.count,
        metavar="N",
        help="the horizon, needed if contracts are counts",
    )
    add(
        "--rule",
        choices=("second-price", "first-price"),
        help="what a winner pays (default: second-price, or the file's)",
    )
    add(
        "--price-unit",
        metavar="UNIT",
        help="of the bids: impression (default), cpm, micros or cpm-micros",
    )
    add(
        "--revenue-share",
        type=options.number,
        default=0.0,
        metavar="PART",
        help="the part that the exchange keeps",
    )
    add(
        "--reserve",
        type=options.number,
        metavar="PRICE",
        help="a fixed reserve, in the unit of the bids",
    )
    add(
        "--grid",
        type=options.count,
        default=100,
        metavar="N",
        help="points on the revenue curve (default 100)",
    )
    add(
        "--segment",
        action="append",
        default=[],
        metavar="COLUMN",
        help="keep this log column in the types; repeatable",
    )
    add(
        "--by",
        action="append",
        metavar="COLUMN",
        help="fit one curve for each value of this column; "
        "if repeated, choose the segments from these columns",
    )
    add(
        "--shading",
        type=options.number,
        metavar="PART",
        help="how far first-price buyers bid under their value",
    )
    add(
        "--bands", type=options.count, metavar="N", help="fit one curve for each of N quality bands"
    )
    options.add_json(parser)
    options.add_reading(parser)


def _decide(parser: ArgumentParser) -> None:
    options.add_model(
        parser, what=f"a plan saved by `solve --out`, or {options.MODEL_HELP}", prints_json=False
    )
    add = parser.add_argument
    add(
        "--policy",
        choices=options.POLICIES,
        help="default static; all but it and mirror-descent need a model",
    )
    add("--no-forecast", action="store_true", help="start replan knowing nothing of the traffic")
    add(
        "--impressions",
        type=options.count,
        metavar="N",
        help="the horizon; needed unless the model or the state has one",
    )
    add(
        "--in-flight",
        type=options.count,
        metavar="N",
        help="decisions that may await their outcome at once (default 1)",
    )
    add("--state", metavar="FILE", help="keep the counts here, and resume from it")
    add(
        "--fsync",
        action="store_true",
        help="wait for the disk at each line, to survive a power cut too",
    )
    parser.set_defaults(seed=None)


def _study(parser: ArgumentParser) -> None:
    """Each kind's own options come first, in a group that names it."""
    kinds = "; ".join(f"{kind}: {result}" for kind, result in STUDIES.items())
    parser.add_argument(
        "--kind", choices=STUDIES, default="estimation", metavar="KIND", help=f"one of {kinds}"
    )
    options.add_table(parser, "the rows")

    replicated = parser.add_argument_group("for estimation and sampling")
    replicated.add_argument(
        "--sizes", type=options.list_of(options.count), metavar="100,1000", help="training sizes"
    )
    replicated.add_argument(
        "--replications",
        type=options.count,
        metavar="K",
        help="training sets per size (estimation: 50, sampling: 20)",
    )

    simulated = parser.add_argument_group(
        "for policies", "--impressions is also for bounds and dynamic."
    )
    options.add_runs(simulated, "100000 or a dated model's; for dynamic, 20", 10)
    options.add_policies(simulated, "the first four")
    options.add_replay(simulated)

    at_prices = parser.add_argument_group("for fluid and quadrature")
    at_prices.add_argument(
        "--bid-prices",
        type=options.list_of(options.number),
        metavar="V1,V2",
        help="evaluate these in place of the plan's",
    )

    parallel = parser.add_argument_group("for estimation, sampling and policies")
    options.add_executor(parallel, resumable=True)
    options.add_model(parser, nargs="?", default="example")
