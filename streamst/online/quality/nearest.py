"""Each site's nearest others, and the weights that they have in its neighbours' mean."""

import numpy as np

from streamst.maths.arrays import Array

# Up to this many stations, sorting all their distances is quicker than importing a k-d tree.
FEW_STATIONS = 600
# A tree is asked of this many sites at a time, which bounds the memory of its answers.
BATCH = 2**15


def nearest_sites(positions: Array, count: int, grid: bool) -> tuple[Array, Array]:
    """Each site's `count` nearest others, and their weights. Both are (n, count), and `count` is less than n."""
    n = len(positions)
    sites, weights = np.empty((n, count), np.uint32), np.empty((n, count), np.float32)
    if not count:
        return sites, weights
    if n <= FEW_STATIONS and not grid:
        distances = np.sqrt(sum(np.square(axis[:, None] - axis) for axis in positions.T))
        order = np.argsort(distances, 1, kind="stable")[:, : count + 1]
        sites[:], weights[:] = _others(np.take_along_axis(distances, order, 1), order, 0)
        return sites, weights

    from scipy.spatial import KDTree

    tree = KDTree(positions)
    for first in range(0, n, BATCH):
        batch = slice(first, first + BATCH)
        distances, found = tree.query(positions[batch], count + 1)
        sites[batch], weights[batch] = _others(distances, found, first)
    return sites, weights


def _others(distances: Array, sites: Array, first: int) -> tuple[Array, Array]:
    """The nearest sites and their weights, less the site itself, or the last where many share its place.

    Row i is of the site `first` + i. A weight falls with the distance, in units of that to the fourth neighbour.
    """
    others = sites != np.arange(first, first + len(sites))[:, None]
    others[others.all(1), -1] = False
    distances = distances[others].reshape(len(sites), -1)
    unit = distances[:, :4][:, -1:] + 1e-9
    return sites[others].reshape(distances.shape), 1 / (0.25 + np.square(distances / unit))
