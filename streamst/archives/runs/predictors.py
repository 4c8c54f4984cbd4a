"""Files of predictors as a few series: indices as they are, and a field as its area means."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from streamst.archives.archive import Archive
from streamst.archives.errors import reading
from streamst.archives.open import open_archive
from streamst.archives.options import ReadOptions
from streamst.archives.providers.index_rows import UNNAMED
from streamst.archives.runs.periods import start_of
from streamst.archives.runs.sources import NamedSources, as_name, named_sources
from streamst.archives.runs.tracks import DAY
from streamst.errors import InputError
from streamst.fields import Calendar, Schema
from streamst.fields.domain import relative_areas
from streamst.maths.arrays import Array
from streamst.maths.kernels import patches

MOST_SERIES = 24


@dataclass(frozen=True, eq=False)
class Predictors:
    """A named set of series, with `values` (periods, series) in the stream's periods."""

    name: str
    file: str
    series: tuple[str, ...]
    periods: Array
    values: Array


def read_predictors(
    given: "NamedSources | None", calendar: Calendar, options: ReadOptions, notes: list[str]
) -> list[Predictors]:
    """Read each set whole. One with no name is called after its variables, since a file's name may hold a date."""
    found: list[Predictors] = []
    for name, sources in named_sources(given).items():
        for each in [sources] if name else [[source] for source in sources]:
            with _open(each, calendar, options) as archive:
                series, values = _series(archive)
                with reading(archive.name):
                    periods, values = _in_periods(archive, values, calendar, notes)
            names = sorted(archive.schema.names)
            own = name or as_name("+".join(names[:3])) or "indices"
            found.append(Predictors(own, archive.name, series, periods, values))
            if not name:
                _check_namesakes(found, notes)
            notes.append(f"{archive.name}: the predictors '{own}' are {len(series)} series")
    return found


def _check_namesakes(found: Sequence[Predictors], notes: list[str]) -> None:
    """Two indices may have one heading, or none. The last set read must not pass for a revision of another."""
    last = found[-1]
    for other in (each for each in found[:-1] if (each.name, each.series) == (last.name, last.series)):
        _, ours, theirs = np.intersect1d(last.periods, other.periods, return_indices=True)
        if (np.abs(last.values[ours] - other.values[theirs]) > 0).any():
            doubt = (
                f"{other.file} and {last.file} differ, but both are the predictors '{last.name}'; "
                "if they are two indices, give each as NAME=PATH"
            )
            if last.name == UNNAMED:
                raise InputError(doubt)
            notes.append(doubt)
            return


def _open(sources: Sequence[object], calendar: Calendar, options: ReadOptions) -> Archive:
    """A lone period may not show how long it is, and is then taken to be as long as the stream's."""
    tables = ReadOptions(dates=options.dates, decimal=options.decimal, missing=options.missing, as_predictors=True)
    if options.columns:
        # The headings may be meant for the archive, so predictors that can be read without them are.
        with suppress(InputError):
            return _open(sources, calendar, tables)
        tables = replace(tables, columns=options.columns)
    try:
        return open_archive(sources, options=tables)
    except InputError as error:
        try:
            return open_archive(sources, frequency=calendar.frequency, options=tables)
        except InputError:
            raise error from None


def _series(archive: Archive) -> tuple[tuple[str, ...], Array]:
    """The names and values, in an order that does not depend on that of the file's variables or stations."""
    schema = archive.schema
    columns = np.argsort(schema.names)
    if len(columns) > MOST_SERIES:
        raise InputError(
            f"{archive.name}: it has {len(columns)} variables, and a set of predictors has at most {MOST_SERIES}; "
            "save those that matter most"
        )
    if len(columns) * schema.domain.size <= MOST_SERIES:
        sites = np.argsort(schema.domain.identities)
        places = [f"@{schema.domain.identities[at]}" * (len(sites) > 1) for at in sites]
        rows = [field.values[sites] for field in archive.fields()]
    else:
        weights, places = _areas(archive.name, schema)
        rows = []
        for field in archive.fields():
            present = np.isfinite(field.values)
            total = weights @ present
            rows.append(weights @ np.where(present, field.values, 0) / np.where(total > 0, total, np.nan))
    names = tuple(schema.names[column] + place for column in columns for place in places)
    return names, np.array(rows, float)[:, :, columns].transpose(0, 2, 1).reshape(len(rows), -1)


def _areas(file: str, schema: Schema) -> tuple[Array, list[str]]:
    """Weights (areas, sites), and for each area the site at its centre, by which other sites are told from these."""
    domain = schema.domain
    if not domain.placed:
        raise InputError(
            f"{file}: it has {domain.size * len(schema.variables):,} series and no coordinates by which to average "
            f"them; give at most {MOST_SERIES}, or give the sites lat and lon"
        )
    order = np.lexsort(domain.positions.round(3).T)
    weights = patches(domain.positions[order].round(3), MOST_SERIES // len(schema.variables))
    centres = [f"@area({domain.identities[order[each.argmax()]]})" for each in weights]
    return weights[:, np.argsort(order)] * relative_areas(domain), centres


def _in_periods(archive: Archive, values: Array, calendar: Calendar, notes: list[str]) -> tuple[Array, Array]:
    own, periods = archive.schema.calendar, archive.periods
    if own.frequency == "monthly" and calendar.frequency == "daily":
        notes.append(f"{archive.name}: each month's values are known from its last day")
        months = Calendar("monthly", calendar.name)
        return np.array([start_of(months, month + 1) // DAY - 1 for month in periods.tolist()]), values
    if own.frequency != calendar.frequency:
        raise InputError("it is daily, but the stream is monthly; save its monthly means")
    if own.frequency == "daily" and not own.matches(calendar):
        raise InputError(f"its calendar is {own.name}, but the stream's is {calendar.name}; convert it")
    return periods, values
