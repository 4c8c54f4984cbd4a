"""The Python interface: `Stream`, and the session by which it holds its store.

Each query is imported when it is asked, so that a command which only adds a field starts quickly.
"""

import logging
import os
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from copy import deepcopy
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal

from streamst.archives import Codes, ReadOptions, Sources
from streamst.archives.runs.dating import Dating
from streamst.archives.runs.sources import NamedSources
from streamst.engine import arguments, display
from streamst.engine.arguments import QUANTILES
from streamst.engine.config import Config, ConfigLike, changed, given_keys
from streamst.engine.fitting import schedule
from streamst.engine.ingest.edits import clear_requests, defer, edit, request_for, take_requests
from streamst.engine.ingest.outside import OutsideSources
from streamst.engine.ingest.replay import Intake, rebuild, relearn, take_in
from streamst.engine.ingest.writer import StreamWriter, current
from streamst.engine.queries import status
from streamst.engine.resources import threads_for
from streamst.engine.state.edit_requests import EditRequest
from streamst.engine.state.log import StreamLog
from streamst.engine.state.runner import Progress, Runner, StreamView
from streamst.errors import InputError
from streamst.fields.calendar import PeriodLike
from streamst.fields.cf import with_time_first
from streamst.maths.derived import keeping
from streamst.online.members.dynbps.tiled import TileExecutor
from streamst.online.quality.flags import Edit
from streamst.store import DerivedFiles, Locked, Where, copy_store, is_store, locate

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

    from streamst.archives.targets import PlacesLike, RegionsLike
    from streamst.engine.queries.product import Over, Thresholds, Years

logger = logging.getLogger("streamst")

# A fit that has ended waits this long for another writer. One that stays longer is taken for a consumer.
LOCK_WAIT_SECONDS = 600.0
_LOCK_RETRY_SECONDS = 1.0


class Session:
    """One stream, open for reading and writing by turns. With no store, it is kept in memory."""

    def __init__(self, store: Where | None) -> None:
        self.store = None if store is None else locate(store)
        self._runner: Runner | None = None
        self._view: StreamView | None = None

    @property
    def log(self) -> StreamLog:
        """As of the last commit, whoever made it."""
        if self.store is not None:
            self._runner = current(self.store, self._runner)
        assert self._runner is not None
        return self._runner.log

    @contextmanager
    def reading(self) -> Iterator[StreamView]:
        log = self.log
        assert self._runner is not None
        with threads_for(log.schema.domain.size), keeping(DerivedFiles(self.store) if self.store else None):
            if self._view is None or self._view.log is not log:
                self._view = StreamView.of(self._runner, self._runner.at(log.last))
            yield self._view

    @contextmanager
    def writing(self, given: Mapping[str, Any], executor: TileExecutor | None = None) -> Iterator[StreamWriter]:
        """The stream's writer. `given` is config keys, which an existing stream must agree with."""
        with StreamWriter(self.store, given, None if executor else self._runner, executor) as writer:
            self._view = None
            if self.store:
                self._runner = None  # If the writing fails, what was not committed is forgotten, as after a crash.
            if self.store and writer.log:
                take_requests(self.store, writer.log)
            with keeping(writer.derived):
                yield writer
            if self.store and writer.log:
                clear_requests(self.store, writer.log)
            # States that are on a cluster's workers go with it.
            self._runner = None if executor else writer.runner


