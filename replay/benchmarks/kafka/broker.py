"""A local broker for tests and demos: noida-db, which speaks the Kafka protocol, on the loopback address."""

import socket
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib.resources import files
from pathlib import Path

_PATIENCE = 60.0


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


class Broker:
    """Keeps its port and its data over `stop` and `start`."""

    def __init__(self, data_dir: Path, port: int) -> None:
        self._folder, self._port = data_dir, port
        self._process: subprocess.Popen[bytes] | None = None
        self.bootstrap = f"127.0.0.1:{port}"

    def start(self) -> None:
        if self._process is not None:
            return
        if self._listening():
            raise RuntimeError(f"{self.bootstrap} is in use; choose another port")
        # The package's own command is a wrapper that would not pass SIGTERM on to the broker.
        program = Path(str(files("noida_db") / "noida-db"))
        with suppress(OSError):
            program.chmod(0o755)
        self._folder.mkdir(parents=True, exist_ok=True)
        log = self._folder / "broker.log"
        place = ["--host", "127.0.0.1", "--kafka-port", str(self._port), "--data-dir", str(self._folder)]
        with log.open("ab") as output:
            # In a session of its own, it outlasts Ctrl-C until its clients have said goodbye.
            self._process = subprocess.Popen(
                [program, "start", "--only", "kafka", *place],
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                start_new_session=True,
            )
        deadline = time.monotonic() + _PATIENCE
        while not self._listening():
            if self._process.poll() is not None or time.monotonic() > deadline:
                self.stop()
                raise RuntimeError(f"the broker did not start: {log.read_text(errors='replace')[-500:]}")
            time.sleep(0.02)

    def stop(self) -> None:
        """End it with SIGTERM, on which it saves its data."""
        process, self._process = self._process, None
        if process is not None:
            process.terminate()
            try:
                process.wait(_PATIENCE)
            except subprocess.TimeoutExpired:
                process.kill()
                process.wait()

    def _listening(self) -> bool:
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self._port)) == 0


@contextmanager
def local_broker(data_dir: str | Path, port: int | None = None) -> Iterator[Broker]:
    broker = Broker(Path(data_dir).absolute(), port or free_port())
    try:
        broker.start()
        yield broker
    finally:
        broker.stop()
