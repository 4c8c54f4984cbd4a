from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.spatial.distance import cdist
from scipy.stats import invwishart

from streamst.batch.harmonics import conditionals, sampler
from streamst.batch.harmonics.conditionals import Priors
from streamst.batch.harmonics.random_walks import draw_random_walks, draw_shift
from streamst.batch.harmonics.sampler import HarmonicsSampler, State, spatial_patterns
from streamst.batch.harmonics.sufficient_statistics import SufficientStatistics, Year
from tests.batch.geweke import joint_test

DAYS = 8
ANGLES = 2 * np.pi * np.arange(DAYS) / DAYS
DESIGN = np.column_stack([np.cos(ANGLES), np.sin(ANGLES), np.cos(2 * ANGLES), np.sin(2 * ANGLES)])


def summed(values):
    """Of values (years, days, sites, variables)."""
    years = [Year(year, DAYS, slice(year * DAYS, (year + 1) * DAYS), DESIGN) for year in range(len(values))]
    return SufficientStatistics.of(np.concatenate(values), years, np.ones(values.shape[2:], bool))


def test_the_batched_draw_has_the_mean_and_covariance_of_the_dense_posterior():
    rng, years, sites = np.random.default_rng(0), 4, 70
    values = rng.normal(5, 2, (years, DAYS, sites, 2))
    values[rng.random(values.shape) < 0.3] = values[1, :, 0] = values[:, :, 69, 1] = np.nan
    noise, first, drift = rng.uniform(0.5, 2, (2, sites)), np.array([3.0, 7.0]), rng.normal(size=(years - 1, 8, sites))
    covariance, sums = invwishart.rvs(12, np.eye(8), random_state=rng), summed(values)
    units = np.vstack([np.zeros(32), np.eye(32)]).reshape(-1, years, 8, 1).repeat(sites, -1)
    drawn = np.array(
        [draw_random_walks(sums, noise, first, covariance, drift, unit).reshape(32, sites) for unit in units]
    )

    steps = np.kron(np.eye(years) - np.eye(years, k=-1), np.eye(8))
    weights = np.linalg.inv(block_diag(np.diag(first.repeat(4)), *[covariance] * (years - 1)))
    for site in (0, 1, 63, 64, 69):
        series = values[:, :, site].swapaxes(1, 2).ravel()
        seen, blocks = np.isfinite(series), np.eye(2 * years)
        intercepts = np.kron(blocks, np.ones((DAYS, 1)))[seen]
        design = np.hstack([np.kron(blocks, DESIGN)[seen], intercepts[:, intercepts.any(0)]])
        weighted = design.T / np.tile(noise[:, site].repeat(DAYS), years)[seen]
        precision, pull = weighted @ design, weighted @ series[seen]
        precision[:32, :32] += steps.T @ weights @ steps
        pull[:32] += steps.T @ weights @ np.r_[np.zeros(8), drift[..., site].ravel()]
        root = drawn[1:, :, site] - drawn[0, :, site]
        np.testing.assert_allclose(drawn[0, :, site], np.linalg.solve(precision, pull)[:32], atol=1e-9)
        np.testing.assert_allclose(root.T @ root, np.linalg.inv(precision)[:32, :32], atol=1e-9)


def test_the_shift_of_a_sparse_year_has_the_mean_and_covariance_of_the_dense_posterior():
    rng = np.random.default_rng(0)
    designs, spread, slope, pull = (rng.normal(size=shape) for shape in ((7, 2, 4), (7, 3), (4, 7), (4, 3)))
    grams, prior = designs.swapaxes(1, 2) @ designs, rng.uniform(0.5, 2, 4)
    units = np.vstack([np.zeros(12), np.eye(12)])
    drawn = np.array([draw_shift(grams.transpose(1, 2, 0), slope, spread, prior, pull, unit).ravel() for unit in units])

    maps = np.vstack([np.kron(np.eye(4), row) for row in spread])
    covariance = np.linalg.inv(maps.T @ block_diag(*grams) @ maps + np.diag(prior.repeat(3)))
    np.testing.assert_allclose(drawn[0], covariance @ (maps.T @ slope.T.ravel() + pull.ravel()), atol=1e-9)
    np.testing.assert_allclose((drawn[1:] - drawn[0]).T @ (drawn[1:] - drawn[0]), covariance, atol=1e-9)


