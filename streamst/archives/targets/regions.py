"""Regions to average over: boxes, named indices and masks, each as weights over a domain's sites."""

import os
from collections.abc import Mapping, Sequence
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from streamst.archives.cf.domain import read_static_domain
from streamst.archives.combine.match_sites import describe, match_sites
from streamst.archives.errors import decoding, reading
from streamst.archives.files.netcdf import opened
from streamst.errors import InputError
from streamst.fields import Domain
from streamst.fields.domain import relative_areas
from streamst.maths.arrays import Array

if TYPE_CHECKING:
    import xarray as xr

RegionLike: TypeAlias = "str | os.PathLike[str] | xr.DataArray | tuple[float, float, float, float]"
RegionsLike: TypeAlias = "RegionLike | Sequence[RegionLike] | Mapping[str, RegionLike]"

# South, north, west, east.
NAMED_BOXES = {
    "nino1+2": (-10.0, 0.0, -90.0, -80.0),
    "nino3": (-5.0, 5.0, -150.0, -90.0),
    "nino3.4": (-5.0, 5.0, -170.0, -120.0),
    "nino4": (-5.0, 5.0, 160.0, -150.0),
}
# A site on an edge is inside even if its place was rounded to float32.
_ROUNDING = float(np.finfo(np.float32).eps)


def read_regions(specs: RegionsLike, domain: Domain) -> dict[str, Array]:
    """For each region's name, the relative area of each site that lies in it. The weights do not sum to 1."""
    if isinstance(specs, Mapping):
        named = [(str(name), spec) for name, spec in specs.items()]
    else:
        several = isinstance(specs, Sequence) and not isinstance(specs, str) and not _is_box(specs)
        named = [_named(spec) for spec in (specs if several else [specs])]  # type: ignore[union-attr]
    if not named:
        raise InputError(f"no region was given; give {_forms(domain)}")
    areas, regions = relative_areas(domain), {}
    for name, spec in named:
        if name in regions:
            raise InputError(f"two regions are called '{name}'; tell them apart, as in NAME=...")
        with reading(f"region '{spec if isinstance(spec, str | os.PathLike) else name}'"):
            regions[name] = areas * _shares(spec, domain)
            if not regions[name].any():
                raise InputError(f"none of the stream's {describe(domain)} is inside; give {_forms(domain)}")
    return regions


def _forms(domain: Domain) -> str:
    if not domain.placed:
        return "all, or a mask file"
    if domain.geographic:
        return f"SOUTH,NORTH,WEST,EAST in degrees, a mask file, all, or one of {', '.join(NAMED_BOXES)}"
    return "XMIN,XMAX,YMIN,YMAX in the units of the stream's input, a mask file, or all"


def _is_box(spec: Any) -> bool:
    return isinstance(spec, list | tuple) and bool(spec) and all(isinstance(each, Real) for each in spec)


def _named(spec: Any) -> tuple[str, Any]:
    if _is_box(spec):
        return ",".join(f"{each:g}" for each in spec), spec
    if not isinstance(spec, str | os.PathLike):
        return str(getattr(spec, "name", None) or "mask"), spec
    text = os.fspath(spec).strip()
    if _is_file(text):
        return Path(text).stem, text
    name, _, rest = text.partition("=")
    if rest and name.strip():
        return name.strip(), rest.strip()
    return text, text


def _is_file(text: str) -> bool:
    return os.path.exists(os.path.expanduser(text))  # noqa: PTH110 (pathlib raises on text too long for a path)


def _shares(spec: Any, domain: Domain) -> Array:
    import xarray as xr

    if isinstance(spec, xr.DataArray):
        return _mask_shares(spec.to_dataset(name="mask"), domain)
    if _is_box(spec):
        return _box([float(each) for each in spec], domain)
    if not isinstance(spec, str | os.PathLike):
        raise InputError(f"is of type {type(spec).__name__}; give text, four numbers, or a DataArray as a mask")
    text = os.fspath(spec)
    key = text.lower().replace("ñ", "n").replace(" ", "")
    if key == "all":
        return np.ones(domain.size)
    for name, edges in NAMED_BOXES.items():
        if key in (name, name.replace(".", "").replace("+", "")):
            if not domain.geographic:
                raise InputError(f"the stream's sites have no lat and lon; give {_forms(domain)}")
            return _box(edges, domain)
    if _is_file(text) or key.endswith((".nc", ".nc4", ".zarr")):
        with opened(text) as dataset:
            return _mask_shares(dataset, domain)
    try:
        numbers = [float(part) for part in text.replace("−", "-").split(",")]
    except ValueError:
        raise InputError(f"is not understood; give {_forms(domain)}") from None
    return _box(numbers, domain)


