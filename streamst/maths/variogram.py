"""The space-time variogram, and the candidates for DYNBPS that it suggests (Presicce and Banerjee, section S4).

With ρ = 1 the field is not stationary, but its changes are. The change over k periods has the spatial semivariance

    σ² [c_k (1 − r(d)) + 2 (1 − α)/α],      c_k = 2 (1 + ρ + … + ρ^(k−1)) / (1 + ρ),

so that is what is fitted. Whatever a site keeps for ever, such as its mean, drops out.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import ceil, floor, log10

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import pdist

from streamst.maths.arrays import Array
from streamst.maths.kernels import extent, matern

# So many sites are spread over the domain, and each brings its nearest neighbours.
ANCHORS, NEIGHBOURS = 200, 2
PAIRS_IN_A_BIN = 400


@dataclass(frozen=True)
class Bin:
    """In order of distance. It may be empty."""

    first: Array
    second: Array
    distances: Array


def evenly(count: int, most: int) -> Array:
    """Up to `most` indices, spread over `count`."""
    return np.arange(count) if count <= most else ((np.arange(most) + 0.5) * count / most).astype(int)


def paired_sites(positions: Array, usable: Array) -> Array:
    """The sites in a mask, or, if they are many, some of them with their nearest neighbours."""
    sites = np.flatnonzero(usable)
    if len(sites) > ANCHORS * (1 + NEIGHBOURS):
        # A stride could fall in step with the rows of a grid; the golden ratio cannot.
        anchors = sites[(np.arange(ANCHORS) * (5**0.5 - 1) / 2 % 1 * len(sites)).astype(int)]
        sites = np.unique(sites[KDTree(positions[sites]).query(positions[anchors], 1 + NEIGHBOURS)[1]])
    return sites


def binned_pairs(positions: Array, usable: Array, bins: int) -> list[Bin]:
    """Pairs among the sites in a mask. The bins grow geometrically in pairs, so the near ones are narrow."""
    sites = paired_sites(positions, usable)
    first, second = (sites[index] for index in np.triu_indices(len(sites), 1))
    distances = pdist(positions[sites]) if len(first) else np.empty(0)
    # Rounded, so that rounding does not order the equally distant pairs of a grid.
    order = np.argsort((distances / (distances.max(initial=0.0) or 1.0)).round(9), kind="stable")
    ends = np.geomspace(max(len(order), 1), max(min(len(sites) // 4, len(order)), 1), bins)[::-1].round().astype(int)
    kept = (part[evenly(len(part), PAIRS_IN_A_BIN)] for part in np.split(order, ends[:-1]))
    return [Bin(first[part], second[part], distances[part]) for part in kept]


MOST_PERIODS = 400
LAGS, BINS = (1, 2, 3, 4), 12
# What is searched. Ranges are shares of the domain's width, and the noise is (1 − α)/α.
RANGES, RHOS, NOISE = np.geomspace(0.002, 10.0, 108), np.arange(21) / 20, (1e-3, 49.0)
RESAMPLES = 60
# A grid reaches this many standard errors to each side, and at least this factor.
REACH, LEAST_FACTOR = 2.5, 1.2
# For values that say nothing. Ranges are shares of the domain's width: weather within it, and weather that spans it.
DEFAULT_ALPHAS, DEFAULT_RANGES = (0.6, 0.97), (0.2, 1.5)


@dataclass(frozen=True)
class Empirical:
    """A bin with no pairs has NaN for its distance and semivariance."""

    distances: Array  # (bins,)
    lags: Array
    semivariance: Array  # (lags, bins)
    pairs: Array  # (lags, bins)


@dataclass(frozen=True)
class Fit:
    """One variable's parameters. If its values say nothing, they are the middle of the default grid."""

    alpha: float
    range: float
    rho: float
    variance: float  # σ², of a period's new spatial part
    smoothness: float
    periods: int
    errors: tuple[float, float] | None = None  # of log noise and log range; None if the values say nothing

    def semivariance(self, distances: Array, lag: int) -> Array:
        """What `empirical` should find between two sites, for a field that has built up over the periods fitted."""
        built = np.cumsum(self.rho ** (2.0 * np.arange(self.periods + 1))).mean()
        apart = 1 - matern(np.array(distances, float, ndmin=1) / self.range, self.smoothness)
        change = _change(np.array(self.rho), lag) / 2
        return self.variance * ((1 - self.alpha) / self.alpha + change + self.rho**lag * built * apart)


