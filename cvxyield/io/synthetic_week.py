"""The traffic of the dated example. It is made up, with a daily and a weekly cycle."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cvxyield.market.labels import Labels
from cvxyield.market.publisher import Publisher
from cvxyield.market.times import DAY, HOUR, WEEK
from cvxyield.market.traffic.scenarios import Scenarios

_ROWS = 40_000
_IMPRESSIONS = 2_000_000
_BY_WEEKDAY = np.array([1.1, 1.1, 1.05, 1.05, 1.0, 0.8, 0.9])
# Each value's weight on a working day, and at the weekend.
_MIXES = {
    "device": {"mobile": (5, 7), "desktop": (4, 2), "tablet": (1, 1)},
    "section": {"news": (4, 3), "finance": (2, 1), "sport": (2, 4), "living": (2, 2)},
    "region": {"north": (3, 3), "east": (2, 2), "south": (3, 3), "west": (2, 2)},
}


def week_before(publisher: Publisher) -> Scenarios:
    """Return a sample of the week before the publisher's dates, which begin on a Monday."""
    random = np.random.default_rng(2026)
    hours = np.arange(WEEK // HOUR)
    rates = _BY_WEEKDAY[hours // 24] * (1.15 - np.cos((hours - 4) * np.pi / 12))
    drawn_hours = random.choice(hours, _ROWS, p=rates / rates.sum())
    within = np.sort((drawn_hours + random.random(_ROWS)) * HOUR)
    columns = {}
    for name, mix in _MIXES.items():
        edges = (np.cumsum(list(mix.values()), axis=0) / 10).T[(within >= 5 * DAY).astype(int)]
        codes = (random.random((_ROWS, 1)) > edges[:, :-1]).sum(axis=1)
        columns[name] = Labels(codes.astype(np.int32), tuple(mix))
    shared = random.normal(0, 0.4, (_ROWS, 1))
    own = random.normal(0, 0.4, (_ROWS, len(publisher.names)))
    qualities = 0.002 * np.exp(shared + own)
    log = Scenarios.from_array(publisher.names, qualities, columns=columns)
    return replace(log, times=publisher.horizon.start - WEEK + within, volume=float(_IMPRESSIONS))
