"""The baseline: the seasonal cycle itself."""

from dataclasses import dataclass

import numpy as np

from streamst.online.member import ForecastRequest, Observation, Predictive


@dataclass(frozen=True)
class Climatology:
    """Forecasts no anomaly. All that it knows is in the seasonal cycle, so it has no state of its own."""

    variables: int
    sites: int
    names = ("climatology",)

    def start(self) -> None:
        return None

    def step(self, state: None, observation: Observation) -> None:
        return None

    def predict(self, state: None, request: ForecastRequest) -> Predictive:
        sites = self.sites if request.sites is None else len(request.sites)
        return Predictive.about(np.zeros((len(request.leads), 1, self.variables, sites)))
