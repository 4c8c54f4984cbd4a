import re

import numpy as np
import pytest
import xarray as xr

import streamst
from replay.benchmarks.speed.predictive_process import iteration
from replay.studies import predictive_process as recipe
from streamst.batch.predictive_process.sampler import PredictiveProcessSampler
from streamst.errors import InputError

LAPSE = -0.006


def stations(sites=40, periods=8, seed=0):
    """From the parent process, with no knots."""
    rng = np.random.default_rng(seed)
    places, elevation = rng.uniform(0, 500, (sites, 2)), rng.uniform(0, 1500, sites)
    root = np.linalg.cholesky(np.exp(-np.linalg.norm(places[:, None] - places, axis=2) / 300))
    steps = rng.normal(size=(periods, sites)) @ root.T + rng.normal(0, 3, (periods, 1))
    values = 280 + LAPSE * elevation + steps.cumsum(0) + rng.normal(0, 0.2, steps.shape)
    coords = {axis: ("station", places[:, i], {"units": "km"}) for i, axis in enumerate("xy")}
    coords |= {"time": xr.date_range("2000-01", periods=periods, freq="MS"), "elevation": ("station", elevation)}
    return xr.Dataset({"temp": (("time", "station"), values)}, coords)


def fit(fields, settings=None, lengths=(3, 6), **options):
    mcmc = {"chains": 1, "warmup": lengths[0], "draws": lengths[1]}
    config = {"mcmc": mcmc, "predictive_process": settings or {}}
    return streamst.fit("predictive-process", fields, config=config, workers=1, **options)


def test_gaps_and_silent_stations_lie_in_their_intervals_and_forecasts_spread_as_a_walk():
    whole = stations(sites=80, periods=12)
    fields, hidden = whole.isel(time=slice(10)).copy(deep=True), np.random.default_rng(1).random((10, 80)) < 0.25
    hidden[:, :8] = True
    fields["temp"].values[hidden] = np.nan
    found = fit(fields, lengths=(40, 80), horizon=2, quantiles=[0.05, 0.95])
    (low, high), truth = found["temp_quantile"].values, whole["temp"].values
    inside, errors = (low < truth) & (truth < high), (found["temp_mean"].values - truth)[:10]
    assert 0.8 < inside[:10, 8:][hidden[:, 8:]].mean() < 0.97
    assert inside[:10, :8].mean() > 0.7
    # All the sites share most of a step, so their cover ahead would be one toss of a coin.
    step = np.mean(np.diff(truth[:10], axis=0) ** 2)
    np.testing.assert_allclose(found["temp_sd"][10:].mean("station") ** 2, [step, 2 * step], rtol=0.35)
    assert errors[:, 8:][hidden[:, 8:]].std() < 0.6  # a step at one site has a deviation of 3.2
    assert found["posterior"]["beta"].sel(coefficient="elevation").mean() == pytest.approx(LAPSE, abs=0.001)


def test_the_default_priors_make_units_irrelevant():
    fields = stations()
    other = fields.assign(temp=(fields["temp"] - 273) * 1e-6).assign_coords(
        elevation=fields["elevation"] * 1e3, **{axis: fields[axis].copy(data=fields[axis] * 50) for axis in "xy"}
    )
    first, second = fit(fields), fit(other)
    np.testing.assert_allclose(second["temp_mean"] * 1e6 + 273, first["temp_mean"], atol=1e-3)
    np.testing.assert_allclose(second["posterior"]["phi"] * 50, first["posterior"]["phi"], rtol=1e-4)


def test_a_place_at_a_station_is_that_station_and_a_new_place_is_less_certain():
    fields = stations()
    at = {name: np.r_[fields[name][3], fields[name][3] + 1] for name in ("x", "y", "elevation")}
    here, there = fit(fields), fit(fields, at=at)
    np.testing.assert_allclose(there["temp_mean"][:, 0], here["temp_mean"][:, 3])
    assert (there["temp_sd"][:, 1] > there["temp_sd"][:, 0]).all()
    with pytest.raises(InputError, match="'elevation' is a covariate; give it for the new places"):
        fit(fields, at={"x": [1.0], "y": [2.0]})


def test_the_non_spatial_model_is_a_regression_and_scores_worse():
    fields = stations()
    plain, spatial = fit(fields, {"spatial": False}, (20, 100)), fit(fields, lengths=(10, 20))
    design, values = np.c_[np.ones(40), fields["elevation"]], fields["temp"].values.T
    assert plain["criteria"]["G"].item() == pytest.approx(np.linalg.lstsq(design, values)[1].sum(), rel=0.03)
    assert plain["criteria"]["P"].item() == pytest.approx(plain["criteria"]["G"].item(), rel=0.2)
    assert spatial["criteria"]["D"] < plain["criteria"]["D"] / 5
    assert set(plain["posterior"].data_vars) == {"beta", "sigma_eta", "tau2"}


