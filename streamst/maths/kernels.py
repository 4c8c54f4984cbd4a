"""Matérn correlation over a set of sites: what can be derived from it once and shared, and draws of fields with it."""

import math
from functools import cached_property
from weakref import WeakValueDictionary

import numpy as np
from scipy.linalg import eigh
from scipy.sparse import csr_array, eye_array
from scipy.sparse.linalg import spsolve_triangular
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from streamst.maths.arrays import Array, Generator
from streamst.maths.compiled import compiled
from streamst.maths.derived import derived
from streamst.maths.linear import correlated, root

SMOOTHNESSES = (0.5, 1.5, 2.5)
# For `Vecchia`: the sites that each is drawn given, those solved at once, and the lattices that order them.
NEIGHBOURS = 24
BLOCK = 512
LEVELS = 14
# A share of the field's variance. It keeps close sites and smooth kernels from making a singular system.
NUGGET = 1e-9


def matern(scaled: Array, smoothness: float) -> Array:
    """The Matérn correlation at distances in units of the range, which are overwritten.

    With x = √(2ν) d / range, it is exp(−x) times 1, 1 + x or 1 + x + x²/3, for ν = 1/2, 3/2 or 5/2.
    """
    curvature = {0.5: None, 1.5: 0.0, 2.5: 1 / 3}[smoothness]
    scaled *= -((2 * smoothness) ** 0.5)
    if curvature is None:
        return np.exp(scaled, out=scaled)
    factor = curvature * scaled
    factor -= 1
    factor *= scaled
    factor += 1
    return np.multiply(np.exp(scaled, out=scaled), factor, out=scaled)


def correlation(first: Array, second: Array, range_: float, smoothness: float = 0.5) -> Array:
    """The Matérn correlation between two sets of positions: by default, exp(−d / range)."""
    out = cdist(first, second)
    out *= 1.0 / range_
    return matern(out, smoothness)


def extent(positions: Array) -> float:
    """Nearly the largest distance between two sites, in linear time: twice the radius about their centre."""
    return 2.0 * float(np.sqrt(np.square(positions - positions.mean(0)).sum(1).max()))


def patches(positions: Array, count: int, among: int | None = None) -> Array:
    """Smooth overlapping weights (at most `count`, n) about centres spread evenly over the first `among` sites."""
    distances: list[Array] = []
    nearest = np.linalg.norm(positions[:among] - positions[:among].mean(0), axis=1)
    while len(distances) < count and (not distances or nearest.max() > 0):
        # Rounded, so that rounding does not choose among the equally far cells of a grid.
        distances.append(np.linalg.norm(positions - positions[nearest.round(6).argmax()], axis=1))
        nearest = np.minimum(nearest, distances[-1][:among]) if len(distances) > 1 else distances[0][:among]
    width = nearest.max() or 1e-3
    return np.exp(-np.minimum(np.square(np.array(distances) / width), 50.0))


def _eigenpairs(positions: Array, range_: float, smoothness: float) -> tuple[Array, Array]:
    """The eigenvalues of the sites' correlation matrix, and its eigenvectors as rows."""
    matrix = correlation(positions, positions, range_, smoothness)
    values, vectors = eigh(matrix.T, driver="evd", overwrite_a=True, check_finite=False)
    # Sites at one place, and smooth kernels, give eigenvalues that are zero but for rounding.
    values[values < 1e-15 * values[-1]] = 0.0
    return values, vectors.T


