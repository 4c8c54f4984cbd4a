"""DYNBPS alone, through the public interface, against the whole joint Gaussian."""

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import minimize

import streamst
from tests.archives_made import stacked, stations, weather
from tests.joint_gaussian import JointGaussian

ONE = {"anomalies": "none", "dynbps.alpha": 0.8, "dynbps.range": 400.0, "dynbps.rho": 0.9}


def padded(values, steps):
    return np.concatenate([values, np.full((steps, *values.shape[1:]), np.nan)])


def one_candidate(positions, designs, values):
    return JointGaussian(positions, designs, alpha=0.8, range_=400.0, rho=0.9).condition(values)


def variances(joint):
    return (joint.variance + joint.noise)[:, None] * joint.sigma.diagonal()[:, None]


@pytest.mark.parametrize("backend", ["dense", "spectral"])
def test_forecasts_with_covariates_gaps_and_a_late_site_are_the_joint_gaussians(backend):
    values, positions = weather(14, n=9)
    values[2] = values[:4, :, 3] = values[7, :, :2] = np.nan
    height = np.arange(9.0) ** 2
    config = ONE | {"dynbps.covariates": ["intercept", "month", "height"], "dynbps.backend": backend}
    found = streamst.replay(stations(values, positions, height=height), config=config).forecast(3)
    designs = np.ones((17, 13, 9))
    designs[:, 1:12] = np.eye(12)[np.arange(17) % 12, 1:, None]
    designs[:, 12] = stats.zscore(height)
    joint = one_candidate(positions, designs, padded(values, 3))
    mean, sd, dof = joint.mean[14:], np.sqrt(variances(joint)[14:]), joint.dof - 1
    np.testing.assert_allclose(stacked(found, "mean"), mean, atol=1e-9)
    np.testing.assert_allclose(stacked(found, "sd"), sd, rtol=1e-9)
    upper = stats.t.ppf(0.95, dof, mean, sd * np.sqrt((dof - 2) / dof))
    np.testing.assert_allclose(stacked(found, "quantile")[2], upper, atol=1e-8)


@pytest.mark.parametrize("lag", [0, 1])
def test_another_variable_serves_as_a_covariate_with_its_supplied_future(lag):
    values, positions = weather(13, n=7)
    archive = stations(values, positions)
    config = ONE | {"dynbps.covariates": "b", "dynbps.covariate_lag": lag}
    stream = streamst.replay(archive.isel(time=slice(10)), variables=["a"], config=config)
    found = stream.forecast(3, future=archive[["b"]].isel(time=slice(10, None)))
    designs = np.concatenate([np.zeros((lag, 1, 7)), values[: 13 - lag, 1:]])
    joint = one_candidate(positions, designs, padded(values[:10, :1], 3))
    assert set(found) == {"a_mean", "a_sd", "a_quantile"}
    np.testing.assert_allclose(stacked(found, "mean"), joint.mean[10:], atol=1e-9)
    if lag:
        np.testing.assert_allclose(stream.forecast(1).a_mean, found.a_mean[:1])
    else:
        with pytest.raises(streamst.InputError, match="`future`"):
            stream.forecast(1)


@pytest.mark.parametrize("backend", ["dense", "spectral"])
def test_draws_have_the_joint_covariance_over_leads_variables_and_sites(backend):
    values, positions = weather(20, n=4)
    config = ONE | {"dynbps.covariates": "intercept", "dynbps.backend": backend}
    draws = stacked(
        streamst.replay(stations(values, positions), config=config).forecast(3, draws=40000, seed=1), "draws"
    )
    joint = one_candidate(positions, np.ones((23, 1, 4)), padded(values, 3))
    expected = np.kron(joint.sigma, joint.covariance[-12:, -12:] + joint.noise * np.eye(12))
    found = np.cov(draws.transpose(2, 1, 3, 0).reshape(24, -1))
    scale = np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))
    assert np.abs((found - expected) / scale).max() < 0.03


def optimum(densities):
    found = minimize(
        lambda w: -np.log(densities @ w).mean(),
        np.full(4, 0.25),
        method="SLSQP",
        bounds=[(1e-12, 1)] * 4,
        constraints={"type": "eq", "fun": lambda w: w.sum() - 1},
        options={"ftol": 1e-15, "maxiter": 500},
    )
    return found.x


@pytest.mark.parametrize("window", [0, 12])
def test_all_four_weightings_are_those_of_a_general_solver(window):
    values, positions = weather(24, n=6, nugget=2.0)
    candidates = [(alpha, range_) for range_ in (100.0, 900.0) for alpha in (0.3, 0.9)]
    densities, means = np.empty((6, 24, 4)), np.empty((4, 2, 6))
    for j, (alpha, range_) in enumerate(candidates):
        joint = JointGaussian(positions, np.ones((25, 0, 6)), alpha=alpha, range_=range_, rho=1.0)
        for t in range(24):
            joint.condition(padded(values, 1), t)
            for site in range(6):
                shape = (joint.variance[t, site] + joint.noise) * joint.scatter / (joint.dof - 1)
                predictive = stats.multivariate_t(joint.mean[t, :, site], shape, joint.dof - 1)
                densities[site, t, j] = predictive.pdf(values[t, :, site])
        means[j] = joint.condition(padded(values, 1)).mean[-1]

    # As in the paper, scoring starts with the second field.
    densities = densities[:, -window if window else 1 :]
    by_site = np.array([optimum(each) for each in densities])
    expected = {
        "site": by_site,
        "global": by_site.mean(0),
        "consensus": np.eye(4)[by_site.argmax(1)].mean(0),
        "pooled": optimum(densities.reshape(-1, 4)),
    }
    for kind, weights in expected.items():
        config = {"anomalies": "none", "dynbps": {"alpha": [0.3, 0.9], "range": [100, 900]}}
        stream = streamst.replay(
            stations(values, positions), config=config | {"stacking": {"weights": kind, "window": window}}
        )
        weights = np.broadcast_to(weights, (6, 4))
        np.testing.assert_allclose(
            stacked(stream.forecast(), "mean")[0], np.einsum("nj,jqn->qn", weights, means), atol=1e-3
        )
        estimate = stream.status()["estimates"]["a"]
        np.testing.assert_allclose([estimate["alpha"], estimate["range"]], weights.mean(0) @ candidates, rtol=1e-3)
        assert stream.weights().a_alpha[-1] == pytest.approx(estimate["alpha"])
