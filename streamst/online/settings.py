"""The settings of the online model. A key that is left out is worked out from the data."""

from collections.abc import Sequence
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, PrivateAttr, TypeAdapter, model_validator

from streamst.fields import Calendar
from streamst.fields.runs import LONGEST_LEAD
from streamst.maths.kernels import SMOOTHNESSES
from streamst.settings import Count, Number, Positive, Settings, listed

DetectorName = Literal["cusum", "adwin", "page-hinkley", "kswin", "none"]


class AlertSettings(Settings):
    years_per_false_alarm: Positive | None = None
    """The mean time between false alerts of the whole stream. By default 20 for monthly data, and 5 for daily."""
    detector: DetectorName = "cusum"
    """What finds shifts and changes of variance: "cusum", or one of river's three. "none" turns all alerts off."""


def _ascending(pair: list[float]) -> list[float]:
    if not pair[0] < pair[1]:
        raise ValueError("give the lower limit and then the upper, such as [0, 100] or [0, inf]")
    return pair


_Limits = Annotated[
    list[Annotated[float, Field(strict=True)]], Field(min_length=2, max_length=2), AfterValidator(_ascending)
]


class QualitySettings(Settings):
    mode: Literal["hold", "report", "off"] = "hold"
    """Whether flagged values are held out of the model, only reported, or not looked for."""
    strictness: Annotated[Number, Field(ge=0.1, le=3)] = 1.0
    """Divides the thresholds of the checks. Above 1 more is flagged, and below 1 less."""
    limits: dict[str, _Limits] = Field(default={})
    """For each variable named, the least and most that it can be. Forecasts keep within them too. By default they
    follow from its name, units and valid range."""
    years_per_false_alarm: Positive = 200.0
    """The mean time between false alerts of a step or a drift at one station."""


BatchModel = Literal["predictive-process", "harmonics", "mv-stdm"]
_WINDOW_YEARS = {"predictive-process": 5, "harmonics": 20, "mv-stdm": 10}
# Anomalies mean little before this, and harmonics needs years to compare.
_FIRST_YEARS = 3


