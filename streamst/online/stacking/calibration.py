"""The spread of the default stack. No member's own idea of it is trusted.

A component's squared scale is its own, times three factors:

    f          the long-run mean of its squared errors over its own scales, at that lead and site
    exp(v)     how unsettled the latest periods have been; v, the log volatility, is a regression that all share
    1 + h      for the error of the seasonal cycle, whose leverage is h
"""

from dataclasses import dataclass, replace

import numpy as np

from streamst.maths.arrays import Array
from streamst.maths.compiled import compiled
from streamst.maths.stacking_scores import DOF, add_squares, shrunk_means, volatility_features, widened
from streamst.maths.student import below
from streamst.online.covariates import annual
from streamst.online.cycle import Cycle
from streamst.online.leads import NEXT, PooledRidge, PooledState
from streamst.online.member import ForecastRequest, Observation, Predictive
from streamst.online.plan import Specification
from streamst.online.site_sample import at
from streamst.online.stacking.schedule import ONE_IN
from streamst.online.stacking.weights import Verification

MEMORY_YEARS = 15.0
# A site's own errors count for as much as the whole domain's after this many periods.
OWN_ERRORS = 80.0
# The periods over which recent squared errors are averaged.
RECENT = np.array([3.0, 20.0])[:, None, None]
VOLATILITY_FEATURES, VOLATILITY_PENALTY = 8, 7.0
# The bounds of the log volatility.
_CALMEST, _WILDEST = -3.0, 5.0


@dataclass(frozen=True)
class CalibrationState:
    squares: Array  # (leads, q, J, n), exponentially weighted sums of the squared errors over the components' scales
    counts: Array  # their weights. Components share one, (leads, q, 1, n), unless some may abstain
    recent: Array  # (len(RECENT), q, n), the mixture's mean squared one-step errors
    volatility: PooledState
    verified: Array  # (leads, q, S): how many of each late member's forecasts have fallen due
    age: int


