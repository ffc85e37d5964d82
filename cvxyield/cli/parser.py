"""Commands and their options. Only the standard library loads here, so that `--help` is quick."""

from __future__ import annotations

from argparse import SUPPRESS, Action, ArgumentParser, ArgumentTypeError
from collections.abc import Callable
from typing import Any

POLICIES = ("static", "resolve", "mirror-descent", "contracts-first", "replan")
STUDIES = ("estimation", "efficiency", "sampling", "policies", "bounds", "fluid", "dynamic", "quadrature")
_POLICY = f"one of {', '.join(POLICIES)}, high-water-mark and weighted-prices, or your own as module:name"
_MODEL = "a TOML model, a pubN-ads.txt with its siblings, 'example' or 'dated-example'"


def build_parser() -> ArgumentParser:
    parser = ArgumentParser(
        prog="cvxyield",
        description="Plan and deliver guaranteed contracts against an ad exchange. Try: cvxyield solve example",
        epilog="Exit codes: 0 done, 2 bad input, 3 infeasible, 4 the solver failed.",
    )
    parser.add_argument("--version", action=_Version, nargs=0, default=SUPPRESS, help="show the version and exit")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary, add_options in (
        ("solve", "find a certified plan", _solve),
        ("simulate", "run a policy on fresh impressions, or replay a log", _simulate),
        ("quote", "price a new contract", _quote),
        ("frontier", "trace revenue against quality", _frontier),
        ("compare", "compare solvers and formulations", _compare),
        ("bench", "compare policies on the standard suite", _bench),
        ("export", "write the primal as MPS, or the scenarios as Parquet", _export),
        ("report", "write a self-contained HTML report", _report),
        ("fit", "fit a model to logs", _fit),
        ("decide", "serve a policy's decisions as JSON Lines", _decide),
        ("study", "run the paper's experiments and exact evaluations", _study),
    ):
        add_options(commands.add_parser(name, help=summary, description=summary.capitalize() + ".", allow_abbrev=False))
    return parser


class _Version(Action):
    def __call__(self, parser: ArgumentParser, *_: Any, **__: Any) -> None:
        from importlib.metadata import version

        print(f"cvxyield {version('cvxyield')}")
        parser.exit()


def _count(text: str) -> int:
    try:
        number = int(text) if text.isdigit() else float(text)
        if number == int(number):
            return int(number)
    except (ValueError, OverflowError):
        pass
    raise ArgumentTypeError(f"{text!r} is not a whole number; write it like 1000000 or 1e6")


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is not a number; write it like 0.5") from None


def _list(kind: Callable[[str], Any]) -> Callable[[str], list[Any]]:
    return lambda text: [kind(part.strip()) for part in text.split(",")]


def _pair(form: str, kind: Callable[[str], Any]) -> Callable[[str], tuple[str, Any]]:
    def parse(text: str) -> tuple[str, Any]:
        name, _, value = text.rpartition("=")
        if not name or not value:
            raise ArgumentTypeError(f"{text!r} is not of the form {form}")
        return name, kind(value)

    return parse


def _repeated(parser: Any, flag: str, form: str, kind: Callable[[str], Any], help: str) -> None:
    parser.add_argument(
        flag, action="append", default=[], type=_pair(form, kind), metavar=form, help=f"{help}; repeatable"
    )


def _model_options(
    parser: ArgumentParser, samples: str = "100000", what: str = _MODEL, *, prints_json: bool = True, **model: Any
) -> None:
    parser.add_argument("model", metavar="MODEL", help=what, **model)
    group = parser.add_argument_group("model options")
    add = group.add_argument
    add("--scenarios", metavar="FILE", help="solve on this impression log")
    add(
        "--samples",
        type=_count,
        metavar="N",
        help=f"scenarios to sample (default {samples}); of a log, its first N rows",
    )
    add("--seed", type=_count, default=0, metavar="S", help="seed of all randomness (default 0)")
    add("--gamma", type=_number, metavar="G", help="weight on quality, or inf (default: the model's, else 1)")
    add("--penalty", type=_number, metavar="T", help="penalty of an off-target impression, for every contract")
    add("--no-exchange", action="store_true", help="leave the exchange out")
    _repeated(group, "--min-quality", "NAME=Q", _number, "floor on a contract's average quality")
    add("--min-total-quality", type=_number, metavar="Q", help="floor on quality per arriving impression")
    add("--pacing", type=_number, metavar="PART", help="deliver evenly: each day within this part of its due")
    add("--solver", metavar="NAME", help="an installed cvxpy solver (default CLARABEL)")
    add("--method", choices=("auto", "fast", "primal", "dual"), default="auto", help="fast is the large-sample method")
    add("--tolerance", type=_number, default=1e-6, metavar="GAP", help="relative gap to reach (default 1e-6)")
    add("--time-limit", type=_number, metavar="SECONDS", help="give up on a solve after this long")
    if prints_json:
        _json(parser)
    _table_options(parser)


