"""DYNBPS on tiles, against the exact filter."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from scipy.special import ndtri

import streamst
from streamst.archives import open_archive
from streamst.inference.dynbps.copula import dynbps_copula
from streamst.online.member import ForecastRequest, Observation
from streamst.online.members.dynbps.tiled import observed_at
from streamst.online.model import Model
from streamst.online.plan import BackendChoice
from streamst.online.planning.choose import first_plan
from streamst.online.settings import ModelSettings
from tests.archives_made import assert_same, stations, weather

LEADS = np.array([1, 2, 7])
ONE = {"alpha": 0.6, "range": 800.0, "rho": 0.85}


def member_for(positions, tile, q=2, groups=None, **dynbps):
    n, settings = len(positions), ModelSettings(dynbps=dynbps)
    schema = open_archive(stations(np.zeros((2, q, n)), positions, height=positions[:, 0] % 97)).schema
    plan = replace(first_plan(settings, schema, n), choice=BackendChoice("tiles", tile) if tile else BackendChoice())
    return Model(settings, schema, replace(plan, groups=groups or plan.groups)).dynbps


def observed(member, period, values):
    own = values[: member.variables]
    return Observation.plain(period, own, values[member.variables :])


def run(member, values):
    state = member.start()
    for period, field in enumerate(values):
        state = member.step(state, observed(member, period, field))
    return state


def anomalies(steps, q, n, missing=0.0):
    values, positions = weather(steps, q, n, missing, per_year=1)
    return values - np.nanmean(values), positions


@pytest.mark.parametrize(
    ("covariates", "groups"), [([], None), ([], ((0, 2), (1,))), (["intercept", "height", "c"], None)]
)
def test_a_forecast_is_the_blend_of_the_exact_filters_of_the_tiles(covariates, groups):
    values, positions = anomalies(5, 3, 40, missing=0.15)
    values[:, :2, 7] = np.nan
    member = member_for(positions, 24, 3, groups, covariates=covariates)
    request = ForecastRequest(4, LEADS)
    found = member.predict(run(member, values), request)
    location, variance = np.zeros((2, *found.location.shape))
    for sites, weights in member.tiling.blend(positions):
        whole = member_for(positions, 0, 3, groups, covariates=covariates)
        alone = np.full(values.shape, np.nan)
        alone[..., sites] = values[..., sites]
        part = whole.predict(run(whole, alone), request)
        location[..., sites] += weights * part.location[..., sites]
        variance[..., sites] += weights * part.scale[..., sites] ** 2
    assert len(member.tiling.sites) > 2
    np.testing.assert_allclose([found.location, found.scale], [location, np.sqrt(variance)], atol=1e-9)
    some = np.array([0, 7, 8, 39])
    few = member.predict(run(member, values), replace(request, sites=some))
    np.testing.assert_allclose([few.location, few.scale], [found.location[..., some], found.scale[..., some]])


def test_one_tile_is_the_papers_model():
    fields, config = stations(*weather(8, missing=0.1)), {"anomalies": "none", "dynbps.covariates": "intercept"}
    exact, tiled = (streamst.replay(fields, config=config | more) for more in ({}, {"dynbps.tile": 12}))
    assert_same(tiled.forecast(2), exact.forecast(2), 1e-6)


def test_a_shard_carries_on_from_its_pickle_alone():
    values, positions = anomalies(4, 2, 60, missing=0.1)
    member = member_for(positions, 20, **ONE)
    shard, own = pickle.loads(pickle.dumps((member.tile_groups[1], run(member, values[:3])[1])))
    own = shard.step(own, observed_at(observed(member, 3, values[3]), shard.sites))
    np.testing.assert_array_equal(own.sums.sums, run(member, values)[1].sums.sums)


def test_a_faint_signal_that_spans_the_domain_is_forecast():
    rng = np.random.default_rng(0)
    positions = rng.uniform(0, 1000, (400, 2))
    signal = np.cos(positions[:, 0] / 400)
    member = member_for(positions, 64, 1, alpha=0.6, range=2000.0, rho=1.0)
    state = run(member, signal + rng.normal(size=(6, 1, 400)))
    # A site's own six values would leave an error of 0.41.
    assert (member.predict(state, ForecastRequest(5, LEADS)).location[0, 0, 0] - signal).std() < 0.33


@pytest.mark.parametrize("covariates", [[], ["intercept"]])
def test_draws_have_the_exact_correlation_across_seams_leads_and_variables(covariates):
    values, positions = anomalies(12, 2, 100)
    draws = []
    for tile in (40, 0):
        member = member_for(positions, tile, covariates=covariates, **ONE)
        uniforms = dynbps_copula(member, run(member, values), ForecastRequest(11, LEADS[:2]), None, None)(
            3000, np.random.default_rng(tile)
        )
        draws.append(ndtri(uniforms).reshape(3000, -1))
    error = np.corrcoef(draws[0].T) - np.corrcoef(draws[1].T)
    assert np.sqrt(np.mean(error**2)) < 0.04
    assert np.abs(draws[0].std(0) - 1).max() < 0.06
    assert draws[0].mean(1).std() == pytest.approx(draws[1].mean(1).std(), rel=0.07)


def test_tiles_forecast_a_part_of_the_pacific_as_well_as_the_exact_filter(reference_data):
    fields = xr.load_dataset(reference_data / "pacific_sst_anomaly_monthly.nc")
    fields = fields.isel(time=slice(48), lat=slice(8, 20), lon=slice(0, 20))
    config = {"members": "dynbps", "dynbps.range": 3000.0}
    exact, tiled = (streamst.replay(fields, config=config | more) for more in ({}, {"dynbps.tile": 64}))
    assert tiled.status()["tiles"]["count"] >= 8
    ours, theirs = (each.score(leads=[1]) for each in (tiled, exact))
    assert ours.crps.item() < 1.01 * theirs.crps.item()
    # On so short a record the exact filter's intervals are too narrow, and each tile's own Σ may do better.
    assert abs(ours.coverage_90.item() - 0.9) < abs(theirs.coverage_90.item() - 0.9) + 0.02
