"""Regions that are boxes, among them the Niño indices. A site is inside or it is not."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from streamst.errors import InputError
from streamst.fields import Domain
from streamst.maths.arrays import Array

if TYPE_CHECKING:
    pass

# South, north, west, east.
NAMED_BOXES = {
    "nino1+2": (-10.0, 0.0, -90.0, -80.0),
    "nino3": (-5.0, 5.0, -150.0, -90.0),
    "nino3.4": (-5.0, 5.0, -170.0, -120.0),
    "nino4": (-5.0, 5.0, 160.0, -150.0),
}
# A site on an edge is inside even if its place was rounded to float32.
_ROUNDING = float(np.finfo(np.float32).eps)


def region_forms(domain: Domain) -> str:
    """The forms that a region may take on these sites, for a message."""
    if not domain.placed:
        return "all, or a mask file"
    if domain.geographic:
        indices = ", ".join(NAMED_BOXES)
        return f"SOUTH,NORTH,WEST,EAST in degrees, a GeoJSON, a shapefile, a mask file, all, or one of {indices}"
    return "XMIN,XMAX,YMIN,YMAX in the units of the stream's input, a shapefile, a GeoJSON, a mask file, or all"


def box_shares(edges: Sequence[float], domain: Domain) -> Array:
    """Whether each site lies in a box."""
    if not domain.placed:
        raise InputError(f"the stream's sites have no coordinates, so none lies in a box; give {region_forms(domain)}")
    if len(edges) != 4 or not np.isfinite(edges).all():
        raise InputError(f"a box takes four numbers; give {region_forms(domain)}")
    first, second = domain.axes.values()
    if edges[0] > edges[1] or (edges[2] > edges[3] and not domain.geographic):
        raise InputError(f"its edges run backwards; give {region_forms(domain)}")
    if not domain.geographic:
        return _between(first, *edges[:2]) & _between(second, *edges[2:])
    south, north, west, east = edges
    if south < -90 or north > 90:
        raise InputError(f"it reaches beyond the poles; give {region_forms(domain)}")
    width, slack = 360 if east - west >= 360 else (east - west) % 360, 360 * _ROUNDING
    return _between(first, south, north) & ((second - west + slack) % 360 <= width + 2 * slack)


def _between(values: Array, low: float, high: float) -> Array:
    slack = _ROUNDING * np.abs(values)
    return (values + slack >= low) & (values - slack <= high)
