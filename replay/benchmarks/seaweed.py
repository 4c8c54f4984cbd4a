"""SeaweedFS, a server that speaks S3, on 127.0.0.1 with throwaway keys. Its program, `weed`, must be on the PATH."""

import json
import os
import random
import socket
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from urllib.request import ProxyHandler, Request, build_opener

BUCKET = "streamst"
KEY_ID = "TESTKEYID"
SECRET_KEY = "test-secret-key"
START_SECONDS = 60.0
PORTS = ("master.port", "volume.port", "filer.port", "s3.port")
# Each part also listens this far above its port, where the others expect it whatever the flags say.
GRPC_OFFSET = 10_000


def aws_settings(endpoint: str) -> dict[str, str]:
    """The variables that point a client at the server, and keep it from looking for keys anywhere else."""
    return {
        "AWS_ENDPOINT_URL": endpoint,
        "AWS_ACCESS_KEY_ID": KEY_ID,
        "AWS_SECRET_ACCESS_KEY": SECRET_KEY,
        "AWS_REGION": "us-east-1",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
    }


@contextmanager
def running_seaweed(folder: Path) -> Iterator[str]:
    """The endpoint of a new server with one bucket, `BUCKET`. It keeps everything in `folder`."""
    keys = {"accessKey": KEY_ID, "secretKey": SECRET_KEY}
    identity = {"name": "test", "credentials": [keys], "actions": ["Admin", "Read", "Write", "List"]}
    (folder / "s3.json").write_text(json.dumps({"identities": [identity]}))
    ports = dict(zip(PORTS, _free_ports(len(PORTS)), strict=True))
    command = [
        *("weed", "server", "-ip=127.0.0.1", "-ip.bind=127.0.0.1", "-dir=.", "-master.telemetry=false"),
        *("-s3", "-s3.config=s3.json", "-s3.port.iceberg=0"),
        *("-s3.localSocket=s3.sock", "-filer.localSocket=filer.sock"),
        *("-master.peers=none", "-volume.max=32", "-volume.minFreeSpace=0"),
        *(f"-{name}={port}" for name, port in ports.items()),
    ]
    log = folder / "weed.log"
    # One volume is enough. The server takes its keys from its file, and not from this machine's AWS settings.
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("AWS_")}
    environment = inherited | {"WEED_MASTER_VOLUME_GROWTH_COPY_1": "1"}
    with (
        log.open("wb") as output,
        subprocess.Popen(command, cwd=folder, env=environment, stdout=output, stderr=output) as server,
    ):
        try:
            _make_bucket(server, ports, log)
            yield f"http://127.0.0.1:{ports['s3.port']}"
        finally:
            server.kill()


def _free_ports(count: int) -> list[int]:
    """Ports that are free, as are their gRPC ports. All lie below those that the system hands to clients."""
    ports: list[int] = []
    while len(ports) < count:
        port = random.SystemRandom().randrange(12_000, 22_000)
        with suppress(OSError):
            for each in (port, port + GRPC_OFFSET):
                socket.create_server(("127.0.0.1", each)).close()
            ports += [] if port in ports else [port]
    return ports


def _make_bucket(server: subprocess.Popen[bytes], ports: dict[str, int], log: Path) -> None:
    """Wait until every part of the server answers. A bucket is a folder of the filer, made by writing a file in it."""
    direct = build_opener(ProxyHandler({}))
    first_file = f"http://127.0.0.1:{ports['filer.port']}/buckets/{BUCKET}/ready"
    deadline = time.monotonic() + START_SECONDS
    while server.poll() is None and time.monotonic() < deadline:
        with suppress(OSError):
            direct.open(f"http://127.0.0.1:{ports['s3.port']}/status", timeout=5).close()
            # Version 4.18 takes one write, and then holds up the next until it is 15 s old.
            for _ in range(2):
                direct.open(Request(first_file, b"ready", method="PUT"), timeout=30).close()
            return
        time.sleep(0.05)
    raise RuntimeError(f"SeaweedFS did not start:\n{log.read_text()[-2000:]}")
