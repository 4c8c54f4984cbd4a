from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.sparse import csr_array

from streamst.batch.mv_stdm import model as model_module
from streamst.batch.mv_stdm import sampler as conditionals
from streamst.batch.mv_stdm.model import Model, Parameters, Priors, SufficientStatistics
from streamst.batch.mv_stdm.sampler import MvStdmSampler, StatePosterior, SweepTuner
from tests.batch.geweke import joint_test

M, K, N, T = 2, 3, 5, 5
SAR = np.array([[1.5, -0.5, -0.5], [-1.0, 1.5, 0.0], [-1.0, 0.0, 1.5]])
BASIS = np.array([[1, 0.2, 0], [0.6, 0.6, 0.1], [0, 1, 0.3], [0.1, 0, 0.9], [0.3, 0.2, 0.4]])
SPANS, SPAN_OF = (slice(0, 3), slice(3, T)), [0, 0, 0, 1, 1]
SEEN = np.ones((M, N, T), bool)
SEEN[0, 4, 1] = SEEN[0, :3, 3] = SEEN[1, :, 2] = False
PRIORS = Priors(shape=6.0, scale=5.0, own=0.4, variance=0.06)  # tame enough for every statistic to have a variance
FREE = {"multivariate": np.ones((M, M), bool), "univariate": np.eye(M, dtype=bool), "walk": np.zeros((M, M), bool)}


def model_of(values, free=FREE["multivariate"]):
    return Model(
        SufficientStatistics.of(np.where(SEEN, values, np.nan), csr_array(BASIS), SAR.T @ SAR), SAR, SPANS, free, PRIORS
    )


def from_prior(rng, free=FREE["multivariate"]):
    own = np.eye(M)[..., None]
    transition = np.where(free[..., None], 0.4 * own + np.sqrt(0.06) * rng.standard_normal((2, M, M, K)), own)
    tau2, path = 5 / rng.gamma(6, size=M), [rng.standard_normal((M, K))]
    for span in SPAN_OF:
        shock = np.linalg.solve(SAR, rng.standard_normal((K, M))) * np.sqrt(tau2)
        path.append((transition[span] * path[-1]).sum(1) + shock.T)
    return Parameters(transition, tau2, 5 / rng.gamma(6, size=(M, T))), np.stack(path, -1)


def ffbs(parameters, values, normals):
    """Carter and Kohn (1994), with every matrix written out."""
    moves = [np.block([[np.diag(each) for each in row] for row in parameters.transition[span]]) for span in SPAN_OF]
    innovation = np.kron(np.diag(parameters.tau2), np.linalg.inv(SAR.T @ SAR))
    means, covariances = [np.zeros(M * K)], [np.eye(M * K)]
    for t, move in enumerate(moves):
        seen, mean, covariance = SEEN[..., t].ravel(), move @ means[-1], move @ covariances[-1] @ move.T + innovation
        design, noise = block_diag(*[BASIS] * M)[seen], np.diag(parameters.sigma2[:, t].repeat(N)[seen])
        gain = covariance @ design.T @ np.linalg.inv(design @ covariance @ design.T + noise)
        means.append(mean + gain @ (values[..., t].ravel()[seen] - design @ mean))
        covariances.append(covariance - gain @ design @ covariance)
    path = [means[T] + np.linalg.cholesky(covariances[T]) @ normals.standard_normal(M * K)]
    for mean, covariance, move in reversed(list(zip(means, covariances, moves, strict=False))):
        gain = covariance @ move.T @ np.linalg.inv(move @ covariance @ move.T + innovation)
        shock = np.linalg.cholesky(covariance - gain @ move @ covariance) @ normals.standard_normal(M * K)
        path.append(mean + gain @ (path[-1] - move @ mean) + shock)
    return np.stack(path[::-1], -1)


class OneNormal:
    """Normals that are all 0 but for one."""

    def __init__(self, which):
        self.which, self.count = which, 0

    def standard_normal(self, shape):
        numbers = self.count + np.arange(np.prod(shape)).reshape(shape)
        self.count += numbers.size
        return (numbers == self.which).astype(float)


def moments(draw):
    """A draw is linear in its normals, so these are exact."""
    mean = draw(counter := OneNormal(-1)).ravel()
    columns = np.array([draw(OneNormal(each)).ravel() - mean for each in range(counter.count)])
    return mean, columns.T @ columns


@pytest.mark.parametrize("stacked", [True, False])
@pytest.mark.parametrize(("solve_cg", "error"), [(False, 1e-10), (True, 1e-3)])
def test_the_state_draw_has_the_law_of_dense_ffbs(monkeypatch, solve_cg, error, stacked):
    monkeypatch.setattr(model_module, "_MOST_STACKED", 10**6 * stacked)
    rng = np.random.default_rng(0)
    (parameters, path), values = from_prior(rng), rng.standard_normal((M, N, T))
    posterior = StatePosterior(model := model_of(values), parameters)
    assert len(model.data.segments) > M
    assert any(isinstance(each.grams, model_module.MaskedGrams) for each in model.data.segments) != stacked

    def fast(normals):
        right = posterior.perturbed(normals)
        return posterior.solve_cg(right, 0 * path, 100) if solve_cg else posterior.solve_cholesky(right)

    for found, expected in zip(moments(fast), moments(lambda normals: ffbs(parameters, values, normals)), strict=True):
        np.testing.assert_allclose(found, expected, atol=error)


