"""A Zarr on a server, as a store for the Zarr library.

Zarr reads an absent chunk as fill values, so a chunk is called absent only if the server says just that, and its array
is still as it was.
"""

import asyncio
import json
from collections import Counter
from collections.abc import AsyncIterator, Iterable
from typing import NoReturn

from zarr.abc.store import ByteRequest, OffsetByteRequest, RangeByteRequest, Store
from zarr.core.buffer import Buffer, BufferPrototype, default_buffer_prototype

from streamst.archives.remote.paths import ZARR_MARKERS, RemotePath
from streamst.archives.remote.servers import CHANGED, Bucket, Reply
from streamst.errors import InputError

_METADATA = {*ZARR_MARKERS, ".zattrs", ".zmetadata"}


class RemoteZarr(Store):
    """A read-only store. Consolidated metadata may be stale, and serves only to list what a web server cannot."""

    supports_writes = supports_deletes = False
    supports_listing = True

    def __init__(self, root: RemotePath) -> None:
        super().__init__(read_only=True)
        self._root = root
        self._metadata: dict[str, Reply | None] = {}
        self._shards: dict[str, RemotePath] = {}
        self._under_way = Counter[str]()  # requests for the chunks of each array
        self._listed = None if isinstance(root.server, Bucket) else self._consolidated()

    def __eq__(self, other: object) -> bool:
        return self is other

    def __str__(self) -> str:
        return str(self._root)

    async def get(
        self, key: str, prototype: BufferPrototype | None = None, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        if key.rpartition("/")[2] in _METADATA:
            data = await asyncio.to_thread(self._described, key)
        else:
            data = await self._chunk(key, byte_range)
        return None if data is None else (prototype or default_buffer_prototype()).buffer.from_bytes(data)

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> list[Buffer | None]:
        return [await self.get(key, prototype, byte_range) for key, byte_range in key_ranges]

    async def exists(self, key: str) -> bool:
        return await self.get(key) is not None

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        parts = [part for part in prefix.split("/") if part]
        if self._listed is None:
            folder = self._root
            for part in parts:
                folder /= part
            names = {each.name for each in await asyncio.to_thread(folder.iterdir) if each.is_dir()}
        else:
            paths = (key.split("/")[:-1] for key in self._listed)
            names = {path[-1] for path in paths if path and path[:-1] == parts}
        for name in sorted(names):
            yield name

    def _unsupported(self, *_: object) -> NoReturn:
        raise NotImplementedError

    set = delete = list = list_prefix = _unsupported  # type: ignore[assignment]

    async def _chunk(self, key: str, byte_range: ByteRequest | None) -> bytes | None:
        """A chunk or part of a shard. The last of those that are fetched together checks that their array stands."""
        array = self._array_of(key)
        self._under_way[array] += 1
        try:
            data = await asyncio.to_thread(self._bytes_of, key, byte_range)
        except InputError as error:
            raise InputError(f"its chunk {key} cannot be fetched: {error}") from None
        finally:
            self._under_way[array] -= 1
        if not self._under_way[array] and await asyncio.to_thread(self._whole, array) != self._metadata[array]:
            raise InputError(CHANGED)
        return data

    def _bytes_of(self, key: str, byte_range: ByteRequest | None) -> bytes | None:
        if byte_range is None:
            return _body(self._whole(key))
        shard = self._shards.setdefault(key, RemotePath(self._root.server, self._root.key_of(key)))
        if not shard.has_bytes():
            return None
        size = shard.file.size
        if isinstance(byte_range, RangeByteRequest):
            return shard.file.read(byte_range.start, byte_range.end)
        start = byte_range.offset if isinstance(byte_range, OffsetByteRequest) else max(0, size - byte_range.suffix)
        return shard.file.read(start, size)

    def _array_of(self, key: str) -> str:
        """The key of the metadata of a chunk's array, which Zarr has read by now."""
        folders = (key[: at + 1] for at, letter in enumerate(key) if letter == "/")
        keys = [folder + name for folder in folders for name in ("zarr.json", ".zarray")]
        return next(each for each in reversed(keys) if self._metadata.get(each))

    def _described(self, key: str) -> bytes | None:
        if self._listed is not None and key not in self._listed:
            return None
        if key not in self._metadata:
            self._metadata[key] = self._whole(key)
        if self._listed is not None and not self._metadata[key]:
            raise InputError(f"its consolidated metadata lists {key}, which is not there; upload it again")
        return _body(self._metadata[key])

    def _whole(self, key: str) -> Reply | None:
        return self._root.server.get(self._root.key_of(key))

    def _consolidated(self) -> frozenset[str]:
        """The keys of all the metadata."""
        if (marker := self._root / "zarr.json").is_file():
            if nodes := (json.loads(marker.read_bytes()).get("consolidated_metadata") or {}).get("metadata"):
                return frozenset(["zarr.json", *(f"{name}/zarr.json" for name in nodes)])
        elif text := _body(self._whole(".zmetadata")):
            return frozenset(json.loads(text)["metadata"])
        raise InputError(
            "a web server cannot list a Zarr's variables, and this one has no consolidated metadata; "
            "add that with zarr.consolidate_metadata, or give an s3:// URL"
        )


def _body(reply: Reply | None) -> bytes | None:
    if reply is None:
        return None
    return reply.body if isinstance(reply.body, bytes) else reply.body.path.read_bytes()
