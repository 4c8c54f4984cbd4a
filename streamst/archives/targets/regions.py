"""Regions as weights over a stream's sites, from boxes, named indices, masks and outlines."""

import logging
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias

import numpy as np

from streamst.archives.combine.match_sites import describe
from streamst.archives.errors import reading, refuse_url
from streamst.archives.files.netcdf import opened
from streamst.archives.targets import outlines
from streamst.archives.targets.boxes import NAMED_BOXES, box_shares, region_forms
from streamst.archives.targets.features import listed, named_features
from streamst.archives.targets.masks import read_mask
from streamst.archives.targets.projections import scale_to_sites
from streamst.errors import InputError
from streamst.fields import Domain
from streamst.fields.domain import relative_areas
from streamst.maths.arrays import Array

if TYPE_CHECKING:
    import xarray as xr

logger = logging.getLogger("streamst.places")


class HasGeometry(Protocol):
    """A shapely geometry, a GeoDataFrame, or anything else that can give itself as GeoJSON."""

    @property
    def __geo_interface__(self) -> Mapping[str, Any]: ...


RegionLike: TypeAlias = (
    "str | os.PathLike[str] | xr.DataArray | tuple[float, float, float, float] | Mapping[str, Any] | HasGeometry"
)
RegionsLike: TypeAlias = "RegionLike | Sequence[RegionLike] | Mapping[str, RegionLike]"

_SUFFIXES = (".nc", ".nc4", ".zarr", *outlines.SUFFIXES)


@dataclass(frozen=True)
class _Request:
    """One value of the option `region`."""

    name: str
    source: Any
    whole: bool  # it was given its name, so all its features are one region


def read_regions(specs: RegionsLike, domain: Domain, with_data: Array | None = None) -> dict[str, Array]:
    """For each region's name, the relative area of each site that lies in it. The weights do not sum to 1.

    A region must hold a site, and one of those `with_data` if that mask is given. Where one source gives several
    regions, those that do not are left out with a warning.
    """
    requests = list(_requests(specs))
    if not requests:
        raise InputError(f"no region was given; give {region_forms(domain)}")
    areas, regions = relative_areas(domain), dict[str, Array]()
    for request in requests:
        title = os.fspath(request.source) if isinstance(request.source, str | os.PathLike) else request.name
        found, empty, inside = {}, [], False
        with reading(f"region '{title}'"):
            for name, shares in _shares(request, domain):
                weights = areas * shares
                inside |= bool(weights.any())
                if (weights if with_data is None else weights[with_data]).any():
                    found[name] = weights
                else:
                    empty.append(name)
            if not inside:
                raise InputError(f"none of the stream's {describe(domain)} is inside; give {region_forms(domain)}")
        if not found:
            raise InputError(f"the region '{title if empty[1:] else empty[0]}' holds no site with data; choose another")
        if empty:
            total = len(found) + len(empty)
            logger.warning(
                "%s: left out %d of %d regions, which hold no site with data: %s",
                title,
                len(empty),
                total,
                listed(empty),
            )
        if twice := [name for name in found if name in regions]:
            raise InputError(f"two regions are called '{twice[0]}'; tell them apart, as in NAME=...")
        regions |= found
    return regions


def files_named(spec: str) -> list[str]:
    """The file that a value of the option `region` names, if it names one."""
    found = _file_and_choices(_request(spec, "").source)
    return [found[0]] if found else []


def _requests(specs: Any) -> Iterator[_Request]:
    several = isinstance(specs, Sequence) and not isinstance(specs, str) and not _is_box(specs)
    for number, spec in enumerate(specs if several else [specs], 1):
        if isinstance(spec, Mapping) and not outlines.is_geojson(spec):
            yield from (_Request(str(name), each, True) for name, each in spec.items())
        else:
            yield _request(spec, f"region {number}" if several and len(specs) > 1 else "region")


def _request(spec: Any, unnamed: str) -> _Request:
    if outlines.is_geojson(spec):
        return _Request(unnamed, spec, False)
    if _is_box(spec):
        return _Request(",".join(f"{each:g}" for each in spec), spec, False)
    if not isinstance(spec, str | os.PathLike):
        return _Request(str(getattr(spec, "name", None) or "mask"), spec, False)
    text = os.fspath(spec).strip()
    refuse_url(text, "region")
    file = _file_and_choices(text)
    name, _, rest = text.partition("=")
    if file and (_exists(file[0]) or "=" not in file[0]):
        return _Request(Path(file[0]).stem, text, False)
    if rest and name.strip():
        return _Request(name.strip(), rest.strip(), True)
    return _Request(text, text, False)


