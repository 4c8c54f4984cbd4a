"""`publish` and `consume`, the two ends of a Kafka topic, and `serve`, which answers queries over HTTP."""

import logging
import math
import os
import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Annotated, Literal

from typer import Option

from streamst.cli import options
from streamst.cli.terminal import progress_bar, say, suggestion
from streamst.errors import InputError
from streamst.views.wording import counted

Bootstrap = Annotated[str, Option("--bootstrap", metavar="HOST:PORT", help="A broker, or several with commas.")]
Topic = Annotated[str, Option("--topic", metavar="T", help="The topic that carries the fields.")]
Client = Annotated[
    list[str] | None,
    Option(
        "--kafka",
        metavar="KEY=VALUE",
        help="A kafka-python setting, such as security_protocol=SASL_SSL; may be repeated. Passwords come only from "
        "the environment, as STREAMST_KAFKA_SASL_PLAIN_PASSWORD or STREAMST_KAFKA_SSL_PASSWORD.",
    ),
]


@options.with_reading_flags
def publish(
    archives: options.OptionalArchives = None,
    *,
    bootstrap: Bootstrap,
    topic: Topic,
    stream: Annotated[str, Option(metavar="NAME", help="The stream's name, and its store's.")] = "default",
    variables: options.Variables = None,
    forecasts: options.Forecasts = None,
    predictors: options.Predictors = None,
    dating: options.Dating = None,
    like: Annotated[
        str | None,
        Option(metavar="PATH", help="With no archive: the stream's store, or a file of its fields, to regrid runs to."),
    ] = None,
    reading: options.Reading,
    start: options.From = None,
    until: options.Until = None,
    patch: options.Patch = False,
    pace: Annotated[float, Option(metavar="SECONDS", help="The time between fields.")] = 0.0,
    form: Annotated[Literal["binary", "json"], Option(help="The form of the messages.")] = "binary",
    frequency: Annotated[
        Literal["monthly", "daily"] | None, Option(help="Needed only where the times leave it open.")
    ] = None,
    partitions: Annotated[int, Option(metavar="N", min=1, help="For a topic that is made.")] = 4,
    client: Client = None,
) -> None:
    """Send an archive's fields, and any forecasts and predictors, to a Kafka topic.

    The topic is made if it is missing. Sending a field twice does no harm.
    """
    from streamst.archives import Archive, ReadOptions, open_archive
    from streamst.engine.ingest.outside import OutsideSources
    from streamst.engine.stream import log_of, open_stream
    from streamst.fields import Schema
    from streamst.service.kafka.clients import Cluster
    from streamst.service.kafka.producer import publish_archive
    from streamst.store import names_store

    _check_seconds({"--pace": pace})
    cluster = Cluster.of(bootstrap, client or [], os.environ)
    hints = ReadOptions.of(**reading)
    outside = OutsideSources(forecasts, predictors, dating)
    if archives and like:
        raise InputError("--like stands in the place of an archive; give only one of them")
    if not (archives or (like and outside)):
        raise InputError(
            "no archive was given; name one, or to send only --forecasts or --predictors, give the stream's store "
            "or a file of its fields as --like"
        )
    with ExitStack() as stack:
        source: Archive | Schema
        if like and names_store(like):
            source, notes = log_of(open_stream(like)).schema, []
        else:
            archive = open_archive(archives or [str(like)], variables or None, frequency=frequency, options=hints)
            stack.enter_context(archive)
            source, notes = archive.schema if like else archive, archive.notes
        progress = stack.enter_context(progress_bar("Sending"))
        sent = publish_archive(
            source, cluster, topic, stream, (start, until), form, pace, partitions, progress, patch, outside, hints
        )
    parts = [f"{counted(sent.fields, 'field')}, {sent.first} to {sent.last}"] if sent.fields else []
    parts += [counted(sent.runs, "run")] if forecasts else []
    parts += [f"{counted(sent.predictor_periods, 'period')} of predictors"] if predictors else []
    say(
        *notes,
        *sent.notes,
        f"Sent {', and '.join(parts)}, to {topic} as the stream '{stream}' "
        f"({counted(sent.messages, 'message')}, {sent.size / 1e6:,.2f} MB).",
        suggestion("consume", "--bootstrap", bootstrap, "--topic", topic, "--stores", "stores"),
    )


