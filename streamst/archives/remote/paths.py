"""A URL as a path: it has a name, may be a file or a folder, and can be listed and opened."""

import glob
import io
import re
from collections.abc import Iterator
from contextlib import suppress
from fnmatch import fnmatchcase
from functools import cached_property, partial
from pathlib import PurePosixPath
from typing import Literal, TypeGuard
from urllib.parse import unquote, urlsplit

from streamst import buckets
from streamst.archives.remote.ranges import PAGE_BYTES, RangedFile, RangedStream
from streamst.archives.remote.servers import Bucket, Denied, WebServer, check_download
from streamst.archives.scratch import ScratchFile, blocks_of
from streamst.errors import InputError

ZARR_MARKERS = ("zarr.json", ".zgroup", ".zarray")
Kind = Literal["file", "folder", "absent"]


def is_url(given: object) -> TypeGuard[str]:
    return isinstance(given, str) and given.lower().startswith((buckets.SCHEME, "http://", "https://"))


class RemotePath:
    """What a URL names, with those methods of `pathlib.Path` that readers use. As text it has no query or userinfo.

    It asks its server only when it must, and keeps to the first answer.
    """

    def __init__(
        self, server: Bucket | WebServer, key: str, parent: "RemotePath | None" = None, kind: Kind | None = None
    ) -> None:
        self.server, self.key, self.parent, self._known = server, key, parent, kind
        last = PurePosixPath(key if isinstance(server, Bucket) else unquote(key))
        self.name, self.stem, self.suffix = last.name, last.stem, last.suffix

    @classmethod
    def of(cls, url: str) -> "RemotePath":
        """The path of a URL. One that cannot be parsed is not repeated, since any part of it may be a password."""
        if buckets.is_bucket_url(url):
            if re.search(r"\?[\w-]+=", url):
                raise InputError("an s3:// URL takes no query; give keys and endpoint in the AWS settings")
            bucket, key = buckets.split_url(url)
            return cls(Bucket(bucket), key)
        try:
            parts = urlsplit(url)
            valid = parts.hostname and parts.hostname.encode("idna") and parts.port != 0
        except ValueError:
            valid = False
        if not valid:
            raise InputError("a URL has no valid host and port; in a password, write / as %2F, ? as %3F and # as %23")
        return cls(WebServer(url), parts.path.removeprefix("/"))

    def __str__(self) -> str:
        return f"{self.server.root}/{self.key}"

    __repr__ = __str__

    @property
    def identity(self) -> tuple[str, str]:
        """What tells two sources apart. It holds the query, and so is never shown."""
        return self.server.identity, self.key.rstrip("/")

    @property
    def url(self) -> str:
        """The URL whole, by which another process may open it. It is never shown."""
        return urlsplit(self.server.identity)._replace(path=f"/{self.key}").geturl()

    def key_of(self, name: str) -> str:
        return f"{self.key.rstrip('/')}/{name}".lstrip("/")

    def __truediv__(self, name: str) -> "RemotePath":
        absent = RemotePath(self.server, self.key_of(name), self, "absent")
        return self._children.get(name, absent) if self.is_dir() else absent

    def exists(self) -> bool:
        return self._kind != "absent"

    def is_file(self) -> bool:
        return self._kind == "file"

    def is_dir(self) -> bool:
        return self._kind == "folder"

    def has_bytes(self) -> bool:
        """Whether the server has a file of this name, whatever it holds."""
        return self._file is not None

    def is_fifo(self) -> bool:
        return False

    def iterdir(self) -> list["RemotePath"]:
        return list(self._children.values()) if self.is_dir() else []

    def matches(self) -> list["RemotePath"] | None:
        """What a pattern in a bucket matches, by the rules of `glob`, or None if this is no pattern."""
        if isinstance(self.server, WebServer) or not glob.has_magic(self.key):
            return None
        parts = self.key.split("/")
        fixed = next(at for at, part in enumerate(parts) if glob.has_magic(part))
        found = RemotePath(self.server, "/".join(parts[:fixed]), kind="folder")._glob(parts[fixed:])
        return sorted(found, key=str) or (None if self.exists() else [])

    def open(self, mode: Literal["rb"] = "rb", buffering: int = io.DEFAULT_BUFFER_SIZE) -> io.BufferedReader:
        return io.BufferedReader(RangedStream(self.file), buffering)

    def read_bytes(self) -> bytes:
        check_download(self.file.size)
        return self.file.read(0, self.file.size)

    def download(self) -> ScratchFile:
        """The whole file on disk, for a library that takes only a file's name."""
        check_download(self.file.size)
        if not self.file.downloaded:
            with self.open() as stream:
                self.file.downloaded = ScratchFile(blocks_of(stream), "download the archive")
        return self.file.downloaded

    @property
    def file(self) -> RangedFile:
        if self._file is None:
            raise InputError("there is no such file; check the path")
        return self._file

    @cached_property
    def _file(self) -> RangedFile | None:
        first = self.server.get(self.key, range(PAGE_BYTES))
        return first and RangedFile(partial(self.server.get, self.key), first)

    @cached_property
    def _kind(self) -> Kind:
        if self._known:
            return self._known
        if (not self.key or self.key.lower().endswith((".zarr", "/"))) and self._children:
            return "folder"
        try:
            file = self._file if self.key or isinstance(self.server, WebServer) else None
        except Denied:
            if self._children:
                return "folder"
            raise
        # For a folder, a server may send nothing, an empty file or a page that lists it.
        if not (file and file.size and not file.read(0, 256).lstrip().startswith(b"<")) and self._children:
            return "folder"
        return "file" if file else "absent"

    @cached_property
    def _children(self) -> dict[str, "RemotePath"]:
        """A web server cannot list a folder, so the only folder that is found on one is a Zarr, by its marker."""
        listing = self.server.listing(self.key) if isinstance(self.server, Bucket) else self._zarr_marker()
        return {
            name: RemotePath(self.server, self.key_of(name), self, "folder" if is_folder else "file")
            for name, is_folder in listing.items()
        }

    def _zarr_marker(self) -> dict[str, bool]:
        for name in ZARR_MARKERS:
            with suppress(Denied):
                file = RemotePath(self.server, self.key_of(name))._file
                if file and file.read(0, 256).lstrip().startswith(b"{"):
                    return {name: False}
        return {}

    def _glob(self, parts: list[str]) -> Iterator["RemotePath"]:
        if not parts:
            yield self
            return
        pattern, *rest = parts
        if pattern == "**":
            yield from self._glob(rest)
        for child in self.iterdir():
            if fnmatchcase(child.name, pattern) and (pattern.startswith(".") or not child.name.startswith(".")):
                yield from child._glob(parts if pattern == "**" else rest)
