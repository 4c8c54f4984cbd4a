"""`fit`, which runs a batch model by MCMC, and `amortise`, whose network imitates DYNBPS. Neither writes a store."""

import os
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option, Typer

import streamst
from streamst.cli import options
from streamst.cli.results import check_destination, check_picture, write_picture, write_result
from streamst.cli.terminal import progress_bar, say
from streamst.errors import InputError
from streamst.views.wording import counted, table

if TYPE_CHECKING:
    import xarray as xr

_DRAWN = ("harmonics", "mv-stdm")
amortise = Typer(name="amortise", help="Train a network to imitate DYNBPS, and forecast with it.", no_args_is_help=True)


@options.with_reading_flags
def fit(
    model: Annotated[str, Argument(metavar="MODEL", help="predictive-process, harmonics or mv-stdm.")],
    archives: Annotated[list[str], Argument(metavar="ARCHIVE...", help="Archives, or one store, whose log is read.")],
    output: options.Output,
    variables: options.Variables = None,
    *,
    reading: options.Reading,
    start: options.From = None,
    until: options.Until = None,
    config: options.ConfigFile = None,
    overrides: options.Overrides = None,
    at: options.At = None,
    knots: Annotated[str | None, Option(metavar="SITES", help="Your own knots: a CSV with lat,lon or x,y.")] = None,
    horizon: Annotated[int, Option(metavar="K", help="Also forecast so many periods.")] = 0,
    quantiles: options.Quantiles = options.USUAL_QUANTILES,
    maps: Annotated[
        str | None, Option(metavar="PICTURE", help="Also draw the model's maps: .png, .svg or .pdf.")
    ] = None,
    workers: Annotated[int | None, Option(metavar="N", help="Chains to run at once. By default, one a core.")] = None,
    cluster: options.Cluster = None,
) -> None:
    """Fit a batch model by MCMC.

    Until it ends, the chains are kept in OUT.checkpoints, so the same command carries on after an interruption.
    """
    from streamst.batch.chains import discard
    from streamst.engine.config import read_config

    check_destination(output, *archives, at, knots, reading["sites"])
    picture = None if maps is None else _checked_picture(maps, model)
    target, started = Path(os.path.expanduser(output)), time.perf_counter()
    folder = target.with_name(f"{target.name}.checkpoints")
    with progress_bar("Sampling") as progress:
        tree = streamst.fit(
            model,
            archives,
            variables=variables,
            start=start,
            until=until,
            config=read_config(config, overrides or []),
            at=at,
            knots=knots,
            horizon=horizon,
            quantiles=options.probabilities(quantiles),
            workers=workers,
            cluster=cluster,
            checkpoints=folder,
            progress=progress,
            **reading,
        )
    say(*tree.attrs["notes"].splitlines(), "", *_diagnostics(tree["posterior"].dataset, time.perf_counter() - started))
    say("", *tree.attrs.get("summary", "").splitlines())
    write_result(tree, output)
    if target.suffix.lower() == ".csv":
        say("CSV holds the fitted values alone; write .nc or .zarr to keep the draws.")
    if picture:
        _draw(tree, picture)
    discard(folder)


def _diagnostics(posterior: "xr.Dataset", seconds: float) -> list[str]:
    rows = [("parameter", "worst R-hat", "least bulk ESS", "least tail ESS")]
    for name, each in posterior.items():
        found = each.attrs
        rows.append((str(name), f"{found['r_hat']:.3f}", f"{found['ess_bulk']:,.0f}", f"{found['ess_tail']:,.0f}"))
    chains, draws = counted(posterior.sizes["chain"], "chain"), counted(posterior.sizes["draw"], "draw")
    return [f"Kept {chains} of {draws} in {seconds:.0f} s.", *table(rows)]


def _checked_picture(maps: str, model: str) -> Path:
    if model not in _DRAWN:
        raise InputError(f"--maps is for {' and '.join(_DRAWN)}, not {model}; leave it out")
    return check_picture(maps, "--maps")


def _draw(tree: "xr.DataTree", path: Path) -> None:
    from streamst.views.fits import draw

    write_picture(draw(tree), path)


@amortise.command()
@options.with_reading_flags
def train(
    archives: options.Archives,
    output: Annotated[str, Option("--output", "-o", metavar="NETWORK", help="The file to write: .npz.")],
    variables: options.Variables = None,
    *,
    reading: options.Reading,
    until: options.Until = None,
    config: options.ConfigFile = None,
    overrides: options.Overrides = None,
    window: Annotated[int, Option(metavar="N", help="The periods that a forecast is made from.")] = 10,
    quantiles: options.Quantiles = "0.025,0.5,0.975",
    simulations: Annotated[int, Option(metavar="N", help="More take longer, and teach it better.")] = 500,
    seed: Annotated[int, Option(metavar="S", help="The same seed gives the same network.")] = 0,
) -> None:
    """Train a network for an archive's sites and variables. Needs streamst[amortised]."""
    from streamst.amortised.network import check_path
    from streamst.engine.config import read_config

    check_path(output)
    started = time.perf_counter()
    with progress_bar("Training") as progress:
        network = streamst.amortise(
            archives,
            variables=variables,
            until=until,
            config=read_config(config, overrides or []),
            window=window,
            quantiles=options.probabilities(quantiles),
            simulations=simulations,
            seed=seed,
            progress=progress,
            **reading,
        )
    network.save(output)
    rows = [(source, *(f"{error:.3f}" for error in each.values())) for source, each in network.errors.items()]
    say(
        f"Trained in {time.perf_counter() - started:.0f} s. Its rms distance from the exact quantiles, in exact sds:",
        *table([("windows held out", "reading", "latent"), *rows]),
        f"Wrote {output}.",
    )


@amortise.command()
@options.with_reading_flags
def forecast(
    archives: options.Archives,
    network: Annotated[str, Option("--network", metavar="NETWORK", help="A file from `amortise train`.")],
    output: options.Output,
    *,
    reading: options.Reading,
    until: options.Until = None,
) -> None:
    """Forecast the next period from an archive's latest window."""
    check_destination(output, *archives, network, reading["sites"])
    write_result(streamst.open_network(network).forecast(archives, until=until, **reading), output)
