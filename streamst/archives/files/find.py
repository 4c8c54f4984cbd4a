"""Find data files in folders and globs, and inside gzip (CRU) or zip (Copernicus), and tell their format by content."""

import glob
import gzip
import os
import re
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO, Literal, TypeAlias

from streamst.archives.errors import decoding, reading, without_scratch, without_secrets
from streamst.archives.frames import as_file, is_table
from streamst.archives.options import ReadOptions
from streamst.archives.remote import RemotePath, is_url
from streamst.archives.remote.paths import ZARR_MARKERS
from streamst.archives.scratch import ScratchFile, blocks_of
from streamst.errors import InputError

AnyPath: TypeAlias = Path | RemotePath
Found: TypeAlias = str | RemotePath  # a local file keeps its name as it was typed
Known: TypeAlias = Callable[[AnyPath], bool]

CLASSIC_MAGIC = (b"CDF\x01", b"CDF\x02", b"CDF\x05")
_HDF5 = b"\x89HDF\r\n\x1a\n"
_HDF5_OFFSETS = (0, 512, 1024, 2048, 4096)
_HEAD = _HDF5_OFFSETS[-1] + len(_HDF5)
ZIP_MAGIC = b"PK\x03\x04"
GZIP_MAGIC = b"\x1f\x8b"
_GRIB = re.compile(rb"GRIB...[\x01\x02]", re.DOTALL)  # a bulletin's heading may come first
_OTHER_FORMATS = {
    b"GRIB": "is GRIB; convert it to NetCDF, as with `cdo -f nc copy`",
    GZIP_MAGIC: "is compressed with gzip; unpack it with `gunzip`",
    b"BZh": "is compressed with bzip2; unpack it with `bunzip2`",
    b"\xfd7zXZ": "is compressed with xz; unpack it with `unxz`",
    ZIP_MAGIC: "is a zip file or a workbook; unpack it and give the folder, or save the sheet as CSV",
    b"\xd0\xcf\x11\xe0": "is an Excel workbook; save the sheet as CSV",
    b"\x0e\x03\x13\x01": "is HDF4; convert it to NetCDF",
    b"version https://git-lfs": "is a Git LFS pointer; fetch the data with `git lfs pull`",
}
_TABLES = {".csv", ".tsv", ".txt", ".dat", ".tab"}
_FIELDS = {".nc", ".nc3", ".nc4", ".cdf", ".grib", ".grib1", ".grib2", ".grb", ".grb1", ".grb2", ".zip"}
_PROSE = re.compile(r"(read_?me|licen[cs]e|citation|changelog|md5sums?|sha\d+sums?|checksums?)(\b|_)", re.IGNORECASE)


def as_source(given: str | os.PathLike[str] | RemotePath) -> Found:
    """A name as the readers take it. Those that are given the same RemotePath share what it has fetched."""
    if isinstance(given, RemotePath):
        return given
    return RemotePath.of(given) if is_url(given) else os.fspath(given)


def path_of(source: Found) -> AnyPath:
    return source if isinstance(source, RemotePath) else Path(os.path.expanduser(source))


def is_zarr(path: AnyPath) -> bool:
    return any((path / marker).is_file() for marker in ZARR_MARKERS)


def kind_of(path: AnyPath) -> Literal["netcdf", "zarr", "grib", "zip", "text", "other"]:
    """A file's format, by its content and through gzip. A pipe is taken for text, as it is read only once."""
    with decoding():
        if not path.is_file():
            return "zarr" if is_zarr(path) else "text" if path.is_fifo() else "other"
        head = first_bytes(path)
        if head.startswith(GZIP_MAGIC):
            with path.open("rb") as packed, gzip.open(packed) as file:
                head = file.read(_HEAD)
    if _is_tar(head):
        return "other"
    if _is_netcdf(head):
        return "netcdf"
    if head.startswith(ZIP_MAGIC):
        return "text" if zipped_table(path) else "zip"
    if _GRIB.search(head[:256]):
        return "grib"
    page = head.lstrip().lower().startswith((b"<html", b"<!doctype", b"<?xml"))
    named = path.suffix.lower() in (".nc", ".nc4", ".grib", ".grib2", ".grb", ".grb2")
    return "other" if not head or page or named or head.startswith(tuple(_OTHER_FORMATS)) else "text"


