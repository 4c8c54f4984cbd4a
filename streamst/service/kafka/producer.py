"""Sending an archive, and outside forecasts and predictors, to a topic."""

import time
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from kafka.errors import KafkaError

from streamst.archives import Archive, ReadOptions
from streamst.engine.config import Config
from streamst.engine.ingest.outside import OutsideInputs, OutsideSources
from streamst.errors import InputError, WriteError
from streamst.fields import Field, Run, Schema
from streamst.fields.limits import check_periods
from streamst.maths.arrays import Array
from streamst.service.kafka.clients import Cluster, check_topic, quiet_clients
from streamst.service.messages.codec import encode_domain, encode_field, encode_predictors, encode_run, stream_name
from streamst.service.messages.framing import BadMessage

# The producer has no limit of its own on what it holds.
_BYTES_IN_FLIGHT = 16 * 2**20
# The domain is repeated well within what a consumer keeps while it waits for one, and adds at most a tenth to a topic.
_REPEAT_BYTES, _REPEAT_RATIO, _REPEAT_SECONDS = 16 * 2**20, 10, 300.0


@dataclass
class Sent:
    first: str
    last: str
    fields: int = 0
    messages: int = 0
    size: int = 0
    runs: int = 0
    predictor_periods: int = 0
    notes: tuple[str, ...] = ()


def publish_archive(
    archive: Archive | Schema,
    cluster: Cluster,
    topic: str,
    stream: str = "default",
    span: tuple[str | None, str | None] = (None, None),
    form: Literal["binary", "json"] = "binary",
    pace: float = 0.0,
    partitions: int = 4,
    progress: Callable[[int, int], None] | None = None,
    patch: bool = False,
    outside: OutsideSources | None = None,
    options: ReadOptions | None = None,
) -> Sent:
    """Send the domain and then all that is within `span`, and return once the broker has acknowledged it.

    With a schema in the archive's place there are no fields, and it gives the sites and units for the runs.
    """
    check_topic(topic)
    schema = archive if isinstance(archive, Schema) else archive.schema
    calendar, (start, until) = schema.calendar, span
    bounds = (
        -np.inf if start is None else calendar.parse(start),
        np.inf if until is None else calendar.parse(until, end=True),
    )
    periods = np.empty(0, int) if isinstance(archive, Schema) else _periods(archive, *bounds)
    try:
        key, domain = stream_name(stream.encode(errors="replace")).encode(), encode_domain(schema, form, patch=patch)
    except BadMessage as error:
        raise InputError(str(error)) from None
    sent = Sent(calendar.label(int(periods[0])), calendar.label(int(periods[-1]))) if periods.size else Sent("", "")

    def fields() -> Iterator[tuple[Field, frozenset[int]]]:
        if not isinstance(archive, Schema):
            yield from ((field, archive.preliminary(field.period)) for field in archive.fields(periods))

    def others(inputs: OutsideInputs, last: float) -> Iterator[bytes]:
        for item in inputs.until(last):
            if isinstance(item, Run):
                yield from encode_run(schema, item, form)
                sent.runs += 1
            else:
                yield encode_predictors(schema, *item, form)
                sent.predictor_periods += 1

    def messages(inputs: OutsideInputs) -> Iterator[bytes]:
        began = time.monotonic()
        for field, preliminary in fields():
            if pace:
                time.sleep(max(0.0, began + sent.fields * pace - time.monotonic()))
            # Before their period's field, so that its step is taken once. The first field must make the log for them.
            yield from others(inputs, field.period if sent.fields else -np.inf)
            yield from encode_field(schema, field, form, patch=patch, preliminary=preliminary)
            sent.fields += 1
            if progress:
                progress(sent.fields, periods.size)
        yield from others(inputs, np.inf)

    # A message cannot be taken back, so a fault late in a file must show before the first is sent.
    deque(fields(), maxlen=0)
    with OutsideInputs(outside or OutsideSources(), schema, Config(), options or ReadOptions(), bounds) as inputs:
        sent.notes = tuple(dict.fromkeys(inputs.notes))
        _publish(cluster, topic, partitions, key, with_domain(domain, messages(inputs)), sent)
    return sent


def with_domain(domain: bytes, messages: Iterator[bytes]) -> Iterator[bytes]:
    """The messages, with their domain before, among and after them: whatever retention leaves is followed by it."""
    yield domain
    size, sent_at = 0, time.monotonic()
    for message in messages:
        if size >= max(_REPEAT_BYTES, _REPEAT_RATIO * len(domain)) or time.monotonic() - sent_at >= _REPEAT_SECONDS:
            yield domain
            size, sent_at = 0, time.monotonic()
        yield message
        size += len(message)
    yield domain


def _periods(archive: Archive, start: float, until: float) -> Array:
    calendar, periods = archive.schema.calendar, archive.periods
    if not (periods := periods[(periods >= start) & (periods <= until)]).size:
        first, last = (calendar.label(int(period)) for period in archive.periods[[0, -1]])
        raise InputError(f"{archive.name} runs from {first} to {last}, and has no field in the periods asked for")
    check_periods(archive.name, calendar, periods)
    return periods


def _publish(cluster: Cluster, topic: str, partitions: int, key: bytes, messages: Iterator[bytes], sent: Sent) -> None:
    with quiet_clients():
        try:
            sent.notes += tuple(cluster.ensure_topics({topic: partitions}))
            producer = cluster.producer()
        except (KafkaError, OSError) as error:
            raise WriteError(f"{cluster.why_unreachable(error)}; nothing was sent") from None
        try:
            _send(producer, topic, key, messages, sent)
        except KafkaError as error:
            raise WriteError(
                f"the broker at {cluster.bootstrap} took {sent.messages:,} messages and then failed "
                f"({cluster.why(error)}); it is safe to send them all again"
            ) from None
        finally:
            producer.close(timeout=1)


def _send(producer: Any, topic: str, key: bytes, messages: Iterator[bytes], sent: Sent) -> None:
    in_flight: deque[tuple[Any, int]] = deque()
    held = 0

    def await_oldest() -> int:
        future, size = in_flight.popleft()
        future.get()
        sent.messages, sent.size = sent.messages + 1, sent.size + size
        return size

    for message in messages:
        in_flight.append((producer.send(topic, message, key), len(message)))
        held += len(message)
        while in_flight and (held > _BYTES_IN_FLIGHT or in_flight[0][0].is_done):
            held -= await_oldest()
    while in_flight:
        await_oldest()
