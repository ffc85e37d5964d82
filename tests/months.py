"""Generated months of daily traffic, with a log of the eight weeks before."""

import datetime as dt

import numpy as np
import pandas as pd

import cvxyield as cy

START = dt.date(2026, 11, 2)
PAST, AHEAD = 56, 28
UNITS = ["home", "news » politics", "news » local", "sport", "travel", "video"]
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
    log = cy.read_scenarios(table, cy.Publisher(contracts, **dates, **terms))
    return cy.Publisher(contracts, log=log, **dates, **terms)
