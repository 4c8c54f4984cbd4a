"""`amortise train` and `amortise forecast`: a network that imitates DYNBPS."""

import time
from typing import Annotated

from typer import Option, Typer

import streamst
from streamst.cli import options
from streamst.cli.results import check_destination, write_result
from streamst.cli.terminal import progress_bar, say
from streamst.views.wording import table

amortise = Typer(name="amortise", help="Train a network to imitate DYNBPS, and forecast with it.", no_args_is_help=True)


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
