"""Small random books under caps, as a user's files, and their optimum from those files alone.

The linear program lays the log's days on the model's days by hand, once for each way in which its
weeks can fall. It has a row for each cap, value and period in each of those worlds.
"""

import math
import tomllib

import numpy as np
import pandas as pd
import scipy.sparse as sp
import tomli_w
from scipy.optimize import linprog

START = pd.Timestamp("2026-03-23")
DAY = pd.Timedelta(days=1)
ACCEPTANCE, RESERVES = np.array([0.1, 0.4, 0.8]), np.array([0.009, 0.004, 0.0015])
# By way of making the forecast: the log's first day from the start, its days, and the model's days.
FORECASTS = {
    "own dates": (0, 7, 7),
    "last week": (-7, 7, 7),
    "three weeks averaged": (-21, 21, 7),
    "ten days": (-14, 10, 7),
    "a week repeated": (-7, 7, 16),
    "two weeks repeated": (-14, 14, 14),
    "three days stretched": (-7, 3, 7),
    "the dates so far": (0, 14, 17),
    "days without hours": (-7, 7, 7),
    "two weeks without hours": (-14, 14, 4),
}
FREQUENCIES = ["", "", "1/day", "2/day", "1/hour; 3/flight", "2/week", "2/3 days", "3/month"]
SHARED = [
    {"at_most": 2, "per": "user", "period": "day"},
    {"at_most": 1, "per": "user", "period": "30 minutes"},
    {"at_most": 4, "per": "user"},
    {"at_most": 2, "per": "page"},
    {"at_most": 12, "period": "day"},
    {"at_most": 25, "period": "3 days"},
    {"at_most": 6, "period": "6 hours"},
    {"at_most": 7, "per": "device", "period": "day"},
]
NAMES = list("abcd")
# What the files may be warned of, which the tests of each warning check.
WARNINGS = (
    *("contracts end short", "the log has", "the log covers", "the log is shorter"),
    *("misses the schedule", "off target", "targeting", "has few values"),
)


def write_book(seed, folder, pages=90):
    """Returns the model's file."""
    random = np.random.default_rng(seed)
    way = list(FORECASTS)[seed % len(FORECASTS)]
    first, log_days, days = FORECASTS[way]
    has_hours = "without hours" not in way
    pages = pages * log_days // days // (1 if has_hours else 3)
    log = _log(random, START + first * DAY, log_days, max(pages, log_days), has_hours)
    log.to_csv(folder / "log.csv", index=False)
    has_schedule = random.random() < 0.4
    lines = _lines(random, days, len(log) * days / log_days, all_soft=has_schedule)
    lines.to_csv(folder / "lines.csv", index=False)
    shared = random.choice(SHARED, random.integers(3), replace=False)
    model = {
        "start": START.date(),
        "end": (START + (days - 1) * DAY).date(),
        "gamma": float(random.choice([1, 1, 1, 0])),
        "penalty": 0.003,
        "contract_list": {"file": "lines.csv"},
        "log": {"file": "log.csv", "gaps": "fill" if way == "the dates so far" else "keep"},
        "caps": [{"contracts": random.permutation(NAMES)[:2].tolist(), **cap} for cap in shared],
        "constraints": [{"kind": "schedule", "tolerance": 0.1}] * has_schedule,
    }
    if way == "three weeks averaged":
        model["forecast"] = {"method": "average"}
    if random.random() < 0.8:
        model["exchange"] = {
            "curve": {"acceptance": ACCEPTANCE.tolist(), "reserve": RESERVES.tolist()}
        }
    (folder / "model.toml").write_text(tomli_w.dumps(model))
    return folder / "model.toml"


def _log(random, first, days, pages, has_hours):
    seconds = np.arange(pages) % days * 86_400 + has_hours * random.integers(86_000, size=pages)
    # With a page in each day's last hour, the log plainly ends at a midnight.
    seconds[:days] = np.arange(days) * 86_400 + has_hours * 86_000
    page = np.repeat(np.arange(pages), random.integers(1, 4, pages))
    log = pd.DataFrame(
        {
            "time": first + pd.to_timedelta(seconds[page], "s"),
            "page": page,
            "user": [f"reader-{at}" for at in (random.random(pages) ** 2 * 12).astype(int)[page]],
            "device": random.choice(["phone", "desk"], pages)[page],
        }
    )
    log.loc[page % 19 == 18, "user"] = None
    # Qualities that vary, that take few values, or that are all alike.
    digits = random.choice([6, 6, 3, 2])
    for name in NAMES:
        qualities = random.lognormal(-6, 0.6, len(log)).round(digits)
        log[name] = np.where(random.random(len(log)) < 0.75, qualities, np.nan)
    return log.sort_values("time", kind="stable")


