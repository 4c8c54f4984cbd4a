"""What a consumer sends on: unusable messages to the dead-letter topic, and alerts to their topic and a webhook."""

import base64
import json
import logging
import queue
import threading
import time
import urllib.error
import urllib.request
from collections import deque
from collections.abc import Iterable
from concurrent.futures import Future
from dataclasses import dataclass
from http.client import HTTPException
from typing import Any
from urllib.parse import quote, urlsplit

from kafka.errors import KafkaError, MessageSizeTooLargeError, RecordListTooLargeError

from streamst.service.kafka.metrics import Metrics
from streamst.service.messages.codec import encode_alert

# In base 64, and with the reason, this stays under a broker's default limit.
KEPT_BYTES = 600_000
_LOGGED_EACH_MINUTE = 20
_LONGEST_PAUSE = 60.0
_RETRY_SECONDS = 5.0
log = logging.getLogger(__name__)


@dataclass
class _Letter:
    record: Any
    reason: str
    kept: int = KEPT_BYTES
    future: Any = None

    def body(self) -> bytes:
        record, value = self.record, self.record.value or b""
        document = {
            "reason": self.reason,
            "topic": record.topic,
            "partition": record.partition,
            "offset": record.offset,
            "key": None if record.key is None else record.key[:256].decode(errors="replace"),
            "size": len(value),
            "truncated": len(value) > self.kept,
            "value_base64": base64.b64encode(value[: self.kept]).decode(),
        }
        return json.dumps(document).encode()


class DeadLetters:
    """Messages that cannot be used, on their way to a topic of their own, with the reason."""

    def __init__(self, producer: Any, topic: str) -> None:
        self._producer, self._topic = producer, topic
        self._letters: deque[_Letter] = deque()
        self._failing = False
        self._logged: deque[float] = deque(maxlen=_LOGGED_EACH_MINUTE)

    def post(self, record: Any, reason: str) -> None:
        self._letters.append(_Letter(record, reason[:1000]))
        now = time.monotonic()
        if len(self._logged) < _LOGGED_EACH_MINUTE or now - self._logged[0] > 60:
            self._logged.append(now)
            log.warning(
                f"{record.topic}/{record.partition} offset {record.offset} goes to {self._topic}: {reason:.300}"
            )

    def flush(self, seconds: float) -> bool:
        """Send what is waiting, and say whether the broker has acknowledged every letter."""
        letters = self._letters
        try:
            for letter in letters:
                if letter.future is None or letter.future.failed():
                    self._send(letter)
            while letters:
                letters[0].future.get(timeout=seconds)
                letters.popleft()
        except (MessageSizeTooLargeError, RecordListTooLargeError):
            # This topic's limit is lower than the default. The reason matters more than the payload.
            for letter in letters:
                letter.kept //= 8
            time.sleep(0.1)
            return False
        except KafkaError as error:
            if not self._failing:
                log.warning(f"dead letters cannot be sent to {self._topic} ({error}); reading waits until they can")
            self._failing = True
            time.sleep(0.1)
            return False
        self._failing = False
        return True

    def _send(self, letter: _Letter) -> None:
        key, reason = letter.record.key, letter.reason.encode(errors="replace")
        letter.future = self._producer.send(self._topic, letter.body(), key and key[:256], [("reason", reason)])


class _NoRedirects(urllib.request.HTTPRedirectHandler):
    """urllib would follow one with a GET, which drops the alert and shows the token to another host."""

    def redirect_request(self, *arguments: object, **options: object) -> None:
        return None


