"""What a consumer counts: for Prometheus, and for its last line."""

import json
import socket
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from socketserver import ThreadingTCPServer

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, MetricsHandler, ProcessCollector

from streamst.errors import InputError
from streamst.service.kafka.health import Health

_SECONDS = (*(n * ms / 2000 for ms in (1, 10, 100) for n in (2, 3, 4, 6, 10, 14)), 1, 2.5, 10, 60, 300)


@dataclass
class Tally:
    messages: int = 0
    steps: int = 0
    alerts: int = 0
    dead_letters: int = 0
    set_aside: dict[str, str] = field(default_factory=dict)  # the reason, by stream


class Metrics:
    def __init__(self) -> None:
        self.tally = Tally()
        self.health = Health()
        self._registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)

        def gauge(name: str, text: str, *labels: str) -> Gauge:
            return Gauge(f"streamst_consumer_{name}", text, labels, registry=registry)

        def counter(name: str, text: str, *labels: str) -> Counter:
            return Counter(f"streamst_consumer_{name}", text, labels, registry=registry)

        def timer(name: str, text: str) -> Histogram:
            return Histogram(f"streamst_consumer_{name}_seconds", text, buckets=_SECONDS, registry=registry)

        self.lag = gauge("lag", "Messages on the broker that have not been read.", "partition")
        self.broker_up = gauge("broker_up", "1 while the broker answers.")
        self.streams = gauge("streams", "Streams that are open.")
        self.set_aside = gauge("streams_set_aside", "Streams whose store is locked or unusable, or whose member fails.")
        self.pending_bytes = gauge("pending_bytes", "The memory that unfinished fields hold.")
        self.unsent = gauge("alerts_unsent", "Alerts that the topic or the webhook has yet to take.")
        self.assignments = counter("assignments", "Assignments of partitions by the group.")
        self.lost = counter("lost_offsets", "Offsets that retention took before they were stored.")
        self.leaderless = gauge("partitions_leaderless", "Assigned partitions that have no leader.")
        self.truncations = counter("truncations", "Times that a new leader lacked messages which had been read.")
        self.commit_seconds = timer("commit", "The time of one store's commit.")
        self._step_seconds = timer("step", "The time of one step of one stream.")
        self._skill = gauge("skill", "Running skill against climatology; 0 is none.", "stream", "variable")
        self._messages = counter("messages", "Messages read.")
        self._dead_letters = counter("dead_letters", "Messages that could not be used.")
        self._alerts = counter("alerts", "Alerts delivered.")
        self._flagged = counter("flagged_values", "Values that were flagged.", "stream", "variable", "reason")
        gauge("poll_age_seconds", "The time since the last poll.").set_function(lambda: self.health.poll_age())
        gauge("stalled", "1 while the loop has stalled.").set_function(lambda: bool(self.health.stall()))
        self._variables: dict[str, list[str]] = {}

    def read(self, messages: int) -> None:
        self.tally.messages += messages
        self._messages.inc(messages)

    def refused(self) -> None:
        self.tally.dead_letters += 1
        self._dead_letters.inc()

    def delivered(self, alerts: int) -> None:
        self.tally.alerts += alerts
        self._alerts.inc(alerts)

    def stepped(self, steps: int, seconds: float) -> None:
        self.tally.steps += steps
        for _ in range(steps):
            self._step_seconds.observe(seconds / steps)

    def flagged(self, stream: str, counts: Mapping[tuple[str, str], int]) -> None:
        for (variable, reason), count in counts.items():
            self._flagged.labels(stream, variable, reason).inc(count)

    def scored(self, stream: str, skill: Mapping[str, float]) -> None:
        for variable in set(self._variables.pop(stream, [])) - set(skill):
            with suppress(KeyError):
                self._skill.remove(stream, variable)
        for variable, value in skill.items():
            self._skill.labels(stream, variable).set(value)
            self._variables.setdefault(stream, []).append(variable)

    @contextmanager
    def served(self, host: str, port: int) -> Iterator[None]:
        try:
            server = _Server(host, port, self._registry, self.health)
        except (OSError, UnicodeError) as error:
            why = getattr(error, "strerror", None) or "not an address"
            raise InputError(f"--metrics-port {port} cannot be used on {host} ({why}); choose another") from None
        threading.Thread(target=server.serve_forever, args=(0.1,), name="metrics", daemon=True).start()
        try:
            yield
        finally:
            server.shutdown()
            server.server_close()


class _Server(ThreadingTCPServer):
    allow_reuse_address = True
    daemon_threads = True

    def __init__(self, host: str, port: int, registry: CollectorRegistry, health: Health) -> None:
        self.address_family = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0][0]
        self.health = health
        super().__init__((host, port), _Handler.factory(registry))

    def handle_error(self, *_: object) -> None:
        """A probe that hangs up is not worth a traceback."""


class _Handler(MetricsHandler):
    """Answers `/health` with 200 or 503, and any other path with the metrics."""

    server: _Server
    timeout = 30

    def do_GET(self) -> None:
        if self.path.partition("?")[0] != "/health":
            super().do_GET()
            return
        stall = self.server.health.stall()
        self.send_response(503 if stall else 200)
        self.send_header("Content-Type", "application/json")
        self.end_headers()
        self.wfile.write(json.dumps({"status": "stalled", "reason": stall} if stall else {"status": "ok"}).encode())
