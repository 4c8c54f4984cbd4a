"""The files of a store's folder: their names, durable writes, and checked reads."""

import os
import re
import zlib
from collections.abc import Iterable, Mapping
from contextlib import suppress
from io import FileIO
from pathlib import Path

from streamst.errors import StoreError
from streamst.store.manifest import DATA_FILE, MANIFEST, StoredFile, checksum_of

PENDING = f"{MANIFEST}.pending"
LOCK = "writer.lock"
HOLDER = "writer.json"
# Some systems refuse to read 2 GiB at once.
_LONGEST_READ = 2**31 - 2**16
# So much is still in the processor's cache when it is checksummed.
_CACHED_READ = 2**20


class DamagedFile(StoreError):
    """A live file is missing, unreadable, or not what the manifest says."""

    def __init__(self, path: Path, problem: str) -> None:
        super().__init__(path, problem)
        self.finding = f"{path} is damaged: {problem}"

    def __str__(self) -> str:
        return f"{self.finding}; restore it from a backup, or replay into a new store"


def data_name(kind: str, generation: int, index: int) -> str:
    """The generation keeps a name from ever standing for two contents."""
    return f"{kind}-{generation:08d}-{index}.zarr.zip"


def generation_of(name: str) -> int:
    return int(name.split("-")[1])


def is_data(name: str) -> bool:
    return re.fullmatch(DATA_FILE, name) is not None


def names_in(folder: Path) -> set[str]:
    return {path.name for path in folder.iterdir()}


def write_synced(path: Path, *pieces: bytes | memoryview) -> None:
    with path.open("wb") as file:
        file.writelines(pieces)
        file.flush()
        os.fsync(file.fileno())


def sync_folder(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def discard(folder: Path, names: Iterable[str]) -> None:
    """Delete dead files. One that stays harms nothing, and the next writer tries again."""
    for name in names:
        with suppress(OSError):
            (folder / name).unlink()


def read_checked(handle: FileIO, path: Path, file: StoredFile) -> bytes:
    """The whole content, if it has the size and checksum on record. Threads may share the handle."""
    try:
        size = os.fstat(handle.fileno()).st_size
        if size != file.size:
            raise DamagedFile(path, f"it has {size} bytes, not {file.size}")
        content = b""
        while len(content) < size and (
            part := os.pread(handle.fileno(), min(size - len(content), _LONGEST_READ), len(content))
        ):
            content += part
    except OSError as error:
        raise DamagedFile(path, f"it cannot be read ({error.strerror})") from error
    if checksum_of(content) != file.checksum:
        raise DamagedFile(path, "its checksum does not match")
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
