"""Measure the Kafka consumer on one thread, against a local broker. Exit status 1 means that a target was missed."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import urllib.request
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np
import xarray as xr
from prometheus_client.parser import text_string_to_metric_families

import streamst
from replay.benchmarks.kafka.broker import free_port, local_broker
from replay.benchmarks.kafka.harness import messages, records, send, until
from replay.benchmarks.speed.timing import Figure, cost_of, line
from streamst.archives import open_archive
from streamst.processes import ONE_THREAD
from streamst.service.kafka.clients import Cluster, quiet_clients
from streamst.service.kafka.partition_offsets import stored_offsets
from streamst.service.kafka.producer import publish_archive
from streamst.service.messages.codec import encode_domain, encode_field


class Gauges:
    """A running consumer's metrics."""

    def __init__(self, port: int) -> None:
        self._url = f"http://127.0.0.1:{port}/metrics"

    def _samples(self, name: str) -> list:
        try:
            with urllib.request.urlopen(self._url, timeout=60) as answer:
                families = text_string_to_metric_families(answer.read().decode())
        except OSError:
            return []
        return [each for family in families for each in family.samples if each.name.endswith(name)]

    def value(self, name: str) -> float:
        return sum(each.value for each in self._samples(name))

    def count(self, name: str) -> int:
        return len(self._samples(name))

    def reach(self, name: str, count: int) -> None:
        until(lambda: time.sleep(0.5) or self.value(name) >= count, 3600)

    def megabytes(self) -> float:
        return self.value("resident_memory_bytes") / 1e6

    def milliseconds(self, name: str, level: float) -> float:
        """A quantile, interpolated between a histogram's buckets."""
        buckets = self._samples(f"{name}_seconds_bucket")
        bounds, counts = [0.0, *(float(each.labels["le"]) for each in buckets)], [0, *(each.value for each in buckets)]
        return 1000 * float(np.interp(level * counts[-1], counts, bounds))


@contextmanager
def consumer(bootstrap: str, topic: str, folder: Path) -> Iterator[Gauges]:
    port = free_port()
    place = ["--bootstrap", bootstrap, "--topic", topic, "--stores", str(folder / topic), "--metrics-port", str(port)]
    command = [sys.executable, "-m", "streamst", "consume", *place]
    with subprocess.Popen(command, env=os.environ | ONE_THREAD, stdout=subprocess.DEVNULL) as process:
        try:
            yield Gauges(port)
        finally:
            process.terminate()


def backlog(bootstrap: str, folder: Path) -> Iterator[Figure]:
    archive = streamst.simulate(sites=100, periods=1200)
    archive.to_netcdf(folder / "backlog.nc")
    send(bootstrap, "backlog", messages("default", archive))
    # So that neither side pays for compiling.
    cost_of("replay", folder / "backlog.nc", "--store", folder / "warm", "--until", "2009-12")
    replayed = cost_of("replay", folder / "backlog.nc", "--store", folder / "replayed")
    place = ("--bootstrap", bootstrap, "--topic", "backlog", "--stores", folder / "backlog")
    consumed = cost_of("consume", *place, "--exit-when-idle", 0)
    yield Figure("replay of 1,200 fields, CPU", replayed.seconds, "s")
    yield Figure("the same as a backlog, CPU", consumed.seconds, "s")
    yield Figure("backlog time over replay time", consumed.seconds / replayed.seconds, "", 1.428)


def streams(bootstrap: str, folder: Path, count: int = 200, periods: int = 14) -> Iterator[Figure]:
    values = [value for _, value in messages("", streamst.simulate(sites=100, periods=periods))]
    send(bootstrap, "streams", [(b"stream-%d" % n, value) for value in values for n in range(count)], 4)
    with consumer(bootstrap, "streams", folder) as gauges:
        gauges.reach("step_seconds_count", count * periods)
        gauges.reach("commit_seconds_count", count)
        yield Figure("streams of 100 sites held open", gauges.value("consumer_streams"), "")
        yield Figure("memory", gauges.megabytes(), "MB")
        for name in ("step", "commit"):
            yield Figure(f"{name}, median", gauges.milliseconds(name, 0.5), "ms")
            yield Figure(f"{name}, 99th percentile", gauges.milliseconds(name, 0.99), "ms")


