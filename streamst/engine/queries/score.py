"""Scores of the forecasts that stood in the past, against climatology and persistence, for all leads in one pass."""

from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import islice, takewhile
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from streamst.engine import arguments
from streamst.engine.queries.model_scores import ModelScores
from streamst.engine.resources import check_memory
from streamst.engine.state import issued
from streamst.engine.state.issued import BASELINES, Issued
from streamst.engine.state.log import StreamLog
from streamst.engine.state.runner import Progress, Runner, StreamView
from streamst.engine.state.snapshots import Checkpoint
from streamst.errors import InputError
from streamst.fields import Schema
from streamst.fields.calendar import PeriodLike
from streamst.maths.arrays import Array
from streamst.maths.mixture import Mixture, within
from streamst.maths.scores import LEVELS, TOTALS, answered, averages, totals
from streamst.online.covariates import covariate_variables
from streamst.online.forecast import Forecast
from streamst.online.model import Model, State
from streamst.online.plan import Sources
from streamst.online.settings import StackingSettings

if TYPE_CHECKING:
    import xarray as xr

WARM_UP_YEARS = 2
# Each member is scored on the forecasts made in at most this many periods.
MEMBER_ORIGINS = 120
SITES_AT_ONCE = 16_384


class ReferenceForecasts:
    """Climatology and damped persistence, for a stream whose stack lacks them: a second model, run over the log."""

    def __init__(self, log: StreamLog) -> None:
        self._log = log
        stacking = StackingSettings(sites=log.config.stacking.sites, leads=log.config.stacking.leads)
        # The covariates are kept, because they decide which variables are forecast.
        covariates = list(covariate_variables(log.config, log.schema))
        changes = {"anomalies": "seasonal", "members": list(BASELINES), "stacking": stacking, "retrain": []}
        self._settings = log.config.model_copy(update=changes | {"covariates": covariates})
        self._reached: tuple[Model, State] | None = None
        self._fields: Iterator[Array | None] = iter(())

    def beside(self, checkpoint: Checkpoint) -> tuple[Model, State]:
        """The model and its state after the same fields as `checkpoint`. Checkpoints must come in order."""
        log = self._log
        plan = replace(checkpoint.plan, sources=Sources())
        if self._reached and self._reached[0].spec.plan == plan:
            model, state = self._reached
        else:
            model = Model(self._settings, log.schema, plan)
            state = model.start(log.first)
            self._fields = log.fields(log.first, log.last + 1)
        while state.period < checkpoint.period:
            state = model.step(state, next(self._fields))
        self._reached = model, state
        return self._reached


_MEANINGS = {
    "count": "number of values scored",
    "crps": "mean continuous ranked probability score",
    "rmse": "root mean square error of the mean",
    "log_score": "mean negative log predictive density",
    "log_count": "number of values in the log score",
    "coverage_50": "share of values in the central 50% interval",
    "coverage_90": "share of values in the central 90% interval",
}
_COMPARED = ("crps", "rmse", "log_score")


