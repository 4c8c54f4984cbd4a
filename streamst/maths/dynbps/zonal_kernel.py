"""The eigenbasis of R on a full latitude-longitude grid, which is never formed.

R is block-circulant in longitude. So a Fourier transform along each ring leaves one small matrix of rings by rings
for each wavenumber, which its cosine and its sine share. Where the hemispheres are alike, each of those splits again,
into the parts that are even and odd about the equator. A vector in the basis is laid out as (waves, modes), and the
waves run: mean, cos 1, sin 1, cos 2, …
"""

from collections.abc import Callable
from functools import cached_property
from hashlib import sha256
from weakref import WeakValueDictionary

import numpy as np
import scipy  # which imports `fftpack` when it is first used
from scipy.linalg import eigh

from streamst.maths.arrays import Array, Generator
from streamst.maths.compiled import compiled
from streamst.maths.derived import derived
from streamst.maths.dynbps.zonal_grid import Rings
from streamst.maths.kernels import Kernel, matern

# The most numbers that are transformed at once.
BLOCK = 2**22
_HALF_ROOT = 0.5**0.5


class ZonalKernel(Kernel):
    """For a grid with no repeated column. A transform costs O(n · rings)."""

    def __init__(self, positions: Array, range_: float, rings: Rings, smoothness: float = 0.5) -> None:
        super().__init__(positions, range_, smoothness)
        self._rings, (self._count, self._columns) = rings, rings.sites.shape
        self.kinds = self._count
        self._ring_of = np.argsort(rings.sites.ravel()) // self._columns
        self._sites, self._precision = np.ascontiguousarray(rings.sites), rings.precision
        # The even modes come first. Without the symmetry, all count as even.
        self._odd = self._count // 2 if rings.mirrored else 0
        self._even = self._count - self._odd
        self._wavenumbers = (np.arange(self._columns) + 1) // 2
        alone = (self._wavenumbers == 0) | (2 * self._wavenumbers == self._columns)
        self._norms = np.sqrt(np.where(alone, 1.0, 2.0) / self._columns)[:, None]
        # What makes sums and differences of two rings orthonormal. The equator has no partner.
        self._shares = np.full(self._count, _HALF_ROOT)
        self._shares[self._odd : self._even] = 1.0

    @property
    def block(self) -> int:
        """How many vectors to work on at once."""
        return max(BLOCK // self.size, 1)

    @cached_property
    def _modes(self) -> tuple[Array, list[Array]]:
        """The eigenvalues, and the even and the odd eigenvectors of each wavenumber."""
        form = self.range, self.smoothness, self._columns, self._odd, self._precision
        values, *halves = derived(self._decompose, self._rings.heights, self._rings.radii, form)
        return values, halves

    def _decompose(self, heights: Array, radii: Array, form: object) -> list[Array]:
        """`form` is all else of this kernel on which the result depends."""
        waves = self._columns // 2 + 1
        halves = [np.empty((waves, size, size), self._precision) for size in (self._even, self._odd)]
        chords = 4 * np.sin(np.pi * np.arange(waves) / self._columns)[:, None] ** 2
        around = np.minimum(np.arange(self._columns), self._columns - np.arange(self._columns))
        for ring in range(self._even):
            squares = (heights - heights[ring]) ** 2 + (radii - radii[ring]) ** 2 + chords * (radii * radii[ring])
            spectrum = np.fft.rfft(matern(np.sqrt(squares) / self.range, self.smoothness)[around], axis=0).real
            spectrum[1:, radii * radii[ring] == 0] = 0.0
            folded = self._fold(spectrum * self._shares) / self._shares[ring]
            halves[0][:, ring] = folded[:, : self._even]
            if ring < self._odd:
                halves[1][:, ring] = folded[:, self._even :]
        values = np.empty((waves, self._count))
        for half, part in zip(halves, self._split(values), strict=True):
            for wave in range(waves if half.size else 0):
                part[wave], half[wave] = eigh(half[wave].astype(float), driver="evd", check_finite=False)
        # A pole is one place, so it has no waves.
        values[values < 1e-15 * values.max()] = 0.0
        return [values[self._wavenumbers].ravel(), *halves]

    @property
    def eigenvalues(self) -> Array:
        return self._modes[0]

    def _split(self, values: Array) -> tuple[Array, Array]:
        return values[..., : self._even], values[..., self._even :]

    def _fold(self, values: Array) -> Array:
        """Sums of mirrored rings, then the equator, then their differences."""
        pairs, out = self._odd, np.empty(values.shape)
        near, far = values[..., :pairs], values[..., ::-1][..., :pairs]
        np.add(near, far, out=out[..., :pairs])
        out[..., pairs : self._even] = values[..., pairs : self._even]
        np.subtract(near, far, out=out[..., self._even :])
        return out

    def _rotate(self, values: Array, back: bool) -> Array:
        """Multiply each wave of (waves, m, rings) by its eigenvectors, a cosine and its sine in one product."""
        out, pairs = np.empty_like(values), (self._columns - 1) // 2
        for half, source, target in zip(self._modes[1], self._split(values), self._split(out), strict=True):
            if half.size:
                vectors, shape = half.mT if back else half, (pairs, 2 * values.shape[1], half.shape[1])
                both = slice(1, 1 + 2 * pairs)
                np.matmul(source[both].reshape(shape), vectors[1 : 1 + pairs], out=target[both].reshape(shape))
                # The mean, and the shortest wave of an even number of columns, have no sine.
                for wave in {0, -1} if self._columns % 2 == 0 else {0}:
                    np.matmul(source[wave], vectors[wave], out=target[wave])
        return out

    def _forward(self, rows: Array, out: Array) -> None:
        folded = np.empty((len(rows), self._count, self._columns), self._precision)
        _fold_rings(np.require(rows, float, ["C", "W"]), self._sites, self._odd, folded)
        modes = self._rotate(scipy.fftpack.rfft(folded.transpose(2, 0, 1), axis=0), False).swapaxes(0, 1)
        np.multiply(modes, self._norms, out=out.reshape(modes.shape))

    def _backward(self, rows: Array, out: Array) -> None:
        modes = np.empty((self._columns, len(rows), self._count), self._precision)
        np.multiply(rows.reshape(len(rows), self._columns, -1), 1 / self._norms, out=modes.swapaxes(0, 1))
        folded = scipy.fftpack.irfft(self._rotate(modes, True).transpose(1, 2, 0), axis=2)
        _unfold_rings(folded, self._sites, self._odd, out)

    def _in_blocks(self, transform: Callable[[Array, Array], None], vectors: Array) -> Array:
        rows = vectors.reshape(-1, self.size)
        out = np.empty(rows.shape)
        for start in range(0, len(rows), self.block):
            transform(rows[start : start + self.block], out[start : start + self.block])
        return out.reshape(vectors.shape).astype(vectors.dtype, copy=False)

    def to_basis(self, vectors: Array) -> Array:
        return self._in_blocks(self._forward, vectors)

    def to_sites(self, vectors: Array) -> Array:
        return self._in_blocks(self._backward, vectors)

    def familiar_to_sites(self, vectors: Array, tolerance: Array) -> Array:
        return self.to_sites(vectors)

    def rows(self, sites: Array) -> Array:
        units = np.zeros((len(sites), self.size))
        units[np.arange(len(sites)), sites] = 1.0
        return self.to_basis(units)

    def distinct(self, diagonal: Array) -> Array:
        waves = diagonal.reshape(len(diagonal), self._columns, -1)
        return waves.take(np.r_[0, 1 : self._columns : 2], axis=1).reshape(len(diagonal), -1)

    def per_mode(self, diagonal: Array) -> Array:
        waves = diagonal.reshape(len(diagonal), -1, self._count)
        return waves.take(self._wavenumbers, axis=1).reshape(len(diagonal), -1)

    def per_site(self, variances: Array) -> Array:
        return variances.take(self._ring_of, axis=1)

    def site_variances(self, diagonal: Array) -> Array:
        """One for each ring: a cosine and its sine have the same variance, so all its sites do."""
        total, repeats = np.zeros((len(diagonal), self._even)), np.bincount(self._wavenumbers)
        waves = np.pad(diagonal, ((0, 0), (0, -diagonal.shape[1] % self._count)))
        waves = waves.reshape(len(diagonal), waves.shape[1] // self._count, self._count).swapaxes(0, 1)
        for half, part in zip(self._modes[1], self._split(waves), strict=True):
            _add_squares(half, (part * repeats[: len(part), None, None]).astype(half.dtype, order="C"), total)
        return np.concatenate([total, total[:, : self._odd][:, ::-1]], axis=1) * self._shares**2 / self._columns

    def between(self, sites: Array, diagonal: Array) -> Array:
        """U diag(d) Uᵀ among some sites, which depends only on their rings and the longitude between them."""
        rings, columns = np.divmod(np.argsort(self._sites.ravel())[sites], self._columns)
        used, index = np.unique(rings, return_inverse=True)
        # A ring has its mirror image's eigenvectors, the odd ones with their sign changed.
        own, far = np.where(used < self._even, used, self._count - 1 - used), used >= self._even
        signs = np.where(far, -1.0, used < self._odd)
        spectrum = np.zeros((self._columns // 2 + 1, len(used), len(used)))
        parts = self._split(self.distinct(diagonal[None]).reshape(-1, self._count))
        for half, part, sign in zip(self._modes[1], parts, (1.0, signs), strict=True):
            for total, vectors, variances in zip(spectrum, half, part, strict=True) if half.size else ():
                rows = vectors.take(own, axis=0, mode="clip") * (sign * self._shares[used])[:, None]
                total += rows * variances @ rows.T
        out = np.empty((len(sites), len(sites)))
        for ring in range(len(used)):
            around = np.fft.irfft(spectrum[:, ring], self._columns, axis=0)
            out[index == ring] = around[columns[index == ring, None] - columns, index]
        return out

    def draw(self, count: int, rng: Generator) -> Array:
        return self.to_sites(rng.standard_normal((count, self.size)) * np.sqrt(self.eigenvalues))


@compiled
def _fold_rings(rows: Array, sites: Array, pairs: int, out: Array) -> None:
    """Fields (m, n) as (m, rings, columns): orthonormal sums of mirrored rings, the equator, then their differences."""
    rings, columns = sites.shape
    for row in range(len(rows)):
        for ring in range(rings - pairs):
            for column in range(columns):
                near, far = rows[row, sites[ring, column]], rows[row, sites[rings - 1 - ring, column]]
                if ring < pairs:
                    out[row, ring, column] = _HALF_ROOT * (near + far)
                    out[row, rings - pairs + ring, column] = _HALF_ROOT * (near - far)
                else:
                    out[row, ring, column] = near


@compiled
def _unfold_rings(folded: Array, sites: Array, pairs: int, out: Array) -> None:
    """The inverse of `_fold_rings`."""
    rings, columns = sites.shape
    for row in range(len(out)):
        for ring in range(rings - pairs):
            for column in range(columns):
                even = folded[row, ring, column]
                if ring < pairs:
                    odd = folded[row, rings - pairs + ring, column]
                    out[row, sites[ring, column]] = _HALF_ROOT * (even + odd)
                    out[row, sites[rings - 1 - ring, column]] = _HALF_ROOT * (even - odd)
                else:
                    out[row, sites[ring, column]] = even


@compiled(fastmath=True)
def _add_squares(vectors: Array, variances: Array, total: Array) -> None:
    """Add to each ring's total, (J, rings), its squared eigenvectors times their variances, (waves, J, modes)."""
    for wave in range(len(variances)):
        for ring in range(vectors.shape[1]):
            for j in range(len(total)):
                share = variances.dtype.type(0.0)
                for mode in range(vectors.shape[2]):
                    share += variances[wave, j, mode] * vectors[wave, ring, mode] * vectors[wave, ring, mode]
                total[j, ring] += share


_in_use: WeakValueDictionary[tuple[bytes, float, float], ZonalKernel] = WeakValueDictionary()


def shared_zonal_kernel(positions: Array, range_: float, smoothness: float = 0.5) -> ZonalKernel:
    """The kernel that someone already holds for this grid, if any."""
    key = (sha256(positions.tobytes()).digest(), range_, smoothness)
    if (kernel := _in_use.get(key)) is None:
        rings = Rings.find(positions)
        assert rings is not None and not rings.repeats
        kernel = _in_use[key] = ZonalKernel(positions, range_, rings, smoothness)
    return kernel
