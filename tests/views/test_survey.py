import numpy as np
import pytest
import xarray as xr

from streamst.archives import open_archive
from streamst.views.explore import survey as surveying
from streamst.views.explore.pictures import by_lag, correlation, fit_variograms

LAT, LON = [0.0, 30.0, 60.0], [170.0, 180.0, -170.0, -160.0]


def surveyed(dataset, **options):
    with open_archive(dataset) as archive:
        return surveying.survey(archive, **options)


def gridded(frequency="MS", **variables):
    time = xr.date_range("2000", periods=len(next(iter(variables.values()))), freq=frequency)
    fields = {name: (("time", "lat", "lon"), values) for name, values in variables.items()}
    return xr.Dataset(fields, {"time": time, "lat": LAT, "lon": LON})


def test_sections_are_area_means_of_what_is_left_after_each_sites_cycle(monkeypatch):
    monkeypatch.setattr(surveying, "BLOCK_VALUES", 100)
    rng = np.random.default_rng(0)
    weather = rng.normal(size=(5, 12, 3, 4))
    weather = (weather - weather.mean(0)).reshape(60, 3, 4)
    cycle = 280 + rng.uniform(5, 9, (3, 4)) * np.cos(2 * np.pi * np.arange(60) / 12)[:, None, None]
    whole, by_lat, by_lon = surveyed(gridded(t=cycle + weather)).sections
    areas = np.cos(np.radians(LAT))
    np.testing.assert_allclose(by_lat.means[..., 0], weather.mean(2), atol=1e-3)
    np.testing.assert_allclose(by_lon.means[..., 0], np.average(weather, 1, areas), atol=1e-3)
    np.testing.assert_allclose(whole.means[:, 0, 0], np.average(weather.mean(2), 1, areas), atol=1e-3)
    np.testing.assert_allclose(by_lon.edges, [165, 175, 185, 195, 205])


def test_the_share_missing_counts_absent_periods_but_not_the_mask():
    values = np.ones((6, 3, 4))
    values[:, 0] = values[1, 1, :2] = np.nan
    found = surveyed(gridded(t=values).drop_isel(time=3), until="2000-05")
    np.testing.assert_allclose(found.missing[:, 0], [0, 0.25, 0, 1, 0])
    assert found.tally.counts[:, 0].tolist() == [0] * 4 + [3, 3] + [4] * 6
    assert not found.has_anomalies(0)


def test_what_is_kept_is_bounded_and_comes_from_the_fullest_stretch(monkeypatch):
    for name, most in (("MOST_COLUMNS", 20), ("MOST_SERIES", 8), ("SAMPLE_SITES", 5), ("SAMPLE_VALUES", 250)):
        monkeypatch.setattr(surveying, name, most)
    values = np.random.default_rng(0).normal(size=(200, 3, 4))
    values[:60:2] = values[110::2] = np.nan
    found = surveyed(gridded("D", t=values))
    assert (found.averaged, found.missing.shape, found.sample.anomalies.shape) == (8, (20, 1), (50, 1, 5))
    assert found.sample.periods == found.periods[60:110]


def test_standardised_anomalies_lose_the_trend_and_the_seasons_of_the_spread():
    time = np.arange(600)[:, None, None]
    noise = np.random.default_rng(0).normal(size=(600, 3, 4))
    rain = np.where(time % 12 == 6, 0.0, (5 + noise) ** 2)
    sample = surveyed(gridded(t=time / 20 + (2 + np.cos(np.pi * time / 6)) * noise, rain=rain)).sample.anomalies
    assert np.sqrt(np.mean((sample[:, 0] - noise.reshape(600, -1)) ** 2)) < 0.2
    assert np.isnan(sample[:, 1]).all(1).tolist() == (time.ravel() % 12 == 6).tolist()


def test_the_first_variable_leads_at_a_positive_lag():
    first, noise = np.random.default_rng(0).normal(size=(2, 500, 10))
    second = 0.6 * np.roll(first, 2, 0) + 0.8 * noise
    second[::3, :5] = np.nan
    np.testing.assert_allclose(by_lag(first, second, np.arange(-2, 4)), [0, 0, 0, 0, 0.6, 0], atol=0.05)
    halves = np.arange(500) // 250
    np.testing.assert_allclose(correlation(first, first * (1 - 2 * halves[:, None]), halves), [1, -1])


@pytest.mark.parametrize("smoothness", [0.5, 1.5])
def test_the_kernel_and_candidates_are_those_that_made_the_field(smoothness):
    rng = np.random.default_rng(0)
    places = rng.uniform(0, 1000, (60, 2))
    scaled = np.linalg.norm(places[:, None] - places, axis=-1) / 300 * (2 * smoothness) ** 0.5
    covariance = np.exp(-scaled) * (1 + scaled * (smoothness == 1.5)) + 0.05 / 0.95 * np.eye(60)
    coords = {"time": xr.date_range("2000", periods=300), "x": ("site", places[:, 0]), "y": ("site", places[:, 1])}
    values = rng.normal(size=(300, 60)) @ np.linalg.cholesky(covariance).T
    suggestion, (variogram,) = fit_variograms(surveyed(xr.Dataset({"t": (("time", "site"), values)}, coords)))
    assert suggestion.alpha[0] < 0.95 < suggestion.alpha[1] and suggestion.range[0] < 300 < suggestion.range[1]
    assert variogram.fit.smoothness == smoothness and variogram.misfit < 0.1
