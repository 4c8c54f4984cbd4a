"""The names of axes, covariates and units, however a file, a table or a message spells them."""

import re
import unicodedata
from collections.abc import Sequence

from streamst.fields.domain import Domain

USUAL_NAMES = {
    "lat": {"lat", "lats", "latitude", "nav_lat", "xlat", "station_lat", "station_latitude"},
    "lon": {"lon", "lons", "long", "lng", "longitude", "nav_lon", "xlong", "station_lon", "station_longitude"},
    "x": {"x", "xc", "easting", "eastings"},
    "y": {"y", "yc", "northing", "northings"},
}
HEIGHTS = {"elevation", "elev", "altitude", "alt", "height", "orog", "surface_altitude"}
_UNIT = re.compile(r"\s*[(\[](.*)[)\]]$|[ _](m|km|ft|deg|degrees|dd)$")
_UNIT_SPELLINGS = {
    "degC": r"℃|(deg(ree)?s?[_ .]*|[°ºo] ?)?(c|celsius|centigrade)(_scale)?",
    "degF": r"℉|(deg(ree)?s?[_ .]*|[°ºo] ?)?(f|fahrenheit)",
    "K": r"(deg(ree)?s?[_ ]?|°)?(k|kelvins?)(_scale)?",
    "mm": r"millimet(er|re)s?",
    "m": r"met(er|re)s?",
    "in": r"inch(es)?",
    "hPa": r"hpa|mb|mbar|millibars?",
    "%": r"percent",
    "day": r"d|days?",
    "s": r"sec|seconds?",
}
_FACTOR = re.compile(r"(/?)\s*([^\s/*.^\d-]+)(?:\^|\*\*)?(-?\d+)?|(\d[\d.]*(?:e-?\d+)?)")


def composed(name: str) -> str:
    """A name in Unicode's composed form. An ü may also be written as u and two dots, as in macOS's file names."""
    return unicodedata.normalize("NFC", name)


def as_spelled_in(names: Sequence[str], name: str) -> str:
    """The one of `names` that is `name` in either Unicode form, or else `name`."""
    return name if name in names else next((each for each in names if composed(each) == composed(name)), name)


def normalise_name(heading: str) -> str:
    """A heading without its case, spacing or unit: "Station ID" is station_id, and "Lat (°N)" is lat."""
    return re.sub(r"[\s.-]+", "_", _UNIT.sub("", heading.lstrip("# ").strip().lower()))


def stated_unit(heading: str) -> str:
    found = _UNIT.search(heading.lower())
    return (found[1] or found[2] or "") if found else ""


def axis_of(heading: str) -> str | None:
    name = normalise_name(heading).removeprefix("decimal").removeprefix("utm").strip("_")
    return next((axis for axis, names in USUAL_NAMES.items() if name in names), None)


def writable_name(name: str) -> str:
    """NetCDF and Zarr read a slash as a group, and NetCDF wants a name to start with a letter or a digit."""
    return re.sub(r"^\W+|[/\x00-\x1f]", "_", name)


def covariate_named(heading: str, domain: Domain) -> str | None:
    """The domain's name for the covariate that a heading means, if it has one."""
    known = list(domain.covariates)
    alike = [name for name in known if name == heading]
    alike += [name for name in known if name.lower() == heading.lower()]
    alike += [name for name in known if normalise_name(name) == normalise_name(heading)]
    alike += [name for name in known if {normalise_name(name), normalise_name(heading)} <= HEIGHTS]
    return alike[0] if alike else None


def same_units(first: str, second: str) -> bool:
    """Whether two spellings are of one unit, as "m/s" and "m s**-1" are. Nothing is ever converted."""
    return _factors(first) == _factors(second)


def _standard_unit(unit: str) -> str:
    return next((name for name, pattern in _UNIT_SPELLINGS.items() if re.fullmatch(pattern, unit, re.IGNORECASE)), unit)


def _factors(units: str) -> list[tuple[str, int]]:
    return sorted(
        (_standard_unit(unit or number), int(power or 1) * (-1 if divided else 1))
        for divided, unit, power, number in _FACTOR.findall(_standard_unit(units.strip()))
    )