def zipped_table(path: AnyPath) -> str | None:
    """The name of the CSV that is all a zip file holds, as from pandas or a Copernicus time series."""
    with suppress(zipfile.BadZipFile), path.open("rb") as file, zipfile.ZipFile(file) as bundle:
        names = [name for name in bundle.namelist() if not name.endswith("/") and not name.startswith("__MACOSX")]
        if len(names) == 1 and names[0].lower().endswith((".csv", ".tsv", ".txt")):
            return names[0]
    return None


def _is_netcdf(head: bytes) -> bool:
    return head.startswith(CLASSIC_MAGIC) or any(head.startswith(_HDF5, offset) for offset in _HDF5_OFFSETS)


def _is_tar(head: bytes) -> bool:
    return head.startswith((b"ustar\0", b"ustar  \0"), 257)


def first_bytes(path: AnyPath) -> bytes:
    with path.open("rb") as file:
        return file.read(_HEAD)


def netcdf_or_zarr(path: AnyPath) -> Literal["netcdf", "zarr"]:
    """Which of the two a path is. Anything else is refused, with the way to convert it."""
    if not path.exists():
        raise InputError("there is no such file; check the path")
    if path.is_dir():
        if not is_zarr(path):
            raise InputError("is a folder, but not a Zarr; name a file in it")
        return "zarr"
    head = first_bytes(path)
    if not head:
        raise InputError("the file is empty; fetch it again")
    if _is_tar(head):
        raise InputError("is a tar file; unpack it with `tar xf`, and give the folder")
    if not _is_netcdf(head):
        known = (advice for magic, advice in _OTHER_FORMATS.items() if head.startswith(magic))
        raise InputError(next(known, "is not NetCDF, Zarr, GRIB or CSV; convert it to one of them, or fetch it again"))
    return "netcdf"


def list_sources(
    given: Sequence[object], options: ReadOptions, notes: list[str], known: Known = lambda _: False
) -> list[object]:
    """The sources to open: each data file once, as text or a RemotePath, and each object.

    In a folder, a file with no usual suffix is data if it is `known`.
    """
    if not given:
        raise InputError("no archive was given; name at least one file or folder")
    items: dict[object, object] = {}
    for item in given:
        if is_table(item):
            items[id(item)] = as_file(item)
            continue
        if not isinstance(item, str | os.PathLike | RemotePath):
            items[id(item)] = item
            continue
        source, name = as_source(item), name_of(item)
        # A shell expands a glob before it gets here.
        if len(given) > 1 and os.path.isfile(name) and (_is_sidecar(name) or name == options.sites):  # noqa: PTH113
            notes.append(f"passed over {name}, as not data")
            continue
        for each in _expand(source, options.sites, notes, known):
            items.setdefault(_identity(each), each)
    if not items:
        raise InputError(f"{name_of(given[0])} and the other files hold no data; give NetCDF, Zarr, GRIB or CSV files")
    return list(items.values())


def name_of(item: object) -> str:
    if isinstance(item, RemotePath):
        return str(item)
    return without_secrets(without_scratch(os.fspath(item))) if isinstance(item, str | os.PathLike) else "the dataset"


def _identity(source: Found) -> object:
    return source.identity if isinstance(source, RemotePath) else os.path.realpath(os.path.expanduser(source))


def _matches(source: Found) -> Sequence[Found] | None:
    """What a pattern matches, or None if the source is no pattern."""
    if isinstance(source, RemotePath):
        return source.matches()
    pattern = os.path.expanduser(source)
    is_pattern = glob.has_magic(source) and not os.path.lexists(pattern)
    return sorted(glob.glob(pattern, recursive=True)) if is_pattern else None  # noqa: PTH207