def memory(bootstrap: str, folder: Path, total: int = 100_000) -> Iterator[Figure]:
    with open_archive(streamst.simulate(sites=400, periods=2400, variables=1)) as archive:
        schema, fields = archive.schema, archive.fields()
        values = [encode_domain(schema, "binary")]
        for field in fields:
            values += encode_field(schema, field, "json", max_bytes=240)
            if len(values) >= total:
                break
    assert len(values) >= total
    sizes = []
    send(bootstrap, "memory", [])
    with consumer(bootstrap, "memory", folder) as gauges:
        for end in range(total // 5, total + 1, total // 5):
            send(bootstrap, "memory", [(b"default", value) for value in values[end - total // 5 : end]])
            gauges.reach("messages_total", end)
            sizes.append(gauges.megabytes())
            yield Figure(f"memory after {end:,} messages", sizes[-1], "MB")
        yield Figure("steps in those messages", gauges.value("step_seconds_count"), "")
    yield Figure("the last over the second", sizes[-1] / sizes[1], "", 1.1)


def latency(bootstrap: str, folder: Path, periods: int = 200) -> Iterator[Figure]:
    """Wall time from the sending of a field to its commit, with one field under way at a time."""
    domain, *fields = messages("default", streamst.simulate(sites=100, periods=periods + 1))
    send(bootstrap, "latency", [domain, fields[0]])
    times = []

    def stored() -> int:
        return sum(stored_offsets(folder / "latency").get("default", {}).values())

    with consumer(bootstrap, "latency", folder), closing(Cluster(bootstrap).producer()) as producer:
        until(lambda: stored() == 2)
        for count, (key, value) in enumerate(fields[1:], 3):
            began = time.perf_counter()
            producer.send("latency", value, key)
            until(lambda count=count: stored() == count)
            times.append(1000 * (time.perf_counter() - began))
    yield Figure("from sending to commit, median", float(np.median(times)), "ms")
    yield Figure("from sending to commit, 99th percentile", float(np.quantile(times, 0.99)), "ms")


def globe(bootstrap: str, folder: Path, periods: int = 3) -> Iterator[Figure]:
    """Noise in float64, which is the most that a field can take on the wire."""
    values = np.random.default_rng(0).normal(size=(3, periods, 180, 360))
    coords = {
        "time": xr.date_range("2000-01", periods=periods, freq="MS"),
        "lat": np.arange(180) - 89.5,
        "lon": np.arange(360) + 0.5,
    }
    data = xr.Dataset({name: (("time", "lat", "lon"), each) for name, each in zip("abc", values, strict=True)}, coords)
    with open_archive(data) as archive:
        sent = publish_archive(archive, Cluster(bootstrap), "globe", partitions=1)
    sizes = [len(value) for value in records(bootstrap, "globe")]
    yield Figure("messages for a 180 × 360 × 3 field", (sent.messages - 1) / sent.fields, "")
    yield Figure("the largest", max(sizes) / 1000, "kB", 1048)
    place = ("--bootstrap", bootstrap, "--topic", "globe", "--stores", folder / "globe")
    cost = cost_of("consume", *place, "--exit-when-idle", 0)
    yield Figure(f"consuming {periods} such fields, CPU", cost.seconds, "s")
    yield Figure("its peak memory", cost.megabytes, "MB")
    found, expected = streamst.open_stream(folder / "globe/default").forecast(1), streamst.replay(data).forecast(1)
    yield Figure("forecasts that differ from a replay's", int(not found.equals(expected)), "", 0)


BENCHMARKS = {"backlog": backlog, "streams": streams, "memory": memory, "latency": latency, "globe": globe}


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(BENCHMARKS)} (default: all)")
    names = parser.parse_args(arguments).names or list(BENCHMARKS)
    if unknown := [name for name in names if name not in BENCHMARKS]:
        parser.error(f"there is no benchmark {unknown[0]!r}; choose among {', '.join(BENCHMARKS)}")
    missed = False
    with tempfile.TemporaryDirectory() as folder, local_broker(Path(folder) / "broker") as broker, quiet_clients():
        for name in names:
            for figure in BENCHMARKS[name](broker.bootstrap, Path(folder)):
                print(line(figure, judged=True), flush=True)
                missed |= figure.missed
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
