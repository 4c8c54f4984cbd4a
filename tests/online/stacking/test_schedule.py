"""A daily stack that learns from a sample of the days."""

import numpy as np
import pytest

import streamst
from streamst.online.stacking import schedule
from streamst.online.stacking.schedule import Schedule
from tests.archives_made import stations


@pytest.mark.parametrize("cycle", [2, 3, 4, 6, 7, 12])
def test_the_sample_stands_for_every_day_of_any_cycle(cycle):
    periods = np.array([Schedule(thinned_from=10).periods(age) for age in range(8400)])
    assert (periods[:10] == 1).all() and (periods == 0).mean() > 0.7
    np.testing.assert_allclose(periods.reshape(-1, cycle).mean(0), 1, atol=0.05)


def test_a_sample_of_the_days_gives_much_the_same_forecast_and_survives_a_restart(monkeypatch, tmp_path):
    values = np.random.default_rng(0).normal(size=(300, 1, 20))
    for day in range(1, len(values)):
        values[day] += 0.7 * values[day - 1]
    archive = stations(values).assign_coords(time=np.datetime64("2001-01-01", "ns") + np.arange(300).astype("m8[D]"))
    config = {"members": ["climatology", "persistence"], "quality.mode": "off"}
    every = streamst.replay(archive, config=config).forecast(6)
    monkeypatch.setattr(schedule, "EVERY_DAY_YEARS", 0.4)
    thinned = streamst.replay(archive, config=config).forecast(6)
    assert 0 < np.abs(thinned.a_sd / every.a_sd - 1).mean() < 0.08
    assert np.abs(thinned.a_mean - every.a_mean).mean() < 0.1

    streamst.replay(archive.isel(time=slice(250)), store=tmp_path / "store", config=config)
    resumed = streamst.replay(archive.isel(time=slice(250, None)), store=tmp_path / "store").forecast(6)
    np.testing.assert_array_equal(resumed.a_sd, thinned.a_sd)
