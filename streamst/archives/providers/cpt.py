"""The text files of IRI's Climate Predictability Tool, version 10 and later: grids, stations and indices.

A file is a run of blocks, each under a line of tags such as `cpt:field=prcp, cpt:nrow=3`. A grid's block is one period,
with a row for each latitude. A block of stations or of indices has a row for each period.
"""

import calendar
import math
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import date
from typing import TYPE_CHECKING

import numpy as np

from streamst.archives.providers.protocol import ProviderFile
from streamst.errors import InputError
from streamst.maths.arrays import Array

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_SIGNATURE = re.compile(r"\W*xmlns:cpt\s*=\s*\W?https?://iri\.columbia\.edu/CPT", re.IGNORECASE)
_TAG = re.compile(r"cpt[:.](\w{1,20}) ?=", re.IGNORECASE)
_PERIOD = re.compile(r"(\d{4})-(\d\d?)(?:-(\d\d?)(?:T[\d:]+)?)?(?:/(\d{1,4}(?:-\d\d?){0,2})(?:T[\d:]+)?)?", re.ASCII)
_DEFAULT_MISSING = "-999"
_INHERITED = ("field", "nrow", "ncol", "row", "col", "missing")  # by the first block of another field
_LEVELS = ("level", "zlev", "z", "p", "m", "model")
_ABOUT_SITES = {"x": "lon", "lon": "lon", "y": "lat", "lat": "lat", "elev": "elevation", "name": "name"}

Line = tuple[int, str]


@dataclass
class Block:
    """A table under its tags. `values` is (rows, columns), with NaN for the missing value."""

    line: int
    tags: dict[str, str]
    columns: list[str]
    rows: list[Line] = field(default_factory=list)  # each one's line, and its period or latitude
    about: dict[str, Line] = field(default_factory=dict)  # the lines that place and name stations
    values: Array = field(default_factory=lambda: np.empty((0, 0)))


class Cpt:
    name = "IRI CPT"

    def recognises(self, file: ProviderFile) -> bool:
        return any(_SIGNATURE.match(line) for line in file.first_lines[:3])

    def read(self, file: ProviderFile) -> Iterator["pd.DataFrame | xr.Dataset"]:
        grids: dict[str, list[Block]] = {}
        firsts: dict[str, Block] = {}
        with file.lines() as lines:
            for block in read_blocks(lines):
                name = _variable(block, file)
                _check_observed(block, firsts.setdefault(name, block))
                file.note(f"{block.tags['missing']} is CPT's missing value, and was read as a gap")
                if block.tags["col"].lower() in ("x", "lon"):
                    grids.setdefault(name, []).append(block)
                else:
                    yield _series(name, block)
        if not firsts:
            raise InputError("has no line of tags with cpt:nrow and cpt:ncol, and so no data; fetch it again")
        for name, blocks in grids.items():
            yield _grid(name, blocks)


def read_blocks(lines: Iterable[str]) -> Iterator[Block]:
    """Each block, with the tags that it leaves out taken from those before it."""
    numbered = ((number, line.rstrip("\r\n")) for number, line in enumerate(lines, 1) if line.strip())
    tags: dict[str, str] = {"missing": _DEFAULT_MISSING}
    fields: dict[str, dict[str, str]] = {}
    for number, line in numbered:
        own = _tags(line)
        if own.keys() & {"nrow", "ncol", "t", "c", "field"}:
            name = own.get("field", tags.get("field", ""))
            earlier = fields.get(name, {key: tags[key] for key in _INHERITED if key in tags})
            fields[name] = tags = earlier | own
            yield _block(number, tags, numbered)
        elif not own and not re.match(r"\W*(xmlns|cpt|cf):", line, re.IGNORECASE):
            raise InputError(f"line {number} should hold cpt: tags; check that cpt:nrow counts the rows above it")


def _tags(line: str) -> dict[str, str]:
    _, *parts = _TAG.split(line)
    values = (re.split(r"[,;\t]", each.strip())[0].strip(' "') for each in parts[1::2])
    return dict(zip(map(str.lower, parts[::2]), values, strict=True))