class Webhook:
    """Posts alerts to a URL, on a thread of its own so that a dead receiver holds nothing up."""

    def __init__(self, url: str, token: str | None) -> None:
        self._url = url
        self._headers = {"Content-Type": "application/json"} | ({"Authorization": f"Bearer {token}"} if token else {})
        self._queue: queue.SimpleQueue[tuple[str, bytes, Future[None]] | None] = queue.SimpleQueue()
        self._closed = threading.Event()
        threading.Thread(target=self._run, name="webhook", daemon=True).start()

    def post(self, key: str, body: bytes) -> Future[None]:
        """The future is done once the receiver has answered 2xx. Cancel it to stop the retries."""
        future: Future[None] = Future()
        self._queue.put((key, body, future))
        return future

    def close(self) -> None:
        self._closed.set()
        self._queue.put(None)

    def _run(self) -> None:
        opener, pause = urllib.request.build_opener(_NoRedirects), 0.0
        while (item := self._queue.get()) and not self._closed.is_set():
            key, body, future = item
            if future.cancelled():
                continue
            try:
                headers = self._headers | {"Idempotency-Key": quote(key, safe="/:")}
                opener.open(urllib.request.Request(self._url, body, headers), timeout=10).close()
            except (OSError, HTTPException, ValueError) as error:
                if not pause:
                    # The URL's path is often the secret, and an error's text may repeat it.
                    why = f"HTTP {error.code}" if isinstance(error, urllib.error.HTTPError) else "no answer"
                    host = urlsplit(self._url).hostname
                    log.warning(f"the webhook at {host} failed ({why}); alerts stay in the outbox, and are tried again")
                # To the back, so that one alert which is always refused does not stop the rest.
                self._queue.put(item)
                pause = min(2 * pause or 0.25, _LONGEST_PAUSE)
                self._closed.wait(pause)
            else:
                pause = 0.0
                if future.set_running_or_notify_cancel():
                    future.set_result(None)


@dataclass
class _Delivery:
    body: bytes
    to_webhook: Future[None] | None
    to_topic: Any = None

    @property
    def done(self) -> bool:
        on_topic = self.to_topic is not None and self.to_topic.succeeded()
        return on_topic and (self.to_webhook is None or self.to_webhook.done())


class AlertOutbox:
    """Committed alerts on their way to the alerts topic and the webhook."""

    def __init__(self, producer: Any, topic: str, webhook: Webhook | None) -> None:
        self._producer, self._topic, self._webhook = producer, topic, webhook
        self._open: dict[tuple[str, str], _Delivery] = {}
        self._retry_at = 0.0
        self._failing = False

    def __len__(self) -> int:
        return len(self._open)

    def streams(self) -> set[str]:
        return {stream for stream, _ in self._open}

    def offer(self, stream: str, alerts: Iterable[dict[str, Any]]) -> None:
        """Take on committed alerts. Those that are already on their way are not sent twice."""
        for alert in alerts:
            if (stream, alert["id"]) not in self._open:
                body = encode_alert(stream, alert)
                posted = self._webhook.post(f"{stream}/{alert['id']}", body) if self._webhook else None
                self._open[stream, alert["id"]] = _Delivery(body, posted)

    def collect(self) -> dict[str, list[str]]:
        """Send what is due, and return by stream the ids that have now reached every destination."""
        if time.monotonic() >= self._retry_at:
            self._send()
        arrived: dict[str, list[str]] = {}
        for stream, identity in [key for key, delivery in self._open.items() if delivery.done]:
            del self._open[stream, identity]
            arrived.setdefault(stream, []).append(identity)
            self._failing = False
        return arrived

    def abandon(self) -> None:
        """The stores still have them as unsent, for whoever opens those next."""
        for delivery in self._open.values():
            if delivery.to_webhook:
                delivery.to_webhook.cancel()
        self._open.clear()

    def _send(self) -> None:
        failure = None
        for (stream, _), delivery in self._open.items():
            if delivery.to_topic is None:
                try:
                    delivery.to_topic = self._producer.send(self._topic, delivery.body, stream.encode())
                except KafkaError as error:
                    failure = error
                    break
            elif delivery.to_topic.failed():
                failure, delivery.to_topic = delivery.to_topic.exception, None
        if failure is not None:
            if not self._failing:
                log.warning(f"alerts cannot be sent to {self._topic} ({failure}); they stay in the outbox until then")
            self._retry_at, self._failing = time.monotonic() + _RETRY_SECONDS, True


@dataclass(frozen=True)
class Sinks:
    dead_letters: DeadLetters
    outbox: AlertOutbox
    metrics: Metrics
