"""The Gibbs sampler of MV-STDM: the conditionals of the parameters given the states, and of the states given those."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import blas, cholesky, lapack, solve_triangular

from streamst.batch.mv_stdm.model import Model, Parameters
from streamst.batch.protocol import Draw
from streamst.maths.arrays import Array, Generator
from streamst.maths.wendland import damped

_AUTOCORRELATION_TIME = 3.0  # to aim for, in iterations
_MOST_SWEEPS, _ONE_SWEEP_SIZE = 16, 330
_FEWEST_CG_ITERATIONS, _CG_PAUSE = 12, 25
_SETTLING = 0.2  # the share of the warm-up in which a chain is still leaving its start
_RESCALINGS = 4
# The transition lands beyond its conditional mean (Adler, 1981), which lengthens its steps by this share at no cost.
_OVERRELAXATION = 0.6
TOLERANCE = 1e-4  # of the conjugate gradients, in posterior standard deviations
_MOST_FACTORED = 60_000_000  # numbers


@dataclass(frozen=True)
class SweepTuner:
    """How many sweeps make an iteration. Where the data say little of the states, A moves in small steps."""

    sums: Array  # (3, parameters): of the values, their squares, and the squares of their steps
    count: int = 0

    def after(self, old: Array, new: Array) -> "SweepTuner":
        return SweepTuner(self.sums + np.array([new, new**2, (new - old) ** 2]), self.count + 1)

    def sweeps(self, size: int) -> int:
        """Enough for the slowest parameter, as if it were an AR(1), but few if a period's states are many."""
        if self.count < 10:
            return 1
        mean, square, step = self.sums / self.count
        time = np.max(4 * (square - mean**2)[step > 0] / step[step > 0] - 1)
        most = min((_ONE_SWEEP_SIZE / size) ** 2, _MOST_SWEEPS)
        return max(min(math.ceil(time / _AUTOCORRELATION_TIME), int(most)), 1)


@dataclass(frozen=True)
class State:
    parameters: Parameters
    states: Array
    tuner: SweepTuner
    cg_pause: int = 0  # iterations until conjugate gradients, which were too slow, are tried again


@dataclass(frozen=True)
class MvStdmSampler:
    model: Model
    guess: Parameters
    scatter: float = 1.0  # of the chains' starts about the guess

    def start(self, rng: Generator) -> State:
        guess, (variables, nodes, periods) = self.guess, self.model.data.projections.shape
        shifts = rng.standard_normal(guess.transition.shape) + rng.standard_normal((variables, variables, 1))
        transition = damped(guess.transition + 0.1 * self.scatter * self.model.free[..., None] * shifts, 1.0)
        tau2, sigma2 = np.exp(0.7 * self.scatter * rng.standard_normal((2, variables)))
        parameters = Parameters(transition, guess.tau2 * tau2, guess.sigma2 * sigma2[:, None])
        tuner = SweepTuner(np.zeros((3, len(_monitored(guess)))))
        return State(parameters, np.zeros((variables, nodes, periods + 1)), tuner)

    def step(self, state: State, rng: Generator, warming: float | None) -> State:
        for _ in range(state.tuner.sweeps(state.states[..., 0].size)):
            old, state = state.parameters, self.sweep(state, rng)
            if warming is not None and warming >= _SETTLING:
                state = replace(state, tuner=state.tuner.after(_monitored(old), _monitored(state.parameters)))
        return state

    def sweep(self, state: State, rng: Generator) -> State:
        """Appendix A's steps 4, 3, 1 and 2, and then the rescaling."""
        model = self.model
        states, cg_pause = self._draw_states(state, rng)
        transition = draw_transition(model, state.parameters, states, rng)
        tau2 = draw_tau2(model, transition, states, rng)
        parameters = Parameters(transition, tau2, draw_sigma2(model, states, rng))
        return State(*rescale(model, parameters, states, rng), state.tuner, cg_pause)

    def draw(self, state: State) -> Draw:
        now, states = state.parameters, {"states": state.states[..., 1:]}
        transition = {"transition": now.transition} if self.model.free.any() else {}
        return Draw({"tau2": now.tau2, "sigma2": now.sigma2, **transition}, states, states)

    def _draw_states(self, state: State, rng: Generator) -> tuple[Array, int]:
        """Step 4. Both solvers give the same draw, so the choice between them leaves the chain's law alone."""
        posterior = StatePosterior(self.model, state.parameters)
        right, break_even = posterior.perturbed(rng), posterior.break_even()
        if state.cg_pause or break_even < _FEWEST_CG_ITERATIONS:
            return posterior.solve_cholesky(right), max(state.cg_pause - 1, 0)
        states = posterior.solve_cg(right, state.states, break_even)
        return (posterior.solve_cholesky(right), _CG_PAUSE) if states is None else (states, 0)