class ScoreTable:
    """The sums of the scores, by variable and lead. The stack comes first among those compared."""

    def __init__(self, runner: Runner, final: Model, leads: Array, sites: Array | None) -> None:
        self._runner = runner
        self._sites = sites
        self._bounds: Array | None = None
        self.leads = leads
        self._baselines = ReferenceForecasts(runner.log)
        self.variables, self.members = final.spec.variables, final.members.components
        shape = (len(self.variables), len(leads))
        self.whole = np.zeros((*shape, 1 + len(BASELINES), len(TOTALS)))
        self.sample = np.zeros((*shape, 1 + len(self.members), len(TOTALS)))
        self.weights = np.zeros((*shape, len(self.members)))  # over the sample
        self._models = ModelScores(runner.log, final.spec.sources.models, *shape)

    def add(self, checkpoint: Checkpoint, coming: list[Array | None], due: list[int], sampled: bool) -> None:
        """Add the forecasts made at one checkpoint, for the leads whose indices are `due`."""
        model, leads = self._runner.model(checkpoint.plan), self.leads[due]
        self._bounds = self._runner.bounds(checkpoint)
        # Only a model that is given its covariates' coming values may see those, and nothing else of the fields.
        future = coming[: leads[-1]] if model.spec.needs_future else None
        included = set(BASELINES) <= set(model.members.components)
        reference, state = (model, checkpoint.state) if included else self._baselines.beside(checkpoint)
        rivals = [reference.members.components.index(name) for name in BASELINES]
        # Each component's column in the table. One that had not yet joined has abstained.
        members = [self.members.index(name) for name in model.members.components if sampled]

        for piece, stack in model.forecasts(checkpoint.state, model.request(checkpoint.state, leads, future)):
            plain = stack if included else reference.forecast(state, reference.request(state, leads[piece]))
            for index, (column, lead) in enumerate(zip(due[piece], leads[piece], strict=True)):
                field = model.spec.readings(coming[lead - 1])[: len(model.spec.variables)]
                raw = self._models.raw(model, checkpoint.state.known, checkpoint.period, int(lead))
                runs = (slice(start, start + SITES_AT_ONCE) for start in range(0, field.shape[1], SITES_AT_ONCE))
                for sites in runs if self._sites is None else [self._sites[self._sites < field.shape[1]]]:
                    self._add_field(column, field[:, sites], index, stack.at(sites), members, plain.at(sites), rivals)
                    said = {name: each[..., sites] for name, each in raw.items()}
                    self._models.add(model, column, field[:, sites], stack.at(sites), index, said)

    def add_issued(self, made: Issued, fields: list[Array], due: list[int]) -> None:
        """The same for a forecast that was kept. `fields` are what came, (q, n), at each lead that is due."""
        assert self._sites is not None
        scored, self._bounds = np.isin(made.sites, self._sites), made.bounds
        stack = made.sample.at(np.flatnonzero(scored))
        for column, field in zip(due, fields, strict=True):
            self._add_field(column, field[:, made.sites[scored]], column, stack, [], stack, made.baselines)

    def _add_field(
        self,
        column: int,
        field: Array,
        lead: int,
        stack: Forecast,
        members: list[int],
        plain: Forecast,
        rivals: list[int],
    ) -> None:
        """Add one field's scores. `column` is the lead's index in the table, and `lead` its index in the forecasts."""
        for variable, values in enumerate(field):
            if np.isnan(values).all():
                continue
            read = partial(_read, values, None if self._bounds is None else self._bounds[variable])
            own = read(stack.marginal(lead, variable))
            compared = [own, *(read(plain.component(lead, variable, j)) for j in rivals)]
            self.whole[variable, column] += totals(values, *map(np.array, zip(*compared, strict=True)))
            if members:
                compared = [own, *(read(stack.component(lead, variable, j)) for j in range(len(members)))]
                means, quantiles, densities = map(np.array, zip(*compared, strict=True))
                # A member that abstains is scored where it did not, and takes no case from the others.
                whole = np.r_[
                    True,
                    np.ones(len(members), bool) if stack.present is None else stack.present[lead, :, variable].all(-1),
                ]
                places = np.r_[-1, members] + 1
                for rows in (whole, *np.flatnonzero(~whole)[:, None]):
                    self.sample[variable, column, places[rows]] += totals(
                        values, means[rows], quantiles[rows], densities[rows]
                    )
                cases = answered(values, means[whole], quantiles[whole])
                self.weights[variable, column, members] += (stack.weights[lead, variable] * cases).sum(-1, where=cases)

    def dataset(self, schema: Schema, periods: range, notes: Sequence[str]) -> "xr.Dataset":
        import xarray as xr

        whole, sample = averages(self.whole), averages(self.sample)
        data: dict[str, Any] = {}

        def add(name: str, values: Array, meaning: str) -> None:
            data[name] = (("variable", "lead", "member")[: values.ndim], values, {"long_name": meaning})

        for name, meaning in _MEANINGS.items():
            add(name, whole[name][..., 0], meaning)
        for index, baseline in enumerate(BASELINES, 1):
            skill = 1 - _ratio(whole["crps"][..., 0], whole["crps"][..., index])
            add(f"skill_{baseline}", skill, f"1 - CRPS / CRPS of {baseline}")
        for name in (*_COMPARED, "count"):
            add(f"member_{name}", sample[name][..., 1:], f"{_MEANINGS[name]} of a member, on the sample")
        add("member_weight", _ratio(self.weights, sample["count"][..., :1]), "mean weight of a member, on the sample")
        for name in ("count", *_COMPARED):
            add(f"sample_{name}", sample[name][..., 0], f"{_MEANINGS[name]}, on the sample")

        units = {each.name: each.units for each in schema.variables}
        coords = {
            "variable": list(self.variables),
            "units": ("variable", [units[name] for name in self.variables]),
            "lead": self.leads,
            "member": list(self.members),
        }
        attrs = {
            "title": "Scores of the forecasts that stood before each period",
            "frequency": schema.calendar.frequency,
            "first": schema.calendar.label(periods[0]),
            "last": schema.calendar.label(periods[-1]),
            "comment": "\n".join(notes),
        }
        more, their_coords = self._models.parts()
        return xr.Dataset(data | more, coords | their_coords, attrs)


class Follower(Protocol):
    """What learns from the same forecasts as the scores, so that they are made only once."""

    def follow(self, checkpoint: Checkpoint, coming: list[Array | None]) -> None:
        """Take a checkpoint of the walk, with the fields after it."""

    def take(self, origin: int, stacked: Forecast, bounds: Array | None, came: Array | None) -> None:
        """Take the forecast of the period after `origin`, with the field that came."""


def _ratio(above: Array, below: Array) -> Array:
    return above / np.where(below > 0, below, np.nan)