def _is_box(spec: Any) -> bool:
    return isinstance(spec, list | tuple) and bool(spec) and all(isinstance(each, Real) for each in spec)


def _exists(text: str) -> bool:
    return os.path.exists(os.path.expanduser(text))  # noqa: PTH110 (pathlib raises on text too long for a path)


def _file_and_choices(text: str) -> tuple[str, list[str]] | None:
    """FILE:CHOICE:CHOICE taken apart. The file's own name may have colons."""
    parts = text.split(":")
    cuts = [(":".join(parts[:count]), parts[count:]) for count in range(len(parts), 0, -1)]
    found = [cut for cut in cuts if _exists(cut[0])] or [cut for cut in cuts if cut[0].lower().endswith(_SUFFIXES)]
    return (found[0][0], [each for each in found[0][1] if each.strip()]) if found else None


def _shares(request: _Request, domain: Domain) -> Iterator[tuple[str, Array]]:
    """Each region of a request, with each site's share in it."""
    import xarray as xr

    source = request.source
    if isinstance(source, xr.DataArray):
        yield from _in_mask(request, source.to_dataset(name="mask"), [], domain)
    elif outlines.is_geojson(source):
        yield from _in_outlines(request, outlines.from_geojson(source), domain)
    elif _is_box(source):
        yield request.name, box_shares([float(each) for each in source], domain)
    elif not isinstance(source, str | os.PathLike):
        raise InputError(
            f"is of type {type(source).__name__}; give text, four numbers, GeoJSON, or a DataArray as a mask"
        )
    elif (known := _of_word(text := os.fspath(source), domain)) is not None:
        yield request.name, known
    elif not (file := _file_and_choices(text)):
        yield request.name, box_shares(_numbers(text, domain), domain)
    elif outlines.holds_outlines(path := Path(os.path.expanduser(file[0]))):
        yield from _in_outlines(request, outlines.from_file(path, file[1]), domain)
    else:
        with opened(file[0]) as dataset:
            found = list(_in_mask(request, dataset, file[1], domain))
        yield from found


def _of_word(text: str, domain: Domain) -> Array | None:
    key = text.lower().replace("ñ", "n").replace(" ", "")
    if key == "all":
        return np.ones(domain.size)
    for name, edges in NAMED_BOXES.items():
        if key in (name, name.replace(".", "").replace("+", "")):
            if not domain.geographic:
                raise InputError(f"the stream's sites have no lat and lon; give {region_forms(domain)}")
            return box_shares(edges, domain)
    return None


def _numbers(text: str, domain: Domain) -> list[float]:
    try:
        return [float(part) for part in text.replace("−", "-").split(",")]
    except ValueError:
        raise InputError(f"is not understood; give {region_forms(domain)}") from None


def _in_mask(
    request: _Request, dataset: "xr.Dataset", choices: Sequence[str], domain: Domain
) -> Iterator[tuple[str, Array]]:
    mask = read_mask(dataset, domain, labelled=bool(choices))
    if isinstance(mask, list):
        for name, features in named_features(mask, choices, request.name, request.whole).items():
            yield name, np.sum([np.zeros(domain.size), *(each.shape for each in features)], axis=0).clip(0, 1)
    elif choices:
        raise InputError(f"the mask has no labels to choose '{choices[0]}' from; give the file's name alone")
    else:
        yield request.name, mask


def _in_outlines(request: _Request, found: outlines.Outlines, domain: Domain) -> Iterator[tuple[str, Array]]:
    from streamst.archives.targets.cells import Cells
    from streamst.archives.targets.polygons import outline_of, rings_of

    if not domain.placed:
        raise InputError(f"the stream's sites have no coordinates, so none lies in it; give {region_forms(domain)}")
    features = outlines.with_area(found.features, request.name)
    regions = {
        name: [rings for each in parts for rings in rings_of(each.shape)]
        for name, parts in named_features(features, found.choices, request.name, request.whole).items()
    }
    every = [ring for polygons in regions.values() for rings in polygons for ring in rings]
    scale, cells = scale_to_sites(found.system, np.vstack([np.empty((0, 2)), *every]), domain), Cells(domain)
    for name, polygons in regions.items():
        scaled = [[ring * scale for ring in rings] for rings in polygons]
        yield name, cells.shares(outline_of(name, scaled, domain.geographic))
