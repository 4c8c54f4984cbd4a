"""The settings of the chains, and of each batch model. Every config holds them, so this imports no model."""

from datetime import date
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, field_validator

from streamst.settings import Count, Number, Positive, Settings, listed

# How many, or where: pairs of lat and lon, or of x and y, in the input's units.
Knots = Count | Annotated[list[tuple[Number, Number]], Field(min_length=1)]
_Year = Annotated[int, Field(strict=True)]


class McmcSettings(Settings):
    chains: Annotated[Count, Field(le=64)] = 4
    """They run side by side, one to a core."""
    warmup: Annotated[int, Field(ge=0, strict=True)] | None = None
    """The iterations that each chain drops. By default, the model's own choice."""
    draws: Annotated[int, Field(ge=4, strict=True)] | None = None
    """The iterations that each chain keeps. By default, the model's own choice."""
    seed: Annotated[int, Field(ge=0, strict=True)] = 0
    """The same seed, settings and data give the same fit."""


class PriorSettings(Settings):
    """In the units of the data and the covariates. A prior that is left out scales with the data."""

    beta0: Positive | None = None
    """v, for coefficients that start from N(0, v I)."""
    sigma_eta: tuple[Positive, Positive] | None = None
    """The degrees of freedom and s, for an inverse Wishart with the scale matrix s I."""
    sigma2: tuple[Positive, Positive] | None = None
    """The shape and scale of an inverse gamma."""
    tau2: tuple[Positive, Positive] | None = None
    """The shape and scale of an inverse gamma."""
    phi: tuple[Positive, Positive] | None = None
    """The bounds of a uniform, per km."""

    @field_validator("phi")
    @classmethod
    def _in_order(cls, bounds: tuple[float, float] | None) -> tuple[float, float] | None:
        if bounds is not None and bounds[0] >= bounds[1]:
            raise ValueError("the lower bound comes first, and must be less than the upper")
        return bounds


class PredictiveProcessSettings(Settings):
    knots: Knots | None = None
    """How many k-means knots, or their places. By default 25, or half the sites if that is fewer."""
    spatial: Annotated[bool, Field(strict=True)] = True
    """False leaves out the spatial process, which gives the paper's non-spatial submodel."""
    covariates: Annotated[list[str], BeforeValidator(listed)] | None = None
    """Site coordinates to regress on, beside the intercept. By default the elevation, where there is one."""
    priors: PriorSettings = PriorSettings()


class HarmonicsSettings(Settings):
    knots: Knots | None = None
    """How many knots, or where they are. By default a quarter of the places with data, and at most 144."""
    range: Positive | None = None
    """The range of the exponential correlation of a year's changes, in km. By default the width of the domain."""
    early: tuple[_Year, _Year] | None = None
    """The first and last year of the span that shifts start from. By default the first ten years, or the first half."""
    late: tuple[_Year, _Year] | None = None
    """The first and last year of the span that shifts lead to. By default the last ten years, or the last half."""
    priors: Literal["scaled", "paper"] = "scaled"
    """The paper's priors are meant for degrees Celsius. The scaled ones suit any units."""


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
