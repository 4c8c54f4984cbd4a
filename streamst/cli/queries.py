"""`forecast`, `hindcast`, `smooth` and `weights`, which write a stream's answer to a file."""

from pathlib import Path
from typing import Annotated, Literal

from typer import Option

import streamst
from streamst.cli import options
from streamst.cli.results import check_destination, check_picture, write_picture, write_result
from streamst.cli.terminal import progress_bar
from streamst.errors import InputError

# Whether each extra has a value for each time and site, which is what a row of CSV is.
_FITS_A_TABLE = {"coefficients": False, "latent": True, "sigma": False}


def forecast(
    store: options.Store,
    output: options.OptionalOutput = None,
    horizon: Annotated[int, Option(metavar="K", help="The number of periods to forecast.")] = 1,
    at: options.At = None,
    regions: options.Regions = None,
    quantiles: options.Quantiles = options.USUAL_QUANTILES,
    draws: options.Draws = 0,
    seed: options.Seed = None,
    future: Annotated[
        list[str] | None,
        Option(metavar="ARCHIVE", help="Future values of the variables that are covariates; may be repeated."),
    ] = None,
    member: options.Member = None,
    over: options.Over = None,
    terciles: options.Terciles = False,
    normal: options.Normal = None,
    above: options.Above = None,
    below: options.Below = None,
    index: options.Index = None,
    picture: Annotated[
        str | None,
        Option("--map", metavar="PICTURE", help="Draw the first window's terciles and thresholds: .png, .svg or .pdf."),
    ] = None,
    time_first: options.TimeFirst = False,
) -> None:
    """Forecast the periods after the last one in a store."""
    levels = options.probabilities(quantiles)
    if output is None and picture is None:
        raise InputError("there is nowhere to write the forecast; give --output (-o) a file, or --map a picture")
    if output is not None:
        check_destination(output, *(future or []), at, *_mask_files(regions))
    drawn = None if picture is None else _checked_map(picture, bool(terciles or above or below), bool(at or member))
    stream = streamst.open_stream(store)
    with progress_bar("Recalling past errors") as progress:
        result = stream.forecast(
            horizon,
            at=at,
            region=regions or None,
            quantiles=levels,
            draws=draws,
            seed=seed,
            future=future or None,
            member=member,
            over=over,
            terciles=terciles,
            normal=normal,
            above=above,
            below=below,
            index=index,
            progress=progress,
        )
    if output is not None:
        write_result(result, output, time_first)
    if drawn:
        from streamst.views.bulletin import Asked
        from streamst.views.report.plots import outlook_maps

        asked = Asked(terciles, over, normal, above, below, regions or None, made=result)
        with progress_bar("Verifying") as progress:
            figure = outlook_maps(stream, asked, progress)
        write_picture(figure, drawn)


def hindcast(
    store: options.Store,
    output: options.Output,
    lead: Annotated[int, Option(metavar="L", help="How many periods earlier each forecast was made.")] = 1,
    start: options.From = None,
    end: options.To = None,
    quantiles: options.Quantiles = options.USUAL_QUANTILES,
    member: options.Member = None,
    regions: options.Regions = None,
    draws: options.Draws = 0,
    seed: options.Seed = None,
    over: options.Over = None,
    terciles: options.Terciles = False,
    normal: options.Normal = None,
    above: options.Above = None,
    below: options.Below = None,
    index: options.Index = None,
    time_first: options.TimeFirst = False,
) -> None:
    """Write the forecast that stood before each past period."""
    levels = options.probabilities(quantiles)
    check_destination(output, *_mask_files(regions))
    stream = streamst.open_stream(store)
    with progress_bar("Hindcasting") as progress:
        result = stream.hindcast(
            lead,
            start=start,
            end=end,
            quantiles=levels,
            member=member,
            region=regions or None,
            draws=draws,
            seed=seed,
            over=over,
            terciles=terciles,
            normal=normal,
            above=above,
            below=below,
            index=index,
            progress=progress,
        )
    write_result(result, output, time_first)


def smooth(
    store: options.Store,
    output: options.Output,
    start: options.From = None,
    end: options.To = None,
    at: options.At = None,
    regions: options.Regions = None,
    noise: Annotated[bool, Option("--noise", help="What an instrument would have read, noise included.")] = False,
    quantiles: options.Quantiles = options.USUAL_QUANTILES,
    draws: options.Draws = 0,
    seed: options.Seed = None,
    candidate: Annotated[
        Literal["path", "step"],
        Option(help="Whether a draw keeps one candidate along its path, or picks one at each step."),
    ] = "path",
    include: Annotated[
        list[str] | None, Option(metavar="EXTRA,EXTRA...", help=f"Also write any of {', '.join(_FITS_A_TABLE)}.")
    ] = None,
    time_first: options.TimeFirst = False,
) -> None:
    """Estimate past fields, gaps and new places included."""
    levels, extras = options.probabilities(quantiles), _extras(include or [], output)
    check_destination(output, at, *_mask_files(regions))
    stream = streamst.open_stream(store)
    with progress_bar("Smoothing") as progress:
        result = stream.smooth(
            start,
            end,
            at=at,
            region=regions or None,
            noise=noise,
            quantiles=levels,
            draws=draws,
            seed=seed,
            candidate=candidate,
            include=extras,
            progress=progress,
        )
    write_result(result, output, time_first)


def weights(store: options.Store, output: options.Output) -> None:
    """Write the history of the weights, and of alpha and range."""
    check_destination(output)
    write_result(streamst.open_stream(store).weights(), output)


def _mask_files(regions: list[str] | None) -> list[str]:
    """The paths that --region may name."""
    from streamst.archives.targets.regions import files_named

    return [path for spec in regions or [] for path in files_named(spec)]


def _checked_map(picture: str, chances: bool, elsewhere: bool) -> Path:
    if not chances:
        raise InputError("--map draws chances; add --terciles, --above or --below")
    if elsewhere:
        raise InputError("--map draws the stack's forecast at the stream's own sites; leave out --at and --member")
    return check_picture(picture, "--map")


def _extras(given: list[str], output: str) -> tuple[str, ...]:
    extras = tuple(dict.fromkeys(word.strip().lower() for each in given for word in each.split(",") if word.strip()))
    for extra in extras:
        if extra not in _FITS_A_TABLE:
            raise InputError(f"--include has {extra!r}; choose among {', '.join(_FITS_A_TABLE)}")
        if Path(output).suffix.lower() == ".csv" and not _FITS_A_TABLE[extra]:
            raise InputError(
                f"{output}: CSV has a row for each time and site, and cannot hold {extra}; "
                "write .nc or .zarr, or leave it out of --include"
            )
    return extras
