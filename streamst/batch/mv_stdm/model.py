"""The model, its priors, and the data reduced to what its posterior needs. Time is the last axis throughout."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.linalg import eigh
from scipy.sparse import csr_array

from streamst.maths.arrays import Array, Generator
from streamst.maths.linear import root

_MOST_SEGMENTS, _MOST_STACKED = 12, 4_000_000


@dataclass(frozen=True)
class StackedGrams:
    """Gₜ = ΦᵀΦ over the sites seen in each period, with its root. One matrix serves if they are all alike."""

    grams: Array
    roots: Array

    @classmethod
    def of(cls, basis: csr_array, seen: Array) -> "StackedGrams":
        grams = np.array([_gram(basis, each) for each in seen.T])
        roots = np.zeros(grams.shape)
        for gram, out in zip(grams, roots, strict=True):
            factor = root(gram)
            out[:, : len(factor)] = factor.T
        return cls(grams, roots)

    def at(self, index: int) -> Array:
        return self.grams[index % len(self.grams)]

    def times(self, states: Array) -> Array:
        return _each(self.grams, states)

    def noise(self, shape: tuple[int, ...], rng: Generator) -> Array:
        return _each(self.roots, rng.standard_normal(shape))


@dataclass(frozen=True)
class MaskedGrams:
    """The same through the sites themselves, where a matrix for each period would take too much memory."""

    basis: csr_array
    seen: Array

    def at(self, index: int) -> Array:
        return _gram(self.basis, self.seen[:, index])

    def times(self, states: Array) -> Array:
        return self.basis.T @ (self.seen * (self.basis @ states))

    def noise(self, shape: tuple[int, ...], rng: Generator) -> Array:
        return self.basis.T @ (self.seen * rng.standard_normal(self.seen.shape))


@dataclass(frozen=True)
class Segment:
    """A run of periods in which one variable is seen in much the same places."""

    variable: int
    periods: slice
    grams: StackedGrams | MaskedGrams
    modes: Array  # V, with VᵀBᵀBV = I, and VᵀGV diagonal for the segment's mean G
    strengths: Array  # that diagonal, for each value seen


@dataclass(frozen=True)
class SufficientStatistics:
    counts: Array  # (M, T)
    squares: Array  # (M, T), yᵀy
    projections: Array  # (M, K, T), Φᵀy
    segments: tuple[Segment, ...]

    @classmethod
    def of(cls, values: Array, basis: csr_array, precision: Array) -> "SufficientStatistics":
        """From values (M, sites, T) with NaN in the gaps, and BᵀB."""
        seen, segments = np.isfinite(values), []
        small = len(values) * values.shape[2] * precision.size <= _MOST_STACKED
        for variable, mask in enumerate(seen):
            for start, stop in pairwise(_breaks(basis, mask)):
                part = mask[:, start:stop]
                ever = part.any(1, keepdims=True)
                grams: StackedGrams | MaskedGrams
                # A period with no data at all is given no weight, so its matrix does not matter.
                if (part[:, part.any(0)] == ever).all():
                    grams = StackedGrams.of(basis, ever)
                else:
                    grams = StackedGrams.of(basis, part) if small else MaskedGrams(basis, part.copy())
                strengths, modes = eigh(_gram(basis, part.sum(1) / max(part.sum(), 1)), precision)
                segments.append(Segment(variable, slice(start, stop), grams, modes, np.maximum(strengths, 0)))
        known = np.where(seen, values, 0.0)
        return cls(seen.sum(1), np.square(known).sum(1), np.array([basis.T @ each for each in known]), tuple(segments))

    def times(self, states: Array) -> Array:
        """Gₜαₜ for states (M, K, T), in the periods that have data."""
        out = np.empty(states.shape)
        for segment in self.segments:
            cells = np.s_[segment.variable, :, segment.periods]
            out[cells] = segment.grams.times(states[cells])
        return out

    def noise(self, rng: Generator) -> Array:
        """Draws from N(0, Gₜ)."""
        out = np.empty(self.projections.shape)
        for segment in self.segments:
            part = out[segment.variable, :, segment.periods]
            part[:] = segment.grams.noise(part.shape, rng)
        return out


def _gram(basis: csr_array, weights: Array) -> Array:
    return (basis.T @ basis.multiply(weights[:, None]).tocsr()).toarray()


def _each(matrices: Array, columns: Array) -> Array:
    if len(matrices) == 1:
        return matrices[0] @ columns
    return (matrices @ np.ascontiguousarray(columns.T)[..., None])[..., 0].T


def _breaks(basis: csr_array, seen: Array) -> list[int]:
    """Where some node's share of the data changes severalfold. They bear on the solver's speed, not on its answer."""
    informed = np.flatnonzero(seen.any(0))
    shares = (basis.power(2).T @ seen[:, informed].astype(float)) / seen.sum(0)[informed]
    levels, tolerance = np.log(shares + 0.05 * shares.sum() / max(shares.size, 1) + 1e-300).T, 1.5
    while True:
        starts = [0]
        for index, level in enumerate(levels):
            if np.abs(level - levels[starts[-1]]).max() > tolerance:
                starts.append(index)
        if len(starts) <= _MOST_SEGMENTS:
            return [0, *informed[starts[1:]].tolist(), seen.shape[1]]
        tolerance *= 1.3


@dataclass(frozen=True)
class Priors:
    """Equations 10 and 11, with the paper's values, which suit standardised anomalies."""

    shape: float = 1.0  # of the inverse gammas of σ² and τ²
    scale: float = 1.0
    own: float = 1.0  # the Minnesota prior's mean for a variable's effect on itself; on the others it is 0
    variance: float = 0.25  # and its λ


@dataclass(frozen=True)
class Parameters:
    transition: Array  # (spans, M, M, K)
    tau2: Array  # (M,)
    sigma2: Array  # (M, T)


@dataclass(frozen=True)
class Model:
    """Equation 8: yᵢₜ = Φαᵢₜ + N(0, σ²ᵢₜ I), and αᵢₜ = Σⱼ Aᵢⱼ ∘ αⱼ,ₜ₋₁ + N(0, τ²ᵢ (BᵀB)⁻¹), from α₀ ~ N(0, I).

    States are (M, K, T + 1), and begin with α₀.
    """

    data: SufficientStatistics
    autoregression: Array  # B
    spans: tuple[slice, ...]  # the periods that each transition leads into
    free: Array  # (M, M), the blocks of A that are estimated; the rest are those of the identity
    priors: Priors = Priors()

    @cached_property
    def precision(self) -> Array:
        return self.autoregression.T @ self.autoregression

    def weights(self, sigma2: Array) -> Array:
        """(M, 1, T): 1 / σ², and 0 in a period with no data."""
        return ((self.data.counts > 0) / sigma2)[:, None]

    def innovations(self, transition: Array, states: Array) -> Array:
        return states[..., 1:] - self.applied(transition, states[..., :-1])

    def applied(self, transition: Array, states: Array) -> Array:
        """Each period's transition times its column of (M, K, T)."""
        out = np.empty(states.shape)
        for blocks, span in zip(transition, self.spans, strict=True):
            np.matmul(blocks.transpose(2, 0, 1), states[..., span].swapaxes(0, 1), out=out[..., span].swapaxes(0, 1))
        return out
