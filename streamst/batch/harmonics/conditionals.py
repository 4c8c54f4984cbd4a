"""The priors, and the draws of the knots' values w* and of the variances. All but σ²_ε have β integrated out.

Those take yearly changes in which each temporal mode t is independent: at a site it is w_t(s) + η_t(s) + e_t(s), where
w is the predictive process, η ~ N(0, step_covariance), and e ~ N(0, gains[t] · diag(noise)).
"""

from dataclasses import dataclass

import numpy as np

from streamst.batch.harmonics.sufficient_statistics import SufficientStatistics
from streamst.maths.arrays import Array, Generator

_LEAPFROG_STEPS = 8


@dataclass(frozen=True)
class Priors:
    first_variance: Array  # (variables,): of the first year's coefficients, about zero
    site_scale: Array  # (variables,): inverse gamma
    spatial_scale: Array  # (coefficients,): inverse gamma
    step_scale: Array  # (coefficients,): the diagonal of an inverse Wishart's scale
    step_freedom: float
    shape: float = 2.0  # of both inverse gammas


def choose_priors(sums: SufficientStatistics, paper: bool) -> Priors:
    """The paper's priors, or ones that scale with each variable's pooled variance about least squares."""
    total = sums.squares.sum((0, 2)) / sums.freedom.sum((0, 2))
    days = np.maximum(sums.freedom - 4, 0).sum((0, 2))
    residual = sums.residual_squares(sums.least_squares()).sum((0, 2)) / np.maximum(days, 1)
    noise = np.maximum(residual, 1e-6 * total)  # the floor keeps a cycle without noise well posed
    size, vague = 4 * len(noise), 100 * total
    if paper:
        return Priors(vague, np.full(len(noise), 2.0), np.full(size, 2.0), np.ones(size), size + 3)
    # An inverse gamma all but rules out what is far below its scale, and says little of what is far above. So the
    # scales are low: for the changes, a tenth of the variance with which a whole year measures a coefficient.
    change = np.repeat(0.1 * 2 * noise / 365, 4)
    return Priors(vague, 0.1 * noise, change, change, size + 3)


@dataclass(frozen=True)
class Changes:
    projected: Array  # (modes, coefficients, knots): along the orthonormal patterns of the predictive process
    rest: Array  # (modes, coefficients, coefficients): the sum over sites of the outer products of what is left
    loadings: Array  # (knots,): each pattern's standard deviation, at a spatial variance of 1
    gains: Array  # (modes,)
    noise: Array  # (coefficients,)
    sites: int

    def precisions(self, step_covariance: Array) -> Array:
        """Of η + e, in each mode."""
        return np.linalg.inv(step_covariance + self.gains[:, None, None] * np.diag(self.noise))

    def scatter(self, scores: Array) -> Array:
        """The sum over sites of the outer products of η + e, in each mode."""
        left = self.projected - scores * self.loadings
        return self.rest + left @ left.swapaxes(1, 2)


def draw_scores(changes: Changes, precisions: Array, spatial_variance: Array, rng: Generator) -> Array:
    """Step 1: the knots' values w*, whitened in space, so that each is N(0, spatial_variance) beforehand."""
    sd = np.sqrt(spatial_variance)[:, None]
    strengths, axes = np.linalg.eigh(sd * precisions * sd.T)
    variance = 1 / (1 + strengths[..., None] * changes.loadings**2)
    mean = variance * changes.loadings * (axes.swapaxes(1, 2) @ (sd * precisions) @ changes.projected)
    return sd * axes @ (mean + np.sqrt(variance) * rng.standard_normal(mean.shape))


def draw_spatial_variance(scores: Array, priors: Priors, rng: Generator) -> Array:
    """Step 2: each σ²_jk from its inverse gamma, given the whitened w*, (modes, coefficients, knots)."""
    modes, size, knots = scores.shape
    scale = priors.spatial_scale + np.square(scores).sum((0, 2)) / 2
    return scale / rng.standard_gamma(priors.shape + modes * knots / 2, size)


def rescale(
    changes: Changes, precisions: Array, scores: Array, spatial_variance: Array, priors: Priors, rng: Generator
) -> tuple[Array, Array]:
    """An extra move after step 2: each coefficient's w* and sd are stretched together, as in an interweaving.

    The stretch has a normal likelihood, which proposes it, and its prior decides.
    """
    fitted = scores * changes.loadings
    gram = (precisions * (fitted @ fitted.swapaxes(1, 2))).sum(0)
    cross = (fitted * (precisions @ changes.projected)).sum((0, 2))
    stretch, floors = np.ones(len(cross)), priors.spatial_scale / spatial_variance
    normals, allowed = rng.standard_normal(len(cross)), rng.standard_exponential(len(cross))
    for k, floor in enumerate(floors):
        new = 1 + (cross[k] - gram[k] @ stretch) / gram[k, k] + normals[k] / np.sqrt(gram[k, k])
        if new > 0 and (2 * priors.shape + 1) * np.log(new) + floor * (new**-2 - 1) < allowed[k]:
            stretch[k] = new
    return scores * stretch[:, None], spatial_variance * stretch**2