class Stream:
    """An ordered run of fields, and a model that has learned from all of them.

    Get one from `replay` or `open_stream`. A stored stream holds the store's lock only while it takes fields in,
    and answers each query from the latest commit, whoever made it.
    """

    def __init__(self, session: Session) -> None:
        if not isinstance(session, Session):
            raise TypeError("a Stream is not made directly; get one from streamst.replay or streamst.open_stream")
        self._session = session
        self._intake = Intake()

    @property
    def config(self) -> Config:
        return self._session.log.config.model_copy(deep=True)

    @property
    def last_intake(self) -> Intake:
        """What this object's latest `replay` or `update` did."""
        return self._intake

    def update(
        self,
        fields: "Sources | None" = None,
        *,
        forecasts: "NamedSources | None" = None,
        predictors: "NamedSources | None" = None,
        dating: Dating | None = None,
        select: Mapping[str, object] | None = None,
        aggregate: str | None = None,
        sites: "str | os.PathLike[str] | pd.DataFrame | None" = None,
        dates: str | None = None,
        decimal: str | None = None,
        missing: Codes | None = None,
        columns: str | Sequence[str] | None = None,
        patch: bool = False,
    ) -> Intake:
        """Learn from more fields, as a Dataset or as files. Those already logged are skipped.

        A gap withdraws a logged value. With `patch` it does not: the fields correct only the values that they hold.
        `forecasts`, `predictors` and `dating` are as in `replay`, and may come without fields.
        """
        options = ReadOptions.of(select, aggregate, sites, dates, decimal, missing, columns)
        with self._session.writing({}) as writer:
            self._intake = take_in(writer, fields, OutsideSources(forecasts, predictors, dating), options, patch=patch)
        return self._intake

    def forecast(
        self,
        horizon: int = 1,
        *,
        at: "PlacesLike | None" = None,
        region: "RegionsLike | None" = None,
        quantiles: Sequence[float] = QUANTILES,
        draws: int = 0,
        seed: int | None = None,
        future: "Sources | None" = None,
        member: str | None = None,
        time_first: bool = False,
        over: "Over" = None,
        terciles: bool = False,
        normal: "Years" = None,
        above: "Thresholds" = None,
        below: "Thresholds" = None,
        index: Literal["spi"] | None = None,
        progress: Progress | None = None,
    ) -> "xr.Dataset":
        """What an instrument will read in each of the next `horizon` periods.

        `at` names other places, and `region` asks for area means. `draws` adds joint paths over sites, variables
        and leads. `future` holds the coming values of any variables that serve as covariates. `member` gives one
        member's own forecast, as the stack has calibrated it. `time_first` lays the result out for CDO.

        With `over`, as 3 or "3:mean", each result is for that many periods from its own on. `terciles` gives the chance
        of each third of the climate of the years `normal`, as "1991-2020". `above` and `below` give the chances of
        thresholds, as {"tmax": [30, 35]}, and `index="spi"` the standardised precipitation index.

        >>> import streamst
        >>> stream = streamst.replay(streamst.simulate(sites=4, periods=30))
        >>> dict(stream.forecast(6)["temp_quantile"].sizes)
        {'quantile': 3, 'time': 6, 'station': 4}
        """
        from streamst.engine.queries import forecast
        from streamst.engine.queries.product import product_of
        from streamst.engine.queries.targets import locate

        horizon = arguments.periods_ahead("horizon", horizon, self._session.log)
        asked = (arguments.levels(quantiles), arguments.whole_number("draws", draws, 0), arguments.generator(seed))
        with self._session.reading() as view:
            elsewhere = at is not None or region is not None
            targets = locate(view, at, region, silent=False) if elsewhere else None
            product = product_of(view, over, terciles, normal, above, below, index)
            result = forecast.forecast(view, targets, product, horizon, *asked, future, member, progress)
        return with_time_first(result) if time_first else result

    def smooth(
        self,
        start: "PeriodLike | None" = None,
        end: "PeriodLike | None" = None,
        *,
        at: "PlacesLike | None" = None,
        region: "RegionsLike | None" = None,
        noise: bool = False,
        quantiles: Sequence[float] = QUANTILES,
        draws: int = 0,
        seed: int | None = None,
        candidate: Literal["path", "step"] = "path",
        include: Sequence[str] = (),
        time_first: bool = False,
        progress: Progress | None = None,
    ) -> "xr.Dataset":
        """The signal in each period from `start` to `end`, gaps included, given all the fields so far.

        With `noise`, what an instrument would have read. Each joint draw keeps one candidate for its path, or takes
        a new one at each step as in the paper. `include` adds any of "coefficients", "latent" and "sigma".
        """
        from streamst.engine.queries.smooth import PARTS, smooth
        from streamst.engine.queries.targets import locate
        from streamst.inference.dynbps.smoothed_moments import SmoothingRequest

        include = [
            arguments.one_of("include", each, PARTS) for each in ([include] if isinstance(include, str) else include)
        ]
        each_step = arguments.one_of("candidate", candidate, ("path", "step")) == "step"
        levels = arguments.levels(quantiles)
        draws = arguments.whole_number("draws", draws, 0)
        window = arguments.span(self._session.log, start, end)
        with self._session.reading() as view:
            targets = locate(view, at, region, silent=True)
            request = SmoothingRequest(window, targets.places, noise, draws, arguments.generator(seed))
            result = smooth(view, targets, request, levels, each_step, include, progress)
        return with_time_first(result) if time_first else result

    def hindcast(
        self,
        lead: int = 1,
        *,
        start: "PeriodLike | None" = None,
        end: "PeriodLike | None" = None,
        quantiles: Sequence[float] = QUANTILES,
        member: str | None = None,
        region: "RegionsLike | None" = None,
        draws: int = 0,
        seed: int | None = None,
        over: "Over" = None,
        terciles: bool = False,
        normal: "Years" = None,
        above: "Thresholds" = None,
        below: "Thresholds" = None,
        index: Literal["spi"] | None = None,
        time_first: bool = False,
        progress: Progress | None = None,
    ) -> "xr.Dataset":
        """For each period from `start` to `end`, the forecast of `lead` periods earlier. See `forecast` too."""
        from streamst.engine.queries.hindcast import hindcast
        from streamst.engine.queries.product import product_of
        from streamst.engine.queries.targets import locate, own_sites

        asked = (arguments.levels(quantiles), arguments.whole_number("draws", draws, 0), arguments.generator(seed))
        with self._session.reading() as view:
            lead = arguments.periods_ahead("lead", lead, view.log)
            periods = arguments.span(view.log, start, end, lead)
            targets = own_sites(view) if region is None else locate(view, None, region, silent=False)
            product = product_of(view, over, terciles, normal, above, below, index)
            result = hindcast(view, targets, product, lead, periods, *asked, member, progress)
        return with_time_first(result) if time_first else result

    def score(
        self,
        start: "PeriodLike | None" = None,
        end: "PeriodLike | None" = None,
        *,
        leads: Sequence[int] | None = None,
        region: "RegionsLike | None" = None,
        over: "Over" = None,
        terciles: bool = False,
        normal: "Years" = None,
        above: "Thresholds" = None,
        below: "Thresholds" = None,
        by: Literal["site", "month"] | None = None,
        progress: Progress | None = None,
    ) -> "xr.Dataset":
        """How the forecasts of the periods from `start` to `end` fared, by variable, lead and member.

        With no `start`, the first two years are left out if there are more than three. The leads are by default
        those of `stacking.leads`.

        With any of the keywords of an outlook, as in `forecast`, or with `by`, it is verified against the climate
        instead: skills with their intervals, ROC areas, reliability and PIT. The lead is then by default 1.
        """
        from streamst.engine.queries import score
        from streamst.engine.queries.product import product_of
        from streamst.engine.queries.targets import locate, own_sites
        from streamst.engine.queries.verify import Verification

        with self._session.reading() as view:
            if not terciles and all(each is None for each in (region, over, normal, above, below, by)):
                return score.score(view, start, end, score.checked_leads(leads, view.log), progress)
            checked = score.checked_leads([1] if leads is None else leads, view.log)
            targets = own_sites(view) if region is None else locate(view, None, region, silent=False)
            product = product_of(view, over, terciles, normal, above, below)
            return Verification(view, targets, product, checked, start, end, by).finish(progress)

    def flags(
        self, start: "PeriodLike | None" = None, end: "PeriodLike | None" = None, *, progress: Progress | None = None
    ) -> "xr.Dataset":
        """Each value from `start` to `end` as it was received, its flag, and what was expected of it."""
        from streamst.engine.queries import values

        with self._session.reading() as view:
            return values.flags(view.runner, arguments.span(view.log, start, end), progress)

    def values(
        self,
        start: "PeriodLike | None" = None,
        end: "PeriodLike | None" = None,
        *,
        filled: bool = False,
        progress: Progress | None = None,
    ) -> "xr.Dataset":
        """The stored values from `start` to `end`, with their flags.

        With `filled`, an estimate stands wherever there is no good value, and `V_filled` says where.
        """
        from streamst.engine.queries import values
        from streamst.engine.queries.smooth import smooth
        from streamst.engine.queries.targets import locate
        from streamst.inference.dynbps.smoothed_moments import SmoothingRequest

        with self._session.reading() as view:
            window = arguments.span(view.log, start, end)
            if not filled:
                return values.values(view.log, window)
            targets = locate(view, None, None, silent=True)
            request = SmoothingRequest(window, targets.places, noise=True)
            smoothed = smooth(view, targets, request, arguments.levels([0.5]), False, (), progress)
            return values.filled(view.log, window, smoothed, view.spec.variables)

    def drop(
        self,
        start: PeriodLike,
        end: "PeriodLike | None" = None,
        *,
        variables: Sequence[str] | None = None,
        sites: Sequence[str] | None = None,
        progress: Progress | None = None,
    ) -> int | None:
        """Hold out the values from `start` to `end`, or to the last, as if they had never come, and count them.

        With `sites` and no `end`, those stations are retired: what they send later is dropped too. If another
        process holds the store, a request is left for its consumer, and the count is None.
        """
        return self._edit(request_for(Edit.DROP, start, end, variables, sites), progress)

    def accept(
        self,
        start: PeriodLike,
        end: "PeriodLike | None" = None,
        *,
        variables: Sequence[str] | None = None,
        sites: Sequence[str] | None = None,
        progress: Progress | None = None,
    ) -> int | None:
        """Let in the values from `start` to `end`, or to the last, whatever their flags, and count them.

        With `sites` and no `end`, retired stations are brought back. As with `drop`, None means that a request is left.
        """
        return self._edit(request_for(Edit.ACCEPT, start, end, variables, sites), progress)

    def _edit(self, request: EditRequest, progress: Progress | None) -> int | None:
        try:
            with self._session.writing({}) as writer:
                assert writer.log
                count = edit(writer.log, request)
                relearn(writer, progress)
        except Locked:
            assert self._session.store
            defer(self._session.store, self._session.log, request)
            return None
        return count

    def alerts(self) -> list[dict[str, Any]]:
        """What `streamst alerts --json` prints: every alert raised so far, oldest first."""
        log = self._session.log
        if log.unfinished_note:
            logger.warning("%s", log.unfinished_note)
        return deepcopy(list(log.alerts))

    def retrain(self, model: str | None = None) -> list[dict[str, Any]]:
        """Refit one model of the config's `retrain` now, or each, and describe the attempts as `status` does.

        The store is free for other writers while a fit runs. If another process holds it at the start, a request is
        left for its consumer, and the list is empty.
        """
        entries, attempts = schedule.chosen(self._session.log, model), list[dict[str, Any]]()
        try:
            with self._session.writing({}) as writer:
                if writer.unsaved:  # It has taken up requests for edits.
                    relearn(writer, None)
            for entry in entries:
                with self._session.reading() as view:
                    refit = schedule.Refit.of(view.runner, entry.model)
                attempts.append(self._enter(refit))
        except Locked:
            assert self._session.store
            for entry in entries[len(attempts) :]:
                schedule.request(self._session.store, entry)
        return attempts

    def _enter(self, refit: schedule.Refit) -> dict[str, Any]:
        """Commit a fit, once any writer that came while it ran has finished."""
        deadline, told = time.monotonic() + LOCK_WAIT_SECONDS, False
        while True:
            try:
                with self._session.writing({}) as writer:
                    assert writer.log
                    attempt = refit.enter(writer.log)
                    writer.commit()
                    return schedule.described(writer.log, attempt)
            except Locked:
                if time.monotonic() >= deadline:
                    logger.warning("the fit is not kept, since the store is still held; a request is left instead")
                    raise
                if not told:
                    logger.warning("the fit has ended, and waits for the process that holds %s", self._session.store)
                told = True
                time.sleep(_LOCK_RETRY_SECONDS)

    def rebuild(self, config: ConfigLike = None, *, progress: Progress | None = None) -> None:
        """Learn the whole log again, under a changed config or the same one. Readers see the old state until the end.

        A mapping changes the keys that it names, and None restores a key's default. A TOML file or a `Config` is the
        whole of the new config. A store from before quality control gains it.
        """
        with self._session.writing({}) as writer:
            unsaid = {"quality": Config().quality} if writer.log and writer.log.predates_quality else {}
            rebuild(writer, changed(writer.config.model_copy(update=unsaid), config), progress)

    def copy(self, store: str | os.PathLike[str]) -> "Stream":
        """A stored stream's last commit, copied to a new folder or to s3://bucket/prefix."""
        if self._session.store is None:
            raise InputError("this stream is in memory, and has no store to copy; replay its archives into one")
        copy_store(self._session.store, store)
        return open_stream(store)

    def weights(self) -> "xr.Dataset":
        """The members' weights after each period, and the estimates of α, range and ρ that they give."""
        with self._session.reading() as view:
            return status.weight_history(view)

    def status(self) -> dict[str, Any]:
        """What `streamst status --json` prints."""
        with self._session.reading() as view:
            return status.status(view)

    def __repr__(self) -> str:
        return display.as_line(self._session.log)

    def _repr_html_(self) -> str:
        return display.as_table(self._session.log)


