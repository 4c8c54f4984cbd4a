"""The seasonal linear inverse model, against plain least squares and a planted operator."""

from dataclasses import replace

import numpy as np
import pytest

import streamst
from streamst.archives import open_archive
from streamst.online.cycle import Cycle
from streamst.online.member import ForecastRequest, Observation
from streamst.online.members import Members, seasonal_lim
from streamst.online.plan import Specification
from streamst.online.planning.choose import first_plan
from streamst.online.settings import ModelSettings
from tests.archives_made import stations

FIRST = 24_000
LEADS = np.array([1, 2, 7, 15])


def members(q=3, n=1, frequency="MS", **settings):
    schema, settings = open_archive(stations(np.ones((3, q, n)), frequency=frequency)).schema, ModelSettings(**settings)
    return Members(Specification(settings, schema, first_plan(settings, schema, n)))


def planted(steps):
    """Three series (T, 3, 1). The second drives the first, with a sign that turns with the season."""
    values = np.random.default_rng(0).normal(size=(steps, 3, 1)) * 0.6
    for t in range(1, steps):
        values[t] += 0.7 * values[t - 1]
        values[t, 0] += 0.8 * np.cos(2 * np.pi * t / 12) * values[t - 1, 1]
    return values


def forecasts(values, mean=0.0, sd=1.0):
    """The member's anomalies (T, leads, q, n), from values under a cycle that is known exactly."""
    member = members(*values.shape[1:]).named["seasonal-lim"]
    state, found, ones = member.start(), [], np.ones((len(LEADS), *values.shape[1:]))
    for period, field in enumerate(values, FIRST):
        state = member.step(state, replace(Observation.plain(period, field, field[:0]), mean=mean, sd=sd))
        request = ForecastRequest(period, LEADS, cycle=Cycle(mean * ones, sd * ones, 0 * ones))
        found.append(member.predict(state, request).location[:, 0])
    return np.array(found)


def test_forecasts_are_those_of_weighted_least_squares_applied_month_by_month():
    values = planted(121) / 2
    values[-1, 2] = np.nan
    x, months = values[..., 0], np.arange(140)
    calendar = open_archive(stations(values)).schema.calendar
    angles = 2 * np.pi * calendar.phase(FIRST + months)
    seasons = np.c_[np.ones(140), np.cos(angles), np.sin(angles)]
    design, rows = np.array([np.kron(seasons[t], x[t]) for t in range(120)]), []
    for series in range(3):
        ridges = np.repeat(seasonal_lim.CROSS_RIDGES, 3)
        ridges[series::3] = seasonal_lim.OWN_RIDGES
        roots = np.sqrt((1 - 1 / 480) ** np.arange(120)[::-1] * np.isfinite(x[1:, series]))
        left = np.vstack([roots[:, None] * design, np.diag(np.sqrt(ridges))])
        rows.append(np.linalg.lstsq(left, np.r_[roots * np.nan_to_num(x[1:, series]), np.zeros(9)])[0])
    found = forecasts(values)[..., 0]
    path = [np.r_[x[-1, :2], found[-2, 0, 2]]]
    for t in range(120, 135):
        path.append(rows @ np.kron(seasons[t], path[-1]))
    np.testing.assert_allclose(found[-1], np.array(path)[LEADS], atol=1e-10)


def test_the_stack_finds_a_coupling_that_turns_with_the_season():
    archive = stations(planted(300))
    with_it, without = (
        streamst.replay(archive, config={"members": ["persistence", "modes", *more]}).score(leads=[1]).crps
        for more in (["seasonal-lim"], [])
    )
    assert (with_it / without).sel(variable="a").item() < 0.92
    assert (with_it / without).max() < 1.02


def test_units_do_not_matter():
    values = planted(90)
    plain, scaled = (streamst.replay(stations(each)).forecast(horizon=9) for each in (values, 1e-6 * values))
    np.testing.assert_allclose(scaled.a_mean * 1e6, plain.a_mean, atol=1e-4)


def test_growth_that_was_learned_dies_away_once_the_data_stop():
    values = np.full((900, 2, 1), np.nan)
    values[:60] = (0.3 * 1.05 ** np.arange(60))[:, None, None]
    found = np.abs(forecasts(values))
    assert found.max() <= 6
    assert found[-1].max() < 0.01


@pytest.mark.parametrize("stream", [{"frequency": "D"}, {"q": 2, "n": 16}])
def test_it_stands_down_on_daily_data_and_on_many_series(stream):
    assert "seasonal-lim" not in members(**stream).named


def test_a_stack_whose_members_all_stand_down_is_climatology():
    assert members(frequency="D", members=["seasonal-lim"]).components == ("climatology",)
