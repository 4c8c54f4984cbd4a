"""Files in TMPDIR, for what must be unpacked or downloaded before it can be read, and the limit on unpacking."""

import gzip
import io
import shutil
import tempfile
import weakref
import zipfile
from collections.abc import Iterable, Iterator
from io import BufferedIOBase
from pathlib import Path
from typing import IO, Any

from streamst.archives.errors import decoding, scratch_space
from streamst.errors import InputError

_BLOCK_BYTES = 16 << 20
_SPARE_BYTES = 256 << 20
# A file may unpack to the larger of these. Tables shrink 3 to 30 times, and deflate can reach 1,032.
ALWAYS_UNPACKED_BYTES = 128 << 20
MOST_EXPANSION = 200


class ScratchFile:
    """A file in TMPDIR that lasts as long as this object."""

    def __init__(self, blocks: Iterable[bytes], task: str = "unpack the archive") -> None:
        with scratch_space(task):
            self.path = self._place()
            _write(self.path, blocks)

    def _place(self) -> Path:
        folder = tempfile.mkdtemp(prefix="streamst-")
        weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        return Path(folder) / "unpacked"


class ScratchFolder(ScratchFile):
    """The same for all that lies in a zip under `root`, which is empty or ends with a slash."""

    def __init__(self, bundle: zipfile.ZipFile, root: str) -> None:
        with scratch_space("unpack the archive"):
            self.path = self._place()
            for member in bundle.infolist():
                if member.is_dir() or not member.filename.startswith(root):
                    continue
                target = self.path / member.filename.removeprefix(root)
                if ".." in target.parts[len(self.path.parts) :] or self.path not in target.parents:
                    raise InputError(f"{member.filename} in it lies outside its folder; zip it again")
                with decoding():
                    target.parent.mkdir(parents=True, exist_ok=True)
                    stream = bundle.open(member)
                with stream:
                    _write(target, blocks_of(stream))


def _write(path: Path, blocks: Iterable[bytes]) -> None:
    with path.open("wb") as file:
        for block in blocks:
            if file.tell() and shutil.disk_usage(path.parent).free < _SPARE_BYTES:
                raise OSError(0, "too little space")
            file.write(block)


def blocks_of(source: IO[bytes] | BufferedIOBase) -> Iterator[bytes]:
    while True:
        with decoding():
            if not (block := source.read(_BLOCK_BYTES)):
                return
        yield block


def check_unpacked(size: int, packed: int) -> None:
    """Refuse a file of `packed` bytes that declares, or has given, `size` bytes."""
    if size > max(ALWAYS_UNPACKED_BYTES, MOST_EXPANSION * packed):
        raise InputError(
            f"unpacks past the limit, which is {ALWAYS_UNPACKED_BYTES >> 20} MiB or, if more, {MOST_EXPANSION} times "
            "its size; if you trust it, unpack it yourself and give what it holds"
        )


def open_zip(packed: IO[bytes]) -> zipfile.ZipFile:
    """A zip that is within the limit. Its sizes cannot lie: `zipfile` stops at each, and then its checksum fails."""
    size = packed.seek(0, io.SEEK_END)
    bundle = zipfile.ZipFile(packed)
    check_unpacked(sum(member.file_size for member in bundle.infolist()), size)
    return bundle


class LimitedGzip(gzip.GzipFile):
    """A gzip stream that counts its bytes against the limit, as it declares no size that can be trusted."""

    def __init__(self, packed: IO[bytes]) -> None:
        super().__init__(fileobj=packed, mode="rb")
        self._packed, self._size = packed, 0
        if packed.seekable():
            self._size = packed.seek(0, io.SEEK_END)
            packed.seek(0)

    def read(self, size: Any = -1) -> bytes:
        if size is None or size < 0:
            return b"".join(iter(lambda: self.read(_BLOCK_BYTES), b""))
        return self._counted(super().read(size))

    def read1(self, size: int = -1) -> bytes:
        return self._counted(super().read1(size))

    def check_start(self) -> None:
        """Run ahead for as long as the stream expands too much, so that it is refused before any of it is parsed."""
        while self.read(1 << 20) and self.tell() > MOST_EXPANSION // 2 * self._packed.tell():
            pass

    def _counted(self, block: bytes) -> bytes:
        if self._size:  # a pipe has none
            check_unpacked(self.tell(), self._size)
        return block
