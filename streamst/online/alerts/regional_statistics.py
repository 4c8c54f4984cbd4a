"""Overlapping regions at a few scales, from the sites' positions alone, and a field's sums over them."""

from dataclasses import dataclass

import numpy as np

from streamst.maths.arrays import Array
from streamst.maths.compiled import compiled

# The three sums of a region: its mean, its mean against its surroundings', and how fast its sites move.
MEAN, CONTRAST, MOTION = range(3)
# Sites are gathered into cells of equal count, so that a step is linear in the sites.
CELL_DEPTH = 7
# For each scale: the depth of the halving that gives its centres, a region's share of the cells, and the least sites.
SCALES = ((3, 0.25, 2), (4, 0.1, 2), (5, 0.03, 200))
# A contrast loses much when its region's edge is not the event's, so this scale has more regions, for contrasts alone.
FINE_SCALE, NEIGHBOURS = 2, 4
# The correlation that contrasts suppose: exponential over this share of the domain's width, and a nugget.
RANGE, NUGGET = 0.5, 0.25
# Past this many sites nothing is sorted, so sites that share a place may fall either side of a cut.
MANY_SITES = 6000


class Regions:
    """Region 0 is the whole domain, and each other is the cells nearest a centre. `watched` is (3, regions)."""

    def __init__(self, positions: Array) -> None:
        if len(positions) > MANY_SITES and positions.any():
            places, place_of = positions, np.arange(len(positions))
        else:
            places, place_of = np.unique(positions, axis=0, return_inverse=True)
        halvings = _halvings(places, CELL_DEPTH)
        cells = halvings[-1]
        cell_of = np.empty(len(places), np.int64)
        for index, cell in enumerate(cells):
            cell_of[cell] = index
        self.cell_of = cell_of[place_of.ravel()]
        middles = np.array([places.take(cell, 0).mean(0) for cell in cells])
        distances = np.linalg.norm(middles[:, None] - middles, axis=-1)
        found = {tuple(range(len(cells))): (0, True)}

        def add(centres: Array, scale: int, plain: bool) -> None:
            size = max(1, round(SCALES[scale - 1][1] * len(cells)))
            order = np.argsort(np.square(centres[:, None] - middles).sum(-1), axis=1, kind="stable")
            for nearest in np.sort(order[:, :size]).tolist():
                found.setdefault(tuple(nearest), (scale, plain))

        for scale, (depth, _, least) in enumerate(SCALES, 1):
            if len(places) >= least:
                add(np.array([places.take(part, 0).mean(0) for part in halvings[depth]]), scale, True)
        for other in np.argsort(distances, axis=1, kind="stable").T[: 2 * NEIGHBOURS : 1 + (len(cells) > 64)]:
            add((middles + middles[other]) / 2, FINE_SCALE, False)

        self.count = len(found)
        self.scale, plain = map(np.array, zip(*found.values(), strict=True))
        self.plain = int(plain.sum())
        self.watched = np.array([plain, self.scale > 0, plain])
        self.inside = np.zeros((self.count, len(cells)), bool)
        for region, members in enumerate(found):
            self.inside[region, list(members)] = True
        shared = self.inside * 1.0 @ self.inside[plain].T
        # For each region, the most alike of those that have all three sums. They come first.
        self.nearest_plain = (shared**2 / self.inside[plain].sum(1)).argmax(1)
        # The constant makes a contrast all but blind to what the whole domain shares.
        covariance = 1 + np.exp(-distances / (RANGE * distances.max() or 1.0)) + NUGGET * np.eye(len(cells))
        self.precision = np.linalg.inv(covariance)

    def sites(self, region: int) -> Array:
        return self.inside[region, self.cell_of]


def _halvings(places: Array, depth: int) -> list[list[Array]]:
    """For each d up to `depth`, up to 2**d sets of equal count, by cutting each across its longest side."""
    axes, levels = np.ascontiguousarray(places.T), [[np.arange(len(places))]]
    for _ in range(depth):
        parts: list[Array] = []
        for part in levels[-1]:
            own = axes.take(part, 1)
            side = own[np.ptp(own, axis=1).argmax()]
            parts += (
                _cut(part, side) if len(places) > MANY_SITES else np.array_split(part[side.argsort(kind="stable")], 2)
            )
        levels.append([part for part in parts if len(part)])
    return levels


def _cut(part: Array, side: Array) -> list[Array]:
    """The lower and upper halves, each in the order given. Ties go to the lower until it is full."""
    half = (len(part) + 1) // 2
    middle = np.partition(side, half - 1)[half - 1]
    lower = side < middle
    lower[np.flatnonzero(side == middle)[: half - lower.sum()]] = True
    return [part[lower], part[~lower]]