def draw_step_covariance(
    changes: Changes, scores: Array, covariance: Array, priors: Priors, sweeps: int, rng: Generator
) -> Array:
    """Step 5: Σ_β, by Gibbs sweeps between η and its covariance, at a cost that does not grow with the sites.

    The covariance needs only η's sums of outer products. Sites are exchangeable, so they can be rotated until a few of
    them hold all the data, and the others add a Wishart matrix.
    """
    modes, size, _ = scores.shape
    sd, held = np.sqrt(changes.noise), min(size, changes.sites)
    units = np.outer(sd, sd)
    squares, axes = np.linalg.eigh(changes.scatter(scores) / units)
    data = (axes * np.sqrt(np.maximum(squares, 0))[:, None]).swapaxes(1, 2)[:, -held:]
    covariance, scale = covariance / units, np.diag(priors.step_scale / changes.noise)
    others = _wishart_roots(changes.sites - held, (sweeps, modes), size, rng)
    normals = np.concatenate([rng.standard_normal((sweeps, *data.shape)), others], axis=2)
    inverses = np.linalg.inv(_wishart_roots(priors.step_freedom + modes * changes.sites, (sweeps,), size, rng))
    gains = changes.gains[:, None, None]
    for normal, inverse in zip(normals, inverses, strict=True):
        variances, axes = np.linalg.eigh(covariance)
        share = variances / (variances + gains)
        steps = normal * np.sqrt(share * gains)
        steps[:, :held] += data @ axes * share
        flat = steps.reshape(-1, size)
        root = np.linalg.cholesky(scale + axes @ (flat.T @ flat) @ axes.T) @ inverse
        covariance = root @ root.T
    return covariance * units


def draw_site_variance(sums: SufficientStatistics, coefficients: Array, priors: Priors, rng: Generator) -> Array:
    """Step 6: σ²_ε, (variables, sites), from its inverse gamma. Each year's intercept costs one day's freedom."""
    scale = priors.site_scale[:, None] + sums.residual_squares(coefficients).sum(0) / 2
    return scale / rng.standard_gamma(priors.shape + sums.freedom.sum(0) / 2)


def _wishart_roots(freedom: float, batch: tuple[int, ...], size: int, rng: Generator) -> Array:
    """Bartlett's upper triangles R, with R'R ~ Wishart(freedom, I). Few degrees of freedom give fewer rows."""
    height = int(min(freedom, size))
    roots = np.zeros((*batch, height, size))
    rows, columns = np.triu_indices(height, 1, size)
    along = np.arange(height)
    roots[..., rows, columns] = rng.standard_normal((*batch, len(rows)))
    roots[..., along, along] = np.sqrt(rng.chisquare(freedom - along, (*batch, height)))
    return roots


def hmc_move(
    changes: Changes, scores: Array, covariance: Array, typical: Array, priors: Priors, rng: Generator
) -> Array:
    """An extra, Hamiltonian move after step 5: Σ_β, with the sites' own changes η integrated out.

    Gibbs sweeps crawl where η is far smaller than the noise, as on a smooth grid. The covariance is B T T' B', where
    B B' is `typical`, and T is lower triangular with its diagonal in logs. The masses are the Fisher information at
    `typical`, which must not depend on the present covariance.
    """
    units, size = np.sqrt(np.outer(changes.noise, changes.noise)), len(covariance)
    scatter, gains = changes.scatter(scores) / units, changes.gains[:, None]
    scale, along = np.diag(priors.step_scale / changes.noise), np.arange(size)
    variances, axes = np.linalg.eigh(typical / units)
    basis, share = (axes * np.sqrt(variances))[:, ::-1], (variances / (variances + gains))[:, ::-1]
    root_mass = np.tril((changes.sites * share.T @ share + priors.step_freedom) * (1 + np.eye(size))) ** 0.5
    inverse_root_mass = np.divide(1, root_mass, where=root_mass > 0, out=np.zeros_like(root_mass))
    # The inverse Wishart's determinant, and the Jacobian of the triangle.
    powers = size + 1 - along - (priors.step_freedom + size + 1)

    def density(position: Array) -> tuple[float, Array, Array]:
        """Its log, the gradient of that, and the covariance."""
        triangle = position.copy()
        triangle[along, along] = np.exp(position[along, along])
        root = basis @ triangle
        axes, sds, _ = np.linalg.svd(root)
        weights, turned, prior = 1 / (sds**2 + gains), axes.T @ scatter @ axes, axes.T @ scale @ axes
        misfit = np.einsum("taa,ta", turned, weights) + prior.diagonal() @ sds**-2
        value = (changes.sites * np.log(weights).sum() - misfit) / 2 + powers @ position.diagonal()
        slope = np.einsum("ta,tab,tb->ab", weights, turned, weights) + prior / np.outer(sds, sds) ** 2
        slope[along, along] -= changes.sites * weights.sum(0)
        slope = basis.T @ axes @ slope @ axes.T @ root
        slope[along, along] = slope.diagonal() * triangle.diagonal() + powers
        return value, slope, root @ root.T

    inverse = np.linalg.inv(basis)
    position = np.linalg.cholesky(inverse @ (covariance / units) @ inverse.T)
    position[along, along] = np.log(position.diagonal())
    # Some strides are short, so that a chain moves even where the masses suit it badly.
    step_size = inverse_root_mass * rng.uniform(0.05, 0.8) / size**0.25
    momentum, allowed = np.tril(rng.standard_normal((size, size))), rng.standard_exponential()
    value, slope, _ = density(position)
    energy = np.square(momentum).sum() / 2 - value
    for _ in range(_LEAPFROG_STEPS):
        momentum += step_size * slope / 2
        position += step_size * momentum
        if not np.abs(position).max() < 30:  # diverged
            return covariance
        value, slope, proposed = density(position)
        momentum += step_size * slope / 2
    return proposed * units if np.square(momentum).sum() / 2 - value - energy < allowed else covariance
