"""Full grids through a whole stream, against the dense filter and the joint Gaussian."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import streamst
from streamst.archives import open_archive
from streamst.errors import InputError
from streamst.maths.dynbps import zonal_kernel
from streamst.online.covariates import Design, Places
from streamst.online.member import ForecastRequest, Observation
from streamst.online.members.dynbps.member import Dynbps, candidate_grid
from streamst.online.settings import DynbpsSettings
from tests.archives_made import assert_same, stacked
from tests.inference.test_smoothing import assert_covariance
from tests.joint_gaussian import JointGaussian
from tests.maths.dynbps.test_zonal import globe
from tests.memory import within

LAT, LON = np.array([90.0, 30.0, -30.0, -90.0]), np.arange(0.0, 360.0, 90.0)
# Three new places and one of the grid's.
AT = {"lat": np.array([10.0, 12.0, -80.0, 30.0]), "lon": np.array([20.0, 25.0, 300.0, 90.0])}
PAPER = {"anomalies": "none", "dynbps.alpha": 0.8, "dynbps.range": 6000.0, "dynbps.rho": 0.8}


def fields(steps=6, repeated=False, partial=False):
    values = np.random.default_rng(0).normal(size=(2, steps, len(LAT), len(LON))).cumsum(1)
    values[:, 2] = values[:, 3, 1, 2] = values[:, -1, 0, 1] = np.nan
    if partial:
        values[0, -1, 2, 1] = values[1, 1] = values[:, :2, 2, 3] = np.nan
    coords = {"time": pd.date_range("2000-01-01", periods=steps, freq="MS"), "lat": LAT, "lon": LON}
    data = xr.Dataset({name: (tuple(coords), each) for name, each in zip("ab", values, strict=True)}, coords)
    return xr.concat([data, data.isel(lon=[0]).assign_coords(lon=[360.0])], "lon") if repeated else data


@pytest.fixture
def in_small_blocks(monkeypatch):
    """The ways of a large grid, on which no matrix of sites by sites may be formed."""
    monkeypatch.setattr("streamst.maths.dynbps.zonal_kernel.BLOCK", 40)
    monkeypatch.setattr("streamst.maths.dynbps.zonal_operator.KEPT", 0)
    for name in ("matrix", "basis"):
        monkeypatch.setattr(zonal_kernel.ZonalKernel, name, None)


def one_step(backend, data, covariate):
    schema, settings = open_archive(data).schema, DynbpsSettings(backend=backend)
    design, positions = Design([covariate], (), schema, schema.domain.size), schema.domain.positions
    member = Dynbps(
        settings, design, positions, (np.arange(2),), candidate_grid(settings, positions, [0.7], [0.5, 0.9])
    )
    values = np.random.default_rng(0).normal(size=(2, len(positions)))
    values[:, 6] = values[0, 7] = np.nan
    return member, member.step(member.start(), Observation.plain(0, values, values[:0]))


def answers(stream):
    region = {"region": "-40,40,0,100"}
    asked = [{}, {"at": AT}]
    return [stream.forecast(2, **each) for each in asked] + [
        stream.smooth(**each) for each in (*asked, region, region | {"at": AT})
    ]


@pytest.mark.parametrize(
    ("data", "settings"),
    [
        (fields(partial=True), {"dynbps.alpha": [0.6, 0.9]}),
        (fields(repeated=True).transpose("lon", "time", "lat"), {"dynbps.covariates": ["intercept", "lat"]}),
        (fields(), {"dynbps.covariates": ["intercept"], "dynbps.coefficient_drift": 0.0}),
    ],
)
def test_forecasts_smoothing_and_new_places_are_the_dense_filters(data, settings, in_small_blocks):
    zonal, dense = (
        streamst.replay(data, config=PAPER | settings | {"dynbps.backend": each}) for each in ("zonal", "dense")
    )
    for found, expected in zip(answers(zonal), answers(dense), strict=True):
        assert_same(found, expected, 1e-9)


def test_a_repeated_column_counts_once_and_gets_the_first_columns_answer():
    config, twice = PAPER | {"dynbps.backend": "zonal"}, fields(repeated=True)
    twice["a"][4, 1, 0] = twice["b"][4, 1, 0] = np.nan
    once, twice = (streamst.replay(each, config=config) for each in (fields(), twice))
    for ask in (lambda stream: stream.forecast(2), lambda stream: stream.smooth()):
        found, expected = ask(twice), ask(once).isel(lon=[0, 1, 2, 3, 0])
        assert_same(found.drop_vars("lon"), expected.drop_vars("lon"), 1e-9)


@cache
def stream_and_joint():
    data, places = fields(), np.vstack([globe([lat], [lon]) for lat, lon in zip(*AT.values(), strict=True)])
    values = np.full((8, 2, 19), np.nan)
    values[:6, :, :16] = np.stack([data.a.values, data.b.values], 1).reshape(6, 2, 16)
    positions = np.vstack([globe(LAT, LON), places[:3]])
    joint = JointGaussian(positions, np.ones((8, 1, 19)), alpha=0.8, range_=6000.0, rho=0.8, drift=0.0)
    config = PAPER | {"dynbps.backend": "zonal", "dynbps.covariates": "intercept", "dynbps.coefficient_drift": 0.0}
    return streamst.replay(data, config=config), joint.condition(values)


def covariance_at(joint, periods, sites, noise):
    cells = (19 * np.array(periods)[:, None] + sites).ravel()
    return np.kron(joint.sigma, joint.covariance[np.ix_(cells, cells)] + noise * joint.noise * np.eye(len(cells)))


@pytest.mark.parametrize("few", [0, 1000])
def test_forecast_draws_at_new_places_have_the_joint_covariance(few, monkeypatch):
    monkeypatch.setattr("streamst.inference.dynbps.copula.FEW_PLACES", few)
    stream, joint = stream_and_joint()
    draws = stacked(stream.forecast(2, at=AT, draws=30000, seed=0), "draws")
    assert_covariance(draws, covariance_at(joint, [6, 7], [16, 17, 18, 5], True))


def test_the_covariance_that_draws_at_few_places_use_is_the_dense_filters(in_small_blocks):
    positions = np.vstack([globe([10.0], [20.0, 25.0]), globe(LAT, LON)[[0, 6, 9, 11]]])
    places, found = Places(positions, {}, np.array([-1, -1, 0, 6, 9, 11])), []
    for backend in ("zonal", "dense"):
        member, state = one_step(backend, fields(), "intercept")
        found.append([batch.covariance.matrices for batch in member.moved(state, places)[1].groups[0].batches])
    np.testing.assert_allclose(*found, atol=1e-9)


def test_smoothing_draws_have_the_joint_covariance():
    stream, joint = stream_and_joint()
    draws = stacked(stream.smooth("2000-02", "2000-04", at=AT, draws=30000, seed=0), "draws")
    assert_covariance(draws, covariance_at(joint, [1, 2, 3], [16, 17, 18, 5], False))


def test_a_snapshot_holds_under_another_choice_of_eigenvectors(tmp_path, monkeypatch):
    data, config = fields(), PAPER | {"dynbps.backend": "zonal", "dynbps.range": 7000.0}
    expected = streamst.replay(data, config=config).forecast(2)
    streamst.replay(data.isel(time=slice(4)), tmp_path / "s", config=config)
    eigh, calls = zonal_kernel.eigh, []

    def flipped(*given, **options):
        values, vectors = eigh(*given, **options)
        calls.append(given)
        return values, vectors * (-1) ** np.arange(len(values))

    monkeypatch.setattr(zonal_kernel, "eigh", flipped)
    monkeypatch.setattr(zonal_kernel, "_in_use", {})
    assert_same(streamst.replay(data, tmp_path / "s").forecast(2), expected, 1e-9)
    assert calls


@pytest.mark.parametrize("backend", ["zonal", "dense"])
def test_a_prediction_at_some_sites_is_part_of_that_at_all(backend):
    member, state = one_step(backend, fields(repeated=True), "lat")
    leads, sites = np.array([1, 3]), np.array([0, 6, 7, 9, 19])
    some, whole = (
        member.predict(state, ForecastRequest(0, leads, sites=sites)),
        member.predict(state, ForecastRequest(0, leads)),
    )
    np.testing.assert_allclose([some.location, some.scale], np.array([whole.location, whole.scale])[..., sites])


def test_sites_that_do_not_circle_the_globe_are_refused():
    with pytest.raises(InputError, match="latitude-longitude grid"):
        streamst.replay(fields().isel(lon=slice(3)), config=PAPER | {"dynbps.backend": "zonal"})


def test_many_new_places_are_not_charged_a_row_over_the_whole_grid(monkeypatch):
    """Kriging weights for all of them would be 52 MB, and are never held at once."""
    for name, numbers in (
        ("zonal_kernel.BLOCK", 2**15),
        ("zonal_operator.BLOCK", 2**15),
        ("zonal_operator.KEPT", 2**17),
    ):
        monkeypatch.setattr(f"streamst.maths.dynbps.{name}", numbers)
    rng, free = np.random.default_rng(0), 6e7
    coords = {"time": fields().time[:2], "lat": np.arange(-87.5, 90, 5), "lon": np.arange(0.0, 360, 5)}
    data = xr.Dataset({"a": (tuple(coords), rng.normal(size=(2, 36, 72)))}, coords)
    stream = streamst.replay(data, config=PAPER | {"dynbps.backend": "zonal"})
    at = {"lat": rng.uniform(-80, 80, 2500), "lon": rng.uniform(0, 360, 2500)}
    monkeypatch.setattr("streamst.engine.resources.available_memory", lambda: free)
    for ask in (stream.forecast, stream.smooth):
        with within(free):
            assert ask(at=at).a_mean.notnull().all()
        with pytest.raises(InputError, match="GB of memory"):
            ask(at=at, draws=2)
