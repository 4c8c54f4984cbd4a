"""Kill and pause two consumers that share only a broker and a bucket; then compare their stores with a plain replay."""

import argparse
import os
import random
import signal
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import streamst
from replay.benchmarks.kafka.harness import Message, Trial, messages, shifted, until
from replay.benchmarks.kafka.mock_cluster import MockCluster, mock_cluster
from replay.benchmarks.seaweed import BUCKET, aws_settings, running_seaweed
from streamst.service.kafka.clients import quiet_clients

FAULTS = ("kill", "short pause", "long pause")
SESSION_SECONDS = 2
CLIENT = ("api_version=2.3", f"session_timeout_ms={1000 * SESSION_SECONDS}", "heartbeat_interval_ms=200")
# About the time from sending a few fields to their commit, so that a fault falls on any part of the work.
WORK_SECONDS = 0.6


class Rivals(ExitStack):
    """Two consumers in one group. One that is killed is started again."""

    def __init__(self, trial: Trial, rng: random.Random) -> None:
        super().__init__()
        self._trial, self._rng = trial, rng
        self.started: list[Any] = []
        self._running = [self._start(), self._start()]

    def suffer(self, fault: str, batch: Sequence[Message]) -> None:
        """Send messages, and strike one consumer while they are being worked on."""
        trial, victim = self._trial, self._rng.randrange(2)
        process = self._running[victim]
        until(lambda: "info: reading" in process.said())
        before = trial.stored()
        trial.send(batch[: len(batch) // 2])
        time.sleep(self._rng.uniform(0, WORK_SECONDS))
        assert all(each.is_alive() for each in self._running), [each.said() for each in self._running]
        os.kill(process.pid, signal.SIGKILL if fault == "kill" else signal.SIGSTOP)
        trial.send(batch[len(batch) // 2 :])
        if fault == "kill":
            self._running[victim] = self._start()
        else:
            self._outlast(self._running[1 - victim], fault)
            os.kill(process.pid, signal.SIGCONT)
        until(lambda: trial.stored() > before, pause=0.2)

    def _outlast(self, other: Any, fault: str) -> None:
        """A long pause ends only when the group has given the other consumer all partitions."""
        if fault == "long pause":
            time.sleep(SESSION_SECONDS)
            until(lambda: other.said().rpartition("info: reading")[2].partition("\n")[0].count("from offset") == 2)
        time.sleep(self._rng.uniform(0, WORK_SECONDS))

    def _start(self) -> Any:
        self.started.append(self.enter_context(self._trial.consumer(group=self._trial.topic)))
        return self.started[-1]


def trial_on(cluster: MockCluster, folder: Path, bucket_url: str) -> Trial:
    """The brokers are librdkafka's mock cluster, since noida-db keeps waiting for a member that was killed."""
    trial = Trial(cluster.bootstrap, folder, bucket_url, CLIENT)
    for suffix, partitions in {"": 2, ".alerts": 1, ".dead-letters": 1}.items():
        cluster.create(trial.topic + suffix, partitions)
    return trial


def contest(trial: Trial, faults: Sequence[str], names: Sequence[str], periods: int, seed: int = 0) -> dict[str, int]:
    """Bring about the faults, check each store against a replay, and count what happened."""
    rng, count = random.Random(seed), len(faults)
    archives = {name: shifted(periods, index) for index, name in enumerate(names)}
    queues = [messages(name, archive, rng) for name, archive in archives.items()]
    with Rivals(trial, rng) as rivals:
        for i, fault in enumerate(faults):
            parts = [queue[len(queue) * i // count : len(queue) * (i + 1) // count] for queue in queues]
            halves = [part[: len(part) // 2] for part in parts] + [part[len(part) // 2 :] for part in parts]
            rivals.suffer(fault, [message for half in halves for message in half])
    said = "".join(process.said() for process in rivals.started)
    assert "Traceback" not in said and "set aside" not in said, said
    alerts = trial.finish(archives, group=trial.topic)
    stored = Counter((name, each["id"]) for name in names for each in streamst.open_stream(trial.store(name)).alerts())
    assert stored.total() == len(stored) == alerts
    sent = Counter((each["stream"], each["id"]) for each in trial.alerts())
    return {
        "writers that woke to find their stream taken": said.count("has taken over"),
        "alerts, each once in its store": alerts,
        "repeats on the alerts topic": sent.total() - len(sent),
        "alerts that were sent, and that a rewind later withdrew": len(sent.keys() - stored.keys()),
    }


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faults", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args(arguments)
    faults, began = random.Random(options.seed).choices(FAULTS, k=options.faults), time.monotonic()
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        for name in [name for name in os.environ if name.startswith("AWS_")]:
            del os.environ[name]
        os.environ.update(aws_settings(stack.enter_context(running_seaweed(folder))))
        stack.enter_context(quiet_clients())
        trial = trial_on(stack.enter_context(mock_cluster()), folder, f"s3://{BUCKET}/stores")
        names = ("north", "south", "east", "west")
        counts = contest(trial, faults, names, max(72, 3 * options.faults), options.seed)
    for what, count in {**Counter(faults), **counts}.items():
        print(f"{what}: {count}")
    print(f"{len(names)} streams equal a replay's; {time.monotonic() - began:.0f} s")
    return 0


if __name__ == "__main__":
    sys.exit(main())
