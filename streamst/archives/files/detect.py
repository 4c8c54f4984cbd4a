"""Recognise a file's format by its content."""

import gzip
import re
import zipfile
from contextlib import suppress
from pathlib import Path
from typing import Literal

from streamst.archives.errors import decoding
from streamst.errors import InputError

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


def is_zarr(path: Path) -> bool:
    return any((path / marker).is_file() for marker in ("zarr.json", ".zgroup", ".zarray"))


def kind_of(path: Path) -> Literal["netcdf", "zarr", "grib", "zip", "text", "other"]:
    """A file's format, by its content and through gzip. A pipe is taken for text, as it is read only once."""
    with decoding():
        if not path.is_file():
            return "zarr" if is_zarr(path) else "text" if path.is_fifo() else "other"
        head = first_bytes(path)
        if head.startswith(GZIP_MAGIC):
            with gzip.open(path) as file:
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


def zipped_table(path: Path) -> str | None:
    """The name of the CSV that is all a zip file holds, as from pandas or a Copernicus time series."""
    with suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as bundle:
        names = [name for name in bundle.namelist() if not name.endswith("/") and not name.startswith("__MACOSX")]
        if len(names) == 1 and names[0].lower().endswith((".csv", ".tsv", ".txt")):
            return names[0]
    return None


def _is_netcdf(head: bytes) -> bool:
    return head.startswith(CLASSIC_MAGIC) or any(head.startswith(_HDF5, offset) for offset in _HDF5_OFFSETS)


def _is_tar(head: bytes) -> bool:
    return head.startswith((b"ustar\0", b"ustar  \0"), 257)


def first_bytes(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(_HEAD)


def netcdf_or_zarr(path: Path) -> Literal["netcdf", "zarr"]:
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