# Below this weight an anomaly is mostly the error of a young seasonal cycle, which lasts like a shift.
LEAST_WEIGHT = 0.5
SWEEPS = 4
# This power of a mean square is close to normal: for one site, and for many that share heavy tails.
ROOT = 0.2


@dataclass(frozen=True)
class Sums:
    """NaN where there are no values."""

    values: Array  # (q, n), those that were used
    surprises: Array  # (q, cells), each cell against what the others say of it
    means: Array  # (q, 3, regions)
    counts: Array  # of the sites in each


class RegionalStatistics:
    """With Q the cells' precision and r a region's mask, x's contrast is rᵀQx / rᵀQr: the estimate of a step there."""

    def __init__(self, regions: Regions) -> None:
        inside, precision = regions.inside, regions.precision
        members, starts = np.nonzero(inside)[1].astype(np.uint32), np.r_[0, inside.sum(1).cumsum()].astype(np.uint32)
        gains = inside.sum(1) / ((inside @ precision) * inside).sum(1)
        self._cells, self._regions = len(precision), regions.count
        self._layout = (regions.cell_of.astype(np.uint32), precision, members, starts, gains, regions.watched)

    def none(self, shape: tuple[int, int]) -> Sums:
        """The sums of a field, (q, n), that has no values."""
        return Sums(
            values=np.full(shape, np.nan),
            surprises=np.full((shape[0], self._cells), np.nan),
            means=np.full((shape[0], 3, self._regions), np.nan),
            counts=np.zeros((shape[0], 3, self._regions)),
        )

    def __call__(self, values: Array, weight: Array, before: Array) -> Sums:
        values, weight = np.ascontiguousarray(values, float), np.ascontiguousarray(weight, float)
        q, regions = len(values), self._regions
        sums = np.empty(values.shape), np.empty((q, self._cells)), np.empty((q, 3, regions)), np.empty((q, 3, regions))
        _sums(values, weight, before, self._layout, sums)
        return Sums(*sums)


@compiled
def _sums(values: Array, weight: Array, before: Array, layout: tuple[Array, ...], sums: tuple[Array, ...]) -> None:
    cell_of, precision, members, starts, gains, watched = layout
    used, surprises, means, counts = sums
    for v in range(len(values)):
        # For each cell: the total and the count of its values, and those of their squared moves.
        cells = np.zeros((4, len(precision)))
        for site in range(values.shape[1]):
            used[v, site] = np.nan
            if weight[v, site] >= LEAST_WEIGHT and np.isfinite(values[v, site]):
                value, cell = min(max(values[v, site], -1e3), 1e3) * np.sqrt(weight[v, site]), cell_of[site]
                used[v, site] = value
                cells[0, cell] += value
                cells[1, cell] += 1
                if np.isfinite(before[v, site]):
                    cells[2, cell] += (value - before[v, site]) ** 2
                    cells[3, cell] += 1
        _surprises(cells[0], cells[1], precision, surprises[v])
        for region in range(len(gains)):
            total = count = squares = pairs = surprise = filled = 0.0
            for index in range(starts[region], starts[region + 1]):
                cell = members[index]
                total, count = total + cells[0, cell], count + cells[1, cell]
                squares, pairs = squares + cells[2, cell], pairs + cells[3, cell]
                surprise, filled = surprise + surprises[v, cell], filled + (cells[1, cell] > 0)
            plain = watched[MEAN, region]
            means[v, MEAN, region] = total / count if plain and count else np.nan
            means[v, CONTRAST, region] = gains[region] * surprise / filled if watched[CONTRAST, region] else np.nan
            means[v, MOTION, region] = (squares / pairs) ** ROOT if plain and pairs else np.nan
            counts[v, MEAN, region] = counts[v, CONTRAST, region] = count
            counts[v, MOTION, region] = pairs if plain else 0.0
        for cell in range(len(precision)):
            surprises[v, cell] = surprises[v, cell] if cells[1, cell] else np.nan


@compiled
def _surprises(totals: Array, counts: Array, precision: Array, out: Array) -> None:
    """Qx for the cells' means x. Gauss-Seidel sweeps give each empty cell what the others say of it, and it has 0."""
    cells, total, count = len(counts), 0.0, 1e-300
    for cell in range(cells):
        total, count, out[cell] = total + totals[cell], count + counts[cell], 0.0
    for sweep in range(1 + SWEEPS):
        for cell in range(cells):
            if sweep == 0:
                move = totals[cell] / counts[cell] if counts[cell] else total / count
            elif counts[cell]:
                continue
            else:
                move = -out[cell] / precision[cell, cell]
            for other in range(cells):
                out[other] += move * precision[cell, other]
    for cell in range(cells):
        if not counts[cell]:
            out[cell] = 0.0
