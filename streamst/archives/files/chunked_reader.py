"""Read one variable step by step, in bounded memory, decompressing each chunk once."""

import math
import tempfile
from collections.abc import Callable, Iterator
from itertools import product
from typing import TYPE_CHECKING

import numpy as np

from streamst.archives.cf.era5 import EXPVER, merge_versions
from streamst.archives.errors import decoding
from streamst.errors import WriteError
from streamst.maths.arrays import Array

if TYPE_CHECKING:
    import xarray as xr

BLOCK_BYTES = 4 << 20  # the usual size of a read
SLAB_BYTES = 32 << 20  # the most that is held so as to read whole chunks


class StepReader:
    """Reads `variable` as rows of sites, flattened in the order of `dims`. Any others but `expver` have length 1."""

    def __init__(
        self, variable: "xr.Variable", time_dim: str | None, dims: tuple[str, ...], mask: Callable[[Array], Array]
    ) -> None:
        self._mask = mask
        self._variable, self._time_dim, self._dims = variable, time_dim, dims
        self._shape = tuple(variable.sizes[dim] for dim in dims)
        self._dtype = np.result_type(np.float32, variable.dtype)
        self._chunks = variable.encoding.get("preferred_chunks") or {}
        if variable.chunks:
            self._chunks = {dim: max(sizes) for dim, sizes in variable.chunksizes.items()}

    def read(self, steps: Array) -> Iterator[Array]:
        """One row for each of `steps`, which index the time axis."""
        step_bytes = math.prod(self._shape) * self._dtype.itemsize
        depth = self._chunks.get(self._time_dim, 1)
        length = depth * max(1, BLOCK_BYTES // (depth * step_bytes))
        for run in np.split(steps, np.flatnonzero(np.diff(steps // length)) + 1):
            span = slice(int(run.min()), int(run.max()) + 1)
            if (span.stop - span.start) * step_bytes > max(SLAB_BYTES, step_bytes):
                yield from self._through_disk(span, run - span.start, max(1, BLOCK_BYTES // step_bytes))
            else:
                block = self._load(span, {}).reshape(span.stop - span.start, -1)
                yield from (block[step] for step in (run - span.start).tolist())

    def _load(self, span: slice, window: dict[str, slice]) -> Array:
        order = self._dims if self._time_dim is None else (self._time_dim, *self._dims)
        versions = (EXPVER,) if EXPVER in self._variable.dims else ()
        index: dict[str, slice | int] = {str(dim): 0 for dim in self._variable.dims if dim not in (*order, *versions)}
        index |= window if self._time_dim is None else {**window, self._time_dim: span}
        with decoding():
            piece = self._variable.isel(index)
            values = np.asarray(piece.values)
        values = values.transpose(piece.get_axis_num((*versions, *order)))
        values = self._mask(np.ascontiguousarray(values, dtype=self._dtype))
        return merge_versions(values) if versions else values

    def _through_disk(self, span: slice, steps: Array, length: int) -> Iterator[Array]:
        """For chunks that are long in time: unpack them tile by tile to a scratch file, then read across the tiles."""
        depth = span.stop - span.start
        try:
            with tempfile.TemporaryFile() as scratch:
                tiles = []
                for window in self._windows(depth):
                    tile = self._load(span, dict(zip(self._dims, window, strict=True)))
                    tiles.append((window, scratch.tell(), tile.shape[1:], tile[0].nbytes))
                    scratch.write(tile.data)
                    del tile
                for run in np.split(steps, np.flatnonzero(np.diff(steps // length)) + 1):
                    first, count = int(run.min()), int(np.ptp(run)) + 1
                    block = np.empty((count, *self._shape), self._dtype)
                    for window, offset, shape, row_bytes in tiles:
                        scratch.seek(offset + first * row_bytes)
                        rows = np.frombuffer(scratch.read(count * row_bytes), self._dtype)
                        block[:, *window] = rows.reshape(count, *shape)
                    yield from (block[step].ravel() for step in (run - first).tolist())
        except OSError as error:
            raise WriteError(
                f"cannot unpack the archive's long chunks in {tempfile.gettempdir()} ({error.strerror}); "
                "free some space there, or set TMPDIR to a larger disk"
            ) from error

    def _windows(self, depth: int) -> Iterator[tuple[slice, ...]]:
        """Tiles of whole chunks, each as near the size of a block as its chunks allow."""
        sizes = [min(self._chunks.get(dim, size), size) for dim, size in zip(self._dims, self._shape, strict=True)]
        for axis in reversed(range(len(sizes))):
            room = BLOCK_BYTES // (depth * math.prod(sizes) * self._dtype.itemsize)
            sizes[axis] = min(self._shape[axis], sizes[axis] * max(1, room))
        spans = zip(self._shape, sizes, strict=True)
        return product(*([slice(start, start + size) for start in range(0, total, size)] for total, size in spans))
