"""The forecast that follows each segment's level, against series whose future is known."""

import datetime as dt
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from months import (
    AHEAD,
    PAST,
    START,
    UNITS,
    USUAL_NOTES,
    by_day,
    by_unit,
    impressions_log,
    noisy,
    publisher_of,
    report,
    saved,
    steady,
)
from support import FIXTURES, expecting

import cvxyield as cy

pytestmark = expecting(*USUAL_NOTES)
TRUE_BY_UNIT = dict(zip(UNITS, steady(AHEAD).sum(axis=(1, 2)), strict=True))


def day(number):
    return START + dt.timedelta(number)


def test_steady_traffic_is_foreseen_exactly_with_its_weekly_shape():
    publisher = publisher_of(report(steady()))
    assert by_unit(publisher) == pytest.approx(TRUE_BY_UNIT, rel=1e-3)
    assert by_day(publisher) == pytest.approx(steady(AHEAD).sum(axis=(0, 1)), rel=1e-3)
    assert cy.forecast(publisher).left_out == []


def test_a_step_in_one_unit_moves_that_unit_alone():
    counts = steady()
    counts[0, :, 28:] *= 1.5
    found = by_unit(publisher_of(report(counts)))
    assert found["home"] == pytest.approx(1.5 * TRUE_BY_UNIT["home"], rel=0.05)
    assert found["video"] == pytest.approx(TRUE_BY_UNIT["video"], rel=0.02)
    average = by_unit(publisher_of(report(counts), forecast_method="average"))
    assert average["home"] == pytest.approx(1.25 * TRUE_BY_UNIT["home"], rel=1e-6)


def test_a_trend_goes_on_but_is_damped():
    growth = 1.04 ** (np.arange(PAST + AHEAD) / 7)
    counts = steady(PAST + AHEAD) * growth
    weeks = by_day(publisher_of(report(counts[:, :, :PAST]))).reshape(4, 7).sum(axis=1)
    steps = np.diff(np.log(weeks))
    assert (steps > 0).all()
    assert (np.diff(steps) < 0).all()
    assert counts[:, :, PAST - 7 : PAST].sum() < weeks[-1] < counts[:, :, -7:].sum()


@pytest.mark.parametrize(("factor", "reason"), [(12, "spike"), (0.01, "outage")])
def test_an_odd_day_is_left_out_and_named(factor, reason):
    counts = noisy(1, PAST)
    clean = by_unit(publisher_of(report(counts)))
    counts[4, :, 37:39] *= factor
    with pytest.warns(UserWarning, match=f"{reason} in .*travel.* on 2026-10-14 to 2026-10-15"):
        publisher = publisher_of(report(counts))
    assert by_unit(publisher) == pytest.approx(clean, rel=0.03)
    largest = cy.forecast(publisher).left_out[0]
    assert (largest.start, largest.end, largest.reason) == ("2026-10-14", "2026-10-15", reason)
    assert largest.impressions == pytest.approx(counts[4, :, 37:39].sum())


def test_a_holiday_is_left_out_and_the_next_is_like_it():
    counts = steady()
    counts[:, :, 0] *= 0.6
    publisher = publisher_of(report(counts), holidays="US")
    assert "Labor Day" in [each.name for each in cy.forecast(publisher).left_out]
    ratios = by_day(publisher) / steady(AHEAD).sum(axis=(0, 1))
    assert ratios[:7] == pytest.approx(1, abs=0.01)
    assert ratios[24] < 0.98


def test_an_event_multiplies_its_own_traffic_on_its_own_days():
    event = cy.Event(day(1), day(2), 2, "unit under news")
    for method in None, "average":
        publisher = publisher_of(report(steady()), events=[event], forecast_method=method)
        wanted = steady(AHEAD)
        wanted[1:3, :, 1:3] *= 2
        assert by_day(publisher) == pytest.approx(wanted.sum(axis=(0, 1)), rel=1e-3)
        assert by_unit(publisher)["sport"] == pytest.approx(TRUE_BY_UNIT["sport"], rel=1e-3)


@pytest.mark.parametrize("method", ["level", "average"])
def test_a_past_event_is_taken_out_of_the_log(method):
    counts = steady()
    counts[3, :, -10:] *= 1.3
    event = cy.Event(day(-10), day(-1), 1.3, "unit=sport")
    publisher = publisher_of(report(counts), events=[event], forecast_method=method)
    assert by_unit(publisher) == pytest.approx(TRUE_BY_UNIT, rel=2e-3)


def test_a_thin_segment_borrows_its_parents_trend():
    counts = steady() * 1.06 ** (np.arange(PAST) / 7)
    counts[0, 2] = np.random.default_rng(0).poisson(counts[0, 2] / 1000)
    rows = publisher_of(report(counts)).log
    is_thin = (rows.labels("unit").codes == rows.labels("unit").names.index("home")) & (
        rows.labels("device").codes == rows.labels("device").names.index("tablet")
    )
    assert rows.weights[is_thin].sum() * rows.impressions > 1.15 * counts[0, 2].sum() / 2


def test_a_log_of_impressions_keeps_its_hours_and_how_often_readers_come():
    log = impressions_log()
    capped = cy.Contract("a", 0.9, frequency_cap="1/day", shortfall=1.0)
    publisher = publisher_of(log, [capped], days=7)
    last_week = (log.time >= pd.Timestamp(day(-7))).sum()
    assert 0.98 * last_week < publisher.impressions < 1.15 * last_week
    rows = publisher.log
    assert rows.weights[rows.times % 86_400 > 43_200].sum() == pytest.approx(0.75, abs=0.02)
    assert cy.Model(publisher, rows).solve().totals.delivery == pytest.approx([0.5], abs=1e-6)


