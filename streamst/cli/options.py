"""The arguments and options that several commands share.

Paths are plain text here: the layer that opens one knows best how to say what is wrong with it.
"""

from collections.abc import Callable
from functools import wraps
from inspect import Signature, signature
from typing import Annotated, Any, Literal

from typer import Argument, Option

from streamst.errors import InputError

Archives = Annotated[
    list[str], Argument(metavar="ARCHIVE...", help="NetCDF, Zarr, GRIB or CSV: files, folders, globs or URLs.")
]
OptionalArchives = Annotated[
    list[str] | None, Argument(metavar="[ARCHIVE...]", help="NetCDF, Zarr, GRIB or CSV: files, folders, globs or URLs.")
]
Forecasts = Annotated[
    list[str] | None,
    Option("--forecasts", metavar="[NAME=]PATH", help="Runs of a weather or seasonal model; may be repeated."),
]
Predictors = Annotated[
    list[str] | None,
    Option("--predictors", metavar="[NAME=]PATH", help="Indices, or a field on sites of its own; may be repeated."),
]
Dating = Annotated[
    Literal["plain", "start", "end"] | None,
    Option(
        "--dating",
        help="Where a forecast file leaves it open. plain: its date is the last period observed. start, end: its date "
        "is the run's start, and lead 0, or lead 1, is the first period.",
    ),
]
Variables = Annotated[
    list[str] | None, Option("--var", metavar="NAME", help="A variable to read; may be repeated. By default, all.")
]
Store = Annotated[
    str, Option("--store", metavar="DIR", help="The folder, or s3://bucket/prefix, that holds the stream.")
]
Stores = Annotated[
    str, Option("--stores", metavar="ROOT", help="The folder, or s3://bucket/prefix, with one store for each stream.")
]
Output = Annotated[str, Option("--output", "-o", metavar="OUT", help="The file to write: .nc, .zarr, .csv or .tsv.")]
OptionalOutput = Annotated[
    str | None, Option("--output", "-o", metavar="OUT", help="The file to write: .nc, .zarr, .csv or .tsv.")
]
Page = Annotated[str, Option("--output", "-o", metavar="REPORT.html", help="The page to write.")]
Json = Annotated[bool, Option("--json", help="Print JSON.")]
Cluster = Annotated[
    str | None, Option("--cluster", metavar="local|ADDRESS", help="Work on a Dask cluster; needs streamst[cluster].")
]

ConfigFile = Annotated[str | None, Option("--config", metavar="FILE", help="Settings in TOML. None are needed.")]
Overrides = Annotated[
    list[str] | None,
    Option("--set", metavar="KEY=VALUE", help="One setting, as a dotted key and a TOML value; may be repeated."),
]

Until = Annotated[
    str | None, Option("--until", metavar="PERIOD", help="The last period to read, such as 1991-06 or 1991-06-15.")
]
Patch = Annotated[
    bool, Option("--patch", help="Correct only the values that the archive holds: its gaps withdraw no logged value.")
]
From = Annotated[str | None, Option("--from", metavar="PERIOD", help="The first period, such as 1991-06.")]
To = Annotated[str | None, Option("--to", metavar="PERIOD", help="The last period, which is included.")]

Quantiles = Annotated[str, Option("--quantiles", metavar="P,P...", help="The probabilities of the quantiles.")]
Draws = Annotated[int, Option("--draws", metavar="N", help="The number of joint draws.")]
Seed = Annotated[int | None, Option("--seed", metavar="S", help="Makes the draws repeatable.")]

At = Annotated[
    str | None,
    Option(
        "--at",
        metavar="SITES",
        help="Answer at other places: a CSV with lat,lon or x,y and any site covariates, or a NetCDF or Zarr grid.",
    ),
]
Regions = Annotated[
    list[str] | None,
    Option(
        "--region",
        metavar="[NAME=]REGION",
        help="Answer with an area mean: SOUTH,NORTH,WEST,EAST (XMIN,XMAX,YMIN,YMAX in a plane), a mask file, all, "
        "nino1+2, nino3, nino3.4 or nino4; may be repeated. A GeoJSON, a shapefile or a labelled mask gives a region "
        "for each feature: FILE:PROPERTY names them, and FILE:PROPERTY=A,B picks some.",
    ),
]

