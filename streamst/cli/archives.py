"""`inspect`, `explore` and `simulate`, which need no store."""

import os
import re
import shlex
from contextlib import suppress
from itertools import chain
from pathlib import Path
from typing import Annotated, Any, Literal

from typer import Option

from streamst.cli import options
from streamst.cli.results import check_destination
from streamst.cli.terminal import progress_bar, say, say_json, suggestion
from streamst.errors import InputError
from streamst.views.wording import counted, table, with_units


@options.with_reading_flags
def inspect(
    archives: options.Archives,
    variables: options.Variables = None,
    *,
    dating: options.Dating = None,
    reading: options.Reading,
    as_json: options.Json = False,
) -> None:
    """Show what is understood of an archive, or how a file of forecasts is dated."""
    from streamst.archives import ReadOptions, open_archive, summarise
    from streamst.archives.files.find import as_source
    from streamst.archives.runs.summary import holds_forecasts, summarise_forecasts

    hints = ReadOptions.of(**reading)
    sources = [as_source(each) for each in archives]
    of_archives = hints.select or hints.aggregate or hints.columns
    verdict = "yes" if dating else "no" if of_archives else holds_forecasts(sources, hints)
    summary, runs = None, None
    if verdict != "yes":
        with (
            suppress(*[InputError] * (verdict == "perhaps")),
            open_archive(sources, variables, options=hints) as archive,
        ):
            summary = summarise(archive)
    if summary is None:
        return _show_forecasts(summarise_forecasts(sources, variables, dating, hints), archives, dating, as_json)
    if verdict == "perhaps":
        with suppress(InputError):
            runs = summarise_forecasts(sources, variables, None, hints)
    if as_json:
        say_json(
            summary | {"notes": archive.notes} | ({key: runs[key] for key in ("dating", "models")} if runs else {})
        )
        return
    rows = [
        (with_units(name, each["units"]), "-" if each["mean"] is None else f"{each['mean']:.6g}", f"{each['finite']:,}")
        for name, each in summary["variables"].items()
    ]
    say(*archive.notes, f"{counted(summary['sites'], 'site')} with data", "")
    say(*table([("variable", "mean", "values"), *rows]), "")
    say(suggestion(*_replay_of(archives, variables, reading)))
    if runs:
        say("", "It can also be read as forecasts.")
        _show_forecasts(runs, archives, None, as_json=False)


def _show_forecasts(summary: dict[str, Any], paths: list[str], dating: str | None, as_json: bool) -> None:
    if as_json:
        say_json(summary)
        return
    names = ", ".join(with_units(name, each["units"]) for name, each in summary["variables"].items())
    say(
        *summary["notes"],
        f"Forecasts of {names} at {counted(summary['sites'], 'site')}, read as {summary['frequency']}.",
    )
    say(*(f"Dating: {each}." for each in summary["dating"]), "")
    rows = [("model", "runs", "first init", "last init", "leads", "the first run is for")]
    for name, each in summary["models"].items():
        spans = (
            " to ".join(map(str, dict.fromkeys([ends[0], ends[-1]])))
            for ends in (each["leads"], each["first_run"]["periods"])
        )
        rows.append((name, f"{each['runs']:,}", each["first"], each["last"], next(spans), next(spans)))
    say(*table(rows), "", "A run's init is the last period of which it may have seen any part.")
    from streamst.archives.errors import without_secrets

    flags = [*(("--forecasts", without_secrets(path)) for path in paths), *([("--dating", dating)] if dating else [])]
    say(suggestion("replay", "OBSERVED", *chain(*flags), "--store", "stream.store"))


@options.with_reading_flags
def explore(
    archives: options.Archives,
    output: options.Page,
    variables: options.Variables = None,
    *,
    reading: options.Reading,
    until: options.Until = None,
) -> None:
    """Draw an archive on one page, and suggest a config.

    The page has maps, Hovmöller diagrams, the variogram and correlations, and needs no network.
    """
    from streamst.archives import ReadOptions, open_archive, write_page
    from streamst.views.explore.page import CONFIG_NAME, page
    from streamst.views.explore.survey import survey

    check_destination(output, *archives, reading["sites"], page=True)
    with (
        open_archive(archives, variables, options=ReadOptions.of(**reading)) as archive,
        progress_bar("Reading") as progress,
    ):
        found = survey(archive, until, progress)
    words = _replay_of(archives, variables, reading)
    write_page(page(found, shlex.join(["streamst", *words, "--config", CONFIG_NAME])), output)
    say(*found.notes, "", f"Wrote {output}; open it in a browser. It ends with a config to paste.")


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
        sites=sites, periods=periods, variables=variables, frequency=frequency, grid=grid, missing=missing, seed=seed
    )
    archives.write_dataset(dataset, output)
    names = ", ".join(map(str, dataset.data_vars))
    say(f"Wrote {output}: {counted(periods, f'{frequency} field')} of {names} at {counted(sites, 'site')}.")
    say(suggestion(*_replay_of([output], None, {})))


def _replay_of(archives: list[str], variables: list[str] | None, reading: options.Reading) -> list[str]:
    """The words of a command that replays these archives, and reads them in the same way."""
    from streamst.archives.errors import without_secrets

    archives = [without_secrets(each) for each in archives]
    flags = [("--var", name) for name in variables or []]
    flags += [("--select", f"{dim}={value}") for dim, value in reading.get("select", {}).items()]
    flags += [("--missing", code) for code in reading.get("missing") or []]
    flags += [(f"--{key}", text) for key, text in reading.items() if key not in ("select", "missing") and text]
    first = Path(os.path.expanduser(archives[0])).absolute()
    stem = (first.stem if os.path.lexists(first) else re.split(r"[*?[]", first.stem)[0].strip("._-")) or "stream"
    return ["replay", *archives, *chain(*flags), "--store", f"{stem}.store"]
