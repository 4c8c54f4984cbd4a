"""Mixtures of Student t distributions, one for each site."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.special import stdtr, stdtrit

from streamst.maths import student
from streamst.maths.arrays import Array
from streamst.maths.compiled import compiled
from streamst.maths.student import lookup

# A bound further from the mean than this many sds is left out of the moments.
_REACH = 4.0


class Marginal(Protocol):
    """A distribution at each of n sites."""

    def moments(self) -> tuple[Array, Array]: ...

    def quantiles(self, levels: Array) -> Array:
        """(k, n), at levels (k,) or (k, n)."""

    def cdf(self, values: Array, inclusive: bool = True) -> Array:
        """The chance of being at most each of the values (k, n), or else of being less."""


@dataclass(frozen=True)
class Mixture:
    """Weights, locations and scales are (J, n); the components share their degrees of freedom.

    A site whose first location is NaN has no distribution, and gives NaN. A scale may be zero only if all of a
    site's are, at one location. With a `root` k, the value is max(x, 0)^k for x from the mixture.
    """

    weights: Array
    location: Array
    scale: Array
    dof: float
    root: int = 0

    def moments(self) -> tuple[Array, Array]:
        """The mean and standard deviation. With too few degrees of freedom, the second is infinite."""
        if self.root:
            out = np.full((2, self.location.shape[1]), np.nan)
            _rooted_moments(*self._arrays(), float(self.dof), self.root, out)
            return out[0], out[1] if self.dof > 2 * self.root else out[0] + np.inf
        mean = (self.weights * self.location).sum(0)
        if self.dof <= 2:
            return mean, mean * 0 + np.inf
        variance = self.scale**2 * (self.dof / (self.dof - 2)) + (self.location - mean) ** 2
        return mean, np.sqrt((self.weights * variance).sum(0))

    def log_density(self, values: Array) -> Array:
        """At values (n,). At the floor it is the log of the probability there."""
        root, scale = self.root, np.maximum(self.scale, 1e-150)
        rooted = np.maximum(values, 0.0) ** (1 / root) if root else values
        standardised = np.clip((rooted - self.location) / scale, -1e150, 1e150)
        each = student.log_density(standardised, self.dof) - np.log(scale)
        if root:
            censored = rooted == 0
            each -= np.log(root) + (root - 1) * np.log(np.where(censored, 1.0, rooted))
            each[:, censored] = np.log(stdtr(self.dof, standardised[:, censored]) + 1e-300)
        top = np.where(self.weights > 0, each, -np.inf).max(0)
        return top + np.log((self.weights * np.exp(np.minimum(each - top, 0.0))).sum(0))

    def cdf(self, values: Array, inclusive: bool = True) -> Array:
        rooted = np.maximum(values, 0.0) ** (1 / self.root) if self.root else values
        distance = rooted[:, None] - self.location
        # With no spread, all the chance lies on the location.
        point = np.where((distance > 0) | (inclusive & (distance == 0)), np.inf, -np.inf) + 0 * distance
        standardised = np.divide(distance, self.scale, out=point, where=self.scale > 0)
        found = (
            self.weights * (student.cdf(np.clip(np.nan_to_num(standardised), -1e12, 1e12), self.dof) + 0 * distance)
        ).sum(1)
        return (
            np.minimum(found, 1.0) * (values >= 0 if inclusive else values > 0) if self.root else np.minimum(found, 1.0)
        )

    def _arrays(self) -> tuple[Array, Array, Array, Array, Array]:
        """What the compiled loops need: the parameters, the table, and the sites that have a distribution."""
        weights = np.empty(self.location.shape)
        weights[:] = self.weights
        location, scale = np.array(self.location, float, order="C"), np.array(self.scale, float, order="C")
        return weights, location, scale, student.table(self.dof), np.flatnonzero(np.isfinite(location[0]))

    def quantiles(self, levels: Array) -> Array:
        """Quantiles (k, n) at levels (k,) shared by the sites, or at levels (k, n) of their own."""
        if shared := levels.ndim == 1:
            guesses, levels = stdtrit(self.dof, levels)[:, None], levels[:, None]
        else:
            guesses = np.log(levels / (1 - levels)) / 1.7
        out = np.full((len(levels), self.location.shape[1]), np.nan)
        if shared and len(self.location) == 1:
            out = self.location + self.scale * guesses
        else:
            _invert(*self._arrays(), np.array(levels, float, order="C"), np.array(guesses, float, order="C"), out)
        return np.maximum(out, 0.0) ** self.root if self.root else out


@dataclass(frozen=True)
class Sample:
    """A distribution known by its draws (count, n) and its mean."""

    draws: Array
    mean: Array

    def moments(self) -> tuple[Array, Array]:
        return self.mean, self.draws.std(0)

    def quantiles(self, levels: Array) -> Array:
        return np.quantile(self.draws, levels, axis=0)

    def cdf(self, values: Array, inclusive: bool = True) -> Array:
        return (np.less_equal if inclusive else np.less)(self.draws, values[:, None]).mean(1) + 0 * (values + self.mean)


@dataclass(frozen=True)
class Bounded:
    """A distribution whose mass beyond a floor and a ceiling lies on them, as that of a humidity or a share of ice.

    Where a bound is within reach, the moments come from a hundred quantiles, which is within 1% of an sd.
    """

    inner: Marginal
    floor: float
    ceiling: float

    def moments(self) -> tuple[Array, Array]:
        mean, sd = self.inner.moments()
        if not (near := (mean - _REACH * sd < self.floor) | (mean + _REACH * sd > self.ceiling)).any():
            return mean, sd
        values = self.quantiles((np.arange(100) + 0.5) / 100)
        return np.where(near, values.mean(0), mean), np.where(near, values.std(0), sd)

    def quantiles(self, levels: Array) -> Array:
        return np.clip(self.inner.quantiles(levels), self.floor, self.ceiling)

    def cdf(self, values: Array, inclusive: bool = True) -> Array:
        found = self.inner.cdf(values, inclusive)
        under, over = (
            (values < self.floor, values >= self.ceiling)
            if inclusive
            else (values <= self.floor, values > self.ceiling)
        )
        return np.where(under | over, over + 0 * found, found)


@dataclass(frozen=True)
class Shifted:
    """A distribution with a known amount added, such as the part of a season that has been observed."""

    inner: Marginal
    offset: Array

    def moments(self) -> tuple[Array, Array]:
        mean, sd = self.inner.moments()
        return mean + self.offset, sd + 0 * self.offset

    def quantiles(self, levels: Array) -> Array:
        return self.inner.quantiles(levels) + self.offset

    def cdf(self, values: Array, inclusive: bool = True) -> Array:
        return self.inner.cdf(values - self.offset, inclusive)


class Padded:
    """A distribution at the first of so many sites, with NaN at the rest: those that had not yet joined."""

    def __init__(self, inner: Marginal, size: int) -> None:
        self._inner, self._size, self._moments = inner, size, inner.moments()

    def _padded(self, values: Array) -> Array:
        missing = self._size - values.shape[-1]
        return np.concatenate([values, np.full((*values.shape[:-1], missing), np.nan)], -1) if missing else values

    def moments(self) -> tuple[Array, Array]:
        return self._padded(self._moments[0]), self._padded(self._moments[1])

    def quantiles(self, levels: Array) -> Array:
        return self._padded(self._inner.quantiles(levels[..., : len(self._moments[0])] if levels.ndim > 1 else levels))

    def cdf(self, values: Array, inclusive: bool = True) -> Array:
        return self._padded(self._inner.cdf(values[:, : len(self._moments[0])], inclusive))


def within(inner: Marginal, bounds: Array | None) -> Marginal:
    """A distribution kept to a floor and a ceiling, if it has any that a transform does not already keep."""
    floor, ceiling = (-np.inf, np.inf) if bounds is None else bounds.tolist()
    if isinstance(inner, Mixture) and inner.root and floor <= 0:
        floor = -np.inf
    return Bounded(inner, floor, ceiling) if floor > -np.inf or ceiling < np.inf else inner


@compiled(fastmath=True)
def _invert(
    weights: Array,
    location: Array,
    scale: Array,
    pieces: Array,
    sites: Array,
    levels: Array,
    guesses: Array,
    out: Array,
) -> None:
    """Newton's method inside a bracket, over the components that have weight."""
    share, centre, sharpness = np.empty(len(weights)), np.empty(len(weights)), np.empty(len(weights))
    for site in sites:
        count, mean, width, narrowest = 0, 0.0, 0.0, 0.0
        for j in range(len(weights)):
            mean += weights[j, site] * location[j, site]
        for j in range(len(weights)):
            if weights[j, site] > 0 and scale[j, site] > 0:
                share[count], centre[count] = weights[j, site], location[j, site] - mean
                sharpness[count] = 1.0 / scale[j, site]
                width += share[count] * (scale[j, site] ** 2 + centre[count] ** 2)
                narrowest = max(narrowest, sharpness[count])
                count += 1
        width, column, miss = np.sqrt(width), min(site, levels.shape[1] - 1), 0.0
        for k in range(len(levels)):
            guess = width * guesses[k, column]
            # The last level's guess was off by about as much as this one's will be.
            x, low, high, reach = guess + miss, -1e300, 1e300, width
            for _ in range(200 if count else 0):
                excess, density = -levels[k, column], 0.0
                for j in range(count):
                    below, slope = lookup(pieces, (x - centre[j]) * sharpness[j])
                    excess += share[j] * below
                    density += share[j] * slope * sharpness[j]
                if excess > 0:
                    high = x
                else:
                    low = x
                move = -excess / max(density, 1e-30 / width)
                if abs(move) * narrowest < 1e-5:
                    x += move
                    break
                move = min(max(move, -reach), reach)
                reach *= 2.0
                x = x + move if low < x + move < high else 0.5 * (low + high)
            miss = x - guess if levels.shape[1] == 1 else 0.0
            out[k, site] = mean + x