def _is_folder(path: AnyPath) -> bool:
    """Whether a path is a folder other than a Zarr. pathlib would raise on a name that is too long."""
    return (path.is_dir() if isinstance(path, RemotePath) else os.path.isdir(path)) and not is_zarr(path)  # noqa: PTH112


def _expand(source: Found, sites: str | None, notes: list[str], known: Known) -> list[Found]:
    """The files that a name stands for. In a folder or a glob, whatever is not data is passed over with a note."""
    with reading(name := name_of(source)):
        found = _matches(source)
        if found is None and not _is_folder(path_of(source)):
            return [source]
        if found == []:
            raise InputError("no file matches this pattern; check the path")
        found = found or _listing(source)
    files, skipped = _sift(found, sites, known)
    if skipped:
        shown = ", ".join(path_of(each).name for each in skipped[:5])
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


def _listing(folder: Found) -> Sequence[Found]:
    if isinstance(folder, RemotePath):
        return folder.iterdir()
    try:
        return sorted(os.path.join(folder, each.name) for each in path_of(folder).iterdir())  # noqa: PTH118
    except OSError as error:
        raise InputError(f"cannot be listed ({error.strerror}); check the folder's owner and mode") from error


def _sift(sources: Sequence[Found], sites: str | None, known: Known) -> tuple[list[Found], list[Found]]:
    """The data among `sources` and in the folders beneath them, and the rest."""
    files, skipped, waiting = list[Found](), list[Found](), list(sources)[::-1]
    seen = {_identity(sites)} if sites else set()
    while waiting:
        source = waiting.pop()
        path, identity = path_of(source), _identity(source)
        if identity in seen:
            continue
        seen.add(identity)
        with reading(name_of(source)):
            if path.parent and is_zarr(path.parent):
                continue
            if _is_sidecar(str(source)) or (path / "manifest.json").exists():
                skipped.append(source)
            elif _is_folder(path):
                waiting += _listing(source)[::-1]
            else:
                # A file with the suffix of data counts whatever it holds, so that no failed download is passed over.
                suffix = Path(path.name.lower().removesuffix(".gz")).suffix
                data = suffix in _TABLES | _FIELDS or kind_of(path) in ("netcdf", "zarr", "grib") or known(path)
                (files if data else skipped).append(source)
    return files, skipped


def unpacked(name: str, path: AnyPath, notes: list[str]) -> Iterator[tuple[str, AnyPath, ScratchFile | None]]:
    """The files that `path` holds, or itself, each with its name and what keeps it on disk."""
    with decoding():
        magic = first_bytes(path) if path.is_file() else b""
    if magic.startswith(GZIP_MAGIC):
        with path.open("rb") as packed, gzip.open(packed) as stream:
            scratch = ScratchFile(blocks_of(stream))
        yield name, scratch.path, scratch
    elif magic.startswith(ZIP_MAGIC):
        with path.open("rb") as packed:
            members = _members(name, packed, notes)
        yield from members
    elif isinstance(path, RemotePath) and magic and (path.file.downloaded or kind_of(path) == "grib"):
        scratch = path.download()
        yield name, scratch.path, scratch
    else:
        yield name, path, None


def _members(name: str, packed: BinaryIO, notes: list[str]) -> list[tuple[str, Path, ScratchFile]]:
    found = []
    with decoding():
        bundle = zipfile.ZipFile(packed)
    with bundle:
        for member in bundle.infolist():
            if member.is_dir() or _is_sidecar(member.filename):
                continue
            if Path(member.filename).suffix.lower().startswith((".nc", ".grib", ".grb")):
                with decoding():
                    stream = bundle.open(member)
                with stream:
                    scratch = ScratchFile(blocks_of(stream))
                if kind_of(scratch.path) not in ("netcdf", "grib"):
                    raise InputError(f"{member.filename} in it is not NetCDF or GRIB; fetch it again")
                found.append((f"{name}/{member.filename}", scratch.path, scratch))
            else:
                notes.append(f"{name}: passed over {member.filename}, which is not NetCDF or GRIB")
    if not found:
        raise InputError("is a workbook, or a zip file with no NetCDF or GRIB; save the sheet as CSV, or unpack it")
    return found