class Calibration:
    """The factors at the sites of the sample."""

    def __init__(self, spec: Specification, components: int, late: int) -> None:
        """The last `late` components may abstain."""
        self._calendar, self._leads, self._late = spec.schema.calendar, spec.leads, late
        self._shape = leads, q, _, n = (len(spec.leads), len(spec.variables), components, spec.sample.size)
        self._memory = MEMORY_YEARS * self._calendar.per_year
        shape = q, VOLATILITY_FEATURES, n
        # By the number of periods that each of its cases stands for.
        self._volatility = {periods: PooledRidge(spec.leads, shape, self._memory / periods) for periods in (1, ONE_IN)}
        self._penalty = np.full((leads, q, VOLATILITY_FEATURES), VOLATILITY_PENALTY)

    def start(self) -> CalibrationState:
        leads, q, components, n = self._shape
        return CalibrationState(
            squares=np.zeros(self._shape),
            counts=np.zeros((leads, q, components if self._late else 1, n)),
            recent=np.ones((len(RECENT), q, n)),
            volatility=self._volatility[1].start(),
            verified=np.zeros((leads, q, self._late), int),
            age=0,
        )

    def factor(self, state: CalibrationState) -> Array:
        """f, (leads, q, J, n)."""
        return shrunk_means(state.squares, state.counts, OWN_ERRORS)

    def log_volatility(self, state: CalibrationState, request: ForecastRequest) -> Array:
        """v, (leads, q, sites)."""
        return _bounded(self._leads.decayed(at(state.volatility.forecasts[-1], request.sites), request.leads))

    def issued(self, state: CalibrationState, own: Predictive, leverage: Array, leads: list[int]) -> dict[int, Array]:
        """The forecasts of `Pending`, each (3, q, J, n), for the leads with these indices."""
        given = np.ascontiguousarray(own.location), np.ascontiguousarray(own.scale), np.ascontiguousarray(leverage)
        learned = state.squares, state.counts, state.volatility.forecasts[-1]
        return {lead: _calibrated(lead, *given, *learned) for lead in leads}

    def forgetting(self, age: int) -> float:
        """A young stream forgets faster: its first errors say little of its later ones."""
        return 1 - 1 / min(self._memory, 4 + age / 2)

    def follow(
        self, state: CalibrationState, square: Array, scored: Array, observation: Observation
    ) -> CalibrationState:
        """Follow the mixture's squared one-step errors, (1, q, n), and learn nothing for the long run."""
        recent, _ = _volatility_cases(state.recent, state.volatility.forecasts[-1][:1], square, scored)
        features = self.features(recent, state.counts, observation.period, recent, observation.bounded_target)
        volatility = self._volatility[1].forecast(state.volatility, features)
        return CalibrationState(state.squares, state.counts, recent, volatility, state.verified, state.age + 1)

    def learn(
        self, state: CalibrationState, due: Verification, squares: Array, square: Array, observation: Observation
    ) -> CalibrationState:
        """Learn from the squared errors over the scales that were issued: the components', and their mixture's."""
        stood = self._leads.due(state.volatility.forecasts)
        recent, target = _volatility_cases(state.recent, stood, square, due.scored)

        counted = (due.periods * observation.weight * due.scored)[:, :, None]
        forgetting = self.forgetting(state.age) ** due.periods
        verified, late = state.verified, slice(self._shape[2] - self._late, None)
        if due.present is not None:
            # Until a late member forecasts it follows the others, so it will start with the spread of their errors.
            waiting = np.pad(verified == 0, ((0, 0), (0, 0), (late.start, 0)))
            counted = counted * (due.present | waiting[..., None])
        sums = add_squares(state.squares, forgetting, squares, due.forecasts, counted)
        counts = forgetting * state.counts + counted
        if self._late:
            present = np.ones((1, 1, 1, 1), bool) if due.present is None else due.present[:, :, late]
            shares = due.shares[:, :, None] * present
            # Its spread comes to the size of its own errors within its first few forecasts.
            ratio = ((squares[:, :, late] * shares).sum(-1) + 1e-3) / ((square[:, :, None] * shares).sum(-1) + 1e-3)
            gain = present.any(-1) / (verified + 3.0 * self._leads.values[:, None, None])
            sums[:, :, late] *= (ratio**gain)[..., None]
            verified = verified + present.any(-1)

        features = self.features(recent, counts, observation.period, recent, observation.bounded_target)
        weight = due.periods * due.shares
        volatility = self._volatility[due.periods].step(state.volatility, target, weight, features, self._penalty)
        return CalibrationState(sums, counts, recent, volatility, verified, state.age + 1)

    def features(self, recent: Array, counts: Array, period: int, own: Array, anomaly: Array) -> Array:
        """What the log volatility is regressed on, at any sites whose `own` recent errors and anomalies are given."""
        return volatility_features(recent, counts, own, anomaly, *annual(self._calendar, period))[None]


@dataclass(frozen=True)
class SampledState:
    """Each array ends in (q, n)."""

    location: Array  # of the next period's forecast, in the data's units
    scale: Array
    volatility: Array  # exp(v) in that forecast
    ratio: Array  # the factor on its variance that was due to the site's own record
    record: Array  # (2, q, n): exponentially weighted sums of the squared errors over the sample's f, and their weights
    recent: Array
    anomaly: Array