def geweke(count, sites=10, variables=2, sparse=(), seed=0):
    """The largest z-score of the sampler against the paper's model, with uneven gaps and `sparse` years."""
    rng, years, size = np.random.default_rng(seed), 4, 4 * variables
    places, knots = rng.random((sites, 2)), rng.random((3, 2))
    among = np.exp(-cdist(knots, knots))
    spread = np.exp(-cdist(places, knots)) @ np.linalg.inv(among) @ np.linalg.cholesky(among)
    scale, (patterns, loadings) = np.arange(1.0, variables + 1), spatial_patterns(places, knots, 1.0)
    priors = Priors(0.5 * scale, 9 * scale, 0.6 * scale.repeat(4), 1.5 * scale.repeat(4), size + 6, shape=4.0)
    gaps = rng.random((years, DAYS, sites, variables)) < 0.25
    gaps[1, :, 0] = True
    mask = np.zeros((years, variables), bool)
    for year, variable in sparse:
        mask[year, variable] = gaps[year, 3:, 1:, variable] = True

    def prior(rng):
        noise = priors.site_scale[:, None] / rng.gamma(4, size=(variables, sites))
        spatial = priors.spatial_scale / rng.gamma(4, size=size)
        covariance = invwishart.rvs(priors.step_freedom, np.diag(priors.step_scale), random_state=rng)
        steps = np.sqrt(spatial)[:, None] * rng.normal(size=(years, size, 3)) @ spread.T
        steps += np.linalg.cholesky(covariance) @ rng.normal(size=steps.shape)
        steps[0] = np.sqrt(priors.first_variance.repeat(4))[:, None] * rng.normal(size=(size, sites))
        return State(
            steps.cumsum(0).reshape(years, variables, 4, sites), noise, spatial, covariance, 0.3 * np.eye(size)
        )

    def simulate(state, rng):
        signal = np.einsum("dk,lvks->ldsv", DESIGN, state.coefficients)
        return np.where(gaps, np.nan, 7 + signal + np.sqrt(state.site_variance.T) * rng.normal(size=gaps.shape))

    def step(state, data, rng):
        return HarmonicsSampler(summed(data), patterns, loadings, priors, sweeps=1, sparse=mask).step(state, rng)

    def statistics(state, data):
        steps = np.diff(state.coefficients, axis=0).reshape(years - 1, size, sites)
        local, variances = steps - steps.mean(2, keepdims=True), np.diag(state.step_covariance)
        correlation = state.step_covariance / np.sqrt(np.outer(variances, variances))
        misfit = np.diff(data - np.einsum("dk,lvks->ldsv", DESIGN, state.coefficients), axis=1)  # free of the intercept
        return {
            "noise": np.log(state.site_variance).mean(),
            "spatial": np.log(state.spatial_variance).mean(),
            "spatial spread": np.log(state.spatial_variance).var(),
            "step": np.log(variances).mean(),
            "correlation": np.square(correlation).mean(),
            "first": np.square(state.coefficients[0]).mean(),
            "last": np.log(np.square(state.coefficients[-1]).mean()),
            "shared": np.log(np.mean(np.square(steps.mean(2)) / state.spatial_variance)),
            "local": np.log(np.mean(local * np.linalg.solve(state.step_covariance, local))),
            "memory": np.mean(local[1:] * local[:-1]) / np.mean(local**2),
            "misfit": np.nanmean(misfit**2 / state.site_variance.T),
        }

    return np.abs(list(joint_test(prior, simulate, step, statistics, rng, count).values())).max()


@pytest.mark.parametrize(
    ("sites", "variables", "sparse"), [(10, 2, [(0, 0), (3, 1)]), (3, 1, [(0, 0), (1, 0), (2, 0)])]
)
def test_the_sampler_keeps_the_joint_distribution(sites, variables, sparse):
    assert geweke(700, sites, variables, sparse) < 3.5


def test_the_joint_test_fails_if_the_intercepts_cost_no_freedom(monkeypatch):
    monkeypatch.setattr(SufficientStatistics, "freedom", property(lambda sums: sums.count))
    assert geweke(50) > 5


def test_the_joint_test_fails_if_differences_of_errors_are_taken_as_independent(monkeypatch):
    def flat(*parts):
        return replace(conditionals.Changes(*parts), gains=np.ones(3))

    monkeypatch.setattr(sampler, "Changes", flat)
    assert geweke(400) > 5


def test_the_joint_test_fails_if_the_stretch_ignores_the_prior_scale(monkeypatch):
    right = conditionals.rescale

    def careless(*parts):
        return right(*parts[:4], replace(parts[4], spatial_scale=0 * parts[4].spatial_scale), parts[5])

    monkeypatch.setattr(conditionals, "rescale", careless)
    assert geweke(50) > 5


def test_the_joint_test_fails_if_the_hamiltonian_move_counts_the_sites_wrongly(monkeypatch):
    right = conditionals.hmc_move
    monkeypatch.setattr(conditionals, "hmc_move", lambda found, *rest: right(replace(found, sites=7), *rest))
    assert geweke(400) > 5


def test_the_joint_test_fails_if_the_shift_of_a_sparse_year_ignores_the_years_beside_it(monkeypatch):
    monkeypatch.setattr(sampler, "draw_shift", lambda *parts: draw_shift(*parts[:4], 0 * parts[4], parts[5]))
    assert geweke(100, 10, 1, [(1, 0), (3, 0)]) > 5