@dataclass(frozen=True)
class Suggestion:
    alpha: list[float]  # a low one and a high one
    range: list[float]  # likewise
    fits: tuple[Fit, ...]


def default_ranges(positions: Array) -> list[float]:
    width = extent(positions) or 1.0
    return [float(f"{share * width:.3g}") for share in DEFAULT_RANGES]


def empirical(values: Array, positions: Array, lags: Sequence[int], bins: int = 15) -> Empirical:
    """Half the mean squared difference between two sites, some periods apart, for values (periods, sites) with NaN."""
    pairs = binned_pairs(positions, np.any(np.isfinite(values), 0), bins)
    totals, counts = np.zeros((len(lags), bins)), np.zeros((len(lags), bins), int)
    for row, lag in enumerate(lags):
        times = evenly(max(len(values) - lag, 0), MOST_PERIODS)[:, None]
        for column, each in enumerate(pairs):
            ways = [(each.first, each.second), (each.second, each.first)][: 2 if lag else 1]
            found = np.array([values[times + lag, one].astype(float) - values[times, other] for one, other in ways])
            found = found[np.isfinite(found)]
            totals[row, column], counts[row, column] = found @ found / 2, len(found)
    distances = np.array([each.distances.mean() if len(each.distances) else np.nan for each in pairs])
    return Empirical(distances, np.array(lags), totals / np.where(counts, counts, np.nan), counts)


def suggest(
    values: Array, positions: Array, smoothness: float = 0.5, centred: bool = False, passing: float = 0.0
) -> Suggestion:
    """Two values each of α and the range, on either side of what the variables (periods, q, sites) say.

    `centred` says that each period has lost its mean over the sites, so that only their differences count. The noise
    in these values may be up to 1 + `passing` times that of later ones.
    """
    width = extent(positions) or 1.0
    fits = tuple(_fit(each, positions, width, smoothness, centred) for each in values.swapaxes(0, 1))
    if not (told := [fit for fit in fits if fit.errors]):
        return Suggestion(list(DEFAULT_ALPHAS), default_ranges(positions), fits)
    centres = np.log([((1 - fit.alpha) / fit.alpha, fit.range) for fit in told])
    # Variables that differ spread the grid by themselves, and those that agree confirm each other.
    reach = np.maximum(REACH * np.array([fit.errors for fit in told]) / len(told) ** 0.5, np.log(LEAST_FACTOR))
    limits = np.log(np.c_[NOISE, width * RANGES[[0, -1]]])
    low = np.exp(np.clip((centres - reach).min(0) - [np.log1p(passing), 0.0], limits[0], limits[1] - np.log(2)))
    high = np.exp(np.clip((centres + reach).max(0), limits[0] + np.log(2), limits[1]))
    least, most = _outward(low[0] / (1 + low[0]), high[0] / (1 + high[0]))
    return Suggestion([max(round(1 - most, 6), 0.01), round(1 - least, 6)], _outward(low[1], high[1]), fits)


def _outward(low: float, high: float) -> list[float]:
    """Two digits of each, rounded away from the other."""
    units = [10.0 ** (floor(log10(each) + 1e-2) - 1) for each in (low, high)]
    ends = floor(low / units[0] + 0.02) * units[0], ceil(high / units[1] - 0.02) * units[1]
    return [float(f"{each:.2g}") for each in ends]


def _change(rho: Array, lag: int) -> Array:
    """c_k."""
    return 2 * (rho[..., None] ** np.arange(lag)).sum(-1) / (1 + rho)


def _halves(values: Array, pairs: list[Bin], sites: Array) -> tuple[Array, Array]:
    """Sums and counts (periods, lags, bins + 1) for the semivariance of changes. The last bin is their own variance,
    which is their semivariance at an infinite distance."""
    times = evenly(len(values) - 1, MOST_PERIODS)
    totals, counts = np.zeros((2, len(times), len(LAGS), len(pairs) + 1))
    for row, lag in enumerate(LAGS):
        own = times[times + lag < len(values), None]
        changes = values[own + lag, sites].astype(float) - values[own, sites]
        ends = (np.searchsorted(sites, [each.first, each.second]) for each in pairs)
        for column, found in enumerate([*((changes[:, a] - changes[:, b]) / 2**0.5 for a, b in ends), changes]):
            known = np.isfinite(found)
            totals[: len(own), row, column] = np.square(np.where(known, found, 0.0)).sum(1)
            counts[: len(own), row, column] = known.sum(1)
    return totals, counts


