"""How to reach a cluster, with the settings that pass through to kafka-python, and what a consumer is told."""

import json
import logging
import re
import socket
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import urlsplit

from kafka import KafkaAdminClient, KafkaConsumer, KafkaProducer, errors
from kafka.admin import ConfigResource

from streamst.errors import InputError, WriteError
from streamst.service.kafka.mended_client import MendedConsumer
from streamst.store.location import Folder, Location

PREFIX = "STREAMST_KAFKA_"
_SECRET = re.compile("password|proxy")  # a proxy's URL may hold a password
_KNOWN = {**KafkaAdminClient.DEFAULT_CONFIG, **KafkaProducer.DEFAULT_CONFIG, **KafkaConsumer.DEFAULT_CONFIG}
_FIXED = re.compile(
    "bootstrap_servers|group_id|enable_auto_commit|auto_offset_reset|acks|transactional_id|.*serializer|partition.r"
    "|partition_assignment_strategy|kafka_client|selector|ssl_context|metric_reporters|.*_callback|.*_provider"
    "|socket_options"
)
# Kubernetes sets these in every pod, for each service whose name starts with streamst-kafka.
_SERVICE_LINK = re.compile(r"(.*_)?(SERVICE_HOST|SERVICE_PORT(_.*)?|PORT(_\d+_(TCP|UDP|SCTP)(_.*)?)?)")
_DEFAULTS = {
    "client_id": "streamst",
    "bootstrap_timeout_ms": 5000,
    "reconnect_backoff_max_ms": 2000,
    "metrics_enabled": False,
    "max_block_ms": 10_000,
    "linger_ms": 5,
    "batch_size": 256 * 1024,
    "delivery_timeout_ms": 60_000,
    # A consumer that restarts after a crash waits this long for its old self to be dropped from the group.
    "session_timeout_ms": 10_000,
    "heartbeat_interval_ms": 1000,
    "fetch_max_wait_ms": 200,
    "fetch_max_bytes": 16 * 2**20,
    "isolation_level": "read_committed",
}


class _ConnectionFailures(logging.Handler):
    """Keeps why a connection last failed. kafka-python only logs that, and raises a bare timeout."""

    latest: BaseException | None = None

    def emit(self, record: logging.LogRecord) -> None:
        if record.name.startswith("kafka.net") and record.levelno >= logging.WARNING:
            for argument in record.args or ():
                if isinstance(argument, Exception) and not isinstance(argument, errors.KafkaTimeoutError):
                    self.latest = argument

    def take(self) -> BaseException | None:
        latest, self.latest = self.latest, None
        return latest


_failures = _ConnectionFailures()


@dataclass(frozen=True)
class Cluster:
    bootstrap: str
    settings: Mapping[str, Any] = field(default_factory=dict, repr=False)

    @classmethod
    def of(cls, bootstrap: str, pairs: Sequence[str], environment: Mapping[str, str]) -> "Cluster":
        """From `KEY=VALUE` pairs, over variables such as STREAMST_KAFKA_SASL_PLAIN_PASSWORD."""
        for address in bootstrap.split(","):
            found = re.fullmatch(r"\s*(?:[\w.-]+|\[[\w:.%]+\]):(\d{1,5})\s*", address, re.ASCII)
            if not found or not 0 < int(found[1]) < 65536:
                raise InputError("--bootstrap is not HOST:PORT; give an address such as localhost:9092")
        texts = {
            name.removeprefix(PREFIX).lower(): text
            for name, text in environment.items()
            if name.startswith(PREFIX) and not _SERVICE_LINK.fullmatch(name)
        }
        for pair in pairs:
            key, equals, text = pair.partition("=")
            key = key.strip().lower().replace(".", "_")
            if not equals:
                raise InputError("--kafka expects KEY=VALUE, such as security_protocol=SSL")
            if key in _KNOWN and _SECRET.search(key):
                raise InputError(f"--kafka {key}: other users can see a command line; set {PREFIX}{key.upper()}")
            texts[key] = text
        return cls(bootstrap, {key: _setting(key, text) for key, text in texts.items()})

    def consumer(self, group: str) -> MendedConsumer:
        # With no policy for a reset, an offset that retention has taken raises an error and is not skipped.
        return self._client(MendedConsumer, group_id=group, enable_auto_commit=False, auto_offset_reset="none")

    def producer(self) -> KafkaProducer:
        return self._client(KafkaProducer, acks=-1)

    def ensure_topics(self, partitions: Mapping[str, int]) -> list[str]:
        """Make those that are missing, with the given numbers of partitions, and say how any may lose messages."""
        with closing(self._client(KafkaAdminClient)) as admin:
            for topic in sorted(set(partitions) - set(admin.list_topics())):
                try:
                    with suppress(errors.TopicAlreadyExistsError):
                        admin.create_topics({topic: {"num_partitions": partitions[topic]}}, wait_for_metadata=True)
                except errors.BrokerResponseError as error:
                    if isinstance(error, errors.RetriableError):
                        raise
                    raise WriteError(f"the topic {topic} is missing, and cannot be made: {self.why(error)}") from None
            return [*_compaction_risks(admin, list(partitions)), *_replication_risks(admin, list(partitions))]

    def listens(self) -> bool:
        for address in self._addresses():
            host, _, port = address.rpartition(":")
            with suppress(OSError, UnicodeError), socket.create_connection((host.strip("[]"), int(port)), timeout=2):
                return True
        return False

    def why(self, error: BaseException) -> str:
        text = str(error) or type(error).__name__
        for key, value in self.settings.items():
            if value and _SECRET.search(key):
                text = text.replace(value, "***")
        return text[:300]

    def why_unreachable(self, error: BaseException | None = None) -> str:
        """What to say when a client gets no answer."""
        cause = _failures.take()
        if error is None or not self.listens():
            return f"the broker at {self.bootstrap} cannot be reached"
        why = self.why(cause or error)
        return f"the broker at {self.bootstrap} does not answer as expected ({why}); check TLS and SASL"

    def _addresses(self) -> list[str]:
        return [address.strip() for address in self.bootstrap.split(",")]

    def _client(self, kind: Any, **fixed: Any) -> Any:
        chosen = {key: value for key, value in {**_DEFAULTS, **self.settings}.items() if key in kind.DEFAULT_CONFIG}
        try:
            return kind(bootstrap_servers=self._addresses(), **chosen, **fixed)
        except InputError:
            raise
        except (errors.KafkaConfigurationError, AssertionError, ValueError, TypeError, FileNotFoundError) as error:
            raise InputError(f"the Kafka settings cannot be used: {self.why(error)}") from None


