"""The impressions to come: the forecast, with its level, mix and qualities corrected by what has been seen."""

from __future__ import annotations

from dataclasses import replace
from itertools import pairwise

import numpy as np

from cvxyield.arrays import Bools, Floats, run_bounds, stable_order
from cvxyield.market.book import Book
from cvxyield.market.outlook import Outlook
from cvxyield.market.scenarios import Scenarios
from cvxyield.policy.replan.census import Census, Mix
from cvxyield.policy.replan.evidence import believed, real_spread, recency

ROWS = 60_000
_MOST_KEPT = 400_000
_GOLDEN = (5**0.5 - 1) / 2
# A dated future is corrected in stretches that end this far ahead, as parts of the horizon.
_LEADS = np.array([0.02, 0.06, 0.14, 0.28, 0.42, 0.56, 0.7, 0.85])
# What has been seen outweighs the forecast once it has lasted this part of the time that it looks ahead.
_HASTE_UNDATED, _HASTE_OF_LEVEL, _HASTE_OF_MIX = 0.05, 0.3, 1.5
# Errors are judged over this many blocks of the horizon. Before any is seen, a dated forecast is trusted this far,
# with the weight of so many blocks.
_BLOCKS, _FIRST_DOUBT, _FIRST_BLOCKS = 28, 0.3, 0.25
_RIDGE = 0.02
# Qualities with no more values than this are not scaled, since scores that tie must stay equal.
_FEW_VALUES = 30


