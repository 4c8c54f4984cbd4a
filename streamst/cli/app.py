"""The list of commands."""

from typing import Annotated

import typer

from streamst.cli.alerts import alerts
from streamst.cli.amortise import amortise
from streamst.cli.archives import inspect, simulate
from streamst.cli.explore import explore
from streamst.cli.fit import fit
from streamst.cli.forecasts import forecast, hindcast
from streamst.cli.kafka import consume, publish
from streamst.cli.replay import rebuild, replay
from streamst.cli.report import report
from streamst.cli.retrain import retrain
from streamst.cli.score import score
from streamst.cli.serve import serve
from streamst.cli.smooth import smooth
from streamst.cli.status import status
from streamst.cli.terminal import say
from streamst.cli.weights import weights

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


_READERS = (status, forecast, hindcast, smooth, score, alerts, weights, report)
for command in (inspect, explore, replay, rebuild, *_READERS, fit, retrain, simulate, publish, consume, serve):
    app.command()(command)
app.add_typer(amortise)
