"""The share of each site that lies in an outline: of its area for a grid's cell, and all or none for a station."""

from typing import Any

import numpy as np
import shapely

from streamst.archives.targets.polygons import only_areas
from streamst.fields import Domain
from streamst.maths.arrays import Array

_FEW = 64  # cells that are cut with an outline one by one
_SLIVER = 1e-9  # of an outline: what is left in a cell that it only touches


class Cells:
    """A domain's sites in the plane of its axes. A grid's cells reach halfway to their neighbours."""

    def __init__(self, domain: Domain) -> None:
        self._geographic = domain.geographic
        x, y = (domain.axes[axis] for axis in (("lon", "lat") if domain.geographic else "xy"))
        self._centres = np.column_stack([_wrapped(x) if domain.geographic else x, y])
        self._corners: Array | None = None  # (sites, 4, 2)
        self._low = self._high = self._centres
        if domain.is_grid and min(domain.shape) > 1:
            straight = all(len(domain.coordinates[name].dims) == 1 for name in domain.axis_names.values())
            self._corners = (self._rectangles if straight else self._quadrilaterals)(domain)
            self._low, self._high = self._corners.min(axis=1), self._corners.max(axis=1)

    def shares(self, outline: Any) -> Array:
        """Each site's share in an outline, whose longitudes run from −180 to 180."""
        shares = np.zeros(len(self._centres))
        for shift in (-360, 0, 360) if self._geographic else (0,):
            moved = shapely.transform(outline, lambda xy, shift=shift: xy + np.array([shift, 0]))
            bounds = np.array(moved.bounds)
            near = np.flatnonzero((self._high >= bounds[:2]).all(axis=1) & (self._low <= bounds[2:]).all(axis=1))
            if self._corners is None:
                shares[near] += shapely.intersects_xy(moved, *self._centres[near].T)
            elif near.size:
                self._add(shares, moved, near, _SLIVER * outline.area)
        return shares.clip(0, 1)

    def _add(self, shares: Array, outline: Any, cells: Array, sliver: float) -> None:
        """Halve the cells and cut the outline to each half, so that a long coast is not walked once for each cell."""
        assert self._corners is not None
        frame = shapely.box(*self._low[cells].min(axis=0), *self._high[cells].max(axis=0))
        outline = only_areas(outline.intersection(frame))
        if outline.is_empty:
            return
        if outline.area >= frame.area * (1 - 1e-12):
            shares[cells] += 1
        elif len(cells) > _FEW:
            centres = self._centres[cells]
            for half in np.array_split(cells[np.argsort(centres[:, np.ptp(centres, axis=0).argmax()])], 2):
                self._add(shares, outline, half, sliver)
        else:
            whole = shapely.convex_hull(shapely.multipoints(self._corners[cells]))
            inside = shapely.intersection(whole, outline)
            met = shapely.area(inside) > np.minimum(sliver, _SLIVER * shapely.area(whole))
            shares[cells[met]] += self._area(inside[met]) / self._area(whole[met])

    def _area(self, shapes: Array) -> Array:
        narrowing = np.cos(np.radians(shapely.get_y(shapely.centroid(shapes)))) if self._geographic else 1
        return shapely.area(shapes) * narrowing

    def _rectangles(self, domain: Domain) -> Array:
        (west, east), (south, north) = (
            _edges(self._centres[:, 0], domain.geographic),
            _edges(self._centres[:, 1], False),
        )
        if domain.geographic:
            south, north = south.clip(-90, 90), north.clip(-90, 90)
        return np.stack([[west, south], [east, south], [east, north], [west, north]]).transpose(2, 0, 1)

    def _quadrilaterals(self, domain: Domain) -> Array:
        """Each corner is the mean of the four centres around it, taken in space so that no meridian is special."""
        points = (domain.positions if domain.geographic else self._centres).reshape(*domain.shape, -1)
        padded = np.pad(points, ((1, 1), (1, 1), (0, 0)), "reflect", reflect_type="odd")
        mesh = (padded[:-1, :-1] + padded[:-1, 1:] + padded[1:, 1:] + padded[1:, :-1]) / 4
        corners = np.stack([mesh[:-1, :-1], mesh[:-1, 1:], mesh[1:, 1:], mesh[1:, :-1]], 2).reshape(domain.size, 4, -1)
        if not domain.geographic:
            return corners
        x, y, z = np.moveaxis(corners, -1, 0)
        own = self._centres[:, :1]
        lon = own + _wrapped(np.degrees(np.arctan2(y, x)) - own)
        return np.stack([lon, np.degrees(np.arctan2(z, np.hypot(x, y)))], -1)


def _wrapped(degrees: Array) -> Array:
    return np.where((degrees < -180) | (degrees >= 180), (degrees + 180) % 360 - 180, degrees)


def _edges(centres: Array, circular: bool) -> tuple[Array, Array]:
    """The two ends of each cell along one axis, whatever the order of its values."""
    values, index = np.unique(centres, return_inverse=True)
    gaps = np.diff(values, append=values[0] + 360 if circular else np.inf)
    # The widest gap is the outside of the grid, where a cell reaches as far as it does on its other side.
    last = int(gaps.argmax())
    first = (last + 1) % len(values)
    before, after = np.roll(gaps, 1), gaps.copy()
    if len(values) == 1:
        return centres, centres
    if gaps[last] > 1.5 * max(before[last], gaps[first]):
        after[last], before[first] = before[last], gaps[first]
    return (values - before / 2)[index], (values + after / 2)[index]