def _table_options(parser: ArgumentParser) -> None:
    group = parser.add_argument_group(
        "reading tables", "Put contracts., log., bids. or curve. first to name one table."
    )
    for flag, form, help in (
        ("--column", "ROLE=HEADER", "the column that plays a role, as in count=Goal; no header means none"),
        ("--table-option", "KEY=VALUE", "how to read, as in decimal=, or sheet=March or requests=1e6"),
    ):
        group.add_argument(flag, action="append", default=[], type=_setting, metavar=form, help=f"{help}; repeatable")


def _setting(text: str) -> tuple[str, str]:
    key, equals, value = text.partition("=")
    if not key or not equals:
        raise ArgumentTypeError(f"{text!r} needs an equals sign, as in count=Goal")
    return key.strip(), value


def _json(parser: ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print one JSON document")


def _plan_out(parser: ArgumentParser) -> None:
    parser.add_argument("--out", metavar="PLAN.json", help="save the plan")


def _table(parser: ArgumentParser, what: str) -> None:
    parser.add_argument(
        "--table", action="append", default=[], metavar="FILE", help=f"write {what} as .csv or .md; repeatable"
    )


def _plot(parser: ArgumentParser, what: str) -> None:
    parser.add_argument("--plot", metavar="FILE", help=f"draw {what} as .png, .svg or .pdf")


def _runs(parser: ArgumentParser, impressions: str, runs: int) -> None:
    parser.add_argument("--impressions", type=_count, metavar="N", help=f"the horizon (default: {impressions})")
    parser.add_argument("--runs", type=_count, default=runs, metavar="K", help=f"simulated runs (default {runs})")


def _executor(parser: ArgumentParser, *, resumable: bool) -> None:
    parser.add_argument("--workers", type=_count, default=1, metavar="N", help="local processes (default 1)")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="run on a Dask cluster")
    if resumable:
        parser.add_argument("--checkpoint", metavar="FILE", help="keep finished work here, and resume from it")


def _solve(parser: ArgumentParser) -> None:
    _model_options(parser)
    _plan_out(parser)
    _table(parser, "the contracts")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="have a Dask cluster read and keep a Parquet folder")


def _export(parser: ArgumentParser) -> None:
    _model_options(parser)
    parser.add_argument(
        "--out",
        action="append",
        required=True,
        metavar="FILE",
        help="the primal as .mps, or the scenarios as .parquet; repeatable",
    )


def _bench(parser: ArgumentParser) -> None:
    add = parser.add_argument
    _policies(parser, "all seven")
    add("--instances", type=_list(str), metavar="A,B", help="default: all; see --list")
    add("--list", action="store_true", help="describe the instances, and run nothing")
    add("--runs", type=_count, default=5, metavar="K", help="runs of each instance (default 5)")
    add("--data", metavar="FOLDER", help="of the paper's publishers (default: $CVXYIELD_DATA or ../shared/data)")
    add("--books", metavar="FOLDER", help="of traffic.parquet (default: $CVXYIELD_BOOKS or ../shared/books)")
    _table(parser, "the rows")
    _json(parser)
    _executor(parser, resumable=False)


def _simulate(parser: ArgumentParser) -> None:
    _model_options(parser)
    _plan_out(parser)
    _runs(parser, "the model's, else 1000000", 3)
    add = parser.add_argument
    add("--policy", default="static", metavar="POLICY", help=f"{_POLICY} (default static)")
    add(
        "--horizon-spread",
        type=_number,
        default=0.0,
        metavar="PART",
        help="make the horizon uniform within this part of N",
    )
    _replay(parser)
    _executor(parser, resumable=False)