@settings(max_examples=8)
@given(st.integers(0, 1000), st.sampled_from([3, 40]))
def test_the_forecast_scales_with_the_log_and_ignores_its_order(seed, scale):
    table = report(noisy(seed, PAST))
    scaled = table.assign(impressions=scale * table.impressions).sample(frac=1, random_state=seed)
    found = by_unit(publisher_of(table))
    wanted = {unit: scale * count for unit, count in found.items()}
    assert by_unit(publisher_of(scaled)) == pytest.approx(wanted, rel=0.01)


def test_a_short_log_takes_the_average_and_says_that_its_spread_is_the_default():
    table = report(noisy(0, 14), first=-14)
    with pytest.warns(UserWarning, match="the level needs 21 days"):
        publisher = publisher_of(table, forecast_method="level")
    assert publisher.impressions == pytest.approx(2 * table.impressions.sum())
    with pytest.warns(UserWarning, match="default spread"):
        found = cy.forecast(publisher, "unit")
    assert (found.method, found.is_calibrated, found.backtest) == ("average", False, [])


def test_the_default_spread_is_as_its_warning_says():
    with pytest.warns(UserWarning, match="within about a quarter"):
        found = cy.forecast(publisher_of(report(steady(14), -14), days=7), ["unit", "device"])
    table = found.to_frame()
    assert np.log(table.high / table.low).mean() / 2 == pytest.approx(np.log(1.25), abs=0.03)


def test_the_level_beats_the_average_on_months_that_it_has_not_seen():
    errors = {None: [], "average": []}
    for seed in range(100, 108):
        counts = noisy(seed)
        for method, found in errors.items():
            units = by_unit(publisher_of(report(counts[:, :, :PAST]), forecast_method=method))
            came = counts[:, :, PAST:].sum(axis=(1, 2))
            found.append(np.abs(np.log([units[unit] for unit in UNITS] / came)))
    assert np.mean(errors[None]) < 0.8 * np.mean(errors["average"])


def test_the_frame_has_the_plans_own_traffic_within_its_range():
    publisher = publisher_of(report(noisy(2, PAST)))
    found = cy.forecast(publisher, by=["unit"])
    table = found.to_frame().set_index("unit")
    assert table.mid.to_dict() == pytest.approx(by_unit(publisher))
    assert ((table.low < table.mid) & (table.mid < table.high)).all()
    # Errors partly cancel between units.
    assert table.low.sum() < found.total.low < found.total.high < table.high.sum()
    assert [trial.days for trial in found.backtest] == [7, 14, 28]


def test_futures_are_seeded_and_their_errors_are_shared_and_last():
    publisher = publisher_of(report(noisy(3, PAST)))
    futures = publisher.futures(200, seed=1)
    assert np.array_equal(futures.weights[:5], publisher.futures(5, seed=1).weights)
    assert not np.array_equal(futures.weights[:5], publisher.futures(5, seed=2).weights)
    assert futures.impressions == pytest.approx(futures.weights.sum(axis=1) * publisher.impressions)
    assert futures[3].impressions == pytest.approx(futures.impressions[3])

    rows = publisher.log
    errors = np.log(futures.weights / rows.weights.clip(1e-300) + 1e-300)
    units, devices = rows.labels("unit").codes, rows.labels("device").codes
    days = (rows.times - rows.times.min()) // 86_400

    def error(unit, device, day):
        return errors[:, (units == unit) & (devices == device) & (days == day)][:, 0]

    same_unit, other_unit, next_day = (
        np.corrcoef(error(0, 0, 20), error(*other))[0, 1]
        for other in [(0, 1, 20), (5, 1, 20), (0, 0, 21)]
    )
    assert same_unit > 0.5 and next_day > 0.3
    assert same_unit > other_unit + 0.2


def test_a_saved_model_has_the_same_forecast(tmp_path):
    event = cy.Event(day(1), day(2), 2, "unit under news")
    publisher = publisher_of(report(noisy(0)[:, :, :PAST]), events=[event], holidays="US")
    for stated in publisher, replace(publisher, forecast_method="average", holidays=None):
        assert by_day(cy.load(saved(stated, tmp_path))) == pytest.approx(by_day(stated))


def test_a_file_of_an_earlier_version_keeps_the_average(tmp_path):
    table = report(noisy(5, PAST))
    table.to_csv(tmp_path / "log.csv", index=False)
    text = (FIXTURES / "model-v6-forecast.toml").read_text()
    (tmp_path / "model.toml").write_text(text)
    publisher = cy.load(tmp_path / "model.toml")
    event = cy.Event(day(1), day(2), 2, "unit under news")
    assert by_day(publisher) == pytest.approx(
        by_day(publisher_of(table, events=[event], holidays="US"))
    )
    earlier = text[: text.index("[forecast]")].replace("version = 6", "version = 4")
    (tmp_path / "model.toml").write_text(earlier)
    assert cy.load(tmp_path / "model.toml").impressions == pytest.approx(
        table.impressions.sum() / 2
    )


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"forecast_method": "levle"}, "level"),
        ({"holidays": "Atlantis"}, "country's code"),
        ({"events": [{"start": day(1)}]}, "list of Event"),
        ({"events": [cy.Event(day(3), day(1), 2)]}, "event 1"),
        ({"events": [cy.Event(day(1), day(3), 2, "section=news")]}, "section"),
    ],
)
def test_a_wrong_setting_is_named(terms, message):
    with pytest.raises(cy.InputError, match=message):
        publisher_of(report(steady()), **terms)