def _fit(values: Array, positions: Array, width: float, smoothness: float, centred: bool) -> Fit:
    """Weighted least squares, with errors from resampling blocks of periods (Künsch 1989)."""
    silent = Fit(float(np.mean(DEFAULT_ALPHAS)), width * np.prod(DEFAULT_RANGES) ** 0.5, 0.0, 0.0, smoothness, 1)
    if len(values) < 4:
        return silent
    usable = np.fmax.reduce(values, 0) > np.fmin.reduce(values, 0)
    pairs = [each for each in binned_pairs(positions, usable, BINS) if len(each.first)]
    if len(pairs) < 3 or pairs[-1].distances[-1] == 0:
        return silent
    totals, counts = _halves(values, pairs, np.unique(np.concatenate([np.r_[one.first, one.second] for one in pairs])))
    if centred:
        counts[..., -1] = 0
    if not (known := (totals.sum(0) > 0) & ((counts > 0).sum(0) > 2))[:, :-1].any(0).sum() > 2:
        return silent
    totals, counts = totals[:, known], counts[:, known]
    found = totals.sum(0) / counts.sum(0)
    # How much each mean would vary, relative to itself, were the periods independent.
    doubt = np.square(totals / found - counts).sum(0) / counts.sum(0) ** 2 + 2 / counts.sum(0)
    lags = np.array(LAGS)[np.nonzero(known)[0]]
    weights, unit = 1 / (doubt * lags * (found / found.max()) ** 2), found.max()
    apart = np.ones((len(RANGES), len(pairs) + 1))
    for column, each in enumerate(pairs):
        some = each.distances[evenly(len(each.distances), 16)]
        apart[:, column] -= matern(some / (width * RANGES[:, None]), smoothness).mean(1)
    shapes = (np.array([_change(RHOS, lag) for lag in LAGS]).T[:, None, :, None] * apart[:, None])[..., known]
    times = _resampled(len(totals))
    means = np.divide(times @ totals, times @ counts, out=np.tile(found, (len(times), 1)), where=times @ counts > 0)
    best, variance, noise = _least_squares(shapes.reshape(-1, len(found)), means / unit, weights)
    rho, range_ = RHOS[best[0] // len(RANGES)], width * RANGES[best % len(RANGES)]
    errors = [float(np.sqrt(np.mean(np.log(each[1:] / each[0]) ** 2))) for each in (noise, range_)]
    alpha, scale = float(1 / (1 + noise[0])), float(variance[0] * unit)
    return Fit(alpha, float(range_[0]), float(rho), scale, smoothness, len(values), (errors[0], errors[1]))


def _resampled(periods: int) -> Array:
    """How often each period is taken, (1 + RESAMPLES, periods): first all once, then in blocks round a circle."""
    block = max(min(max(LAGS), periods // 4), 1)
    starts = np.random.default_rng(0).integers(periods, size=(RESAMPLES, periods // block, 1))
    taken = (starts + np.arange(block)).reshape(RESAMPLES, -1) % periods
    return np.array([np.ones(periods), *(np.bincount(row, minlength=periods) for row in taken)])


def _least_squares(shapes: Array, means: Array, weights: Array) -> tuple[Array, Array, Array]:
    """For each row of means: the shape s, variance and noise with which variance · (s + 2 noise) is nearest."""
    ss, s1, total = np.square(shapes) @ weights, shapes @ weights, weights.sum()
    sm, m1 = (means * weights) @ shapes.T, (means @ weights)[:, None]
    slope, level = total * sm - s1 * m1, ss * m1 - s1 * sm
    ratio = np.divide(level, slope, out=np.full(slope.shape, np.inf), where=slope > 1e-12 * total * sm)
    twice = np.clip(ratio, 2 * NOISE[0], 2 * NOISE[1])
    along, size = sm + twice * m1, ss + 2 * twice * s1 + twice**2 * total
    fit = along**2 / size
    # Of those that tie but for rounding, the first.
    best = (fit >= fit.max(1, keepdims=True) * (1 - 1e-12)).argmax(1)
    rows = np.arange(len(means))
    return best, (along / size)[rows, best], twice[rows, best] / 2
