"""The settings of MV-STDM."""

from datetime import date
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from streamst.settings import Count, Settings


def _written(value: Any) -> Any:
    """TOML reads a day without quotes as a date."""
    return value.isoformat() if isinstance(value, date) else value


class MvStdmSettings(Settings):
    nodes: Annotated[Count, Field(le=1000)] | None = None
    """The most basis functions; the globe takes 12, 42, 162 or 642. By default one for seven sites, and at most 162."""
    transition: Literal["multivariate", "univariate", "random-walk"] = "multivariate"
    """Whether each variable follows from all of them, from itself alone, or from itself with a coefficient of 1."""
    change: Annotated[str, BeforeValidator(_written)] | None = None
    """The first period of a second span, which has a transition of its own, such as 1991-06."""
    standardise: Annotated[bool, Field(strict=True)] = True
    """False takes the values as they are, for those that are standardised anomalies already."""
