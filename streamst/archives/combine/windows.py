"""Variables that cover only a window of the others' grid, as wind does in E-OBS."""

from collections.abc import Sequence

import numpy as np

from streamst.archives.cf.source import Part
from streamst.fields import Domain, Schema
from streamst.maths.arrays import Array

WINDOW = "window"  # the key of `Variable.reading` by which a store remembers such a variable
_SLACK = 0.01  # of a cell's width, since a producer's files may round one grid differently


def find_windows(parts: Sequence[Part], like: Schema | None) -> tuple[Domain, dict[Part, Array]]:
    """The domain that the parts must match, and the index there of each cell of the parts that are windows of it.

    A variable that fills the grid in any file, or in the store, has no window: such a file was cropped by mistake.
    """
    first = parts[0].domain
    if like:
        whole = like.domain
        filling = {each.name for each in like.variables if not each.reading.get(WINDOW)}
    elif all(part.domain.is_grid for part in parts):
        whole = max((part.domain for part in parts), key=lambda domain: domain.size)
        filling = {name for part in parts if part.domain is whole or part.domain == whole for name in part.names}
    else:
        return first, {}
    others = [part for part in parts if not filling & set(part.names)]
    cells = {key: _cells(whole, each) for key, each in {id(part.domain): part.domain for part in others}.items()}
    windows = {part: found for part in others if (found := cells[id(part.domain)]) is not None}
    return whole if like or windows else first, windows


def _cells(whole: Domain, window: Domain) -> Array | None:
    """The index in `whole` of each cell of `window`, if those are a block of neighbouring cells of it."""
    if not all(each.is_grid and each.placed and each.size > 1 for each in (whole, window)):
        return None
    if whole.geographic != window.geographic:
        return None
    from scipy.spatial import KDTree

    distances, nearest = KDTree(whole.positions).query(window.positions, k=2)
    cells = nearest[:, 0]
    if np.any(distances[:, 0] > _SLACK * distances[:, 1]) or np.unique(cells).size < cells.size:
        return None
    # Every other cell would be a coarser grid. One jump is a window across the seam of the longitudes.
    jumps = (np.count_nonzero(np.diff(np.unique(index)) > 1) for index in np.unravel_index(cells, whole.shape))
    return cells if sum(jumps) <= 1 else None