def _compaction_risks(admin: KafkaAdminClient, topics: list[str]) -> Iterator[str]:
    asked = [ConfigResource("topic", topic, ["cleanup.policy"]) for topic in topics]
    with suppress(errors.KafkaError):  # A client need not have the right to ask.
        for topic, config in admin.describe_configs(asked, config_filter="all").get("topic", {}).items():
            if "compact" in (config.get("cleanup.policy", {}).get("value") or ""):
                yield (
                    f"the topic {topic} is compacted, so the broker may delete all but the last message of each "
                    "stream; set its cleanup.policy to delete"
                )


def _replication_risks(admin: KafkaAdminClient, topics: list[str]) -> Iterator[str]:
    with suppress(errors.KafkaError):
        described = admin.describe_topics(topics)
        single = [each["name"] for each in described if any(len(p["replica_nodes"]) == 1 for p in each["partitions"])]
        if single:
            yield (
                f"the replication factor is 1 for {', '.join(sorted(single))}, so one broker's disk holds "
                "the only copy of a message; in production, use 3"
            )


def _setting(key: str, text: str) -> Any:
    if key not in _KNOWN:
        raise InputError(f"kafka-python has no setting '{key}'; its names are like security_protocol and ssl_cafile")
    if _FIXED.fullmatch(key):
        raise InputError(f"the Kafka setting '{key}' cannot be changed; leave it out")
    if key == "security_protocol" and text not in ("PLAINTEXT", "SSL", "SASL_PLAINTEXT", "SASL_SSL"):
        raise InputError(f"security_protocol is {text!r}; choose PLAINTEXT, SSL, SASL_PLAINTEXT or SASL_SSL")
    if not (isinstance(_KNOWN[key], int | float) or key.endswith("_bytes")):
        return text
    with suppress(ValueError):
        if isinstance(value := json.loads(text.lower()), int | float):
            return value
    raise InputError(f"the Kafka setting '{key}' is {text!r}; give a number, or true or false")


def check_topic(name: str) -> None:
    if not re.fullmatch(r"[A-Za-z0-9._-]{1,249}", name) or name in (".", ".."):
        raise InputError(f"{name!r} cannot name a topic; use up to 249 letters, digits, '.', '_' and '-'")


@contextmanager
def quiet_clients() -> Iterator[None]:
    """kafka-python logs every retry, which Python prints if there is no handler, and at DEBUG it logs passwords."""
    logger = logging.getLogger("kafka")
    _failures.take()
    level = logger.level
    logger.addHandler(_failures)  # For good, since several clients may be at work.
    logger.setLevel(max(logger.getEffectiveLevel(), logging.INFO))
    try:
        yield
    finally:
        logger.setLevel(level)


@dataclass(frozen=True)
class Settings:
    """What a consumer is told."""

    cluster: Cluster
    topic: str
    root: Location
    group: str
    alerts_topic: str
    dead_letter_topic: str
    given: Mapping[str, Any] = field(default_factory=dict)  # the streams' config, by dotted key
    exit_when_idle: float | None = None
    wait_seconds: float = 600.0
    webhook: str | None = field(default=None, repr=False)
    webhook_token: str | None = field(default=None, repr=False)
    metrics_port: int | None = None
    metrics_host: str = "127.0.0.1"
    max_open_streams: int = 512
    max_pending_bytes: int = 512 * 2**20  # of unfinished fields, over all streams

    def __post_init__(self) -> None:
        for topic in (self.topic, self.alerts_topic, self.dead_letter_topic):
            check_topic(topic)
        if self.topic in (self.alerts_topic, self.dead_letter_topic):
            raise InputError(f"{self.topic} carries the fields; give alerts and dead letters topics of their own")
        if isinstance(self.root, Folder) and self.root.path.is_file():
            raise InputError(f"--stores is {self.root}, which is a file; give a folder")
        if self.webhook is not None and not _is_web_address(self.webhook):
            raise InputError("the webhook must be an http:// or https:// URL, with no user or password in it")


def _is_web_address(text: str) -> bool:
    try:
        parts = urlsplit(text)
        return parts.scheme in ("http", "https") and bool(parts.hostname) and parts.port != 0 and not parts.username
    except ValueError:
        return False
