"""Reading options: what a user says of an archive where its files leave a doubt, and what a store remembers."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Literal, NamedTuple

from streamst.archives.errors import refuse_url
from streamst.archives.frames import as_file, is_table
from streamst.errors import InputError, option
from streamst.fields import Schema

if TYPE_CHECKING:
    import pandas as pd

METHODS = ("mean", "sum", "min", "max")
# How much of a store's schema an archive must have: all its variables and a station; any variable, and stations that
# are likely to be of its network; or any variable, at any stations.
Match = Literal["whole", "part", "patch"]


class Aggregation(NamedTuple):
    """The option `aggregate`, parsed: the frequency to make, and the method for each variable."""

    frequency: Literal["daily", "monthly"]
    usual: str
    methods: Mapping[str, str]  # for the variables that were named

    def method(self, variable: str) -> str:
        return self.methods.get(variable, self.usual)


@dataclass(frozen=True)
class ReadOptions:
    """The options of every function that reads an archive, checked."""

    select: Mapping[str, str] = field(default_factory=dict)  # a dimension or column, and the one value of it to read
    aggregate: str | None = None  # how to combine steps into longer periods
    sites: str | None = None  # a table of the stations' coordinates
    dates: str | None = None  # "dmy", "mdy" or "ymd"
    decimal: str | None = None  # "." or ","

    def __post_init__(self) -> None:
        if self.dates not in (None, "dmy", "mdy", "ymd"):
            raise InputError(
                f"{option('dates')} is {self.dates!r}; give the order of day, month and year as dmy, mdy or ymd"
            )
        if self.decimal not in (None, ".", ","):
            raise InputError(f"{option('decimal')} is {self.decimal!r}; give the decimal mark as . or ,")
        _ = self.aggregation

    @classmethod
    def of(
        cls,
        select: Mapping[str, object] | None = None,
        aggregate: str | None = None,
        sites: "str | os.PathLike[str] | pd.DataFrame | None" = None,
        dates: str | None = None,
        decimal: str | None = None,
    ) -> "ReadOptions":
        """From the keywords of the Python interface."""
        if not isinstance(select, Mapping | None):
            raise InputError(f"select is {select!r}; give a mapping, such as {{'level': 500}}")
        refuse_url(sites, "sites")
        sites = as_file(sites, dated=False) if is_table(sites) else sites
        if not isinstance(sites, str | os.PathLike | None):
            raise InputError(f"sites is of type {type(sites).__name__}; give the path of a table, or a DataFrame")
        chosen = {str(dim).strip(): str(value).strip() for dim, value in (select or {}).items()}
        return cls(chosen, aggregate, None if sites is None else os.fspath(sites), dates, decimal)

    @property
    def aggregation(self) -> Aggregation | None:
        """`aggregate` is daily or monthly, then any methods: "daily", "monthly:sum", "daily:max,tp=sum"."""
        if self.aggregate is None:
            return None
        frequency, _, rest = (part.strip() for part in str(self.aggregate).partition(":"))
        pairs = [part.rpartition("=") for part in rest.split(",")] if rest else []
        methods = {name.strip(): method.strip() for name, _, method in pairs}
        if frequency not in ("daily", "monthly") or len(methods) < len(pairs) or set(methods.values()) - set(METHODS):
            raise InputError(
                f"{option('aggregate')} is {self.aggregate!r}; give daily or monthly, then mean, sum, min or max for "
                "all variables or for some, as in daily:mean, monthly:sum or daily:mean,tp=sum"
            )
        return Aggregation("daily" if frequency == "daily" else "monthly", methods.pop("", "mean"), methods)


def with_selection_of(like: Schema | None, options: ReadOptions) -> ReadOptions:
    """Add to the options what was selected for a store, so that it need not be said again."""
    variables = like.variables if like else ()
    known = {dim: value for each in variables for dim, value in each.reading.get("select", {}).items()}
    said = {dim.lower() for dim in options.select}
    return replace(options, select={**{dim: known[dim] for dim in known if dim.lower() not in said}, **options.select})


def aggregate_of(like: Schema) -> str | None:
    """The value of `aggregate` that a store was made with."""
    methods = {each.name: each.reading["aggregate"] for each in like.variables if "aggregate" in each.reading}
    if not methods:
        return None
    alike = len(set(methods.values())) == 1
    words = set(methods.values()) if alike else (f"{name}={method}" for name, method in methods.items())
    return f"{like.calendar.frequency}:{','.join(words)}"
