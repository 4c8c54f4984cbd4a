"""`inspect` and `simulate`, which need no store."""

import os
import re
from pathlib import Path
from typing import Annotated, Literal

from typer import Option

from streamst.cli import options, reading
from streamst.cli.terminal import say, say_json
from streamst.cli.wording import counted, suggestion, table, with_units
from streamst.errors import InputError


def inspect(
    archives: options.Archives,
    variables: options.Variables = None,
    select: reading.Select = None,
    aggregate: reading.Aggregate = None,
    sites: reading.Sites = None,
    dates: reading.Dates = None,
    decimal: reading.Decimal = None,
    as_json: options.Json = False,
) -> None:
    """Show what is understood of an archive."""
    from streamst.archives import ReadOptions, open_archive, summarise

    given = reading.keywords(select, aggregate, sites, dates, decimal)
    with open_archive(archives, variables, options=ReadOptions.of(**given)) as archive:
        summary = summarise(archive)
    if as_json:
        say_json(summary | {"notes": archive.notes})
        return
    rows = [
        (with_units(name, each["units"]), "-" if each["mean"] is None else f"{each['mean']:.6g}", f"{each['finite']:,}")
        for name, each in summary["variables"].items()
    ]
    say(*archive.notes, f"{counted(summary['sites'], 'site')} with data", "")
    say(*table([("variable", "mean", "values"), *rows]), "")
    say(suggestion(*replay_of(archives, variables or [], *reading.flags(given))))


def simulate(
    output: Annotated[str, Option("--output", "-o", metavar="ARCHIVE", help="The archive to write: .nc or .zarr.")],
    sites: Annotated[int, Option(metavar="N", help="The number of stations or cells.")] = 100,
    periods: Annotated[int, Option(metavar="N", help="The number of fields, from January 2000.")] = 120,
    variables: Annotated[int, Option(metavar="N", help="The number of variables.")] = 2,
    frequency: Annotated[Literal["monthly", "daily"], Option(help="The length of a period.")] = "monthly",
    grid: Annotated[bool, Option("--grid", help="A regular grid instead of stations.")] = False,
    missing: Annotated[float, Option(metavar="SHARE", help="The share of values dropped at random.")] = 0.0,
    seed: Annotated[int, Option(metavar="S", help="The same seed gives the same archive.")] = 0,
) -> None:
    """Write a made-up archive whose true parameters are known."""
    from streamst import archives
    from streamst.engine.resources import check_memory

    if Path(output).suffix.lower() not in (".nc", ".zarr"):
        raise InputError(f"{output}: an archive is NetCDF or Zarr; end the name with .nc or .zarr")
    archives.check_output(output)
    check_memory(sites * periods * variables, "ask for fewer sites, periods or variables")
    dataset = archives.simulate(
        sites=sites,
        periods=periods,
        variables=variables,
        frequency=frequency,
        grid=grid,
        missing=missing,
        seed=seed,
    )
    archives.write_dataset(dataset, output)
    names = ", ".join(map(str, dataset.data_vars))
    say(f"Wrote {output}: {counted(periods, f'{frequency} field')} of {names} at {counted(sites, 'site')}.")
    say(suggestion(*replay_of([output], [])))


def replay_of(archives: list[str], variables: list[str], *flags: str) -> list[str]:
    """The words of a command that replays these archives."""
    chosen = [word for name in variables for word in ("--var", name)]
    first = Path(os.path.expanduser(archives[0])).absolute()
    stem = (first.stem if os.path.lexists(first) else re.split(r"[*?[]", first.stem)[0].strip("._-")) or "stream"
    return ["replay", *archives, *chosen, *flags, "--store", f"{stem}.store"]