def checked_leads(leads: Sequence[int] | None, log: StreamLog) -> Array:
    """The leads to score. By default they are those of the config, and the furthest that each outside model reaches."""
    usual = [*log.config.stacking.leads, *(reach[-1][1] for reach in log.models.values())]
    given = np.atleast_1d(np.array(usual if leads is None else leads, object)).tolist()
    if not given:
        raise InputError("no lead was given; give one or more, such as 1")
    return np.unique([arguments.periods_ahead("lead", lead, log) for lead in given])


def spread_over(periods: range, count: int) -> set[int]:
    """One period at random from each of `count` equal runs. A fixed stride could fall in one season every year."""
    if len(periods) <= count:
        return set(periods)
    edges = periods.start + np.arange(count + 1) * len(periods) // count
    return set(np.random.default_rng(0).integers(edges[:-1], edges[1:]).tolist())


def score(
    view: StreamView,
    start: "PeriodLike | None",
    end: "PeriodLike | None",
    leads: Array,
    progress: Progress | None,
    sites: Array | None = None,
    beside: Follower | None = None,
) -> "xr.Dataset":
    """The scores of the forecasts that stood, by variable and lead. With `sites`, only there, and not by member.

    Those at `sites` are taken from the forecasts that the stream has kept, if it has them all.
    """
    log, notes = view.log, []
    periods, year = arguments.span(log, start, end, int(leads[0])), log.schema.calendar.per_year
    if start is None and periods.stop - log.first > round((WARM_UP_YEARS + 1) * year):
        periods = range(max(periods.start, log.first + round(WARM_UP_YEARS * year)), periods.stop)
        notes.append(f"The first {WARM_UP_YEARS} years are left out, since the model was still young.")
    origins = range(max(log.first, periods.start - leads[-1]), periods.stop - leads[0])
    epochs = view.runner.member_epochs(view.spec.plan, origins[-1])
    epoch, final = next(epochs)
    for earlier, _ in takewhile(lambda each: _standing(each[1]) == _standing(final), epochs):
        epoch = earlier
    numbers = len(log.schema.names) * log.schema.domain.size * (leads[-1] + 8 * len(final.members.components))
    check_memory(numbers, "ask for fewer or shorter leads")
    # Members are compared on the same forecasts, so only from when the last one joined, outside inputs apart.
    effects = [(each.model, each.effect) for each in log.attempts[::-1] if each.effect is not None]
    since = {name: effect for name, effect in effects if effect < origins.stop}
    shared = range(max(origins.start, epoch.start, *since.values()), origins.stop)
    sampled = spread_over(shared, MEMBER_ORIGINS) if sites is None else set()
    if len(sampled) < len(origins):
        notes.append(f"Members are scored on the forecasts made in {len(sampled)} of {len(origins):,} periods.")

    table = ScoreTable(view.runner, final, leads, sites)
    usual = np.array_equal(leads, view.spec.leads.values)
    kept = issued.kept(log, view.model, origins, sites) if usual and sites is not None else None
    walk: Iterator[Issued | Checkpoint] = kept or view.runner.through(origins.start, origins[-1], progress)
    for origin, step, coming in zip(origins, walk, _coming_fields(log, origins, int(leads[-1])), strict=True):
        due = [index for index, lead in enumerate(leads.tolist()) if origin + lead in periods]
        if isinstance(step, Issued):
            table.add_issued(step, [view.spec.readings(coming[lead - 1]) for lead in leads[due]], due)
            if beside:
                beside.take(origin, step.next_period, step.bounds, coming[0])
            continue
        if due:
            table.add(step, coming, due, origin in sampled)
        if beside:
            beside.follow(step, coming)
    scored = table.dataset(log.schema, periods, notes)
    return scored.drop_sel(member=[entry.model for entry in log.config.retrain if entry.model not in since])


def _standing(model: Model) -> tuple[str, ...]:
    """The components that never abstain."""
    return model.members.components[: len(model.members.components) - model.members.late]


def _coming_fields(log: StreamLog, origins: range, reach: int) -> Iterator[list[Array | None]]:
    """The `reach` fields after each origin. Those past the end of the log are None."""
    fields = log.fields(origins.start + 1, origins.stop + reach)
    coming = deque(islice(fields, reach - 1), reach)
    for _ in origins:
        coming.append(next(fields))
        yield list(coming)


def _read(values: Array, bounds: Array | None, distribution: Mixture) -> tuple[Array, Array, Array]:
    """A forecast's mean, quantiles and log density. The density is that of the mixture before any bounds."""
    bounded = within(distribution, bounds)
    with np.errstate(divide="ignore", invalid="ignore"):
        mean, sd = bounded.moments()
        # A variable that has only ever been zero is forecast as a point, which has no density.
        return mean, bounded.quantiles(LEVELS), np.where(sd > 0, distribution.log_density(values), np.nan)
