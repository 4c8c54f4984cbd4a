"""The parameters of each query, their limits, and the pool of workers that a query of its size goes to."""

from collections.abc import Sequence
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, FiniteFloat, StringConstraints

from streamst.archives.targets import NAMED_BOXES
from streamst.archives.targets.outlines import is_geojson
from streamst.engine import arguments
from streamst.engine.state.log import StreamLog
from streamst.errors import InputError

MAX_HORIZON = 366
MAX_LEADS = 12
MAX_DRAWS = 1000
MAX_QUANTILES = 99
MAX_PLACES = 2000
MAX_COLUMNS = 32
MAX_REGIONS = 32
MAX_THRESHOLDS = 32
MAX_FEATURES = 256
MAX_TEXT = 200  # characters in a name
MAX_ANSWER_VALUES = {"json": 2_000_000, "netcdf": 10_000_000}
# A forecast at the stream's own sites is quick up to about this many values.
_QUICK_VALUES = 250_000


def _at_commas(given: Any) -> Any:
    """`a=1,2` means `a=1&a=2`."""
    parts = given if isinstance(given, list) else [given]
    return [each for part in parts for each in (part.split(",") if isinstance(part, str) else [part])]


def _listed(given: Any) -> Any:
    return [given] if isinstance(given, dict) else given


Text = Annotated[str, StringConstraints(max_length=MAX_TEXT)]
# A heading becomes a name in NetCDF, which takes 256 bytes, and not every character.
Heading = Annotated[str, StringConstraints(strip_whitespace=True, max_length=64, pattern=r"^\w[^\x7f]*$")]
Lead = Annotated[int, Field(ge=1, le=MAX_HORIZON)]
Member = Annotated[Text | None, Field(description="One member's own forecast, in place of the stack's.")]
Commas = BeforeValidator(_at_commas)
Column = Annotated[list[int | FiniteFloat | Text | None], Field(min_length=1, max_length=MAX_PLACES)]


class Query(BaseModel):
    model_config = ConfigDict(extra="forbid")

    format: Literal["json", "netcdf"] = "json"

    def arguments(self) -> dict[str, Any]:
        """As the method of `Stream` takes them."""
        return self.model_dump(exclude={"format"})


class Span(Query):
    start: Text | None = Field(None, alias="from", description="The first period, as 1991-06 or 1991-06-15.")
    end: Text | None = Field(None, alias="to", description="The last period.")


class Marginals(Query):
    quantiles: Annotated[list[FiniteFloat], Field(max_length=MAX_QUANTILES), Commas] = list(arguments.QUANTILES)
    time_first: bool = Field(False, description="Make time every variable's first dimension, as CDO needs.")


class Joint(Marginals):
    draws: int = Field(0, ge=0, le=MAX_DRAWS, description="Joint paths to add.")
    seed: int | None = Field(None, ge=0)
    region: Annotated[list[Text | dict[str, Any]], BeforeValidator(_listed)] = Field(
        [],
        max_length=MAX_REGIONS,
        description=f"Area means: all, {', '.join(NAMED_BOXES)}, or a box as [NAME=]SOUTH,NORTH,WEST,EAST. "
        "In a body, also a GeoJSON object, which gives a region for each feature.",
    )

    def arguments(self) -> dict[str, Any]:
        return super().arguments() | {"region": _regions(self.region) or None}


class AtPlaces(Query):
    at: Annotated[dict[Heading, Column], Field(min_length=1, max_length=MAX_COLUMNS)] | None = Field(
        None, description="Other places to answer at, as columns.", examples=[{"lat": [0, 2.5], "lon": [215, 220]}]
    )


class Outlook(Query):
    over: Annotated[str, StringConstraints(pattern=r"^\d{1,3}(:(mean|sum))?$"), BeforeValidator(str)] | None = Field(
        None, description="Windows of so many periods, as 3, 3:mean or 3:sum."
    )
    terciles: bool = Field(False, description="The chance of below, near and above normal.")
    normal: Text | None = Field(None, description="The years of the normal, as 1991-2020.")
    above: list[Text] = Field([], max_length=MAX_THRESHOLDS, description="The chance of being above, as tmax=30.")
    below: list[Text] = Field([], max_length=MAX_THRESHOLDS, description="The chance of being below, as tmin=0.")

    @property
    def chances(self) -> int:
        """About how many numbers these add to each period, place and variable."""
        thresholds = sum(text.count(",") + 1 for text in (*self.above, *self.below))
        return thresholds + 7 * bool(self.terciles or self.normal)


class Indexed(Outlook):
    index: Literal["spi"] | None = Field(None, description="The standardised precipitation index over the window.")


class Forecast(Joint, Indexed):
    horizon: Lead = 1
    member: Member = None


class Smooth(Joint, Span):
    noise: bool = Field(False, description="What an instrument would have read, rather than the signal.")


class ForecastAt(Forecast, AtPlaces):
    pass


class SmoothAt(Smooth, AtPlaces):
    pass


class Hindcast(Joint, Indexed, Span):
    lead: Lead = 1
    member: Member = None


