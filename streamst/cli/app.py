"""The list of commands."""

from typing import Annotated

import typer

from streamst.cli.archives import explore, inspect, simulate
from streamst.cli.learning import rebuild, replay, retrain
from streamst.cli.models import amortise, fit
from streamst.cli.quality import accept, drop, flags, values
from streamst.cli.queries import forecast, hindcast, smooth, weights
from streamst.cli.services import consume, publish, serve
from streamst.cli.summaries import alerts, report, score, status
from streamst.cli.terminal import say

# Rich's help and errors would box and wrap messages, and read brackets in them as markup.
app = typer.Typer(
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    add_completion=False,
    no_args_is_help=True,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        say(f"streamst {version('streamst')}")
        raise typer.Exit


@app.callback()
def _streamst(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version and exit.")
    ] = False,
) -> None:
    """Streaming Bayesian forecasts for monthly and daily maps of measurements.

    \b
    streamst replay sst.nc --store sst.store
    streamst forecast --store sst.store --horizon 6 -o forecast.nc
    """


_READERS = (status, forecast, hindcast, smooth, score, alerts, flags, values, weights, report)
for command in (
    inspect,
    explore,
    replay,
    rebuild,
    drop,
    accept,
    *_READERS,
    fit,
    retrain,
    simulate,
    publish,
    consume,
    serve,
):
    app.command()(command)
app.add_typer(amortise)
