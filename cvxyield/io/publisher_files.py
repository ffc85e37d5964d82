"""The files that Balseiro released with the paper: pubN-ads.txt and its siblings."""

from __future__ import annotations

import re
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import numpy as np

from cvxyield.errors import InputError, located
from cvxyield.io.text import read_text
from cvxyield.market.demand.curves import Curve
from cvxyield.market.demand.exchange import NO_EXCHANGE, Exchange
from cvxyield.market.publisher import Publisher
from cvxyield.market.sales.contracts import Contract, check_booked, check_names
from cvxyield.market.traffic.supply import UserType

SUFFIX = "ads.txt"
_T = TypeVar("_T")
_LIST = r"\s*:\s*\[([^\]]*)\]\s*"
_CONTRACT = re.compile(r"advertiser\s*:\s*(\S+)\s+rho\s*:\s*(\S+)", re.IGNORECASE)
_TYPE = re.compile(
    rf"type\s*:\s*(\S+)\s+prob\s*:\s*(\S+)\s+advertisers{_LIST}mean{_LIST}cov{_LIST}", re.IGNORECASE
)
_POINT = re.compile(r"(\S+)\s+(\S+)\s+(\S+)")


def read_publisher_files(path: Path, *, exchange: bool) -> Publisher:
    prefix = path.name[: -len(SUFFIX)]
    contracts = _parse(path, _CONTRACT, "advertiser: ID rho: SHARE", _contract)
    with located(path):
        check_names([contract.name for contract in contracts])
        check_booked(sum(contract.share or 0.0 for contract in contracts))
    types_path = path.with_name(f"{prefix}types.txt")
    curve_path = path.with_name(f"{prefix}adx.txt")
    types = _parse(
        types_path, _TYPE, "type: ID prob: P advertisers: [...] mean: [...] cov: [...]", _user_type
    )
    if exchange and not curve_path.exists():
        raise InputError(
            f"{curve_path}: no such file; put it beside {path.name}, or pass --no-exchange"
        )
    market = _read_exchange(curve_path) if exchange else NO_EXCHANGE
    with located(types_path):
        return Publisher(contracts, types, market, name=prefix.rstrip("-_") or "publisher")


def _parse(
    path: Path, pattern: re.Pattern[str], form: str, build: Callable[..., _T | None]
) -> list[_T]:
    items = []
    for number, line in enumerate(read_text(path).split("\n"), 1):
        if not line.strip():
            continue
        with located(f"{path}, line {number}"):
            match = pattern.fullmatch(line.strip())
            if not match:
                raise InputError(f"expected `{form}`, found {line[:60]!r}")
            if (item := build(*match.groups())) is not None:
                items.append(item)
    if not items:
        raise InputError(f"{path}: is empty; it needs lines of the form `{form}`")
    return items


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{text!r} is not a number; write it like 0.25") from None


def _contract(name: str, share: str) -> Contract:
    return Contract(name, _number(share))


def _user_type(name: str, probability: str, *lists: str) -> UserType:
    contracts, mean, triangle = (text.replace(",", " ").split() for text in lists)
    size = len(contracts)
    if len(triangle) != size * (size + 1) // 2:
        raise InputError(
            f"{size} advertisers need {size * (size + 1) // 2} cov entries, not {len(triangle)}"
        )
    # The upper triangle column by column is the lower triangle row by row.
    lower = np.zeros((size, size))
    lower[np.tril_indices(size)] = [_number(entry) for entry in triangle]
    means = np.array([_number(entry) for entry in mean])
    return UserType(
        name, _number(probability), tuple(contracts), means, lower + np.tril(lower, -1).T
    )


def _point(*cells: str) -> list[float] | None:
    if cells[0].lower().startswith("accept"):
        return None
    return [_number(cell) for cell in cells]


def _read_exchange(path: Path) -> Exchange:
    points = np.array(_parse(path, _POINT, "ACCEPTANCE RESERVE REVENUE", _point))
    with located(path):
        return Exchange.single(Curve.from_points(*points.T))
