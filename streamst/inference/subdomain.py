"""A stream at some of its sites, or at all, and its values there over a span: enough to smooth and krige locally.

With seasonal anomalies, the span reaches a bounded time to each side of the window asked for: an approximation.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np

from streamst.inference.dynbps.smoother import ForwardBackward, LeftOut
from streamst.inference.dynbps_posterior import Fields, left_out_weights
from streamst.maths import kriging
from streamst.maths.arrays import Array
from streamst.online.anomalies import transforms
from streamst.online.anomalies.seasonal_fit import SeasonalFit, SeasonalState
from streamst.online.covariates import Places
from streamst.online.cycle import Cycle, standardise
from streamst.online.member import Observation
from streamst.online.members.dynbps.member import Dynbps, DynbpsState, candidate_grid
from streamst.online.model import Model, State

# The log is read once for as many subdomains as have this many values.
READ_AT_ONCE = 4e7
ALPHA, RHO = (0.6, 0.88, 0.97, 0.995), (0.25, 0.85)
# The periods that are smoothed on each side of a window.
CONTEXT = {"monthly": 60, "daily": 365}
# Candidates are weighted on about this many site-periods.
SCORED = 10_000
# Less weight than this is not worth a pass.
LEAST_WEIGHT = 0.15


@dataclass(frozen=True, eq=False)
class Subdomain:
    """A stream's model and latest state, restricted to some of its sites."""

    model: Model
    latest: State
    sites: Array | None = None  # ascending; None for all
    whole: "Subdomain | None" = None

    def part(self, sites: Array) -> "Subdomain":
        return Subdomain(self.model, self.latest, sites, self)

    def of(self, values: Array) -> Array:
        """Along the last axis, from all the stream's sites to these."""
        return values if self.sites is None else values[..., self.sites]

    @cached_property
    def known(self) -> Array:
        return self.of(self.latest.known)

    @cached_property
    def positions(self) -> Array:
        return self.model.spec.positions if self.sites is None else self.model.spec.positions[self.sites]

    @cached_property
    def dynbps(self) -> Dynbps:
        model = self.model
        if self.sites is None:
            own = model.dynbps
            return own if isinstance(own, Dynbps) else replace(own.whole, merges_repeats=True)
        settings = model.spec.dynbps.model_copy(update={"backend": "auto"})
        design = model.spec.design.elsewhere(Places(self.positions, {}, self.sites))
        return Dynbps(settings, design, self.positions, model.dynbps.groups, model.dynbps.candidates)

    @property
    def _seasons(self) -> tuple[SeasonalFit, SeasonalState]:
        assert self.model.preprocessor.seasons and self.latest.baseline
        return self.model.preprocessor.seasons, self.latest.baseline.seasons

    def cycle(self, periods: Array) -> Cycle:
        return self._seasons[0].cycle(self._seasons[1], periods, self.sites)

    @cached_property
    def unshared(self) -> Array:
        return self.of(self.whole.unshared) if self.whole else self._seasons[0].unshared(self._seasons[1])

    @cached_property
    def optimism(self) -> Array:
        return self.of(self.whole.optimism) if self.whole else self._seasons[0].optimism(self._seasons[1])

    def localised(self, places: Places) -> Places:
        """The same places, of which those at other sites of the stream are new."""
        if self.sites is None:
            return places
        index = np.minimum(np.searchsorted(self.sites, places.sites), len(self.sites) - 1)
        return replace(places, sites=np.where(self.sites[index] == places.sites, index, -1))


def read(model: Model, fields: Fields, span: range, sets: Sequence[Array]) -> Iterator[Array]:
    """The transformed rows (periods, variables, sites) of each set of sites, in turn."""
    batches = np.cumsum([len(each) for each in sets]) * len(span) * len(model.spec.order) // READ_AT_ONCE
    for batch in np.unique(batches):
        own = [sets[index] for index in np.flatnonzero(batches == batch).tolist()]
        sites = np.unique(np.concatenate(own))
        values = np.full((len(span), len(model.spec.order), len(sites)), np.nan)
        for rows, field in zip(values, fields(span.start, span.stop), strict=True):
            if field is not None:
                declared = np.searchsorted(sites, len(field))
                rows[:, :declared] = field[sites[:declared]].T[model.spec.order]
                transforms.apply(rows, model.spec.plan.roots)
        yield from (values[..., np.searchsorted(sites, each)] for each in own)


