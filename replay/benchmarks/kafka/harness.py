"""What the Kafka tests and studies share: made-up topics, consumers to kill, and the comparison with a replay."""

import json
import multiprocessing
import os
import random
import signal
import sys
import time
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from kafka import KafkaConsumer, TopicPartition

import streamst
from streamst.archives import open_archive
from streamst.cli import main as command
from streamst.fields import Field
from streamst.service.ingest.receiver import Receiver
from streamst.service.kafka.clients import Cluster
from streamst.service.kafka.consumer import GroupMember
from streamst.service.kafka.partition_offsets import Partition, stored_offsets
from streamst.service.kafka.sinks import DeadLetters
from streamst.service.messages.codec import encode_domain, encode_field
from streamst.store import locate

Message = tuple[bytes | None, bytes | None]

# In the order of a commit: the process dies just before the first such call that has something to do.
CRASHES: dict[str, tuple[Any, str, Callable[..., bool]]] = {
    "the dead letter": (DeadLetters, "_send", lambda *_: True),
    "the store": (Receiver, "commit", lambda *_: True),
    "the manifest": (os, "replace", lambda _, target: str(target).endswith("manifest.json")),
    "the progress file": (Partition, "save", lambda partition, safe: safe > partition.safe),
    "the mark in the outbox": (Receiver, "mark_sent", lambda *_: True),
    "the broker's offset": (
        GroupMember,
        "commit",
        lambda group, offsets: bool(group._committed) and offsets != group._committed,
    ),
}


def shifted(periods: int = 72, seed: int = 0, sites: int = 12) -> xr.Dataset:
    """An archive whose last year is far too warm, so that it raises an alert."""
    archive = streamst.simulate(sites=sites, periods=periods, variables=2, missing=0.02, seed=seed)
    archive["temp"][-12:] += 12
    return archive


