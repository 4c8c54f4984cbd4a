"""Sending an archive to a topic."""

import time
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Literal

from kafka.errors import KafkaError

from streamst.archives import Archive
from streamst.errors import InputError, WriteError
from streamst.fields.limits import check_periods
from streamst.service.kafka.clients import Cluster, check_topic, quiet_clients
from streamst.service.messages.codec import encode_domain, encode_field, stream_name
from streamst.service.messages.framing import BadMessage

# The producer has no limit of its own on what it holds.
_BYTES_IN_FLIGHT = 16 * 2**20


@dataclass
class Sent:
    first: str
    last: str
    fields: int = 0
    messages: int = 0
    size: int = 0


def publish_archive(
    archive: Archive,
    cluster: Cluster,
    topic: str,
    stream: str = "default",
    span: tuple[str | None, str | None] = (None, None),
    form: Literal["binary", "json"] = "binary",
    pace: float = 0.0,
    partitions: int = 4,
    progress: Callable[[int, int], None] | None = None,
    patch: bool = False,
) -> Sent:
    """Send the domain and then the fields within `span`, and return once the broker has acknowledged them all."""
    check_topic(topic)
    schema, periods = archive.schema, archive.periods
    calendar, (start, until) = schema.calendar, span
    periods = periods if start is None else periods[periods >= calendar.parse(start)]
    periods = periods if until is None else periods[periods <= calendar.parse(until, end=True)]
    if not periods.size:
        first, last = (calendar.label(int(period)) for period in archive.periods[[0, -1]])
        raise InputError(f"{archive.name} runs from {first} to {last}, and has no field in the periods asked for")
    check_periods(archive.name, calendar, periods)
    try:
        key, domain = stream_name(stream.encode(errors="replace")).encode(), encode_domain(schema, form, patch=patch)
    except BadMessage as error:
        raise InputError(str(error)) from None
    # A message cannot be taken back, so a fault late in the archive must show before the first is sent.
    deque(archive.fields(periods), maxlen=0)
    sent = Sent(calendar.label(int(periods[0])), calendar.label(int(periods[-1])))

    def messages() -> Iterator[bytes]:
        yield domain
        began = time.monotonic()
        for field in archive.fields(periods):
            if pace:
                time.sleep(max(0.0, began + sent.fields * pace - time.monotonic()))
            yield from encode_field(schema, field, form, patch=patch, preliminary=archive.preliminary(field.period))
            sent.fields += 1
            if progress:
                progress(sent.fields, periods.size)

    with quiet_clients():
        try:
            cluster.ensure_topics({topic: partitions})
            producer = cluster.producer()
        except (KafkaError, OSError) as error:
            raise WriteError(f"{cluster.why_unreachable(error)}; nothing was sent") from None
        try:
            _send(producer, topic, key, messages(), sent)
        except KafkaError as error:
            raise WriteError(
                f"the broker at {cluster.bootstrap} took {sent.messages:,} messages and then failed "
                f"({cluster.why(error)}); it is safe to send them all again"
            ) from None
        finally:
            producer.close(timeout=1)
    return sent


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
