"""Stations by their ids, and the table of them that --sites names."""

import os
import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from streamst.archives.csv.fills import is_fill
from streamst.archives.csv.headings import HEIGHTS, SITE_ROLES, normalise_name, role_of, writable_name
from streamst.archives.csv.numbers import is_number, signed_degrees, unquoted
from streamst.archives.csv.sheets import SmallTable, _read_small_table, check_axis, stated_length
from streamst.archives.guarding import unescape_formula
from streamst.archives.ids import normalise_id
from streamst.errors import InputError

PLACING = ("lat", "lon", "x", "y", "elevation")


@dataclass
class Station:
    id: str
    where: str  # the line that first told of it
    properties: dict[str, float | str] = field(default_factory=dict)  # coordinates, covariates and name


def clean_id(cell: str) -> str:
    return unescape_formula(unquoted(cell)).strip()


class SiteTable:
    def __init__(self, path: str, decimal: str | None) -> None:
        self.name = path
        table = _read_small_table(Path(os.path.expanduser(path)), _names_axes, decimal)
        headings = [heading for heading, _ in table.columns]
        if not _names_axes(headings) or not table.rows:
            raise InputError("is not a table of sites; give a header such as station,lat,lon, and a line for each")
        roles = ["elevation" if normalise_name(heading) in HEIGHTS else role_of(heading) for heading in headings]
        labels = [roles.index(role) for role in SITE_ROLES if role in roles] or [0] * (roles[0] not in PLACING)
        if not labels:
            raise InputError("has no column of ids; add one headed station")
        self.id_heading = headings[labels[0]]
        ids = [clean_id(cell) for cell in table.columns[labels[0]][1]]
        stations = [Station(identity, f"{path}, {table.where(row)}") for row, identity in enumerate(ids)]
        self.attrs: dict[str, dict[str, str]] = {}
        for index, role in enumerate(roles):
            if index != labels[0]:
                self._describe(stations, table, index, role)
        self._exact: dict[str, Station] = {}
        for station in stations:
            if (other := self._exact.setdefault(station.id, station)).properties != station.properties:
                raise InputError(f"{other.where} and {station.where} differ on {station.id}; keep one of them")
        self._loose: dict[str, list[Station]] = {}
        for station in self._exact.values():
            for key in {normalise_id(station.id), normalise_id(str(station.properties.get("name", "")))} - {""}:
                self._loose.setdefault(key, []).append(station)

    def find(self, cell: str) -> Station | None:
        """By its id or, if only one fits, by its name or by the id with other leading zeros or case."""
        identity = clean_id(cell)
        # R puts an X before a heading that starts with a digit.
        alike = self._loose.get(normalise_id(identity)) or self._loose.get(
            normalise_id(re.sub(r"^X(?=\d)", "", identity)), []
        )
        return (self._exact.get(identity) or (alike[0] if len(alike) == 1 else None)) if identity else None

    def named_in(self, stem: str) -> str:
        """The id of the one station that a file's name tells of."""
        whole = self.find(stem)
        named = {whole.id} if whole else {each.id for word in re.split(r"[\W_]+", stem) if (each := self.find(word))}
        return named.pop() if len(named) == 1 else ""

    def _describe(self, stations: list[Station], table: SmallTable, index: int, role: str | None) -> None:
        heading, cells = table.columns[index]
        key = role if role in (*PLACING, "name") else writable_name(heading)
        if key in self.attrs and role in ("lat", "lon", "x", "y"):
            raise InputError(f"several columns mean {heading}; keep one of them")
        if role in ("name", "station") and "name" not in self.attrs:
            key, values = "name", [clean_id(cell) for cell in cells]
        elif key not in self.attrs and (role in PLACING or (role is None and _holds_numbers(list(cells)))):
            numbers = table.numbers(heading, [signed_degrees(cell, str(role)) for cell in cells])
            numbers[is_fill(numbers) & (role not in ("x", "y"))] = np.nan
            check_axis(str(role), heading, numbers, table.where)
            values = numbers.tolist()
        else:
            return
        self.attrs[str(key)] = stated_length(heading)
        for station, value in zip(stations, values, strict=True):
            if value == value:
                station.properties[str(key)] = value


def _names_axes(headings: list[str]) -> bool:
    roles = {role_of(heading) for heading in headings}
    return {"lat", "lon"} <= roles or {"x", "y"} <= roles


def _holds_numbers(cells: list[str]) -> bool:
    given = [cell for cell in cells if cell]
    return 2 * sum(map(is_number, given)) > len(given) and not any(re.fullmatch(r"0\d+", cell) for cell in given)
