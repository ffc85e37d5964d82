"""The options that several commands share, and how their values are read.

Only the standard library loads here.
"""

from __future__ import annotations

import re
from argparse import ArgumentParser, ArgumentTypeError, _ArgumentGroup
from collections.abc import Callable
from typing import Any

POLICIES = ("static", "resolve", "mirror-descent", "contracts-first", "replan")
POLICY_HELP = (
    f"one of {', '.join(POLICIES)}, high-water-mark and weighted-prices, or your own as module:name"
)
# What an option can be added to.
Options = ArgumentParser | _ArgumentGroup
MODEL_HELP = "a TOML model, a pubN-ads.txt with its siblings, 'example' or 'dated-example'"


def count(text: str) -> int:
    if re.fullmatch(r"[1-9]\d{0,2}(?:([,' ])\d{3}(?:\1\d{3})*|(?:\.\d{3}){2,})", text):
        return int(re.sub(r"\D", "", text))
    if re.fullmatch(r"[1-9]\d{0,2}\.\d{3}", text):
        raise ArgumentTypeError(
            f"the point in {text!r} may mark thousands or decimals; write it like 500000 or 5e5"
        )
    try:
        value = int(text) if text.isdigit() else float(text)
        if value == int(value):
            return int(value)
    except (ValueError, OverflowError):
        pass
    raise ArgumentTypeError(f"{text!r} is not a whole number; write it like 1000000 or 1e6")


def number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is not a number; write it like 0.5") from None


def list_of(kind: Callable[[str], Any]) -> Callable[[str], list[Any]]:
    return lambda text: [kind(part.strip()) for part in text.split(",")]


def _pair(form: str, kind: Callable[[str], Any]) -> Callable[[str], tuple[str, Any]]:
    def parse(text: str) -> tuple[str, Any]:
        name, _, value = text.rpartition("=")
        if not name or not value:
            raise ArgumentTypeError(f"{text!r} is not of the form {form}")
        return name, kind(value)

    return parse


def rate_or_number(text: str) -> float | str:
    return "rate" if text.strip().lower() == "rate" else number(text)


def shorten_usage(parser: ArgumentParser) -> None:
    """Show only what the command cannot do without. Its help lists the rest."""
    words = ["%(prog)s"]
    for action in parser._actions:
        if action.required:
            words += [*action.option_strings[:1], str(action.metavar or action.dest.upper())]
        elif not action.option_strings:
            words.append(f"[{action.metavar}]")
    parser.usage = " ".join([*words, "[options]"])


def add_repeated(
    parser: Options, flag: str, form: str, kind: Callable[[str], Any], help: str
) -> None:
    parser.add_argument(
        flag,
        action="append",
        default=[],
        type=_pair(form, kind),
        metavar=form,
        help=f"{help}; repeatable",
    )


def add_model(
    parser: ArgumentParser,
    samples: str = "100000",
    what: str = MODEL_HELP,
    *,
    prints_json: bool = True,
    **model: Any,
) -> None:
    parser.add_argument("model", metavar="MODEL", help=what, **model)
    group = parser.add_argument_group("model options")
    add = group.add_argument
    add("--scenarios", metavar="FILE", help="solve on this impression log")
    add(
        "--samples",
        type=count,
        metavar="N",
        help=f"scenarios to sample (default {samples}); of a log, its first N rows",
    )
    add("--seed", type=count, default=0, metavar="S", help="seed of all randomness (default 0)")
    add(
        "--gamma",
        type=number,
        metavar="G",
        help="weight on quality, or inf (default: the model's, else 1)",
    )
    add(
        "--penalty",
        type=number,
        metavar="T",
        help="penalty of an off-target impression, for every contract",
    )
    add(
        "--shortfall",
        type=rate_or_number,
        metavar="COST",
        help="cost of an undelivered impression for each contract without one: rate, or a number",
    )
    add("--no-exchange", action="store_true", help="leave the exchange out")
    add_repeated(group, "--min-quality", "NAME=Q", number, "floor on a contract's average quality")
    add(
        "--min-total-quality",
        type=number,
        metavar="Q",
        help="floor on quality per arriving impression",
    )
    add(
        "--schedule",
        type=number,
        metavar="PART",
        help="keep each running total within this part of the booking of its line",
    )
    add(
        "--first",
        choices=("delivery", "constraints"),
        help="what replan keeps where it cannot keep both (default delivery)",
    )
    add(
        "--pacing",
        type=number,
        metavar="PART",
        help="deliver evenly: each day within this part of its due",
    )
    add("--solver", metavar="NAME", help="an installed cvxpy solver (default CLARABEL)")
    add(
        "--method",
        choices=("auto", "fast", "primal", "dual"),
        default="auto",
        help="fast is the large-sample method",
    )
    add(
        "--tolerance",
        type=number,
        default=1e-6,
        metavar="GAP",
        help="relative gap to reach (default 1e-6)",
    )
    add("--time-limit", type=number, metavar="SECONDS", help="give up on a solve after this long")
    add(
        "--verbose",
        action="store_true",
        help="print each step of the model's solve to standard error",
    )
    if prints_json:
        add_json(parser)
    add_reading(parser)


