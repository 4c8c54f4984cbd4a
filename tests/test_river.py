import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
from river import evaluate, metrics, time_series

import streamst


def test_rivers_evaluation_finds_that_it_learns_a_series():
    noise = np.random.default_rng(0).normal(0, 0.1, 60)
    series = 20 + 3 * np.sin(2 * np.pi * np.arange(60) / 12) + noise
    model = streamst.RiverForecaster().clone()
    assert isinstance(model, time_series.base.Forecaster)
    steps = list(evaluate.iter_evaluate([({}, y) for y in series], model, metrics.MAE(), horizon=2))
    assert np.isfinite(steps[-1][-1].get()).all()
    # Each step holds the value that was about to be learned, and the forecasts made just before.
    assert np.mean([abs(y - predicted[0]) for _, y, predicted, _ in steps[-12:]]) < 0.4


@pytest.mark.parametrize("dated", [True, False])
def test_fields_give_the_forecasts_of_a_replay(dated):
    fields, model = streamst.simulate(sites=6, periods=14, grid=True), streamst.RiverForecaster()
    for index in range(14):
        model.learn_one(fields.isel(time=index, drop=not dated))
    expected = streamst.replay(fields).forecast(2)["temp_mean"]
    xr.testing.assert_allclose(xr.concat(model.forecast(2), "time", coords="all")["temp"], expected)


def test_an_array_is_forecast_as_an_array():
    model, values = streamst.RiverForecaster(), streamst.simulate(sites=4, periods=2)["temp"]
    model.learn_one(values[0])
    (forecast,) = model.forecast(1)
    assert (forecast.name, forecast.dims, forecast.time) == ("temp", values.dims[1:], values.time[1])


def test_a_stored_daily_series_with_gaps_carries_on(tmp_path):
    first = streamst.RiverForecaster("daily", "2020-02-27", store=tmp_path / "store")
    for y in (None, 1, np.nan, 2.0):
        first.learn_one(y)
    second = streamst.RiverForecaster(store=tmp_path / "store")
    assert second.forecast(2) == pytest.approx(first.forecast(2))
    second.learn_one(3.0)
    assert second.stream.status()["last"] == "2020-03-02"


def test_misuse_is_explained():
    with pytest.raises(streamst.InputError, match="learn_one first"):
        streamst.RiverForecaster().forecast(1)
    with pytest.raises(streamst.InputError, match="y is a str"):
        streamst.RiverForecaster().learn_one("3")


def test_river_is_not_imported_until_it_is_used():
    script = "import sys, streamst; streamst.Stream; sys.exit('river' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0


def test_a_store_of_another_config_is_refused(tmp_path):
    streamst.RiverForecaster(config={"members": ["climatology"]}, store=tmp_path).learn_one(1.0)
    with pytest.raises(streamst.InputError, match="another config: members"):
        streamst.RiverForecaster(config={"members": ["persistence"]}, store=tmp_path)
