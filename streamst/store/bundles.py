"""Named arrays with JSON attributes: the form of the schema and of snapshots.

Zarr costs milliseconds for each array and a snapshot has hundreds, so they are packed end to end into one flat
array for each dtype.
"""

import io
import json
import os
import sys
from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any

import numpy as np

from streamst.maths.arrays import Array
from streamst.store.files import fill_checked, read_checked
from streamst.store.location import Location
from streamst.store.manifest import StoredFile
from streamst.store.zipped import dtype_name, locate_flat, storable, zip_flat


@dataclass(frozen=True)
class Bundle:
    """Numeric or bool arrays of any shape, and attributes that JSON can hold."""

    arrays: Mapping[str, Array]
    attrs: dict[str, Any] = field(default_factory=dict)

    @property
    def nbytes(self) -> int:
        return sum(np.asarray(values).nbytes for values in self.arrays.values())


def encode_bundle(bundle: Bundle) -> list[memoryview]:
    """The file's content in pieces, most of which are the bundle's own arrays."""
    parts: dict[str, list[Array]] = defaultdict(list)
    filled: dict[str, int] = defaultdict(int)
    table = []
    for name, values in bundle.arrays.items():
        array = storable(name, values)
        dtype = dtype_name(array.dtype)
        table.append({"name": name, "dtype": dtype, "offset": filled[dtype], "shape": list(array.shape)})
        parts[dtype].append(array)
        filled[dtype] += array.size
    # As text, because Zarr copies and indents nested attributes, which for a long table costs more than the arrays.
    return zip_flat(parts, {"table": json.dumps(table), "attrs": json.dumps(bundle.attrs)})


def decode_bundle(content: bytes) -> Bundle:
    bundle, buffers = _unfilled(io.BytesIO(content))
    for offset, buffer in buffers.items():
        buffer[:] = memoryview(content)[offset : offset + len(buffer)]
    return _native(bundle)


def read_bundle(location: Location, file: StoredFile, handle: io.FileIO | None = None) -> Bundle:
    """A checked file's bundle. With a handle on it, it is read straight into its arrays, and so is in memory once."""
    # The table is read before the checksum is known, so damage can raise anything. The plain read then names it.
    if handle:
        with suppress(Exception), Path(handle.name).open("rb") as own:
            bundle, buffers = _unfilled(own)
            if os.path.sameopenfile(own.fileno(), handle.fileno()) and fill_checked(handle, file, buffers):
                return _native(bundle)
    return decode_bundle(read_checked(location, file, handle))


def _unfilled(file: IO[bytes]) -> tuple[Bundle, dict[int, memoryview]]:
    """A file's bundle with no values yet, and the memory of each array by its offset in the file."""
    starts, attrs = locate_flat(file)
    arrays, buffers = {}, {}
    for entry in json.loads(attrs["table"]):
        # Views of one block would keep the whole snapshot alive for as long as any one array of it is.
        arrays[entry["name"]] = array = np.empty(entry["shape"], entry["dtype"])
        if array.size:
            buffers[starts[entry["dtype"]] + entry["offset"] * array.itemsize] = array.ravel().view(np.uint8).data
    return Bundle(arrays, json.loads(attrs["attrs"])), buffers


def _native(bundle: Bundle) -> Bundle:
    """Files are little-endian."""
    if sys.byteorder == "big":
        for array in bundle.arrays.values():
            array.byteswap(inplace=True)
    return bundle
