"""Sites halved again and again by planes: into overlapping tiles, or into strata that each give one place to a sample.

For tiles, the sites in a band about a plane go to both halves, and across the band one half's weight falls smoothly to
zero. So the weights sum to one everywhere, at new places too, and blend the tiles without seams.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from streamst.maths.arrays import Array

# The width of a band, as a share of a tile's.
OVERLAP = 0.3
# However many sums there are, each has this many places of its own.
FEWEST = 16


@dataclass(frozen=True)
class Cut:
    normal: Array
    low: float
    high: float
    halves: tuple["Cut | None", "Cut | None"]


@dataclass(frozen=True)
class Tiling:
    sites: tuple[Array, ...]  # of each tile, ascending
    _root: Cut | None

    @classmethod
    def of(cls, positions: Array, most: int) -> "Tiling":
        """Tiles of at most so many sites, unless more than that stand at one place."""
        tiles: list[Array] = []
        root = _cut(positions, np.arange(len(positions)), most, tiles)
        return cls(tuple(tiles), root)

    def blend(self, positions: Array) -> list[tuple[Array, Array]]:
        """For each tile, the places where it has weight, and that weight. A site has weight only in its own tiles."""
        return list(_blend(self._root, positions, np.arange(len(positions)), np.ones(len(positions))))


def _cut(positions: Array, sites: Array, most: int, tiles: list[Array]) -> Cut | None:
    if len(sites) > most:
        points = positions[sites]
        # Rounded, so that rounding chooses neither among equally long axes nor among the cells of one row.
        normal = np.eye(points.shape[1])[points.std(0).round(6).argmax()]
        along = (points @ normal).round(6)
        band = OVERLAP * np.sqrt(most / len(sites)) / 2
        low, high = np.quantile(along, [0.5 - band, 0.5 + band], method="nearest") + np.array([-2e-6, 2e-6])
        if along.min() > low or along.max() < high:
            low = high = (along.min() + along.max()) / 2 + 1e-7
            high += 1e-7
        lower, upper = sites[points @ normal < high], sites[points @ normal > low]
        if max(len(lower), len(upper)) < len(sites):
            return Cut(normal, low, high, (_cut(positions, lower, most, tiles), _cut(positions, upper, most, tiles)))
    tiles.append(sites)
    return None


def _blend(cut: Cut | None, positions: Array, places: Array, weights: Array) -> Iterator[tuple[Array, Array]]:
    if cut is None:
        yield places, weights
        return
    along = positions[places] @ cut.normal
    across = np.clip((along - cut.low) / (cut.high - cut.low), 0.0, 1.0)
    upper = across**2 * (3 - 2 * across)
    for half, inside, share in zip(cut.halves, (along < cut.high, along > cut.low), (1 - upper, upper), strict=True):
        yield from _blend(half, positions, places[inside], (weights * share)[inside])


def representatives(positions: Array, sums: Array, each: int, in_all: int) -> tuple[Array, Array]:
    """Some of the places, ascending, and weights (k, those) that stand for the weights `sums` (k, places).

    A sum over no more places than it is allowed is kept as it is. The rest are cut into compact strata of about equal
    weight, and the place nearest to the centre of each takes its weight.
    """
    keys = [row.tobytes() for row in sums]
    distinct = dict(zip(keys, sums, strict=True))
    count = min(each, max(FEWEST, in_all // len(distinct)))
    found = {key: np.array(_strata(positions, row, np.flatnonzero(row > 0), count)) for key, row in distinct.items()}
    pairs = [found[key].reshape(-1, 2).T for key in keys]
    picked = np.unique(np.concatenate([places for places, _ in pairs])).astype(int)
    out = np.zeros((len(sums), len(picked)))
    for row, (places, weights) in zip(out, pairs, strict=True):
        row[np.searchsorted(picked, places)] = weights
    return picked, out


def spread(positions: Array, count: int) -> Array:
    """At most so many of the places, as evenly as they lie."""
    return representatives(positions, np.ones((1, len(positions))), count, count)[0]


def _strata(positions: Array, weights: Array, places: Array, count: int) -> list[tuple[int, float]]:
    own = weights[places]
    if len(places) <= count:
        return list(zip(places.tolist(), own.tolist(), strict=True))
    points = positions[places]
    points = points - own @ points / own.sum()
    if count == 1:
        return [(places[np.square(points).sum(1).round(6).argmin()], own.sum())]
    order = np.argsort(points[:, (own @ np.square(points) / own.sum()).round(6).argmax()].round(6), kind="stable")
    lower = count // 2
    cut = np.clip(np.searchsorted(np.cumsum(own[order]), own.sum() * lower / count), lower, len(own) - count + lower)
    halves = ((places[order[:cut]], lower), (places[order[cut:]], count - lower))
    return [each for half in halves for each in _strata(positions, weights, *half)]
