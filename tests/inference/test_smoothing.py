"""Smoothing and new places with no anomalies, against the whole joint Gaussian."""

import numpy as np
import pytest
from scipy import stats

import streamst
from streamst.engine.queries import smooth
from tests.archives_made import assert_same, stacked, stations, weather
from tests.joint_gaussian import JointGaussian

CLOSE = {"rtol": 1e-8, "atol": 1e-8}
BACKENDS = ["dense", "spectral"]


class Case:
    """Eight stations with gaps, twins and a late joiner, and three places that have no station."""

    def __init__(self, backend="auto", rho=1.0, covariates=True, steps=20, ahead=0, store=None, **settings):
        values, positions = weather(steps, n=11)
        positions[1] = positions[0]
        values[..., 8:] = values[2] = values[:4, :, 3] = values[7, :, :2] = values[-1, :, 5] = np.nan
        height = np.arange(11.0) ** 2
        designs = np.ones((steps + ahead, 2 * covariates, 11))
        designs[:, 1:] = (height - height[:8].mean()) / height[:8].std()
        dynbps = {"alpha": 0.8, "range": 400.0, "rho": rho, "backend": backend} | settings
        config = {"anomalies": "none", "dynbps": dynbps | {"covariates": ["intercept", "height"] * covariates}}
        self.stream = streamst.replay(stations(values[..., :8], positions[:8], height=height[:8]), store, config=config)
        self.everywhere = {"x": positions[:, 0], "y": positions[:, 1], "height": height}
        drift = settings.get("coefficient_drift", 1.0)
        self.joint = JointGaussian(positions, designs, alpha=0.8, range_=400.0, rho=rho, drift=drift)
        self.joint.condition(np.concatenate([values, np.full((ahead, 2, 11), np.nan)]))

    def sd(self, variance):
        return np.sqrt(variance[:, None] * self.joint.sigma.diagonal()[:, None])


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(("rho", "covariates"), [(1.0, True), (0.7, True), (1.0, False), (0.0, False)])
def test_moments_at_observed_missing_and_new_sites_are_the_joint_gaussians(backend, rho, covariates):
    case = Case(backend, rho, covariates)
    for noise in (False, True):
        sd = case.sd(case.joint.variance + noise * case.joint.noise)
        for found, sites in [
            (case.stream.smooth(noise=noise), 8),
            (case.stream.smooth(at=case.everywhere, noise=noise), 11),
        ]:
            np.testing.assert_allclose(stacked(found, "mean"), case.joint.mean[..., :sites], **CLOSE)
            np.testing.assert_allclose(stacked(found, "sd"), sd[..., :sites], **CLOSE)
    dof = case.joint.dof - 1
    lower = stats.t.ppf(0.05, dof, case.joint.mean, sd * np.sqrt((dof - 2) / dof))
    np.testing.assert_allclose(stacked(found, "quantile")[0], lower, **CLOSE)


def test_fixed_coefficients_are_smoothed_too():
    case = Case("spectral", coefficient_drift=0.0)
    np.testing.assert_allclose(
        stacked(case.stream.smooth(at=case.everywhere), "sd"), case.sd(case.joint.variance), **CLOSE
    )


@pytest.mark.parametrize("backend", BACKENDS)
def test_coefficients_latent_field_and_sigma_are_the_joint_gaussians(backend):
    case = Case(backend)
    found, joint = case.stream.smooth(at=case.everywhere, include=["coefficients", "latent", "sigma"]), case.joint
    for name, priors in [
        ("coefficient", (joint.coefficients, joint.coefficients_signal)),
        ("latent", (joint.latent,) * 2),
    ]:
        mean, covariance = joint.given(*priors)
        np.testing.assert_allclose(stacked(found, f"{name}_mean"), mean, **CLOSE)
        np.testing.assert_allclose(
            stacked(found, f"{name}_sd"), case.sd(covariance.diagonal().reshape(20, -1)), **CLOSE
        )
    np.testing.assert_allclose(found.sigma, joint.sigma, **CLOSE)
    assert found.sigma_correlation[0, 1] == pytest.approx(joint.sigma[0, 1] / np.sqrt(joint.sigma.diagonal().prod()))