class SpanValues:
    """A subdomain's values over a span, as its filters take them."""

    def __init__(self, subdomain: Subdomain, rows: Array, span: range) -> None:
        self.subdomain, self.span, q = subdomain, span, len(subdomain.model.spec.variables)
        self.values, self.covariates = rows[:, :q], rows[:, q:]

    def observations(self, start: int, stop: int) -> Iterator[Observation]:
        for period in range(start, stop):
            values = self.values[period - self.span.start]
            yield Observation.plain(period, values, self.covariates[period - self.span.start])

    def start(self, member: Dynbps) -> DynbpsState:
        """A state over the sites that report in the span."""
        reporting = np.any(np.isfinite(self.values), 0)
        groups = (member.start_group(np.any(reporting[variables], 0), len(variables)) for variables in member.groups)
        return replace(member.start(), groups=tuple(groups))

    def run(self, member: Dynbps, budget: float = 0.0) -> ForwardBackward:
        return ForwardBackward(member, self.start(member), self.observations, self.span, budget)

    def filtered(self, member: Dynbps) -> DynbpsState:
        return reduce(member.step, self.observations(self.span.start, self.span.stop), self.start(member))

    def weighed(self) -> tuple[Array, Array]:
        """Candidates (J, 3), and their weights (q, J) by how well they interpolate."""
        return self.subdomain.dynbps.candidates, left_out_weights(self.run(self.subdomain.dynbps))


class SpanAnomalies(SpanValues):
    """A subdomain's values over a span, as anomalies from the seasonal cycle that is known now.

    They are scaled by the variance around each site and not by its own, whose noise would be mistaken for weather.
    """

    def __init__(self, subdomain: Subdomain, rows: Array, span: range) -> None:
        self.cycle = cycle = subdomain.cycle(np.array(span))
        sd = cycle.sd.copy()
        for variable in np.flatnonzero(subdomain.known.any(1)):
            known = subdomain.known[variable]
            near = kriging.neighbours(subdomain.positions[known], subdomain.positions[known])
            sd[:, variable, known] = np.sqrt(kriging.averaged(cycle.sd[:, variable, known] ** 2, near))
        values = cycle.uncensored(rows, subdomain.model.preprocessor.censored(rows))[0]
        super().__init__(subdomain, standardise(values - cycle.mean, sd), span)

    def weighed(self) -> tuple[Array, Array]:
        model = self.subdomain.model
        candidates = candidate_grid(model.spec.dynbps, model.spec.positions, ALPHA, RHO)
        member = replace(self.subdomain.dynbps, candidates=candidates)
        counts = np.isfinite(self.values).any(1).sum(1)
        stop = self.span.start + len(counts) - int(np.argmax(counts[::-1] >= 0.5 * counts.max()))
        start = max(self.span.start, stop - int(np.clip(SCORED / max(int(counts.max()), 1), 12, 365)))
        left_out, state = LeftOut(member), self.start(member)
        for observation in self.observations(max(self.span.start, start - 3), stop):
            state = (left_out if observation.period >= start else member).step(state, observation)
        # Held, so that the pass to come finds their eigenbases.
        self._dynamics = [member.dynamics(group) for group in state.groups]
        return member.candidates, left_out.weights(state, rescaled=True)


def best(candidates: Array, weights: Array) -> tuple[Array, Array]:
    """The candidates that are worth a pass, and their weights (q, J)."""
    weights = weights * (weights >= np.minimum(LEAST_WEIGHT, weights.max(1, keepdims=True) - 1e-6))
    kept = weights.sum(0) > 0
    return candidates[kept], (weights / weights.sum(1, keepdims=True))[:, kept]
