"""From a logged field to what the members see: its rows in order, transformed, as standardised anomalies.

An anomaly is (y − m) / s, for the seasonal mean m and sd s of its site and variable, with any level shift added to m.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from streamst.maths.arrays import Array
from streamst.maths.standardised import ESTABLISHED, against_cycle, established_anomalies, far_out
from streamst.online.anomalies import transforms
from streamst.online.anomalies.level_shifts import LevelShifts, follow
from streamst.online.anomalies.seasonal_fit import SeasonalState
from streamst.online.anomalies.seasonal_fit_compact import seasonal_fit_for
from streamst.online.cycle import Cycle, Cycles, Sites
from streamst.online.events import Event, MonitorInput
from streamst.online.leads import NEXT
from streamst.online.member import Observation
from streamst.online.plan import Specification

# Members are not shown anomalies further out than this many sds.
ANOMALY_BOUND = 12.0
# A cell whose values lie this many sds out, so many times on end, is no longer what its record describes.
FAR, FAR_RUN = 60.0, 3
# If this share of a variable's cells start a new record at once, that is reported as a shift.
MANY = 0.1


@dataclass(frozen=True)
class SeasonalBaseline:
    """What anomalies are measured against: the seasonal cycle, and any level shifts on top of it."""

    seasons: SeasonalState
    expected: Cycle  # the plain cycle of the next period
    shifts: LevelShifts | None = None
    # (q + c, n): for how many values on end each cell has been far out. None while none is.
    far: Array | None = None

    @property
    def plain(self) -> Cycle:
        """The next period's plain cycle, with no axis of periods."""
        return self.expected[0]

    @property
    def next_cycle(self) -> Cycle:
        """The next period's cycle, with its shifts."""
        return self.shifts.applied(self.expected, NEXT) if self.shifts else self.expected


@dataclass(frozen=True)
class Standardised:
    """A field against the baseline that stood before it. Nothing has learned from it yet."""

    values: Array  # (q, n), transformed
    present: Array  # where those are not gaps
    observation: Observation  # enough to score forecasts by
    departure: Array | None  # (q, n), the anomalies against the cycle without its shifts
    latent: Array  # (q + c, n): the values, with each censored zero replaced by its expectation
    latent_variance: Array
    centre: Array | None = None  # (q + c, n): the mean that was expected, with its shifts

    def for_monitor(self, innovation: Array) -> MonitorInput:
        seen = self.observation
        return MonitorInput(seen.period, innovation, self.departure, seen.weight, self.present, seen.censored)


