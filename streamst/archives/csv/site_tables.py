"""Small tables of places, read whole: the stations of the option `sites`, and the places that a query asks for."""

import os
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from streamst.archives.cf.domain import ID_NAMES, check_direction, in_radians, normalise_id
from streamst.archives.csv.cells import NumberReader, is_fill, is_number, signed_degrees, unquoted
from streamst.archives.csv.column_names import SITE_ROLES, role_of
from streamst.archives.csv.text import Row, non_blank, open_table, split
from streamst.archives.output import unescape_formula
from streamst.errors import InputError
from streamst.fields import Coordinate, Domain
from streamst.fields.domain import kilometres_per
from streamst.fields.names import (
    HEIGHTS,
    axis_of,
    composed,
    covariate_named,
    normalise_name,
    stated_unit,
    writable_name,
)
from streamst.maths.arrays import Array

_LINES_BEFORE_HEADER = 50
_CURE = "write no marks between thousands, and decimals with a point"
PLACING = ("lat", "lon", "x", "y", "elevation")
_LABELS = {*ID_NAMES, "name", "code", "label"}


@dataclass(frozen=True)
class SmallTable:
    """A table held whole, by columns. `rows` numbers them as the user would: by `unit`, "line" or "row"."""

    columns: list[tuple[str, Sequence[Any]]]
    rows: Sequence[int]
    unit: str = "row"
    reader: NumberReader = field(default_factory=lambda: NumberReader(cure=_CURE))

    def where(self, index: int) -> str:
        return f"{self.unit} {self.rows[index]}"

    def numbers(self, heading: str, cells: Sequence[Any]) -> Array:
        """Blank cells are NaN."""
        values, is_text = self.reader.read([str(cell) for cell in cells], self.where)
        for index in np.flatnonzero(is_text)[:1]:
            raise InputError(not_a_number(self.where(index), str(cells[index]), heading))
        return values


def not_a_number(where: str, cell: str, heading: str) -> str:
    return f"{where} has {cell.strip()[:40]!r} for {heading}, which is not a number; write a plain one, such as -12.5"


def too_many_cells(line: int, cells: int, width: int) -> InputError:
    return InputError(
        f"line {line} has {cells} cells under {width} headings; "
        "write decimals with a point, and put quotes around text that holds the separator"
    )


def check_axis(axis: str, heading: str, values: Array, where: Callable[[int], str]) -> None:
    if axis in ("lat", "lon"):
        check_direction(heading, stated_unit(heading), values)
        if in_radians(stated_unit(heading)):
            raise InputError(f"'{heading}' is in radians; give degrees")
    limit = {"lat": 90.001, "lon": 720.0}.get(axis, np.inf)
    for index in np.flatnonzero(np.abs(values) > limit)[:1]:
        problem = "beyond the poles" if axis == "lat" else "not a longitude"
        raise InputError(
            f"{where(index)} has a {heading} of {values[index]:g}, which is {problem}; "
            "give degrees, and check that lat and lon are not swapped"
        )


def stated_length(heading: str) -> dict[str, str]:
    unit = stated_unit(heading)
    return {"units": unit} if unit and kilometres_per(unit) else {}


def _read_small_table(path: Path, axis: Callable[[str], str | None], decimal: str | None = None) -> SmallTable:
    """The table under the first line that names two axes, or else under the first line. Blank rows are passed over."""
    with open_table(path) as text:
        lines = list(text.lines)
    if not any(line.strip() for line in lines):
        raise InputError("the file is empty; write a header, such as lat,lon, and then a line for each place")
    heads: list[tuple[str, Row]] = []
    for separator in ",;\t| ":
        for number, line in enumerate(lines[:_LINES_BEFORE_HEADER], 1):
            with suppress(InputError):
                heads += [(separator, row) for row in non_blank(split([line], separator, number))]
    found = next((each for each in heads if has_axis_pair(map(axis, each[1][1]))), None)
    if found is None:
        top = [cells for separator, (number, cells) in heads if number == heads[0][1][0] and separator != " "]
        return SmallTable([(heading, []) for heading in max(top, key=len, default=[])], [])
    separator, (start, header) = found
    rows = non_blank(split(lines[start:], separator, start + 1))
    body = [(line, cells) for line, cells in rows if not (cells[0].startswith("#") and not any(cells[1:]))]
    width = max(index for index, heading in enumerate(header) if heading) + 1
    for number, cells in body:
        if any(cells[width:]):
            raise too_many_cells(number, len(cells), width)
    columns: list[tuple[str, Sequence[Any]]] = [
        (heading, [cells[index] if index < len(cells) else "" for _, cells in body])
        for index, heading in enumerate(header)
        if heading
    ]
    reader = NumberReader(separator, decimal, _CURE)
    # The cells that leave no doubt about the decimal mark speak for all the columns.
    certain = [cell for _, cells in columns for cell in cells if is_number(cell) and not re.search(r"\D\d{3}$", cell)]
    reader.read(certain, str)
    return SmallTable(columns, [line for line, _ in body], "line", reader)


