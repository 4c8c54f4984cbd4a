"""Wendland bases on triangular grids (Nychka and others, 2015), and autoregressions in space and time at their nodes.

On a sphere the grids are an icosahedron's, divided again and again: 12, 42, 162, 642, … nodes. In a plane they are a
hexagon's. Only the nodes near a site are kept, so a small region can have a fine grid.

A transition mixes the variables at each node, and no two nodes: A[i, j, k] is the effect of j on i at node k.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import ConvexHull, KDTree

from streamst.maths.arrays import Array

# In spacings. Every place is within 0.65 of a node, and a node further than NEAR from all sites is hardly seen.
REACH, NEAR, _ADJACENT = 2.5, 0.7, 1.3
KAPPA = 2.0
_LEVELS = 18


@dataclass(frozen=True, eq=False)
class Lattice:
    nodes: Array  # (K, 3) on a sphere about the origin, or (K, 2) in the plane
    spacing: float  # between neighbours, along the surface

    def basis(self, positions: Array) -> csr_array:
        """Φ, (sites, K), with about 22 numbers in a row."""
        pairs = KDTree(positions).sparse_distance_matrix(
            KDTree(self.nodes), REACH * self.spacing, output_type="ndarray"
        )
        d = np.minimum(self._along(pairs["v"]) / (REACH * self.spacing), 1.0)
        values = (1 - d) ** 6 * (35 * d**2 + 18 * d + 3) / 3
        return csr_array((values, (pairs["i"], pairs["j"])), shape=(len(positions), len(self.nodes)))

    def autoregression(self) -> Array:
        """B, (K, K): 1 + κ² on the diagonal, and −1 shared among each node's neighbours."""
        apart = self._along(np.linalg.norm(self.nodes[:, None] - self.nodes, axis=-1))
        adjacent = (apart > 0) & (apart < _ADJACENT * self.spacing)
        return (1 + KAPPA**2) * np.eye(len(apart)) - adjacent / np.maximum(adjacent.sum(1, keepdims=True), 1)

    def covers(self, positions: Array) -> Array:
        """Whether each place is among the nodes. Further out the basis fades, and says nothing of the field."""
        return self._along(KDTree(self.nodes).query(positions)[0]) <= self.spacing

    def _along(self, chords: Array) -> Array:
        if self.nodes.shape[1] == 2:
            return chords
        diameter = 2 * np.linalg.norm(self.nodes[0])
        return diameter * np.arcsin(np.minimum(chords / diameter, 1.0))


def lattices(positions: Array) -> Iterator[Lattice]:
    """Ever finer grids, each cut down to the nodes near these places."""
    sites, spherical = KDTree(positions), positions.shape[1] == 3
    radius = float(np.linalg.norm(positions[0]))
    triangles, side = (radius * _icosahedron(), radius) if spherical else _hexagon(positions)
    for level in range(_LEVELS):
        # On the sphere, the side of equilateral triangles that would share out its area among the nodes.
        spacing = side * (np.sqrt(8 * np.pi / np.sqrt(3) / (10 * 4**level + 2)) if spherical else 0.5**level)
        triangles = triangles[sites.query(triangles.mean(1))[0] < 2 * spacing]
        # Triangles that share a corner work it out from the same numbers, so the copies are equal.
        nodes = np.unique(triangles.reshape(-1, positions.shape[1]), axis=0)
        yield Lattice(nodes[sites.query(nodes)[0] <= NEAR * spacing], float(spacing))
        middles = (triangles + np.roll(triangles, 1, axis=1)) / 2
        if spherical:
            middles *= radius / np.linalg.norm(middles, axis=-1, keepdims=True)
        corners = np.stack([triangles, middles, np.roll(middles, -1, axis=1)], axis=2)
        triangles = np.concatenate([middles, corners.reshape(-1, *middles.shape[1:])])


def lattice_within(positions: Array, most: int) -> Lattice:
    """The grid with the most nodes, up to `most` and to the number of places; failing that, the one with fewest."""
    most, found = min(most, len(np.unique(positions, axis=0))), []
    for lattice in lattices(positions):
        found.append(lattice)
        # While a domain is smaller than a triangle, the count goes up and down.
        if len(lattice.nodes) > max(most, 7):
            break
    if within := [each for each in found if len(each.nodes) <= most]:
        return max(within, key=lambda each: len(each.nodes))
    return min(found, key=lambda each: len(each.nodes))


def _icosahedron() -> Array:
    """Its faces, (20, 3, 3), with a corner at each pole of the unit sphere."""
    lon, z = np.arange(10) * np.pi / 5, (-1.0) ** np.arange(10)
    ring = np.column_stack([2 * np.cos(lon), 2 * np.sin(lon), z]) / np.sqrt(5)
    corners = np.vstack([ring, [[0, 0, 1], [0, 0, -1]]])
    return corners[ConvexHull(corners).simplices]


def _hexagon(positions: Array) -> tuple[Array, float]:
    """Six triangles that hold the places with room to spare, and their side."""
    centre = (positions.min(0) + positions.max(0)) / 2
    side, angles = 4 * float(np.linalg.norm(positions - centre, axis=1).max()) or 1.0, np.arange(6) * np.pi / 3
    ring = centre + side * np.column_stack([np.cos(angles), np.sin(angles)])
    return np.stack([np.broadcast_to(centre, ring.shape), ring, np.roll(ring, 1, axis=0)], axis=1), side


def damped(transition: Array, most: float) -> Array:
    """(..., M, M, K), with each node's matrix scaled down until its spectral radius is at most `most`."""
    radius = np.abs(np.linalg.eigvals(np.moveaxis(transition, -1, -3))).max(-1)
    return transition * (most / np.maximum(radius, most))[..., None, None, :]


def carried(transition: Array, covariance: Array) -> Array:
    """A P Aᵀ for P of shape (M, K, M, K), in O(M³K²)."""
    return np.einsum("iakl,jal->ikjl", np.einsum("ibk,bkal->iakl", transition, covariance), transition)


def repeated(transition: Array, innovation: Array, steps: int) -> tuple[Array, Array]:
    """The transition and the innovation's covariance over one or more steps, by doubling."""
    if steps == 1:
        return transition, innovation
    power, spread = repeated(transition, innovation, steps // 2)
    power, spread = np.einsum("iak,ajk->ijk", power, power), carried(power, spread) + spread
    if steps % 2:
        return np.einsum("iak,ajk->ijk", transition, power), carried(transition, spread) + innovation
    return power, spread