class Preprocessor:
    """Arrays have a row for each variable that is forecast, and then one for each covariate.

    A field meets the baseline in two stages, `standardise` and `update`, since the alerts that it raises in between
    decide how far the baseline moves. With `anomalies = "none"` there is no baseline, and values pass as they are.
    """

    def __init__(self, spec: Specification, only: Array | None = None) -> None:
        """With `only`, the baseline is that of these sites alone."""
        self._spec, self._q = spec, len(spec.variables)
        self._floored = np.array([*spec.plan.roots, *[0] * len(spec.covariates)])[:, None] > 0
        self._sample = spec.sample.sites if only is None else None
        # Where the stack learns on a sample, the whole domain's cycle is needed only for now and the next period.
        self._steps = np.r_[0, spec.leads.values if self._sample is None else NEXT]
        self.seasons = None
        if spec.settings.anomalies == "seasonal":
            positions = spec.positions if only is None else spec.positions[only]
            founders = spec.founders if only is None else None
            self.seasons = seasonal_fit_for(spec.schema.calendar, positions, len(spec.order), founders)

    def transformed(self, field: Array | None) -> Array:
        """A logged field as rows over the plan's sites, on the scale of the transforms."""
        return transforms.apply(self._spec.readings(field), self._spec.plan.roots)

    def censored(self, rows: Array) -> Array | None:
        """A mask of the transformed values that are on their variable's floor, if any are."""
        if not any(self._spec.plan.roots):
            return None
        mask = (rows == 0) & self._floored
        return mask if np.count_nonzero(mask) else None

    def start(self, period: int) -> SeasonalBaseline | None:
        if self.seasons is None:
            return None
        state = self.seasons.start(period)
        return SeasonalBaseline(state, self.seasons.cycle(state, np.array([period])))

    def cycle(self, baseline: SeasonalBaseline | None, period: int, leads: Array, sites: Sites = None) -> Cycle | None:
        """The cycle with its shifts at some leads after a period, at all the sites or at these."""
        if self.seasons is None or baseline is None:
            return None
        shifts = baseline.shifts
        if sites is not None and shifts and shifts.strength is None:
            return shifts.applied(self.seasons.cycle(baseline.seasons, period + leads), leads)[..., sites]
        cycle = self.seasons.cycle(baseline.seasons, period + leads, sites)
        return shifts.applied(cycle, leads, sites) if shifts else cycle

    def renewed(
        self, baseline: SeasonalBaseline | None, period: int, rows: Array
    ) -> tuple[SeasonalBaseline | None, tuple[Event, ...]]:
        """The baseline without the records that these rows belie, and a shift for each variable that loses many.

        The cycle clips its errors, and so would take decades to follow a change of unit, or a site that was constant
        for a year and more. Such a cell starts again, as a new site does.
        """
        if self.seasons is None or baseline is None:
            return None, ()
        cycle, seasons = baseline.plain, baseline.seasons
        # Until it has so many values the cycle clips nothing, and needs no help.
        least = ESTABLISHED * self.seasons.calendar.per_year
        far = far_out(rows, cycle.mean, cycle.sd, cycle.leverage, seasons.count, least, FAR)
        if baseline.far is None and not np.count_nonzero(far):
            return baseline, ()
        before = np.zeros(rows.shape, np.int8) if baseline.far is None else baseline.far
        # One shower in a desert belies nothing. It widens the cycle at once, so the run is then of values above zero.
        dry = self._floored & (seasons.first == 0)
        far |= dry & (before > 0) & (rows > 0)
        run = np.where(np.isfinite(rows), (before + 1) * far, before).astype(np.int8)
        constant = ~seasons.varied & (seasons.count >= 0.9 * self.seasons.calendar.per_year)
        belied = (run >= FAR_RUN) | (far & constant & ~dry)
        run[belied] = 0
        if not belied.any():
            return replace(baseline, far=run if run.any() else None), ()
        many = belied.sum(1) >= MANY * np.maximum((seasons.count > 0).sum(1), 1)
        signs = np.sign(np.where(belied, rows - cycle.mean, 0.0).sum(1))
        events = tuple(
            Event(variable, "shift", period - int(before[variable].max()), belied[variable], FAR * signs[variable])
            for variable in np.flatnonzero(many[: self._q]).tolist()
        )
        seasons, shifts = self.seasons.restarted(seasons, belied, period), baseline.shifts
        shifts = shifts and replace(shifts, level=shifts.level * ~belied, age=shifts.age * ~belied)
        return SeasonalBaseline(seasons, self.seasons.cycle(seasons, np.array([period])), shifts, run), events

    def standardise(self, baseline: SeasonalBaseline | None, period: int, rows: Array) -> Standardised:
        """Transformed rows against the baseline that stood before their period."""
        q = self._q
        values = rows[:q]
        present = np.isfinite(values)
        if baseline is None:
            observation = Observation.plain(period, values, rows[q:])
            return Standardised(values, present, observation, None, rows, np.zeros(rows.shape))
        cycle = baseline.next_cycle
        centre = cycle.mean[0]
        latent, variance, anomalies, weight, floor, loss_weight = against_cycle(
            rows, self._floored[:, 0], centre, cycle.sd[0], cycle.leverage[0], baseline.seasons.varied
        )
        observation = Observation(
            period=period,
            anomaly=anomalies[:q],
            covariates=np.clip(anomalies[q:], -ANOMALY_BOUND, ANOMALY_BOUND) if len(rows) > q else anomalies[q:],
            target=anomalies[:q],
            weight=weight[:q],
            floor=None if self.censored(rows) is None else floor[:q],
            loss_weight=loss_weight[:q],
        )
        departure = baseline.plain.anomalies(latent) if baseline.shifts else anomalies
        return Standardised(values, present, observation, departure[:q], latent, variance, centre)

    def update(
        self, before: SeasonalBaseline | None, new: Standardised, events: Sequence[Event]
    ) -> tuple[SeasonalBaseline | None, Observation, Cycles | None]:
        """The baseline once it has learned from a field, the field's anomalies against that, and its coming cycles."""
        if self.seasons is None or before is None or new.centre is None:
            return None, new.observation, None
        period, q, steps = new.observation.period, self._q, self._steps
        centre, values = new.centre, new.latent
        if before.shifts:
            passing = before.shifts.passing(self.seasons.calendar.per_year)
            centre, values = centre - passing, values - passing
        seasons = self.seasons.step(before.seasons, period, values, new.latent_variance, before.plain, centre)
        plain = self.seasons.cycle(seasons, period + steps)
        # The paper's model is left as it is, whatever the alerts say.
        events = () if self._spec.settings.dynbps_alone else events
        shifts = follow(before.shifts, events, period, new.latent, plain[0]) if before.shifts or events else None
        # On a large domain, a view would keep this period's cycle alive too.
        baseline = SeasonalBaseline(seasons, plain[1:2] if self._sample is None else plain[[1]], shifts, before.far)

        wanted = len(steps) if self._sample is None else 1
        cycle = shifts.applied(plain[:wanted], steps[:wanted]) if shifts else plain
        mean, sd = cycle.mean[0], cycle.sd[0]
        per_year = self.seasons.calendar.per_year
        anomaly = established_anomalies(new.latent, mean, sd, seasons.count, per_year, ANOMALY_BOUND)
        observation = new.observation.carrying(anomaly[:q], anomaly[q:], mean[:q], sd[:q])
        if self._sample is None:
            return baseline, observation, Cycles(cycle[1:, :q])
        ahead = self.cycle(baseline, period, self._spec.leads.values, self._sample)
        assert ahead
        return baseline, observation, Cycles(ahead[:, :q], baseline.next_cycle[:, :q])
