"""What a member of the stack is shown, and what it gives back. docs/adding-a-member.md builds one.

Shapes use q for the variables that are forecast, c for those that serve as covariates, n for the sites, and J for the
components that the stack weights.
"""

from dataclasses import dataclass, fields
from functools import cached_property, lru_cache
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from streamst.fields import Calendar, Run
from streamst.maths.arrays import Array
from streamst.online.cycle import Cycle

# Targets are clipped at this many sds, which is as far as weather goes.
TARGET_BOUND = 6.0


@dataclass(frozen=True)
class Context:
    """What is fixed about the stream that a member starts in."""

    calendar: Calendar
    positions: Array  # (n, 2 or 3), in km: straight lines between them are the sites' distances
    variables: tuple[str, ...]  # those that are forecast
    covariates: tuple[str, ...] = ()  # those that are given to the members instead


@dataclass(frozen=True)
class Inputs:
    """What the members for outside forecasts and predictors are shown beside the field."""

    runs: tuple[Run, ...]  # those that have just come, oldest first
    predictors: Array  # the period's anomaly of each series; NaN where it is not known
    values: Array  # (q, n): the field, transformed, with each censored zero replaced by its expectation
    ahead: Cycle  # at the stack's leads, for the sites of its sample


@dataclass(frozen=True)
class Observation:
    """One period's field as standardised anomalies. NaN is a gap.

    The fields after `covariates` are private. They serve the stack and its own members, which learn from the errors of
    forecasts that really stood.
    """

    period: int
    anomaly: Array  # (q, n), against the seasonal cycle that now stands: what to carry forward
    covariates: Array  # (c, n)
    target: Array  # (q, n), against the cycle that stood before this period: what was to be forecast
    weight: Array  # (q, n) in [0, 1]: little while a site's seasonal cycle is young, and 0 in a gap
    floor: Array | None = None  # (q, n): a dry day's zero as a target, which is only an upper bound; NaN elsewhere
    loss_weight: Array | float = 1.0  # (q, n), how much an error of one sd matters there, against the average site
    mean: Array | float = 0.0  # (q, n), of the cycle that `anomaly` is measured against
    sd: Array | float = 1.0
    inputs: Inputs | None = None

    @classmethod
    def plain(cls, period: int, values: Array, covariates: Array) -> "Observation":
        """Values that are carried forward as they are, at full weight."""
        return cls(period, values, covariates, target=values, weight=np.isfinite(values) * 1.0)

    @cached_property
    def censored(self) -> Array | None:
        return None if self.floor is None else np.isfinite(self.floor)

    @cached_property
    def bounded_target(self) -> Array:
        """The target, clipped, and zero in gaps."""
        return np.where(self.weight > 0, np.minimum(np.maximum(self.target, -TARGET_BOUND), TARGET_BOUND), 0.0)

    def carrying(self, anomaly: Array, covariates: Array, mean: Array, sd: Array) -> "Observation":
        """The same targets, with the anomalies against the cycle that has learned from them."""
        return Observation(
            self.period, anomaly, covariates, self.target, self.weight, self.floor, self.loss_weight, mean, sd
        )

    def at(self, sites: Array | None) -> "Observation":
        if sites is None:
            return self
        parts = (getattr(self, each.name) for each in fields(self))
        return Observation(*(part.take(sites, -1) if np.ndim(part) else part for part in parts))


@dataclass(frozen=True)
class ForecastRequest:
    """What a forecast is asked for: the periods `origin + leads`. The fields after `covariates` are private."""

    origin: int  # the last period seen
    leads: Array  # ascending whole numbers, from 1
    covariates: Array | None = None  # (horizon, c, n) for the periods after the origin; NaN where not supplied
    cycle: Cycle | None = None  # what anomalies will be measured against at each lead, over the variables forecast
    # Predict only at these, which are in order. `cycle` is then at these alone, and `covariates` still at all.
    sites: Array | None = None
    runs: tuple[Run, ...] = ()  # those that have come since the origin, oldest first

    def at(self, sites: Array) -> "ForecastRequest":
        """The request as if these were all the sites."""
        covariates = None if self.covariates is None else self.covariates[..., sites]
        return ForecastRequest(self.origin, self.leads, covariates)


@dataclass(frozen=True)
class Prediction:
    """A member's forecast of the anomalies, with arrays of shape (lead, variable, site). NaN abstains.

    The stack rescales every member to the errors that it has made, at each lead and site. So `scale` need only say
    where and when the member is more or less sure than usual, and may be left out.
    """

    mean: ArrayLike
    scale: ArrayLike | None = None


class Member(Protocol):
    """A forecaster that the stack weights. Register one with `streamst.register_member`, and name it in `members`.

    All that it learns is in its state: a mapping of names to arrays, or a frozen dataclass of them. `step` returns a
    new state and leaves the old one as it was, since the stream goes back to old states when data are revised.
    """

    name: str
    version: int  # raised when its numbers change, so that saved states are worked out again

    def start(self, context: Context) -> Any:
        """The state before any field."""

    def step(self, state: Any, observation: Observation) -> Any:
        """The state after one more period."""

    def predict(self, state: Any, request: ForecastRequest) -> Prediction:
        """The forecast at every site, for each of the leads."""


@dataclass(frozen=True)
class Predictive:
    """The forecasts of some components, as Student t distributions. Arrays are (leads, J, q, sites asked for)."""

    location: Array
    scale: Array
    dof: Array | None = None  # (q,); used only where DYNBPS stands alone
    present: Array | None = None  # false where a component abstains, and is then 0 ± 1; None if none does

    @classmethod
    def about(cls, location: Array) -> "Predictive":
        """For a member that leaves its spread to the stack."""
        return cls(location, _ones(location.shape))


@lru_cache(maxsize=16)
def _ones(shape: tuple[int, ...]) -> Array:
    """Read-only ones that take no memory."""
    return np.broadcast_to(1.0, shape)


class StackMember(Protocol):
    """A `Member` in the form that the stack runs: set up for one stream, with a component axis, and able to forecast
    at a sample of the sites. Built-in members have this form, for speed; `members/outside.py` gives it to any other."""

    @property
    def version(self) -> int: ...

    @property
    def components(self) -> tuple[str, ...]:
        """A name for each forecast that the stack weights."""

    @property
    def state_type(self) -> Any:
        """The annotation of its state, from which a snapshot learns the dataclasses to restore."""

    def start(self) -> Any: ...

    def step(self, state: Any, observation: Observation) -> Any: ...

    def predict(self, state: Any, request: ForecastRequest) -> Predictive:
        """Finite at every site, even one that has had no data."""
