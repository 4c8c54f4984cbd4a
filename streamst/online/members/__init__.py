"""The members of one stream's stack, found by their names and run as one."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamst.errors import MemberError
from streamst.maths.arrays import Array
from streamst.maths.variogram import DEFAULT_ALPHAS
from streamst.online.member import ForecastRequest, Observation, Predictive, StackMember
from streamst.online.members import outside
from streamst.online.members.baselines import Climatology, Persistence
from streamst.online.members.covariates import Covariates
from streamst.online.members.cross_site import CrossSite
from streamst.online.members.dynbps.member import Dynbps, candidate_grid
from streamst.online.members.dynbps.tiled import Tiled, TileExecutor
from streamst.online.members.fitted import PendingMember
from streamst.online.members.modes import Modes
from streamst.online.members.predictors import Predictors
from streamst.online.members.runs.member import OutsideModels
from streamst.online.members.seasonal_lim import SeasonalLim
from streamst.online.plan import Specification
from streamst.online.settings import ModelSettings

# Anomalies revert to zero, quickly or slowly. Values as they are follow the paper's random walk.
DEFAULT_RHOS = {"seasonal": (0.35, 0.85), "none": (1.0,)}


def candidates_of(spec: Specification) -> Array:
    """The candidates, (J, 3). The default ranges follow the width of the founders."""
    founders = spec.positions[: spec.founders]
    return candidate_grid(spec.dynbps, founders, DEFAULT_ALPHAS, DEFAULT_RHOS[spec.settings.anomalies])


def build_dynbps(spec: Specification, executor: TileExecutor | None = None) -> Dynbps | Tiled:
    """DYNBPS on the back end that the plan has chosen."""
    settings, plan = spec.dynbps, spec.plan
    rest = (spec.design, spec.positions, tuple(map(np.array, plan.groups)), candidates_of(spec))
    if plan.backend == "tiles":
        return Tiled(settings, *rest, plan.tile, executor, spec.founders)
    return Dynbps(settings.model_copy(update={"backend": "zonal"}) if plan.backend == "zonal" else settings, *rest)


# To add one, write its file and list it here. DYNBPS, which has several back ends, is built by `build_dynbps`.
BUILT_IN: dict[str, Any] = {
    "climatology": Climatology,
    "persistence": Persistence,
    "modes": Modes,
    "seasonal-lim": SeasonalLim,
    "cross-site": CrossSite,
    "dynbps": Dynbps,
    "covariates": Covariates,
}


def member_versions(settings: ModelSettings) -> dict[str, int]:
    """The version of each member that the settings call for. One that is not installed is a `NotInstalled`."""
    versions = {name: (BUILT_IN.get(name) or outside.find(name)).version for name in settings.in_stack}
    return versions | {entry.model: PendingMember.version for entry in settings.retrain}


@dataclass(frozen=True)
class SetAside:
    """A member's failure. It stands in the place of an outside member's state, which then abstains."""

    member: str
    period: int
    reason: str


class MemberFailure(MemberError):
    """A member could not take a step or give a forecast."""

    def __init__(self, reason: str, member: str = "") -> None:
        super().__init__(reason)
        self.member = member


class Members:
    """The built-in members come first. The others, which may abstain or join late, are the last `late` components.

    The last `calibrated` of those use outside inputs, and the stack leaves their spreads as they are.
    """

    def __init__(self, spec: Specification, executor: TileExecutor | None = None) -> None:
        names = [name for name in spec.settings.in_stack if name != "covariates" and (spec.spatial or name != "dynbps")]
        self.dynbps: Dynbps | Tiled | None = build_dynbps(spec, executor) if "dynbps" in names else None
        self.named: dict[str, StackMember] = {
            name: self.dynbps if name == "dynbps" and self.dynbps else BUILT_IN[name](spec)
            for name in names
            if name in BUILT_IN
        }
        late: dict[str, StackMember] = {
            name: outside.OutsideMember(outside.find(name), spec.context) for name in names if name not in BUILT_IN
        }
        late |= {entry.model: PendingMember(entry.model, spec) for entry in spec.settings.retrain}
        calibrated: dict[str, StackMember] = {}
        self.covariates = Covariates(spec) if spec.covariates and "covariates" in spec.settings.in_stack else None
        if self.covariates:
            calibrated["covariates"] = self.covariates
        if spec.sources.predictors:
            late["predictors"] = Predictors(spec)
        if spec.sources.models:
            calibrated["forecasts"] = OutsideModels(spec)
        self.calibrated = sum(len(member.components) for member in calibrated.values())
        self.late, self._shape = len(late) + self.calibrated, spec.shape
        # A member with no components has stood down. If all have, the forecast is the seasonal cycle.
        self.named = {name: member for name, member in self.named.items() if member.components} | late | calibrated
        self.named = self.named or {"climatology": Climatology(spec)}
        self.components = tuple(name for member in self.named.values() for name in member.components)

    def start(self) -> tuple[Any, ...]:
        return tuple(member.start() for member in self.named.values())

    def step(self, states: tuple[Any, ...], observation: Observation) -> tuple[Any, ...]:
        return tuple(
            own if isinstance(own, SetAside) else _attempted(name, member.step, own, observation)
            for (name, member), own in zip(self.named.items(), states, strict=True)
        )

    def set_aside(self, states: tuple[Any, ...], failure: SetAside) -> tuple[Any, ...]:
        """The states once a member has failed. One of streamst's own starts afresh, and any other abstains."""
        member = self.named[failure.member]
        instead = failure if isinstance(member, outside.OutsideMember) else member.start()
        return tuple(instead if name == failure.member else own for name, own in zip(self.named, states, strict=True))

    def _predicted(self, name: str, state: Any, request: ForecastRequest) -> Predictive:
        if isinstance(state, SetAside):
            q, n = self._shape
            nowhere = np.zeros((len(request.leads), 1, q, n if request.sites is None else len(request.sites)), bool)
            return Predictive(nowhere * 0.0, nowhere + 1.0, present=nowhere)
        found: Predictive = _attempted(name, self.named[name].predict, state, request)
        return found

    def predict(self, states: tuple[Any, ...], request: ForecastRequest) -> Predictive:
        """Every component's forecast, as anomalies."""
        parts = [self._predicted(name, own, request) for name, own in zip(self.named, states, strict=True)]
        location = np.concatenate([part.location for part in parts], axis=1)
        scale = np.concatenate([part.scale for part in parts], axis=1)
        # One product finds whether anything is amiss, and only then is each member looked at.
        if not math.isfinite(np.vdot(location, scale)):
            for name, part in zip(self.named, parts, strict=True):
                if not _finite(part.location, part.scale):
                    raise _not_finite(name)
        if not self.late or all(part.present is None for part in parts):
            return Predictive(location, scale)
        masks = [np.ones(part.location.shape, bool) if part.present is None else part.present for part in parts]
        return Predictive(location, scale, present=np.concatenate(masks, axis=1))

    def predict_each(self, states: tuple[Any, ...], request: ForecastRequest) -> Iterator[tuple[Array, Array]]:
        """Each component's location and scale, (leads, q, n). One member's at a time are in memory."""
        for name, own in zip(self.named, states, strict=True):
            part = self._predicted(name, own, request)
            if not _finite(part.location, part.scale):
                raise _not_finite(name)
            yield from zip(part.location.swapaxes(0, 1), part.scale.swapaxes(0, 1), strict=True)

    def promote(self, states: tuple[Any, ...], fits: Mapping[str, Mapping[str, Array]]) -> tuple[Any, ...]:
        """The states in which the retrained members have these fits."""
        return tuple(
            member.promote(own, fits[name]) if isinstance(member, PendingMember) and name in fits else own
            for (name, member), own in zip(self.named.items(), states, strict=True)
        )

    def state_of(self, name: str, states: tuple[Any, ...]) -> Any:
        return states[list(self.named).index(name)]

    def components_of(self, name: str) -> list[int]:
        """The index of the component of this name, or else those of the member's; none if it is neither."""
        own = self.named[name].components if name in self.named and name not in self.components else (name,)
        return [index for index, component in enumerate(self.components) if component in own]


def _finite(location: Array, scale: Array) -> bool:
    return math.isfinite(location.sum() + scale.sum())


def _not_finite(name: str) -> MemberFailure:
    return MemberFailure(f"the member '{name}' gave a forecast that is not finite", name)


def _attempted(name: str, method: Callable[[Any, Any], Any], state: Any, given: Any) -> Any:
    try:
        return method(state, given)
    except MemberError as error:
        raise MemberFailure(str(error), name) from error.__cause__
    except (np.linalg.LinAlgError, ArithmeticError) as error:
        raise MemberFailure(f"the member '{name}' failed with {type(error).__name__}: {error}", name) from error