def test_a_chain_is_the_same_whichever_solver_it_ends_up_with(monkeypatch):
    rng = np.random.default_rng(1)
    sampler, ends = MvStdmSampler(model_of(rng.standard_normal((M, N, T))), from_prior(rng)[0]), []
    monkeypatch.setattr(conditionals, "TOLERANCE", 1e-12)
    for break_even in (0, 12, 500):
        monkeypatch.setattr(StatePosterior, "break_even", lambda _, most=break_even: most)
        state = sampler.start(rng := np.random.default_rng(2))
        ends.append(sampler.step(sampler.step(state, rng, None), rng, None))
    assert [bool(each.cg_pause) for each in ends] == [False, True, False]
    for each in ends[1:]:
        np.testing.assert_allclose(each.states, ends[0].states, atol=1e-8)


def worst_score(free, count):
    empty = model_of(np.zeros((M, N, T)), free)
    blank = MvStdmSampler(empty, from_prior(np.random.default_rng(0), free)[0]).start(np.random.default_rng(0))

    def simulate(state, rng):
        noise = np.sqrt(state[0].sigma2)[:, None] * rng.standard_normal((M, N, T))
        return SEEN * (BASIS @ state[1][..., 1:] + noise)

    def step(state, values, rng):
        model = replace(empty, data=replace(empty.data, squares=(values**2).sum(1), projections=BASIS.T @ values))
        new = MvStdmSampler(model, state[0]).step(replace(blank, parameters=state[0], states=state[1]), rng, None)
        return new.parameters, new.states

    def statistics(state, values):
        (now, path), found = state, {}
        for i in range(M):
            found[f"tau2 {i}"], found[f"sigma2 {i}"] = np.log(now.tau2[i]), np.log(now.sigma2[i]).mean()
            found[f"first {i}"], found[f"size {i}"] = np.square(path[i, :, 0]).mean(), np.log(path[i].var())
            found[f"misfit {i}"] = (SEEN[i] * (values[i] - BASIS @ path[i, :, 1:]) ** 2 / now.sigma2[i]).mean()
        for i, j in np.argwhere(free):
            found[f"A {i}{j}"], found[f"A² {i}{j}"] = now.transition[:, i, j].mean(), now.transition[:, i, j].var()
            found[f"lag {i}{j}"] = np.tanh(now.transition[1, i, j] * path[i, :, -1] * path[j, :, -2]).mean()
        return found

    scores = joint_test(lambda rng: from_prior(rng, free), simulate, step, statistics, np.random.default_rng(3), count)
    return max(map(abs, scores.values()))


@pytest.mark.parametrize(("submodel", "count"), [("multivariate", 1000), ("univariate", 300), ("walk", 300)])
def test_the_sampler_leaves_the_joint_distribution_as_it_is(submodel, count):
    assert worst_score(FREE[submodel], count) < 3.5


@pytest.mark.parametrize(
    ("name", "slip"),
    [
        ("draw_transition", {"variance": 1 / PRIORS.variance}),  # V₀ for its inverse, as the paper's appendix has it
        ("draw_tau2", {"shape": 10.0}),
        ("draw_sigma2", {"scale": 4.0}),
        ("rescale", {"shape": PRIORS.shape + K / 2}),  # no Jacobian
    ],
)
def test_the_joint_test_fails_when_a_conditional_is_wrong(monkeypatch, name, slip):
    right, priors = getattr(conditionals, name), replace(PRIORS, **slip)
    monkeypatch.setattr(conditionals, name, lambda model, *rest: right(replace(model, priors=priors), *rest))
    assert worst_score(FREE["multivariate"], 400 if name == "rescale" else 250) > 4.5


@pytest.mark.parametrize(
    ("correlation", "size", "sweeps"), [(0.0, 20, 1), (0.86, 20, 5), (0.86, 486, 1), (0.99, 20, 16)]
)
def test_a_slow_chain_takes_more_sweeps_while_they_are_cheap(correlation, size, sweeps):
    # An AR(1) has the autocorrelation time (1 + ρ) / (1 − ρ), which is 13.3 at 0.86.
    old, shocks = np.random.default_rng(0).standard_normal((2, 20_000))
    new = correlation * old + np.sqrt(1 - correlation**2) * shocks
    tuner = SweepTuner(SweepTuner(np.zeros((3, len(old)))).after(old, new).sums.sum(1, keepdims=True), len(old))
    assert tuner.sweeps(size) == sweeps