def consume(
    bootstrap: Bootstrap,
    topic: Topic,
    stores: options.Stores,
    group: Annotated[str | None, Option(metavar="G", help="The consumer group; streamst.T.")] = None,
    config: options.ConfigFile = None,
    overrides: options.Overrides = None,
    exit_when_idle: Annotated[
        float | None,
        Option(
            metavar="SECONDS",
            help="Stop when all is read and nothing has come for this long. Unfinished fields are taken with gaps.",
        ),
    ] = None,
    wait: Annotated[float, Option(metavar="SECONDS", help="How long a field waits for its missing shards.")] = 600.0,
    alerts_topic: Annotated[str | None, Option(metavar="T", help="By default, T.alerts.")] = None,
    dead_letter_topic: Annotated[str | None, Option(metavar="T", help="By default, T.dead-letters.")] = None,
    webhook: Annotated[
        str | None,
        Option(
            metavar="URL",
            envvar="STREAMST_WEBHOOK",
            help="POST each alert here too. Give a URL that is secret as STREAMST_WEBHOOK, and any bearer token as "
            "STREAMST_WEBHOOK_TOKEN.",
        ),
    ] = None,
    metrics_port: Annotated[
        int | None, Option(metavar="N", min=1, max=65535, help="Serve Prometheus metrics, and /health, on this port.")
    ] = None,
    metrics_host: Annotated[
        str, Option(metavar="H", help="The address for --metrics-port; in a container, 0.0.0.0.")
    ] = "127.0.0.1",
    client: Client = None,
) -> None:
    """Learn from the fields, forecasts and predictors on a Kafka topic, until stopped.

    Each stream is kept in ROOT/NAME. After a stop or a crash, the same command carries on.
    """
    from streamst.engine.config import given_keys, read_config
    from streamst.service.kafka.clients import Cluster, Settings
    from streamst.service.kafka.consumer import run
    from streamst.service.kafka.health import deadline_after
    from streamst.store import locate

    _check_seconds({"--exit-when-idle": exit_when_idle, "--wait": wait})
    settings = Settings(
        cluster=Cluster.of(bootstrap, client or [], os.environ),
        topic=topic,
        root=locate(stores),
        group=group or f"streamst.{topic}",
        alerts_topic=alerts_topic or f"{topic}.alerts",
        dead_letter_topic=dead_letter_topic or f"{topic}.dead-letters",
        given=given_keys(read_config(config, overrides or [])),
        exit_when_idle=exit_when_idle,
        wait_seconds=wait,
        webhook=webhook,
        webhook_token=os.environ.get("STREAMST_WEBHOOK_TOKEN"),
        metrics_port=metrics_port,
        metrics_host=metrics_host,
    )
    logging.getLogger("streamst.service.kafka").setLevel(logging.INFO)
    with _stop_on_signals() as stop, deadline_after(stop):
        tally = run(settings, stop)
    say(
        f"Read {counted(tally.messages, 'message')}: {counted(tally.steps, 'step')}, "
        f"{counted(tally.alerts, 'alert')} sent, {counted(tally.dead_letters, 'dead letter')}."
    )
    if tally.set_aside:
        raise InputError(f"streams were set aside: {'; '.join(f'{k} ({v})' for k, v in tally.set_aside.items())}")


def serve(
    stores: options.Stores,
    host: Annotated[
        str, Option(metavar="H", help="The address to listen on. Any but loopback needs STREAMST_TOKEN.")
    ] = "127.0.0.1",
    port: Annotated[int, Option(metavar="N", min=0, max=65535, help="0 takes any that is free.")] = 8000,
) -> None:
    """Answer queries over HTTP, until stopped.

    The server only reads, and answers from each store's latest commit. If STREAMST_TOKEN is set, clients must send
    it as a bearer token.
    """
    from streamst.service.http import server

    def ready(url: str, names: list[str]) -> None:
        say(f"Serving {counted(len(names), 'stream')} at {url}/, the dashboard; /openapi.json lists the routes.")

    server.serve(stores, host, port, os.environ.get("STREAMST_TOKEN"), ready)


def _check_seconds(given: dict[str, float | None]) -> None:
    for flag, seconds in given.items():
        if seconds is not None and not 0 <= seconds < math.inf:
            raise InputError(f"{flag} is {seconds}; give a number of seconds, 0 or more")


@contextmanager
def _stop_on_signals() -> Iterator[threading.Event]:
    """The first signal asks for a clean stop. A second ends the process at once, which loses nothing either."""
    stop, numbers = threading.Event(), (signal.SIGTERM, signal.SIGINT)

    def ask(*_: object) -> None:
        for number in numbers:
            signal.signal(number, signal.SIG_DFL)
        stop.set()

    before = [signal.signal(number, ask) for number in numbers]
    try:
        yield stop
    finally:
        for number, handler in zip(numbers, before, strict=True):
            signal.signal(number, handler)
