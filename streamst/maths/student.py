"""Student t densities, a tabulated distribution function that is fast enough to invert, and censored normal moments."""

import math
from functools import lru_cache

import numpy as np
from scipy.special import erfcx, gammaln, poch, stdtr

from streamst.maths.arrays import Array
from streamst.maths.compiled import compiled

# The table covers x ≤ 0, evenly in u = 1 / (1 − x / STRETCH), so that it reaches −∞.
NODES, STRETCH = 1024, 3.0
# In sds. The normal tail leaves the range of a double at 38.
FAR_TAIL = 30.0


def log_density(standardised: Array, dof: Array | float) -> Array:
    constant = np.log(poch(dof / 2, 0.5)) - 0.5 * np.log(np.pi * dof)
    return constant - (dof + 1) / 2 * np.log1p(standardised * standardised / dof)


def joint_log_density(residual: Array, spread: Array, scatter: Array, dof: float) -> Array:
    """Each site's multivariate t log density, (J, n), over the variables that it has; NaN where it has none.

    The residual is (J, q, n), and site i's scale matrix is spread[:, i] · scatter / dof.
    """
    present = np.isfinite(residual[0])
    out = np.full(spread.shape, np.nan)
    patterns = present[:, :1] if present.all() else np.unique(present, axis=1)
    for pattern in patterns.T[patterns.any(0)]:
        sites, q = (present == pattern[:, None]).all(0), int(pattern.sum())
        factor = np.linalg.cholesky(scatter[:, pattern][:, :, pattern])
        white = np.linalg.inv(factor) @ residual[:, pattern][:, :, sites]
        constant = gammaln((dof + q) / 2) - gammaln(dof / 2) - np.log(factor.diagonal(0, 1, 2)).sum(1, keepdims=True)
        tail = np.log1p(np.square(white).sum(1) / spread[:, sites])
        out[:, sites] = constant - q / 2 * np.log(np.pi * spread[:, sites]) - (dof + q) / 2 * tail
    return out


@lru_cache(maxsize=32)
def table(dof: float) -> Array:
    """Cubic pieces, (NODES, 4), of the lower tail. They are within 1e-11 of it."""
    u = np.arange(1, NODES + 1) / NODES
    x = STRETCH * (1 - 1 / u)
    value = np.r_[0.0, stdtr(dof, x)]
    slope = np.r_[0.0, np.exp(log_density(x, dof)) * STRETCH / u**2 / NODES]
    rise = np.diff(value)
    square, cube = 3 * rise - 2 * slope[:-1] - slope[1:], slope[:-1] + slope[1:] - 2 * rise
    return np.stack([value[:-1], slope[:-1], square, cube], axis=1)


@compiled(fastmath=True, inline=True)
def lookup(pieces: Array, x: float) -> tuple[float, float]:
    """The distribution function and the density at x."""
    u = STRETCH / (STRETCH + abs(x))
    node = min(int(u * NODES), NODES - 1)
    t = u * NODES - node
    a, b, c, d = pieces[node, 0], pieces[node, 1], pieces[node, 2], pieces[node, 3]
    tail = a + t * (b + t * (c + t * d))
    return (tail if x < 0 else 1.0 - tail), (b + t * (2 * c + 3 * t * d)) * u * u * (NODES / STRETCH)


def cdf(standardised: Array, dof: float) -> Array:
    """The tabulated distribution function, for finite arguments."""
    flat = np.ascontiguousarray(standardised, dtype=float).ravel()
    return _cdf(table(dof), flat).reshape(standardised.shape)


@compiled(fastmath=True)
def _cdf(pieces: Array, standardised: Array) -> Array:
    out = np.empty(len(standardised))
    for index in range(len(out)):
        out[index] = lookup(pieces, standardised[index])[0]
    return out


def below(floor: Array) -> tuple[Array, Array]:
    """The mean and mean square of a standard normal, given that it is below the floor."""
    mean = -np.sqrt(2 / np.pi) / erfcx(np.minimum(floor, 30.0) / -np.sqrt(2))
    return mean, 1 + floor * mean


@compiled
def moments_below(floor: float) -> tuple[float, float]:
    """`below` for one floor, in a compiled loop."""
    if floor > -FAR_TAIL:
        mean = -math.sqrt(2 / math.pi) * math.exp(-0.5 * floor * floor) / math.erfc(-floor / math.sqrt(2))
    else:
        # Laplace's continued fraction for the ratio of the density to the tail, each of which would underflow.
        mean = floor + 1 / (floor + 2 / (floor + 3 / (floor + 4 / (floor + 5 / floor))))
    return mean, 1 + floor * mean