@compiled(fastmath=True)
def _rooted_moments(
    weights: Array, location: Array, scale: Array, pieces: Array, sites: Array, dof: float, root: int, out: Array
) -> None:
    """In closed form, from the partial moments E[T^k; T > c] of Student's t."""
    partial = np.empty(2 * root + 1)
    for site in sites:
        first, second = 0.0, 0.0
        for j in range(len(weights)):
            mean, sd = location[j, site], scale[j, site]
            if weights[j, site] <= 0:
                continue
            edge = min(max(-mean / sd, -1e6), 1e6) if sd > 0 else (-1e6 if mean > 0 else 1e6)
            partial[0], density = lookup(pieces, -edge)
            # Far out, the table's error is larger than what it holds.
            tail = (dof + edge * edge) * density if abs(edge) < 50 else 0.0
            for k in range(1, 2 * root + 1):
                partial[k] = (tail + ((k - 1) * dof * partial[k - 2] if k > 1 else 0.0)) / max(dof - k, 1e-3)
                tail *= edge
            for power in range(root, 2 * root + 1 if edge < 50 else 0, root):
                total, ways = 0.0, 1.0
                for k in range(power + 1):
                    total = total * mean + ways * partial[k]
                    ways *= sd * (power - k) / (k + 1)
                if power == root:
                    first += weights[j, site] * max(total, 0.0)
                else:
                    second += weights[j, site] * total
        out[0, site], out[1, site] = first, np.sqrt(max(second - first * first, 0.0))
