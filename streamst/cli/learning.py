"""`replay`, `rebuild` and `retrain`, which change what a stored stream has learned."""

import shlex
import time
from typing import TYPE_CHECKING, Annotated, Any

from typer import Exit, Option

import streamst
from streamst.cli import options
from streamst.cli.quality import flags_line
from streamst.cli.terminal import complain, progress_bar, say, suggestion
from streamst.errors import InputError, StreamstError
from streamst.views.wording import alert_count, counted, extent, fit_outcome, listed

if TYPE_CHECKING:
    from streamst.engine.ingest.replay import Intake

_USUAL_HORIZON = {"monthly": 6, "daily": 7}


@options.with_reading_flags
def replay(
    archives: options.OptionalArchives = None,
    store: Annotated[str | None, Option("--store", metavar="DIR", help="The folder that holds the stream.")] = None,
    stores: Annotated[
        str | None, Option("--stores", metavar="ROOT", help="In place of --store: a stream here for each archive.")
    ] = None,
    variables: options.Variables = None,
    *,
    forecasts: options.Forecasts = None,
    predictors: options.Predictors = None,
    dating: options.Dating = None,
    reading: options.Reading,
    until: options.Until = None,
    patch: options.Patch = False,
    config: options.ConfigFile = None,
    overrides: options.Overrides = None,
    cluster: options.Cluster = None,
) -> None:
    """Learn from the fields of an archive, one by one.

    The store is made if it is missing. Fields that it already holds are skipped, so the same command carries on
    after an interruption, or when the archive has grown. An existing store takes --forecasts and --predictors with
    no archive.
    """
    from streamst.engine.config import read_config

    settings = read_config(config, overrides or []) if config is not None or overrides else None
    asked: dict[str, Any] = {"variables": variables, "until": until, "config": settings, "cluster": cluster}
    asked |= {**reading, "patch": patch, "forecasts": forecasts, "predictors": predictors, "dating": dating}
    if (store is None) == (stores is None):
        raise InputError("give --store DIR for one stream, or --stores ROOT for a stream from each archive")
    if store is None:
        if not archives:
            raise InputError("--stores makes a stream of each archive, and none was given; name some, or use --store")
        return _replay_each(archives, str(stores), asked)
    started = time.perf_counter()
    with progress_bar("Replaying") as progress:
        stream = streamst.replay(archives or None, store, progress=progress, **asked)
    seconds = time.perf_counter() - started
    intake, status = stream.last_intake, stream.status()

    say(*intake.notes, f"members, with {status['weighting']} weights:", *(f"  {name}" for name in status["members"]))
    counts = [counted(intake.new, "new field")]
    counts += [f"{intake.revised:,} revised"] if intake.revised else []
    counts += [f"{intake.skipped:,} already stored"] if intake.skipped else []
    say("", f"Replayed in {seconds:.1f} s: {', '.join(counts)}.", *_amendments(intake))
    say(f"{store} holds {extent(status)}.")
    say(flags_line(intake.flagged, status["quality"]["mode"], store))
    raised = stream.alerts()
    listing = f"; list them with: {shlex.join(['streamst', 'alerts', '--store', store])}" if raised else "."
    say(f"{alert_count(raised)} so far{listing}")
    horizon = str(_USUAL_HORIZON[status["frequency"]])
    say(suggestion("forecast", "--store", store, "--horizon", horizon, "-o", "forecast.nc"))


def rebuild(store: options.Store, config: options.ConfigFile = None, overrides: options.Overrides = None) -> None:
    """Learn a store's whole log again, under a changed config.

    --set changes single keys. With --config, the file is the whole of the new config. With neither, the state is
    only worked out again, as is wise after an upgrade. Readers see the old state until the new one is whole.
    """
    from streamst.engine.config import Config, differences, parse_config, read_config

    stream = streamst.open_stream(store)
    before, started = stream.config, time.perf_counter()
    settings = parse_config(None, overrides or []) if config is None else Config(**read_config(config, overrides or []))
    with progress_bar("Rebuilding") as progress:
        stream.rebuild(settings, progress=progress)
    changes = [
        f"{key} is now {new!r}, and was {old!r}" for key, (old, new) in differences(before, stream.config).items()
    ]
    say(*changes or ["The config is as it was."])
    say(f"Rebuilt in {time.perf_counter() - started:.1f} s. {store} holds {extent(stream.status())}.")


def copy(
    store: options.Store,
    output: Annotated[str, Option("--output", "-o", metavar="DIR", help="A new folder, or s3://bucket/prefix.")],
) -> None:
    """Copy a store's last commit, from a folder or a bucket to either. It may be written meanwhile."""
    from streamst.store import copy_store

    say(f"Copied {store} to {output}: {copy_store(store, output) / 1e6:,.1f} MB.")


def retrain(
    store: options.Store,
    model: Annotated[str | None, Option("--model", metavar="MODEL", help="By default, each one in turn.")] = None,
) -> None:
    """Refit the models of the stream's [[retrain]] now.

    If a consumer holds the store, it is asked to. The exit status is 1 if a fit is not promoted.
    """
    attempts = streamst.open_stream(store).retrain(model)
    if not attempts:
        say(f"Another process holds {store}, so a request is left there. A consumer takes it up; see `status`.")
    for attempt in attempts:
        say(f"{attempt['model']}: {fit_outcome(attempt)}")
    if any(attempt["effect"] is None for attempt in attempts):
        raise Exit(1)


def _replay_each(archives: list[str], root: str, asked: dict[str, Any]) -> None:
    from streamst.engine.replay_many import replay_each

    errors = []
    for name, result in replay_each(archives, root, **asked):
        if isinstance(result, StreamstError):
            errors.append(result)
            complain(f"{name}: {result}")
        else:
            say(f"{name}: {counted(result['new'], 'new field')}; it holds {extent(result)}.")
            for warning in result["warnings"]:
                say(f"{name}: {warning}")
            store = f"{root.rstrip('/')}/{name}"
            say(f"  {flags_line(result['flagged'], result['quality']['mode'], store)}")
    if errors:
        raise type(errors[0])(f"{counted(len(errors), 'archive')} could not be replayed; the others are stored")


def _amendments(intake: "Intake") -> list[str]:
    lines = []
    if intake.new_runs or intake.revised_runs or intake.skipped_runs:
        lines.append(
            f"Forecasts: {counted(intake.new_runs, 'new run')}, {intake.revised_runs:,} revised, "
            f"{intake.skipped_runs:,} already stored."
        )
    if intake.predictor_periods:
        lines.append(f"Predictors: {counted(intake.predictor_periods, 'period')} new or revised.")
    if intake.revised_periods:
        lines.append(f"Revised: {listed(intake.revised_periods)}.")
    if intake.late_periods:
        lines.append(f"Came late: {listed(intake.late_periods)}.")
    if intake.joined:
        lines.append(f"{counted(len(intake.joined), 'station')} joined: {listed(intake.joined)}.")
    return lines
