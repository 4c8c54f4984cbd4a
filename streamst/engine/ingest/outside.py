"""Outside forecasts and predictors on their way into a log: all read and checked first, then handed over in order."""

import heapq
import pickle
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO, NamedTuple, Self

import numpy as np

from streamst.archives import ReadOptions
from streamst.archives.errors import reading, scratch_space
from streamst.archives.runs.dating import Dating, check_dating
from streamst.archives.runs.forecasts import Forecasts, open_forecasts
from streamst.archives.runs.predictors import read_predictors
from streamst.archives.runs.sources import NamedSources, named_sources
from streamst.engine.config import Config
from streamst.engine.state.log import StreamLog
from streamst.engine.state.outside_inputs import RUNS, add_predictors, add_run
from streamst.errors import InputError
from streamst.fields import Calendar, Run, Schema
from streamst.fields.limits import LONGEST_GAP_YEARS
from streamst.maths.arrays import Array
from streamst.online.members import BUILT_IN
from streamst.online.quality.limits import limits_of

_RESERVED = {"multi-model", "predictors", "covariates", "stack", "predictive-process", "harmonics", "mv-stdm"}
_SPOOL_BYTES = 16 << 20  # Beyond this, runs wait on disk.


class PredictorRow(NamedTuple):
    """One period of a set of predictors."""

    name: str
    period: int
    series: tuple[str, ...]
    values: Array


@dataclass(frozen=True)
class OutsideSources:
    """What a user gave as `forecasts`, `predictors` and `dating`."""

    forecasts: "NamedSources | None" = None
    predictors: "NamedSources | None" = None
    dating: Dating | None = None

    def __bool__(self) -> bool:
        return bool(named_sources(self.forecasts) or named_sources(self.predictors))


def reserved_names(config: Config) -> set[str]:
    """The names, in lower case, that no outside model may have."""
    return {name.lower() for name in (*_RESERVED, *BUILT_IN, *config.in_stack)}


def period_of(item: Run | PredictorRow) -> int:
    return item.init if isinstance(item, Run) else item.period


def check_not_far_ahead(item: Run | PredictorRow, calendar: Calendar, last: int) -> None:
    _check_ahead("its date", period_of(item), calendar, last)


def _check_ahead(what: str, period: float, calendar: Calendar, last: int) -> None:
    if period - last > LONGEST_GAP_YEARS * calendar.per_year:
        raise InputError(
            f"{what}, {calendar.label(int(period))}, is more than {LONGEST_GAP_YEARS} years ahead of the stream's "
            f"{calendar.label(last)}; check the year"
        )


def log_input(log: StreamLog, item: Run | PredictorRow) -> str:
    """Log a run or a period of predictors, and name the count of an `Intake` that it adds to."""
    if isinstance(item, PredictorRow):
        return "predictor_periods" if add_predictors(log, *item) else ""
    # Stations that have been declared have no lasting index until they join with a field.
    sites = slice(log.schema.domain.size)
    if not (held := np.isfinite(item.mean[..., sites]).any((1, 2))).any():
        return "skipped_runs"
    item = item.only(np.flatnonzero(held), sites)
    known = item.init in log.periods_of(RUNS + item.model)
    return "skipped_runs" if not add_run(log, item) else "revised_runs" if known else "new_runs"


class OutsideInputs:
    """The runs and predictors of some files, for the periods from `first` to `last`.

    Making one reads every value, so a bad file is refused before anything is logged or sent. The runs are read only
    that once: their means and spreads wait in a scratch file.
    """

    def __init__(
        self,
        given: OutsideSources,
        schema: Schema,
        config: Config,
        options: ReadOptions,
        span: tuple[float, float] = (-np.inf, np.inf),
    ) -> None:
        check_dating(given.dating)
        self.notes: list[str] = []
        self._calendar, self._span = schema.calendar, span
        self._predictors = read_predictors(given.predictors, schema.calendar, options, self.notes)
        self.check_predictors({})
        rain = [limits_of(each, schema.calendar.frequency, config.quality).rain for each in schema.variables]
        found = open_forecasts(given.forecasts, given.dating, options, self.notes)
        forecasts = Forecasts(found, schema, rain, reserved_names(config), self.notes)
        self._inits: list[tuple[int, str]] = []
        self._spool: IO[bytes] = tempfile.SpooledTemporaryFile(_SPOOL_BYTES)  # noqa: SIM115 (`close` closes it)
        try:
            for run in forecasts.runs(*span):
                with scratch_space("keep the runs that have been read"):
                    pickle.dump(run, self._spool)
                self._inits.append((run.init, run.model))
        except BaseException:
            self.close()
            raise
        self._spool.seek(0)
        kinds: list[Iterator[Run | PredictorRow]] = [self._runs(), *map(self._rows, range(len(self._predictors)))]
        self._waiting = heapq.merge(*kinds, key=period_of)
        self._next = next(self._waiting, None)

    def check_predictors(self, known: dict[str, list[str]]) -> None:
        """Refuse a set whose series are not those that are known under its name."""
        for each in self._predictors:
            if known.setdefault(each.name, list(each.series)) != list(each.series):
                theirs, ours = (
                    ", ".join(names[:3]) + "…" * (len(names) > 3) for names in (each.series, known[each.name])
                )
                raise InputError(
                    f"{each.file}: its series are {theirs}, but the predictors '{each.name}' are {ours}; "
                    "give the same variables and sites, or another name as NAME=PATH"
                )

    def check_dates(self, last: int) -> None:
        """Refuse inputs that are far past the stream's last period."""
        for each in self._predictors:
            with reading(each.file):
                _check_ahead("its last period", min(int(each.periods[-1]), self._span[1]), self._calendar, last)
        for init, model in self._inits[-1:]:
            _check_ahead(f"the last run of '{model}'", init, self._calendar, last)

    def until(self, period: float) -> Iterator[Run | PredictorRow]:
        """Hand over what has not yet been taken, up to and including a period."""
        while self._next is not None and period_of(self._next) <= period:
            item, self._next = self._next, next(self._waiting, None)
            yield item

    def _runs(self) -> Iterator[Run]:
        return (pickle.load(self._spool) for _ in self._inits)

    def _rows(self, index: int) -> Iterator[PredictorRow]:
        each = self._predictors[index]
        for period, values in zip(each.periods.tolist(), each.values, strict=True):
            if self._span[0] <= period <= self._span[1] and np.isfinite(values).any():
                yield PredictorRow(each.name, period, each.series, values)

    def close(self) -> None:
        self._spool.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
