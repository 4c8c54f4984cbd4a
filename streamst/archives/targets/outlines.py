"""Outlines of regions, read from GeoJSON and shapefiles as features with the coordinate system that they declare."""

import codecs
import io
import json
import logging
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any

from streamst.archives.errors import decoding
from streamst.archives.scratch import open_zip
from streamst.archives.targets.features import Feature, listed
from streamst.errors import InputError

logger = logging.getLogger("streamst.places")

SUFFIXES = (".geojson", ".json", ".shp", ".zip")
_CONTENTS = ("features", "geometry", "geometries", "coordinates")
_AREAS = ("Polygon", "MultiPolygon", "GeometryCollection")
_TYPES = ("FeatureCollection", "Feature", *_AREAS, "Point", "MultiPoint", "LineString", "MultiLineString")


@dataclass(frozen=True)
class Outlines:
    """Features whose shapes are GeoJSON geometries."""

    features: list[Feature]
    system: str = ""  # as WKT or a name such as EPSG:25830, if one is declared
    choices: tuple[str, ...] = ()  # how to name and pick them


def is_geojson(given: object) -> bool:
    """Whether it is a GeoJSON object, or has one as its `__geo_interface__`."""
    if isinstance(given, Mapping):
        kind = given.get("type")
        return isinstance(kind, str) and kind in _TYPES and any(key in given for key in _CONTENTS)
    return hasattr(type(given), "__geo_interface__") or "__geo_interface__" in getattr(given, "__dict__", ())


def from_geojson(given: Any, choices: Sequence[str] = ()) -> Outlines:
    """The features of a GeoJSON object. Its member `named_by`, if any, is the property that names them."""
    document = given if isinstance(given, Mapping) else getattr(given, "__geo_interface__", None)
    if document is None or not is_geojson(document):
        raise InputError("is not GeoJSON; give a FeatureCollection, a Feature, a Polygon or a MultiPolygon")
    try:
        items = document["features"] if document["type"] == "FeatureCollection" else [document]
        features = [_feature(each) for each in items]
        declared = (document.get("crs") or {}).get("properties") or {}
        system = str(declared.get("name") or (f"EPSG:{declared['code']}" if "code" in declared else ""))
    except (KeyError, TypeError, AttributeError) as error:
        raise InputError(
            "is not well-formed GeoJSON; give it a list of features, each with a geometry and properties"
        ) from error
    if hasattr(crs := getattr(given, "crs", None), "to_wkt"):  # geopandas keeps it out of the GeoJSON
        system = crs.to_wkt()  # type: ignore[union-attr]
    named_by = [str(document["named_by"])] if document.get("named_by") else []
    return Outlines(features, system, (*choices, *named_by))


def _feature(item: Mapping[str, Any]) -> Feature:
    if item["type"] != "Feature":
        return Feature({}, item)
    properties = {str(key): value for key, value in (item.get("properties") or {}).items()}
    return Feature(
        properties | ({"id": item["id"]} if "id" in item and "id" not in properties else {}), item["geometry"]
    )


def with_area(features: Sequence[Feature], name: str) -> list[Feature]:
    """The features that are polygons. Points, lines and empty ones are passed over with a warning."""
    kept = [each for each in features if isinstance(each.shape, Mapping) and each.shape.get("type") in _AREAS]
    if not kept:
        raise InputError("holds no polygon; give the outlines of areas, and not points or lines")
    if len(kept) < len(features):
        logger.warning("%s: passed over %d features that are not polygons", name, len(features) - len(kept))
    return kept


def holds_outlines(path: Path) -> bool:
    """Whether a file is to be read here, by its suffix or else by the brace with which GeoJSON starts."""
    if path.suffix.lower() in SUFFIXES or not path.is_file():
        return path.suffix.lower() in SUFFIXES
    with decoding(), path.open("rb") as file:
        return file.read(64).removeprefix(codecs.BOM_UTF8).lstrip().startswith(b"{")


def from_file(path: Path, choices: Sequence[str]) -> Outlines:
    """The features of a GeoJSON file or a shapefile. If a zip file holds several, a choice must name one."""
    if not path.is_file():
        raise InputError("there is no such file; check the path")
    with decoding():
        if path.suffix.lower() != ".zip":
            beside = [each.name for each in path.parent.iterdir()] if path.suffix.lower() == ".shp" else [path.name]
            return _read(path.name, beside, lambda name: (path.parent / name).read_bytes(), choices)
        with path.open("rb") as packed, open_zip(packed) as bundle:
            names = [name for name in bundle.namelist() if not name.startswith("__MACOSX")]
            found = [name for name in names if name.lower().endswith(".shp")]
            found = found or [name for name in names if name.lower().endswith((".geojson", ".json"))]
            layers = {PurePosixPath(name).stem: name for name in found}
            if choices and choices[0] in layers:
                return _read(layers[choices[0]], names, bundle.read, choices[1:])
            if not found:
                raise InputError("holds no shapefile and no GeoJSON; give a zip file that does, or unpack a mask")
            if found[1:]:
                cure = f"choose one, as in {path.name}:{next(iter(layers))}"
                raise InputError(f"holds several layers ({listed(list(layers))}); {cure}")
            return _read(found[0], names, bundle.read, choices)


def _read(name: str, beside: Sequence[str], read: Callable[[str], bytes], choices: Sequence[str]) -> Outlines:
    if name.lower().endswith(".shp"):
        parts = {each[-3:].lower(): each for each in beside if each[:-3] == name[:-3]}
        return _shapefile({key: read(parts[key]) for key in parts.keys() & {"shp", "dbf", "prj", "cpg"}}, choices)
    try:
        document = json.loads(_decoded(read(name)))
    except ValueError as error:
        raise InputError(f"is not JSON ({error}); it may be cut off, so fetch it again") from error
    if isinstance(document, dict) and document.get("type") == "Topology":
        raise InputError("is TopoJSON; convert it to GeoJSON, as with `ogr2ogr out.geojson in.json`")
    return from_geojson(document, choices)


def _shapefile(parts: Mapping[str, bytes], choices: Sequence[str]) -> Outlines:
    import shapefile

    files = {key: io.BytesIO(parts[key]) for key in ("shp", "dbf") if key in parts}
    stated = parts.get("cpg", b"").decode("latin-1").strip()
    # Latin-1 keeps every byte, so that text can be decoded by what it turns out to be.
    with warnings.catch_warnings(action="ignore"), shapefile.Reader(**files, encoding="latin-1") as reader:
        shapes = [each.__geo_interface__ if each.points else None for each in reader.iterShapes()]
        records = list(reader.iterRecords(deleted_as_None=True)) if "dbf" in files else []

    def text(value: Any) -> Any:
        return _decoded(value.encode("latin-1"), stated) if isinstance(value, str) else value

    features = [Feature({}, shape) for shape in shapes]
    if "dbf" in files:
        features = [
            Feature({text(key): text(value) for key, value in record.as_dict().items()}, shape)
            for record, shape in zip(records, shapes, strict=True)
            if record is not None
        ]
    return Outlines(features, _decoded(parts.get("prj", b"")), tuple(choices))


def _decoded(data: bytes, stated: str = "") -> str:
    """Text in the code page that a shapefile states, or else in UTF-8, or else in Windows-1252."""
    page = re.sub(r"^(ansi ?)?(?=\d)", "cp", re.sub(r"^8859-?", "iso8859-", stated), flags=re.I)
    for codec in (page, "utf-8-sig"):
        try:
            return data.decode(codec)
        except (LookupError, ValueError):
            continue
    return data.decode("cp1252", errors="replace")