class Kernel:
    """The correlation matrix R of some sites at one range. Vectors over sites lie along the last axis."""

    def __init__(self, positions: Array, range_: float, smoothness: float = 0.5) -> None:
        self.positions = positions
        self.range, self.smoothness = range_, smoothness
        self.kinds = len(positions)  # of site: those that are alike by a known symmetry count once
        self._rotated_columns: dict[bytes, Array] = {}
        self._familiar = (np.empty((0, self.size)), np.empty((0, self.size)))

    @property
    def size(self) -> int:
        return len(self.positions)

    def correlation(self, first: Array, second: Array) -> Array:
        return correlation(first, second, self.range, self.smoothness)

    @cached_property
    def matrix(self) -> Array:
        return self.correlation(self.positions, self.positions)

    @cached_property
    def root(self) -> Array:
        """F with FᵀF = R."""
        return root(self.matrix)

    @cached_property
    def _eigen(self) -> list[Array]:
        return derived(_eigenpairs, self.positions, self.range, self.smoothness)

    @property
    def eigenvalues(self) -> Array:
        return self._eigen[0]

    @property
    def basis(self) -> Array:
        """U, with R = U diag(eigenvalues) Uᵀ."""
        return self._eigen[1].T

    def rows(self, sites: Array) -> Array:
        """Some sites' rows of U."""
        return self.basis[sites]

    def draw(self, count: int, rng: Generator) -> Array:
        """Fields with mean zero and covariance R."""
        return correlated(self.root, count, rng)

    @cached_property
    def _single_basis(self) -> Array:
        # Subnormal numbers would slow every product.
        return np.where(np.abs(self.basis) < 1e-15, 0.0, self.basis).astype(np.float32)

    def to_basis(self, vectors: Array) -> Array:
        basis = self._single_basis if vectors.dtype == np.float32 else self.basis
        return (vectors.reshape(-1, self.size) @ basis).reshape(vectors.shape)

    def to_sites(self, vectors: Array) -> Array:
        basis = self._single_basis if vectors.dtype == np.float32 else self.basis
        return (vectors.reshape(-1, self.size) @ basis.T).reshape(vectors.shape)

    def familiar_to_sites(self, vectors: Array, tolerance: Array) -> Array:
        """`to_sites`, each vector within its tolerance, for vectors that keep to a small subspace from call to call.

        An orthonormal set that spans what has been asked so far is kept with its images, so U is read only for news.
        """
        rows, allowed = vectors.reshape(-1, self.size), tolerance.ravel()
        span, images = self._familiar
        shares = rows @ span.T
        out, rest = shares @ images, rows - shares @ span
        sizes = np.sqrt(np.einsum("kn,kn->k", rest, rest))
        if (new := sizes > allowed).any():
            if len(span) > 2 * len(rows):
                self._familiar = (span[:0], images[:0])
                return self.to_sites(vectors)
            _, strengths, directions = np.linalg.svd(rest[new] / allowed[new, None], full_matrices=False)
            directions = directions[strengths > 0.1]
            # What was left of a vector is small, so rounding has bent it towards the old span.
            directions = np.linalg.qr((directions - directions @ span.T @ span).T)[0].T
            fresh = self.to_sites(directions)
            out += rest @ directions.T @ fresh
            self._familiar = (np.concatenate([span, directions]), np.concatenate([images, fresh]))
        return out.reshape(vectors.shape)

    def distinct(self, diagonal: Array) -> Array:
        """Rows (k, n) that are functions of the eigenvalue, without the repeats that the sites' symmetry is known
        to give. Here none is known."""
        return diagonal

    def per_mode(self, diagonal: Array) -> Array:
        """The inverse of `distinct`."""
        return diagonal

    def per_site(self, variances: Array) -> Array:
        """What `site_variances` gives, at each site."""
        return variances

    def site_variances(self, diagonal: Array) -> Array:
        """The diagonal of U diag(d) Uᵀ, without its known repeats, for each `distinct` row d. The rows may stop
        short of their trailing zeros."""
        return diagonal @ self._squared_basis[:, : diagonal.shape[-1]].T

    @cached_property
    def _squared_basis(self) -> Array:
        return np.square(self.basis)

    def design_to_basis(self, design: Array) -> Array:
        """`to_basis` for covariates, most of which are constant in space or the same as last period."""
        flat = np.ptp(design, axis=1) == 0
        shapes = np.where(flat[:, None], 1.0, design)
        keys = [row.tobytes() for row in shapes]
        known = self._rotated_columns
        if new := [index for index, key in enumerate(keys) if key not in known]:
            known = known | dict(zip((keys[index] for index in new), self.to_basis(shapes[new]), strict=True))
        self._rotated_columns = {key: known[key] for key in keys}
        return np.array([known[key] for key in keys]).reshape(design.shape) * np.where(flat, design[:, 0], 1.0)[:, None]


_in_use: WeakValueDictionary[tuple[bytes, int, float, float], Kernel] = WeakValueDictionary()


def shared_kernel(positions: Array, range_: float, smoothness: float = 0.5) -> Kernel:
    """The kernel that someone already holds for these sites, if any, so that its eigenbasis is computed once."""
    key = (positions.tobytes(), len(positions), range_, smoothness)
    return _in_use.setdefault(key, Kernel(positions, range_, smoothness))


_HALVINGS = 8
_FARTHEST = 40.0  # where the correlation is lost in rounding
_SERIES = tuple(1 / math.factorial(power) for power in range(11, 0, -1))


