"""The schemas of shards, which carry a stream's values in, and of alerts, which come out. Long lists are arrays."""

from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    PlainSerializer,
    PlainValidator,
    StringConstraints,
    WithJsonSchema,
    model_validator,
)

from streamst.fields.limits import MAX_SITES, MAX_VARIABLES
from streamst.maths.arrays import Array
from streamst.service.messages.framing import MAX_LIST, as_list


class Strict(BaseModel):
    """A misspelt key is refused, since a default in its place would put values at the wrong sites."""

    model_config = ConfigDict(strict=True, frozen=True, extra="forbid", use_attribute_docstrings=True)


def _kinds(given: Any) -> set[type]:
    if not isinstance(given, list | np.ndarray):
        raise ValueError("it should be a flat list")
    if not 0 < len(given) <= MAX_LIST:
        raise ValueError(f"it has {len(given):,} values; the limit is from 1 to {MAX_LIST:,}")
    return set(map(type, given)) if isinstance(given, list) else set()


def _numbers(given: Any) -> Array:
    if not _kinds(given) <= {int, float, type(None)}:
        raise ValueError("it should be a flat list of numbers, with null for those that are missing")
    try:
        array = given if isinstance(given, np.ndarray) and given.dtype.kind == "f" else np.array(given, float)
    except OverflowError:
        raise ValueError("it holds a number too large to be told from an infinite one") from None
    if (infinite := np.isinf(array)).any():
        raise ValueError(f"value {infinite.argmax()} is infinite; mark such values as missing")
    # A signalling NaN would raise a warning wherever it went.
    return np.where(np.isnan(array), np.nan, array)


def _column(given: Any) -> Array:
    kinds = _kinds(given)
    if kinds == {str}:
        "".join(given).encode()  # Half a surrogate pair is valid JSON, but cannot be written to a file.
        # Text of fixed width would pad every entry to the longest, before the size of that could be checked.
        return np.array(given, object)
    if kinds == {int} and max(map(abs, given)) < 2**63:
        return np.array(given, np.int64)
    return given if isinstance(given, np.ndarray) and given.dtype.kind == "i" else _numbers(given)


def _list_of(kind: str | list[str]) -> dict[str, Any]:
    return {"type": "array", "items": {"type": kind}, "minItems": 1, "maxItems": MAX_LIST}


_NUMBERS = _list_of(["number", "null"])
_AS_LIST = PlainSerializer(as_list)

Numbers = Annotated[Array, PlainValidator(_numbers), _AS_LIST, WithJsonSchema(_NUMBERS)]
Column = Annotated[Array, PlainValidator(_column), _AS_LIST, WithJsonSchema({"anyOf": [_NUMBERS, _list_of("string")]})]
Name = Annotated[str, StringConstraints(min_length=1, max_length=256, pattern=r"^[^\x00-\x1f]+$")]
Text = Annotated[str, StringConstraints(max_length=65_536)]
DomainId = Annotated[str, StringConstraints(pattern=r"^[A-Za-z0-9._:-]{1,64}$")]


Period = Annotated[str, Field(pattern=r"^[0-9]{4,5}-[0-9]{2}(-[0-9]{2})?$")]


class ShardMessage(Strict):
    """One period's values of some variables, at a run of a declared domain's sites."""

    type: Literal["shard"]
    version: Literal[1]
    domain: DomainId
    """The id of the domain whose sites and variables these are."""
    period: Period
    """1991-06 in a monthly stream, 1991-06-15 in a daily one."""
    start: int = Field(0, ge=0, lt=MAX_SITES)
    """The index in the domain of the first site, from 0."""
    values: dict[Name, Numbers] = Field(min_length=1, max_length=MAX_VARIABLES)
    """For each variable, a value or null at each site from `start` on. The lists have one length."""

    @property
    def stop(self) -> int:
        return self.start + len(next(iter(self.values.values())))

    @model_validator(mode="after")
    def _one_length(self) -> Self:
        if len({len(each) for each in self.values.values()}) > 1:
            raise ValueError("its lists of values differ in length; send each range of sites in a shard of its own")
        return self


class Region(BaseModel):
    """Where the change is, in the domain's own axes."""

    model_config = ConfigDict(frozen=True, extra="allow", use_attribute_docstrings=True)

    name: str
    bounds: dict[str, tuple[float, float]]
    """Longitudes run eastward from the first bound to the second."""
    centre: dict[str, float]
    sites: int


class AlertMessage(BaseModel):
    """A change in a stream. Keys may be added within a version, so ignore those that you do not know."""

    model_config = ConfigDict(frozen=True, extra="allow", use_attribute_docstrings=True)

    type: Literal["alert"]
    version: Literal[1]
    stream: str
    id: str
    """The same on every run. An alert may be delivered twice: `stream` and `id` tell repeats."""
    period: Period
    """When it was raised."""
    onset: Period
    """When the change is thought to have begun."""
    variable: str
    kind: Literal["shift", "variance", "outage"]
    region: Region
    size: float
    """A shift in sds of one site's anomaly, the ratio of the new sd to the old, or the share of sites lost."""
    sign: Literal[-1, 1]
