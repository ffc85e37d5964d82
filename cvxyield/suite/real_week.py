"""A synthetic book over two real weeks of page views."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cvxyield.errors import InputError
from cvxyield.market.demand.exchange import Exchange
from cvxyield.market.publisher import Publisher
from cvxyield.market.sales.contracts import Contract
from cvxyield.market.times import WEEK
from cvxyield.market.traffic.scenarios import Scenarios

_COLUMNS = ["device", "os", "region", "referrer", "section"]
_CONTRACTS = 24
_BOOKED = 0.45
_EVERY = 2


def real_week(path: Path, exchange: Exchange) -> tuple[Publisher, Scenarios]:
    """Return the publisher, whose forecast is the first week, and the second week's views."""
    try:
        views = pd.read_parquet(path, columns=["time", *_COLUMNS])[::_EVERY]
    except (OSError, ValueError) as error:
        raise InputError(
            f"{path}: cannot read the page views ({error}); give the folder of the real traffic"
        ) from None
    random = np.random.default_rng(1)
    monday = views.time.min().normalize() + pd.Timedelta(weeks=1)
    is_past = (views.time < monday).to_numpy()
    weekdays = views.time.dt.day_of_week.to_numpy()
    terms = list[dict[str, Any]]()
    claims = []
    for _ in range(100 * _CONTRACTS):
        column = _COLUMNS[len(terms) % len(_COLUMNS)]
        first, last = np.sort(random.choice(7, 2, replace=False))
        values = np.unique(views[column])
        values = values[random.random(len(values)) < 0.4]
        is_targeted = views[column].isin(values).to_numpy()
        fits = (is_targeted & (weekdays >= first) & (weekdays <= last))[is_past]
        if 0.02 < fits.mean() < 0.5:
            start, end = ((monday + pd.Timedelta(days=int(day))).date() for day in (first, last))
            terms.append(
                {"start": start, "end": end, "targeting": f"{column}={'|'.join(map(str, values))}"}
            )
            claims.append(fits)
        if len(terms) == _CONTRACTS:
            break
    shares = _BOOKED * (np.array(claims) / np.sum(claims, axis=0).clip(1)).mean(axis=1)
    contracts = [
        Contract(f"line {at + 1}", float(shares[at]), shortfall=0.012, **own)
        for at, own in enumerate(terms)
    ]
    qualities = (
        0.002
        * random.lognormal(0, 0.4, (len(views), 1))
        * random.lognormal(0, 0.4, (len(views), len(terms)))
    )
    log = Scenarios.from_array(
        [each.name for each in contracts],
        qualities,
        columns={c: views[c].to_numpy() for c in _COLUMNS},
    )
    times = views.time.to_numpy().astype("datetime64[s]").astype(float)
    log = replace(log, times=times)
    start = monday.date()
    publisher = Publisher(
        contracts,
        exchange=exchange,
        log=log[is_past],
        start=start,
        end=start + pd.Timedelta(days=6),
    )
    return publisher, log[~is_past & (times < monday.timestamp() + WEEK)]