def _monitored(parameters: Parameters) -> Array:
    return np.concatenate([parameters.transition.ravel(), np.log(parameters.tau2)])


def draw_sigma2(model: Model, states: Array, rng: Generator) -> Array:
    """Step 2: each σ²ᵢₜ, (M, T), from its inverse gamma, given the squares of yᵢₜ − Φαᵢₜ."""
    data, priors, now = model.data, model.priors, states[..., 1:]
    squares = data.squares + (now * (data.times(now) - 2 * data.projections)).sum(1)
    squares = np.maximum(squares, 0) * (data.counts > 0)
    return (priors.scale + squares / 2) / rng.gamma(priors.shape + data.counts / 2)


def draw_tau2(model: Model, transition: Array, states: Array, rng: Generator) -> Array:
    """Step 1: each τ²ᵢ from its inverse gamma, given Σₜ ηᵢₜᵀ BᵀB ηᵢₜ."""
    shocks, priors = model.autoregression @ model.innovations(transition, states), model.priors
    scale = priors.scale + np.square(shocks).sum((1, 2)) / 2
    return scale / rng.gamma(priors.shape + shocks[0].size / 2, size=len(shocks))


def draw_transition(model: Model, parameters: Parameters, states: Array, rng: Generator) -> Array:
    """Step 3: A, by the regression of equation 9 for each variable and span, under the prior of equation 10.

    As A's blocks are diagonal, XᵀQ⁻¹X is (Σₜ αₜαₜᵀ) ∘ BᵀB / τ².
    """
    nodes, priors, tau2, out = states.shape[1], model.priors, parameters.tau2, parameters.transition.copy()
    for blocks, span in zip(out, model.spans, strict=True):
        before, after = states[..., :-1][..., span], model.precision @ states[..., 1:][..., span]
        for i in np.flatnonzero(model.free.any(1)):
            drivers = np.flatnonzero(model.free[i])
            design = before[drivers].reshape(len(drivers) * nodes, -1)
            precision = design @ design.T * np.tile(model.precision / tau2[i], (len(drivers), len(drivers)))
            precision[np.diag_indices_from(precision)] += 1 / priors.variance
            right = (before[drivers] * after[i]).sum(-1) / tau2[i]
            right[drivers == i] += priors.own / priors.variance
            factor = cholesky(precision, check_finite=False)
            whitened = solve_triangular(factor, right.ravel(), trans="T", check_finite=False)
            whitened += _OVERRELAXATION * (whitened - factor @ blocks[i, drivers].ravel())
            whitened += np.sqrt(1 - _OVERRELAXATION**2) * rng.standard_normal(len(whitened))
            blocks[i, drivers] = solve_triangular(factor, whitened, check_finite=False).reshape(right.shape)
    return out