def add_reading(parser: ArgumentParser) -> None:
    group = parser.add_argument_group(
        "reading tables",
        "Put contracts., log., bids., curve. or proposals. first to name one table.",
    )
    for flag, form, help in (
        (
            "--column",
            "ROLE=HEADER",
            "the column that plays a role, as in count=Goal; no header means none",
        ),
        (
            "--table-option",
            "KEY=VALUE",
            "how to read, as in decimal=, or sheet=March or requests=1e6",
        ),
    ):
        group.add_argument(
            flag,
            action="append",
            default=[],
            type=_setting,
            metavar=form,
            help=f"{help}; repeatable",
        )


def _setting(text: str) -> tuple[str, str]:
    key, equals, value = text.partition("=")
    if not key or not equals:
        raise ArgumentTypeError(f"{text!r} needs an equals sign, as in count=Goal")
    return key.strip(), value


def add_json(parser: ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print one JSON document")


def add_plan_out(parser: ArgumentParser) -> None:
    parser.add_argument("--out", metavar="PLAN.json", help="save the plan")


def add_table(parser: ArgumentParser, what: str) -> None:
    parser.add_argument(
        "--table",
        action="append",
        default=[],
        metavar="FILE",
        help=f"write {what} as .xlsx, .csv or .md; repeatable",
    )


def add_by(parser: ArgumentParser, help: str) -> None:
    parser.add_argument(
        "--by", action="append", default=[], metavar="COLUMN", help=f"{help}; repeatable"
    )


def add_futures(parser: ArgumentParser, default: int | None, words: str = "") -> None:
    parser.add_argument(
        "--futures",
        type=count,
        default=default,
        metavar="N",
        help=f"how many futures to solve (default {words or default})",
    )


def add_plot(parser: ArgumentParser, what: str, flag: str = "--plot") -> None:
    parser.add_argument(flag, metavar="FILE", help=f"draw {what} as .png, .svg or .pdf")


def add_runs(parser: Options, impressions: str, runs: int) -> None:
    parser.add_argument(
        "--impressions", type=count, metavar="N", help=f"the horizon (default: {impressions})"
    )
    parser.add_argument(
        "--runs", type=count, default=runs, metavar="K", help=f"simulated runs (default {runs})"
    )


def add_executor(parser: Options, *, resumable: bool) -> None:
    parser.add_argument(
        "--workers", type=count, default=1, metavar="N", help="local processes (default 1)"
    )
    parser.add_argument("--scheduler", metavar="ADDRESS", help="run on a Dask cluster")
    if resumable:
        parser.add_argument(
            "--checkpoint", metavar="FILE", help="keep finished work here, and resume from it"
        )


def add_replay(parser: Options) -> None:
    add = parser.add_argument
    add(
        "--replay",
        metavar="LOG",
        help="run over this impression log in order, against its real bids",
    )
    add("--bids", metavar="FILE", help="the bids of the replayed log (default: columns of LOG)")
    add("--price-unit", metavar="UNIT", help="of the replayed bids (default: the model's)")


def add_policies(parser: Options, default: str) -> None:
    parser.add_argument(
        "--policies",
        type=list_of(str),
        metavar="A,B",
        help=f"each {POLICY_HELP} (default: {default})",
    )
