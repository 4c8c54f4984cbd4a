"""What a consumer counts: for Prometheus, and for its last line."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector, start_http_server

from streamst.errors import InputError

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
        self.commit_seconds = timer("commit", "The time of one store's commit.")
        self._step_seconds = timer("step", "The time of one step of one stream.")
        self._skill = gauge("skill", "Running skill against climatology; 0 is none.", "stream", "variable")
        self._messages = counter("messages", "Messages read.")
        self._dead_letters = counter("dead_letters", "Messages that could not be used.")
        self._alerts = counter("alerts", "Alerts delivered.")
        self._flagged = counter("flagged_values", "Values that were flagged.", "stream", "variable", "reason")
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
    def served(self, port: int) -> Iterator[None]:
        try:
            server, _ = start_http_server(port, "127.0.0.1", self._registry)
        except OSError as error:
            raise InputError(f"--metrics-port {port} cannot be used ({error.strerror}); choose another") from None
        try:
            yield
        finally:
            server.shutdown()
            server.server_close()