@dataclass(frozen=True)
class SampledCalibration:
    """The factors at every site, where the stack learns on a sample of them.

    f is interpolated from the sample's sites around. Each site adds what its own one-step errors say: whether they run
    larger than those around it, and how unsettled they have been of late.
    """

    spec: Specification
    calibration: Calibration

    def start(self) -> SampledState:
        shape = self.spec.shape
        return SampledState(
            location=np.full(shape, np.nan),
            scale=np.full(shape, np.nan),
            volatility=np.ones(shape, np.float32),
            ratio=np.ones(shape, np.float32),
            record=np.zeros((2, *shape), np.float32),
            recent=np.ones((len(RECENT), *shape), np.float32),
            anomaly=np.zeros(shape, np.float32),
        )

    def score(
        self, state: SampledState, age: int, values: Array, observation: Observation
    ) -> tuple[SampledState, Array]:
        """Learn from the one-step forecast, taken as one Student t. Also gives its standardised errors."""
        scored = (observation.weight > 0) & (state.scale > 0) & np.isfinite(values - state.location)
        error = np.divide(values - state.location, state.scale, out=np.zeros(values.shape), where=scored)
        square = np.square(error)
        if observation.censored is not None:
            zero = observation.censored & scored
            error[zero], square[zero] = below(error[zero])
        square = ((DOF + 1) * square / (DOF + square)).astype(np.float32)
        weight = (observation.weight * scored).astype(np.float32)
        record = np.float32(self.calibration.forgetting(age)) * state.record
        record[0] += weight * square * state.ratio
        record[1] += weight
        recent = state.recent + scored * (square * state.volatility - state.recent) / RECENT.astype(np.float32)
        # Against the mean of all sites, since the size of the spread as a whole is the sample's to learn.
        totals = record.sum(-1, keepdims=True, dtype=float) + 1.0
        ratio = (record[0] * (totals[1] / totals[0]).astype(np.float32) + OWN_ERRORS) / (record[1] + OWN_ERRORS)
        anomaly = observation.bounded_target.astype(np.float32)
        after = replace(state, ratio=ratio, record=record, recent=recent, anomaly=anomaly)
        return after, np.where(scored, error * np.sqrt(1 - 2 / DOF), np.nan)

    def root_factor(self, sample: CalibrationState, request: ForecastRequest) -> Array:
        """√f, (leads, q, J, sites)."""
        factor = self.spec.leads.between(self.calibration.factor(sample), request.leads)
        return self.spec.sample.interpolated(np.sqrt(factor), request.sites)

    def volatility(self, state: SampledState, sample: CalibrationState, request: ForecastRequest) -> Array:
        """exp(v), (leads, q, sites), by the sample's regression."""
        own = (at(each, request.sites) for each in (state.recent, state.anomaly))
        features = self.calibration.features(sample.recent, sample.counts, request.origin, *own)
        coefficients = self.spec.leads.decayed(sample.volatility.coefficients, request.leads).astype(features.dtype)
        return np.exp(_bounded((coefficients[:, :, None] @ features)[:, :, 0]))

    def ratio(self, state: SampledState, request: ForecastRequest) -> Array:
        """The factor for each site's own record. Far ahead, every site's error is that of its cycle."""
        return at(state.ratio, request.sites) ** (1 / request.leads[:, None, None])

    def issue(
        self, state: SampledState, sample: CalibrationState, origin: int, cycle: Cycle, location: Array, scale: Array
    ) -> SampledState:
        """Keep the next period's forecast, from the mixture's mean anomaly and its mean of √f times the scales."""
        volatility = self.volatility(state, sample, ForecastRequest(origin, NEXT))[0]
        scale = scale * np.sqrt(state.ratio * volatility * (1 + cycle.leverage)) * cycle.sd
        return replace(state, location=(cycle.mean + cycle.sd * location)[0], scale=scale[0], volatility=volatility)


def _bounded(log_volatility: Array) -> Array:
    return np.minimum(np.maximum(log_volatility, _CALMEST), _WILDEST)


@compiled
def _calibrated(
    lead: int, location: Array, scale: Array, leverage: Array, squares: Array, counts: Array, log_volatility: Array
) -> Array:
    """One lead's forecasts, (3, q, J, n), with the three factors in their scales. The arrays hold every lead."""
    _, variables, sites = leverage.shape
    shared = np.empty((1, variables, sites))
    for v in range(variables):
        for site in range(sites):
            bounded = min(max(log_volatility[lead, v, site], _CALMEST), _WILDEST)
            shared[0, v, site] = np.exp(bounded) * (1 + leverage[lead, v, site])
    factor = shrunk_means(squares[lead : lead + 1], counts[lead : lead + 1], OWN_ERRORS)
    return widened(location[lead : lead + 1], scale[lead : lead + 1], factor, shared)[0]


@compiled
def _volatility_cases(before: Array, stood: Array, square: Array, scored: Array) -> tuple[Array, Array]:
    """Each site's recent squared errors, and the targets of a step of iteratively reweighted least squares for the log
    variance. `stood` is the log volatility that was forecast; it and the others are (leads, q, n)."""
    recent, target = before.copy(), np.empty(stood.shape)
    for lead in range(len(stood)):
        for v in range(stood.shape[1]):
            for site in range(stood.shape[2]):
                bounded = min(max(stood[lead, v, site], _CALMEST), _WILDEST)
                target[lead, v, site] = bounded + square[lead, v, site] - 1
                if lead == 0 and scored[0, v, site]:
                    error = square[0, v, site] * np.exp(bounded)
                    for memory in range(len(recent)):
                        recent[memory, v, site] += (error - before[memory, v, site]) / RECENT[memory, 0, 0]
    return recent, target
