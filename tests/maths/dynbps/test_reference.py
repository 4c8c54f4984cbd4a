"""Every fast path of DYNBPS against the plain reference, and the reference against the whole joint Gaussian."""

from itertools import accumulate

import numpy as np
import pytest
import xarray as xr

import streamst
from streamst.maths.dynbps import filtering, forecasting, reference
from streamst.maths.dynbps.backward import link
from streamst.maths.dynbps.dense import Dense
from streamst.maths.dynbps.dynamics import Dynamics
from streamst.maths.dynbps.zonal_kernel import shared_zonal_kernel
from streamst.maths.dynbps.zonal_operator import operator_for
from streamst.maths.kernels import Kernel
from tests.joint_gaussian import JointGaussian

ALPHA, RHO, RANGE, C0, P, Q = 0.7, 0.8, 400.0, 2.0, 2, 2
CLOSE = {"rtol": 1e-8, "atol": 1e-8}


def correlation(these, those, range_=RANGE):
    return np.exp(-np.linalg.norm(these[:, None] - those, axis=-1) / range_)


def filtered(model, designs, values):
    def step(before, given):
        return reference.update(model, before, given[0].T, given[1].T)

    return list(accumulate(zip(designs, values, strict=True), step, initial=reference.prior(model, values.shape[1])))


def whole(covariance, dynamics):
    """The one candidate's covariance. The zonal back end never forms its basis, so it is applied here."""
    if isinstance(covariance, Dense):
        return covariance.matrices[0]
    root = dynamics.kernel.to_sites(np.diag(np.sqrt(dynamics.kernel.per_mode(covariance.diagonal)[0])))
    return covariance.factor[0].T @ covariance.factor[0] + np.pad(root.T @ root, (P, 0))


class Problem:
    """Twelve sites on three rings, so that every back end can take them, with gaps."""

    def __init__(self, backend):
        rng = np.random.default_rng(0)
        lat, lon = np.meshgrid(np.radians([-40, 5, 50]), np.radians([0, 90, 180, 270]), indexing="ij")
        self.sites = 300 * np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], -1).reshape(
            -1, 3
        )
        self.designs = rng.normal(size=(6, P, 12))
        self.values = np.where(rng.random((6, 1, 12)) < 0.1, np.nan, rng.normal(size=(6, Q, 12)).cumsum(0))
        self.model = reference.Candidate(correlation(self.sites, self.sites), P, ALPHA, RHO, C0)
        self.plain = filtered(self.model, self.designs, self.values)
        kernel = (shared_zonal_kernel if backend == "zonal" else Kernel)(self.sites, RANGE)
        self.dynamics = Dynamics(kernel, np.array([(1 - ALPHA) / ALPHA]), np.array([RHO]), P, state_prior=C0)
        self.fast = [filtering.start(self.dynamics, Q, backend=backend)]
        for design, field in zip(self.designs, self.values, strict=True):
            self.fast.append(filtering.step(self.dynamics, self.fast[-1], design, field, backend)[0])


@pytest.fixture(params=["dense", "spectral", "zonal"])
def problem(request):
    return Problem(request.param)


def test_the_reference_agrees_with_the_whole_joint_gaussian():
    problem = Problem("dense")
    joint = JointGaussian(problem.sites, problem.designs, alpha=ALPHA, range_=RANGE, rho=RHO, c0=C0, drift=1, psi0=1)
    joint, last = joint.condition(problem.values), problem.plain[-1]
    np.testing.assert_allclose(last.Psi, joint.scatter, **CLOSE)
    assert last.nu == joint.dof
    rng = np.random.default_rng(1)
    paths = np.array([reference.sample_path([problem.model], [problem.plain[1:]], [1], rng) for _ in range(1000)])
    signal = filtering.signal(paths[:, 0].mT, problem.designs[0])
    sd = np.sqrt(joint.variance[0] * joint.scatter.diagonal()[:, None] / (joint.dof - Q - 1))
    np.testing.assert_allclose((signal.mean(0) - joint.mean[0]) / sd, 0, atol=0.12)
    np.testing.assert_allclose(signal.std(0), sd, rtol=0.09)