def assert_covariance(draws, expected, tolerance=0.035):
    found = np.cov(draws.transpose(2, 1, 3, 0).reshape(len(expected), -1))
    assert np.abs((found - expected) / np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))).max() < tolerance


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(("candidate", "noise"), [("path", False), ("path", True), ("step", False)])
def test_draws_have_the_joint_covariance_over_time_sites_and_variables(backend, candidate, noise):
    case = Case(backend, rho=0.9, steps=9)
    found = case.stream.smooth(
        "2000-02", "2000-05", at=case.everywhere, noise=noise, draws=30000, seed=0, candidate=candidate
    )
    rows = case.joint.covariance[11:55, 11:55] + noise * case.joint.noise * np.eye(44)
    assert_covariance(stacked(found, "draws"), np.kron(case.joint.sigma, rows))
    assert np.abs((stacked(found, "draws").mean(0) - case.joint.mean[1:5]) / stacked(found, "sd")).max() < 0.03


@pytest.mark.parametrize("backend", BACKENDS)
def test_forecasts_at_new_places_are_the_joint_gaussians(backend):
    case = Case(backend, ahead=3)
    found = case.stream.forecast(3, at=case.everywhere, draws=30000, seed=0)
    np.testing.assert_allclose(stacked(found, "mean"), case.joint.mean[20:], **CLOSE)
    np.testing.assert_allclose(stacked(found, "sd"), case.sd(case.joint.variance + case.joint.noise)[20:], **CLOSE)
    rows = case.joint.covariance[-33:, -33:] + case.joint.noise * np.eye(33)
    assert_covariance(stacked(found, "draws"), np.kron(case.joint.sigma, rows))


@pytest.mark.parametrize("backend", BACKENDS)
def test_area_means_have_the_variance_of_the_joint_gaussians_sum(backend):
    case = Case(backend, ahead=2)
    inside = case.everywhere["x"] < 700
    sums = np.kron(np.eye(22), inside / inside.sum())
    sd = case.sd((sums @ (case.joint.covariance + case.joint.noise * np.eye(242)) @ sums.T).diagonal()[:, None])
    asked = {"at": case.everywhere, "region": "0,700,0,1000"}
    past, future = case.stream.smooth(noise=True, **asked), case.stream.forecast(2, **asked)
    means = np.concatenate([stacked(past, "mean"), stacked(future, "mean")])
    np.testing.assert_allclose(means, case.joint.mean[..., inside].mean(-1, keepdims=True), **CLOSE)
    np.testing.assert_allclose(stacked(past, "sd"), sd[:20], **CLOSE)
    np.testing.assert_allclose(stacked(future, "sd"), sd[20:], rtol=0.04)


def test_a_window_is_a_slice_of_the_whole_however_little_is_kept_in_memory(tmp_path, monkeypatch):
    case = Case(steps=70, store=tmp_path / "s", alpha=[0.5, 0.9], range=[200.0, 900.0])
    whole = case.stream.smooth()
    monkeypatch.setattr(smooth, "_check_size", lambda *_: 0.0)
    for start, end in [("2000-01", "2000-03"), ("2002-02", "2003-07"), ("2005-10", "2005-10")]:
        assert_same(streamst.open_stream(tmp_path / "s").smooth(start, end), whole.sel(time=slice(start, end)))


def test_smoothing_crosses_changes_of_back_end():
    values, positions = weather(60, n=120, q=1)
    values[5, :, :60] = values[50, :, 7] = np.nan
    config = {"anomalies": "none", "dynbps.alpha": 0.9, "dynbps.range": 300.0}
    chosen, dense = (
        streamst.replay(stations(values, positions), config=config | {"dynbps.backend": each})
        for each in ("auto", "dense")
    )
    found = chosen.smooth(draws=2000, seed=0)
    assert_same(found.drop_dims("draw"), dense.smooth())
    np.testing.assert_allclose(found.a_draws.std("draw"), found.a_sd, rtol=0.1)


@pytest.mark.parametrize("candidate", ["path", "step"])
def test_leaving_sites_out_finds_the_range_that_made_the_data(candidate):
    rng = np.random.default_rng(0)
    positions = rng.uniform(0, 1000, (60, 2))
    joint = JointGaussian(positions, np.ones((20, 0, 60)), alpha=0.9, range_=300.0, rho=1.0)
    values = (np.linalg.cholesky(joint.signal + joint.noise * np.eye(1200)) @ rng.normal(size=1200)).reshape(20, 1, 60)
    values[10, :, :5] = np.nan
    config = {"anomalies": "none", "dynbps.alpha": 0.9, "dynbps.range": [5.0, 300.0]}
    found = streamst.replay(stations(values, positions), config=config).smooth(draws=500, seed=0, candidate=candidate)
    error = (stacked(found, "mean") - joint.condition(values).mean) / stacked(found, "sd")
    assert np.abs(error).max() < 0.3
    assert np.abs((found.a_draws.mean("draw") - found.a_mean) / found.a_sd).mean() < 0.2
