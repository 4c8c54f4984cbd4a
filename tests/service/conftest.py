import os
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from types import SimpleNamespace

import pytest

from streamst.store import locate


@pytest.fixture(scope="session")
def bootstrap(tmp_path_factory):
    if address := os.environ.get("STREAMST_TEST_BOOTSTRAP"):
        yield address
        return
    from replay.benchmarks.kafka.broker import local_broker

    with local_broker(tmp_path_factory.mktemp("broker")) as broker:
        yield broker.bootstrap


@pytest.fixture
def trial(bootstrap, tmp_path):
    from replay.benchmarks.kafka.harness import Trial

    return Trial(bootstrap, tmp_path)


@pytest.fixture
def consuming(trial):
    """Runs a consumer of the trial's topic on a thread, and stops it at the end of the block."""
    from streamst.service.kafka.clients import Cluster, Settings
    from streamst.service.kafka.consumer import run
    from streamst.service.kafka.metrics import Metrics

    @contextmanager
    def start(client=None, group=None, **more):
        topic, stop, metrics = trial.topic, threading.Event(), Metrics()
        cluster = Cluster(trial.bootstrap, client or {})
        settings = Settings(
            cluster, topic, locate(trial.stores), group or topic, f"{topic}.alerts", f"{topic}.dead-letters", **more
        )
        with ThreadPoolExecutor(1) as thread:
            future = thread.submit(run, settings, stop, metrics)
            try:
                yield SimpleNamespace(future=future, tally=metrics.tally)
            finally:
                stop.set()
            future.result()

    return start


@pytest.fixture
def drain(consuming):
    """Consumes all that is on the trial's topic, and returns the tally."""

    def run(**more):
        with consuming(exit_when_idle=0, **more) as consumer:
            return consumer.future.result(120)

    return run
