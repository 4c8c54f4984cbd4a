"""The sites of all the tables together: a network of stations, a grid, or one site."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamst.archives.cf.domain import normalise_id
from streamst.archives.csv.column_roles import listed
from streamst.archives.csv.read_table import Table
from streamst.archives.csv.site_tables import SiteTable, Station
from streamst.errors import InputError, option
from streamst.fields.domain import kilometres_per
from streamst.maths.arrays import Array

_MOVE = 0.1  # degrees: a station that moves further is another
_ATTRS = {"lat": {"units": "degrees_north"}, "lon": {"units": "degrees_east"}}
_RENAMED = {"name": "station_name", "time": "site_time"}


@dataclass(frozen=True, eq=False)
class MergedSites:
    """The sites of all the tables, as xarray's dimensions and coordinates."""

    sizes: dict[str, int]
    coordinates: dict[str, Any]
    places: list[Array]  # for each table, where its sites are among all
    is_named: bool  # whether the tables say which site they tell of


def merge_sites(tables: Sequence[Table], sites: SiteTable | None, notes: list[str]) -> MergedSites:
    """Merge the tables' stations by id or by place, with what `sites` says of them."""
    kinds = {bool(each.id) + 2 * bool(not each.id and each.properties): each for t in tables for each in t.sites.found}
    if len(kinds) > 1:
        first, second = (kinds[kind].where for kind in sorted(kinds)[:2])
        raise InputError(f"{second} tells its site in a way that {first} does not; give every table a station column")
    if not any(kinds):
        if sites:
            raise InputError(
                f"{tables[0].name}: none of the stations in {sites.name} is in its headings or its name; "
                f"give it a station column, or leave out {option('sites')}"
            )
        return MergedSites({}, {}, [np.zeros(1, np.int64)] * len(tables), False)

    # Ids that differ only in zeros or case are one station, unless a table uses both.
    spelled = [{each.id for each in table.sites.found} for table in tables]
    exact = any(len({normalise_id(each) for each in ids}) < len(ids) for ids in spelled)
    merged: dict[Any, Station] = {}
    keys: list[list[Any]] = []
    for table in tables:
        keys.append([])
        for station in table.sites.found:
            listing = sites.find(station.id) if sites else None
            if listing:
                fuller = station.id.isdigit() and station.id.lstrip("0") == listing.id
                station = Station(
                    station.id if fuller else listing.id, station.where, station.properties | listing.properties
                )
            key = listing.id if listing else (station.id if exact else normalise_id(station.id)) or _place(station)
            _merge(merged.setdefault(key, station), station, notes)
            keys[-1].append(key)
    order = sorted(
        merged, key=lambda key: (0, len(key.lstrip("0")), key.lstrip("0"), key) if str(key).isdigit() else (1, key)
    )
    stations = [merged[key] for key in order]
    attrs = _lengths(tables, sites) | _ATTRS
    properties = _properties(stations, sites)
    index = {key: place for place, key in enumerate(order)}
    places = [np.array([index[key] for key in own]) for own in keys]
    if not stations[0].id and (grid := _as_grid(properties, attrs, places)):
        return grid
    coordinates = {
        _RENAMED.get(name, name): ("station", values, attrs.get(name)) for name, values in properties.items()
    }
    if stations[0].id:
        coordinates["station"] = ("station", np.array([each.id for each in stations]), {"cf_role": "timeseries_id"})
    return MergedSites({"station": len(stations)}, coordinates, places, True)


def _lengths(tables: Sequence[Table], sites: SiteTable | None) -> dict[str, dict[str, str]]:
    """The units of x, y and elevation, in which the tables that state any must agree."""
    overruled = sites.attrs if sites else {}
    first: dict[str, tuple[str, str]] = {}
    for table in tables:
        for role, attrs in table.sites.attrs.items():
            if attrs and role not in overruled:
                units, owner = first.setdefault(role, (attrs["units"], table.name))
                if kilometres_per(units) != kilometres_per(attrs["units"]):
                    raise InputError(
                        f"{table.name}: {role} is in {attrs['units']}, but in {units} in {owner}; convert one of them"
                    )
    return {role: {"units": units} for role, (units, _) in first.items()} | overruled


def _place(station: Station) -> tuple[Any, ...]:
    return tuple(station.properties.get(axis, 0) for axis in ("lat", "lon", "y", "x"))


def _merge(known: Station, other: Station, notes: list[str]) -> None:
    known.id = max(known.id, other.id, key=lambda each: (not each.endswith(".0"), len(each)))
    for name, value in other.properties.items():
        before = known.properties.setdefault(name, value)
        if isinstance(before, str) or isinstance(value, str) or math.isclose(before, value, rel_tol=1e-5):
            continue
        if name in ("lat", "lon") and abs((before - value + 180) % 360 - 180) > _MOVE:
            raise InputError(
                f"{known.where} and {other.where} put station {known.id} at a {name} of {before:g} and {value:g}; "
                f"correct one, or give the stations' places with {option('sites')}"
            )
        if (note := f"some stations have more than one {name}, of which the first is used") not in notes:
            notes.append(note)


def _properties(stations: list[Station], sites: SiteTable | None) -> dict[str, Array]:
    names = list(dict.fromkeys(name for each in stations for name in each.properties))
    axes = ("lat", "lon") if {"lat", "lon"} & set(names) else ("x", "y")
    lost = [each for each in stations if not set(axes) <= set(each.properties)]
    if lost and (sites or set(axes) & set(names)):
        ids = listed([each.id for each in lost], 5)
        cure = f"add it to {sites.name}" if sites else f"give it in the table, or with {option('sites')}"
        raise InputError(f"{lost[0].where}: there is no place for station {ids}; {cure}")
    return {
        name: np.array([each.properties.get(name, "" if name == "name" else np.nan) for each in stations])
        for name in names
    }


def _as_grid(properties: dict[str, Array], attrs: dict[str, dict[str, str]], places: list[Array]) -> MergedSites | None:
    """A grid, if the sites are all the crossings of some rows and columns, or a third of those of even ones."""
    dims = ("lat", "lon") if "lat" in properties else ("y", "x")
    (rows, row), (columns, column) = (np.unique(properties[dim], return_inverse=True) for dim in dims)
    share = row.size / (rows.size * columns.size)
    if min(rows.size, columns.size) < 2 or share < 1 / 3:
        return None
    steps = [np.diff(axis) / np.diff(axis).min() for axis in (rows, columns)]
    if share < 1 and (row.size < 9 or any(np.abs(each - each.round()).max() > 0.02 for each in steps)):
        return None
    coordinates: dict[str, Any] = {
        dim: (dim, axis, attrs.get(dim)) for dim, axis in zip(dims, (rows, columns), strict=True)
    }
    for name in properties.keys() - set(dims):
        values = np.full((rows.size, columns.size), np.nan)
        values[row, column] = properties[name]
        coordinates[name] = (dims, values, attrs.get(name))
    cells = row * columns.size + column
    return MergedSites({dims[0]: rows.size, dims[1]: columns.size}, coordinates, [cells[own] for own in places], True)