@compiled(fastmath={"contract"})
def decay(distances: Array, rate: float) -> Array:
    """exp(−rate · distances), to within 1e-15. numpy's own is vectorised only on processors with AVX-512.

    The series of exp(x) − 1 is summed at a small fraction of x, and doubled back.
    """
    flat = distances.ravel()
    out = np.empty(len(flat))
    for index in range(len(flat)):
        x, total = min(rate * flat[index], _FARTHEST) / -(2**_HALVINGS), 0.0
        for term in range(len(_SERIES)):
            total = total * x + _SERIES[term]
        total *= x
        for _ in range(_HALVINGS):
            total *= total + 2
        out[index] = 1 + total
    return out.reshape(distances.shape)


class Vecchia:
    """Draws of a field with Matérn correlation at any number of sites, in linear time (Vecchia, 1988).

    The sites are taken from coarse to fine, and each is drawn given its nearest among those before it. The early ones
    are far apart, which is what carries the wide structure.
    """

    def __init__(self, positions: Array, range_: float, smoothness: float = 0.5) -> None:
        # The cells of a pole are one place, and would crowd all other neighbours out.
        _, first, place = np.unique(positions.round(6) + 0.0, return_index=True, return_inverse=True, axis=0)
        self.size = n = len(first)
        order = _coarse_to_fine(positions[first])
        points, self._place = positions[first[order]], np.argsort(order)[place.ravel()]
        near = _earlier_neighbours(points)
        slopes, self._sd = np.empty(near.shape), np.empty(n)
        for start in range(0, n, BLOCK):
            rows = slice(start, start + BLOCK)
            real, offsets = near[rows] >= 0, (points[near[rows]] - points[rows, None]) / range_
            apart = np.sqrt(sum(np.square(axis[:, None] - axis[..., None]) for axis in offsets.transpose(2, 0, 1)))
            among = matern(apart, smoothness) * (real[:, None] & real[..., None])
            among[:, range(NEIGHBOURS), range(NEIGHBOURS)] = 1 + NUGGET
            cross = matern(np.linalg.norm(offsets, axis=2), smoothness) * real
            slopes[rows] = np.linalg.solve(among, cross[..., None])[..., 0]
            self._sd[rows] = np.sqrt(np.maximum(1 - (slopes[rows] * cross).sum(1), 0.0))
        real = near >= 0
        cells = (np.nonzero(real)[0].astype(np.int32), near[real].astype(np.int32))
        self._system = (eye_array(n) - csr_array((slopes[real], cells), (n, n))).tocsc()

    def colour(self, white: Array) -> Array:
        """Fields (k, sites) from independent standard normals (k, size), one for each distinct place."""
        found: Array = spsolve_triangular(self._system, (white * self._sd).T, unit_diagonal=True)
        return found[self._place].T

    def draw(self, count: int, rng: Generator) -> Array:
        return self.colour(rng.standard_normal((count, self.size)))


def _coarse_to_fine(points: Array) -> Array:
    """An order in which each cell of ever finer lattices has one point before any has two."""
    shuffled = np.random.default_rng(0).permutation(len(points))
    scaled = (points[shuffled] - points.min(0)) / (np.ptp(points, axis=0).max() or 1.0)
    level = np.full(len(points), LEVELS)
    for each in range(LEVELS):
        cells = (scaled * 2**each + 0.3).astype(np.int64) @ (2**each + 1) ** np.arange(points.shape[1])
        first = np.unique(cells, return_index=True)[1]
        level[first] = np.minimum(level[first], each)
    return shuffled[np.argsort(level, kind="stable")]


def _earlier_neighbours(points: Array) -> Array:
    """(n, NEIGHBOURS), with −1 where there are too few."""
    out, start = np.full((len(points), NEIGHBOURS), -1), 1
    while start < len(points):
        stop = min(start + start // 2 + 1, len(points))
        tree, count = KDTree(points[:stop]), min(2 * NEIGHBOURS, stop)
        for own in np.array_split(np.arange(start, stop), 1 + (stop - start) // BLOCK):
            found = tree.query(points[own], count)[1]
            found[found >= own[:, None]] = -1
            first = np.argsort(found < 0, axis=1, kind="stable")[:, :NEIGHBOURS]
            out[own, : first.shape[1]] = np.take_along_axis(found, first, 1)
        start = stop
    return out
