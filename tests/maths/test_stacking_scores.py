"""The compiled scores of the stack, against their definitions in plain NumPy."""

import numpy as np
import pytest
from scipy import stats

from streamst.maths.stacking_scores import (
    DOF,
    add_crps,
    add_squares,
    energies,
    mixture_errors,
    outcomes,
    volatility_features,
    widened,
)
from streamst.maths.student import table

LEADS, VARIABLES, COMPONENTS, SITES = SHAPE = 2, 3, 4, 19
CELLS = LEADS, VARIABLES, SITES


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def forecasts(rng):
    return np.stack([rng.normal(size=SHAPE), *rng.uniform(0.5, 2, (2, *SHAPE))], 1).astype(np.float32)


def test_only_values_with_weight_and_a_cycle_share_in_a_period(rng):
    mean, sd = rng.normal(size=CELLS), rng.uniform(1, 2, CELLS)
    values, weight, loss = rng.uniform(0.5, 1, (3, VARIABLES, SITES))
    mean[0, :, 0], sd[1, :, 1], values[:, 2], weight[:, 3], weight[2] = np.nan, 0.0, np.nan, 0.0, 0.0
    anomalies, scored, shares = outcomes(np.stack([mean, sd], 1), values, weight, loss)
    np.testing.assert_array_equal(scored, np.isfinite(values + mean) & (sd > 0) & (weight > 0))
    np.testing.assert_allclose((mean + sd * anomalies)[scored], np.broadcast_to(values, CELLS)[scored])
    np.testing.assert_allclose(shares, scored * weight * loss / np.maximum(scored.sum(-1, keepdims=True), 1))


@pytest.mark.parametrize("weighted_sites", [1, SITES])
def test_a_mixture_is_judged_by_student_densities_and_by_probabilities_at_the_floor(rng, forecasts, weighted_sites):
    weights = rng.random((*SHAPE[:3], weighted_sites)) * (np.arange(COMPONENTS) > 0)[:, None]
    weights /= weights.sum(2, keepdims=True)
    scored, censored = rng.random(CELLS) < 0.8, rng.random(CELLS[1:]) < 0.3
    scored[0, 0, 0] = censored[0, 0] = True
    values = np.where(scored, rng.normal(size=CELLS), np.nan)
    found = mixture_errors(forecasts, weights, values, censored, scored, table(float(DOF)))
    likelihoods, squares, square, error, expected, variance = found

    location, scale = forecasts[:, 0].astype(float), forecasts[:, 1].astype(float)
    z, t = (values[:, :, None] - location) / scale, stats.t(DOF)
    plain = np.nan_to_num(np.where(censored[:, None], t.cdf(z), t.pdf(z) / scale))
    np.testing.assert_allclose(likelihoods, plain, rtol=1e-6)
    np.testing.assert_allclose(square, np.average(squares, 2, weights * plain + 1e-300), rtol=1e-6)

    def em_square(z):
        return (DOF + 1) * z * z / (DOF + z * z)

    above = ~censored[:, None]
    np.testing.assert_allclose(squares * above, np.nan_to_num(em_square(z)) * above, atol=1e-12)
    assert squares[0, 0, 0, 0] == pytest.approx(t.expect(em_square, ub=z[0, 0, 0, 0], conditional=True))

    centre, width = (weights * location).sum(2), (weights * scale).sum(2)
    edge, zero = (values - centre) / width, censored & scored
    tail = stats.truncnorm(-np.inf, edge[zero])
    edge[zero] = tail.mean()
    np.testing.assert_allclose(error, edge)
    np.testing.assert_allclose(expected[scored], (centre + width * edge)[scored])
    np.testing.assert_allclose(variance[zero], width[zero] ** 2 * tail.var())
    assert np.isfinite(expected).all() and not variance[~censored * scored].any()


def test_energies_are_the_mean_distances_of_normals(rng, forecasts):
    values, unsure, weight = rng.normal(size=CELLS), rng.random(CELLS), rng.random(CELLS) * (rng.random(CELLS) < 0.8)
    error = forecasts[:, 0] - values[:, :, None]
    variance = np.square(forecasts[:, 1] * stats.t(DOF).expect(abs)) * np.pi / 2

    def distance(mean, variance):
        return stats.foldnorm.mean(np.abs(mean) / np.sqrt(variance), scale=np.sqrt(variance))

    miss = distance(error, variance + unsure[:, :, None])
    apart = distance(error[:, :, None] - error[:, :, :, None], variance[:, :, None] + variance[:, :, :, None])
    plain = np.einsum("lqjkn,lqn->lqjk", miss[:, :, None] + miss[:, :, :, None] - apart, weight)
    np.testing.assert_allclose(energies(forecasts, values, unsure, weight), plain, rtol=2e-4)


def test_the_running_crps_is_that_of_the_first_lead(rng):
    sums, matrices, weights = rng.random((2, 3)), rng.random((6, 4, 4)), rng.random((6, 4, 1))
    latest = (weights.mT @ matrices @ weights)[:3, 0, 0], matrices[:3, 2, 2]
    np.testing.assert_allclose(add_crps(sums, 0.9, matrices, weights, 2), 0.9 * sums + latest)


@pytest.mark.parametrize("weighted_components", [1, COMPONENTS])
def test_the_factor_that_widened_a_forecast_is_put_back_into_its_squared_error(rng, weighted_components):
    location, scale = rng.uniform(1, 2, (2, LEADS, COMPONENTS, VARIABLES, SITES))
    (factor, sums, squares), shared = rng.uniform(1, 2, (3, *SHAPE)), rng.uniform(1, 2, CELLS)
    issued = widened(location, scale, factor, shared)
    plain = [location.swapaxes(1, 2), scale.swapaxes(1, 2) * np.sqrt(factor * shared[:, :, None]), factor]
    np.testing.assert_allclose(issued, np.stack(plain, 1), rtol=1e-6)
    weight = rng.random((LEADS, VARIABLES, weighted_components, SITES))
    found = add_squares(sums, 0.9, squares, issued, weight)
    np.testing.assert_allclose(found, 0.9 * sums + weight * factor * squares, rtol=1e-6)


def test_the_errors_of_the_whole_domain_leave_out_sites_that_have_never_reported(rng):
    recent, own, anomaly = rng.random((2, *CELLS[1:])), rng.random((2, VARIABLES, 5)), rng.normal(size=(VARIABLES, 5))
    counts = 1.0 * (rng.random(SHAPE) < 0.6)
    reporting = counts[0, :, 0]
    everywhere = ((recent * reporting).sum(-1, keepdims=True) + 1) / (reporting.sum(-1, keepdims=True) + 1)
    side, size = anomaly / np.sqrt(1 + anomaly**2 / 4), np.log((1 + anomaly**2) / 2)
    plain = np.broadcast_arrays(*np.log(0.3 + 0.7 * own), *np.log(0.1 + 0.9 * everywhere), 0.6, 0.8, side, size)
    np.testing.assert_allclose(volatility_features(recent, counts, own, anomaly, 0.6, 0.8), np.stack(plain, 1))
