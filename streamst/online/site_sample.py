"""The sites on which members are scored and pooled regressions fitted: all of them, or a fixed sample of many."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from streamst.maths.arrays import Array
from streamst.maths.compiled import compiled

# Up to the first many sites all are scored, and past it the second many.
ALL_SITES, SAMPLED_SITES = 6000, 2000
NEIGHBOURS, SOFTENING = 6, 0.05
# A new sample costs a rebuild, so the old one stays until the sites are this much further from it.
STALE = 1.3

# For each variable, the sites of the sample that had data for it.
Chosen = tuple[tuple[int, ...], ...]


def sample_size(sites: int, most: int | None) -> int:
    return min(sites, most or (sites if sites <= ALL_SITES else SAMPLED_SITES))


def by_area(positions: Array, areas: Array, count: int) -> Array:
    """At most `count` sites, each standing for an equal area: a systematic sample along the leaves of a k-d tree."""
    if len(positions) <= count:
        return np.arange(len(positions))
    order = KDTree(positions.round(6), leafsize=4).indices
    total = np.cumsum(areas[order] + 1e-9 * areas.max())
    # A constant stride could fall in step with the rows of a grid.
    marks = (np.arange(count) + np.random.default_rng(0).uniform(0.1, 0.9, count)) * total[-1] / count
    return np.unique(order[np.searchsorted(total, marks)])


def choose_sample(before: Chosen, positions: Array, areas: Array, reporting: Array, count: int) -> Chosen:
    """The sample that suits the cells in a mask (q, n). That is the old one, unless it has lost touch with them."""

    def among(mask: Array, count: int) -> Array:
        return np.flatnonzero(mask)[by_area(positions[mask], areas[mask], count)]

    if not reporting.any():
        return before
    anywhere, least = np.any(reporting, 0), max(count // (2 * len(reporting)), 1)
    # A variable with few sites would otherwise have none in the sample.
    rare = [among(mask, least) for mask in reporting if mask.sum() * count < least * anywhere.sum()]
    sites = np.unique(np.concatenate([among(anywhere, max(count - sum(map(len, rare)), 1)), *rare]))
    # Nor may chance leave a variable out.
    sites = np.union1d(sites, [mask.argmax() for mask in reporting if mask.any() and not mask[sites].any()]).astype(int)
    fresh = [sites[mask[sites]] for mask in reporting]

    def distance(own: Sequence[int] | Array, mask: Array) -> float:
        sample = np.array(own, int)
        asked = np.flatnonzero(mask)[:: 1 + mask.sum() // 20_000]
        return KDTree(positions[sample[mask[sample]]]).query(positions[asked])[0].mean() if len(asked) else 0.0

    pairs = zip(before, fresh, reporting, strict=False)
    if before and all(distance(old, mask) <= STALE * distance(new, mask) for old, new, mask in pairs):
        return before
    return tuple(tuple(each.tolist()) for each in fresh)


@dataclass(frozen=True, eq=False)
class SiteSample:
    positions: Array  # of all the sites
    chosen: Chosen = ()  # empty where the sample is all the sites

    @cached_property
    def sites(self) -> Array | None:
        return np.unique(np.concatenate(self.chosen)).astype(int) if self.chosen else None

    @property
    def size(self) -> int:
        return len(self.positions if self.sites is None else self.sites)

    @cached_property
    def _neighbours(self) -> list[tuple[Array, Array]]:
        """For each variable, every site's nearest in the sample, and their weights by inverse squared distance."""
        assert self.sites is not None
        found = {}
        for own in set(self.chosen):
            sites = np.array(own or self.sites)
            nearest = np.minimum(np.arange(1, NEIGHBOURS + 1), len(sites)).tolist()
            distances, near = KDTree(self.positions[sites]).query(self.positions, nearest)
            weights = 1 / (np.square(distances / (distances[:, -1:] + 1e-9)) + SOFTENING)
            weights /= weights.sum(1, keepdims=True)
            found[own] = np.searchsorted(self.sites, sites).astype(np.uint32)[near], weights.astype(np.float32)
        return [found[own] for own in self.chosen]

    def interpolated(self, values: Array, sites: Array | None = None) -> Array:
        """Values (a, q, b, sample) at all the sites, or at these."""
        if self.sites is None:
            return at(values, sites)
        values = np.array(values, float, order="C")
        out = np.empty((*values.shape[:3], len(self.positions if sites is None else sites)))
        kept = slice(None) if sites is None else sites
        for variable, (near, weights) in enumerate(self._neighbours):
            _interpolate(values, variable, near[kept], weights[kept], out)
        return out

    def weights_at(self, weights: Array, sites: Array | None = None) -> Array:
        """The same for stacking weights, which all the sites may share."""
        return weights if weights.shape[-1] == 1 else self.interpolated(weights, sites)


def at(values: Array, sites: Array | None) -> Array:
    """The values at some sites, or at all."""
    return values if sites is None else values.take(sites, -1)


@compiled(fastmath=True)
def _interpolate(values: Array, variable: int, near: Array, weights: Array, out: Array) -> None:
    for a in range(len(values)):
        for b in range(values.shape[2]):
            row, found = values[a, variable, b], out[a, variable, b]
            for site in range(len(near)):
                total = 0.0
                for k in range(NEIGHBOURS):
                    total += weights[site, k] * row[near[site, k]]
                found[site] = total