@dataclass
class Station:
    """A station, as one line of a table gives it."""

    id: str
    where: str  # the line that first told of it
    properties: dict[str, float | str] = field(default_factory=dict)  # coordinates, covariates and name


def clean_id(cell: str) -> str:
    return unescape_formula(unquoted(cell)).strip()


class SiteTable:
    """The stations that the option `sites` names, or that a provider lists. `attrs` has their properties' units."""

    def __init__(
        self, name: str, stations: Sequence[Station], attrs: dict[str, dict[str, str]], id_heading: str = "station"
    ) -> None:
        self.name, self.attrs, self.id_heading = name, attrs, id_heading
        self._exact: dict[str, Station] = {}
        for station in stations:
            if (other := self._exact.setdefault(composed(station.id), station)).properties != station.properties:
                raise InputError(f"{other.where} and {station.where} differ on {station.id}; keep one of them")
        self._loose: dict[str, list[Station]] = {}
        for station in self._exact.values():
            for key in {normalise_id(station.id), normalise_id(str(station.properties.get("name", "")))} - {""}:
                self._loose.setdefault(key, []).append(station)

    def find(self, cell: str) -> Station | None:
        """By its id or, if only one fits, by its name or by the id with other leading zeros or case."""
        identity = clean_id(cell)
        # R puts an X before a heading that starts with a digit.
        bare = re.sub(r"^X(?=\d)", "", identity)
        alike = self._loose.get(normalise_id(identity)) or self._loose.get(normalise_id(bare), [])
        return (self._exact.get(composed(identity)) or (alike[0] if len(alike) == 1 else None)) if identity else None

    def named_in(self, stem: str) -> str:
        """The id of the one station that a file's name tells of."""
        whole = self.find(stem := composed(stem))
        named = {whole.id} if whole else {each.id for word in re.split(r"[\W_]+", stem) if (each := self.find(word))}
        return named.pop() if len(named) == 1 else ""


def read_sites(path: str, decimal: str | None) -> SiteTable:
    """A table of stations as a user would write one."""
    table = _read_small_table(Path(os.path.expanduser(path)), role_of, decimal)
    headings = [heading for heading, _ in table.columns]
    if not has_axis_pair(map(role_of, headings)) or not table.rows:
        raise InputError("is not a table of sites; give a header such as station,lat,lon, and a line for each")
    roles = ["elevation" if normalise_name(heading) in HEIGHTS else role_of(heading) for heading in headings]
    labels = [roles.index(role) for role in SITE_ROLES if role in roles] or [0] * (roles[0] not in PLACING)
    if not labels:
        raise InputError("has no column of ids; add one headed station")
    ids = [clean_id(cell) for cell in table.columns[labels[0]][1]]
    stations = [Station(identity, f"{path}, {table.where(row)}") for row, identity in enumerate(ids)]
    attrs: dict[str, dict[str, str]] = {}
    for index, role in enumerate(roles):
        if index != labels[0]:
            _describe(attrs, stations, table, index, role)
    return SiteTable(path, stations, attrs, headings[labels[0]])


def _describe(
    attrs: dict[str, dict[str, str]], stations: list[Station], table: SmallTable, index: int, role: str | None
) -> None:
    heading, cells = table.columns[index]
    key = role if role in (*PLACING, "name") else writable_name(heading)
    if key in attrs and role in ("lat", "lon", "x", "y"):
        raise InputError(f"several columns mean {heading}; keep one of them")
    if role in ("name", "station") and "name" not in attrs:
        key, values = "name", [clean_id(cell) for cell in cells]
    elif key not in attrs and (role in PLACING or (role is None and _holds_numbers(list(cells)))):
        numbers = table.numbers(heading, [signed_degrees(cell, str(role)) for cell in cells])
        numbers[is_fill(numbers) & (role not in ("x", "y"))] = np.nan
        check_axis(str(role), heading, numbers, table.where)
        values = numbers.tolist()
    else:
        return
    attrs[str(key)] = stated_length(heading)
    for station, value in zip(stations, values, strict=True):
        if value == value:
            station.properties[str(key)] = value