class Score(Outlook, Span):
    lead: Annotated[list[Lead], Field(max_length=MAX_LEADS), Commas] = Field(
        [], description="By default, those that have weights; for an outlook, 1."
    )
    region: list[Text] = Field([], max_length=MAX_REGIONS, description="Area means to verify, as in a forecast.")
    by: Literal["site", "month"] | None = Field(None, description="Also verify each site, or each month.")

    def arguments(self) -> dict[str, Any]:
        given = super().arguments() | {"leads": self.lead, "region": _regions(self.region)}
        return {name: value for name, value in given.items() if name != "lead" and value not in ([], {})}


class Flags(Span):
    pass


class Values(Span):
    filled: bool = Field(False, description="Put an estimate wherever there is no good value.")


def _regions(specs: Sequence[str | dict[str, Any]]) -> list[dict[str, Any]]:
    """The engine would look for a file under any other text, so only GeoJSON, numbers and known words are passed on."""
    if not all(isinstance(spec, str) or is_geojson(spec) for spec in specs):
        raise InputError("a region is an object, but not GeoJSON; give a FeatureCollection, a Feature or a Polygon")
    if (count := _count(specs)) > MAX_FEATURES:
        raise InputError(f"the regions have {count:,} features, and the limit is {MAX_FEATURES}; ask for fewer")
    words = iter(_boxes([spec for spec in specs if isinstance(spec, str)]).items())
    return [dict([next(words)]) if isinstance(spec, str) else spec for spec in specs]


def _count(specs: Sequence[str | dict[str, Any]]) -> int:
    """The most regions that there can be."""
    features = (spec.get("features") if isinstance(spec, dict) else None for spec in specs)
    return sum(max(len(each), 1) if isinstance(each, list) else 1 for each in features)


def _boxes(specs: list[str]) -> dict[str, str | tuple[float, ...]]:
    found: dict[str, str | tuple[float, ...]] = {}
    for spec in specs:
        name, _, text = (part.strip() for part in spec.rpartition("="))
        # In a URL, the plus of nino1+2 arrives as a space.
        word = text.lower().replace("nino1 2", "nino1+2")
        if (name := name or word) in found:
            raise InputError(f"two regions are called '{name}'; tell them apart, as in NAME=...")
        try:
            found[name] = word if word in ("all", *NAMED_BOXES) else tuple(map(float, text.split(",")))
        except ValueError:
            raise InputError(
                f"the region '{spec}' is not understood; give all, one of {', '.join(NAMED_BOXES)}, or a box of four "
                "numbers, or POST GeoJSON. The server reads no mask files"
            ) from None
    return found


def pool_for(query: Query, log: StreamLog) -> str:
    """The pool for a query, by the size of its answer. One that is too large is refused before it waits its turn."""
    if isinstance(query, Forecast):
        # A window's periods are all forecast, and the index adds the windows that have begun.
        periods = query.horizon + int((query.over or "1").partition(":")[0]) - 1
    else:
        assert isinstance(query, Span)
        periods = len(arguments.span(log, query.start, query.end, query.lead if isinstance(query, Hindcast) else 0))
    if isinstance(query, Flags | Values):
        each = 3 if isinstance(query, Flags) else 4 if query.filled else 2
        _checked_size(query, periods, log.schema.domain.size, len(log.schema.variables), each, "periods")
    if isinstance(query, Score) and (query.by or query.region):
        groups = log.schema.domain.size if query.by == "site" else max(len(query.region), 1) * (13 if query.by else 1)
        # An event has five scores and three histograms. Any variable's threshold has a place for every variable.
        events = 3 * query.terciles + sum(text.count(",") + 1 for text in (*query.above, *query.below))
        each = (20 + 35 * events) * max(len(query.lead), 1)
        _checked_size(query, 1, groups, len(log.schema.variables), each, "leads, thresholds or groups")
    if not isinstance(query, Marginals):
        return "past"
    at = query.at if isinstance(query, AtPlaces) else None
    regions, draws = (_count(query.region), query.draws) if isinstance(query, Joint) else (0, 0)
    places = regions or (max(map(len, at.values())) if at else log.schema.domain.size)
    variables, each = len(log.schema.variables), 2 + len(arguments.levels(query.quantiles)) + draws
    each += query.chances + 12 * bool(query.index) if isinstance(query, Indexed) else 0
    values = _checked_size(query, periods, places, variables, each, "periods, places, quantiles or draws")
    if not isinstance(query, Forecast):
        return "past"
    return (
        "forecasts"
        if at or regions or draws or query.over or query.chances or query.index or values > _QUICK_VALUES
        else "quick"
    )


def _checked_size(query: Query, periods: int, places: int, variables: int, each: int, fewer: str) -> int:
    """The count of an answer's values, if it is within the limit. `fewer` is what the client can ask less of."""
    values, most = periods * places * variables * each, MAX_ANSWER_VALUES[query.format]
    if values > most:
        other = f", or for format=netcdf, which takes {MAX_ANSWER_VALUES['netcdf']:,}" * (query.format == "json")
        raise InputError(
            f"the answer would hold {values:,} values (periods × places × variables × numbers for each: {periods:,} × "
            f"{places:,} × {variables} × {each:,}), and the limit on answer size is {most:,}; ask for fewer "
            f"{fewer}{other}"
        )
    return values
