"""All the tables of an archive as one Dataset."""

import math
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from streamst.archives.csv.dates import GREGORIAN, resolve_dates
from streamst.archives.csv.filling import _ArrayFiller
from streamst.archives.csv.layout import listed
from streamst.archives.csv.network import merge_sites
from streamst.archives.csv.scanning import Table
from streamst.archives.csv.spool import RECORD, Spool
from streamst.archives.csv.stations import SiteTable
from streamst.archives.formats import reading
from streamst.archives.hints import ReadOptions
from streamst.archives.units import same_units
from streamst.errors import InputError
from streamst.fields.days import day_numbers, months_and_days
from streamst.fields.limits import check_size
from streamst.maths.arrays import Array

_FEW_CELLS = 10_000_000
_SPARSEST = 1000  # cells for each value


def assemble(
    paths: Sequence[Path], wanted: Sequence[str] | None, options: ReadOptions, calendar: str | None
) -> tuple[str, xr.Dataset]:
    paths = sorted(paths)
    title = str(paths[0]) + (f" and {len(paths) - 1} more" if paths[1:] else "")
    with reading(options.sites or ""):
        sites = SiteTable(options.sites, options.decimal) if options.sites else None
    with closing(Spool()) as spool:

        def scan(path: Path, calendar: str | None) -> Table:
            with reading(str(path)):
                return Table(path, wanted, options, sites, spool, calendar)

        tables = [scan(path, GREGORIAN if calendar == "standard" else calendar) for path in paths]
        # One file may show a calendar that the others leave open.
        calendar = next((each.dates.calendar for each in tables if each.dates.calendar != GREGORIAN), GREGORIAN)
        tables = [each if each.dates.calendar == calendar else scan(Path(each.name), calendar) for each in tables]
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
        edges = day_numbers(calendar, months, np.ones_like(months)).astype("datetime64[D]")
        found["time_bnds"] = axis(("time", "bnds"), edges.astype("datetime64[s]"))
    return found


def _check_size(title: str, tables: Sequence[Table], moments: Array, sites: int, variables: int) -> None:
    days = np.unique(moments.astype("datetime64[D]")).size
    check_size(title, days, sites, variables)
    values = sum(batch.size for table in tables for each in table.batches.values() for batch in each) // RECORD.itemsize
    if days * sites > max(_FEW_CELLS, _SPARSEST * values):
        raise InputError(
            f"{title}: {values:,} values are spread over {sites:,} sites and {days:,} dates, so hardly any site "
            "is measured twice; give fixed stations, with a column headed station"
        )


def _notes(tables: Sequence[Table]) -> list[str]:
    """Each kind of note once. One that tells of a line says of which file."""
    notes: dict[str, str] = {}
    for table in tables:
        for note in table.notes:
            kind, line, _ = note.partition(" line ")
            notes.setdefault(kind, f"{note} of {table.name}" if line and tables[1:] else note)
    return list(notes.values())


def _variables(title: str, tables: Sequence[Table], wanted: Sequence[str] | None, notes: list[str]) -> list[list[str]]:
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
            f"{title}: there is no field '{wanted[0]}' (found: {listed(offered, 60) or 'none'}); "
            "choose among those with --var or, if they are sites, give their places with --sites"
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


def _units(tables: Sequence[Table], names: list[str]) -> dict[str, str]:
    stated = {table.units[name]: table.name for table in tables for name in names if name in table.units}
    first, *others = stated or [""]
    for other in others:
        if not same_units(first, other):
            raise InputError(
                f"{stated[other]}: '{names[0]}' is in {other}, but in {first} in {stated[first]}; convert one of them"
            )
    return {"units": first} if first else {}