def _box(edges: Sequence[float], domain: Domain) -> Array:
    if not domain.placed:
        raise InputError(f"the stream's sites have no coordinates, so none lies in a box; give {_forms(domain)}")
    if len(edges) != 4 or not np.isfinite(edges).all():
        raise InputError(f"a box takes four numbers; give {_forms(domain)}")
    first, second = domain.axes.values()
    if edges[0] > edges[1] or (edges[2] > edges[3] and not domain.geographic):
        raise InputError(f"its edges run backwards; give {_forms(domain)}")
    if not domain.geographic:
        return _between(first, *edges[:2]) & _between(second, *edges[2:])
    south, north, west, east = edges
    if south < -90 or north > 90:
        raise InputError(f"it reaches beyond the poles; give {_forms(domain)}")
    width, slack = 360 if east - west >= 360 else (east - west) % 360, 360 * _ROUNDING
    return _between(first, south, north) & ((second - west + slack) % 360 <= width + 2 * slack)


def _between(values: Array, low: float, high: float) -> Array:
    slack = _ROUNDING * np.abs(values)
    return (values + slack >= low) & (values - slack <= high)


def _mask_shares(dataset: "xr.Dataset", domain: Domain) -> Array:
    """Each site's share in a region, from the variable `mask` or the only one. NaN and absent stations count as 0."""
    numeric = {str(name): each for name, each in dataset.data_vars.items() if each.dtype.kind in "fiub"}
    try:
        found = read_static_domain(dataset, domain)
    except InputError:
        if len(numeric) != 1 or not set(next(iter(numeric.values())).dims) <= set(domain.dims):
            raise
        return _checked(_by_dimensions(next(iter(numeric.values())), domain))
    names = [
        name
        for name, each in numeric.items()
        if set(found.dims) <= set(each.dims) and name not in (*found.axis_names.values(), found.id_name)
    ]
    names = [name for name in names if name.lower() == "mask"] or names
    if len(names) != 1:
        raise InputError(
            f"it is not clear which variable is the mask (found: {', '.join(names) or 'none'}); name one 'mask'"
        )
    mask = numeric[names[0]]
    spare = {dim: 0 for dim in mask.dims if dim not in found.dims}
    for dim in spare:
        if mask.sizes[dim] != 1:
            raise InputError(f"'{names[0]}' has {mask.sizes[dim]} values along '{dim}'; a mask has one for each site")
    joined, sites = match_sites(domain, found, "the stream")
    if joined.size > domain.size:
        raise InputError(
            f"{joined.size - domain.size} of its stations are not among the stream's {describe(domain)}; "
            "make the mask on the stream's own sites"
        )
    shares = np.zeros(domain.size)
    with decoding():
        shares[sites] = mask.isel(spare).transpose(*found.dims).values.ravel()
    return _checked(shares)


def _by_dimensions(mask: "xr.DataArray", domain: Domain) -> Array:
    """For a mask that does not say where its sites are, such as `dataset.lat > 0`."""
    import xarray as xr

    sizes = dict(zip(domain.dims, domain.shape, strict=True))
    for dim in map(str, mask.dims):
        if mask.sizes[dim] != sizes[dim]:
            raise InputError(
                f"it has {mask.sizes[dim]} values along '{dim}', where the stream has {sizes[dim]}; "
                "make the mask on the stream's own sites"
            )
        if dim in mask.indexes and dim in domain.coordinates:
            order = mask.indexes[dim].get_indexer(domain.coordinates[dim].values)
            if (order < 0).any():
                raise InputError(f"its '{dim}' is not the stream's; make the mask on the stream's own sites")
            mask = mask.isel({dim: order})
    return xr.Variable(mask.dims, mask.values).set_dims(sizes).values.astype(float).ravel()


def _checked(shares: Array) -> Array:
    shares = np.where(np.isnan(shares), 0.0, shares)
    if shares.min() < 0 or shares.max() > 1 + 1e-6:
        raise InputError(
            f"its values run from {shares.min():g} to {shares.max():g}; give 1 inside the region, 0 outside, "
            "or a fraction between"
        )
    return shares
