"""Step 4: all the states at once, by perturbing and solving (Papandreou and Yuille, 2010).

Their posterior is N(P⁻¹b, P⁻¹) with P block-tridiagonal, so P⁻¹(b + e) is a draw when e ~ N(0, P).
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import blas, lapack

from streamst.batch.mv_stdm.model import Model, Parameters
from streamst.maths.arrays import Array, Generator

TOLERANCE = 1e-4  # of the conjugate gradients, in posterior standard deviations
_MOST_FACTORED = 60_000_000  # numbers


class StatePosterior:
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
