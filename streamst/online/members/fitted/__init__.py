"""Members that run on what a batch model has learned. Each is in the stack from the start, and abstains until a fit."""

from collections.abc import Mapping
from dataclasses import replace
from importlib import import_module
from typing import Any, Protocol, get_type_hints

import numpy as np

from streamst.maths.arrays import Array
from streamst.online.cycle import Cycle
from streamst.online.member import ForecastRequest, Observation, Predictive
from streamst.online.plan import Specification
from streamst.online.site_sample import at

_CLASSES = {"predictive-process": "PredictiveProcess", "harmonics": "Harmonics", "mv-stdm": "MvStdm"}


class Retrained(Protocol):
    """A filter with one component, which has no state until a batch fit gives it one."""

    def promote(self, state: Any | None, learned: Mapping[str, Array]) -> Any:
        """The state under a new fit, which it holds from then on. Stations may have joined since the fit was made."""

    def step(self, state: Any, observation: Observation) -> Any: ...

    def predict(self, state: Any, request: ForecastRequest) -> Predictive:
        """Finite at every site, even one that the fit did not know."""


class PendingMember:
    """A retrained model as a member. Its spread is left to the stack."""

    version = 1

    def __init__(self, model: str, spec: Specification) -> None:
        kind = getattr(import_module(f"{__name__}.{model.replace('-', '_')}"), _CLASSES[model])
        self._filter: Retrained = kind(spec.schema, spec.plan.sites, len(spec.variables))
        self._shape = spec.shape
        self.components = (model,)
        self.state_type = get_type_hints(self._filter.promote)["return"]
        self.promote = self._filter.promote

    def start(self) -> Any:
        return None

    def step(self, state: Any, observation: Observation) -> Any:
        return None if state is None else self._filter.step(state, observation)

    def predict(self, state: Any, request: ForecastRequest) -> Predictive:
        sites, (q, n) = request.sites, self._shape
        if state is None:
            shape = (len(request.leads), 1, q, n if sites is None else len(sites))
            return Predictive(np.zeros(shape), np.ones(shape), present=np.zeros(shape, bool))
        if sites is not None and (cycle := request.cycle):
            # The filters answer at all sites, so they are given a cycle that is unknown at the others.
            whole = np.full((3, len(request.leads), q, n), np.nan)
            whole[..., sites] = cycle.mean, cycle.sd, cycle.leverage
            request = replace(request, cycle=Cycle(*whole), sites=None)
        return Predictive.about(at(self._filter.predict(state, request).location, sites))