def rescale(model: Model, parameters: Parameters, states: Array, rng: Generator) -> tuple[Parameters, Array]:
    """Extra Metropolis moves, which multiply a variable's states and τ by c, and its cross effects to match.

    The standardised innovations stay as they are, so τ² is free to move where the data say little of the states.
    """
    data, priors, weights = model.data, model.priors, model.weights(parameters.sigma2)
    now, transition, factors = states[..., 1:], parameters.transition.copy(), np.ones(len(states))
    linear = (weights * now * data.projections).sum((1, 2))
    square = (weights * now * data.times(now)).sum((1, 2)) + np.square(states[..., 0]).sum(1)
    for i, tau2 in enumerate(parameters.tau2):
        others = np.arange(len(states)) != i
        grows = square[i] + np.square(transition[:, i, others]).sum() / priors.variance
        shrinks = 2 * priors.scale / tau2 + np.square(transition[:, others, i]).sum() / priors.variance
        # The Jacobian leaves c to the power K, for α₀, and τ²'s prior takes some away.
        power, c = states.shape[1] - 2 * priors.shape, 1.0
        for shock, chance in zip(rng.standard_normal(_RESCALINGS), rng.exponential(size=_RESCALINGS), strict=True):
            # The step may depend on the data, but not on the states.
            new = c * np.exp(2 * shock / np.sqrt(1 + states.shape[1] + data.counts[i].sum() / 4))
            gain = linear[i] * (new - c) - grows * (new**2 - c**2) / 2 - shrinks * (new**-2 - c**-2) / 2
            c = new if gain + power * np.log(new / c) > -chance else c
        transition[:, i, others] *= c
        transition[:, others, i] /= c
        factors[i] = c
    return Parameters(transition, parameters.tau2 * factors**2, parameters.sigma2), states * factors[:, None, None]


