"""The instances.

Once a version is released none of them changes, so that its tables can be compared.
"""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from itertools import cycle
from pathlib import Path

import numpy as np

from cvxyield.arrays import Floats
from cvxyield.errors import InputError
from cvxyield.evaluate.traffic import Drift, Traffic
from cvxyield.files import PathLike
from cvxyield.io.models import load
from cvxyield.market.publisher import Publisher
from cvxyield.market.sales.caps import READER
from cvxyield.market.sales.contracts import Contract
from cvxyield.market.times import DAY
from cvxyield.market.traffic.keys import with_keys
from cvxyield.market.traffic.scenarios import Scenarios
from cvxyield.market.traffic.supply import UserType
from cvxyield.model import constraints
from cvxyield.model.model import Model
from cvxyield.suite import drifts
from cvxyield.suite.real_week import real_week

SUITE = "cvxyield-suite-3"
# It lacks the budgets, and its `resolve` and `mirror-descent` move only the prices of delivery.
FORMER_SUITE = "cvxyield-suite-2"
_SEED = 1
_SCENARIOS = 30_000
_HORIZON = 50_000
_READERS = 12_000
_CAPS = ("1/day", "2/day", "3/flight", None)
BUDGETED = "budgets"
_ADVERTISERS = 20
_KEYWORDS = 60
Made = tuple[Model, Traffic]


@dataclass(frozen=True)
class Instance:
    description: str
    make: Callable[[], Made]


def instances(data: PathLike | None = None, books: PathLike | None = None) -> dict[str, Instance]:
    """Return the instances that need no outside data, and then those whose data is present."""
    found = {
        "instance-1": Instance(
            "The paper's Instance 1, with the example's exchange", partial(_undated, "example")
        ),
        "floors": Instance(
            "The same at gamma 0, with a floor on each contract's average quality", _floors
        ),
        **{
            drift.__name__: Instance(
                str(drift.__doc__).rstrip("."), partial(_undated, "example", drift)
            )
            for drift in (drifts.lower, drifts.falling, drifts.cycling, drifts.shifting)
        },
        "week": Instance("The dated example, at a twentieth of its size", _week),
        "paced-week": Instance(
            "The same, delivered evenly to within 10% a day", partial(_week, is_paced=True)
        ),
        "scheduled-week": Instance(
            "The same, with each running total within a tenth of its line", _scheduled_week
        ),
        "capped-week": Instance(
            "The same for 12,000 readers, with a frequency cap on most contracts", _capped_week
        ),
        "wrong-week": Instance(
            "A fifth less traffic comes than forecast, and sport and mobile fade", _wrong_week
        ),
    }
    found[BUDGETED] = Instance("Twenty advertisers with budgets bid on keywords", _budgets)
    folder = _folder(data, "CVXYIELD_DATA", "data", "pub*-ads.txt")
    for path in sorted(folder.glob("pub*-ads.txt")):
        number = path.name.removeprefix("pub").removesuffix("-ads.txt")
        found[f"publisher-{number}"] = Instance(
            f"The paper's real publisher {number}", partial(_undated, path)
        )
    traffic = _folder(books, "CVXYIELD_BOOKS", "books", "traffic.parquet") / "traffic.parquet"
    if traffic.exists():
        found["real-week"] = Instance(
            "A synthetic book, planned on a real week and run on the next", partial(_real, traffic)
        )
    return found


def _folder(given: PathLike | None, variable: str, usual: str, pattern: str) -> Path:
    if given is not None and not any(Path(given).glob(pattern)):
        raise InputError(f"{given}: has no {pattern}; give the folder that does")
    return Path(given or os.environ.get(variable, Path("..", "shared", usual)))


class _PortableType(UserType):
    @cached_property
    def factor(self) -> Floats:
        """The symmetric root.

        Where eigenvalues repeat, as in Instance 1, eigenvectors differ between processors.
        """
        values, vectors = np.linalg.eigh(self.covariance)
        return (vectors * np.sqrt(values.clip(0))) @ vectors.T


