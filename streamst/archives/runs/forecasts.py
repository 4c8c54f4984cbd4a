"""Files of forecasts as the runs of a stream."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial, reduce

import numpy as np

from streamst.archives.errors import reading
from streamst.archives.files.find import kind_of, list_sources, name_of, path_of, unpacked
from streamst.archives.files.netcdf import open_file
from streamst.archives.open import as_dataset, release_file
from streamst.archives.options import ReadOptions
from streamst.archives.remote import RemotePath
from streamst.archives.runs.dataset import dataset_variables
from streamst.archives.runs.dating import Dating
from streamst.archives.runs.periods import Terms, init_of, start_of, whole_periods
from streamst.archives.runs.regrid import Regridder, regridder
from streamst.archives.runs.sources import NamedSources, as_name, named_sources
from streamst.archives.runs.tracks import DAY, ForecastVariable, Step, Track
from streamst.archives.runs.units import Conversion, conversion, is_anomaly, is_depth
from streamst.archives.runs.variables import match_variables
from streamst.errors import InputError, dialect, option
from streamst.fields import Calendar, Domain, Run, Schema
from streamst.fields.runs import FEWEST_PATHS, LONGEST_LEAD, MOST_PATHS, PATH_VALUES, as_paths
from streamst.maths.arrays import Array

NamedVariables = Sequence[tuple[str | None, ForecastVariable]]
_LARGEST = 1e30


def open_forecasts(
    given: "NamedSources | None", dating: Dating | None, options: ReadOptions, notes: list[str]
) -> NamedVariables:
    """The variables of files, folders, globs or Datasets, each with any name that it was given. No value is read."""
    found = []
    for name, sources in named_sources(given).items():
        for item in list_sources(sources, options, notes):
            with reading(name_of(item)):
                for each in _variables(item, dating, options, notes):
                    found.append((name, each))
                    each.release()
    return found


def _variables(
    item: object, dating: Dating | None, options: ReadOptions, notes: list[str]
) -> Iterator[ForecastVariable]:
    if not isinstance(item, str | RemotePath):
        yield from dataset_variables(name_of(item), as_dataset(item, None), lambda: None, dating, notes)
    elif kind_of(whole := path_of(item)) == "text":
        from streamst.archives.runs.table import read_table

        yield from dataset_variables(name_of(item), read_table(whole, options, dating), lambda: None, dating, notes)
    else:
        for name, path, scratch in unpacked(name_of(item), whole, notes):
            if not isinstance(path, RemotePath) and kind_of(path) == "grib":
                from streamst.archives.runs.grib import grib_variables

                yield from grib_variables(name, path, partial(release_file, lambda: None, scratch))
            else:
                dataset, close = open_file(path)
                try:
                    yield from dataset_variables(name, dataset, partial(release_file, close, scratch), dating, notes)
                finally:
                    close()


@dataclass(frozen=True, eq=False)
class _Route:
    """The way from a file's variable to one of the stream's."""

    source: ForecastVariable
    column: int
    calendar: Calendar  # the stream's frequency, in the file's calendar
    regrid: Regridder
    units: Conversion
    totals: bool
    rain: bool


@dataclass(eq=False)
class _Members:
    """Some members of one run of one variable, whose steps may come from several files."""

    route: _Route
    start: int
    labels: tuple[str, ...]
    steps: dict[tuple[int, int], Step] = field(default_factory=dict)

    def periods(self, init: int) -> dict[int, Terms]:
        """The terms of each lead."""
        route = self.route
        found = whole_periods(route.calendar, [*self.steps.values()], route.totals, route.source.statistic != "mean")
        return {period - init: terms for period, terms in found if 1 <= period - init <= LONGEST_LEAD}

    def values(self, period: int, terms: Terms) -> Array:
        """(members, the stream's sites) in the stream's units, or for rain their square roots."""
        route, (scale, offset, power) = self.route, self.route.units
        if len(terms) == 1 and terms[0][1] == 1:
            values = terms[0][0].read()
        elif route.source.statistic == "mean" or (route.calendar.frequency == "monthly"):
            values = reduce(np.add, (step.read() * np.float32(weight) for step, weight in self._daily(terms)))
        else:
            values = reduce(self._extreme, (step.read() for step, _ in terms))
        if power:
            scale *= ((start_of(route.calendar, period + 1) - start_of(route.calendar, period)) / DAY) ** power
        values = route.regrid(values)
        if (scale, offset) != (1, 0):
            values = values * np.float32(scale) + np.float32(offset)
        return np.sqrt(np.maximum(values, 0)) if route.rain else values

    @property
    def _extreme(self) -> np.ufunc:
        return np.maximum if self.route.source.statistic == "max" else np.minimum

    def _daily(self, terms: Terms) -> Terms:
        """A month's maximum or minimum is the mean of its days', so shorter steps are first made into days."""
        if self.route.source.statistic == "mean":
            return terms
        days: dict[int, Terms] = defaultdict(list)
        for term in terms:
            days[(term[0].begin - terms[0][0].begin) // DAY].append(term)

        def extreme(day: Terms) -> Array:
            return reduce(self._extreme, (step.read() for step, _ in day))

        return [(Step(0, 0, partial(extreme, day)), sum(weight for _, weight in day)) for day in days.values()]


class Forecasts:
    """Some files' runs, matched to a stream and dated, whose values are read by `runs`.

    `rain` says which of the schema's variables are amounts such as rain. No model takes one of the `reserved` names.
    """

    def __init__(
        self, found: NamedVariables, schema: Schema, rain: Sequence[bool], reserved: Collection[str], notes: list[str]
    ) -> None:
        self._schema, self._rain, self._reserved, self._notes = schema, rain, reserved, notes
        self._regridders: list[tuple[Domain, Regridder]] = []
        self._runs: dict[tuple[int, str], dict[object, _Members]] = defaultdict(dict)
        self._sources: dict[int, set[ForecastVariable]] = defaultdict(set)  # of each init
        self.dated: list[str] = []  # each way in which runs were dated, in words
        self._told: set[str] = set()
        for name in dict.fromkeys(name for name, _ in found):
            sources = [each for given, each in found if given == name]
            files: dict[object, list[ForecastVariable]] = defaultdict(list)
            for each in sources:
                files[each.file, id(each.domain) if each.file == name_of(None) else 0].append(each)
            if not sum(self._add_file(name, each, sources) for each in files.values()):
                theirs = ", ".join(dict.fromkeys(each.variable.name for each in sources))
                raise InputError(
                    f"{sources[0].file}: none of its variables ({theirs}) is known to be one of the stream's "
                    f"({', '.join(schema.names)}); give the one that is wanted the stream's name for it"
                )

    def _note(self, file: str, text: str) -> None:
        if text not in self._told:
            self._told.add(text)
            self._notes.append(f"{file}: {text}")

    def _add_file(self, name: str | None, held: list[ForecastVariable], alongside: list[ForecastVariable]) -> int:
        schema, variables = self._schema, [each.variable for each in held]
        if len(held) == 1 and len(schema.variables) == 1:
            # A variable is not the only one if the next file has another, which is a better match.
            others = {each.variable.name: each.variable for each in alongside if each.maker == held[0].maker}
            if match_variables([*others.values()], schema.variables, schema.calendar.frequency):
                variables = [*others.values()]
        columns = match_variables(variables, schema.variables, schema.calendar.frequency)
        for source in held:
            if source.variable.name not in columns:
                self._note(source.file, f"ignored '{source.variable.name}', which is none of the stream's variables")
                continue
            with reading(source.file):
                route = self._route(source, columns[source.variable.name])
                tracks, how = source.tracks(schema.calendar.frequency)
                source.release()
                self._note(source.file, how)
                self.dated += [how] * (how not in self.dated)
                self._add_tracks(name, route, tracks)
        return sum(each.variable.name in columns for each in held)

    def _route(self, source: ForecastVariable, column: int) -> _Route:
        schema, theirs, ours = self._schema, source.variable, self._schema.variables[column]
        calendar = Calendar(schema.calendar.frequency, source.calendar)
        if calendar.frequency == "daily" and not calendar.matches(schema.calendar):
            raise InputError(
                f"its calendar is {calendar.name}, but the stream's is {schema.calendar.name}; convert it, "
                "as with xarray's convert_calendar"
            )
        if (units := conversion(theirs, ours, calendar.frequency)) is None:
            raise InputError(
                f"'{theirs.name}' is in {theirs.units}, which cannot be turned into the {ours.units} of the stream's "
                f"'{ours.name}'; convert it, or correct its units"
            )
        if self._rain[column] and is_anomaly(theirs):
            raise InputError(f"'{theirs.name}' holds anomalies, but rain is calibrated as amounts; add its normal back")
        regrid = next((each for domain, each in self._regridders if domain == source.domain), None)
        if regrid is None:
            self._regridders.append((source.domain, regrid := regridder(source.domain, schema.domain)))
        change = f", from {theirs.units} to {ours.units}" * (units != Conversion())
        reach = f"{regrid.covered:,} of {schema.domain.size:,} sites {regrid.how}"
        self._note(source.file, f"'{theirs.name}' forecasts '{ours.name}'{change}, at {reach}")
        totals = source.accumulated or (self._rain[column] and is_depth(theirs.units or ours.units))
        return _Route(source, column, calendar, regrid, units, totals, self._rain[column])

    def _add_tracks(self, name: str | None, route: _Route, tracks: list[Track]) -> None:
        labels = {track.model for track in tracks}
        models = {label: self._model(name, label, len(labels), route.source.maker) for label in labels}
        if len(set(models.values())) < len(models):
            raise InputError("two of its models would have the same name; label each with its own letters or digits")
        for track in tracks:
            run = self._runs[init_of(route.calendar, track.start), models[track.model]]
            key = route.column, track.start, track.members
            members = run.get(key)
            if members is None or (members.route.regrid, members.route.units) != (route.regrid, route.units):
                members = _Members(route, track.start, track.members)
            if key in run and (track.steps[0][:2] in run[key].steps) and name is None:
                cure = dialect(python="a mapping of names to files", shell=option("forecasts", "NAME=PATH"))
                self._note(
                    route.source.file,
                    f"it repeats runs of '{models[track.model]}', and the later file is used; "
                    f"if they are different models, name them with {cure}",
                )
            members.steps |= {step[:2]: step for step in track.steps}
            self._sources[init_of(route.calendar, track.start)].add(route.source)
            run.pop(key, None)
            run[key] = members

    def _model(self, name: str | None, label: str | None, count: int, maker: str | None) -> str:
        own = as_name(label or maker or "") or "forecast"
        model = own if name is None else f"{name}-{own}"[:64] if count > 1 else name
        if model.lower() not in self._reserved:
            return model
        if name is None:
            return f"{model}-forecast"
        raise InputError(f"'{name}' is the name of one of streamst's own members; give the model another")

    def runs(self, first: float = -np.inf, last: float = np.inf) -> Iterator[Run]:
        """Read the runs whose inits are from `first` to `last`, in order. One with no value is passed over."""
        in_use: set[ForecastVariable] = set()
        usable = set[str]()
        chosen = sorted(key for key in self._runs if first <= key[0] <= last)
        try:
            for init, model in chosen:
                for source in in_use - self._sources[init]:
                    source.release()
                in_use = self._sources[init]
                groups = [(each, each.periods(init)) for each in self._runs[init, model].values()]
                usable |= {model for _, leads in groups if leads}
                if run := self._read(model, init, groups):
                    yield run
        finally:
            for source in in_use:
                source.release()
        for key in chosen:
            if key[1] not in usable:
                unit = "day" if self._schema.calendar.frequency == "daily" else "month"
                raise InputError(
                    f"{next(iter(self._runs[key].values())).route.source.file}: its steps fill no {unit} after "
                    f"a run's start, and the stream is {self._schema.calendar.frequency}; give all the steps of a run "
                    f"together, none of them longer than a {unit}"
                )

    def _read(self, model: str, init: int, groups: list[tuple[_Members, dict[int, Terms]]]) -> Run | None:
        leads = sorted({lead for _, each in groups for lead in each})
        shape = (len(leads), len(self._schema.variables), self._schema.domain.size)
        mean, spread = np.full((2, *shape), np.nan, np.float32)
        room = min(PATH_VALUES // max(mean.size, 1), MOST_PATHS)
        paths = np.zeros((room * (room >= FEWEST_PATHS), *shape), np.int8)
        for column in sorted({members.route.column for members, _ in groups}):
            moments = {lead: _Moments(len(paths)) for lead in leads}
            for members, terms in self._pooled([each for each in groups if each[0].route.column == column]):
                with reading(members.route.source.file):
                    for lead, each in terms.items():
                        moments[lead].add(members.values(init + lead, each))
            for row, lead in enumerate(leads):
                mean[row, column], spread[row, column] = moments[lead].result()
                if own := moments[lead].members:
                    sd = np.where(spread[row, column] > 0, spread[row, column], np.nan)
                    paths[: len(own), row, column] = as_paths((np.array(own) - mean[row, column]) / sd)
            if self._rain[column]:
                mean[:, column] **= 2
        kept = np.isfinite(mean).any((1, 2))
        count = int(np.flatnonzero(paths.any((1, 2, 3))).max(initial=-1)) + 1
        run = Run(model, init, np.array(leads), mean, spread, paths[:count] if count >= FEWEST_PATHS else None)
        return run.only(np.flatnonzero(kept), slice(None)) if kept.any() else None

    def _pooled(self, groups: list[tuple[_Members, dict[int, Terms]]]) -> list[tuple[_Members, dict[int, Terms]]]:
        """The members that count at each lead: the last copy of each, and of a day's starts only the latest."""
        daily = self._schema.calendar.frequency == "daily"
        latest: dict[int, int] = {}
        seen: dict[tuple[int, int], set[str]] = defaultdict(set)
        chosen = []
        for members, terms in sorted(groups, key=lambda each: each[0].start)[::-1]:
            kept = {}
            for lead, each in terms.items():
                superseded = daily and latest.setdefault(lead, members.start) > members.start
                if not superseded and seen[lead, members.start].isdisjoint(members.labels):
                    seen[lead, members.start].update(members.labels)
                    kept[lead] = each
            chosen.append((members, kept))
        return chosen[::-1]


class _Moments:
    """The running count, sum and sum of squares of an ensemble at each site, in double precision."""

    def __init__(self, room: int) -> None:
        """The first members, up to `room` of them, are kept too."""
        self._room, self.members = room, list[Array]()
        self._count: Array | int = 0
        self._sum: Array | float = 0.0
        self._squares: Array | float = 0.0

    def add(self, values: Array) -> None:
        self.members += list(values[: self._room - len(self.members)].copy())
        total, count = values.sum(0, dtype=float), np.array(len(values))
        if not np.isfinite(total).all():
            missing = np.isnan(values)
            values, count = np.where(missing, np.float32(0), values), count - missing.sum(0)
            total = values.sum(0, dtype=float)
        if not (np.abs(total) < _LARGEST).all():
            raise InputError("it has infinite values; mark them as missing (NaN)")
        self._count, self._sum = self._count + count, self._sum + total
        self._squares = self._squares + np.einsum("ms,ms->s", values, values, dtype=float)

    def result(self) -> tuple[Array, Array]:
        """The mean and the sample sd, which is 0 for one member."""
        count = np.where(self._count, self._count, np.nan)
        mean = self._sum / count
        return mean, np.sqrt(np.maximum(self._squares - count * mean**2, 0) / np.maximum(count - 1, 1))
