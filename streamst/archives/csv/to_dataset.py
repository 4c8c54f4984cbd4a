"""All the tables of an archive as one Dataset: their sites merged, and values that conflict named by their lines."""

import logging
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import xarray as xr

from streamst.archives.cf.domain import normalise_id
from streamst.archives.csv.cells import FillCodes
from streamst.archives.csv.column_roles import listed
from streamst.archives.csv.dates import GREGORIAN, resolve_dates
from streamst.archives.csv.provided import ProvidedTable
from streamst.archives.csv.read_table import Table
from streamst.archives.csv.site_tables import SiteTable, Station
from streamst.archives.csv.spool import RECORD, Spool, for_xarray
from streamst.archives.errors import reading
from streamst.archives.files.find import AnyPath
from streamst.archives.options import ReadOptions
from streamst.errors import InputError, option
from streamst.fields import Calendar
from streamst.fields.calendar import day_numbers, months_and_days
from streamst.fields.domain import kilometres_per
from streamst.fields.limits import check_size
from streamst.fields.names import composed, same_units
from streamst.maths.arrays import Array

AnyTable = Table | ProvidedTable

_FEW_CELLS = 10_000_000
_SPARSEST = 1000  # cells for each value

logger = logging.getLogger("streamst")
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


def read_tables(
    paths: Sequence[AnyPath],
    provided: Sequence[ProvidedTable],
    wanted: Sequence[str] | None,
    options: ReadOptions,
    sites: SiteTable | None,
    spool: Spool,
    calendar: str | None,
) -> tuple[str, xr.Dataset]:
    """The fields in all the tables, with a name for messages. `attrs["notes"]` says how they were read.

    A table states no calendar, so it takes that of the store, if there is one.
    """

    def scan(path: AnyPath, calendar: str | None) -> Table:
        with reading(str(path)):
            return Table(path, wanted, options, sites, spool, calendar)

    paths = sorted(paths, key=lambda path: str(path).split("/"))
    plain = [scan(path, GREGORIAN if calendar == "standard" else calendar) for path in paths]
    # One file may show a calendar that the others leave open.
    calendar = next((each.dates.calendar for each in plain if each.dates.calendar != GREGORIAN), GREGORIAN)
    if provided and calendar != GREGORIAN:
        raise InputError(f"{provided[0].name} has real dates, but the other tables have the {calendar} calendar")
    plain = [
        each if each.dates.calendar == calendar else scan(path, calendar)
        for path, each in zip(paths, plain, strict=True)
    ]
    tables: list[AnyTable] = sorted([*plain, *provided], key=lambda each: each.name.split("/"))
    title = tables[0].name + (f" and {len(tables) - 1} more" if tables[1:] else "")
    notes = _notes(tables)
    variables = _variables(title, tables, wanted, notes)
    tables = [table for table in tables if table.batches]
    if len(kinds := {table.dates.monthly: table.name for table in tables}) > 1:
        raise InputError(f"{kinds[True]} has months, but {kinds[False]} has days; give only files of one kind")
    moments = resolve_dates([table.dates for table in tables], notes)
    network = merge_sites(tables, sites, notes)
    _check_size(title, tables, np.concatenate(moments), math.prod(network.sizes.values()), len(variables))
    filler = _ArrayFiller(tables, moments, network, spool)
    dims = ("time", *network.sizes)
    if taken := {names[0] for names in variables} & {*dims, "time_bnds", "bnds"}:
        raise InputError(f"{title}: a variable cannot be called '{taken.pop()}'; give it another name")
    fields = {names[0]: (dims, filler.fill(names, notes), _units(tables, names)) for names in variables}

    coordinates: dict[str, Any] = {
        dim: value for table in tables for dim, value in table.selected.items() if dim not in (*dims, *fields)
    }
    coordinates |= {name: each for name, each in network.coordinates.items() if name not in fields}
    coordinates |= _times(filler.times, calendar, True in kinds)
    kept = slice(filler.length(notes))
    return title, xr.Dataset(fields, coordinates, {"notes": notes}).isel(time=kept)


def _times(moments: Array, calendar: str, monthly: bool) -> dict[str, Any]:
    def axis(dims: tuple[str, ...], values: Array) -> tuple[Any, ...]:
        attrs = {"units": "seconds since 1970-01-01", "calendar": calendar}
        return (dims, values) if calendar == GREGORIAN else (dims, values.astype(np.int64), attrs)

    found = {"time": axis(("time",), moments)}
    if monthly:
        months = months_and_days(calendar, moments.astype("datetime64[D]").astype(np.int64))[0][:, None] + [0, 1]
        edges = day_numbers(calendar, months).astype("datetime64[D]")
        found["time_bnds"] = axis(("time", "bnds"), edges.astype("datetime64[s]"))
    return found


