"""Recognise a file by its content, and open it as a lazy Dataset with its times left as numbers."""

import gzip
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from streamst.archives.attributes import _needs_repair, _repaired
from streamst.archives.classic import _check_not_truncated
from streamst.errors import InputError
from streamst.fields.limits import check_length_of

if TYPE_CHECKING:
    import xarray as xr

_LAZY: dict[str, Any] = {"decode_times": False, "decode_timedelta": False, "cache": False, "chunks": None}
_CLASSIC = (b"CDF\x01", b"CDF\x02", b"CDF\x05")
_HDF5 = b"\x89HDF\r\n\x1a\n"
_HDF5_OFFSETS = (0, 512, 1024, 2048, 4096)
_HEAD = _HDF5_OFFSETS[-1] + len(_HDF5)
_GZIP = b"\x1f\x8b"
_GRIB = re.compile(rb"GRIB...[\x01\x02]", re.DOTALL)  # a bulletin's heading may come first
_OTHER_FORMATS = {
    b"GRIB": "is GRIB; convert it to NetCDF, as with `cdo -f nc copy`",
    b"\x1f\x8b": "is compressed with gzip; unpack it with `gunzip`",
    b"BZh": "is compressed with bzip2; unpack it with `bunzip2`",
    b"\xfd7zXZ": "is compressed with xz; unpack it with `unxz`",
    b"PK\x03\x04": "is a zip file or a workbook; unpack it and give the folder, or save the sheet as CSV",
    b"\xd0\xcf\x11\xe0": "is an Excel workbook; save the sheet as CSV",
    b"\x0e\x03\x13\x01": "is HDF4; convert it to NetCDF",
    b"version https://git-lfs": "is a Git LFS pointer; fetch the data with `git lfs pull`",
}


def is_zarr(path: Path) -> bool:
    return any((path / marker).is_file() for marker in ("zarr.json", ".zgroup", ".zarray"))


@contextmanager
def reading(name: str) -> Iterator[None]:
    """Put the file's name to whatever goes wrong inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{name}: {error}") from error
    except MemoryError as error:
        raise InputError(
            f"{name}: out of memory in reading it; give fewer sites or variables, or smaller chunks"
        ) from error


@contextmanager
def decoding() -> Iterator[None]:
    """Around calls into a format's library. Each codec has errors of its own, and damage may show at any read."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except PermissionError as error:
        raise InputError("permission to read it was denied; check the file's owner and mode") from error
    except Exception as error:
        cause = getattr(error, "strerror", None) or str(error).partition("\n")[0] or type(error).__name__
        raise InputError(f"cannot be read ({cause}); it may be cut off or damaged, so fetch it again") from error


def open_file(path: Path) -> tuple["xr.Dataset", Callable[[], None]]:
    """The dataset, and what closes its file. A read opens the file again, and `Dataset.close` works only once."""
    with decoding(), warnings.catch_warnings():
        # Remarks on unusual attributes, such as two fill values, ask nothing of the user.
        warnings.simplefilter("ignore")
        opener, close = (_zarr_opener if _recognise(path) == "zarr" else _netcdf_opener)(path)
        dataset = opener(**_LAZY)
        return _repaired(opener(mask_and_scale=False, **_LAZY)) if _needs_repair(dataset) else dataset, close


def _zarr_opener(path: Path) -> tuple[Callable[..., "xr.Dataset"], Callable[[], None]]:
    import xarray as xr
    import zarr

    # Consolidated metadata can be stale after an append, and saves nothing on a local disk.
    group = zarr.open_group(path.absolute(), mode="r", use_consolidated=False)
    while not (arrays := dict(group.arrays())) and (inner := dict(group.groups())):
        group = _only_group(inner)
    for name, array in arrays.items():
        check_length_of(name, max(array.shape, default=0))
    engine = xr.backends.ZarrBackendEntrypoint
    return partial(xr.open_dataset, path.absolute() / group.path, engine=engine, consolidated=False), lambda: None


def _netcdf_opener(path: Path) -> tuple[Callable[..., "xr.Dataset"], Callable[[], None]]:
    import xarray as xr

    handle = xr.backends.CachingFileManager(_open_netcdf, str(path.absolute()), mode="r")
    with handle.acquire_context() as group:
        while True:
            # xarray reads each axis whole as it opens a file, and a file of a few bytes can declare any length.
            for name, dimension in group.dimensions.items():
                check_length_of(name, len(dimension))
            if group.variables or not group.groups:
                break
            group = _only_group(group.groups)
        inner = group.path.strip("/") or None
    # Engines are given as classes, since a name makes xarray import every plugin that is installed.
    store = xr.backends.NetCDF4DataStore(handle, group=inner, mode="r")
    return partial(xr.open_dataset, store, engine=xr.backends.StoreBackendEntrypoint), handle.close


def _only_group(groups: dict[str, Any]) -> Any:
    if len(groups) > 1:
        raise InputError(f"its variables lie in several groups ({', '.join(sorted(groups))}); save one as its own file")
    return next(iter(groups.values()))


def _open_netcdf(path: str, mode: Any) -> Any:
    """Each chunk is read once, so the library's cache would only grow with the archive, by 64 MB a variable."""
    import netCDF4

    usual = netCDF4.get_chunk_cache()
    netCDF4.set_chunk_cache(1 << 20)
    try:
        return netCDF4.Dataset(path, mode)
    finally:
        netCDF4.set_chunk_cache(*usual)


def kind_of(path: Path) -> Literal["netcdf", "zarr", "grib", "zip", "text", "other"]:
    """By content, through gzip. A pipe is taken for text, as it is read only once."""
    with decoding():
        if not path.is_file():
            return "zarr" if is_zarr(path) else "text" if path.is_fifo() else "other"
        head = _head(path)
        if head.startswith(_GZIP):
            with gzip.open(path) as file:
                head = file.read(_HEAD)
    if _is_tar(head):
        return "other"
    if head.startswith(_CLASSIC) or any(head.startswith(_HDF5, offset) for offset in _HDF5_OFFSETS):
        return "netcdf"
    if head.startswith(b"PK\x03\x04"):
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


def _is_tar(head: bytes) -> bool:
    return head.startswith((b"ustar\0", b"ustar  \0"), 257)


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(_HEAD)


def _recognise(path: Path) -> Literal["netcdf", "zarr"]:
    if not path.exists():
        raise InputError("there is no such file; check the path")
    if path.is_dir():
        if not is_zarr(path):
            raise InputError("is a folder, but not a Zarr; name a file in it")
        return "zarr"
    head = _head(path)
    if not head:
        raise InputError("the file is empty; fetch it again")
    if _is_tar(head):
        raise InputError("is a tar file; unpack it with `tar xf`, and give the folder")
    if head.startswith(_CLASSIC):
        _check_not_truncated(path)
    elif not any(head.startswith(_HDF5, offset) for offset in _HDF5_OFFSETS):
        known = (advice for magic, advice in _OTHER_FORMATS.items() if head.startswith(magic))
        raise InputError(next(known, "is not NetCDF, Zarr, GRIB or CSV; convert it to one of them, or fetch it again"))
    return "netcdf"
