"""The settings of the dynamic predictive process."""

from typing import Annotated

from pydantic import BeforeValidator, Field, field_validator

from streamst.batch.settings import Knots
from streamst.settings import Positive, Settings, listed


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
