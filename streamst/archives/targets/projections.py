"""Whether outlines are in the coordinates of a stream's sites. Nothing is reprojected: a mismatch is refused."""

import re

import numpy as np

from streamst.errors import InputError
from streamst.fields import Domain
from streamst.fields.domain import kilometres_per
from streamst.maths.arrays import Array

_MERIDIANS = (
    "longitude_of_central_meridian",
    "longitude_of_projection_origin",
    "straight_vertical_longitude_from_pole",
)
_MERIDIAN = re.compile(
    r'PARAMETER\["(?:central_meridian|longitude[ _]of[ _][^"]*(?:origin|cent..))",\s*(-?[\d.]+)', re.I
)
_LENGTH = re.compile(r'UNIT\["[^"]*",\s*([\d.]+)')
_PROJECTED = re.compile(r"PROJC(R)?S\[")
_SLACK = 0.01  # degrees by which rounding may carry an outline past a pole or a full turn


def scale_to_sites(system: str, points: Array, domain: Domain) -> Array:
    """The factors that take outlines' x and y to the units of the sites. `points` are their vertices, (n, 2)."""
    reach = np.abs(points).max(axis=0, initial=0)
    could_be_degrees = reach[0] <= 540 and reach[1] <= 90 + _SLACK
    projected, named = _is_projected(system), f" ({_title(system)})" if system else ""
    if domain.geographic:
        if projected or not could_be_degrees:
            found = f"is projected{named}" if projected else f"has x up to {reach[0]:.7g} and y up to {reach[1]:.7g}"
            raise InputError(
                f"{found}, but the stream's sites are in degrees; give it longitude and then latitude, "
                "as with `ogr2ogr -t_srs EPSG:4326 out.geojson IN`"
            )
        return np.ones(2)
    cure = "give it the projection of the stream's input, as with `ogr2ogr -t_srs PROJECTION out.shp IN`"
    if projected is False or (not projected and could_be_degrees and domain.mapping_of_axes):
        raise InputError(f"is in degrees{named}, but the stream's sites have x and y in a plane; {cure}")
    if domain.grid_mapping and _differ(system, domain):
        attrs = domain.grid_mapping.attrs
        ours = _title(_system_of(domain)) or attrs.get("grid_mapping_name")
        raise InputError(f"its projection{named} is not that of the stream's sites ({ours}); {cure}")
    lengths = _LENGTH.findall(system)
    if not lengths and not (projected and domain.grid_mapping):
        return np.ones(2)
    units = (str(domain.coordinates[domain.axis_names[axis]].attrs.get("units", "")) for axis in "xy")
    kilometres = float(lengths[-1] if lengths else 1) / 1000
    # Sites that state no unit may be in the file's own.
    return np.array([kilometres / (kilometres_per(each) or 1.0) if each else 1.0 for each in units])


def _is_projected(system: str) -> bool | None:
    """None if it does not say."""
    if "[" in system:
        return True if _PROJECTED.search(system) else False if re.search(r"GEO[GD]C", system) else None
    if "CRS84" in system:
        return False
    # EPSG's geographic systems are numbered from 4000, with a few later ones that only their coordinates give away.
    code = _code(system)
    return None if code is None or 6000 <= code < 10_000 else not 4000 <= code < 5000


def _code(system: str) -> int | None:
    found = re.search(r"EPSG\W+(?:0/)?(\d+)\W*$", system, re.I)
    return int(found[1]) if found else None


def _title(system: str) -> str:
    found = re.search(r'"([^"]*)"', system)
    return found[1] if found else system[:80]


def _system_of(domain: Domain) -> str:
    attrs = domain.grid_mapping.attrs if domain.grid_mapping else {}
    return str(next((attrs[key] for key in ("crs_wkt", "spatial_ref", "epsg_code") if key in attrs), ""))


def _differ(system: str, domain: Domain) -> bool:
    """Whether two projections are known to differ: by their central meridians, or failing those by their codes."""
    assert domain.grid_mapping
    ours, attrs = _system_of(domain), domain.grid_mapping.attrs
    stated = [attrs[key] for key in _MERIDIANS if isinstance(attrs.get(key), int | float)]
    here, there = stated or _MERIDIAN.findall(ours), _MERIDIAN.findall(system)
    if here and there:
        return abs((float(here[0]) - float(there[0]) + 180) % 360 - 180) > _SLACK
    codes = {_code(ours), _code(system)}
    return None not in codes and len(codes) == 2