def _undated(source: PathLike, drift: Drift | None = None) -> Made:
    publisher = load(source)
    types = [
        _PortableType(*(getattr(kind, each.name) for each in fields(kind)))
        for kind in publisher.types
    ]
    publisher = replace(publisher, types=types)
    model = Model(publisher, publisher.sample(_SCENARIOS, _SEED), 1.0)
    return model, replace(Traffic.of(model, _HORIZON, _SEED), drift=drift)


def _floors() -> Made:
    model, traffic = _undated("example")
    model.gamma = 0.0
    for name, floor in zip(model.publisher.names, (1900, 3300, 2500), strict=True):
        constraints.quality_floor(model, floor, name)
    return model, traffic


def _budgets() -> Made:
    """Make the instance with budgets. Keywords follow Zipf's law, and each has a few bidders."""
    random = np.random.default_rng(_SEED)
    searches = 1 / np.arange(1, _KEYWORDS + 1)
    bids = random.uniform(0.1, 1.0, (_KEYWORDS, _ADVERTISERS)).round(2)
    bids[random.random(bids.shape) > 0.2] = np.nan
    wanted = _HORIZON * (searches / searches.sum()) @ np.nan_to_num(bids)
    budgets = (wanted * random.uniform(0.05, 0.6, _ADVERTISERS)).round()
    contracts = [
        Contract(f"advertiser {at + 1}", budget=budget, consumes="quality")
        for at, budget in enumerate(budgets.tolist())
    ]
    publisher = Publisher(contracts, impressions=_HORIZON)
    model = Model(publisher, Scenarios.from_array(publisher.names, bids, weights=searches))
    return model, Traffic.of(model, None, _SEED)


def _week(*, is_paced: bool = False) -> Made:
    publisher = load("dated-example")
    assert publisher.log is not None
    model = Model(replace(publisher, impressions=2 * _HORIZON), publisher.log)
    if is_paced:
        constraints.pacing(model, 0.1)
    return model, Traffic.of(model, None, _SEED)


def _scheduled_week() -> Made:
    model, traffic = _week()
    constraints.schedule(model, 0.1)
    return model, traffic


def _capped_week() -> Made:
    """Make the week with caps. As on a news site, a few readers have many of the views."""
    publisher = load("dated-example")
    random = np.random.default_rng(_SEED)
    assert publisher.log is not None
    appetites = random.lognormal(0, 1.2, _READERS)
    readers = random.choice(_READERS, len(publisher.log), p=appetites / appetites.sum())
    log = with_keys(publisher.log, {READER: readers})
    contracts = [
        replace(each, frequency_cap=cap) for each, cap in zip(publisher.contracts, cycle(_CAPS))
    ]
    model = Model(
        replace(publisher, contracts=contracts, impressions=len(log), log=None),
        replace(log, source=None),
    )
    return model, Traffic.of(model, None, _SEED)


def _wrong_week() -> Made:
    model, traffic = _week()
    rows = model.scenarios
    assert rows.times is not None
    late = (rows.times - rows.times.min()) / (7 * DAY)
    weights = rows.weights.copy()
    for column, value in ("section", "sport"), ("device", "mobile"):
        codes, names = rows.labels(column)
        weights *= np.where(codes == names.index(value), 1 - 0.4 * late, 1.0)
    return model, replace(traffic, source=replace(rows, weights=weights / weights.sum()), level=0.8)


def _real(path: Path) -> Made:
    publisher, future = real_week(path, load("dated-example").exchange)
    assert publisher.log is not None
    model = Model(publisher, publisher.log)
    traffic = Traffic.of(model, None, _SEED)
    source: Scenarios = publisher.placed(future)
    return model, replace(traffic, source=source, level=len(future) / traffic.impressions)
