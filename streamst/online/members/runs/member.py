"""Each outside model calibrated online, and all of them together: a form of EMOS (Gneiting and others 2005).

For a period h on, the newest run that reaches it is freed of its bias. Then, for each model, lead h and variable,

    y − m = βᵀf + e        log var e = log s² + γᵀg

where m is the stream's seasonal mean and s the size of the site's past errors. f holds the run's anomaly, the latest
observed anomalies and the model's latest errors; g the ensemble's spread and the season. β and γ are Bayesian
regressions that all sites share, with one set for a fresh run and one for an older. The multi-model member does the
same with the mean of the models, and has each one's departure from it in f. A dry period is a value below the floor.
"""

from dataclasses import dataclass, replace

import numpy as np

from streamst.fields import Run
from streamst.maths.arrays import Array
from streamst.maths.regression import learn_by_class
from streamst.maths.stacking_scores import DOF
from streamst.maths.student import below
from streamst.online.covariates import harmonics
from streamst.online.cycle import Cycle, standardise
from streamst.online.leads import OVERLAP_POWER, pushed
from streamst.online.member import ForecastRequest, Observation, Predictive
from streamst.online.members.runs.bias import ANOMALY, ERROR, NORMAL, BiasState, SeasonalBias
from streamst.online.plan import Specification
from streamst.online.site_sample import at

TOGETHER = "multi-model"
# What is kept of the newest run for each coming period. Up to SD, they are in its transformed units.
VALUE, EARLIER, USUAL, MEAN, OFFSET, SD, LATELY, SPREAD, COUNT, AGE, PLANES = range(11)
# The periods over which the latest errors and anomalies are averaged.
ERROR_SPANS, SLOW_SPAN = np.array([1.0, 6.0, 30.0])[:, None, None], 12.0
# The prior mean and sd of each coefficient of f, and then of a model's departure from the others.
MEAN_PRIOR = np.array(
    [
        (0.8, 0.3),  # the run's anomaly, without its bias
        (0.0, 0.3),  # the mean anomaly of the cases that the bias was learned from
        (0.0, 0.3),  # the seasonal mean, less its mean over those cases: it counts if the runs are anomalies
        (0.0, 0.1),  # a constant
        (0.0, 0.4),  # the latest anomaly
        (0.0, 0.2),  # the one before
        (0.0, 0.1),  # their slow mean
        (0.0, 0.25),  # the latest error
        (0.0, 0.2),  # and its two means
        (0.0, 0.2),
        (0.0, 0.2),  # the latest error over the whole domain
        (0.0, 0.5),  # the part of the site's bias that may be chance
        (0.0, 0.07),  # the run's anomaly by season
        (0.0, 0.07),
        (0.0, 0.15),  # how the run before differed
        (0.0, 0.1),  # the latest anomaly by season
        (0.0, 0.1),
    ]
)
DEPARTURE_SD = 0.12
# The same for g: a constant, the log spread, a short record, the season, the forecast itself, the site's s, the age.
VARIANCE_PRIOR = np.array(
    [(0, 1.0), (0.2, 0.4), (1.0, 1.0), (0, 0.3), (0, 0.3), (0, 0.3), (0, 0.3), (0.3, 0.3), (0, 0.3)]
)
MEMORY_YEARS = {"monthly": 30.0, "daily": 5.0}
# γ forgets this much faster than β.
VARIANCE_FORGETTING = 2.5
# The size of a site's errors counts for as much as that of the whole domain's after this many.
OWN_RECORD = 10.0
# Sites move together, so n of them count as n to this power of independent cases.
SITES_POWER = 0.5
# A run is taken in about so many values at a time, which keeps the temporaries of a large domain in the cache.
BLOCK = 2**16


@dataclass(frozen=True)
class Issued:
    """One period's forecasts at the sample's sites, kept until they fall due. Arrays are (C, q, …, n) for one lead."""

    mean_features: Array
    variance_features: Array
    parts: Array  # (5, C, q, n): the seasonal mean, the forecast's anomaly and log variance, log s², and the run's age


@dataclass(frozen=True)
class Regression:
    """Arrays start with (leads, C, q, 2): the last is for a fresh run, or an older one."""

    gram: Array
    coefficients: Array
    period: int | None = None  # when they last learned


