"""Recognising a full latitude-longitude grid from the positions of its sites."""

from dataclasses import dataclass

import numpy as np

from streamst.maths.arrays import Array

# km. Longitudes kept as float32 are within 2 m of an even spacing.
TOLERANCE = 0.01
# A larger eigenbasis, as that of a grid finer than 0.4°, is kept in single precision.
MOST_DOUBLE = 50_000_000


@dataclass(frozen=True, eq=False)
class Rings:
    """Circles of latitude, at any spacing, that share evenly spaced longitudes all the way round."""

    heights: Array  # (rings,), km along the axis, in order
    radii: Array  # km from the axis; zero at a pole
    sites: Array  # (rings, columns), the site in each cell
    sources: Array  # (n,), each site itself, or for one in a repeated column the site that it repeats

    @classmethod
    def find(cls, positions: Array) -> "Rings | None":
        """None unless the positions, in km on the sphere and in any order, are a full grid."""
        if positions.shape[1] != 3 or len(positions) < 3:
            return None
        x, y, z = positions.T
        radii = np.hypot(x, y)
        rows = _by_latitude(np.arctan2(z, radii))
        if rows is None or rows.shape[1] < 3:
            return None
        radii = np.where(radii < 1e-6, 0.0, radii)[rows[:, 0]]
        widest = radii.argmax()
        turns = np.arctan2(y, x)[rows] / (2 * np.pi)
        turns -= turns[widest, 0]
        for count in (rows.shape[1], rows.shape[1] - 1):
            steps = turns * count
            if count < 3 or (np.abs(steps - steps.round()) * radii[:, None]).max() * 2 * np.pi / count > TOLERANCE:
                continue
            columns = steps.round().astype(int) % count
            # A pole's cells have no longitude, and any order of them is as good as another.
            columns[radii == 0] = columns[widest]
            sites = np.full((len(rows), count), len(positions))
            cells = (np.arange(len(rows))[:, None], columns)
            np.minimum.at(sites, cells, rows)
            sources = np.empty(len(positions), int)
            sources[rows] = sites[cells]
            if sites.max() < len(positions) and radii[widest] > TOLERANCE * count:
                return cls(z[rows[:, 0]], radii, sites, sources)
        return None

    @property
    def repeats(self) -> bool:
        """Whether a column is given twice, as at 0° and 360°."""
        return self.sites.size < len(self.sources)

    @property
    def mirrored(self) -> bool:
        """Whether the hemispheres are alike, but for rounding."""
        miss = np.hypot(self.heights + self.heights[::-1], self.radii - self.radii[::-1])
        return len(miss) > 1 and bool(miss.max() < 1e-9)

    @property
    def _basis_size(self) -> int:
        rings, columns = self.sites.shape
        return (columns // 2 + 1) * rings**2 // (2 if self.mirrored else 1)

    @property
    def precision(self) -> np.dtype:
        """That of the eigenbasis, and so of the transforms."""
        return np.dtype(np.float32 if self._basis_size > MOST_DOUBLE else np.float64)

    @property
    def basis_bytes(self) -> int:
        """The memory of the eigenbasis at one range."""
        return self._basis_size * self.precision.itemsize


def _by_latitude(latitudes: Array) -> Array | None:
    """The sites of each latitude, (rings, k), if all have equally many. A file's own order is kept if it can be."""
    order = np.argsort(latitudes if latitudes[0] <= latitudes[-1] else -latitudes, kind="stable")
    ends = np.r_[np.flatnonzero(np.abs(np.diff(latitudes[order])) > 1e-9) + 1, len(order)]
    if (np.diff(ends) != ends[0]).any():
        return None
    return np.sort(order.reshape(len(ends), -1), axis=1)
