"""The files of a store: their names, and checked reads."""

import os
import re
import secrets
import zlib
from collections.abc import Mapping
from io import FileIO

from streamst.errors import StoreError
from streamst.store.location import Location
from streamst.store.manifest import DATA_FILE, MANIFEST, StoredFile, checksum_of

PENDING = f"{MANIFEST}.pending"
# The mark of a copy that has yet to get its manifest.
COPYING = "copy.pending"
LOCK = "writer.lock"
HOLDER = "writer.json"
# The suffix of a user's edit that waits for the store's writer.
EDIT = ".edit"
# Some systems refuse to read 2 GiB at once.
_LONGEST_READ = 2**31 - 2**16
# So much is still in the processor's cache when it is checksummed.
_CACHED_READ = 2**20


class DamagedFile(StoreError):
    """A live file is missing, unreadable, or not what the manifest says."""

    def __init__(self, path: str, problem: str) -> None:
        super().__init__(path, problem)
        self.finding = f"{path} is damaged: {problem}"

    def __str__(self) -> str:
        return f"{self.finding}; restore it from a backup, or replay into a new store"


def data_name(kind: str, generation: int, index: int) -> str:
    """The random part keeps a name from ever standing for two contents, even if two writers make one generation."""
    return f"{kind}-{generation:08d}-{index:05d}{secrets.randbelow(10**12):012d}.zarr.zip"


def generation_of(name: str) -> int:
    return int(name.split("-")[1])


def is_data(name: str) -> bool:
    return re.fullmatch(DATA_FILE, name) is not None


def read_checked(location: Location, file: StoredFile, handle: FileIO | None = None) -> bytes:
    """The whole content, if it has the size and checksum on record. Threads may share a handle on the file."""
    where = f"{location}/{file.name}"
    try:
        content = location.read(file.name) if handle is None else _all_of(handle)
    except FileNotFoundError:
        raise DamagedFile(where, "it is missing") from None
    except OSError as error:
        raise DamagedFile(where, f"it cannot be read ({error.strerror})") from error
    if len(content) != file.size:
        raise DamagedFile(where, f"it has {len(content)} bytes, not {file.size}")
    if checksum_of(content) != file.checksum:
        raise DamagedFile(where, "its checksum does not match")
    return content


def _all_of(handle: FileIO) -> bytes:
    content, size = b"", os.fstat(handle.fileno()).st_size
    while len(content) < size and (
        part := os.pread(handle.fileno(), min(size - len(content), _LONGEST_READ), len(content))
    ):
        content += part
    return content


def fill_checked(handle: FileIO, file: StoredFile, buffers: Mapping[int, memoryview]) -> bool:
    """Fill each buffer from its offset, and say whether the whole file has the size and checksum on record."""
    descriptor, position, checksum = handle.fileno(), 0, 0
    for offset, buffer in [*sorted(buffers.items()), (file.size, memoryview(b""))]:
        if not position <= offset <= file.size:
            return False
        checksum = zlib.crc32(os.pread(descriptor, offset - position, position), checksum)
        for start in range(0, len(buffer), _CACHED_READ):
            part = buffer[start : start + _CACHED_READ]
            if os.preadv(descriptor, [part], offset + start) != len(part):
                return False
            checksum = zlib.crc32(part, checksum)
        position = offset + len(buffer)
    return os.fstat(descriptor).st_size == file.size and f"{checksum:08x}" == file.checksum