def _replay(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--replay", metavar="LOG", help="run over this impression log in order, against its real bids")
    add("--bids", metavar="FILE", help="the bids of the replayed log (default: columns of LOG)")
    add("--price-unit", metavar="UNIT", help="of the replayed bids (default: the model's)")


def _policies(parser: ArgumentParser, default: str) -> None:
    parser.add_argument("--policies", type=_list(str), metavar="A,B", help=f"each {_POLICY} (default: {default})")


def _quote(parser: ArgumentParser) -> None:
    _model_options(parser)
    add = parser.add_argument
    add("--count", type=_count, required=True, metavar="N", help="the impressions to book")
    add("--targeting", metavar="RULE", help="such as 'device=mobile; hour=9..17' (default: all impressions)")
    add("--start", metavar="DATE", help="of the flight (default: the model's)")
    add("--end", metavar="DATE", help="of the flight, included (default: the model's)")
    parser.set_defaults(tolerance=1e-7)


def _frontier(parser: ArgumentParser) -> None:
    _model_options(parser)
    _plan_out(parser)
    parser.add_argument("--gammas", type=_list(_number), metavar="0,0.01,1,inf", help="default: 15 from 0 to inf")
    _table(parser, "the points")
    _plot(parser, "the frontier")
    _executor(parser, resumable=True)


def _compare(parser: ArgumentParser) -> None:
    _model_options(parser, "2000")
    _plan_out(parser)
    parser.add_argument("--solvers", type=_list(str), metavar="ECOS,SCS", help="default ECOS,SCS,CLARABEL,HIGHS")
    parser.add_argument("--methods", type=_list(str), metavar="primal,dual", help="default primal,dual,fast")
    parser.add_argument("--sizes", type=_list(_count), metavar="1000,10000", help="sample sizes (default: --samples)")
    _repeated(parser, "--option", "SOLVER.KEY=VALUE", str, "a solver's own option, over the defaults")
    _table(parser, "the rows")
    _plot(parser, "the performance profile")


def _report(parser: ArgumentParser) -> None:
    _model_options(parser)
    parser.add_argument("--out", required=True, metavar="REPORT.html", help="the file to write")
    _runs(parser, "100000", 3)
    _policies(parser, "the first four, without resolve above 50 contracts")


def _fit(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("contracts", metavar="CONTRACTS", help=f"a contract list, or {_MODEL}")
    add("--log", "--scenarios", metavar="FILE", help="the impression log (default: the model's)")
    add("--bids", metavar="FILE", help="the bid log (default: keep the model's exchange)")
    add("--out", required=True, metavar="MODEL.toml", help="the model to write")
    add("--impressions", type=_count, metavar="N", help="the horizon, needed if contracts are counts")
    add(
        "--rule",
        choices=("second-price", "first-price"),
        help="what a winner pays (default: second-price, or the file's)",
    )
    add("--price-unit", metavar="UNIT", help="of the bids: impression (default), cpm, micros or cpm-micros")
    add("--revenue-share", type=_number, default=0.0, metavar="PART", help="the part that the exchange keeps")
    add("--reserve", type=_number, metavar="PRICE", help="a fixed reserve, in the unit of the bids")
    add("--grid", type=_count, default=100, metavar="N", help="points on the revenue curve (default 100)")
    add(
        "--segment", action="append", default=[], metavar="COLUMN", help="keep this log column in the types; repeatable"
    )
    add("--by", metavar="COLUMN", help="fit one curve for each value of this column")
    add("--bands", type=_count, metavar="N", help="fit one curve for each of N quality bands")
    _json(parser)
    _table_options(parser)


def _decide(parser: ArgumentParser) -> None:
    _model_options(parser, what=f"a plan saved by `solve --out`, or {_MODEL}", prints_json=False)
    add = parser.add_argument
    add("--policy", choices=POLICIES, help="default static; all but it and mirror-descent need a model")
    add("--no-forecast", action="store_true", help="start replan knowing nothing of the traffic")
    add("--impressions", type=_count, metavar="N", help="the horizon; needed unless the model or the state has one")
    add("--in-flight", type=_count, metavar="N", help="decisions that may await their outcome at once (default 1)")
    add("--state", metavar="FILE", help="keep the counts here, and resume from it")
    add("--fsync", action="store_true", help="wait for the disk at each line, to survive a power cut too")
    parser.set_defaults(seed=None)


def _study(parser: ArgumentParser) -> None:
    _model_options(parser, nargs="?", default="example")
    add = parser.add_argument
    add(
        "--kind",
        choices=STUDIES,
        default="estimation",
        help="default estimation: EST against PD, and relative efficiency",
    )
    add("--sizes", type=_list(_count), metavar="100,1000", help="training sizes (estimation, sampling)")
    add("--replications", type=_count, metavar="K", help="training sets per size (estimation: 50, sampling: 20)")
    add(
        "--bid-prices",
        type=_list(_number),
        metavar="V1,V2",
        help="evaluate these in place of the plan's (fluid, quadrature)",
    )
    _runs(parser, "100000 or a dated model's; for dynamic, 20", 10)
    _policies(parser, "the first four")
    _replay(parser)
    _table(parser, "the rows")
    _executor(parser, resumable=True)