def test_the_update(problem):
    for fast, plain in zip(problem.fast, problem.plain, strict=True):
        np.testing.assert_allclose(fast.mean[0].T, plain.m, **CLOSE)
        np.testing.assert_allclose(whole(fast.covariance, problem.dynamics), plain.C, **CLOSE)
        np.testing.assert_allclose(fast.scatter[0], plain.Psi, **CLOSE)
        assert fast.dof == plain.nu


def test_the_forecast(problem):
    leads, designs = np.array([1, 4]), problem.designs[:2]
    means, variances = forecasting.marginals(problem.dynamics, problem.fast[-1], leads, designs)
    for lead, design, mean, variance in zip(leads, designs, means, variances, strict=True):
        _, _, expected, covariance = reference.ahead(problem.model, problem.plain[-1], design.T, lead)
        np.testing.assert_allclose(mean[0].T, expected, **CLOSE)
        np.testing.assert_allclose(variance[0], covariance.diagonal(), **CLOSE)


def test_the_step_back(problem):
    now, later, dynamics = *problem.fast[-2:], problem.dynamics
    step = link(dynamics, now.covariance, later.covariance)
    state = np.random.default_rng(2).normal(size=later.mean.shape)
    mean, covariance = reference.backward(problem.model, problem.plain[-2], state[0].T)
    np.testing.assert_allclose((now.mean + step.gain(state - dynamics.transition * now.mean))[0].T, mean, **CLOSE)
    gain = covariance @ problem.model.G.T @ np.linalg.inv(problem.model.W)
    smoothed = covariance + gain @ problem.plain[-1].C @ gain.T
    np.testing.assert_allclose(whole(step.smoothed(), dynamics), smoothed, **CLOSE)


def test_new_places(problem):
    places, last = problem.sites[:3] @ np.linalg.qr(np.random.default_rng(3).normal(size=(3, 3)))[0], problem.fast[-1]
    between = correlation(places, problem.sites), correlation(places, places)
    mean, covariance = reference.at_new_places(problem.model, problem.plain[-1], 6, *between)
    operator = operator_for(problem.dynamics.kernel, places, np.full(3, -1))
    np.testing.assert_allclose(operator.latent(last.mean[..., P:])[0].T, mean, **CLOSE)
    variances = operator.blocks(problem.dynamics, last.covariance, last.age).latent
    np.testing.assert_allclose(variances[0], covariance.diagonal(), **CLOSE)


def test_a_streams_weights_are_those_of_algorithm_1():
    rng = np.random.default_rng(4)
    sites, values = rng.uniform(0, 500, (5, 2)), rng.normal(size=(30, Q, 5))
    values += 0.6 * rng.normal(size=values.shape).cumsum(0)
    coords = {axis: ("site", sites[:, at], {"units": "km"}) for at, axis in enumerate("xy")}
    coords["time"] = xr.date_range("2000-01", periods=30, freq="MS")
    data = xr.Dataset({name: (("time", "site"), values[:, at]) for at, name in enumerate("ab")}, coords)
    alphas = [0.1, 0.6]
    config = {"anomalies": "none", "dynbps.alpha": alphas, "dynbps.range": RANGE, "stacking.weights": "global"}
    found = streamst.replay(data, config=config).status()["weights"]["a"]

    designs, densities = np.empty((30, 0, 5)), []
    for alpha in alphas:
        model = reference.Candidate(correlation(sites, sites), 0, alpha)
        # The first field is not scored: equation 11 begins with the second.
        pairs = zip(filtered(model, designs, values)[1:-1], values[1:], strict=True)
        densities.append(np.exp([reference.log_densities(model, before, designs[0].T, Y.T) for before, Y in pairs]))
    expected = np.mean([reference.weights(at_site) for at_site in np.transpose(densities)], 0)
    assert expected.min() > 0.05
    np.testing.assert_allclose(list(found.values()), expected, atol=1e-3)
