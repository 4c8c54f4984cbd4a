"""The options of every command that reads an archive, which settle what its files leave in doubt."""

from typing import Annotated, Any

from typer import Option

from streamst.errors import InputError

Select = Annotated[
    list[str] | None,
    Option(
        "--select",
        metavar="DIM=VALUE",
        help="One level or ensemble member, such as plev=85000; may be repeated.",
    ),
]
Aggregate = Annotated[
    str | None,
    Option(
        "--aggregate",
        metavar="HOW",
        help="Combine steps into days or months by mean, sum, min or max: daily, monthly:sum, daily:mean,tp=sum.",
    ),
]
Sites = Annotated[str | None, Option("--sites", metavar="FILE", help="The coordinates of a table's stations.")]
Dates = Annotated[str | None, Option("--dates", metavar="dmy|mdy|ymd", help="The order within a table's dates.")]
Decimal = Annotated[str | None, Option("--decimal", metavar=".|,", help="A table's decimal mark.")]


def keywords(
    select: list[str] | None, aggregate: str | None, sites: str | None, dates: str | None, decimal: str | None
) -> dict[str, Any]:
    """The options as keywords for `streamst.replay`, `streamst.fit` or `ReadOptions.of`."""
    chosen: dict[str, str] = {}
    for each in select or []:
        dim, _, value = (part.strip() for part in each.partition("="))
        if not (dim and value):
            raise InputError(f"--select is {each!r}; give a dimension and one of its values, such as plev=85000")
        if chosen.setdefault(dim, value) != value:
            raise InputError(f"--select gives '{dim}' two values; choose one, and use a store for each")
    return {"select": chosen, "aggregate": aggregate, "sites": sites, "dates": dates, "decimal": decimal}


def flags(given: dict[str, Any]) -> list[str]:
    """The words that give those keywords again, for a command that is suggested."""
    words = [word for dim, value in given["select"].items() for word in ("--select", f"{dim}={value}")]
    return words + [word for key, text in given.items() if key != "select" and text for word in (f"--{key}", text)]