class Prospect:
    """Positions in the horizon are counted in slots. `forecast` stands for `impressions`."""

    def __init__(
        self, forecast: Scenarios, impressions: float, book: Book | None, outlook: Outlook | None, by_rule: Bools
    ) -> None:
        self._outlook, self._book, self._by_rule = outlook, book, by_rule
        self._set(forecast)
        if len(forecast) > _MOST_KEPT:
            self._set(self._thinned(forecast.weights, np.ones(len(by_rule), dtype=bool), _MOST_KEPT, 0))
        rows, self._impressions = self._rows, impressions
        slots = outlook.period(rows.times) if outlook else np.zeros(len(rows), np.int64)
        self._census = Census.of(rows, self._mix, slots, len(outlook) if outlook else 1, rows.weights * impressions)
        masses, size = np.repeat(rows.weights, np.diff(rows.starts)), len(rows.names)
        supply, first, sizes, second = (
            np.bincount(rows.targets, masses * power, size)
            for power in (1, rows.qualities, np.abs(rows.qualities), rows.qualities**2)
        )
        self._sizes = sizes / supply.clip(1e-300)
        self._variances = (second * supply - first**2).clip(0) / (sizes**2).clip(1e-300)
        some = slice(None, None, max(len(rows.targets) // (1000 * size), 1))
        distinct = np.unique(rows.targets[some] + 1j * rows.qualities[some]).real.astype(int)
        self._is_varied = np.bincount(distinct, minlength=size) > _FEW_VALUES

    def _set(self, rows: Scenarios) -> None:
        self._rows, self._mix = rows, Mix.of(rows, self._book, self._by_rule)
        self._places: Floats | None = None
        if self._outlook and rows.times is not None:
            self._places = (rows.times - self._outlook.start) / self._outlook.step
        self._targets, self._qualities = rows.matrices()
        # A row is kept while its lot is under its chance. Those of a stratified sample are kept from the front.
        self._lots = np.empty(len(rows))
        if rows.stratified:
            bounds = run_bounds(rows.patterns.codes)
            firsts, sizes = (np.repeat(values, np.diff(bounds)) for values in (bounds[:-1], np.diff(bounds)))
            self._lots[:] = (np.arange(len(rows)) - firsts + 0.5) / sizes
        else:
            self._lots[stable_order(rows.patterns.codes)] = np.arange(len(rows)) * _GOLDEN % 1

    @property
    def traffic(self) -> Floats:
        """The forecast's impressions by slot."""
        return self._census.counts

    def ahead(self, seen: Census, now: float, is_open: Bools, turn: int, *, corrects: bool) -> Scenarios | None:
        """About `ROWS` rows, with their `volume`, and only the open contracts on target. None if nothing is to come.

        Unless it `corrects` them by what was `seen`, they are the forecast's own.
        """
        rows, slots = self._rows, len(seen.counts)
        weights, plain = np.zeros(len(rows)), rows.weights * self._impressions
        if self._places is None:
            weights = plain * (self._tilt(seen, now, (slots - now) / 2, plain) if corrects else 1.0)
        for first, stop in pairwise(np.r_[now, now + _LEADS[now + _LEADS * slots < slots] * slots, slots]):
            if self._places is not None and (part := plain * ((self._places >= first) & (self._places < stop))).any():
                lead = (first + stop) / 2 - now
                weights += part * self._level(seen, now, lead) * self._tilt(seen, now, lead, part) if corrects else part
        if not weights.sum() > 0:
            return None
        thinned = self._thinned(weights, is_open, ROWS, turn)
        changes = np.zeros(len(is_open))
        if corrects:
            changes = self._quality_changes(seen, now, weights, plain * (weights > 0))
        kept = is_open[thinned.targets]
        targets, qualities = thinned.targets[kept], thinned.qualities[kept]
        return replace(
            thinned,
            starts=np.r_[0, np.cumsum(kept)][thinned.starts],
            targets=targets,
            qualities=qualities + changes[targets] * np.abs(qualities),
            volume=float(weights.sum()),
        )

    def doubts(self, seen: Census, now: float) -> Floats:
        """By contract, the relative spread of its supply about the forecast from block to block, beyond chance."""
        slots, done = len(seen.counts), int(now)
        traffic = seen.watched[:done]
        if self._outlook:
            traffic = self.traffic[:done, None] * traffic / seen.counts[:done, None].clip(1)
        expected = traffic * self._by_slot(self._census.matched, self._census.watched, slots)[:done]
        blocks = np.arange(done) * _BLOCKS // slots == np.arange(_BLOCKS)[:, None]
        found, expected = blocks @ (seen.matched[:done] * (traffic > 0)), blocks @ expected
        sizes, parts = (found + expected) / 2, blocks.sum(axis=1)[:, None] * _BLOCKS / slots
        errors, weights = (found - expected) / sizes.clip(1), parts * sizes / (sizes + 30)
        prior = _FIRST_BLOCKS * _FIRST_DOUBT**2 * bool(self._outlook)
        errors -= (weights * errors).sum(axis=0) / (weights.sum(axis=0) + _FIRST_BLOCKS / 2)
        squares = (weights * (errors**2 - 1 / sizes.clip(1))).sum(axis=0).clip(0)
        return np.sqrt((prior + squares) / (_FIRST_BLOCKS + weights.sum(axis=0)))

    def _by_slot(self, sums: Floats, counts: Floats, slots: int) -> Floats:
        """The forecast's ratios, which in a slot with few impressions are those of the whole horizon."""
        overall = sums.sum(axis=0) / counts.sum(axis=0).clip(1e-300)
        few = 1e-3 * counts.mean(axis=0) + 1e-300
        return np.broadcast_to((sums + few * overall) / (counts + few), (slots, sums.shape[1]))

    def _level(self, seen: Census, now: float, lead: float) -> float:
        weights = recency(len(seen.counts), now, lead) * (self.traffic > 0)
        expected = self.traffic * (now - np.arange(len(weights))).clip(0, 1)
        if not (due := float(weights @ expected)) > 0:
            return 1.0
        found, variance = float(weights @ seen.counts), float(weights**2 @ expected) / due**2
        change = believed(np.array([np.log((found + 1) / (due + 1))]), np.array([variance]))[0]
        return float(np.exp(change.clip(-2, 2) * now / (now + _HASTE_OF_LEVEL * lead)))

    def _tilt(self, seen: Census, now: float, lead: float, weights: Floats) -> Floats | float:
        """Factors for the rows, after which each contract matches the part that is now expected."""
        census, mix, recent = self._census, self._mix, recency(len(seen.counts), now, lead)
        masses = np.bincount(mix.kinds, weights / weights.sum(), len(mix.stages))
        watching = np.bincount(mix.stages, masses, len(mix.watched)) @ mix.watched
        counts, planned = recent @ seen.watched, masses @ mix.matches / watching.clip(1e-300)
        if not (known := (counts > 1) & (watching > 0)).any():
            return 1.0
        found = (recent @ seen.matched)[known] / counts[known]
        forecast = seen.watched * self._by_slot(census.matched, census.watched, len(recent))
        expected = (recent @ forecast)[known] / counts[known]
        # On the scale of twice the root, chance has the same variance for any part.
        variances = (recent**2 @ seen.watched)[known] / counts[known] ** 2
        if not (error := real_spread(2 * (np.sqrt(found) - np.sqrt(expected)), variances)):
            return 1.0
        belief = error / (error + variances)
        usual = census.matched.sum(axis=0)[known] / census.watched.sum(axis=0)[known].clip(1e-300)
        # The forecast's own ups and downs are kept only as far as they are larger than its errors.
        swing = 4 * np.mean((np.sqrt(planned[known]) - np.sqrt(expected)) ** 2)
        kept = 1 - belief * min(error / (swing or error), 1.0)
        haste = _HASTE_OF_MIX if self._outlook else _HASTE_UNDATED
        goals = planned.copy()
        goals[known] = usual + kept * (planned[known] - usual)
        goals[known] += belief * now / (now + haste * lead) * (found - usual - kept * (expected - usual))
        return _raked(mix, masses.astype(float), goals.clip(0, 1), watching)[mix.kinds]

    def _quality_changes(self, seen: Census, now: float, weights: Floats, plain: Floats) -> Floats:
        """Relative, and beyond what the new mix explains."""
        slots, rows = len(seen.counts), self._rows
        lead = (slots - now) / 2
        recent, changes = recency(slots, now, lead), np.zeros(len(rows.names))
        counts = recent @ seen.targeted
        if not (known := (counts > 1) & self._is_varied).any():
            return changes
        expected = recent @ (seen.targeted * self._by_slot(self._census.quality, self._census.targeted, slots))
        before, after = (each @ self._qualities / (each @ self._targets).clip(1e-300) for each in (plain, weights))
        unexplained = (recent @ seen.quality - expected) / counts.clip(1) - (after - before)
        differences = unexplained[known] / self._sizes[known]
        variances = (self._variances * (recent**2 @ seen.targeted))[known] / counts[known] ** 2 + 1e-12
        changes[known] = believed(differences, variances) * now / (now + _HASTE_UNDATED * lead)
        return changes.clip(-0.9, 10)

    def _thinned(self, weights: Floats, is_open: Bools, count: int, turn: int) -> Scenarios:
        """Half of the rows are drawn by weight, and half so that a contract with little supply has its own."""
        rows, chances = self._rows, 1.0 * (weights > 0)
        if chances.sum() > count:
            scarcity = is_open / (weights @ self._targets).clip(1e-9 * weights.sum())
            rare = weights * replace(rows, qualities=scarcity[rows.targets]).best_quality()
            chances = (count / 2 * (weights / weights.sum() + rare / (rare.sum() or 1.0))).clip(max=1.0)
        lots = self._lots if rows.stratified else (self._lots + turn * _GOLDEN) % 1
        chosen = np.flatnonzero(lots < chances)
        masses = weights[chosen] / chances[chosen]
        return replace(rows.take(chosen, masses / masses.sum()), stratified=rows.stratified)


def _raked(mix: Mix, masses: Floats, goals: Floats, watching: Floats) -> Floats:
    """By kind, the factors of least relative entropy that bring each contract's part near its goal."""
    from scipy.optimize import minimize

    present = np.flatnonzero(masses)
    matches, stages, logs = mix.matches[present], mix.stages[present], np.log(masses[present])
    sizes = np.sqrt((np.maximum(goals, masses @ mix.matches) * watching).clip(1e-6))

    def weighed(scaled: Floats) -> tuple[Floats, float]:
        exponents = logs + matches @ (scaled / sizes) - (mix.watched @ (goals * scaled / sizes))[stages]
        weights = np.exp(exponents - exponents.max())
        return weights / weights.sum(), exponents.max() + np.log(weights.sum())

    def cost(scaled: Floats) -> tuple[float, Floats]:
        weights, value = weighed(scaled)
        gradient = weights @ matches - goals * (np.bincount(stages, weights, len(mix.watched)) @ mix.watched)
        return value + _RIDGE / 2 * float(scaled @ scaled), gradient / sizes + _RIDGE * scaled

    best = minimize(cost, np.zeros(len(goals)), jac=True, method="L-BFGS-B", options={"maxiter": 40, "gtol": 1e-3}).x
    factors = np.ones(len(masses))
    factors[present] = weighed(best)[0] / masses[present]
    return factors
