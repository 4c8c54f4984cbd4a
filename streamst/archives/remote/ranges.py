"""A file on a server, read by ranges of bytes, all of which are known to come from one version of it."""

import io
import threading
from collections import OrderedDict
from collections.abc import Callable
from typing import Any

from streamst.archives.remote.servers import CHANGED, Reply
from streamst.archives.scratch import ScratchFile
from streamst.errors import InputError, StreamstError

PAGE_BYTES = 16 << 10  # the least that is asked for; HDF5's headers and indexes come in pieces of a few KiB
_MOST_AHEAD = 512  # pages, or 8 MiB
_MOST_KEPT = 2048  # pages of all files together, or 32 MiB

_pages: OrderedDict[tuple[object, int], bytes] = OrderedDict()
_pages_lock = threading.Lock()


class RangedFile:
    """A file whose `first` page has come. While reads follow on from one another, each request is twice the last."""

    def __init__(self, get: Callable[[range], Reply | None], first: Reply) -> None:
        self._get, self._version, self.size = get, first.version, first.size
        self._token = object()
        self._last = range(1)  # the pages of the last request
        self._failure: StreamstError | None = None
        self.downloaded: ScratchFile | None = None
        self._keep(0, first)

    def read(self, start: int, stop: int) -> bytes:
        self.check()
        stop = min(stop, self.size)
        if start >= stop:
            return b""
        wanted = range(start // PAGE_BYTES, (stop - 1) // PAGE_BYTES + 1)
        pages = {page: self._kept(page) for page in wanted}
        if not self.downloaded and (absent := [page for page in wanted if not pages[page]]):
            try:
                pages |= self._fetch(absent[0], absent[-1] + 1)
            except StreamstError as error:
                self._failure = error
                raise
        if self.downloaded:
            with self.downloaded.path.open("rb") as file:
                file.seek(start)
                return file.read(stop - start)
        offset = wanted.start * PAGE_BYTES
        return b"".join(pages[page] for page in wanted)[start - offset : stop - offset]

    def check(self) -> None:
        """Raise any failure again, since a format's library may have taken it to mean that something is absent."""
        if self._failure:
            raise self._failure

    def _fetch(self, first: int, stop: int) -> dict[int, bytes]:
        if first == self._last.stop:
            furthest = first + min(2 * len(self._last), _MOST_AHEAD)
            while stop < furthest and not self._kept(stop):
                stop += 1
        self._last = range(first, stop)
        reply = self._get(range(first * PAGE_BYTES, min(stop * PAGE_BYTES, self.size)))
        if reply is None or reply.version != self._version:
            raise InputError(CHANGED)
        return self._keep(first, reply)

    def _kept(self, page: int) -> bytes:
        with _pages_lock:
            if (key := (self._token, page)) in _pages:
                _pages.move_to_end(key)
            return _pages.get(key, b"")

    def _keep(self, first: int, reply: Reply) -> dict[int, bytes]:
        if isinstance(reply.body, ScratchFile):
            self.downloaded = reply.body
            return {}
        starts = range(0, len(reply.body), PAGE_BYTES)
        pages = {page: reply.body[at : at + PAGE_BYTES] for page, at in enumerate(starts, first)}
        with _pages_lock:
            _pages.update({(self._token, page): data for page, data in pages.items()})
            while len(_pages) > _MOST_KEPT:
                _pages.popitem(last=False)
        return pages


class RangedStream(io.RawIOBase):
    """A position in a `RangedFile`, as Python's readers expect one."""

    def __init__(self, file: RangedFile) -> None:
        self._file, self._position = file, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        position = offset + (0, self._position, self._file.size)[whence]
        if position < 0:
            raise OSError("a seek before the start of the file")
        self._position = position
        return position

    def readinto(self, buffer: Any) -> int:
        data = self._file.read(self._position, self._position + len(buffer))
        memoryview(buffer).cast("B")[: len(data)] = data
        self._position += len(data)
        return len(data)

    def readall(self) -> bytes:
        start, self._position = self._position, self._file.size
        return self._file.read(start, self._position)