def _check_size(title: str, tables: Sequence[AnyTable], moments: Array, sites: int, variables: int) -> None:
    days = np.unique(moments.astype("datetime64[D]")).size
    check_size(title, days, sites, variables)
    values = sum(batch.size for table in tables for each in table.batches.values() for batch in each) // RECORD.itemsize
    if days * sites > max(_FEW_CELLS, _SPARSEST * values):
        raise InputError(
            f"{title}: {values:,} values are spread over {sites:,} sites and {days:,} dates, so hardly any site "
            "is measured twice; give fixed stations, with a column headed station"
        )


def _notes(tables: Sequence[AnyTable]) -> list[str]:
    """Each kind of note once. One that tells of a line says of which file."""
    notes: dict[str, str] = {}
    for table in tables:
        for note in table.notes:
            kind, line, _ = note.partition(" line ")
            notes.setdefault(kind, f"{note} of {table.name}" if line and tables[1:] else note)
    return list(notes.values())


def _variables(
    title: str, tables: Sequence[AnyTable], wanted: Sequence[str] | None, notes: list[str]
) -> list[list[str]]:
    """The spellings of each variable."""
    spellings: dict[str, dict[str, None]] = {}
    given = set()
    for table in tables:
        for name, batches in table.batches.items():
            spellings.setdefault(name.casefold(), {})[name] = None
            given |= {name.casefold()} if wanted or any(batch.size for batch in batches) else set()
    offered = list(dict.fromkeys(name for table in tables for name in table.offered))
    if wanted and not given:
        raise InputError(
            f"{title}: there is no field '{wanted[0]}' (found: {listed(offered, 60) or 'none'}); choose among those "
            f"with {option('variables')} or, if they are sites, give their places with {option('sites')}"
        )
    if not given:
        raise InputError(f"{title}: no column holds numbers besides dates and places; give a table with values")
    if empty := [next(iter(names)) for key, names in spellings.items() if key not in given]:
        notes.append(f"ignored {listed(empty)}: no values")
    if wanted and (others := [name for name in offered if name.casefold() not in given]):
        if absent := [name for name in wanted if name.casefold() not in given]:
            notes.append(f"there is no column {listed(absent)}")
        notes.append(f"ignored {listed(others)}: not asked for")
    return [list(names) for key, names in spellings.items() if key in given]


def _units(tables: Sequence[AnyTable], names: list[str]) -> dict[str, str]:
    stated = {table.units[name]: table.name for table in tables for name in names if name in table.units}
    first, *others = stated or [""]
    for other in others:
        if not same_units(first, other):
            raise InputError(
                f"{stated[other]}: '{names[0]}' is in {other}, but in {first} in {stated[first]}; convert one of them"
            )
    return {"units": first} if first else {}