def messages(name: str, archive: xr.Dataset, disorder: random.Random | None = None) -> list[Message]:
    """With `disorder`, the shards are small, shuffled and repeated, one field is late, and another is revised."""
    with open_archive(archive) as opened:
        schema, fields = opened.schema, list(opened.fields())
    head = [encode_domain(schema, "binary")]
    if disorder is None:
        values = [shard for field in fields for shard in encode_field(schema, field, "binary")]
        return [(name.encode(), value) for value in head + values]
    late, revised = disorder.sample(range(3, len(fields) // 2), 2)
    whole = len(encode_field(schema, fields[0], "json")[0])
    timed = []
    for index, field in enumerate(fields):
        when = index + 8 * (index in (late, revised))
        for shard in encode_field(schema, field, "json", max_bytes=int(0.8 * whole)):
            timed += [(when + disorder.uniform(0, 2.5), shard) for _ in range(disorder.choice((1, 1, 2)))]
    wrong = Field(fields[revised].period, fields[revised].values + 1)
    timed += [(revised, shard) for shard in encode_field(schema, wrong, "binary")]
    return [(name.encode(), value) for value in head + [shard for _, shard in sorted(timed)]]


def send(bootstrap: str, topic: str, batch: Iterable[Message], partitions: int = 2, client: Sequence[str] = ()) -> None:
    cluster = Cluster.of(bootstrap, client, {})
    cluster.ensure_topics({topic: partitions})
    with closing(cluster.producer()) as producer:
        for future in [producer.send(topic, value, key) for key, value in batch]:
            future.get(120)


def records(bootstrap: str, topic: str, **settings: Any) -> list[bytes]:
    """Every message on a topic of one partition."""
    with closing(
        KafkaConsumer(bootstrap_servers=bootstrap, auto_offset_reset="earliest", fetch_max_wait_ms=50, **settings)
    ) as client:
        client.assign([partition := TopicPartition(topic, 0)])
        end, found = client.end_offsets([partition])[partition], []
        until(lambda: found.extend(client.poll(50).get(partition, [])) or len(found) >= end)
    return [record.value for record in found]


def read(bootstrap: str, topic: str, **settings: Any) -> list[dict[str, Any]]:
    return [json.loads(value) for value in records(bootstrap, topic, **settings)]


def until(condition: Callable[[], object], seconds: float = 120.0, pause: float = 0.02) -> None:
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "waited too long"
        time.sleep(pause)


def assert_as_replayed(
    store: str | Path, archive: xr.Dataset, config: dict[str, Any] | None = None
) -> list[dict[str, Any]]:
    consumed, replayed = streamst.open_stream(store), streamst.replay(archive, config=config)
    assert consumed.status()["steps"] == replayed.status()["steps"]
    found, expected = consumed.forecast(3), replayed.forecast(3)
    for name in expected.data_vars:
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-9)
    assert consumed.alerts() == replayed.alerts()
    return replayed.alerts()


def _consume(arguments: list[str], log: Path, crash: str | None, environment: dict[str, str]) -> None:
    # The server that forked this process has the environment of its own start.
    os.environ.clear()
    os.environ.update(environment)
    output = os.open(log, os.O_WRONLY | os.O_CREAT | os.O_APPEND)
    os.dup2(output, 1)
    os.dup2(output, 2)
    if crash:
        owner, name, ripe = CRASHES[crash]
        original = getattr(owner, name)
        setattr(owner, name, lambda *given: os.kill(os.getpid(), signal.SIGKILL) if ripe(*given) else original(*given))
    sys.exit(command(arguments))


class Trial:
    """One topic and its stores, and the `streamst consume` processes that are run on them."""

    def __init__(self, bootstrap: str, folder: Path, bucket_url: str | None = None, client: Sequence[str] = ()) -> None:
        """The stores are in `folder`, beside the logs, unless a bucket is given. `client` is for `--kafka`."""
        self.bootstrap, self.topic = bootstrap, f"fields-{uuid.uuid4().hex[:8]}"
        self.root, self._folder, self._started = folder / "stores", folder, 0
        self.stores = bucket_url or str(self.root)
        self._client, self._lifetime = client, 1.0

    @contextmanager
    def consumer(self, *more: str, crash: str | None = None, group: str | None = None) -> Iterator[Any]:
        """With no `group` it is the one static member of its own, and takes the place of the last, which was killed."""
        # Forked from a server that has done the imports, a consumer spends its short life at work.
        context = multiprocessing.get_context("forkserver")
        context.set_forkserver_preload([__name__, "streamst.service.kafka.consumer", "streamst.cli.app"])
        self._started += 1
        log = self._folder / f"consumer-{self._started}.log"
        log.touch()
        place = ["--bootstrap", self.bootstrap, "--topic", self.topic, "--stores", self.stores]
        member = ["--group", group] if group else ["--kafka", "group_instance_id=only"]
        arguments = ["consume", *place, *member, *(f"--kafka={each}" for each in self._client), *more]
        process: Any = context.Process(target=_consume, args=(arguments, log, crash, dict(os.environ)))
        process.start()
        process.said = log.read_text
        try:
            yield process
        finally:
            process.kill()
            process.join()

    def send(self, batch: Iterable[Message]) -> None:
        send(self.bootstrap, self.topic, batch, client=self._client)

    def alerts(self) -> list[dict[str, Any]]:
        """Those on the alerts topic."""
        return read(self.bootstrap, f"{self.topic}.alerts", **Cluster.of(self.bootstrap, self._client, {}).settings)

    def store(self, name: str) -> str:
        return f"{self.stores}/{name}"

    def stored(self) -> int:
        return sum(sum(offsets.values()) for offsets in stored_offsets(locate(self.stores)).values())

    def kill_at_random(self, batch: Sequence[Message], rng: random.Random) -> bool:
        """Say whether the consumer had committed anything when it was killed."""
        self.send(batch)
        before = self.stored()
        with self.consumer() as process:
            until(lambda: "info: reading" in process.said())
            time.sleep(rng.uniform(0, self._lifetime))
        committed = self.stored() > before
        # However fast the machine is, the kills come to fall on both sides of the first commit.
        self._lifetime *= 0.7 if committed else 1.25
        return committed

    def crash_at_each_point(self) -> None:
        """The topic must hold an alert that has not been sent yet."""
        for point in CRASHES:
            self.send([(b"../x", b"{}")])
            with self.consumer(crash=point) as process:
                process.join(120)
                assert process.exitcode == -signal.SIGKILL, (point, process.said())

    def finish(self, archives: dict[str, xr.Dataset], group: str | None = None) -> int:
        """Consume the rest, compare each stream and the alerts topic with a replay, and count the alerts."""
        with self.consumer("--exit-when-idle", "0.2", group=group) as process:
            process.join(120)
            assert process.exitcode == 0, process.said()
        expected = {
            (name, alert["id"])
            for name, archive in archives.items()
            for alert in assert_as_replayed(self.store(name), archive)
        }
        assert {(each["stream"], each["id"]) for each in self.alerts()} >= expected
        return len(expected)
