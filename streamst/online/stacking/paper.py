"""DYNBPS alone: the stacking of Presicce and Banerjee, section 2.2 and algorithm 1."""

from typing import Any

import numpy as np

from streamst.maths.arrays import Array
from streamst.maths.stacking import relative_densities
from streamst.online.cycle import Cycles
from streamst.online.forecast import Forecast
from streamst.online.leads import NEXT
from streamst.online.member import ForecastRequest, Observation
from streamst.online.members import Members
from streamst.online.plan import Specification
from streamst.online.site_sample import at
from streamst.online.stacking.weights import LogScoreState, LogScoreWeights


class PaperStacking:
    """One set of weights for all leads, from each site's one-step density over a group's variables together.

    Each candidate keeps its own spread. The methods are those of `Combiner`.
    """

    def __init__(self, spec: Specification, members: Members) -> None:
        assert members.dynbps
        self._spec, self._dynbps = spec, members.dynbps
        groups = spec.plan.groups
        shape = (len(groups), len(members.components), spec.sample.size)
        self._weigher = LogScoreWeights(spec.settings.weighting, spec.settings.stacking.window, shape)
        self._group_of = np.argmax([[v in group for group in groups] for v in range(len(spec.variables))], 1)

    def start(self) -> LogScoreState:
        return self._weigher.start()

    def score(
        self, state: LogScoreState, members: tuple[Any, ...], values: Array, observation: Observation
    ) -> tuple[LogScoreState, Array]:
        """Algorithm 1: the densities of line 3, from the filters as they stood, and then the weights of line 5."""
        log_densities, errors = self._dynbps.joint_scores(members[0], observation)
        weights = self._spec.sample.weights_at(self.weights(state, NEXT))[0]
        densities = relative_densities(at(log_densities, self._spec.sample.sites), 1)
        return self._weigher.step(state, densities), (weights * errors.swapaxes(0, 1)).sum(1)

    def issue(self, state: LogScoreState, members: tuple[Any, ...], period: int, cycles: Cycles | None) -> Any:
        """Nothing need be kept: the next period's densities follow from the filters."""
        return state

    def forecast(self, state: LogScoreState, members: tuple[Any, ...], request: ForecastRequest) -> Forecast:
        """Equation 12. For anomalies, the error of the seasonal cycle is added to each candidate's spread."""
        own = self._dynbps.predict(members[0], request)
        assert own.dof is not None
        scale = own.scale * np.sqrt(1 + request.cycle.leverage[:, None]) if request.cycle else own.scale
        weights = self._spec.sample.weights_at(self.weights(state, request.leads), request.sites)
        return Forecast(weights, own.location, scale, own.dof, self._spec.plan.roots)

    def weights(self, state: LogScoreState, leads: Array) -> Array:
        weights = state.weights[self._group_of]
        return np.broadcast_to(weights, (len(leads), *weights.shape))

    def skill(self, state: LogScoreState) -> list[float | None]:
        return [None] * len(self._group_of)
