"""`forecast` and `hindcast`, which write predictive distributions."""

from typing import Annotated

from typer import Option

from streamst.cli import options
from streamst.cli.results import check_destination, write_result
from streamst.cli.terminal import progress_bar


def forecast(
    store: options.Store,
    output: options.Output,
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
) -> None:
    """Forecast the periods after the last one in a store."""
    import streamst

    levels = options.probabilities(quantiles)
    check_destination(output, inputs=[*(future or []), *options.files_of(at, regions)])
    stream = streamst.open_stream(store)
    result = stream.forecast(
        horizon,
        at=at,
        region=regions or None,
        quantiles=levels,
        draws=draws,
        seed=seed,
        future=future or None,
        member=member,
    )
    write_result(result, output)


def hindcast(
    store: options.Store,
    output: options.Output,
    lead: Annotated[int, Option(metavar="L", help="How many periods earlier each forecast was made.")] = 1,
    start: options.From = None,
    end: options.To = None,
    quantiles: options.Quantiles = options.USUAL_QUANTILES,
    member: options.Member = None,
) -> None:
    """Write the forecast that stood before each past period."""
    import streamst

    levels = options.probabilities(quantiles)
    check_destination(output)
    stream = streamst.open_stream(store)
    with progress_bar("Hindcasting") as progress:
        result = stream.hindcast(lead, start=start, end=end, quantiles=levels, member=member, progress=progress)
    write_result(result, output)
