"""How the members' forecasts are scored, weighted and calibrated: as in the paper, or by the default stack."""

from typing import Any, Protocol

from streamst.maths.arrays import Array
from streamst.online.cycle import Cycles
from streamst.online.forecast import Forecast
from streamst.online.member import ForecastRequest, Observation
from streamst.online.members import Members
from streamst.online.plan import Specification
from streamst.online.stacking.calibrated import CalibratedStacking, CalibratedState
from streamst.online.stacking.paper import PaperStacking
from streamst.online.stacking.weights import LogScoreState

CombinerState = CalibratedState | LogScoreState


class Combiner(Protocol):
    """What turns the members' forecasts into one. `members` is their states."""

    def start(self) -> Any: ...

    def score(self, state: Any, members: tuple[Any, ...], values: Array, observation: Observation) -> tuple[Any, Array]:
        """Learn from the forecasts that fall due. Also gives the standardised one-step errors, (q, n)."""

    def issue(self, state: Any, members: tuple[Any, ...], period: int, cycles: Cycles | None) -> Any:
        """Keep what the members now forecast, until it falls due."""

    def forecast(self, state: Any, members: tuple[Any, ...], request: ForecastRequest) -> Forecast:
        """The mixture, as anomalies."""

    def weights(self, state: Any, leads: Array) -> Array:
        """(leads, q, J, the sample's sites or 1)."""

    def skill(self, state: Any) -> list[float | None]:
        """For each variable, one less the recent one-step CRPS over climatology's, on the scale of its transform."""


def combiner_for(spec: Specification, members: Members) -> Combiner:
    return (PaperStacking if spec.settings.dynbps_alone else CalibratedStacking)(spec, members)
