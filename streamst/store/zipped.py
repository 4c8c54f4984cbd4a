"""A Zarr 3 group as the bytes of a zip file.

Groups are built and read in memory, so that the bytes that are checksummed are the very bytes that are decoded.
Uncompressed ones, which may take gigabytes, are not copied to be written, and can be read straight into arrays.
"""

import io
import json
import struct
import zipfile
from collections.abc import Mapping, Sequence
from typing import IO, Any

import numpy as np

from streamst.maths.arrays import Array

_DTYPES = frozenset(
    {"bool", "float16", "float32", "float64", "complex64", "complex128"}
    | {f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)}
)


def storable(name: str, values: Array) -> Array:
    """Return the values in native byte order, refusing any type that Zarr could not hold exactly."""
    array = np.asarray(values)
    if array.dtype.name not in _DTYPES:
        raise TypeError(f"array {name!r} has dtype {array.dtype}; a store holds only bools and standard numbers")
    return array.astype(array.dtype.name, copy=False)


def zip_group(variables: Mapping[str, tuple[tuple[str, ...], Array]], attrs: dict[str, Any]) -> list[memoryview]:
    """Encode `name: (dimensions, values)` with one chunk for each array, since a file is always read whole."""
    import zarr
    from zarr.codecs import BloscCodec
    from zarr.storage import MemoryStore

    entries: dict[str, Any] = {}
    group = zarr.create_group(MemoryStore(entries), zarr_format=3, attributes=attrs)
    for name, (dimensions, values) in variables.items():
        array = group.create_array(
            name,
            shape=values.shape,
            dtype=values.dtype,
            chunks=tuple(max(1, length) for length in values.shape),
            dimension_names=dimensions,
            compressors=BloscCodec(cname="lz4", clevel=5, shuffle="shuffle"),
            config={"write_empty_chunks": True},
        )
        if values.size:
            array[...] = values
    return _zipped({key: [buffer.as_numpy_array()] for key, buffer in entries.items()})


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
    import zarr
    from zarr.storage import MemoryStore

    described: dict[str, Any] = {}
    group = zarr.create_group(MemoryStore(described), zarr_format=3, attributes=attrs)
    entries: dict[str, list[Array]] = {}
    for dtype, arrays in parts.items():
        size, dimensions = sum(array.size for array in arrays), (f"{dtype}_index",)
        group.create_array(
            dtype, shape=(size,), dtype=dtype, chunks=(max(1, size),), dimension_names=dimensions, compressors=None
        )
        if size:
            little = np.dtype(dtype).newbyteorder("<")
            entries[f"{dtype}/c/0"] = [np.ascontiguousarray(array, little).ravel() for array in arrays]
    return _zipped(entries | {key: [document.as_numpy_array()] for key, document in described.items()})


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
    """Decode the arrays and the attributes of a group."""
    import zarr
    from zarr.buffer.cpu import Buffer
    from zarr.storage import MemoryStore

    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        entries: dict[str, Any] = {key: Buffer.from_bytes(archive.read(key)) for key in archive.namelist()}
    group = zarr.open_group(MemoryStore(entries, read_only=True), mode="r", zarr_format=3, use_consolidated=False)
    return {name: np.asarray(array[...]) for name, array in group.arrays()}, dict(group.attrs)
