"""The health route, and the end of a process that has stalled."""

import socket
import subprocess
import sys
import threading
from contextlib import closing
from http.client import HTTPConnection

import pytest
from kafka import KafkaConsumer

from replay.benchmarks.kafka.broker import free_port
from replay.benchmarks.kafka.harness import until
from streamst.errors import InputError
from streamst.service.kafka import health
from streamst.service.kafka.metrics import Metrics

STALLED_COMMAND = """
import sys, time
from streamst.cli import main
from streamst.service.kafka import consumer, health

def spin(*_):
    print("stalled", flush=True)
    while True:
        time.sleep(0.01)

health._STOP_SECONDS, consumer._connect = 0.1, spin
sys.exit(main(sys.argv[1:]))
"""


def get(host, port, path):
    with closing(HTTPConnection(host, port, timeout=60)) as connection:
        connection.request("GET", path)
        answer = connection.getresponse()
        return answer.status, answer.read().decode()


def test_a_poll_that_hangs_shows_in_the_route_and_the_metric_until_it_ends(consuming, monkeypatch):
    poll, port, entered, freed = KafkaConsumer.poll, free_port(), threading.Event(), threading.Event()

    def hanging(*given):
        entered.set()
        freed.wait(120)
        return poll(*given)

    monkeypatch.setattr(KafkaConsumer, "poll", hanging)
    with consuming(metrics_port=port):
        entered.wait(120)
        assert get("127.0.0.1", port, "/health") == (200, '{"status": "ok"}')
        monkeypatch.setattr(health, "_POLL_SECONDS", 0.5)
        until(lambda: get("127.0.0.1", port, "/health")[0] == 503)
        assert "streamst_consumer_stalled 1.0" in get("127.0.0.1", port, "/metrics")[1]
        freed.set()
        until(lambda: get("127.0.0.1", port, "/health")[0] == 200)


def test_a_worker_that_hangs_is_a_stall_though_the_polls_go_on():
    now = 0.0
    watched = health.Health(lambda: now)
    with watched.working():
        now = 600.0
        watched.polled()
        assert watched.stall() is None
        now = 3600.0
        watched.polled()
        assert watched.stall() == "one step or commit has taken 3,600 s"
    assert watched.stall() is None


def test_sigterm_ends_a_process_that_has_stalled(tmp_path):
    place = ["--bootstrap", f"127.0.0.1:{free_port()}", "--topic", "t", "--stores", str(tmp_path)]
    command = [sys.executable, "-c", STALLED_COMMAND, "consume", *place]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        try:
            assert process.stdout.readline() == "stalled\n"
            process.terminate()
            assert process.wait(60) == 1
            assert "did not stop" in process.stderr.read()
        finally:
            process.kill()


@pytest.mark.skipif(sys.platform != "linux", reason="needs a second loopback address")
def test_metrics_are_served_on_the_address_that_is_given_and_no_other():
    port = free_port()
    with Metrics().served("127.0.0.2", port):
        assert "streamst_consumer_broker_up" in get("127.0.0.2", port, "/metrics")[1]
        with socket.socket() as other:
            other.bind(("127.0.0.1", port))
        with pytest.raises(InputError, match=r"cannot be used on 127\.0\.0\.2"), Metrics().served("127.0.0.2", port):
            pass