class StatePosterior:
    """Step 4: all the states at once, by perturbing and solving (Papandreou and Yuille, 2010).

    Their posterior is N(P⁻¹b, P⁻¹) with P block-tridiagonal, so P⁻¹(b + e) is a draw when e ~ N(0, P).
    """

    def __init__(self, model: Model, parameters: Parameters) -> None:
        self._model, self._transition, self._tau2 = model, parameters.transition, parameters.tau2[:, None, None]
        self._weights = model.weights(parameters.sigma2)

    def perturbed(self, rng: Generator) -> Array:
        """The perturbed right-hand side, b + e."""
        model, data = self._model, self._model.data
        shocks = model.autoregression.T @ rng.standard_normal(data.projections.shape) / np.sqrt(self._tau2)
        observed = self._weights * data.projections + np.sqrt(self._weights) * data.noise(rng)
        return self._gathered(rng.standard_normal(shocks.shape[:2]), shocks, observed)

    def times(self, states: Array) -> Array:
        model = self._model
        shocks = model.precision @ model.innovations(self._transition, states) / self._tau2
        return self._gathered(states[..., 0], shocks, self._weights * model.data.times(states[..., 1:]))

    def break_even(self) -> int:
        """How many iterations cost about as much as factoring, from rough costs in nanoseconds."""
        variables, nodes, periods = self._model.data.projections.shape
        size = variables * nodes
        if periods * size**2 > _MOST_FACTORED:
            return periods * size
        factoring = periods * (25_000 + 10 * size**2 + 0.1 * size**3)
        return int(factoring / (100_000 + periods * size * (30 + 0.3 * nodes)))

    def solve_cg(self, right: Array, guess: Array, most: int) -> Array | None:
        """P⁻¹ right by preconditioned conjugate gradients, or None if `most` iterations are too few."""
        precondition, states = self._preconditioner(), guess.copy()
        residual = right - self.times(states)
        direction = precondition(residual)
        error = np.vdot(residual, direction)
        for _ in range(most):
            if error <= TOLERANCE**2 * states.size:
                return states
            image = self.times(direction)
            length = error / np.vdot(direction, image)
            states += length * direction
            residual -= length * image
            preconditioned, before = precondition(residual), error
            error = np.vdot(residual, preconditioned)
            direction = preconditioned + error / before * direction
        return None

    def solve_cholesky(self, right: Array) -> Array:
        """P⁻¹ right by a block Cholesky factorisation, in O(T (MK)³)."""
        model, (variables, nodes, length) = self._model, right.shape
        size, inverse = variables * nodes, np.kron(np.diag(1 / self._tau2.ravel()), model.precision)
        onward: list[tuple[Array, Array]] = []
        for blocks, span in zip(self._transition, model.spans, strict=True):
            dense = np.einsum("ijk,kl->ikjl", blocks, np.eye(nodes)).reshape(size, size)
            link = np.asfortranarray(dense.T @ inverse)
            onward += [(link, np.asfortranarray(link @ dense))] * (span.stop - span.start)
        segments = {
            (segment.variable, t): segment
            for segment in model.data.segments
            for t in range(segment.periods.start, segment.periods.stop)
        }
        out, factors, block = right.reshape(size, length).T.copy(), [], np.eye(size, order="F")
        for t, (link, square) in enumerate(onward):
            factors.append(_cholesky(block + square))
            whitened = blas.dtrsm(1.0, factors[t], link, lower=True)
            out[t] = blas.dtrsv(factors[t], out[t], lower=True)
            out[t + 1] += out[t] @ whitened
            block = blas.dsyrk(-1.0, whitened, 1.0, inverse.T, trans=True, lower=True)
            for i in range(variables):
                own, segment = slice(i * nodes, (i + 1) * nodes), segments[i, t]
                block[own, own] += self._weights[i, 0, t] * segment.grams.at(t - segment.periods.start).T
        out[-1] = lapack.dpotrs(_cholesky(block), out[-1], lower=True)[0]
        for t in reversed(range(length - 1)):
            pull = blas.dtrsv(factors[t], onward[t][0] @ out[t + 1], lower=True)
            out[t] = blas.dtrsv(factors[t], out[t] + pull, lower=True, trans=True)
        return np.ascontiguousarray(out.T).reshape(right.shape)

    def _gathered(self, first: Array, shocks: Array, data: Array) -> Array:
        """The terms of α₀'s prior, of the innovations and of the data, summed for each state."""
        out = np.concatenate([first[..., None], shocks + data], axis=-1)
        out[..., :-1] -= self._model.applied(self._transition.swapaxes(1, 2), shocks)
        return out

    def _preconditioner(self) -> Callable[[Array], Array]:
        """If A were the same at every node, each mode of a segment would be a tridiagonal system of its own."""
        model, data, tau2 = self._model, self._model.data, self._tau2.ravel()
        variables, nodes, periods = data.projections.shape
        diagonal, beside = np.zeros((2, variables, nodes, periods + 1))
        diagonal[..., 1:] = 1 / self._tau2
        for blocks, span in zip(self._transition, model.spans, strict=True):
            diagonal[..., span] += (1 / tau2 @ np.square(blocks).mean(-1))[:, None, None]
            beside[..., span] = -(blocks.mean(-1).diagonal() / tau2)[:, None, None]
        parts = []
        for segment in data.segments:
            i, start, stop = segment.variable, segment.periods.start, segment.periods.stop
            information = (self._weights[i, 0] * data.counts[i])[segment.periods]
            diagonal[i, :, start + 1 : stop + 1] += np.outer(segment.strengths, information)
            beside[i, :, stop] = 0
            if not start:
                diagonal[i, :, 0] += np.square(segment.modes).sum(0)
            parts.append(((i, slice(None), slice(start + bool(start), stop + 1)), segment.modes))
        factor = lapack.dpttrf(diagonal.ravel(), beside.ravel()[:-1])[:2]

        def precondition(residual: Array) -> Array:
            out = np.empty(residual.shape)
            for where, modes in parts:
                out[where] = modes.T @ residual[where]
            out = lapack.dpttrs(*factor, out.ravel(), overwrite_b=True)[0].reshape(out.shape)
            for where, modes in parts:
                out[where] = modes @ out[where]
            return out

        return precondition


def _cholesky(matrix: Array) -> Array:
    factor, failed = lapack.dpotrf(matrix, lower=True, overwrite_a=True, clean=False)
    if failed:
        raise np.linalg.LinAlgError("the states' precision is not positive definite")
    return factor