def _block(start: int, tags: dict[str, str], lines: Iterator[Line]) -> Block:
    height, width = (_count(start, tags, key) for key in ("nrow", "ncol"))
    layout = (tags.get("row", "").lower(), tags.get("col", "").lower())
    if layout not in (("y", "x"), ("lat", "lon"), ("t", "station"), ("t", "index")):
        raise InputError(f"line {start} needs cpt:row=Y and cpt:col=X, or cpt:row=T and cpt:col=station or index")
    number, heading = next(lines, (start + 1, ""))
    block = Block(start, tags, _headings(number, heading, width))
    rows = []
    for number, line in lines:
        if _TAG.search(line):
            break
        if about := re.match(r'\s*"?cpt:(\w+)', line, re.IGNORECASE):
            block.about[_ABOUT_SITES.get(about[1].lower(), "")] = (number, line)
            continue
        label, *cells = _cells(number, line, width)
        block.rows.append((number, label))
        rows.append(_numbers(number, cells))
        if len(rows) == height:
            block.values = _without_missing(np.array(rows), block)
            return block
    raise InputError(f"line {start} has cpt:nrow={height}, but {len(rows)} rows follow; the file may be cut off")


def _count(line: int, tags: dict[str, str], key: str) -> int:
    if not re.fullmatch(r"0*[1-9][0-9]{0,8}", tags.get(key, "")):
        raise InputError(f"line {line} needs cpt:{key}, as a whole number above 0")
    return int(tags[key][-9:])


def _headings(number: int, line: str, width: int) -> list[str]:
    """The longitudes, or the ids. A word such as STN may stand above the dates."""
    tabbed = [cell.strip(' "') for cell in line.rstrip().split("\t")]
    spaced = [cell.strip('"') for cell in line.split()]
    for cells in (tabbed, spaced):
        if len(cells) == width + 1 and re.fullmatch(r"(?i)|stn|stations?|id|cpt:\w+", cells[0]):
            cells = cells[1:]
        if len(cells) == width and all(cells):
            return [re.sub(r"^'(?=[=+@-])", "", cell) for cell in cells]
    raise InputError(f"line {number} heads {len(spaced):,} columns, but cpt:ncol={width}; correct one of them")


def _cells(number: int, line: str, width: int) -> list[str]:
    """A row's label and its `width` cells. Only tabs can show one that is empty or holds a space."""
    tabbed, spaced = [cell.strip(' "') for cell in line.split("\t")], line.split()
    if len(tabbed) > width and tabbed[0] and " " not in tabbed[0] and not any(tabbed[width + 1 :]):
        return tabbed[: width + 1]
    if len(spaced) == width + 1:
        return [cell.strip('"') for cell in spaced]
    raise InputError(f"line {number} has {len(spaced) - 1:,} values, but cpt:ncol={width}; the file may be damaged")


def _numbers(line: int, cells: list[str]) -> Array:
    def number(cell: str) -> float:
        with suppress(ValueError):
            if not math.isinf(value := float("nan" if cell in ("", "NA") else cell)) and "_" not in cell:
                return value
        raise InputError(f"line {line} has '{cell[:40]}' where a number should be; correct it")

    return np.array([number(cell) for cell in cells])


def _without_missing(values: Array, block: Block) -> Array:
    """The code and the values may be printed to different digits of a float32."""
    code = _numbers(block.line, [block.tags["missing"]])[0]
    return np.where(np.isclose(values, code, rtol=1e-6, atol=0), np.nan, values)


def _variable(block: Block, file: ProviderFile) -> str:
    name = block.tags.get("field") or file.series_name("value")
    # As in its other formats, so that a result is never taken for the measurements.
    return f"{name}_mean" if block.tags.get("model") == "streamst" else name


def _check_observed(block: Block, first: Block) -> None:
    tags = block.tags
    if "c" in tags or ("s" in tags and tags.get("model") != "streamst"):
        held = "chances of categories (cpt:C)" if "c" in tags else "forecasts with a start date (cpt:S)"
        raise InputError(f"line {block.line} heads {held}, not measurements; give a file of observations")
    for key in (*_LEVELS, "units"):
        if tags.get(key) != first.tags.get(key):
            raise InputError(
                f"lines {first.line} and {block.line} head one field, but differ in cpt:{key}; "
                "keep one of them, or give each its own cpt:field"
            )


