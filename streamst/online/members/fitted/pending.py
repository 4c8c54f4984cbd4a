"""A retrained model's place in the stack. It is there from the start, and empty until a fit is promoted."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streamst.fields import Schema
from streamst.online.cycle import Cycle
from streamst.online.member import ForecastRequest, Observation, Predictive, Retrained
from streamst.online.members.fitted.harmonics import Harmonics
from streamst.online.members.fitted.mv_stdm import MvStdm
from streamst.online.members.fitted.predictive_process import PredictiveProcess
from streamst.online.site_sample import at

# Not imported late: a snapshot can be read only once the classes of its states are.
_KINDS: dict[str, Callable[[Schema, int, int], Retrained]] = {
    "predictive-process": PredictiveProcess,
    "harmonics": Harmonics,
    "mv-stdm": MvStdm,
}


@dataclass(frozen=True, eq=False)
class PendingMember:
    names: tuple[str, ...]
    member: Retrained
    shape: tuple[int, int]

    @classmethod
    def of(cls, model: str, schema: Schema, sites: int, variables: int) -> "PendingMember":
        return cls((model,), _KINDS[model](schema, sites, variables), (variables, sites))

    def start(self) -> None:
        return None

    def step(self, state: Any, observation: Observation) -> Any:
        return None if state is None else self.member.step(state, observation)

    def predict(self, state: Any, request: ForecastRequest) -> Predictive:
        sites, (q, n) = request.sites, self.shape
        if state is None:
            return Predictive.about(np.zeros((len(request.leads), 1, q, n if sites is None else len(sites))))
        if sites is not None and (cycle := request.cycle):
            # Retrained members answer at all sites, so they are given a cycle that is unknown at the others.
            whole = np.full((3, len(request.leads), q, n), np.nan)
            whole[..., sites] = cycle.mean, cycle.sd, cycle.leverage
            request = replace(request, cycle=Cycle(*whole), sites=None)
        return Predictive.about(at(self.member.predict(state, request).location, sites))
