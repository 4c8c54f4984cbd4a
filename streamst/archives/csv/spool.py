"""Numbers set aside while the tables are read, and the dense arrays that they end in. Both go to disk when large."""

import math
import tempfile
import weakref
from typing import Any, NamedTuple

import numpy as np
from xarray.backends import BackendArray
from xarray.core import indexing

from streamst.archives.errors import scratch_space
from streamst.maths.arrays import Array

MEMORY_BYTES = 32 << 20  # for the spool, and again for all the dense arrays
_TASK = "set a large table's numbers aside"
RECORD = np.dtype([("time", "i4"), ("site", "i4"), ("line", "u4"), ("value", "f8")])


class SpoolBatch(NamedTuple):
    """Where some records lie in a spool, in bytes."""

    offset: int
    size: int


class Spool:
    """Temporary storage for records and dense arrays: in memory while they are small, and then on disk."""

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(MEMORY_BYTES)  # noqa: SIM115
        self._room = MEMORY_BYTES

    def close(self) -> None:
        self._file.close()

    def write(self, times: Array, sites: Array, lines: Array, values: Array) -> SpoolBatch:
        records = np.empty(values.size, RECORD)
        records["time"], records["site"], records["line"], records["value"] = times, sites, lines, values
        with scratch_space(_TASK):
            offset = self._file.seek(0, 2)
            self._file.write(records.tobytes())
        return SpoolBatch(offset, records.nbytes)

    def read(self, batch: SpoolBatch) -> Array:
        self._file.seek(batch.offset)
        return np.frombuffer(self._file.read(batch.size), RECORD)

    def dense(self, shape: tuple[int, ...], fill: float, dtype: str = "f8") -> Array:
        size = math.prod(shape) * np.dtype(dtype).itemsize
        if size <= self._room:
            self._room -= size
            return np.full(shape, fill, dtype)
        block = np.full(1 << 17, fill, dtype).tobytes()
        with scratch_space(_TASK), tempfile.TemporaryFile() as file:
            for start in range(0, size, len(block)):  # written, as a full disk under a map would end the process
                file.write(block[: size - start])
            file.flush()
            return np.asarray(np.memmap(file, dtype, "r+", shape=shape))


def for_xarray(dense: Array, shape: tuple[int, ...]) -> Any:
    """A finished array from `Spool.dense`, for xarray. One on disk gives up its map, which takes address space."""
    return dense.reshape(shape) if dense.flags.owndata else indexing.LazilyIndexedArray(_OnDisk(dense, shape))


class _OnDisk(BackendArray):
    """A lazy, read-only array in a temporary file."""

    def __init__(self, values: Array, shape: tuple[int, ...]) -> None:
        self.shape, self.dtype = shape, values.dtype
        with scratch_space(_TASK):
            self._file = tempfile.TemporaryFile()  # noqa: SIM115
            weakref.finalize(self, self._file.close)
            self._file.write(values.data)
            self._file.flush()

    def __deepcopy__(self, _: object) -> "_OnDisk":
        return self  # it never changes

    def __getitem__(self, key: Any) -> Any:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.BASIC, self._read)

    def _read(self, key: tuple[Any, ...]) -> Array:
        chosen, step = np.arange(self.shape[0])[key[0]], math.prod(self.shape[1:]) * self.dtype.itemsize
        first, end = (int(chosen.min()), int(chosen.max()) + 1) if chosen.size else (0, 0)
        self._file.seek(first * step)
        block = np.frombuffer(self._file.read((end - first) * step), self.dtype).reshape(end - first, *self.shape[1:])
        return np.array(block[chosen - first, *key[1:]])
