"""Reading options: what a user says of an archive where its files leave a doubt, and what a store remembers."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import TYPE_CHECKING, Literal, NamedTuple

from streamst.archives.errors import refuse_url
from streamst.archives.frames import as_file, is_table
from streamst.errors import InputError, option
from streamst.fields import Schema, Variable

if TYPE_CHECKING:
    import pandas as pd

METHODS = ("mean", "sum", "min", "max")
# How much of a store's schema an archive must have: all its variables and a station; any variable, and stations that
# are likely to be of its network; or any variable, at any stations.
Match = Literal["whole", "part", "patch"]
Codes = str | float | Sequence[str | float]  # one missing-value code, or several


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
    missing: tuple[str, ...] = ()  # numbers and words that mark a gap
    columns: tuple[str, ...] = ()  # the headings of a table that has no usable header
    as_predictors: bool = False  # whether a value must be dated no earlier than it could be known

    def __post_init__(self) -> None:
        if self.dates not in (None, "dmy", "mdy", "ymd"):
            raise InputError(
                f"{option('dates')} is {self.dates!r}; give the order of day, month and year as dmy, mdy or ymd"
            )
        if self.decimal not in (None, ".", ","):
            raise InputError(f"{option('decimal')} is {self.decimal!r}; give the decimal mark as . or ,")
        if self.columns and sum(map(bool, self.columns)) < 2:
            raise InputError(
                f"{option('columns')} is {','.join(self.columns)!r}; "
                "name every column, with commas between them, as in year,month,value"
            )
        _ = self.aggregation

    @classmethod
    def of(
        cls,
        select: Mapping[str, object] | None = None,
        aggregate: str | None = None,
        sites: "str | os.PathLike[str] | pd.DataFrame | None" = None,
        dates: str | None = None,
        decimal: str | None = None,
        missing: Codes | None = None,
        columns: str | Sequence[str] | None = None,
    ) -> "ReadOptions":
        """From the keywords of the Python interface."""
        if not isinstance(select, Mapping | None):
            raise InputError(f"select is {select!r}; give a mapping, such as {{'level': 500}}")
        refuse_url(sites, "sites")
        sites = as_file(sites, dated=False) if is_table(sites) else sites
        if not isinstance(sites, str | os.PathLike | None):
            raise InputError(f"sites is of type {type(sites).__name__}; give the path of a table, or a DataFrame")
        chosen = {str(dim).strip(): str(value).strip() for dim, value in (select or {}).items()}
        path = None if sites is None else os.fspath(sites)
        codes = tuple(dict.fromkeys(filter(None, _words("missing", missing))))
        headings = _words("columns", columns.split(",") if isinstance(columns, str) else columns)
        return cls(chosen, aggregate, path, dates, decimal, codes, headings)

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


def _words(name: str, given: object) -> tuple[str, ...]:
    """One number or word, or several, as text."""
    if given is None:
        return ()
    items = list(given) if isinstance(given, Iterable) and not isinstance(given, str | bytes | Mapping) else [given]
    if not all(isinstance(each, str | Real) and not isinstance(each, bool) for each in items):
        raise InputError(f"{name} is {given!r}; give a list of words or numbers")
    return tuple(str(each).strip() for each in items)


def with_selection_of(like: Schema | None, options: ReadOptions) -> ReadOptions:
    """Add to the options what was selected for a store, and its missing-value codes, so that neither is said again."""
    variables = like.variables if like else ()
    known = {dim: value for each in variables for dim, value in each.reading.get("select", {}).items()}
    said = {dim.lower() for dim in options.select}
    select = {**{dim: known[dim] for dim in known if dim.lower() not in said}, **options.select}
    codes = (code for each in variables for code in each.reading.get("missing", ()))
    return replace(options, select=select, missing=tuple(dict.fromkeys([*codes, *options.missing])))


def with_codes(variables: Sequence[Variable], codes: Sequence[str]) -> tuple[Variable, ...]:
    """Variables that remember the option `missing`."""
    return tuple(
        replace(each, reading={**each.reading, "missing": list(codes)}) if codes else each for each in variables
    )


def aggregate_of(like: Schema) -> str | None:
    """The value of `aggregate` that a store was made with."""
    methods = {each.name: each.reading["aggregate"] for each in like.variables if "aggregate" in each.reading}
    if not methods:
        return None
    alike = len(set(methods.values())) == 1
    words = set(methods.values()) if alike else (f"{name}={method}" for name, method in methods.items())
    return f"{like.calendar.frequency}:{','.join(words)}"
