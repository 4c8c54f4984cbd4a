"""A Zarr 3 group as the bytes of a zip file.

Groups are built and read in memory, so that the bytes that are checksummed are the very bytes that are decoded.
Uncompressed ones, which may take gigabytes, are not copied to be written, and can be read straight into arrays.
With one chunk for each array the format is a few lines, whereas the Zarr library takes longer to import than a commit
takes to write. The tests read these files with it.
"""

import io
import json
import struct
import zipfile
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from operator import attrgetter
from typing import IO, Any

import numpy as np

from streamst.maths.arrays import Array

_DTYPES = frozenset(
    {"bool", "float16", "float32", "float64", "complex64", "complex128"}
    | {f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)}
)
_BLOSC: dict[str, Any] = {"cname": "lz4", "clevel": 5, "shuffle": "shuffle", "blocksize": 0}
# NumPy takes microseconds to spell a dtype's name, and every row of a series is asked for its own.
dtype_name: Callable[[np.dtype], str] = cache(attrgetter("name"))


def storable(name: str, values: Array) -> Array:
    """Return the values in native byte order, refusing any type that Zarr could not hold exactly."""
    array = np.asarray(values)
    if dtype_name(array.dtype) not in _DTYPES:
        raise TypeError(f"array {name!r} has dtype {array.dtype}; a store holds only bools and standard numbers")
    return array if array.dtype.isnative else array.astype(array.dtype.name)


def zip_group(variables: Mapping[str, tuple[tuple[str, ...], Array]], attrs: dict[str, Any]) -> list[memoryview]:
    """Encode `name: (dimensions, values)` with one chunk for each array, since a file is always read whole."""
    from numcodecs import Blosc

    compressor = Blosc(_BLOSC["cname"], _BLOSC["clevel"], Blosc.SHUFFLE)
    entries = {"zarr.json": _document(node_type="group", attributes=attrs)}
    for name, (dimensions, values) in variables.items():
        entries[f"{name}/zarr.json"] = _array_document(values.shape, values.dtype, dimensions, compressed=True)
        if values.size:
            entries[_chunk_key(name, values.ndim)] = [np.frombuffer(compressor.encode(_flat(values)), np.uint8)]
    return _zipped(entries)


def _array_document(shape: Sequence[int], dtype: np.dtype, dimensions: Sequence[str], compressed: bool) -> list[Array]:
    """The metadata of an array that is one chunk."""
    codecs: list[object] = [{"name": "bytes", "configuration": {"endian": "little"}}]
    if compressed:
        codecs.append({"name": "blosc", "configuration": {"typesize": dtype.itemsize, **_BLOSC}})
    return _document(
        node_type="array",
        shape=shape,
        data_type=dtype.name,
        chunk_grid={"name": "regular", "configuration": {"chunk_shape": [max(1, length) for length in shape]}},
        chunk_key_encoding={"name": "default", "configuration": {"separator": "/"}},
        fill_value=[0.0, 0.0] if dtype.kind == "c" else dtype.type(0).item(),
        codecs=codecs,
        attributes={},
        dimension_names=dimensions,
    )


def _document(**metadata: object) -> list[Array]:
    return [np.frombuffer(json.dumps({"zarr_format": 3, **metadata}).encode(), np.uint8)]


def _chunk_key(name: str, ndim: int) -> str:
    return f"{name}/c{'/0' * ndim}"


def _flat(values: Array) -> Array:
    return np.ascontiguousarray(values, values.dtype.newbyteorder("<")).ravel()


class _Pieces(io.RawIOBase):
    """A file that keeps what it is given, uncopied. A zip writer goes back only to replace a whole header."""

    def __init__(self) -> None:
        self.written: dict[int, memoryview] = {}
        self._position = 0

    def tell(self) -> int:
        return self._position

    def seek(self, offset: int, whence: int = 0) -> int:
        self._position = offset
        return offset

    def write(self, piece: Any) -> int:
        if len(piece):
            self.written[self._position] = memoryview(piece)
            self._position += len(piece)
        return len(piece)


def zip_flat(parts: Mapping[str, Sequence[Array]], attrs: dict[str, Any]) -> list[memoryview]:
    """The pieces of a group with one flat, uncompressed array for each dtype, made of these parts end to end."""
    entries = {"zarr.json": _document(node_type="group", attributes=attrs)}
    for dtype, arrays in parts.items():
        size = sum(array.size for array in arrays)
        entries[f"{dtype}/zarr.json"] = _array_document([size], np.dtype(dtype), [f"{dtype}_index"], compressed=False)
        if size:
            entries[_chunk_key(dtype, 1)] = [_flat(array) for array in arrays]
    return _zipped(entries)


def _zipped(entries: Mapping[str, Sequence[Array]]) -> list[memoryview]:
    """The pieces of a zip file, each of whose entries is some flat arrays end to end."""
    file = _Pieces()
    with zipfile.ZipFile(file, "w") as archive:
        for key in sorted(entries):
            info = zipfile.ZipInfo(key)  # with a fixed date, so that equal groups give equal bytes
            info.file_size = sum(array.nbytes for array in entries[key])
            with archive.open(info, "w") as entry:
                for array in entries[key]:
                    entry.write(array.view(np.uint8).data)
    return list(file.written.values())


def locate_flat(file: IO[bytes]) -> tuple[dict[str, int], dict[str, Any]]:
    """Where each array of such a group begins, unless it is empty, and the group's attributes."""
    starts = {}
    with zipfile.ZipFile(file) as archive:
        for info in archive.infolist():
            if info.filename.endswith("/c/0"):
                # An entry's header is 30 bytes, and ends with the lengths of the two fields that follow it.
                file.seek(info.header_offset + 26)
                header = 30 + sum(struct.unpack("<HH", file.read(4)))
                starts[info.filename.removesuffix("/c/0")] = info.header_offset + header
        return starts, json.loads(archive.read("zarr.json"))["attributes"]


def unzip_group(content: bytes) -> tuple[dict[str, Array], dict[str, Any]]:
    """Decode the arrays and the attributes of a group that `zip_group` made."""
    from numcodecs import Blosc

    arrays = {}
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        for name in (key.removesuffix("/zarr.json") for key in archive.namelist() if key.endswith("/zarr.json")):
            metadata = json.loads(archive.read(f"{name}/zarr.json"))
            values = np.empty(metadata["shape"], np.dtype(metadata["data_type"]).newbyteorder("<"))
            if values.size:
                Blosc().decode(archive.read(_chunk_key(name, values.ndim)), values)
            arrays[name] = values.astype(metadata["data_type"], copy=False)
        return arrays, json.loads(archive.read("zarr.json"))["attributes"]
