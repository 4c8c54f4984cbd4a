"""The labels and the simulations, which need no JAX."""

import numpy as np
import pytest
from scipy import stats

import streamst
from streamst.amortised import gru
from streamst.amortised.features import inputs_of
from streamst.amortised.teacher import Teacher, checked, spelled_out
from streamst.archives import open_archive
from streamst.batch.protocol import Record
from tests.joint_gaussian import JointGaussian

LEVELS = np.array([0.025, 0.5, 0.975])
ONE = {"dynbps.alpha": 0.7, "dynbps.range": 600.0, "dynbps.rho": 0.8, "dynbps.covariates": ["intercept", "elevation"]}


def taught(dataset, config):
    with open_archive(dataset) as archive:
        periods = range(archive.periods[0], archive.periods[-1] + 1)
        settings = spelled_out(checked(config), archive, periods)
        values = Record.of(archive.schema, periods, archive.fields()).values
    teacher = Teacher(settings, archive.schema, np.isfinite(values).all((0, 2)))
    return teacher, teacher.window(periods.start, values)


@pytest.mark.parametrize(
    "config",
    [
        {"dynbps.covariates": ["intercept", "harmonics", "elevation"], "dynbps.rho": [0.5, 1.0]},
        {"dynbps.covariates": ["temp"], "stacking.weights": "global"},
        {"dynbps.range": "variogram", "dynbps.alpha": "variogram", "dynbps.smoothness": 1.5},
    ],
)
def test_the_labels_of_readings_are_the_forecasts_of_a_stream(config):
    dataset = streamst.simulate(sites=12, periods=25, variables=2).astype(float)
    dataset = dataset.where(dataset.station != dataset.station[3])
    teacher, window = taught(dataset, config)
    expected = streamst.replay(dataset, config=config | {"anomalies": "none"}).forecast(quantiles=LEVELS)
    for name, (reading, _) in zip(teacher.model.spec.variables, teacher.forecast(window), strict=True):
        at_sites = np.delete(expected[f"{name}_quantile"].values[:, 0], 3, axis=1)
        np.testing.assert_allclose(reading.quantiles(LEVELS), at_sites, rtol=1e-8)


def oracle(teacher, window):
    return JointGaussian(teacher.schema.domain.positions, teacher.designs(window), alpha=0.7, range_=600.0, rho=0.8)


def test_the_labels_of_the_latent_field_are_those_of_the_joint_gaussian():
    teacher, window = taught(streamst.simulate(sites=6, periods=4, variables=2), ONE)
    joint = oracle(teacher, window).condition(window.values)
    mean, covariance = joint.given(joint.latent, joint.latent)
    for v, (_, latent) in enumerate(teacher.forecast(window)):
        scale = np.sqrt(covariance.diagonal()[-6:] * joint.scatter[v, v] / (joint.dof - 1))
        expected = stats.t.ppf(LEVELS[:, None], joint.dof - 1, mean[-1, v], scale)
        np.testing.assert_allclose(latent.quantiles(LEVELS), expected, rtol=1e-7)


def test_simulations_have_the_covariance_of_the_model():
    teacher, like = taught(streamst.simulate(sites=3, periods=2, variables=2), ONE)
    sigma, rng, joint = np.array([[1.0, -1.2], [-1.2, 4.0]]), np.random.default_rng(0), oracle(teacher, like)
    draws = []
    for _ in range(3000):
        window, after = teacher.simulate(like, 0, np.linalg.cholesky(sigma), rng)
        draws.append(np.concatenate([*window.values, after[:, 0], after[:, 1]], 1).ravel())
    readings = joint.signal + joint.noise * np.eye(9)
    rows = np.block([[readings, joint.latent[:, 6:]], [joint.latent[6:], joint.latent[6:, 6:]]])
    white = np.linalg.solve(np.linalg.cholesky(np.kron(sigma, rows)), np.transpose(draws))
    np.testing.assert_allclose(np.cov(white), np.eye(24), atol=0.1)


def test_quantiles_do_not_cross_whatever_the_weights():
    inputs, _ = inputs_of(*taught(streamst.simulate(sites=20, periods=4), ONE))
    rng = np.random.default_rng(0)
    for size in (0.1, 3.0, 100.0):
        weights = {name: rng.normal(0, size, shape).astype("f") for name, shape in gru.shapes(inputs, 5).items()}
        assert (np.diff(gru.quantiles(weights, inputs)) >= 0).all()


def test_the_inputs_are_free_of_the_units():
    dataset = streamst.simulate(sites=20, periods=4).astype(float)
    inputs, unit = inputs_of(*taught(dataset, ONE))
    larger, larger_unit = inputs_of(*taught(1000 * dataset, ONE | {"dynbps.scale_prior": 1e6}))
    np.testing.assert_allclose(larger_unit, 1000 * unit)
    for first, second in zip(inputs, larger, strict=True):
        np.testing.assert_allclose(first, second, atol=1e-5)
