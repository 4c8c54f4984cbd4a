"""A store held open for fields that come one by one, where logging, learning and committing are separate acts."""

import logging
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from streamst.engine.config import left_out, resolve
from streamst.engine.fitting.schedule import BackgroundFits
from streamst.engine.ingest.replay import catch_up
from streamst.engine.resources import check_model_fits, threads_for
from streamst.engine.state.alert_records import Alert
from streamst.engine.state.log import Checkpoint, StreamLog
from streamst.engine.state.runner import Runner
from streamst.errors import InputError
from streamst.fields import Calendar, Field, Schema
from streamst.fields.limits import LONGEST_GAP_YEARS, check_size
from streamst.maths.arrays import Array
from streamst.online.plan import Plan
from streamst.store import Commit, Writer, is_store

logger = logging.getLogger("streamst")

_READ_AHEAD_ROWS, _READ_AHEAD_VALUES = 128, 2**18


class StreamWriter:
    """Holds the store's lock from construction until `close`."""

    def __init__(self, store: Path, given: Mapping[str, Any]) -> None:
        self._writer = Writer(store)
        try:
            log = StreamLog.of(Commit.open(store)) if is_store(store) else None
            self._config = resolve(given, log.config if log else None, store)
        except BaseException:
            self._writer.close()
            raise
        self._runner = Runner(log) if log else None
        self._latest: Checkpoint | None = None
        self._read: dict[int, Array] = {}
        self._fits = BackgroundFits(store)
        self.steps, self.step_seconds = 0, 0.0

    @property
    def _log(self) -> StreamLog | None:
        return self._runner.log if self._runner else None

    @property
    def _commit(self) -> Commit | None:
        return self._log.commit if self._log else None

    @property
    def schema(self) -> Schema | None:
        return self._log.schema if self._log else None

    @property
    def sites(self) -> int:
        return self.schema.domain.size if self.schema else 0

    @property
    def last(self) -> str | None:
        return self._log.schema.calendar.label(self._log.last) if self._log else None

    @property
    def behind(self) -> int:
        return self._log.last - self._log.recorded if self._log else 0

    @property
    def skill(self) -> dict[str, float]:
        """As of the latest position at hand, so it costs no step. A variable that has no score yet is left out."""
        if self._runner is None:
            return {}
        latest = self._latest or self._runner.nearest(self._runner.log.last)
        found = self._runner.model(latest.plan).skill(latest.state)
        return {name: each for name, each in found.items() if each is not None}

    @property
    def unsaved(self) -> bool:
        return self._log is not None and self._log.unsaved

    @property
    def committed_alerts(self) -> list[Alert]:
        return self._commit.manifest.notes.get("alerts", []) if self._commit else []

    @property
    def offsets(self) -> dict[str, int]:
        return self._commit.manifest.offsets if self._commit else {}

    def note(self, key: str) -> dict[str, Any]:
        """What was last committed under a key of `notes`."""
        return self._commit.manifest.notes.get(key, {}) if self._commit else {}

    def __contains__(self, period: int) -> bool:
        return self._log is not None and period in self._log.periods

    def check(self, schema: Schema) -> None:
        """Refuse a schema that could be logged but never learned from."""
        config, sites, frequency = self._config, schema.domain.size, schema.calendar.frequency
        if config.frequency not in (None, frequency):
            raise InputError(f"its fields are {frequency}, but the setting 'frequency' is {config.frequency}")
        check_model_fits(config, schema)
        Plan.first(config, schema, sites)

    def check_period(self, period: int, calendar: Calendar, expected: Sequence[int]) -> None:
        """Refuse a period that is far from all those logged or `expected`."""
        if known := [*expected, *((self._log.first, self._log.last) if self._log else ())]:
            nearest = min(max(period, min(known)), max(known))
            if abs(period - nearest) > LONGEST_GAP_YEARS * calendar.per_year:
                raise InputError(
                    f"{calendar.label(period)} is more than {LONGEST_GAP_YEARS} years "
                    f"{'ahead of' if period > nearest else 'before'} the stream's {calendar.label(nearest)}; "
                    f"check the date. If it is the stream '{self._writer.path.name}' that began with a mistyped "
                    "year, it will refuse every true field: send the fields again under a new stream name"
                )
            check_size("with this period", max(period, *known) - min(period, *known) + 1, 0, 0)

    def logged(self, period: int) -> Array | None:
        """A period's values, over the sites that there were when it was logged."""
        log = self._log
        if log is None or period not in log.periods:
            return None
        if period not in self._read:
            # One row costs the reading of its whole segment, and an archive that is sent again asks for each in turn.
            count = min(_READ_AHEAD_ROWS, 1 + _READ_AHEAD_VALUES // (self.sites * len(log.schema.variables)))
            self._read = dict(log.rows("log", period, period + count))
        return self._read[period]

    def log(self, field: Field, schema: Schema) -> None:
        """Log a field, unless it is logged as it is. `schema` is the stream's, or that with more stations."""
        values, before = _padded(field.values, schema.domain.size), self.logged(field.period)
        if before is not None and np.array_equal(values, _padded(before, len(values)), equal_nan=True):
            return
        if self._runner is None:
            self._runner = Runner(StreamLog(self._config, schema))
            for note in left_out(self._config, schema):
                logger.warning("%s: %s", self._writer.path, note)
        self._runner.log.add_field(Field(field.period, values), schema)
        if field.period in self._read:
            self._read[field.period] = values
        if self._latest and self._latest.period >= field.period:
            self._latest = None

    def work(self, seconds: float) -> bool:
        """Step for about so long, and say whether every logged period is learned."""
        if self._runner and self.behind:
            started = time.perf_counter()
            with threads_for(self.sites):
                for self._latest in catch_up(self._runner, self._latest, self._runner.log.last):  # noqa: B020
                    self.steps += 1
                    if time.perf_counter() - started >= seconds:
                        break
            self.step_seconds += time.perf_counter() - started
        return not self.behind

    @property
    def training(self) -> bool:
        return self._fits.busy

    def tend(self) -> None:
        """Take up a fit that has ended, or start one that is due."""
        if self._log:
            self._fits.tend(self._log)

    def commit(self, offsets: dict[str, int], notes: Mapping[str, Any]) -> None:
        if self._log:
            self._log.save(self._writer, offsets, notes)
            self._read = {}

    def close(self) -> None:
        self._fits.close()
        if self._commit:
            self._commit.close()
        self._writer.close()


def _padded(values: Array, sites: int) -> Array:
    more = sites - len(values)
    return np.pad(values, ((0, more), (0, 0)), constant_values=np.nan) if more else values