def test_a_grid_keeps_its_mask_for_each_variable_and_gives_back_the_users_knots():
    fields = streamst.simulate(sites=20, periods=4, grid=True)
    first, second = fields.data_vars
    fields[first].values[:, 0, 0] = np.nan
    knots = [[float(fields["lat"][i]), float(fields["lon"][i])] for i in (1, 2)]
    found = fit(fields, {"knots": knots})
    assert np.array_equal(found[f"{first}_mean"].isnull(), fields[first].isnull())
    assert found[f"{second}_sd"].notnull().all()
    assert found["posterior"]["beta"].shape == (1, 6, 2, 4, 1)
    np.testing.assert_allclose(np.c_[found["knots"]["knot_lat"], found["knots"]["knot_lon"]], knots, atol=1e-6)


def test_the_priors_that_are_set_are_used():
    priors = {"phi": [0.1, 0.11], "tau2": [1e6, 3e6], "sigma2": [1e6, 7e6], "sigma_eta": [1e9, 2e9], "beta0": 1e5}
    last = fit(stations(), {"priors": priors}, (40, 4))["posterior"].isel(draw=-1)
    for name, expected in {"phi": 0.105, "tau2": 3, "sigma2": 7}.items():
        np.testing.assert_allclose(last[name], expected, rtol=0.05)
    np.testing.assert_allclose(last["sigma_eta"].squeeze(), 2 * np.eye(2), atol=0.01)


@pytest.mark.parametrize(("sites", "periods", "empty"), [(1, 5, []), (2, 2, []), (9, 2, [1]), (9, 5, [0, 2])])
def test_tiny_records_and_empty_periods_are_fitted(sites, periods, empty):
    fields = stations(sites, periods)
    fields["temp"].values[empty] = np.nan
    assert np.isfinite(fit(fields, horizon=1)["temp_quantile"]).all()


def test_a_missing_elevation_counts_as_the_mean_and_is_noted():
    fields = stations()
    fields["elevation"].values[0] = np.nan
    found = fit(fields)
    assert "'elevation' is missing at 1 of the sites" in found.attrs["notes"]
    assert found["temp_mean"].notnull().all()


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"knots": 41}, "41 knots, but there are only 40 places"),
        ({"covariates": ["elevation", "feet"]}, "'feet' is collinear with the intercept, elevation"),
        ({"covariates": ["x", "x"]}, "'x' is collinear"),
        ({"covariates": "flat"}, "'flat' is the same at every site"),
        ({"covariates": "slope"}, "'slope' is not a coordinate of the sites; choose from"),
        ({"priors": {"phi": [0.03, 0.001]}}, "the lower bound comes first"),
        ({"priors": {"phi": [1e-20, 1e-19]}}, "the knots cannot be told apart"),
        ({"priors": {"sigma_eta": [1, 1]}}, "give more than 1"),
    ],
)
def test_bad_settings_are_refused_before_any_sampling(settings, words, monkeypatch):
    monkeypatch.delattr(PredictiveProcessSampler, "start")
    fields = stations()
    fields = fields.assign_coords(feet=fields["elevation"] / 0.3048 + 5, flat=fields["elevation"] * 0 + 2)
    with pytest.raises(InputError, match=words):
        fit(fields, settings)


def test_a_constant_is_refused():
    with pytest.raises(InputError, match="'temp' is always 3"):
        fit(stations() * 0 + 3)


def test_the_benchmark_gives_the_time_of_one_iteration_in_its_unit(monkeypatch):
    step, seconds = PredictiveProcessSampler.step, []
    monkeypatch.setattr(PredictiveProcessSampler, "step", lambda *given: seconds.append(3.0) or step(*given))
    monkeypatch.setattr("time.process_time", lambda: sum(seconds))
    assert next(iteration(0.5, quick=True)).value == 6.0


def test_the_recipe_comes_near_spdynlm_and_shows_the_papers_gain_from_knots(reference_data, capsys):
    recipe.main([str(reference_data), "--quick"])
    said = capsys.readouterr().out
    peers, papers, default = map(float, re.findall(r"^(?:spDynLM|streamst), .*?priors +([\d.]+)", said, re.M))
    assert max(papers, default) < 1.3 * peers
    rows = re.findall(r"^(?:non-spatial|\d+) +([\d,]+) +([\d.]+)", said.replace(",", ""), re.M)
    plain, *spatial = np.array(rows, float)
    assert len(spatial) == 4
    assert (np.array(spatial) < plain / [50, 3]).all()  # D and RMSPE; the paper's fall 160-fold and 15-fold