@dataclass(frozen=True)
class RunsState:
    biases: tuple[BiasState, ...]  # for each model
    waiting: tuple[tuple[tuple[int, Array], ...], ...]  # each model's runs: the init, and its values for coming periods
    newest: Array  # (models, coming periods, PLANES, q, n)
    errors: Array  # (models, len(ERROR_SPANS), q, n)
    spreads: Array  # (models, leads, q, 2): exponentially weighted sums of the spread, and of its weight
    anomalies: Array  # (3, q, n): the latest, the one before, and their slow mean
    mean: Regression
    variance: Regression
    pending: tuple[tuple[Issued | None, ...], ...]  # a queue for each lead, oldest first


class OutsideModels:
    """The member for all the outside models. It abstains wherever no run reaches, or none has yet been verified."""

    version = 1
    state_type = RunsState

    def __init__(self, spec: Specification) -> None:
        sources, calendar = spec.plan.sources, spec.schema.calendar
        self._spec, self._models, self._longest = spec, sources.models, sources.longest
        self.components = (*sources.models, *[TOGETHER] * (len(sources.models) > 1))
        self._bias = SeasonalBias(calendar, (sources.longest, *spec.shape))
        self._leads = spec.leads.values[: max(np.searchsorted(spec.leads.values, sources.longest, "right"), 1)]
        departures = [(0.0, DEPARTURE_SD)] * (len(sources.models) > 1) * len(sources.models)
        self._priors = np.array([*MEAN_PRIOR, *departures]), VARIANCE_PRIOR
        self._forgetting = 1 - 1 / (MEMORY_YEARS[calendar.frequency] * calendar.per_year)

    def start(self) -> RunsState:
        count, shape = len(self._models), self._spec.shape
        problems = (len(self._leads), len(self.components), shape[0], 2)
        mean, variance = (
            Regression(np.zeros((*problems, len(prior), len(prior) + 1)), np.tile(prior[:, 0], (*problems, 1)))
            for prior in self._priors
        )
        return RunsState(
            biases=(self._bias.start(),) * count,
            waiting=((),) * count,
            newest=np.full((count, self._longest, PLANES, *shape), np.nan, np.float32),
            errors=np.zeros((count, len(ERROR_SPANS), *shape)),
            spreads=np.zeros((count, self._longest, shape[0], 2)),
            anomalies=np.zeros((3, *shape)),
            mean=mean,
            variance=variance,
            pending=tuple((None,) * lead for lead in self._leads.tolist()),
        )

    def step(self, state: RunsState, observation: Observation) -> RunsState:
        inputs, period = observation.inputs, observation.period
        assert inputs
        state = self._verified(self._regressed(state, observation), period, inputs.values, np.asarray(observation.mean))
        state = self._taken(state, period, inputs.runs, overwrite=True)
        issued: list[Issued | None] = [None] * len(self._leads)
        if (reached := np.flatnonzero(np.isfinite(state.newest[:, self._leads - 1, VALUE]).any((0, 2, 3)))).size:
            request = ForecastRequest(
                period, self._leads[reached], cycle=inputs.ahead[reached], sites=self._spec.sample.sites
            )
            for index, mean, variance, parts in zip(reached, *self._forecast(state, request), strict=True):
                issued[index] = Issued(mean.astype(np.float32), variance.astype(np.float32), parts)
        return replace(state, pending=tuple(map(pushed, state.pending, issued)))

    def _regressed(self, state: RunsState, observation: Observation) -> RunsState:
        """The state once β and γ have learned from the forecasts that fall due."""
        assert observation.inputs
        due = {index: queue[0] for index, queue in enumerate(state.pending) if queue[0]}
        values = at(observation.inputs.values, self._spec.sample.sites)
        if not due or np.isnan(values).all():
            return state
        rows = np.array(list(due))
        normal, location, log_variance, offset, age = np.array([each.parts for each in due.values()]).swapaxes(0, 1)
        sd = np.exp(log_variance / 2)
        error = (values - normal - location) / sd
        square = np.square(error)
        if observation.censored is not None:
            # An EM step: a zero stands for what the forecast expects of a value below the floor.
            dry = at(observation.censored, self._spec.sample.sites) & np.isfinite(error)
            scale = np.sqrt(1 - 2 / DOF)
            mean, second = below(((-normal - location) / (sd * scale))[dry])
            error[dry], square[dry] = scale * mean, scale**2 * second
        scored = np.isfinite(error)
        cases = np.maximum(scored.sum(-1, keepdims=True), 1) ** (SITES_POWER - 1)
        # The errors of forecasts whose spans overlap are much the same. Fresh runs may come only now and then.
        often = np.where(age > 0, 1.0, max(map(len, state.waiting)) / self._longest)
        cases = scored * cases / np.maximum(self._leads[rows, None, None, None] * often, 1.0) ** OVERLAP_POWER
        # Student t errors: the weights of iteratively reweighted least squares.
        robust = (DOF + 1) / (DOF - 2 + square)
        lessons = (
            ("mean", location + sd * error, cases * robust / sd**2),
            ("variance", log_variance - offset + square * robust - 1, 0.4 * cases),
        )
        fitted = {}
        period, paces = observation.period, (self._forgetting, self._forgetting**VARIANCE_FORGETTING)
        for (name, target, weight), prior, forgetting in zip(lessons, self._priors, paces, strict=True):
            old, features = getattr(state, name), np.array([getattr(each, f"{name}_features") for each in due.values()])
            fitted[name] = new = Regression(
                old.gram * forgetting ** (period - (old.period or period)), old.coefficients.copy(), period
            )
            given = (features, target, np.where(scored, weight, 0.0), age > 0)
            learn_by_class(new.gram, new.coefficients, rows, *given, prior)
        return replace(state, mean=fitted["mean"], variance=fitted["variance"])

    def _verified(self, state: RunsState, period: int, values: Array, normal: Array) -> RunsState:
        """The state one period on, with the biases, the errors and the anomalies up to date."""
        biases, waiting = list(state.biases), []
        for model, runs in enumerate(state.waiting):
            if runs and np.isfinite(values).any():
                due = {period - init - 1: ahead[0] for init, ahead in runs}
                biases[model] = self._bias.learn(biases[model], period, due, values, normal)
            waiting.append(tuple((init, ahead[1:]) for init, ahead in runs if len(ahead) > 1))
        now = state.newest[:, 0]
        reach = 5 * np.where(now[:, COUNT] > 5, now[:, SD], np.inf)
        error = np.minimum(np.maximum(values - now[:, VALUE], -reach), reach)[:, None]
        # Where nothing was verified, what was known fades as if an error of half its size had come.
        errors = state.errors + (np.where(np.isfinite(error), error, 0.5 * state.errors) - state.errors) / ERROR_SPANS
        latest, _, slow = state.anomalies
        anomaly = np.where(np.isfinite(values - normal), values - normal, 0.5 * latest)
        anomalies = np.array([anomaly, latest, slow + (anomaly - slow) / SLOW_SPAN])
        newest = np.concatenate([state.newest[:, 1:], np.full_like(state.newest[:, :1], np.nan)], 1)
        newest[:, :, AGE] += 1
        return replace(
            state, biases=tuple(biases), waiting=tuple(waiting), newest=newest, errors=errors, anomalies=anomalies
        )

    def _taken(self, state: RunsState, origin: int, runs: tuple[Run, ...], overwrite: bool = False) -> RunsState:
        """The state with these runs, oldest first, as the newest for the periods after the origin that they reach.

        `overwrite` spares a copy of `state.newest`, if nothing else holds it.
        """
        spec, (q, n) = self._spec, self._spec.shape
        if not (runs := tuple(run for run in runs if run.model in self._models)):
            return state
        newest = state.newest if overwrite else state.newest.copy()
        spreads, waiting, size = state.spreads.copy(), list(state.waiting), max(BLOCK // (q * n), 1)
        for run in runs:
            model, coming = self._models.index(run.model), run.init + run.leads - origin - 1
            kept = (coming >= 0) & (coming < self._longest) & (run.leads <= self._longest)
            if not kept.any():
                continue
            leads, coming, bias = run.leads[kept], coming[kept], state.biases[model]
            said, spread = np.full((2, len(leads), q, n), np.nan, np.float32)
            said[..., : run.mean.shape[2]] = run.mean[kept][:, spec.order[:q], :n]
            spread[..., : run.mean.shape[2]] = run.spread[kept][:, spec.order[:q], :n]
            for variable, root in enumerate(spec.plan.roots):
                if root > 1:
                    said[:, variable] = np.maximum(said[:, variable], 0) ** (1 / root)
            ahead = np.full((coming[-1] + 1, q, n), np.nan, np.float32)
            ahead[coming] = said
            waiting[model] = (*waiting[model], (run.init, ahead))

            sums = np.stack([np.nansum(spread, -1), np.isfinite(spread).sum(-1)], -1)
            spreads[model, leads - 1] = sums = self._forgetting * spreads[model, leads - 1] + sums
            usual = (sums[..., 0] / np.maximum(sums[..., 1], 1e-9))[..., None]
            for block in (slice(start, start + size) for start in range(0, len(leads), size)):
                new = self._planes(bias, run.init, leads[block], said[block])
                new[:, SPREAD] = np.where(usual[block] > 0, standardise(spread[block], usual[block]), 1.0)
                new[:, EARLIER], new[:, AGE] = newest[model, coming[block], VALUE], max(origin - run.init, 0)
                for period, planes in zip(coming[block].tolist(), new, strict=True):
                    np.copyto(newest[model, period], planes, where=np.isfinite(planes[VALUE]))
        return replace(state, newest=newest, spreads=spreads, waiting=tuple(waiting))

    def _planes(self, bias: BiasState, init: int, leads: Array, said: Array) -> Array:
        """(leads, PLANES, q, n), with only those planes filled that come from the run's values and its model's bias."""
        expected, count = self._bias.expected(bias, init, leads), bias.count[leads - 1]
        offset, verified = expected[..., ERROR], count > 0
        new = np.empty((len(leads), PLANES, *said.shape[1:]), np.float32)
        new[:, VALUE], new[:, COUNT] = np.where(verified, said + offset, np.nan), count
        new[:, USUAL], new[:, MEAN] = expected[..., ANOMALY], expected[..., NORMAL]
        new[:, OFFSET] = (offset - _site_mean(offset, verified)) / (count + 1)
        sd, recent = np.moveaxis(bias.sd[leads - 1], -1, 0)
        new[:, SD], new[:, LATELY] = _shrunk(sd, count), np.where(sd > 0, standardise(recent, sd), 1.0)
        return new

    def _forecast(self, state: RunsState, request: ForecastRequest) -> tuple[Array, Array, Array]:
        """The three parts of `Issued`, each along a first axis of leads. NaN in the last where no run reaches."""
        assert request.cycle
        sites, leads = request.sites, request.leads
        normal, unit = request.cycle.mean[:, None], request.cycle.sd[:, None]
        runs = at(state.newest[:, leads - 1], sites).transpose(2, 1, 0, 3, 4).astype(float)
        runs[EARLIER] = np.nan_to_num(runs[EARLIER] - runs[VALUE])
        runs[SD] = np.where(runs[SD] > 0, runs[SD], unit)
        whole = _site_mean(state.errors[:, :1], np.isfinite(state.newest[:, :1, VALUE]) | (state.errors[:, :1] != 0))
        errors = np.concatenate(np.broadcast_arrays(at(state.errors, sites), whole), 1)[:, : len(ERROR_SPANS) + 1]
        errors = np.broadcast_to(errors.swapaxes(0, 1)[:, None], (errors.shape[1], *runs.shape[1:]))
        departures = np.empty((0, *runs.shape[1:]))
        if len(self._models) > 1:
            runs, errors, departures = _with_mean_of_models(runs, errors)

        cos, sin = harmonics(self._spec.schema.calendar, request.origin + leads, 1).T[:, :, None, None, None]
        anomaly, past = runs[VALUE] - normal, at(state.anomalies, sites)
        rows = [
            anomaly,
            runs[USUAL],
            normal - runs[MEAN],
            unit,
            *past,
            *errors,
            runs[OFFSET],
            cos * anomaly,
            sin * anomaly,
        ]
        features = _stacked([*rows, runs[EARLIER], cos * past[0], sin * past[0], *departures], anomaly.shape)
        older = runs[AGE] > 0
        location = self._applied(state.mean, leads, features, older)

        offset = 2 * np.log(np.where(runs[SD] > 0, runs[SD], np.nan))
        side = standardise(location, unit)
        size = np.log(0.1 + 0.9 * np.square(standardise(runs[SD], unit)))
        rows = [
            1.0,
            np.log(0.1 + 0.9 * runs[SPREAD] ** 2),
            1 / runs[COUNT],
            cos,
            sin,
            side / np.sqrt(1 + side**2 / 4),
            size,
        ]
        rows.append(np.log(0.1 + 0.9 * runs[LATELY] ** 2))
        scale_features = _stacked([*rows, np.log1p(runs[AGE] / leads[:, None, None, None])], anomaly.shape)
        log_variance = offset + np.clip(self._applied(state.variance, leads, scale_features, older), -8.0, 6.0)
        location[~(np.isfinite(anomaly + offset) & (unit > 0))] = np.nan
        parts = np.stack(np.broadcast_arrays(normal, location, log_variance, offset, runs[AGE]), 1)
        return features, scale_features, parts

    def _applied(self, regression: Regression, leads: Array, features: Array, older: Array) -> Array:
        """A regression's fitted values, by the coefficients of the nearest lead that has any."""
        fresh, old = np.moveaxis(
            regression.coefficients[np.searchsorted(self._leads, leads, "right") - 1] @ features, 3, 0
        )
        return np.asarray(np.where(older, old, fresh))

    def predict(self, state: RunsState, request: ForecastRequest) -> Predictive:
        assert request.cycle
        cycle = request.cycle
        location, log_variance = np.full((2, len(request.leads), len(self.components), *cycle.mean.shape[1:]), np.nan)
        if request.leads is self._spec.leads.values and request.sites is self._spec.sample.sites and not request.runs:
            for index, queue in enumerate(state.pending):
                if queue[-1]:
                    location[index], log_variance[index] = queue[-1].parts[1:3]
        else:
            state = self._taken(state, request.origin, request.runs)
            # A lead at a time, since the features of a large domain are many.
            for index in np.flatnonzero(request.leads <= self._longest).tolist():
                one = replace(request, leads=request.leads[index : index + 1], cycle=cycle[index : index + 1])
                location[index], log_variance[index] = self._forecast(state, one)[2][0, 1:3]
        return as_anomalies(location, np.exp(log_variance / 2), cycle)


def as_anomalies(location: Array, sd: Array, cycle: Cycle) -> Predictive:
    """Departures from the cycle and their sds, in the form that the stack takes. NaN abstains."""
    present, unit = np.isfinite(location), cycle.sd[:, None]
    scale = sd * np.sqrt(1 - 2 / DOF)
    location, scale = (np.clip(standardise(each, unit), low, 1e4) for each, low in ((location, -1e4), (scale, 1e-6)))
    return Predictive(np.where(present, location, 0.0), np.where(present, scale, 1.0), present=present)


def _with_mean_of_models(runs: Array, errors: Array) -> tuple[Array, Array, Array]:
    """The runs and errors, (·, leads, models, q, n), with their weighted mean as one more; and each one's departure."""
    present = np.isfinite(runs[VALUE])
    # Older runs and short records have larger errors, and count for less.
    weights = np.where(present, 1 / (runs[SD] ** 2 * (1 + 3 / runs[COUNT]) + 1e-300), 0.0)
    weights = np.where(present.any(1, keepdims=True), standardise(weights, weights.sum(1, keepdims=True)), np.nan)
    mean, mean_errors = ((weights * np.nan_to_num(each)).sum(2, keepdims=True) for each in (runs, errors))
    apart = np.where(present, runs[VALUE] - mean[VALUE], 0.0)
    between = standardise((weights * apart**2).sum(1, keepdims=True), mean[SD] ** 2)
    mean[SPREAD] = np.sqrt(0.7 * mean[SPREAD] ** 2 + 2 * between)
    mean[AGE] = np.fmin.reduce(runs[AGE], 1, keepdims=True)
    departures = np.zeros((runs.shape[2], *mean.shape[1:2], runs.shape[2] + 1, *mean.shape[3:]))
    departures[:, :, -1] = apart.swapaxes(0, 1)
    return np.concatenate([runs, mean], 2), np.concatenate([errors, mean_errors], 2), departures


def _stacked(rows: list[Array | float], shape: tuple[int, ...]) -> Array:
    """Features along the last axis but one, with zeros for those that are not known."""
    out = np.empty((*shape[:-1], len(rows), shape[-1]))
    for index, row in enumerate(rows):
        out[..., index, :] = row
    out[~np.isfinite(out)] = 0.0
    return out


def _site_mean(values: Array, mask: Array) -> Array:
    return np.where(mask, values, 0).sum(-1, keepdims=True) / np.maximum(mask.sum(-1, keepdims=True), 1)


def _shrunk(sd: Array, count: Array) -> Array:
    """Each site's sd, leaning on that of all the sites while its own record is short. It is 0 until there is one."""
    squares, cases = np.square(sd, dtype=float), np.maximum(count - 1, 0)
    return np.sqrt((cases * squares + OWN_RECORD * _site_mean(squares, cases > 0)) / (cases + OWN_RECORD))