class RetrainSettings(Settings):
    model: BatchModel
    """Its own table, and `mcmc`, hold the settings of its fits."""
    every: Count | None = None
    """The periods between fits. By default a year's."""
    window: Annotated[int, Field(ge=6, strict=True)] | None = None
    """The latest periods that a fit sees. By default 5, 20 or 10 years by the model, or a year of daily anomalies."""
    timeout: Annotated[float, Field(gt=0, le=1e6, strict=True)] = 21_600.0
    """The seconds after which a fit is given up."""

    def length(self, calendar: Calendar) -> int:
        short = calendar.frequency == "daily" and self.model != "harmonics"
        return self.window or round(calendar.per_year * (1 if short else _WINDOW_YEARS[self.model]))

    def next_age(self, calendar: Calendar, last: int) -> int:
        """How many periods the stream will span when a fit is due, given how many it did at the last, or zero."""
        every = self.every or round(calendar.per_year)
        first = min(self.length(calendar), _FIRST_YEARS * round(calendar.per_year))
        return first if last < first else first + ((last - first) // every + 1) * every


BUILT_IN_MEMBERS = ("climatology", "persistence", "modes", "seasonal-lim", "cross-site", "dynbps", "covariates")
# The members of a new stream whose config names none. A store records them, so a change here alters no store.
DEFAULT_MEMBERS = BUILT_IN_MEMBERS
Weighting = Literal["online", "site", "global", "consensus", "pooled"]
# The whole DYNBPS filter forms matrices of sites by sites, so past this many another back end is chosen.
MOST_SITES = 6000


def _distinct(values: list[Any] | None) -> list[Any] | None:
    if values is not None and len(set(values)) < len(values):
        raise ValueError("a value is given twice")
    return values


_OneOrMore = (Field(min_length=1), BeforeValidator(listed), AfterValidator(_distinct))
_Alphas = Annotated[list[Annotated[Number, Field(gt=0, lt=1)]], *_OneOrMore]
_Names = Annotated[list[str], BeforeValidator(listed), AfterValidator(_distinct)]
_Ranges = Annotated[list[Positive], *_OneOrMore]


def _or_variogram(numbers: Any) -> BeforeValidator:
    """Judges a value as the one kind that it is meant for, so that a mistake gets one message."""

    def check(value: Any) -> Any:
        if value is None or (isinstance(value, str) and value == "variogram"):
            return value
        if any(isinstance(each, str) for each in (value if isinstance(value, list) else [value])):
            raise ValueError('it should be a number, a list of numbers, or "variogram" by itself')
        return TypeAdapter(numbers).validate_python(value)

    return BeforeValidator(check)


def _closed_form(smoothness: float) -> float:
    if smoothness not in SMOOTHNESSES:
        raise ValueError(f"it should be one of {', '.join(map(str, SMOOTHNESSES))}")
    return smoothness


class DynbpsSettings(Settings):
    """One candidate is filtered for each combination of alpha, range and rho."""

    alpha: Annotated[_Alphas | Literal["variogram"] | None, _or_variogram(_Alphas)] = None
    """The spatial share of a period's new variance; the rest is observation noise. By default 0.6 and 0.97.
    "variogram" chooses two from the first periods."""
    range: Annotated[_Ranges | Literal["variogram"] | None, _or_variogram(_Ranges)] = None
    """The range of the correlation, in km: 1/phi of the exponential. By default 0.2 and 1.5 times the width of the
    domain. "variogram" chooses two from the first periods."""
    smoothness: Annotated[Number, AfterValidator(_closed_form), Field(json_schema_extra={"enum": [*SMOOTHNESSES]})] = (
        0.5
    )
    """nu of the Matern correlation. 0.5 is the exponential."""
    rho: Annotated[list[Annotated[Number, Field(ge=0, le=1)]], *_OneOrMore] | None = None
    """How much of the latent field lasts to the next period. By default 0.35 and 0.85 for anomalies, else 1."""
    covariates: _Names = Field(default=[])
    """Any of "intercept", "month", "harmonics", site coordinates, and other variables."""
    covariate_lag: Literal[0, 1] = 1
    """For variables used as covariates: 1 takes last period's values, and 0 the period's own."""
    coefficient_drift: Annotated[Number, Field(ge=0)] = 1.0
    """w_B, the variance of a coefficient's step."""
    state_prior: Positive = 1.0
    """c0, the prior variance of the state."""
    scale_prior: Positive = 1.0
    """psi0, the prior scale of Sigma."""
    backend: Literal["auto", "dense", "spectral", "zonal", "tiles"] = "auto"
    """The filter. All but "tiles" are exact; "auto" chooses from the domain."""
    tile: Annotated[int, Field(ge=10, strict=True)] | None = None
    """The most sites in a tile. By default it follows how much the gaps move."""

    @property
    def from_variogram(self) -> list[str]:
        """The keys that are left to the variogram."""
        return [key for key in ("alpha", "range") if getattr(self, key) == "variogram"]

    def given(self, key: Literal["alpha", "range"]) -> list[float] | None:
        values: list[float] | None = None if key in self.from_variogram else getattr(self, key)
        return values

    @model_validator(mode="after")
    def _a_tile_goes_with_tiles(self) -> Self:
        if self.tile and self.backend not in ("auto", "tiles"):
            raise ValueError(f'tile is set, but the backend "{self.backend}" has no tiles; leave one of them out')
        return self


class StackingSettings(Settings):
    weights: Weighting | None = None
    """How members are weighted. By default "site" for DYNBPS alone, and "online" for any other stack."""
    window: Annotated[int, Field(ge=0, strict=True)] = 120
    """The periods scored; 0 keeps them all. "online" weights forget gradually instead."""
    sites: Annotated[int, Field(ge=10, strict=True)] | None = None
    """The most sites on which members are scored and pooled regressions fitted. By default all, up to 6,000."""
    leads: Annotated[list[Annotated[Count, Field(le=LONGEST_LEAD)]], *_OneOrMore] = Field(default=[1, 2, 3, 6, 12])
    """The leads that have weights and spreads of their own. Others are interpolated, or held past the last."""

    @model_validator(mode="after")
    def _leads_ascend_from_one(self) -> Self:
        if self.leads[0] != 1 or self.leads != sorted(self.leads):
            raise ValueError("leads must begin with 1, and ascend")
        return self


class ModelSettings(Settings):
    anomalies: Literal["seasonal", "none"] = "seasonal"
    """Whether members see standardised departures from each site's seasonal cycle, or the values as they are."""
    members: Annotated[list[str], *_OneOrMore] | None = None
    """The models in the stack: any of "climatology", "persistence", "modes", "seasonal-lim", "cross-site" and
    "dynbps", which are the default, and any that has been registered or installed."""
    covariates: _Names = Field(default=[])
    """Variables that every member is given, and that are not forecast."""
    covariate_lag: Literal[0, 1] | None = None
    """1 takes their last period's values, and 0 the period's own. By default, `dynbps.covariate_lag`."""
    transforms: dict[str, Literal["none", "nonnegative", "sqrt", "cbrt", "fourth-root"]] = Field(default={})
    """For each variable named, the scale on which it is modelled. All but "none" keep its forecasts from being
    negative. By default it is chosen from the values, and is "none" for DYNBPS alone."""
    dynbps: DynbpsSettings = DynbpsSettings()
    stacking: StackingSettings = StackingSettings()
    quality: QualitySettings = QualitySettings()
    alerts: AlertSettings = AlertSettings()
    retrain: list[RetrainSettings] = Field(default=[])
    """The batch models that are refitted on a schedule, and join the stack."""
    _default_members: tuple[str, ...] = PrivateAttr(default_factory=lambda: DEFAULT_MEMBERS)

    def with_default_members(self, names: Sequence[str]) -> Self:
        """The settings of a store that was made when these were the members of a config that names none."""
        copy = self.model_copy()
        copy._default_members = tuple(names)
        return copy

    @property
    def lag(self) -> int:
        """How many periods before its own a field's covariates are taken from."""
        return self.dynbps.covariate_lag if self.covariate_lag is None else self.covariate_lag

    @property
    def weighting(self) -> Weighting:
        return self.stacking.weights or ("site" if self.dynbps_alone else "online")

    @property
    def dynbps_alone(self) -> bool:
        """Whether this is the paper's model."""
        return self.anomalies == "none" or self.members == ["dynbps"]

    @property
    def in_stack(self) -> list[str]:
        if self.dynbps_alone:
            return ["dynbps"]
        return self.members or list(self._default_members)

    def spatial(self, placed: bool, sites: int) -> bool:
        """Whether the members that link places take part. One site has them only if the config speaks of them."""
        asked = self.dynbps_alone or self.members is not None or self.dynbps != DynbpsSettings()
        return placed and (sites > 1 or asked)

    @model_validator(mode="after")
    def _members_have_their_anomalies(self) -> Self:
        if self.anomalies == "none" and self.members not in (None, ["dynbps"]):
            raise ValueError('with anomalies = "none", members must be ["dynbps"]: the others forecast anomalies')
        if self.dynbps_alone and self.stacking.weights == "online":
            raise ValueError('DYNBPS alone has the paper\'s weights: "site", "global", "consensus" or "pooled"')
        if self.anomalies == "none" and set(self.transforms.values()) - {"none"}:
            raise ValueError('transforms need anomalies = "seasonal"')
        if self.retrain and (self.dynbps_alone or self.stacking.weights not in (None, "online")):
            raise ValueError('retrain needs seasonal anomalies, a member other than DYNBPS, and "online" weights')
        if len({entry.model for entry in self.retrain}) < len(self.retrain):
            raise ValueError("retrain names a model twice; keep one entry for each")
        return self
