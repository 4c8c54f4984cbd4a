"""Stream the demo's archive through a local broker into a consumer that retrains, and serve it, until Ctrl-C."""

import argparse
import json
import os
import re
import signal
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from http.client import HTTPConnection
from pathlib import Path
from typing import Any

from replay.benchmarks.kafka.broker import local_broker

TOPIC, STREAM = "fields", "sst"
RETRAINING = 'retrain=[{model="mv-stdm", every=60, window=60}]'
_PATIENCE = 30.0


@contextmanager
def running(*arguments: object, **options: Any) -> Iterator[subprocess.Popen[str]]:
    """A streamst command, stopped at the end of the block. It does not hear Ctrl-C, so stops come in order."""
    command = [sys.executable, "-m", "streamst", *map(str, arguments)]
    with subprocess.Popen(command, stdin=subprocess.DEVNULL, text=True, process_group=0, **options) as process:
        try:
            yield process
        finally:
            process.terminate()
            try:
                process.wait(_PATIENCE)
            except subprocess.TimeoutExpired:
                process.kill()


@contextmanager
def serving(root: Path, port: int = 0, token: str = "") -> Iterator[tuple[subprocess.Popen[str], int]]:
    """A server that is ready, and its port."""
    environment = os.environ | {"STREAMST_TOKEN": token}
    with running("serve", "--stores", root, "--port", port, stdout=subprocess.PIPE, env=environment) as process:
        assert process.stdout
        if not (found := re.search(r"http://127\.0\.0\.1:(\d+)", process.stdout.readline())):
            sys.exit("the server did not start; if its port is in use, try: make live ARGS='--port 0'")
        yield process, int(found[1])


def _demo_archive(folder: Path) -> Path:
    from replay.examples import demo

    if not (archive := folder / "hadisst.nc").exists():
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory() as scratch:
            demo.unpack(demo.download(Path(scratch)), Path(scratch), archive)
    print(demo.CREDIT)
    return archive


def _get(port: int, path: str) -> Any:
    connection = HTTPConnection("127.0.0.1", port, timeout=_PATIENCE)
    try:
        connection.request("GET", path)
        return json.load(connection.getresponse())
    finally:
        connection.close()


def _suggestions(port: int, region: str) -> str:
    url = f"http://127.0.0.1:{port}"
    return f"""
Fields are arriving. Watch them on the dashboard at {url}/

Or, in another terminal, try:

  curl {url}/streams
  curl '{url}/streams/{STREAM}/forecast?horizon=6&region={region}'
  curl '{url}/streams/{STREAM}/forecast?horizon=6&format=netcdf' -o forecast.nc
  curl {url}/streams/{STREAM}/alerts
  curl {url}/metrics

Ctrl-C stops everything.
"""


def live(archive: Path, port: int, pace: float, region: str, stop: threading.Event) -> None:
    with ExitStack() as stack:
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="streamst-live-")))
        (root := scratch / "stores").mkdir()
        server, port = stack.enter_context(serving(root, port))
        broker = stack.enter_context(local_broker(scratch / "broker"))
        print(f"The broker is at {broker.bootstrap}, and the stores are in {root} until the end.", flush=True)
        kafka = ("--bootstrap", broker.bootstrap, "--topic", TOPIC)
        consumer = stack.enter_context(running("consume", *kafka, "--stores", root, "--set", RETRAINING))
        sending = ("publish", archive, *kafka, "--stream", STREAM, "--pace", pace)
        # Through a pipe, it draws no progress bar over what is printed here.
        publisher = stack.enter_context(running(*sending, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE))
        told, sent, fits = None, False, []
        while not stop.wait(0.25 if told is None else min(5.0, 0.25 + 10 * pace)):
            for name, process in (("server", server), ("consumer", consumer)):
                if process.poll() is not None:
                    sys.exit(f"the {name} ended with status {process.returncode}")
            if publisher.poll():
                sys.exit(publisher.communicate()[1] or f"the publisher ended with status {publisher.returncode}")
            for stream in _get(port, "/streams"):
                if told is None:
                    print(_suggestions(port, region), flush=True)
                news = (
                    stream.get("error")
                    or f"Up to {stream['last']}: fields {stream['steps']}, alerts {stream['alerts']}"
                )
                if news != told:
                    print(told := news, flush=True)
                for model, each in _get(port, f"/streams/{STREAM}").get("retraining", {}).items():
                    for attempt in (attempt for attempt in each["attempts"] if attempt not in fits):
                        fits.append(attempt)
                        print(f"Retrained {model} up to {attempt['last']}: {attempt['outcome']}", flush=True)
            if publisher.returncode == 0 and told and not sent:
                sent = True
                print("The whole archive is sent. The server goes on answering until Ctrl-C.", flush=True)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--archive", type=Path, help="another archive to stream")
    parser.add_argument("--port", type=int, default=8000, help="the server's port; 0 takes any (default: 8000)")
    parser.add_argument("--pace", type=float, default=0.5, help="seconds between fields (default: 0.5)")
    options = parser.parse_args(arguments)
    stop = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda *_: stop.set())
    archive, region = (options.archive, "all") if options.archive else (_demo_archive(Path("demo")), "nino3.4")
    live(archive, options.port, options.pace, region, stop)
    print("Stopped the publisher, the consumer, the broker and the server.")


if __name__ == "__main__":
    main()