def _period(line: int, text: str) -> np.datetime64:
    """A month or a day, by the unit of the result. A span is refused, unless it is just one of these."""
    found = _PERIOD.fullmatch(text)
    start = [int(part) for part in found.groups()[:3] if part] if found else [0, 0]
    try:
        first = date(*[*start, 1][:3])
    except ValueError:
        raise InputError(f"line {line} is dated '{text[:40]}'; write it as 2015-01 or 2015-01-31") from None
    given = [int(part) for part in found[4].split("-")] if found and found[4] else []
    end = start[: max(0, len(start) - len(given))] + given  # ISO 8601 leaves out what has not changed
    if end == start:
        return np.datetime64(first, "M" if len(start) == 2 else "D")
    if start[2:] == [1] and end == [*start[:2], calendar.monthrange(first.year, first.month)[1]]:
        return np.datetime64(first, "M")
    raise InputError(f"line {line} is for {text}, a season or other span; give single months or days")


def _periods(labels: list[Line]) -> Array:
    periods: dict[np.datetime64, int] = {}
    for line, text in labels:
        period = _period(line, text)
        if period.dtype != next(iter(periods), period).dtype:
            raise InputError(f"lines {labels[0][0]} and {line} mix months and days; give only one kind")
        if periods.setdefault(period, line) != line:
            raise InputError(f"lines {periods[period]} and {line} are both for {text}; keep one of them")
    return np.array(list(periods))


def _series(name: str, block: Block) -> "pd.DataFrame":
    """A block of stations, or of indices, each of which is a variable."""
    import pandas as pd

    periods, (height, width) = _periods(block.rows), block.values.shape
    if len(set(block.columns)) < width:
        raise InputError(f"two columns under line {block.line} have one heading; give each its own")
    by_row = {"time": periods.astype("datetime64[s]"), "line": np.array([line for line, _ in block.rows])}
    is_index = block.tags["col"].lower() == "index"
    by_column = {"variable": np.array(block.columns, object)} if is_index else _stations(block)
    frame = pd.DataFrame(
        {"variable": name, "value": block.values.ravel(), "units": block.tags.get("units", "")}
        | {key: np.repeat(values, width) for key, values in by_row.items()}
        | {key: np.tile(values, height) for key, values in by_column.items()}
    )
    frame.attrs["monthly"] = periods.dtype == "datetime64[M]"
    return frame


def _stations(block: Block) -> dict[str, Array]:
    found = {"station": np.array(block.columns, object)}
    for key, (number, line) in block.about.items():
        if key and len(line.split()) > 1:
            cells = _cells(number, line, len(block.columns))[1:]
            found[key] = np.array(cells, object) if key == "name" else _numbers(number, cells)
    if "elevation" in found:
        found["elevation"] = _without_missing(found["elevation"], block)
    return found


def _grid(name: str, blocks: list[Block]) -> "xr.Dataset":
    import xarray as xr

    first = blocks[0]
    lat, lon = _axes(first)
    for block in blocks[1:]:
        if not all(map(np.array_equal, _axes(block), (lat, lon))):
            raise InputError(f"lines {first.line} and {block.line} head different grids of {name}; keep one of them")
    periods = _periods([(block.line, block.tags.get("t", "")) for block in blocks])
    coordinates: dict[str, object] = {
        "time": periods.astype("datetime64[s]"),
        "lat": ("lat", lat, {"units": "degrees_north"}),
        "lon": ("lon", lon, {"units": "degrees_east"}),
    }
    if periods.dtype == "datetime64[M]":
        coordinates["time_bnds"] = (("time", "bnds"), (periods[:, None] + np.arange(2)).astype("datetime64[s]"))
    units = {"units": first.tags["units"]} if first.tags.get("units") else {}
    return xr.Dataset({name: (("time", "lat", "lon"), np.stack([each.values for each in blocks]), units)}, coordinates)


def _axes(block: Block) -> tuple[Array, Array]:
    lat = np.concatenate([_numbers(line, [label]) for line, label in block.rows])
    lon = _numbers(block.line + 1, block.columns)
    if not (np.all(np.abs(lat) <= 90) and np.all(np.abs(lon) <= 360)):
        raise InputError(f"the grid under line {block.line} lies off the globe; give degrees north and east")
    return lat, lon
