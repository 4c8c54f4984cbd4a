"""Files in TMPDIR, for what must be unpacked or downloaded before it can be read."""

import shutil
import tempfile
import weakref
from collections.abc import Iterable, Iterator
from io import BufferedIOBase
from pathlib import Path
from typing import IO

from streamst.archives.errors import decoding, scratch_space

_BLOCK_BYTES = 16 << 20
_SPARE_BYTES = 256 << 20


class ScratchFile:
    """A file in TMPDIR that lasts as long as this object."""

    def __init__(self, blocks: Iterable[bytes], task: str = "unpack the archive") -> None:
        with scratch_space(task):
            folder = tempfile.mkdtemp(prefix="streamst-")
            weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
            self.path = Path(folder) / "unpacked"
            with self.path.open("wb") as file:
                for block in blocks:
                    if file.tell() and shutil.disk_usage(folder).free < _SPARE_BYTES:
                        raise OSError(0, "too little space")
                    file.write(block)


def blocks_of(source: IO[bytes] | BufferedIOBase) -> Iterator[bytes]:
    while True:
        with decoding():
            if not (block := source.read(_BLOCK_BYTES)):
                return
        yield block
