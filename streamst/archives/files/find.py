"""Find the data files in folders and globs, and inside gzip (as from CRU) or zip (as from Copernicus)."""

import glob
import gzip
import os
import re
import shutil
import tempfile
import weakref
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO

from streamst.archives.errors import decoding, reading, scratch_space
from streamst.archives.files.detect import GZIP_MAGIC, ZIP_MAGIC, first_bytes, is_zarr, kind_of
from streamst.archives.options import ReadOptions
from streamst.errors import InputError

_TABLES = {".csv", ".tsv", ".txt", ".dat", ".tab"}
_FIELDS = {".nc", ".nc3", ".nc4", ".cdf", ".grib", ".grib1", ".grib2", ".grb", ".grb1", ".grb2", ".zip"}
_PROSE = re.compile(r"(read_?me|licen[cs]e|citation|changelog|md5sums?|sha\d+sums?|checksums?)(\b|_)", re.IGNORECASE)
_SPARE_BYTES = 256 << 20


def list_sources(given: Sequence[object], options: ReadOptions, notes: list[str]) -> list[object]:
    """The sources to open: each data file once, as text, and each object."""
    if not given:
        raise InputError("no archive was given; name at least one file or folder")
    items: dict[object, object] = {}
    for item in given:
        if not isinstance(item, str | os.PathLike):
            items[id(item)] = item
            continue
        name = os.fspath(item)
        # A shell expands a glob before it gets here.
        if len(given) > 1 and os.path.isfile(name) and (_is_sidecar(name) or name == options.sites):  # noqa: PTH113
            notes.append(f"passed over {name}, as not data")
            continue
        for each in _expand(name, options.sites, notes):
            items.setdefault(os.path.realpath(os.path.expanduser(each)), each)
    if not items:
        raise InputError(f"{name_of(given[0])} and the other files hold no data; give NetCDF, Zarr, GRIB or CSV files")
    return list(items.values())


def name_of(item: object) -> str:
    return os.fspath(item) if isinstance(item, str | os.PathLike) else "the dataset"


def _expand(name: str, sites: str | None, notes: list[str]) -> list[str]:
    """The files that a name stands for. In a folder or a glob, whatever is not data is passed over with a note."""
    path = Path(os.path.expanduser(name))
    if os.path.isdir(path) and not is_zarr(path):  # noqa: PTH112 (pathlib raises on a name that is too long)
        found = [os.path.join(name, each) for each in _listing(name, path)]  # noqa: PTH118
    elif not os.path.lexists(path) and glob.has_magic(name):
        found = sorted(glob.glob(str(path), recursive=True))  # noqa: PTH207
        if not found:
            raise InputError(f"{name}: no file matches this pattern; check the path")
    else:
        return [name]
    files, skipped = _sift(found, sites)
    if skipped:
        shown = ", ".join(Path(each).name for each in skipped[:5])
        more = f" and {len(skipped) - 5:,} more" if len(skipped) > 5 else ""
        notes.append(f"{name}: passed over {shown}{more}, as not data")
    if not files:
        raise InputError(f"{name}: holds no NetCDF, Zarr, GRIB or CSV file; check the path")
    return files


def _is_sidecar(name: str) -> bool:
    """Whether a file is of the kind that lies beside data: hidden, an index, or words for people."""
    base = Path(name).name
    hidden = base.startswith((".", "~$", "__MACOSX")) and base != ".."
    return hidden or base.lower().endswith((".idx", ".md")) or bool(_PROSE.match(base))


def _listing(name: str, path: Path) -> list[str]:
    try:
        return sorted(each.name for each in path.iterdir())
    except OSError as error:
        raise InputError(f"{name}: cannot be listed ({error.strerror}); check the folder's owner and mode") from error


def _sift(names: list[str], sites: str | None) -> tuple[list[str], list[str]]:
    """The data among `names` and in the folders beneath them, and the rest."""
    files, skipped, seen, waiting = list[str](), list[str](), set[str](), names[::-1]
    of_sites = sites and os.path.realpath(os.path.expanduser(sites))
    while waiting:
        name = waiting.pop()
        path = Path(os.path.expanduser(name))
        if (real := os.path.realpath(path)) in seen or real == of_sites or is_zarr(path.parent):
            seen.add(real)
            continue
        seen.add(real)
        if _is_sidecar(name) or (path / "manifest.json").exists():
            skipped.append(name)
        elif path.is_dir() and not is_zarr(path):
            waiting += [os.path.join(name, each) for each in _listing(name, path)[::-1]]  # noqa: PTH118
        else:
            # A file with the suffix of data counts whatever it holds, so that a failed download is not passed over.
            suffix = Path(path.name.lower().removesuffix(".gz")).suffix
            with reading(name):
                data = suffix in _TABLES | _FIELDS or kind_of(path) in ("netcdf", "zarr", "grib")
            (files if data else skipped).append(name)
    return files, skipped


class ScratchFile:
    """A file in TMPDIR that lasts as long as this object."""

    def __init__(self, source: IO[bytes] | gzip.GzipFile) -> None:
        with scratch_space("unpack the archive"):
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


def unpacked(name: str, path: Path, notes: list[str]) -> Iterator[tuple[str, Path, ScratchFile | None]]:
    """The files that `path` holds, or itself, each with its name and what keeps it on disk."""
    with decoding():
        magic = first_bytes(path) if path.is_file() else b""
    if magic.startswith(GZIP_MAGIC):
        with gzip.open(path) as stream:
            scratch = ScratchFile(stream)
        yield name, scratch.path, scratch
    elif magic.startswith(ZIP_MAGIC):
        yield from _members(name, path, notes)
    else:
        yield name, path, None


def _members(name: str, path: Path, notes: list[str]) -> list[tuple[str, Path, ScratchFile]]:
    found = []
    with decoding():
        bundle = zipfile.ZipFile(path)
    with bundle:
        for member in bundle.infolist():
            if member.is_dir() or _is_sidecar(member.filename):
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
