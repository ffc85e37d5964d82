"""The level of a dated forecast's traffic, corrected hour by hour.

Errors are those of twice its root.
"""

from __future__ import annotations

import numpy as np

from cvxyield.arrays import Floats, Ints
from cvxyield.market.forecast.errors import ErrorModel
from cvxyield.policy.replan.posterior import predicted

# The level is judged over this many hours.
_HOURS_SEEN = 72
# The level is worked out for the days that begin so many days ahead.
_DAYS_AHEAD = np.array([0, 1, 3])
# Uncertainties are of the average of so many hours: about a wait between solves, and a usual rest
# of a flight.
_SOON = 3
_FAR = 48
# If the forecast's days are flat to this part, as where the log had no hours, its daily shape may
# be off by these.
_FLAT = 0.02
_DAILY_SIZES = (0.0, 0.5)
# An hour with no impression, where this many were expected, is one in which the policy was not
# serving.
_MISSED = 5.0
# An hour with this many times less than is usual is a gap in the log, and no hour counts as further
# above its forecast.
_MOST_OFF = 4.0
# No correction leaves less than this part of the forecast.
_LEAST_LEFT = 0.05


class Level:
    """A level corrects the forecast's `traffic`, which is by hour from the hour `first`."""

    def __init__(self, first: int, traffic: Floats, errors: ErrorModel) -> None:
        self._errors = errors
        self._first = first
        days, hours = np.divmod(first % 24 + np.arange(len(traffic)), 24)
        by_hour_of_day = np.bincount(hours, traffic, 24) / np.bincount(hours, minlength=24).clip(1)
        usual = by_hour_of_day[hours]
        self._is_flat = usual.std() < _FLAT * usual.mean()
        is_known = traffic > usual / _MOST_OFF
        # What is seen in a gap of the log is judged by what the hour would have if its day had the
        # usual shape.
        known_by_day = np.bincount(days, traffic * is_known)
        usual_by_day = np.bincount(days, usual * is_known).clip(1e-300)
        shaped = usual * (known_by_day / usual_by_day)[days]
        self._expected = np.where(is_known, traffic, shaped)

    def corrections(self, slots: Ints, counts: Floats, now: float) -> tuple[Floats, Floats]:
        """Return a factor for each hour from this one on, and the uncertainties soon and far.

        `counts` were seen in the hours `slots`.
        """
        hour = int(now) - self._first
        found = np.bincount(slots - self._first, counts, hour + 1)[:hour]
        is_down = np.pad((found == 0) & (self._expected[:hour] >= _MISSED), 1)
        # Serving may have stopped or begun in the middle of the hours beside a pause.
        is_near_pause = is_down[:-2] | is_down[1:-1] | is_down[2:]
        is_seen = ~is_near_pause & (self._expected[:hour] > 0) & (found.cumsum() > 0)
        past = np.flatnonzero(is_seen)[-_HOURS_SEEN:]
        leads = np.arange(len(self._expected) - hour)
        expected = self._expected[past, None]
        hours_ahead = (24 * _DAYS_AHEAD[:, None] + np.arange(24)).ravel()
        starts = np.r_[past - hour, hours_ahead]
        far = np.clip(len(leads), 1, _FAR)
        intervals = np.vstack([np.c_[starts, starts + 1.0], [[0, _SOON], [0, far]]])
        errors = 2 * (np.sqrt((found[past, None] / expected).clip(max=_MOST_OFF)) - 1)
        daily_sizes = _DAILY_SIZES if self._is_flat else (0.0,)
        model = self._errors.seen_from(int(now))
        posterior = predicted(intervals, errors, 1 / expected, model, None, daily_sizes)
        places = 24 * (_DAYS_AHEAD.searchsorted(leads // 24, "right") - 1) + leads % 24
        roots = (1 + posterior.mean[places, 0] / 2).clip(0)
        factors = (roots**2).clip(_LEAST_LEFT)
        return factors, posterior.deviation[-2:, 0]
