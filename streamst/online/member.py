"""What every member of the stack provides, and what some may."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from streamst.maths.arrays import Array
from streamst.online.cycle import Cycle


@dataclass(frozen=True)
class Observation:
    """One period as the members see it. NaN is a gap."""

    period: int
    anomaly: Array  # (q, n), against the seasonal cycle that now stands: what to carry forward
    target: Array  # (q, n), against the cycle that stood before this period: what was to be forecast
    weight: Array  # (q, n) in [0, 1]: little while a site's seasonal cycle is young, and 0 in a gap
    covariates: Array  # (c, n), the variables that serve as covariates
    floor: Array | None = None  # (q, n), the floor as a target, where the value was on it; NaN elsewhere
    stakes: Array | float = 1.0  # (q, n), how much an error of one sd matters there, against the average site

    @classmethod
    def plain(cls, period: int, values: Array, covariates: Array) -> "Observation":
        """Values that are carried forward as they are, and wholly trusted."""
        return cls(period, values, values, np.isfinite(values) * 1.0, covariates)

    @cached_property
    def censored(self) -> Array | None:
        return None if self.floor is None else np.isfinite(self.floor)

    @cached_property
    def bounded_target(self) -> Array:
        """Zero in gaps, and no further out than weather goes."""
        return np.where(self.weight > 0, np.minimum(np.maximum(self.target, -6.0), 6.0), 0.0)

    def at(self, sites: Array | None) -> "Observation":
        if sites is None:
            return self
        parts = (getattr(self, each.name) for each in fields(self))
        return Observation(*(part.take(sites, -1) if np.ndim(part) else part for part in parts))


@dataclass(frozen=True)
class ForecastRequest:
    """What a forecast is asked for."""

    period: int  # the last one seen
    leads: Array
    covariates: Array | None = None  # (horizon, c, n) for the periods after `period`; NaN where not supplied
    cycle: Cycle | None = None  # what anomalies will be measured against at each lead, over the variables forecast
    # Predict only at these, which are in order. `cycle` is then at these alone, and `covariates` still at all.
    sites: Array | None = None

    def at(self, sites: Array) -> "ForecastRequest":
        return ForecastRequest(
            self.period, self.leads, None if self.covariates is None else self.covariates[..., sites]
        )


@dataclass(frozen=True)
class Predictive:
    """A Student t for each lead, component, variable and site."""

    location: Array  # (leads, J, q, n)
    scale: Array
    dof: Array  # (q,)

    @classmethod
    def about(cls, location: Array) -> "Predictive":
        """For a member that leaves its spread to the stack."""
        return cls(location, np.broadcast_to(1.0, location.shape), np.full(location.shape[2], np.inf))


class Member(Protocol):
    """A state is a frozen dataclass of arrays, and `step` leaves the old one as it was."""

    @property
    def names(self) -> tuple[str, ...]:
        """One for each component that the stack weights."""

    def start(self) -> Any: ...

    def step(self, state: Any, observation: Observation) -> Any: ...

    def predict(self, state: Any, request: ForecastRequest) -> Predictive:
        """Finite at every site, even one that has had no data."""


class Retrained(Protocol):
    """A member with one component, which has no state until a batch fit gives it one."""

    def promote(self, state: Any | None, learned: Mapping[str, Array]) -> Any:
        """The state under a new fit, which it holds from then on. Stations may have joined since the fit was made."""

    def step(self, state: Any, observation: Observation) -> Any: ...

    def predict(self, state: Any, request: ForecastRequest) -> Predictive:
        """Finite at every site, even one that the fit did not know."""