def _lines(random, days, impressions, all_soft):
    starts = random.integers(0, days // 2, 4) * (random.random(4) < 0.4)
    ends = days - 1 - random.integers(0, days // 2, 4) * (random.random(4) < 0.4)
    is_soft = all_soft | (random.random(4) < 0.75)
    counts = impressions * (ends - starts + 1) / days * random.uniform(0.03, 0.22, 4)
    return pd.DataFrame(
        {
            "name": NAMES,
            "count": np.ceil(counts * np.where(is_soft, 1, 0.4)).astype(int),
            "start": (START + pd.to_timedelta(starts, "D")).date,
            "end": (START + pd.to_timedelta(ends, "D")).date,
            "targeting": random.choice(["", "", "device=phone"], 4),
            "shortfall": np.where(is_soft, random.choice([0.004, 0.01, 0.05], 4), np.nan),
            "frequency cap": random.choice(FREQUENCIES, 4),
            "daily cap": np.where(random.random(4) < 0.15, 5, np.nan),
            "exclusion": random.choice(["", "cars", "Cars", "banks; cars"], 4),
        }
    )


def views_from(log, start, days):
    """The log's rows in each world, with their `weight` there and the world's `chance`."""
    log_days = pd.date_range(log.time.min().normalize(), log.time.max().normalize())
    sources = {}
    for day in pd.date_range(start, periods=days):
        same_weekday = [each for each in log_days if each.weekday() == day.weekday()]
        alike = [day] if day in log_days else same_weekday or list(log_days)
        lap = 7 * DAY if same_weekday else DAY
        sources[day] = alike, (day - log_days[0]) // lap - (start - log_days[0]) // lap
    worlds = math.lcm(*(len(alike) for alike, _ in sources.values()))
    by_day = dict(list(log.groupby(log.time.dt.normalize())))
    has_hours = (log.time != log.time.dt.normalize()).any()
    hours = [0.0] if has_hours else np.arange(24) + 0.5
    pieces = []
    for world in range(worlds):
        for day, (alike, laps) in sources.items():
            source = alike[(world * len(alike) // worlds + laps) % len(alike)]
            rows = by_day[source].loc[by_day[source].index.repeat(len(hours))]
            later = pd.to_timedelta(np.tile(hours, len(by_day[source])), "h")
            times = rows.time + (day - source) + later
            # A page that is copied is another page, and all its slots come in one hour.
            page = rows.page.astype(str) + " " + times.astype(str)
            pieces.append(rows.assign(time=times, page=page, world=world, weight=1 / len(hours)))
    return pd.concat(pieces, ignore_index=True).assign(chance=1 / worlds)


def caps_from(model, lines):
    caps = list(model.get("caps", []))
    rivals = {}
    for line in lines.to_dict("records"):
        own = {"contracts": [line["name"]]}
        for cap in line["frequency cap"].split("; ") if pd.notna(line["frequency cap"]) else []:
            limit, period = cap.split("/")
            caps.append(own | {"at_most": int(limit), "per": "user", "period": period})
        if pd.notna(line["daily cap"]):
            caps.append(own | {"at_most": line["daily cap"], "period": "day"})
        for label in line["exclusion"].lower().split("; ") if pd.notna(line["exclusion"]) else []:
            rivals.setdefault(label, []).append(line["name"])
    shared = [names for names in rivals.values() if len(names) > 1]
    return caps + [{"contracts": names, "at_most": 1, "per": "page"} for names in shared]


def periods_of(times, period):
    if period in (None, "flight"):
        return pd.Series(0, times.index)
    if period in ("week", "month"):
        return times.dt.to_period(period[0].upper())
    return (times - pd.Timestamp(0)) // pd.Timedelta(period if " " in period else f"1 {period}")


class _Program:
    """Columns and rows are added in blocks. All variables are at least 0."""

    def __init__(self):
        self.gains, self.rows, self.limits = np.zeros(0), [], []

    def columns(self, gains):
        self.gains = np.r_[self.gains, np.ravel(gains)]
        return np.arange(len(self.gains) - np.size(gains), len(self.gains)).reshape(np.shape(gains))

    def at_most(self, limits, *terms):
        """Each term has the rows, the columns and the coefficients of its entries."""
        first = sum(map(len, self.limits))
        for term in terms:
            rows, columns, values = (each.ravel() for each in np.broadcast_arrays(*term))
            self.rows.append((values, rows + first, columns))
        self.limits.append(np.atleast_1d(limits))

    def best(self):
        values, rows, columns = map(np.concatenate, zip(*self.rows, strict=True))
        limits = np.concatenate(self.limits)
        matrix = sp.csr_array((values, (rows, columns)), (len(limits), len(self.gains)))
        found = linprog(-1e3 * self.gains, matrix, limits)
        assert found.status in (0, 2), found.message
        return None if found.status else -found.fun / 1e3


def optimum_of(path, horizon, most_on_phones=None):
    """The best yield per impression, or None if the book cannot be filled.

    Each line may get at most the part `most_on_phones` of its count on phones.
    """
    model = tomllib.loads(path.read_text())
    lines = pd.read_csv(path.parent / "lines.csv", parse_dates=["start", "end"])
    log = pd.read_csv(path.parent / "log.csv", parse_dates=["time"])
    start = pd.Timestamp(model["start"])
    views = views_from(log, start, (pd.Timestamp(model["end"]) - start).days + 1)
    caps = caps_from(model, lines)
    masses = (views.weight * views.chance).to_numpy()
    days = (views.time - start).dt.days.to_numpy()
    everyone = np.arange(len(views))
    program = _Program()
    # Counts are shares of the `horizon`, which is a whole number of impressions.
    assert abs(horizon - masses.sum()) <= 0.501
    rounding = masses.sum() / horizon
    lines["count"] *= rounding

    offers = program.columns(np.outer(masses, ACCEPTANCE * RESERVES) * ("exchange" in model))
    program.at_most(np.ones(len(views)), (everyone[:, None], offers, 1.0))
    uses = [(everyone[:, None], offers, ACCEPTANCE)]
    given = {}
    for line in lines.itertuples():
        fits = views.time.between(line.start, line.end + DAY, inclusive="left")
        fits &= views.device.eq("phone") | pd.isna(line.targeting)
        fits &= views[line.name].notna() | pd.isna(line.shortfall)
        for cap in caps:
            if line.name in cap["contracts"] and "per" in cap:
                fits &= views[cap["per"]].notna()
        rows = np.flatnonzero(fits)
        qualities = views[line.name].fillna(-model["penalty"]).to_numpy()[rows]
        own = program.columns(model["gamma"] * qualities * masses[rows])
        given[line.name] = rows, own
        uses.append((rows, own, 1.0))
        program.at_most(line.count, (0, own, masses[rows]))
        short = [] if pd.isna(line.shortfall) else [(0, program.columns([-line.shortfall]), -1.0)]
        program.at_most(-line.count, (0, own, -masses[rows]), *short)
        if most_on_phones is not None:
            on_phones = masses[rows] * views.device.eq("phone").to_numpy()[rows]
            program.at_most(most_on_phones * line.count, (0, own, on_phones))
        if model.get("constraints"):
            _add_schedule(program, line, own, days[rows], masses[rows])
    program.at_most(np.ones(len(views)), *uses)

    for cap in caps:
        per = cap.get("per")
        by = [
            periods_of(views.time, cap.get("period")),
            *([views[per], views.world] if per else []),
        ]
        buckets = views.groupby(by, dropna=False).ngroup().to_numpy()
        amounts = {None: masses, "page": np.ones(len(views))}.get(per, views.weight.to_numpy())
        most = cap["at_most"] * (rounding if per in (None, "device") else 1.0)
        terms = [
            (buckets[rows], own, amounts[rows]) for rows, own in map(given.get, cap["contracts"])
        ]
        program.at_most(np.full(buckets.max() + 1, most), *terms)
    best = program.best()
    return best and best / masses.sum()


def _add_schedule(program, line, own, days, masses):
    """Each impression outside a band of a tenth about the even line costs a shortfall a day."""
    flight = np.unique(days)
    for done, day in enumerate(flight, 1):
        part = done / len(flight)
        if part > 0.1 + 1e-12:
            behind = (0, program.columns([-line.shortfall]), -1.0)
            program.at_most(-(part - 0.1) * line.count, (0, own, -masses * (days <= day)), behind)
        if part + 0.1 < 1 - 1e-12:
            ahead = (0, program.columns([-line.shortfall]), -1.0)
            program.at_most(-(0.9 - part) * line.count, (0, own, -masses * (days > day)), ahead)