def replay(
    archives: "Sources | None" = None,
    store: str | os.PathLike[str] | None = None,
    *,
    forecasts: "NamedSources | None" = None,
    predictors: "NamedSources | None" = None,
    dating: Dating | None = None,
    variables: Sequence[str] | None = None,
    select: Mapping[str, object] | None = None,
    aggregate: str | None = None,
    sites: "str | os.PathLike[str] | pd.DataFrame | None" = None,
    dates: str | None = None,
    decimal: str | None = None,
    missing: Codes | None = None,
    columns: str | Sequence[str] | None = None,
    until: "PeriodLike | None" = None,
    patch: bool = False,
    config: ConfigLike = None,
    cluster: str | None = None,
    progress: Progress | None = None,
) -> Stream:
    """Run an archive's fields through a stream, which is made if it does not exist.

    `archives` is one or more files, folders or globs, or an xarray Dataset. `select`, `aggregate`, `sites`, `dates`,
    `decimal`, `missing` and `columns` settle what the files leave in doubt, as the options of those names do. With no
    `store` the stream lives in memory.
    With `patch` the archive corrects only the values that it holds, and its gaps withdraw none.
    `config` is a mapping with nested or dotted keys, a TOML file, or a `Config`. `progress` is called
    with the steps done and the steps in all. `cluster` is "local" or a Dask scheduler's address, for the tiles of a
    large domain.

    `forecasts` are the runs of weather or seasonal models, and `predictors` are indices or fields on sites of their
    own. Each is given as `archives` is, or as a mapping of names to those, and an existing store takes them without
    `archives`. `dating` settles what a forecast's leads count from, where its file leaves that open.
    """
    stream, given = Stream(session := Session(store)), given_keys(config)
    options = ReadOptions.of(select, aggregate, sites, dates, decimal, missing, columns)
    chosen = [variables] if isinstance(variables, str) else variables
    outside = OutsideSources(forecasts, predictors, dating)

    def run(executor: TileExecutor | None) -> None:
        with session.writing(given, executor) as writer:
            stream._intake = take_in(writer, archives, outside, options, chosen, until, patch, progress)

    if cluster is None:
        run(None)
        return stream
    if session.store is None:
        raise InputError("a replay on a cluster needs a store, from which a lost worker is rebuilt; give one")
    from streamst.engine.distributed import on_cluster

    before = len(session.log.periods) if is_store(session.store) else 0
    on_cluster(cluster, run)
    # What was committed before a worker was lost is new too.
    intake, new = stream._intake, len(session.log.periods) - before
    stream._intake = replace(intake, new=new, skipped=intake.skipped + intake.new - new)
    return stream


def open_stream(store: str | os.PathLike[str]) -> Stream:
    """A stream that was stored before."""
    session = Session(locate(store))
    _ = session.log
    return Stream(session)


def log_of(stream: Stream) -> StreamLog:
    """The log of a stream's latest commit, which costs no step."""
    return stream._session.log


def view_of(stream: Stream) -> AbstractContextManager[StreamView]:
    """A stream's latest commit, for the package's own pictures and pages."""
    return stream._session.reading()
