"""The fields around a window as anomalies again, against the cycle that is known now, and the DYNBPS candidates that
interpolate them best. Starting a bounded time before the window, and stopping after it, is an approximation."""

from collections.abc import Iterator
from dataclasses import replace
from functools import reduce

import numpy as np

from streamst.inference.dynbps.posterior import left_out_weights
from streamst.inference.dynbps.smoother import ForwardBackward, LeftOut
from streamst.inference.subdomain import Subdomain
from streamst.maths import kriging
from streamst.maths.arrays import Array
from streamst.online.cycle import standardise
from streamst.online.member import Observation
from streamst.online.members.dynbps.member import Dynbps, DynbpsState, candidate_grid
from streamst.online.model import Model

ALPHA, RHO = (0.6, 0.88, 0.97, 0.995), (0.25, 0.85)
CONTEXT = {"monthly": 60, "daily": 365}
# Candidates are weighted on about this many site-periods.
SCORED = 10_000
# Less weight than this is not worth a pass.
LEAST_WEIGHT = 0.15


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
    """The fields of a span against today's cycle.

    They are scaled by the variance around each site and not by its own, whose noise would be mistaken for weather.
    """

    def __init__(self, subdomain: Subdomain, rows: Array, span: range) -> None:
        self.cycle = cycle = subdomain.cycle(np.array(span))
        sd = cycle.sd.copy()
        for variable in np.flatnonzero(subdomain.known.any(1)):
            known = subdomain.known[variable]
            near = kriging.neighbours(subdomain.positions[known], subdomain.positions[known])
            sd[:, variable, known] = np.sqrt(kriging.averaged(cycle.sd[:, variable, known] ** 2, near))
        super().__init__(
            subdomain,
            standardise(cycle.uncensored(rows, subdomain.model.preprocessor.censored(rows))[0] - cycle.mean, sd),
            span,
        )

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


def context(model: Model, window: range, first: int, last: int) -> range:
    reach = CONTEXT[model.spec.schema.calendar.frequency]
    return range(max(first, window.start - reach), min(last + 1, window.stop + reach))
