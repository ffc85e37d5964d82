"""Generated months of daily traffic, with a log of the eight weeks before."""

import datetime as dt

import numpy as np
import pandas as pd

import cvxyield as cy

START = dt.date(2026, 11, 2)
PAST, AHEAD = 56, 28
UNITS = ["home", "news » politics", "news » local", "sport", "travel", "video"]
# What any of these logs may be warned of.
USUAL_NOTES = "the forecast does not go by", "has days but no hours"
DEVICES = ["phone", "desktop", "tablet"]


def report(counts, first=-PAST, units=UNITS, devices=DEVICES):
    """`counts` are by unit, device and day, and begin so many days from the start."""
    days = [START + dt.timedelta(first + day) for day in range(counts.shape[2])]
    index = pd.MultiIndex.from_product([units, devices, days], names=["unit", "device", "date"])
    return pd.DataFrame({"impressions": counts.ravel()}, index).reset_index()


def steady(days=PAST):
    """Without noise, and with a weekend of half the traffic."""
    sizes = 1000.0 * np.outer(np.arange(1, len(UNITS) + 1), [6, 3, 1])
    return sizes[:, :, None] * np.where(np.arange(days) % 7 < 5, 1.0, 0.5)


def noisy(seed, days=PAST + AHEAD):
    """Each unit has a trend, a wandering level and days of its own, and all share some days."""
    random = np.random.default_rng(seed)
    shape = len(UNITS), 1, days
    logs = random.normal(0, 0.02 / 7, (len(UNITS), 1, 1)) * np.arange(days)
    logs = logs + random.normal(0, 0.01, shape).cumsum(axis=2) + random.normal(0, 0.08, shape)
    logs = logs + random.normal(0, 0.03, days)
    logs = logs + random.normal(0, 0.04, (len(UNITS), len(DEVICES), days))
    return np.round(10 * steady(days) * np.exp(logs))


def publisher_of(table, contracts=None, days=AHEAD, **terms):
    contracts = contracts or [cy.Contract("any", count=1000)]
    dates = {"start": START, "end": START + dt.timedelta(days - 1)}
    columns = {"weight": "impressions"} if "impressions" in table else {}
    log = cy.read_scenarios(table, cy.Publisher(contracts, **dates, **terms), columns=columns)
    return cy.Publisher(contracts, log=log, **dates, **terms)


def month_of(seed, loads=(0.5, 0.9, 1.0, 1.1), **terms):
    """A book with a line on each of the first units, and what each line's unit then had.

    A line books its `load` of what the forecast gives its unit.
    """
    counts = noisy(seed)
    table = report(counts[:, :, :PAST])
    expected = by_unit(publisher_of(table))
    contracts = [
        cy.Contract(unit, count=round(load * expected[unit]), targeting=f"unit={unit}", rate=5)
        for unit, load in zip(UNITS, loads, strict=False)
    ]
    publisher = publisher_of(table, contracts, **terms).with_shortfall("rate")
    return publisher, counts[: len(loads), :, PAST:].sum(axis=(1, 2))


def by_unit(publisher, rows=None):
    rows = publisher.log if rows is None else rows
    codes, names = rows.labels("unit")
    return dict(zip(names, np.bincount(codes, rows.weights) * rows.impressions, strict=True))


def by_day(publisher):
    days = ((publisher.log.times - publisher.horizon.start) // 86_400).astype(int)
    return np.bincount(days, publisher.log.weights) * publisher.impressions


def impressions_log(seed=0, days=28, growth=1.1, size=150):
    """Readers come twice, and mostly in the evening."""
    random = np.random.default_rng(seed)
    visits = np.repeat(
        np.arange(days), np.round(size * growth ** (np.arange(days) / 7)).astype(int)
    )
    hours = random.choice([9, 20], len(visits), p=[0.25, 0.75])
    times = pd.Timestamp(START - dt.timedelta(days)) + pd.to_timedelta(24 * visits + hours, "h")
    readers = pd.DataFrame({"time": times, "user": [f"u{n}" for n in range(len(visits))]})
    log = pd.concat([readers, readers.assign(time=times + pd.Timedelta("5min"))])
    return log.assign(unit=random.choice(["home", "sport"], len(log)))


def saved(publisher, folder, seed=0):
    """The path of a model file, whose log is that of the month with this seed."""
    report(noisy(seed)[:, :, :PAST]).to_csv(folder / "log.csv", index=False)
    cy.save_model(publisher, path := folder / "model.toml")
    path.write_text(
        'log = { file = "log.csv", columns = { weight = "impressions" } }\n' + path.read_text()
    )
    return path