class _ArrayFiller:
    """A writer of the tables' spooled numbers into one dense array for each variable."""

    def __init__(
        self, tables: Sequence[AnyTable], moments: Sequence[Array], network: MergedSites, spool: Spool
    ) -> None:
        self._tables, self._network, self._spool = tables, network, spool
        self._size = math.prod(network.sizes.values())
        self.times = np.unique(np.concatenate(moments))
        self._steps = [np.searchsorted(self.times, own) for own in moments]
        if self._has_one_time_a_day():
            self.times = np.unique(self.times.astype("datetime64[D]")).astype("datetime64[s]")
            self._steps = [np.searchsorted(self.times, own, "right") - 1 for own in moments]
        self._starts = [int(own.min()) for own in self._steps]
        self._order = np.argsort(self._starts, kind="stable").tolist()
        self._last = -1  # the latest step that has a value

    def length(self, notes: list[str]) -> int:
        """How many times to keep, once all is filled. The row of this year has cells for months still to come."""
        if self._last in (-1, self.times.size - 1):
            return self.times.size
        empty = self.times.size - 1 - self._last
        if all(each.is_padded for each, own in zip(self._tables, self._steps, strict=True) if own.max() > self._last):
            notes.append(f"the empty cells after the last value, for {empty} of its dates, are not periods")
            return self._last + 1
        notes.append(
            f"its last rows, for {empty} of its dates, have no value; drop them, or forecasts start after them"
        )
        return self.times.size

    def _has_one_time_a_day(self) -> bool:
        """Whether a day has several times only because the stations are read at different hours."""
        days, day = np.unique(self.times.astype("datetime64[D]"), return_inverse=True)
        if days.size == self.times.size:
            return False
        taken = self._spool.dense((days.size * self._size,), -1, "i4")
        for table, own, places in zip(self._tables, self._steps, self._network.places, strict=True):
            for records in (self._spool.read(batch) for batches in table.batches.values() for batch in batches):
                steps = own[records["time"]]
                cells = day[steps] * self._size + places[records["site"]]
                before = taken[cells]
                taken[cells] = steps
                if np.any((taken[cells] != steps) | ((before >= 0) & (before != steps))):
                    return False
        return True

    def fill(self, names: Sequence[str], notes: list[str]) -> Any:
        """One variable, which has `names` in the tables, along time and the network's dimensions."""
        seen = [table.fills[name] for table in self._tables for name in names if name in table.batches]
        missing = reduce(FillCodes.joined, seen).missing_codes(names[0], notes)
        dense = self._spool.dense((self.times.size * self._size,), np.nan)
        # The start of the table that each value came from: only one that starts later may revise it.
        since = self._spool.dense(dense.shape, 0, "i4") if len(set(self._starts)) > 1 else None
        revised = 0
        for table, cells, records in self._records(names, missing):
            values, before = records["value"], dense[cells]
            dense[cells] = values
            self._last = max(self._last, int(cells.max(initial=-1)) // self._size)
            differs = (before != values) & ~np.isnan(before)
            may_revise = since is not None and self._network.is_named
            revises = differs & (since[cells] < self._starts[table]) if since is not None and may_revise else False
            clashes = (dense[cells] != values) | (differs & ~np.asarray(revises))
            if clashes.any():
                raise InputError(f"{self._conflict(names, missing, cells[clashes.argmax()], table)}; {self._cure()}")
            if differs.any() and not revised:
                example = self._conflict(names, missing, cells[differs.argmax()], None)
            revised += int(differs.sum())
            if since is not None:
                since[cells] = self._starts[table]
        if revised:
            notes.append(f"{example}; for this and {revised - 1} more, the file that starts later is believed")
            logger.warning("%s", notes[-1])
        return for_xarray(dense, (self.times.size, *self._network.sizes.values()))

    def _records(self, names: Sequence[str], missing: list[float]) -> Iterator[tuple[int, Array, Array]]:
        for index in self._order:
            for batch in (each for name in names for each in self._tables[index].batches.get(name, ())):
                records = self._spool.read(batch)
                records = records[~np.isin(records["value"], missing)] if missing else records
                steps, sites = self._steps[index][records["time"]], self._network.places[index][records["site"]]
                yield index, steps * self._size + sites, records

    def _conflict(self, names: Sequence[str], missing: list[float], cell: int, within: int | None) -> str:
        found: list[tuple[int, int, float, str]] = []
        for table, cells, records in self._records(names, missing):
            if within is None or self._starts[table] == self._starts[within] or not self._network.is_named:
                stations = self._tables[table].sites.found
                found += [(table, r["line"], r["value"], stations[r["site"]].id) for r in records[cells == cell][:99]]
        first, second = found[0], next(each for each in found if each[2] != found[0][2])
        lines = f"lines {first[1]} and {second[1]}"
        if first[0] != second[0]:
            lines = f"line {first[1]} and line {second[1]} of {self._tables[second[0]].name}"
        day, clock = divmod(int(self.times[cell // self._size].astype(np.int64)), 86400)
        when = Calendar("daily", self._tables[0].dates.calendar).label(day)
        when += str(np.datetime64(clock, "s"))[10:] if clock else ""
        where = f" at {first[3]}" if first[3] else ""
        return (
            f"{self._tables[first[0]].name}: {lines} give {first[2]:.10g} and {second[2]:.10g} "
            f"for {names[0]}{where} on {when}"
        )

    def _cure(self) -> str:
        cure = f"keep one of them, or choose rows with {option('select', {'COLUMN': 'VALUE'})}"
        if self._network.is_named:
            return cure
        by_file = f"name each file by an id in {option('sites')}"
        return f"{cure}; if they are two stations, add a column headed station, or {by_file}"


def merge_sites(tables: Sequence[AnyTable], sites: SiteTable | None, notes: list[str]) -> MergedSites:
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

    # Ids that differ only in zeros or case are one station, unless a table uses both. Unicode forms always are.
    spelled = [{composed(each.id) for each in table.sites.found} for table in tables]
    exact = any(len({normalise_id(each) for each in ids}) < len(ids) for ids in spelled)
    merged: dict[Any, Station] = {}
    keys: list[list[Any]] = []
    for table in tables:
        keys.append([])
        for station in table.sites.found:
            listing = sites.find(station.id) if sites else None
            if listing:
                fuller = station.id.isdigit() and station.id.lstrip("0") == listing.id
                identity = station.id if fuller else listing.id
                station = Station(identity, station.where, station.properties | listing.properties)
            key = listing.id if listing else (composed if exact else normalise_id)(station.id) or _place(station)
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


def _lengths(tables: Sequence[AnyTable], sites: SiteTable | None) -> dict[str, dict[str, str]]:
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
    known.id = max(known.id, other.id, key=lambda each: (not each.endswith(".0"), each == composed(each), len(each)))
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
