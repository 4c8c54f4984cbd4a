"""The sampler against the model as the paper writes it, in dense matrices."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize, stats
from scipy.linalg import block_diag
from scipy.spatial.distance import cdist

from streamst.batch.predictive_process import sampler as sweeping
from streamst.batch.predictive_process.job import predict
from streamst.batch.predictive_process.model import Model, Parameters, Priors, Readings, Sites
from streamst.batch.predictive_process.random_walks import Level, Likelihood, backward_filter, draw_block
from streamst.batch.predictive_process.sampler import Period, PredictiveProcessSampler, Proposals, State, sweep
from streamst.batch.results import summarise
from tests.batch.geweke import joint_test

T, N = 3, 7
_rng = np.random.default_rng(0)
PLACES, KNOTS = _rng.random((N, 2)), np.array([[0.3, 0.4], [0.7, 0.6]])
DESIGN = np.array([np.ones(N), _rng.normal(0.3, 1, N)])
SEEN = np.ones((T, N), bool)
SEEN[0, 0] = SEEN[1, 1:3] = SEEN[2, 2:4] = False
PRIORS = Priors(
    np.array([1.0, -0.5]),
    np.array([[0.1, 0.03], [0.03, 0.05]]),
    sigma_eta=(6.0, np.array([[0.5, -0.1], [-0.1, 0.3]])),
    sigma2=(3.0, 2.0),
    tau2=(3.0, 0.8),
    phi=(0.5, 6.0),
)
SUMS = np.kron(np.tri(T), np.eye(N))  # from steps to levels


def from_prior(rng, knots=KNOTS):
    sigma_eta = stats.invwishart.rvs(*PRIORS.sigma_eta, random_state=rng)
    beta0 = PRIORS.beta0_mean + np.linalg.cholesky(PRIORS.beta0_covariance) @ rng.normal(size=2)
    beta = beta0 + (rng.normal(size=(T, 2)) @ np.linalg.cholesky(sigma_eta).T).cumsum(0)
    tau2, sigma2 = (scale / rng.gamma(shape, size=T) for shape, scale in (PRIORS.tau2, PRIORS.sigma2))
    phi = rng.uniform(*PRIORS.phi, T)
    among = sigma2[:, None, None] * np.exp(-phi[:, None, None] * cdist(knots, knots))
    effects = (np.linalg.cholesky(among) @ rng.normal(size=(T, len(knots), 1)))[..., 0]
    return Parameters(beta, sigma_eta, tau2, sigma2, phi, effects)


def dense_steps(p):
    """The mean and variance of the steps of u, given the knot effects."""
    if not p.knot_effects.size:
        return np.zeros((2, T, N))
    among, between = (np.exp(-p.phi[:, None, None] * cdist(KNOTS, other)) for other in (KNOTS, PLACES))
    weights = np.linalg.solve(among, between)
    return np.einsum("tk,tkn->tn", p.knot_effects, weights), p.sigma2[:, None] * (1 - (weights * between).sum(1))


def simulate(p, rng):
    mean, variance = dense_steps(p)
    values = p.beta @ DESIGN + rng.normal(mean, np.sqrt(variance)).cumsum(0)
    return np.where(SEEN, rng.normal(values, np.sqrt(p.tau2)[:, None]), np.nan)


def statistics(p, values):
    mean, variance = dense_steps(p)
    errors = np.diff(values - p.beta @ DESIGN - mean.cumsum(0), axis=0, prepend=0)
    squares = np.nanmean(errors**2 / (variance + (p.tau2 + np.r_[0, p.tau2[:-1]])[:, None]), axis=1)
    each = {"beta": p.beta, "beta²": np.diff(p.beta, axis=0, prepend=0) ** 2, "tau2": np.log(p.tau2)}
    each |= {"sigma_eta": np.log(p.sigma_eta.diagonal()), "misfit": np.log(squares)}
    each["all misfits"] = np.mean(np.log(squares) ** 2)
    each["correlation"] = p.sigma_eta[0, 1] / np.sqrt(p.sigma_eta.diagonal().prod())
    if p.knot_effects.size:
        each |= {"sigma2": np.log(p.sigma2), "phi": p.phi, "phi²": np.mean((p.phi - np.mean(PRIORS.phi)) ** 2)}
        each["effects"] = np.mean(p.knot_effects**2 / p.sigma2[:, None], axis=1)
    return {f"{name} {i}": value for name, values in each.items() for i, value in enumerate(np.ravel(values))}


def worst_score(count, knots=KNOTS):
    sites = Sites(DESIGN, PLACES, knots)
    # Off centre, so that a wrong Hastings ratio would show.
    proposals = Proposals(np.tile([1.3, 0.7], (T, 1)), np.tile([[0.6, 0.3], [0.3, 1.5]], (T, 1, 1)))

    def step(p, values, rng):
        model = Model(Readings.of(values), sites, PRIORS)
        return sweep(model, replace(State.at(model, p), proposals=proposals), 2, rng).parameters

    scores = joint_test(lambda rng: from_prior(rng, knots), simulate, step, statistics, np.random.default_rng(1), count)
    return max(map(abs, scores.values()))


@pytest.mark.parametrize(("knots", "count"), [(KNOTS, 2000), (KNOTS[:0], 1200)], ids=["spatial", "non-spatial"])
def test_the_sampler_keeps_the_joint_distribution(knots, count):
    assert worst_score(count, knots) < 4


def test_the_joint_test_rejects_the_papers_conditional_for_sigma2(monkeypatch):
    def papers(self, now, effects, drift, rng):
        return (PRIORS.sigma2[1] + effects @ effects / 2) / rng.gamma(PRIORS.sigma2[0] + len(effects) / 2)

    monkeypatch.setattr(Period, "draw_sigma2", papers)
    assert worst_score(2000) > 5


def test_the_joint_test_rejects_a_tau2_that_ignores_the_uncertainty_of_the_levels(monkeypatch):
    right = sweeping.draw_tau2

    def wrong(now, prior, values, seen, level, rng):
        return right(now, prior, values, seen, Level(level.mean, 0 * level.variance), rng)

    monkeypatch.setattr(sweeping, "draw_tau2", wrong)
    assert worst_score(200) > 5


@pytest.mark.parametrize(("start", "stop"), [(0, 3), (0, 2), (1, 2), (1, 3)])
def test_a_block_has_the_dense_posterior_given_the_steps_outside_it(start, stop):
    rng, k, span = np.random.default_rng(2), 3, slice(start, stop)
    loadings, drift, values = rng.normal(size=(T, k, N)), rng.normal(size=(T, N)), rng.normal(size=(T, N))
    variance, tau2, seen = rng.random((T, N)), rng.random(T) + 0.1, SEEN.ravel()
    drift[span] = 0
    noise = (SUMS * variance.ravel() @ SUMS.T + np.diag(tau2.repeat(N)))[seen][:, seen]
    effect = (SUMS @ block_diag(*loadings).T)[seen, start * k : stop * k]
    covariance = np.linalg.inv(np.eye(effect.shape[1]) + effect.T @ np.linalg.solve(noise, effect))
    mean = covariance @ effect.T @ np.linalg.solve(noise, (values.ravel() - SUMS @ drift.ravel())[seen])

    own, past = Likelihood.of(Readings.of(np.where(SEEN, values, np.nan)), tau2), Level(np.zeros(N), np.zeros(N))
    for t in range(start):
        past = past.moved(drift[t], variance[t]).given(own.at(t))
    given = (loadings[span], variance[span], own.at(span), past, backward_filter(own, drift, variance).at(stop - 1))
    centre = draw_block(*given, np.zeros(len(mean))).ravel()
    root = np.array([draw_block(*given, unit).ravel() - centre for unit in np.eye(len(mean))])
    np.testing.assert_allclose(centre, mean, atol=1e-9)
    np.testing.assert_allclose(root.T @ root, covariance, atol=1e-9)


def dense_levels(p, values):
    mean, variance = dense_steps(p)
    mean, prior, seen = (p.beta @ DESIGN + mean.cumsum(0)).ravel(), SUMS * variance.ravel() @ SUMS.T, SEEN.ravel()
    gain = np.linalg.solve((prior + np.diag(p.tau2.repeat(N)))[seen][:, seen], prior[seen]).T
    mean = mean + gain @ (values.ravel() - mean)[seen]
    return mean.reshape(T, N), (prior - gain @ prior[seen]).diagonal().reshape(T, N)


def test_predictions_and_losses_are_the_dense_conditionals():
    rng = np.random.default_rng(3)
    values = simulate(p := from_prior(rng), rng)
    mean, variance = dense_levels(p, values)
    model = Model(Readings.of(values), Sites(DESIGN, PLACES, KNOTS), PRIORS)
    means, variances = (each[:, 0] for each in predict([p], model.sites, model.readings, np.array([[2], [1]])))
    np.testing.assert_allclose(means, mean[[0, 1, 2, 2, 2]], atol=1e-9)
    np.testing.assert_allclose(variances[:T], variance + p.tau2[:, None], atol=1e-9)
    ahead = variance[-1] + 2 * np.diag(DESIGN.T @ p.sigma_eta @ DESIGN) + p.sigma2[2] + p.sigma2[1] + p.tau2[1]
    np.testing.assert_allclose(variances[-1], ahead, atol=1e-9)
    averaged = PredictiveProcessSampler((model,), (p,)).draw((State.at(model, p),)).averaged
    assert averaged["loss_0"] == pytest.approx(np.nansum((mean - values) ** 2 + variance + p.tau2[:, None]))
    np.testing.assert_allclose(averaged["misfit_0"], np.nan_to_num(mean - values), atol=1e-9)


def test_the_steps_that_a_state_carries_are_those_of_its_parameters():
    rng = np.random.default_rng(4)
    model = Model(Readings.of(simulate(p := from_prior(rng), rng)), Sites(DESIGN, PLACES, KNOTS), PRIORS)
    state = sweep(model, start := State.at(model, p), 2, rng)
    mean, variance = dense_steps(state.parameters)
    np.testing.assert_allclose(state.drift.cumsum(0), state.parameters.beta @ DESIGN + mean.cumsum(0), atol=1e-9)
    np.testing.assert_allclose(state.variance, variance, atol=1e-9)
    assert state.proposals is start.proposals


@pytest.mark.parametrize("probability", [0.001, 0.3, 0.5, 0.975])
def test_quantiles_invert_a_mixture_with_two_modes(probability):
    means, sds = np.array([-4.0, 0.0, 9.0]), np.array([0.3, 2.0, 1.0])
    expected = optimize.brentq(lambda x: stats.norm.cdf(x, means, sds).mean() - probability, -50, 50)
    found = summarise(means[None, :, None], sds[None, :, None] ** 2, np.array([probability]))
    assert found["quantile"].item() == pytest.approx(expected, abs=1e-3)
