"""The list of commands."""

from collections.abc import Sequence
from importlib import import_module
from typing import Annotated

import typer

from streamst.cli.terminal import say

# Each command and its file, in the order of the help.
COMMANDS = {
    "inspect": "archives",
    "explore": "archives",
    "replay": "learning",
    "rebuild": "learning",
    "copy": "learning",
    "drop": "quality",
    "accept": "quality",
    "status": "summaries",
    "forecast": "queries",
    "hindcast": "queries",
    "smooth": "queries",
    "score": "summaries",
    "alerts": "summaries",
    "flags": "quality",
    "values": "quality",
    "weights": "queries",
    "report": "summaries",
    "fit": "models",
    "retrain": "learning",
    "simulate": "archives",
    "publish": "services",
    "consume": "services",
    "serve": "services",
    "amortise": "models",
}


def app_for(arguments: Sequence[str] = ()) -> typer.Typer:
    """The program with only the command that its arguments begin with, or else with all."""
    # Rich's help and errors would box and wrap messages, and read brackets in them as markup.
    app = typer.Typer(
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
        add_completion=False,
        no_args_is_help=True,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
    )
    app.callback()(_streamst)
    for name in arguments[:1] if arguments and arguments[0] in COMMANDS else COMMANDS:
        command = getattr(import_module(f"streamst.cli.{COMMANDS[name]}"), name)
        if isinstance(command, typer.Typer):
            app.add_typer(command)
        else:
            app.command()(command)
    return app


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        say(f"streamst {version('streamst')}")
        raise typer.Exit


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
