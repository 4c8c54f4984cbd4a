"""The one way from one period to the next. Replays, restarts, rewinds and hindcasts all take it."""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, groupby

import numpy as np

from streamst.engine.state.footprint import check_steps_fit
from streamst.engine.state.log import StreamLog
from streamst.engine.state.outside_inputs import predictors_at, runs_from, sources_at
from streamst.engine.state.snapshots import Checkpoint, restore
from streamst.maths.arrays import Array
from streamst.online.events import Event
from streamst.online.joining import founders_after, widened
from streamst.online.member import ForecastRequest
from streamst.online.members import candidates_of
from streamst.online.members.dynbps.tiled import TileExecutor
from streamst.online.model import Model, State
from streamst.online.plan import BackendChoice, Plan, Sources, Specification
from streamst.online.planning.choose import first_plan, next_plan, with_backend
from streamst.online.planning.variogram_grid import grid_for
from streamst.online.quality import QualityControl, QualityState, Verdict
from streamst.online.quality.flags import Edit, Flag

Progress = Callable[[int, int], None]  # is called with the steps done, and the steps in all
# What a rebuilt state has found in so many of its last periods is still news.
MISSED_PERIODS = 6


class Runner:
    """Checkpoints, as a pure function of a log's config and inputs."""

    def __init__(self, log: StreamLog, executor: TileExecutor | None = None) -> None:
        self.log, self._executor = log, executor
        self._model: Model | None = None
        self._control: QualityControl | None = None
        # For the memory check: the bytes of the fields that are about to be logged, and whether it has been made.
        self.incoming, self._checked = 0, False

    def model(self, plan: Plan) -> Model:
        """The model under a plan. The last one is kept, since setting one up is dear."""
        if self._model is None or not (self._model.spec.plan is plan or self._model.spec.plan == plan):
            self._model = Model(self.log.config, self.log.schema, plan, self._executor)
        return self._model

    def origin(self) -> Checkpoint:
        """The checkpoint before the first field."""
        log = self.log
        plan = first_plan(log.config, log.schema, log.sites_at(log.first))
        # The first field is about to rule some back ends out, so none of those is set up.
        first = np.where(log.edits(log.first) == Edit.DROP, np.nan, log.logged(log.first))
        coming = with_backend(plan, log.config, log.schema, plan.sites, first)
        plan = replace(plan, choice=BackendChoice(coming.backend, coming.tile), sources=sources_at(log, log.first))
        quality = None if log.config.quality.mode == "off" else self.control(plan.sites).start()
        start = Checkpoint(plan, self.model(plan).start(log.first), quality=quality)
        self._check_fits(start, first)
        return start

    def control(self, sites: int) -> QualityControl:
        """The quality control of the first so many sites."""
        if self._control is None or self._control.shape[1] != sites:
            self._control = QualityControl(self.log.config.quality, self.log.schema, sites)
        return self._control

    def bounds(self, checkpoint: Checkpoint) -> Array | None:
        """The floor and ceiling, (q, 2), that the forecasts from a checkpoint keep within."""
        spec = self._specification(checkpoint.plan)
        rows = spec.order[: len(spec.variables)]
        return self.control(spec.plan.sites).bounds(checkpoint.quality)[rows] if checkpoint.quality else None

    def at_hand(self, until: int) -> Iterator[Checkpoint]:
        """The checkpoints that cost no step, for periods up to `until`, latest first."""
        return self.log.snapshots.latest_first(
            until, partial(restore, versions=self.log.versions, model_for=self.model)
        )

    def nearest(self, period: int) -> Checkpoint:
        """The latest checkpoint at hand that is not after `period`."""
        return self.log.snapshots.unsaved.get(period) or next(self.at_hand(period), None) or self.origin()

    def at(self, period: int) -> Checkpoint:
        return deque(self.through(period, period), maxlen=1)[0]

    def through(self, first: int, last: int, progress: Progress | None = None) -> Iterator[Checkpoint]:
        """The checkpoints of the periods from `first` to `last`."""
        start = self.nearest(first)
        for checkpoint in chain([start], self.advance(start, last)):
            if checkpoint.period >= first:
                yield checkpoint
            if progress:
                progress(checkpoint.period - start.period + 1, last - start.period + 1)

    def advance(self, checkpoint: Checkpoint, until: int) -> Iterator[Checkpoint]:
        """The checkpoints after this one, up to and including that of `until`.

        When a field changes the plan, the state is first rebuilt under the new one, from the start of the log,
        unless all that has changed is that a few stations have joined.
        """
        for received in self.log.received_fields(checkpoint.period + 1, until + 1):
            quality, verdict, field = self._check(checkpoint.quality, checkpoint.period + 1, received)
            plan, state = self._plan(checkpoint, field), checkpoint.state
            missed: tuple[Event, ...] = ()
            if plan is not checkpoint.plan and plan != checkpoint.plan:
                state, missed = self._under(plan, checkpoint, field)
            checkpoint = Checkpoint(plan, self._step(self.model(plan), state, field), missed, quality, verdict)
            yield checkpoint

    def _under(self, plan: Plan, before: Checkpoint, field: Array | None) -> tuple[State, tuple[Event, ...]]:
        """A checkpoint's state under the plan that a field has called for, and what a rebuild found of late."""
        narrow = self.model(before.plan) if plan.founders and plan.sites > before.plan.sites else None
        model = self.model(plan)
        if narrow and (wider := widened(narrow, model, before.state)):
            return wider, ()
        state = model.start(self.log.first)
        if plan.choice != before.plan.choice:
            # The stream was admitted on another back end, and the gaps may have called for a dearer one.
            self._check_fits(Checkpoint(plan, state), field)
        missed: tuple[Event, ...] = ()
        for earlier in self.log.fields(self.log.first, before.period + 1):
            state = self._step(model, state, earlier)
            if state.period > before.period - MISSED_PERIODS:
                missed += state.monitor.events
        return state, missed

    def verdicts(self, periods: range, progress: Progress | None) -> Iterator[tuple[int, Verdict]]:
        """What quality control found in some periods. It needs no step of the model."""
        start = self.nearest(periods.start - 1)
        quality, first = start.quality, start.period + 1
        for period, received in enumerate(self.log.received_fields(first, periods.stop), first):
            quality, verdict, _ = self._check(quality, period, received)
            if period in periods:
                yield period, verdict
            if progress:
                progress(period + 1 - first, periods.stop - first)

    def _check(
        self, quality: QualityState | None, period: int, received: Array | None
    ) -> tuple[QualityState | None, Verdict, Array | None]:
        """Flag a period's field. Gives the next state of the checks, their verdict, and what the model may see."""
        log = self.log
        shape, edited = (len(log.schema.names), log.sites_at(period)), log.is_edited(period)
        values, edits = np.full(shape, np.nan), np.zeros(shape, np.int8)
        if received is not None:
            values[:, : len(received)] = received[: shape[1]].T
            if edited:
                edits[:, : len(received)] = log.edits(period)[: shape[1]].T
        if quality:
            # A field that was dropped whole counts as one that never came, towards a station's silence too.
            seen = (values, edits) if period in log.periods else (np.full(shape, np.nan), np.zeros_like(edits))
            quality, verdict = self.control(shape[1]).step(quality, period, *seen)
        else:
            verdict = Verdict(np.zeros(shape, np.uint8), np.broadcast_to(np.nan, shape))
        if edited:
            verdict.flags[(edits == Edit.DROP) & np.isfinite(values)] = Flag.DROPPED
        if received is None:
            return quality, verdict, None
        flags = log.keep_flags(period, verdict.flags, len(received))
        return quality, verdict, log.without(received, flags) if period in log.periods else None

    def _step(self, model: Model, state: State, field: Array | None) -> State:
        period, sources = state.period + 1, model.spec.plan.sources
        if fits := {each.model: self.log.learned(each) for each in self.log.attempts if each.effect == period}:
            state = model.promote(state, fits)
        if not (sources.models or sources.predictors):
            return model.step(state, field)
        # The first step also takes the runs from before it that still have leads left.
        since = period - sources.longest * (period == self.log.first)
        runs = tuple(runs_from(self.log, since, period + 1))
        return model.step(state, field, runs, predictors_at(self.log, sources, period))

    def _plan(self, checkpoint: Checkpoint, field: Array | None) -> Plan:
        """The plan for the next period, which may look at that period's field but no further."""
        log, period = self.log, checkpoint.period + 1
        age = period + 1 - log.first
        plan = with_backend(checkpoint.plan, log.config, log.schema, log.sites_at(period), field)
        if plan.sites != checkpoint.plan.sites:
            plan = replace(plan, founders=self._founders(period))
        if log.models or log.predictors:
            plan = replace(plan, sources=sources_at(log, period))

        def recent(count: int) -> Iterator[Array | None]:
            return log.fields(period + 1 - count, period + 1)

        plan = next_plan(self._specification(plan), plan, field, age, recent)
        if log.config.dynbps.from_variogram:
            return replace(plan, grid=grid_for(self._specification(plan), period, age, recent))
        return plan

    def _founders(self, period: int) -> int:
        """The plan's `founders`, which follow from when the stations joined, and where."""
        log = self.log
        joins = [log.first, *(since for since, _ in log.joined if log.first < since <= period)]
        founders = founders_after(map(log.sites_at, joins), log.schema.domain.positions)
        return founders if founders < log.sites_at(period) else 0

    def _specification(self, plan: Plan) -> Specification:
        if self._model and (self._model.spec.plan is plan or self._model.spec.plan == plan):
            return self._model.spec
        return Specification(self.log.config, self.log.schema, plan)

    def _check_fits(self, start: Checkpoint, field: Array | None) -> None:
        share = 1.0 if field is None else float(np.isfinite(field).any(1).mean())
        check_steps_fit(self.model(start.plan), start, share, self.incoming)
        self._checked = True

    def check_resumes(self, period: int) -> None:
        """Refuse to carry on from a period in a process that has too little memory left."""
        if not self._checked and (latest := next(self.at_hand(period), None)):
            share = float(latest.state.known.any(0).mean())
            check_steps_fit(self.model(latest.plan), latest, share, self.incoming, resumed=True)
            self._checked = True

    def mean_weights(self, checkpoint: Checkpoint) -> Array:
        """What the history keeps of a step: the mean weights, (leads, q, J)."""
        model = self.model(checkpoint.plan)
        return np.array(model.mean_weights(checkpoint.state, model.spec.leads.values))

    def member_epochs(self, plan: Plan, last: int) -> Iterator[tuple[range, Model]]:
        """The runs of periods up to `last` in which the components stayed the same, latest first, each with a model.

        They change when the variogram chooses its grid, and may when stations or inputs join. `plan` is the latest.
        """
        log, grid = self.log, plan.grid
        changes = {log.first, *(since for since, _ in log.joined), *([grid.since] if grid else [])}
        changes |= {init for reach in log.models.values() for init, _ in reach}
        changes |= {each["first"] for each in log.predictors.values()}

        def plan_at(period: int) -> Plan:
            then = replace(plan, sites=log.sites_at(period), grid=grid if grid and grid.since <= period else None)
            then = replace(then, sources=sources_at(log, period), founders=self._founders(period))
            return plan if then == plan else replace(then, sample=())

        def components(period: int) -> tuple[bool, Sources, bytes]:
            spec = self._specification(plan_at(period))
            filtered = spec.spatial and "dynbps" in log.config.in_stack
            return spec.spatial, spec.plan.sources, candidates_of(spec).tobytes() if filtered else b""

        stop = last + 1
        for _, starts in groupby(sorted((at for at in changes if log.first <= at <= last), reverse=True), components):
            start, then = min(starts), plan_at(stop - 1)
            yield range(start, stop), self.model(plan) if then is plan else Model(log.config, log.schema, then)
            stop = start


@dataclass(frozen=True, eq=False)
class StreamView:
    """A stream as of one checkpoint, read only. Every query is a function of one."""

    runner: Runner
    log: StreamLog
    model: Model
    state: State
    bounds: Array | None  # (q, 2), the floor and ceiling of each variable that is forecast

    @classmethod
    def of(cls, runner: Runner, checkpoint: Checkpoint) -> "StreamView":
        return cls(runner, runner.log, runner.model(checkpoint.plan), checkpoint.state, runner.bounds(checkpoint))

    @property
    def spec(self) -> Specification:
        return self.model.spec

    @property
    def period(self) -> int:
        return self.state.period

    def request(self, leads: Array, future: list[Array | None] | None = None) -> ForecastRequest:
        """The request for a forecast from now, with any runs that have come since the last field."""
        runs = tuple(runs_from(self.log, self.period + 1, self.period + int(leads[-1])))
        return replace(self.model.request(self.state, leads, future), runs=runs)
