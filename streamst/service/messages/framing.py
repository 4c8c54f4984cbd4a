"""A document of JSON values and flat arrays, to bytes and back, and the limits on what it may hold.

The limits on a stream's sites, variables and periods are those of `streamst.fields.limits`.
"""

import json
import struct
import zlib
from typing import Any

import numpy as np

from streamst.errors import InputError
from streamst.maths.arrays import Array

MAX_UNPACKED_BYTES = 64 * 2**20
MAX_JSON_BYTES = 16 * 2**20
MAX_NESTING = 8
MAX_CONTAINERS = 4096
MAX_KEYS = 8192
MAX_JSON_VALUES = 1_000_000
MAX_LIST = 2_000_000
MAX_COORDINATES = 64

_LONGEST_REASON = 600
MAGIC = b"\x89SST"
_WORD = struct.Struct("<I")
_DTYPES: dict[str, np.dtype] = {"float32": np.dtype("<f4"), "float64": np.dtype("<f8"), "int64": np.dtype("<i8")}
_NOT_STRUCTURE = bytes(set(range(256)) - set(b'"[]{}:,'))


class BadMessage(InputError):
    """A message cannot be used, and would not be however often it was read."""

    def __init__(self, reason: str) -> None:
        # A reason may quote the message, and must itself be fit for a log line or a header.
        shown = "".join(each if each.isprintable() else "?" for each in reason[:_LONGEST_REASON])
        super().__init__(shown + "…" * (len(reason) > _LONGEST_REASON))


def as_list(array: Array) -> list[Any]:
    return [None if each != each else each for each in array.tolist()]


def to_json(document: dict[str, Any]) -> bytes:
    return json.dumps(document, default=as_list, separators=(",", ":"), allow_nan=False).encode()


def to_binary(document: dict[str, Any]) -> bytes:
    blocks = []

    def set_aside(array: Array) -> dict[str, Any]:
        dtype = _DTYPES[array.dtype.name]
        # Like bytes of neighbouring numbers compress far better side by side.
        blocks.append(np.ascontiguousarray(array, dtype).view(np.uint8).reshape(-1, dtype.itemsize).T.tobytes())
        return {"$array": array.dtype.name, "count": array.size}

    header = json.dumps(document, default=set_aside, separators=(",", ":"), allow_nan=False).encode()
    packed = zlib.compress(b"".join([_WORD.pack(len(header)), header, *blocks]), 3)
    return MAGIC + _WORD.pack(zlib.crc32(packed)) + packed


def from_bytes(value: bytes) -> Any:
    if not value.startswith(MAGIC):
        return _parse(value, None)
    body = _unpack(value)
    end = 4 + int.from_bytes(body[:4], "little")
    if end > len(body):
        raise BadMessage("its header is longer than the whole message")
    blocks = _Blocks(memoryview(body)[end:])
    document = _parse(body[4:end], blocks)
    if blocks.rest:
        raise BadMessage(f"{len(blocks.rest):,} bytes follow its last array")
    return document


def _unpack(value: bytes) -> bytes:
    packed = value[8:]
    if value[4:8] != _WORD.pack(zlib.crc32(packed)):
        raise BadMessage("its checksum does not match; it was damaged or cut short")
    inflater = zlib.decompressobj()
    try:
        body = inflater.decompress(packed, MAX_UNPACKED_BYTES + 1)
    except zlib.error as error:
        raise BadMessage(f"it cannot be unpacked: {error}") from None
    if len(body) > MAX_UNPACKED_BYTES:
        raise BadMessage(f"it unpacks past the limit of {MAX_UNPACKED_BYTES >> 20} MiB; send smaller shards")
    if not inflater.eof or inflater.unused_data:
        raise BadMessage("it is not one whole zlib stream")
    return body


class _Blocks:
    """The arrays behind a header. Each is read once, so a header cannot make more of them than was unpacked."""

    def __init__(self, rest: memoryview) -> None:
        self.rest = rest

    def take(self, entry: dict[str, Any]) -> Array:
        dtype, count = _DTYPES.get(str(entry["$array"])), entry.get("count")
        if dtype is None or type(count) is not int or count < 0 or len(entry) != 2:
            raise BadMessage(f'an array needs "$array" ({", ".join(_DTYPES)}) and a whole "count", and nothing else')
        size = count * dtype.itemsize
        if size > len(self.rest):
            raise BadMessage("an array runs past the end of the message")
        planes, self.rest = np.frombuffer(self.rest[:size], np.uint8), self.rest[size:]
        return planes.reshape(dtype.itemsize, count).T.copy().view(dtype).ravel()


def _parse(text: bytes, blocks: _Blocks | None) -> Any:
    def build(pairs: list[tuple[str, Any]]) -> Any:
        entry = dict(pairs)
        if len(entry) < len(pairs):
            raise BadMessage("an object has the same key twice")
        return blocks.take(entry) if blocks and "$array" in entry else entry

    if len(text) > MAX_JSON_BYTES:
        raise BadMessage(f"its JSON is past the limit of {MAX_JSON_BYTES >> 20} MiB; send smaller shards")
    _check_structure(text)
    try:
        return json.loads(text.decode("utf-8-sig"), object_pairs_hook=build, parse_constant=_refuse_constant)
    except BadMessage:
        raise
    except ValueError as error:
        raise BadMessage(f"it is not valid JSON: {error}") from None


def _refuse_constant(word: str) -> None:
    raise BadMessage(f"it holds {word}, which is not JSON; write null for a value that is missing or infinite")


def _check_structure(text: bytes) -> None:
    """Runs before parsing, which would recurse, and spend some 60 bytes on each empty list, key or short text."""
    if b"\\" in text:
        text = text.replace(b"\\\\", b"").replace(b'\\"', b"")
    marks = np.frombuffer(text.translate(None, _NOT_STRUCTURE), np.uint8)
    quotes = marks == ord('"')
    outside = marks[~(quotes | np.logical_xor.accumulate(quotes))].tobytes()
    if outside.count(b":") > MAX_KEYS:
        raise BadMessage(f"its JSON has more than the limit of {MAX_KEYS:,} keys")
    if outside.count(b",") >= MAX_JSON_VALUES:
        raise BadMessage(f"its JSON has more than the limit of {MAX_JSON_VALUES:,} values; send smaller shards")
    brackets = np.frombuffer(outside.translate(None, b":,"), np.uint8)
    opening = (brackets == ord("[")) | (brackets == ord("{"))
    if np.where(opening[: 2 * MAX_CONTAINERS], 1, -1).cumsum().max(initial=0) > MAX_NESTING:
        raise BadMessage(f"its JSON is nested past the limit of {MAX_NESTING} levels")
    if len(brackets) > 2 * MAX_CONTAINERS:
        raise BadMessage(f"its JSON has more than the limit of {MAX_CONTAINERS:,} lists and objects")
