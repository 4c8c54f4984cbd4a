"""The one way from one period to the next. Replays, restarts, rewinds and hindcasts all take it."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import groupby

import numpy as np

from streamst.engine.resources import check_model_fits
from streamst.engine.state.log import Checkpoint, StreamLog
from streamst.maths.arrays import Array
from streamst.online.events import Event
from streamst.online.leads import LEADS
from streamst.online.members.dynbps.backends import BackendChoice
from streamst.online.model import Model, State, candidates_of
from streamst.online.plan import Plan, with_backend
from streamst.online.planning.revise import next_plan
from streamst.online.planning.variogram_grid import grid_for

# What a rebuilt state has found in so many of its last periods is still news.
MISSED_PERIODS = 6


class Runner:
    """Positions as a pure function of a journal's config, fields and fits."""

    def __init__(self, log: StreamLog) -> None:
        self.log = log
        self._model: Model | None = None

    def model(self, plan: Plan) -> Model:
        model = self._model
        if model is None or model.plan != plan:
            model = self._model = Model(self.log.config, self.log.schema, plan)
        return model

    def eras(self, plan: Plan, last: int) -> Iterator[tuple[range, Model]]:
        """The runs of periods up to `last` in which the members stayed the same, latest first, each with a model that
        has them. They change when the variogram chooses its grid, and may when stations join. `plan` is the head's."""
        log, grid = self.log, plan.grid
        changes = {log.first, *(since for since, _ in log.joined), *([grid.since] if grid else [])}

        def plan_at(period: int) -> Plan:
            then = replace(plan, sites=log.sites_at(period), grid=grid if grid and grid.since <= period else None)
            return plan if then == plan else replace(then, panel=())

        def members(period: int) -> tuple[bool, bytes]:
            then, config, schema = plan_at(period), log.config, log.schema
            spatial = config.spatial(schema.domain.placed, then.sites)
            named = spatial and "dynbps" in config.in_stack
            return spatial, candidates_of(config, schema, then).tobytes() if named else b""

        stop = last + 1
        for _, starts in groupby(sorted((at for at in changes if log.first <= at <= last), reverse=True), members):
            start = min(starts)
            then = plan_at(stop - 1)
            yield range(start, stop), self.model(plan) if then is plan else Model(log.config, log.schema, then)
            stop = start

    def origin(self) -> Checkpoint:
        log = self.log
        plan = Plan.first(log.config, log.schema, log.sites_at(log.first))
        # The first field is about to rule some back ends out, so none of those is set up.
        first = next(log.fields(log.first, log.first + 1))
        coming = with_backend(plan, log.config, log.schema, plan.sites, first)
        self._check_fits(plan, coming, first)
        plan = replace(plan, choice=BackendChoice(coming.backend, coming.tile))
        return Checkpoint(plan, self.model(plan).start(log.first))

    def nearest(self, period: int) -> Checkpoint:
        """The latest position at hand that is not after `period`."""
        return next(self.log.saved_positions(period), None) or self.origin()

    def at(self, period: int) -> Checkpoint:
        checkpoint = self.nearest(period)
        for checkpoint in self.walk(checkpoint, period):  # noqa: B007, B020
            pass
        return checkpoint

    def walk(self, checkpoint: Checkpoint, until: int) -> Iterator[Checkpoint]:
        """The positions after this one, up to and including that of `until`."""
        for field in self.log.fields(checkpoint.period + 1, until + 1):
            plan, state = self._plan(checkpoint, field), checkpoint.state
            model = self.model(plan)
            missed: tuple[Event, ...] = ()
            if plan != checkpoint.plan:
                state = model.start(self.log.first)
                for earlier in self.log.fields(self.log.first, checkpoint.period + 1):
                    state = self._step(model, state, earlier)
                    if state.period > checkpoint.period - MISSED_PERIODS:
                        missed += state.watch.events
            checkpoint = Checkpoint(plan, self._step(model, state, field), missed)
            yield checkpoint

    def _step(self, model: Model, state: State, field: Array | None) -> State:
        fits = self.log.fits.taking_effect(state.period + 1)
        return model.step(model.promote(state, fits) if fits else state, field)

    def _plan(self, checkpoint: Checkpoint, field: Array | None) -> Plan:
        """The plan for the next period, which may look at that period's field but no further."""
        log, stop, plan = self.log, checkpoint.period + 2, checkpoint.plan
        plan = with_backend(plan, log.config, log.schema, log.sites_at(stop - 1), field)
        self._check_fits(checkpoint.plan, plan, field)

        def recent(count: int) -> Iterator[Array | None]:
            return log.fields(stop - count, stop)

        plan = next_plan(self.model(plan), plan, field, stop - log.first, recent)
        if not log.config.dynbps.from_variogram:
            return plan
        return replace(plan, grid=grid_for(self.model(plan), stop - 1, stop - log.first, recent))

    def _check_fits(self, before: Plan, plan: Plan, field: Array | None) -> None:
        """The stream was admitted on another back end, and the gaps may have called for a dearer one."""
        if plan.choice != before.choice and field is not None:
            share = float(np.isfinite(field).any(1).mean())
            check_model_fits(self.log.config, self.log.schema, plan.choice, share)

    def summary(self, checkpoint: Checkpoint) -> Array:
        """What the history keeps of a step: the mean weights, (leads, q, J)."""
        return np.array(self.model(checkpoint.plan).mean_weights(checkpoint.state, LEADS))
