"""From a forecast's sites to a stream's: bilinear on a grid, and by id or place for stations."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from streamst.archives.cf.domain import normalise_id
from streamst.errors import InputError
from streamst.fields import Domain
from streamst.fields.domain import kilometres_per
from streamst.maths.arrays import Array

_SAME_PLACE = 1.0  # km, about what two decimals of a degree leave open
_ON_A_LINE = 1e-4  # of a cell, which covers coordinates that were rounded to float32


@dataclass(frozen=True, eq=False)
class Regridder:
    """Each site's cells and their weights, (cells, sites), the nearest first. A site outside has NaN weights."""

    cells: Array
    weights: Array
    how: str

    @property
    def covered(self) -> int:
        return int(np.isfinite(self.weights[0]).sum())

    @cached_property
    def _unchanged(self) -> bool:
        """Whether each site is simply the cell of the same index."""
        return bool(np.array_equal(self.cells, [np.arange(self.cells.shape[1])]) and (self.weights == 1).all())

    def __call__(self, values: Array) -> Array:
        """(members, their sites) to (members, ours). Where a cell is missing, the nearest that is not stands alone."""
        if self._unchanged:
            return values[:, : self.cells.shape[1]]
        result = values.take(self.cells[0], axis=1) * self.weights[0]
        for cells, weights in zip(self.cells[1:], self.weights[1:], strict=True):
            result += values.take(cells, axis=1) * weights
        if len(self.cells) > 1:
            edge = np.flatnonzero(np.isnan(result).any(0) & np.isfinite(self.weights[0]))
            mended = result[:, edge]
            for cells in self.cells[:, edge]:
                mended = np.where(np.isnan(mended), values[:, cells], mended)
            result[:, edge] = mended
        return result


def regridder(source: Domain, target: Domain) -> Regridder:
    """The way from one set of sites to another. It is refused if it reaches none."""
    found = _by_identity(source, target)
    if found is None and source.placed and target.placed:
        if source.geographic != target.geographic:
            raise InputError(
                f"its sites are placed by {' and '.join(source.axes)}, but the stream's by "
                f"{' and '.join(target.axes)}; give it the same kind of coordinates"
            )
        axes = [source.coordinates[name] for name in source.axis_names.values()]
        if source.is_grid and min(source.shape) > 1 and all(len(each.dims) == 1 for each in axes):
            found = _bilinear(source, target)
        else:
            found = _nearby(source, target)
    if found is None or not found.covered:
        theirs, ours = (", ".join(each.identities[:3]) for each in (source, target))
        raise InputError(
            f"it covers none of the stream's sites (its first are {theirs}, and the stream's {ours}); "
            "give a grid that reaches them, or stations with the same ids or places"
        )
    return found


def _chosen(cells: Array, how: str) -> Regridder:
    return Regridder(cells.clip(0)[None], np.where(cells < 0, np.nan, 1).astype(np.float32)[None], how)


def _by_identity(source: Domain, target: Domain) -> Regridder | None:
    if source.id_name and target.id_name:
        index = {normalise_id(each): at for at, each in enumerate(source.identities)}
        exact = {each: at for at, each in enumerate(source.identities)}
        cells = np.array([exact.get(each, index.get(normalise_id(each), -1)) for each in target.identities])
        return _chosen(cells, "by id") if cells.max() >= 0 else None
    if source.size == 1 and (target.size == 1 or not (source.placed or source.id_name)):
        return _chosen(np.zeros(target.size, int), "as a single series")
    if source.shape == target.shape and not (source.placed or source.id_name):
        return _chosen(np.arange(target.size), "in their order")
    return None


def _bilinear(source: Domain, target: Domain) -> Regridder:
    cells, weights = np.zeros((1, target.size), int), np.ones((1, target.size))
    for axis, name in source.axis_names.items():
        line, wanted = source.coordinates[name], target.axes[axis]
        if not source.geographic:
            ours = target.coordinates[target.axis_names[axis]]
            lengths = [kilometres_per(each.attrs.get("units", "")) or 1.0 for each in (ours, line)]
            wanted = wanted * lengths[0] / lengths[1]
        ends, shares = _bracket(line.values.astype(float), wanted, axis == "lon")
        stride = source.shape[1] if line.dims[0] == source.dims[0] else 1
        cells = (cells[:, None] + stride * ends).reshape(-1, target.size)
        weights = (weights[:, None] * shares).reshape(-1, target.size)
    order = np.argsort(-weights, axis=0, kind="stable")
    cells, weights = np.take_along_axis(cells, order, 0), np.take_along_axis(weights, order, 0)
    used = max(1, int((weights > 0).any(1).sum()))
    cells = np.where(weights > 0, cells, cells[0])
    return Regridder(cells[:used], weights[:used].astype(np.float32), "bilinearly" if used > 1 else "cell for cell")


def _bracket(line: Array, wanted: Array, circular: bool) -> tuple[Array, Array]:
    """The two points of an axis about each value, and their shares. An outermost cell reaches half a step further."""
    line, order = np.unique(line % 360 if circular else line, return_index=True)
    if len(line) < 2:
        raise InputError("an axis of its grid repeats one value; give each row and column its own coordinate")
    if circular:
        # The axis is cut at its widest gap, unless it has none to speak of and goes round the globe.
        gaps = np.diff(line, append=line[0] + 360)
        cut = int(gaps.argmax()) + 1
        line, order = np.r_[line[cut:], line[:cut] + 360], np.roll(order, -cut)
        closed = gaps.max() < 1.5 * np.median(gaps) and len(line) > 2
        if closed:
            line, order = np.r_[line, line[0] + 360], np.r_[order, order[0]]
        west = line[0] if closed else line[0] - gaps.max() / 2
        wanted = west + (wanted - west) % 360
    below = (np.searchsorted(line, wanted) - 1).clip(0, len(line) - 2)
    share = (wanted - line[below]) / (line[below + 1] - line[below])
    share = np.where(np.abs(share - share.round()) < _ON_A_LINE, share.round(), share)
    share = np.where(np.abs(share - 0.5) <= 1, share.clip(0, 1), np.nan)
    return order[np.array([below, below + 1])], np.array([1 - share, share])


def _nearby(source: Domain, target: Domain) -> Regridder:
    """Stations at the same places, or for a curved or reduced grid, the nearest four cells by inverse distance."""
    from scipy.spatial import KDTree

    tree = KDTree(source.positions)
    if source.size < 4 or not (source.is_grid or source.dims[0] in ("cell", "values")):
        distances, cells = tree.query(target.positions)
        return _chosen(np.where(distances <= _SAME_PLACE, cells, -1), "by place")
    distances, cells = (np.asarray(each).T for each in tree.query(target.positions, 4))
    spacing = np.asarray(tree.query(source.positions[cells[0]], 4)[0])[:, -1]
    weights = np.maximum(distances, 1e-6) ** -2
    weights = np.where(distances[0] <= 0.75 * spacing, weights / weights.sum(0), np.nan)
    return Regridder(cells, weights.astype(np.float32), "by inverse distance")
