"""One iteration of the harmonics model's chain."""

from dataclasses import dataclass

import numpy as np
from scipy.fft import dst
from scipy.spatial.distance import cdist

from streamst.batch.harmonics import conditionals
from streamst.batch.harmonics.conditionals import Changes, Priors
from streamst.batch.harmonics.random_walks import choose_runs, draw_random_walks, draw_shift
from streamst.batch.harmonics.sufficient_statistics import SufficientStatistics
from streamst.batch.protocol import Draw
from streamst.maths.arrays import Array, Generator


@dataclass(frozen=True)
class State:
    coefficients: Array  # (years, variables, 4, sites): β
    site_variance: Array  # (variables, sites): σ²_ε
    spatial_variance: Array  # (4 · variables,): σ²_jk
    step_covariance: Array  # (4 · variables, 4 · variables): Σ_β
    typical_covariance: Array  # where Σ_β lay late in the warm-up, which scales its moves


def spatial_patterns(sites: Array, knots: Array, range_km: float) -> tuple[Array, Array]:
    """The predictive process of equation 3.3: orthonormal U (sites, knots) and loadings d with U d² U' = c' C*⁻¹ c."""
    values, vectors = np.linalg.eigh(np.exp(-cdist(knots, knots) / range_km))
    kept = values > 1e-12 * values[-1]
    root = np.exp(-cdist(sites, knots) / range_km) @ (vectors[:, kept] / np.sqrt(values[kept]))
    patterns, loadings, _ = np.linalg.svd(root, full_matrices=False)
    return patterns, loadings


@dataclass(frozen=True)
class HarmonicsSampler:
    """The sampler of equation 3.4. Changes and their variances pin each other down, so those are drawn without β.

    That is cheap once every site and year measures its coefficients equally well, which made-up readings bring about.
    The coefficients are then drawn afresh from the real data alone, and so is their spatial part in sparse years.
    """

    sums: SufficientStatistics
    patterns: Array
    loadings: Array
    priors: Priors
    sweeps: int
    sparse: Array  # (years, variables): where most of the information is made up. Any mask leaves the chain exact.
    warm: tuple[Array, Array] | None = None  # an earlier fit's spatial variances and step covariance

    def start(self, rng: Generator) -> State:
        sums, priors = self.sums, self.priors
        site_variance = conditionals.draw_site_variance(sums, sums.least_squares(), priors, rng)
        spatial, covariance = self.warm or (priors.spatial_scale * 10, np.diag(priors.spatial_scale * 10))
        scatter = np.exp(rng.normal(0, 0.5 if self.warm else 1.5, (2, len(spatial))))
        spatial, covariance = spatial * scatter[0], covariance * np.sqrt(np.outer(scatter[1], scatter[1]))
        still = np.zeros((len(sums.count) - 1, len(spatial), len(self.patterns)))
        coefficients = self._draw_coefficients(site_variance, covariance, still, rng)
        return State(coefficients, site_variance, spatial, covariance, covariance)

    def step(self, state: State, rng: Generator, warming: float | None = None) -> State:
        readings, noise = self._augment(state, rng)
        years = len(readings)
        # The sine transform, which is its own inverse, makes the differences of independent errors independent.
        sines = dst(np.eye(years - 1), type=1, norm="ortho")
        gains = 4 * np.sin(np.pi * np.arange(1, years) / (2 * years)) ** 2
        modes = np.tensordot(sines @ np.diff(np.eye(years), axis=0), readings, 1)
        projected = np.tensordot(modes, self.patterns, 1)
        rest = modes @ modes.swapaxes(1, 2) - projected @ projected.swapaxes(1, 2)
        changes = Changes(projected, rest, self.loadings, gains, noise, len(self.patterns))

        spatial, covariance = state.spatial_variance, state.step_covariance
        precisions = changes.precisions(covariance)
        for _ in range(2):
            scores = conditionals.draw_scores(changes, precisions, spatial, rng)
            spatial = conditionals.draw_spatial_variance(scores, self.priors, rng)
            scores, spatial = conditionals.rescale(changes, precisions, scores, spatial, self.priors, rng)
        covariance = conditionals.draw_step_covariance(changes, scores, covariance, self.priors, self.sweeps, rng)
        typical = state.typical_covariance
        covariance = conditionals.hmc_move(changes, scores, covariance, typical, self.priors, rng)
        if warming is not None:
            typical = typical + (covariance - typical) / (1 + 30 * warming**2)

        scores = np.tensordot(sines, scores, 1)
        drift = np.tensordot(scores * self.loadings, self.patterns.T, 1)
        coefficients = self._draw_coefficients(state.site_variance, covariance, drift, rng)
        self._shift_sparse_years(coefficients, scores, state.site_variance, spatial, rng)
        site_variance = conditionals.draw_site_variance(self.sums, coefficients, self.priors, rng)
        return State(coefficients, site_variance, spatial, covariance, typical)

    def draw(self, state: State) -> Draw:
        parameters = {name: getattr(state, name) for name in ("site_variance", "spatial_variance", "step_covariance")}
        return Draw(parameters, {"coefficients": state.coefficients}, {"coefficients": state.coefficients})

    def _augment(self, state: State, rng: Generator) -> tuple[Array, Array]:
        """Readings β + N(0, diag(noise)), which pool the data with a draw of the information that they lack."""
        sums, weights = self.sums, 1 / state.site_variance[:, None]
        information = sums.strengths * weights
        information[0] += 1 / self.priors.first_variance[:, None, None]
        most = information.max((0, 2, 3), keepdims=True)
        lacking = most - information
        made = lacking * sums.along_axes(state.coefficients) + np.sqrt(lacking) * rng.standard_normal(lacking.shape)
        readings = (sums.cross * weights + sums.from_axes(made)) / most
        return readings.reshape(len(readings), -1, len(self.patterns)), np.repeat(1 / most.ravel(), 4)

    def _draw_coefficients(self, site_variance: Array, covariance: Array, drift: Array, rng: Generator) -> Array:
        normals = rng.standard_normal((len(drift) + 1, *drift.shape[1:]))
        walks = draw_random_walks(self.sums, site_variance, self.priors.first_variance, covariance, drift, normals)
        return walks.reshape(self.sums.cross.shape)

    def _shift_sparse_years(
        self, coefficients: Array, scores: Array, site_variance: Array, spatial_variance: Array, rng: Generator
    ) -> None:
        """Move β in a run of years, in place, with the w into it and out of it. The sites' own changes stay."""
        basis = self.patterns * self.loadings
        for variable, first, last in choose_runs(self.sparse, len(self.loadings), rng):
            at, terms = (slice(first, last + 1), variable), slice(4 * variable, 4 * variable + 4)
            grams, moved, weights = self.sums.gram[at], coefficients[at], 1 / site_variance[variable]
            gram = grams.sum(0) * weights
            slope = (self.sums.cross[at].sum(0) - np.einsum("labs,lbs->as", grams, moved)) * weights
            if first == 0:
                gram += np.eye(4)[..., None] / self.priors.first_variance[variable]
                slope -= moved[0] / self.priors.first_variance[variable]
            ends = [(scores[i, terms], sign) for i, sign in ((first - 1, 1), (last, -1)) if 0 <= i < len(scores)]
            precision = 1 / spatial_variance[terms]
            pull = -precision[:, None] * sum(sign * end for end, sign in ends)
            normals = rng.standard_normal((4, len(self.loadings)))
            shift = draw_shift(gram, slope, basis, len(ends) * precision, pull, normals)
            moved += shift @ basis.T
            for end, sign in ends:
                end += sign * shift
