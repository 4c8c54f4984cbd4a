"""The names of axes, covariates and units, however a file, a table or a message spells them."""

import re
import unicodedata
from collections.abc import Sequence

from streamst.fields.domain import Domain
from streamst.fields.units import parse_units

USUAL_NAMES = {
    "lat": {"lat", "lats", "latitude", "nav_lat", "xlat", "station_lat", "station_latitude"},
    "lon": {"lon", "lons", "long", "lng", "longitude", "nav_lon", "xlong", "station_lon", "station_longitude"},
    "x": {"x", "xc", "easting", "eastings"},
    "y": {"y", "yc", "northing", "northings"},
}
HEIGHTS = {"elevation", "elev", "altitude", "alt", "height", "orog", "surface_altitude"}
_UNIT = re.compile(r"\s*[(\[](.*)[)\]]$|[ _](m|km|ft|deg|degrees|dd)$")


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
    return first == second or parse_units(first).equals(parse_units(second))
