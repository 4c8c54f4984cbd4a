"""The one band of a GeoTIFF as a lazy field, placed at the centres of its pixels."""

import logging
import re
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import lru_cache
from typing import IO, Any, TypeAlias

import numpy as np
import tifffile
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from streamst.archives.errors import decoding
from streamst.errors import InputError
from streamst.fields.limits import MAX_SITES, check_size
from streamst.maths.arrays import Array

Opener: TypeAlias = Callable[[], AbstractContextManager[IO[bytes]]]
Axis: TypeAlias = tuple[float, float, int]  # the first pixel's centre, the step, and the count

_UNDECLARED_NODATA = -9999.0  # CHIRPS fills the sea with it, and has no tag to say so
_HUGE = 1e20  # a GIS fills with the least float32
_MOST_PAGES = 64
_REPROJECT = "reproject it, as with `gdalwarp -t_srs EPSG:4326`"
# The values of GeoTIFF's keys, from the OGC standard.
_PROJECTED, _GEOGRAPHIC, _PIXEL_IS_POINT, _METRE, _DEGREE = 1, 2, 2, 9001, 9102
_UTM = range(32601, 32761)


def open_raster(opener: Opener, name: str, note: Callable[[str], None]) -> xr.Dataset:
    """A Dataset with the variable `name`, (1 time, rows, columns). Its pixels are decoded whenever they are read."""
    with _first_page(opener) as page:
        keys = page.geotiff_tags or {}
        is_geographic = _is_geographic(keys)
        grid = _grid(*_axes(keys, *page.shape), is_geographic)
        stated = _gdal_metadata(page.tags.valueof("GDAL_METADATA", ""))
        scale, offset = float(stated.get("scale", 1)), float(stated.get("offset", 0))
        declared = float(str(page.tags.valueof("GDAL_NODATA", "nan")).replace(",", "."))
        codes = sorted({_UNDECLARED_NODATA, declared} if np.isfinite(declared) else {_UNDECLARED_NODATA})
        band = _Band(opener, page.shape, np.result_type(page.dtype, np.float32), codes, scale, offset)
    note(f"pixels of {' or '.join(f'{each:g}' for each in codes)}, or beyond ±{_HUGE:g}, are read as missing")
    if (scale, offset) != (1, 0):
        note(f"values are multiplied by {scale:g} and have {offset:g} added, as the file says")
    dims = ("time", "lat", "lon") if is_geographic else ("time", "y", "x")
    units = {"units": stated["unittype"]} if stated.get("unittype") else {}
    return xr.Dataset({name: xr.Variable(dims, indexing.LazilyIndexedArray(band), units)}, grid)


@contextmanager
def _first_page(opener: Opener) -> Iterator[Any]:
    """The image itself. Any other page must be a coarser copy of it."""
    logging.getLogger("tifffile").setLevel(logging.CRITICAL)  # what it cannot read past, it also raises
    with decoding(), opener() as stream, tifffile.TiffFile(stream, name="raster.tif") as tiff:
        pages: list[Any] = [page for _, page in zip(range(_MOST_PAGES), tiff.pages, strict=False)]
        if not pages:
            raise InputError("holds no image; it may be cut off, so fetch it again")
        page = pages[0]
        if len(page.shape) != 2 or not all(each.is_reduced for each in pages[1:]):
            raise InputError("has several bands, or a mask; save a file of one band for each month or day")
        check_size("", 0, max(page.size, *page.shape), 0)
        if page.dtype is None or page.dtype.kind not in "fiu" or np.prod(page.chunks, dtype=float) > 4 * MAX_SITES:
            raise InputError("its pixels are not plain numbers in tiles of a usual size; convert it to NetCDF")
        if max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))) > tiff.filehandle.size:
            raise InputError("is cut off; fetch it again")
        yield page


def _is_geographic(keys: dict[str, Any]) -> bool:
    """Whether the axes are in degrees. If not, they are in metres."""
    model = keys.get("GTModelTypeGeoKey")
    if model == _GEOGRAPHIC and keys.get("GeogAngularUnitsGeoKey", _DEGREE) == _DEGREE:
        return True
    if model == _PROJECTED and (
        keys.get("ProjLinearUnitsGeoKey") == _METRE or keys.get("ProjectedCSTypeGeoKey") in _UTM
    ):
        return False
    raise InputError(f"does not say that it is in degrees or in metres; {_REPROJECT}")


def _axes(keys: dict[str, Any], rows: int, columns: int) -> tuple[Axis, Axis]:
    """The axes down and across. A tie point is a pixel's corner, unless the file says that pixels are points."""
    if "ModelTransformation" in keys:
        (dx, shear_x, _, x), (shear_y, dy, _, y) = keys["ModelTransformation"][:2]
    elif "ModelPixelScale" in keys and np.size(keys.get("ModelTiepoint", ())) == 6:
        column, row, _, x, y, _ = np.ravel(keys["ModelTiepoint"])
        dx, dy, shear_x, shear_y = keys["ModelPixelScale"][0], -keys["ModelPixelScale"][1], 0, 0
        x, y = x - column * dx, y - row * dy
    else:
        raise InputError("does not say where its pixels lie; save it as a GeoTIFF with a grid")
    if shear_x or shear_y or not (dx and dy and np.isfinite([x, y, dx, dy]).all()):
        raise InputError(f"its grid is rotated, or has no size; {_REPROJECT}")
    half = 0 if keys.get("GTRasterTypeGeoKey") == _PIXEL_IS_POINT else 0.5
    return (y + half * dy, dy, rows), (x + half * dx, dx, columns)


@lru_cache(maxsize=4)
def _grid(down: Axis, across: Axis, is_geographic: bool) -> xr.Coordinates:
    """The coordinates, which the thousands of files of a series share."""
    y, x = (first + step * np.arange(count) for first, step, count in (down, across))
    if is_geographic:
        return xr.Coordinates(
            {"lat": ("lat", y, {"units": "degrees_north"}), "lon": ("lon", x, {"units": "degrees_east"})}
        )
    return xr.Coordinates({"y": ("y", y, {"units": "m"}), "x": ("x", x, {"units": "m"})})


def _gdal_metadata(xml: str) -> dict[str, str]:
    """The band's scale, offset and unit, which GDAL keeps as items with a role."""
    return {role: text.strip() for role, text in re.findall(r'role="(\w{1,20})"[^<>]{0,200}>([^<]{0,200})<', xml)}


class _Band(BackendArray):
    def __init__(
        self, opener: Opener, shape: tuple[int, int], dtype: np.dtype, codes: list[float], scale: float, offset: float
    ) -> None:
        self.shape, self.dtype = (1, *shape), dtype
        self._opener, self._codes, self._scale, self._offset = opener, codes, scale, offset

    def __deepcopy__(self, _: object) -> "_Band":
        return self  # it never changes

    def __getitem__(self, key: Any) -> Any:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.BASIC, self._read)

    def _read(self, key: tuple[Any, ...]) -> Array:
        with _first_page(self._opener) as page, np.errstate(over="ignore", invalid="ignore"):
            stored = page.asarray(maxworkers=1).reshape(self.shape)[key].astype(self.dtype)
            is_gap = np.isin(stored, np.array(self._codes).astype(self.dtype)) | (np.abs(stored) >= _HUGE)
            return np.where(is_gap, np.nan, stored * self._scale + self._offset)
