"""A dataset's grid mapping, which names its projection or datum, kept so that results can carry it."""

from collections.abc import Collection
from typing import TYPE_CHECKING, Any

import numpy as np

from streamst.fields.domain import GridMapping

if TYPE_CHECKING:
    import xarray as xr

_SIGNS = {"grid_mapping_name", "crs_wkt", "spatial_ref"}
# GDAL's GeoTransform is wrong once a grid has been cut, and GDAL works it out again from the axes.
_LEFT_OUT = {"GeoTransform", "coordinates", "missing_value"}


def read_grid_mapping(dataset: "xr.Dataset", dims: Collection[str], taken: Collection[str]) -> GridMapping | None:
    """The mapping that the variables along `dims` name, or else the only one there is. Its name must not be `taken`."""
    found = [str(name) for name, each in dataset.variables.items() if _SIGNS & each.attrs.keys() and each.size == 1]
    named = [
        word.rstrip(":")  # as in "crs: x y wgs84: lat lon"
        for each in dataset.data_vars.values()
        if set(dims) <= set(each.dims)
        for word in str(each.attrs.get("grid_mapping", each.encoding.get("grid_mapping", ""))).split()
    ]
    name = next((each for each in named if each in found), found[0] if len(found) == 1 else None)
    if name is None or name in taken:
        return None
    attrs = {str(key): _plain(value) for key, value in dataset.variables[name].attrs.items()}
    kept = {key: value for key, value in attrs.items() if value is not None and key[:1] != "_" and key not in _LEFT_OUT}
    return GridMapping(name, kept)


def _plain(value: Any) -> Any:
    """An attribute as JSON can hold it, or None."""
    if isinstance(value, str):
        return str(value)
    numbers = np.asarray(value)
    return numbers.tolist() if numbers.dtype.kind in "fiu" and numbers.ndim < 2 and np.isfinite(numbers).all() else None
