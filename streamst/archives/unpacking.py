"""NetCDF and GRIB inside gzip, as from CRU, or inside zip, as from Copernicus."""

import gzip
import shutil
import tempfile
import weakref
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from streamst.archives.finding import is_sidecar
from streamst.archives.formats import decoding, kind_of
from streamst.errors import InputError, WriteError

_SPARE_BYTES = 256 << 20


class ScratchFile:
    """A file in TMPDIR that lasts as long as this object."""

    def __init__(self, source: IO[bytes] | gzip.GzipFile) -> None:
        try:
            folder = tempfile.mkdtemp(prefix="streamst-")
            weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
            self.path = Path(folder) / "unpacked"
            with self.path.open("wb") as file:
                while True:
                    with decoding():
                        if not (block := source.read(16 << 20)):
                            break
                    if file.tell() and shutil.disk_usage(folder).free < _SPARE_BYTES:
                        raise OSError(0, "too little space")
                    file.write(block)
        except OSError as error:
            raise WriteError(
                f"cannot unpack the archive in {tempfile.gettempdir()} ({error.strerror}); "
                "free some space there, or set TMPDIR to a larger disk"
            ) from error


def unpacked(name: str, path: Path, notes: list[str]) -> Iterator[tuple[str, Path, ScratchFile | None]]:
    """The files that `path` holds, or itself, each with its name and what keeps it on disk."""
    with decoding():
        magic = b""
        if path.is_file():
            with path.open("rb") as file:
                magic = file.read(4)
    if magic.startswith(b"\x1f\x8b"):
        with gzip.open(path) as stream:
            scratch = ScratchFile(stream)
        yield name, scratch.path, scratch
    elif magic == b"PK\x03\x04":
        yield from _members(name, path, notes)
    else:
        yield name, path, None


def _members(name: str, path: Path, notes: list[str]) -> list[tuple[str, Path, ScratchFile]]:
    found = []
    with decoding():
        bundle = zipfile.ZipFile(path)
    with bundle:
        for member in bundle.infolist():
            if member.is_dir() or is_sidecar(member.filename):
                continue
            if Path(member.filename).suffix.lower().startswith((".nc", ".grib", ".grb")):
                with decoding():
                    stream = bundle.open(member)
                with stream:
                    scratch = ScratchFile(stream)
                if kind_of(scratch.path) not in ("netcdf", "grib"):
                    raise InputError(f"{member.filename} in it is not NetCDF or GRIB; fetch it again")
                found.append((f"{name}/{member.filename}", scratch.path, scratch))
            else:
                notes.append(f"{name}: passed over {member.filename}, which is not NetCDF or GRIB")
    if not found:
        raise InputError("is a workbook, or a zip file with no NetCDF or GRIB; save the sheet as CSV, or unpack it")
    return found