def has_axis_pair(roles: Iterable[str | None]) -> bool:
    found = set(roles)
    return {"lat", "lon"} <= found or {"x", "y"} <= found


def _holds_numbers(cells: list[str]) -> bool:
    given = [cell for cell in cells if cell]
    return 2 * sum(map(is_number, given)) > len(given) and not any(re.fullmatch(r"0\d+", cell) for cell in given)


def places_in_file(path: Path, domain: Domain) -> Domain:
    """A CSV's rows as places."""
    return _places_in(_read_small_table(path, lambda heading: _axis(heading, domain)), domain)


def places_in_columns(source: Mapping[Any, Any], domain: Domain) -> Domain:
    """A dict of columns, or a DataFrame, as places."""
    columns = [(str(heading), np.ravel(cells)) for heading, cells in source.items()]
    if len(sizes := {len(cells) for _, cells in columns}) > 1:
        raise InputError("the columns differ in length; give each one value for each place")
    rows = range(1, max(sizes, default=0) + 1)
    return _places_in(SmallTable([(heading, cells.tolist()) for heading, cells in columns], rows), domain)


def _places_in(table: SmallTable, domain: Domain) -> Domain:
    """The rows as sites. Axes are named `lat` and `lon`, or `x` and `y`, and other columns keep their headings."""
    headings = [heading for heading, _ in table.columns]
    wanted = " and ".join(domain.axes)
    roles = [_axis(heading, domain) for heading in headings]
    if not set(domain.axes) <= set(roles):
        found = ", ".join(heading[:30] for heading in headings[:12]) or "none"
        raise InputError(
            f"the stream's sites are placed by {wanted}, but the columns are {found}; "
            f"give columns headed {wanted}, in the units of the stream's input"
        )
    if not len(table.rows):
        raise InputError("there are no places under the header; add a line for each")
    keys = [role if role in domain.axes else heading for heading, role in zip(headings, roles, strict=True)]
    if twice := [heading for heading, key in zip(headings, keys, strict=True) if keys.count(key) > 1]:
        raise InputError(f"the columns {' and '.join(twice)} mean the same; keep one of them")

    coordinates = {}
    for key, (heading, cells) in zip(keys, table.columns, strict=True):
        if key in domain.axes:
            coordinates[str(key)] = _axis_coordinate(table, str(key), heading, cells)
        else:
            coordinates[heading] = _other_coordinate(table, heading, cells, domain)
    return Domain(("site",), (len(table.rows),), coordinates, {axis: axis for axis in domain.axes})


def _axis(heading: str, domain: Domain) -> str | None:
    own = {name.lower(): axis for axis, name in domain.axis_names.items()}
    return own.get(heading.lower()) or axis_of(heading)


def _axis_coordinate(table: SmallTable, axis: str, heading: str, cells: Sequence[Any]) -> Coordinate:
    values = table.numbers(heading, cells)
    for index in np.flatnonzero(np.isnan(values))[:1]:
        raise InputError(f"{table.where(index)} has no {heading}; give every place one, or drop it")
    check_axis(axis, heading, values, table.where)
    return Coordinate(("site",), values, stated_length(heading) if axis in "xy" else {})


def _other_coordinate(table: SmallTable, heading: str, cells: Sequence[Any], domain: Domain) -> Coordinate:
    name = normalise_name(heading)
    is_label = name in _LABELS or name.endswith(("_id", "_name", "_code")) or heading == domain.id_name
    own = covariate_named(heading, domain)
    if own and own not in domain.dims and name not in _LABELS:
        return Coordinate(("site",), table.numbers(heading, cells), stated_length(heading))
    if not is_label and not any(re.fullmatch(r"0\d+", str(cell)) for cell in cells):
        with suppress(InputError):
            return Coordinate(("site",), table.numbers(heading, cells))
    texts = ["" if str(cell) in ("nan", "None") else unescape_formula(str(cell)) for cell in cells]
    return Coordinate(("site",), np.array(texts))