Member = Annotated[
    str | None, Option("--member", metavar="NAME", help="One member's own forecast, in place of the stack's.")
]
TimeFirst = Annotated[bool, Option("--time-first", help="Make time every variable's first dimension, as CDO needs.")]
USUAL_QUANTILES = "0.05,0.5,0.95"

Reading = dict[str, Any]
"""Keywords for `streamst.replay`, `streamst.fit` or `ReadOptions.of`. See `with_reading_flags`."""


def probabilities(text: str) -> tuple[float, ...]:
    try:
        return tuple(float(part) for part in text.split(","))
    except ValueError:
        raise InputError(
            f"--quantiles is {text!r}; give probabilities with commas between them, such as {USUAL_QUANTILES}"
        ) from None


def _reading(
    select: Annotated[
        list[str] | None,
        Option(metavar="DIM=VALUE", help="One level or ensemble member, such as plev=85000; may be repeated."),
    ] = None,
    aggregate: Annotated[
        str | None,
        Option(
            metavar="HOW",
            help="Combine steps into days or months by mean, sum, min or max: daily, monthly:sum, daily:mean,tp=sum.",
        ),
    ] = None,
    sites: Annotated[str | None, Option(metavar="FILE", help="The coordinates of a table's stations.")] = None,
    dates: Annotated[str | None, Option(metavar="dmy|mdy|ymd", help="The order within a table's dates.")] = None,
    decimal: Annotated[str | None, Option(metavar=".|,", help="A table's decimal mark.")] = None,
    missing: Annotated[
        list[str] | None,
        Option(metavar="CODE", help="A number or word that marks a gap, such as 8888; may be repeated."),
    ] = None,
    columns: Annotated[
        str | None,
        Option(metavar="NAME,NAME...", help="The headings of a table with no usable header: year,month,value."),
    ] = None,
) -> Reading:
    """The flags of every command that reads an archive, which settle what its files leave in doubt."""
    chosen: dict[str, str] = {}
    for each in select or []:
        dim, _, value = (part.strip() for part in each.partition("="))
        if not (dim and value):
            raise InputError(f"--select is {each!r}; give a dimension and one of its values, such as plev=85000")
        if chosen.setdefault(dim, value) != value:
            raise InputError(f"--select gives '{dim}' two values; choose one, and use a store for each")
    return {
        "select": chosen,
        "aggregate": aggregate,
        "sites": sites,
        "dates": dates,
        "decimal": decimal,
        "missing": missing,
        "columns": columns,
    }


def with_reading_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Show the flags of `_reading` in place of a command's parameter `reading`. Typer has no groups of options."""
    own, flags = signature(command).parameters, signature(_reading).parameters

    @wraps(command)
    def run(**given: Any) -> None:
        reading = _reading(**{name: given.pop(name) for name in flags})
        command(reading=reading, **given)

    shown = (each for name in own for each in (flags.values() if name == "reading" else [own[name]]))
    run.__signature__ = Signature([each.replace(kind=each.KEYWORD_ONLY) for each in shown])  # type: ignore[attr-defined]
    return run


Over = Annotated[
    str | None,
    Option(metavar="N[:mean|sum]", help="Windows of N periods: totals of rain and means of the rest, unless it says."),
]
Terciles = Annotated[bool, Option("--terciles", help="The chance of below, near and above normal.")]
Normal = Annotated[
    str | None,
    Option(metavar="YEARS", help="The years of the normal, as 1991-2020. By default the latest such thirty."),
]
Above = Annotated[list[str] | None, Option(metavar="V=X", help="The chance that V is above X; may be repeated.")]
Below = Annotated[list[str] | None, Option(metavar="V=X", help="The chance that V is below X; may be repeated.")]
Index = Annotated[Literal["spi"] | None, Option(help="The standardised precipitation index over the window.")]
