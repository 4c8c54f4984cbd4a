"""A GeoTIFF of one band, as one field of a series such as CHIRPS. Only its name says which month or day it is for."""

import re
from collections.abc import Iterator
from contextlib import suppress
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from streamst.archives.errors import reading, require_extra
from streamst.archives.files.find import TIFF_MAGIC
from streamst.archives.providers.protocol import ProviderFile
from streamst.errors import InputError

if TYPE_CHECKING:
    import xarray as xr

_YEAR = r"(?P<year>(?:18|19|2[01])\d\d)"
_DATES = (
    rf"(?<!\d){_YEAR}(?P<mark>[._-]?)(?P<month>\d\d)(?:(?P=mark)(?P<day>\d\d))?(?!\d)",
    rf"(?<!\d)(?<!\d[._-])(?P<month>\d\d)[._-]{_YEAR}(?![._-]?\d)",  # CHELSA's order
)
# CHIRPS counts pentads and dekads with one digit after the month. Others write d1, dk1 or p1, or name a second month.
_PART_OF_MONTH = re.compile(r"[._-]?(?:dk?|pt?)\d|[._-]\d\d?(?![\da-z])", re.IGNORECASE)
_OTHER_PERIOD = re.compile(r"pentad|de[ck]ad|week", re.IGNORECASE)
_CHIRPS = re.compile(r"chirps?-v\d\.\d\.(?:(?:sat|rnl|prelim)\.)?\d{4}\.", re.IGNORECASE)
# The words by which CHIRTS, CHELSA, PRISM and WorldClim tell their series apart.
_QUANTITIES = {
    **dict.fromkeys(("precip", "prec", "prcp", "ppt", "pr", "rain"), "precipitation"),
    **dict.fromkeys(("tmax", "tasmax"), "highest temperature"),
    **dict.fromkeys(("tmin", "tasmin"), "lowest temperature"),
    **dict.fromkeys(("tmean", "tavg", "tas"), "mean temperature"),
}


class GeoTiff:
    name = "GeoTIFF"

    def recognises(self, file: ProviderFile) -> bool:
        return file.head.startswith(TIFF_MAGIC) or bool(_zipped(file))

    def read(self, file: ProviderFile) -> Iterator["xr.Dataset"]:
        require_extra("a GeoTIFF", "geotiff", "tifffile", "imagecodecs")
        if file.head.startswith(TIFF_MAGIC):
            yield _field(file)
        for member in _zipped(file):
            with reading(member.name):
                yield _field(member)


def _zipped(file: ProviderFile) -> list[ProviderFile]:
    """The GeoTIFFs in a zip, unless they only go with other data."""
    members = {each: Path(each.name).suffix.lower() for each in file.members()}
    if any(suffix.startswith((".nc", ".grib", ".grb", ".csv", ".rels")) for suffix in members.values()):
        return []
    return [each for each, suffix in members.items() if suffix in (".tif", ".tiff")]


def _field(file: ProviderFile) -> "xr.Dataset":
    from streamst.archives.files.raster import open_raster

    period = period_in(file.name)
    is_month = period.dtype == "datetime64[M]"
    file.note(f"dated by the {'month' if is_month else 'day'} in its name")
    dataset = open_raster(file.open, name := _variable(file), file.note)
    if _CHIRPS.match(file.name) and "units" not in dataset[name].attrs:
        dataset[name].attrs["units"] = units = "mm/month" if is_month else "mm/day"
        file.note(f"CHIRPS is in {units}")
    edges = (period + np.arange(2)).astype("datetime64[s]")
    # A day has no bounds, as the first of each month may stand for that month.
    bounds = {"time_bnds": (("time", "bnds"), edges[None])} if is_month else {}
    return dataset.assign_coords({"time": edges[:1], **bounds})


def period_in(name: str) -> np.datetime64:
    """The month or the day that a file's name gives.

    >>> str(period_in("chirps-v2.0.2015.01.tif")), str(period_in("rain_20150131.tif"))
    ('2015-01', '2015-01-31')
    """
    dates = list(re.finditer(_DATES[0], name)) or list(re.finditer(_DATES[1], name))
    if len(dates) > 1:
        raise InputError("its name holds several dates; name each file by its one month or day")
    for found in dates:
        day = found.groupdict().get("day")
        if _OTHER_PERIOD.search(name) or (not day and _PART_OF_MONTH.match(name, found.end())):
            raise InputError("is named as a pentad, a dekad or another span; fetch the daily or the monthly files")
        with suppress(ValueError):
            return np.datetime64(date(int(found["year"]), int(found["month"]), int(day or 1)), "D" if day else "M")
    raise InputError("its name gives no month or day; name it as in rain.2015.01.tif or rain.2015.01.31.tif")


def _variable(file: ProviderFile) -> str:
    """The variable that was asked for: of several, the one in the file's name. A file of tmin never becomes tmax."""
    named = [
        each
        for each in file.variables or ()
        if re.search(rf"(?<![a-z]){re.escape(each)}(?![a-z])", file.name, re.IGNORECASE)
    ]
    if len(named) == 1:
        return named[0]
    words = re.findall("[a-z]+", file.name.lower())
    own = "precip" if _CHIRPS.match(file.name) else next((word for word in words if word in _QUANTITIES), "value")
    asked = file.series_name(own)
    quantities = {_QUANTITIES.get(name.lower()) for name in (own, asked)} - {None}
    return own if len(quantities) > 1 else asked
