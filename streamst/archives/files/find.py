"""Find data files in folders and globs, and inside gzip (CRU) or zip (Copernicus), and tell their format by content."""

import glob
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
from streamst.archives.scratch import LimitedGzip, ScratchFile, ScratchFolder, blocks_of, open_zip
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
TIFF_MAGIC = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_XLS_MAGIC = b"\xd0\xcf\x11\xe0"
_PARQUET_MAGIC = b"PAR1\x15"  # with the first byte of a page's header, as a CSV may begin with PAR1
_GRIB = re.compile(rb"GRIB...[\x01\x02]", re.DOTALL)  # a bulletin's heading may come first
_OTHER_FORMATS = {
    b"GRIB": "is GRIB; convert it to NetCDF, as with `cdo -f nc copy`",
    GZIP_MAGIC: "is compressed with gzip; unpack it with `gunzip`",
    b"BZh": "is compressed with bzip2; unpack it with `bunzip2`",
    b"\xfd7zXZ": "is compressed with xz; unpack it with `unxz`",
    ZIP_MAGIC: "is a zip file or a workbook; unpack it and give the folder, or save the sheet as CSV",
    _XLS_MAGIC: "is an Excel workbook; save the sheet as CSV",
    **dict.fromkeys(TIFF_MAGIC, "is a TIFF, which is read only as an archive's field; convert it to NetCDF"),
    b"\x0e\x03\x13\x01": "is HDF4; convert it to NetCDF",
    b"version https://git-lfs": "is a Git LFS pointer; fetch the data with `git lfs pull`",
}
_TABLES = {".csv", ".tsv", ".txt", ".dat", ".tab"}
_FIELDS = {".nc", ".nc3", ".nc4", ".cdf", ".grib", ".grib1", ".grib2", ".grb", ".grb1", ".grb2", ".zip"}
# These often lie beside data, as a description, a copy or a picture. In a folder they count if nothing else does.
_SECONDARY = {".xlsx", ".xlsm", ".xls", ".parquet", ".parq", ".pq", ".tif", ".tiff"}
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
    """A file's format, by its content and through gzip. A workbook and Parquet count as text, being tables.

    So does a pipe, as it is read only once. A zip or a gzip that is seen to unpack past the limit is refused.
    """
    with decoding():
        if not path.is_file():
            return "zarr" if is_zarr(path) else "text" if path.is_fifo() else "other"
        head = first_bytes(path)
        if head.startswith(GZIP_MAGIC):
            with path.open("rb") as packed, LimitedGzip(packed) as file:
                head = file.read(_HEAD)
                file.check_start()
        elif typed_table(path, head):
            return "text"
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


def typed_table(path: AnyPath, head: bytes) -> Literal["workbook", "parquet"] | None:
    """Which of these a file that starts with `head` is, if either."""
    if head.startswith(_XLS_MAGIC) or (head.startswith(ZIP_MAGIC) and "xl/workbook.xml" in _zipped_names(path)):
        return "workbook"
    return "parquet" if head.startswith(_PARQUET_MAGIC) else None


def zipped_table(path: AnyPath) -> str | None:
    """The name of the CSV that is all a zip file holds, as from pandas or a Copernicus time series."""
    names = _zipped_names(path)
    return names[0] if len(names) == 1 and names[0].lower().endswith((".csv", ".tsv", ".txt")) else None


def _zipped_names(path: AnyPath) -> list[str]:
    with decoding(), suppress(zipfile.BadZipFile), path.open("rb") as file, open_zip(file) as bundle:
        return [name for name in bundle.namelist() if not name.endswith("/") and not name.startswith("__MACOSX")]
    return []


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
        notes.append(f"{name}: passed over {_first_names(skipped)}, as not data")
    secondary = [each for each in files if _suffix(each) in _SECONDARY]
    if 0 < len(secondary) < len(files):
        notes.append(f"{name}: passed over {_first_names(secondary)}, which among other data are read only if named")
        files = [each for each in files if _suffix(each) not in _SECONDARY]
    if not files:
        raise InputError(f"{name}: holds no NetCDF, Zarr, GRIB or CSV file; check the path")
    return files


def _first_names(sources: Sequence[Found]) -> str:
    more = f" and {len(sources) - 5:,} more" if len(sources) > 5 else ""
    return ", ".join(path_of(each).name for each in sources[:5]) + more


def _suffix(source: Found) -> str:
    return Path(path_of(source).name.lower().removesuffix(".gz")).suffix


def _is_sidecar(name: str) -> bool:
    """Whether a file is of the kind that lies beside data: hidden, an index, or words for people."""
    base = Path(name).name
    hidden = base.startswith((".", "~$", "__MACOSX")) and base != ".."
    return hidden or base.lower().endswith((".idx", ".md", ".ovr", ".tfw", ".aux.xml")) or bool(_PROSE.match(base))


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
                named = _suffix(source) in _TABLES | _FIELDS | _SECONDARY
                data = named or kind_of(path) in ("netcdf", "zarr", "grib") or known(path)
                (files if data else skipped).append(source)
    return files, skipped


def unpacked(name: str, path: AnyPath, notes: list[str]) -> Iterator[tuple[str, AnyPath, ScratchFile | None]]:
    """The files that `path` holds, or itself, each with its name and what keeps it on disk."""
    with decoding():
        magic = first_bytes(path) if path.is_file() else b""
    if magic.startswith(GZIP_MAGIC):
        with path.open("rb") as packed, LimitedGzip(packed) as stream:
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
    found: list[tuple[str, Path, ScratchFile]] = []
    with decoding():
        bundle = open_zip(packed)
    with bundle:
        if roots := _zarr_roots(bundle.namelist()):
            folders = {f"{name}/{root}".rstrip("/"): ScratchFolder(bundle, root) for root in roots}
            found += [(inner, folder.path, folder) for inner, folder in folders.items()]
        for member in bundle.infolist():
            if member.is_dir() or _is_sidecar(member.filename) or member.filename.startswith(roots):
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
        raise InputError("is a zip file with no NetCDF, Zarr or GRIB; unpack it, or save a spreadsheet as CSV")
    return found


def _zarr_roots(names: Sequence[str]) -> tuple[str, ...]:
    """The outermost folders of a zip that are Zarrs. Each ends with a slash, or is empty for the zip itself."""
    parts = (name.rpartition("/") for name in names if not name.startswith("__MACOSX"))
    roots: list[str] = []
    for folder in sorted({folder + slash for folder, slash, base in parts if base in ZARR_MARKERS}):
        if not (roots and folder.startswith(roots[-1])):
            roots.append(folder)
    return tuple(roots)
