"""Smooth kernels through a whole stream, against the joint Gaussian built from the Bessel function."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import streamst
from streamst.archives import open_archive
from streamst.maths.kernels import Vecchia
from tests.archives_made import stacked, stations, weather
from tests.inference import test_zonal
from tests.joint_gaussian import JointGaussian, matern
from tests.maths.test_tiling import DOMAINS

SMOOTH = [1.5, 2.5]


def assert_joint(stream, at, joint, steps, tolerance):
    for found, periods, noise in [
        (stream.smooth(at=at), slice(steps), 0),
        (stream.forecast(2, at=at), slice(steps, None), 1),
    ]:
        sd = np.sqrt((joint.variance + noise * joint.noise)[:, None] * joint.sigma.diagonal()[:, None])[periods]
        assert np.abs((stacked(found, "mean") - joint.mean[periods]) / sd).max() < tolerance
        np.testing.assert_allclose(stacked(found, "sd"), sd, rtol=tolerance)


@pytest.mark.parametrize("backend", ["dense", "spectral", "tiles"])
@pytest.mark.parametrize(("smoothness", "range_", "tolerance"), [(1.5, 400.0, 1e-9), (2.5, 20000.0, 1e-6)])
def test_forecasts_and_smoothing_at_old_and_new_places_are_the_joint_gaussians(backend, smoothness, range_, tolerance):
    """At the longest range, the correlation matrix is singular to rounding."""
    values, positions = weather(6, n=44)
    positions[1] = positions[0]
    values[..., 40:] = values[2] = values[:4, :, 3] = values[-1, :, 5] = np.nan
    dynbps = {"alpha": 0.9, "range": range_, "rho": 1.0, "smoothness": smoothness, "covariates": "intercept"}
    config = {"anomalies": "none", "dynbps": dynbps | {"backend": backend}}
    stream = streamst.replay(stations(values[..., :40], positions[:40]), config=config)
    joint = JointGaussian(positions, np.ones((8, 1, 44)), alpha=0.9, range_=range_, rho=1.0, smoothness=smoothness)
    joint.condition(np.concatenate([values, np.full((2, 2, 44), np.nan)]))
    assert_joint(stream, {"x": positions[:, 0], "y": positions[:, 1]}, joint, 6, tolerance)


@pytest.mark.parametrize("smoothness", SMOOTH)
def test_the_zonal_filter_is_the_joint_gaussian_at_new_places(smoothness):
    data, at = test_zonal.fields(), {axis: each[:3] for axis, each in test_zonal.AT.items()}
    stream = streamst.replay(
        data, config=test_zonal.PAPER | {"dynbps.backend": "zonal", "dynbps.smoothness": smoothness}
    )
    lat, lon = np.radians([at["lat"], at["lon"]])
    sites = open_archive(data).schema.domain.positions
    new = np.linalg.norm(sites[0]) * np.c_[np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    values = np.full((8, 2, 19), np.nan)
    values[:6, :, :16] = np.stack([data.a, data.b], 1).reshape(6, 2, 16)
    joint = JointGaussian(
        np.r_[sites, new], np.ones((8, 0, 19)), alpha=0.8, range_=6000.0, rho=0.8, smoothness=smoothness
    )
    joint.condition(values)
    joint.mean, joint.variance = joint.mean[..., 16:], joint.variance[:, 16:]
    assert_joint(stream, at, joint, 6, 1e-9)


@pytest.mark.parametrize("name", ["scattered", "clustered"])
@pytest.mark.parametrize(("smoothness", "share"), [(1.5, 0.05), (2.5, 0.2), (2.5, 1.5)])
def test_whole_domain_draws_have_the_matern_correlation(name, smoothness, share):
    apart = cdist(DOMAINS[name], DOMAINS[name])
    field = Vecchia(DOMAINS[name], share * apart.max(), smoothness)
    factor = field.colour(np.eye(field.size))
    assert np.abs(factor.T @ factor - matern(apart, share * apart.max(), smoothness)).max() < 0.04


def test_the_draws_of_tiles_are_as_smooth_as_their_kernel():
    values, positions = weather(4, q=1, n=30)
    config = {"anomalies": "none", "dynbps": {"alpha": 0.99, "range": 400.0, "rho": 0.0, "smoothness": 2.5, "tile": 12}}
    draws = streamst.replay(stations(values, positions), config=config).forecast(draws=8000, seed=0).a_draws[:, 0]
    expected = 0.99 * matern(cdist(positions, positions), 400.0, 2.5) + 0.01 * np.eye(30)
    assert np.abs(np.corrcoef(draws.T) - expected).max() < 0.06


def test_another_smoothness_is_refused_with_those_there_are():
    with pytest.raises(streamst.InputError, match=r"dynbps.smoothness.*0.5, 1.5, 2.5"):
        streamst.replay(stations(*weather(3)), config={"dynbps.smoothness": 1.0})
