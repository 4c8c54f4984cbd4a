"""The consumer's loop. The main thread polls and a worker does the rest, so that no step is too slow for the group."""

import logging
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack, closing
from functools import partial
from typing import Any, TypeVar

from kafka.errors import KafkaError

from streamst.engine.resources import threads_for
from streamst.service.kafka.clients import quiet_clients
from streamst.service.kafka.dead_letters import DeadLetters
from streamst.service.kafka.deliveries import Deliveries
from streamst.service.kafka.membership import Membership, Outage
from streamst.service.kafka.metrics import Metrics, Tally
from streamst.service.kafka.settings import Settings
from streamst.service.kafka.tenure import Outlets, Tenure
from streamst.service.kafka.webhook import Webhook

_POLL_MS = 200
_LINGER_SECONDS = 5.0
_PARTITIONS = 4  # of a topic of fields that is missing
log = logging.getLogger(__name__)
T = TypeVar("T")


def run(settings: Settings, stop: threading.Event, metrics: Metrics | None = None) -> Tally:
    """Consume until `stop` is set, or until the topic has been idle for `settings.exit_when_idle` seconds."""
    metrics = metrics or Metrics()
    outage = Outage(metrics)
    with ExitStack() as stack:
        stack.enter_context(quiet_clients())
        stack.enter_context(metrics.served(settings.metrics_port))
        stack.enter_context(threads_for(0))
        if not (clients := _connect(settings, metrics, outage, stop)):
            return metrics.tally
        producer, membership = clients
        stack.callback(producer.close, timeout=1)
        stack.callback(membership.close)
        webhook = None
        if settings.webhook:
            webhook = stack.enter_context(closing(Webhook(settings.webhook, settings.webhook_token)))
        deliveries = Deliveries(producer, settings.alerts_topic, webhook)
        outlets = Outlets(DeadLetters(producer, settings.dead_letter_topic), deliveries, metrics)
        worker = stack.enter_context(ThreadPoolExecutor(1, "streams"))
        _Loop(settings, membership, outlets, worker, stop).run()
    return metrics.tally


def _connect(
    settings: Settings, metrics: Metrics, outage: Outage, stop: threading.Event
) -> tuple[Any, Membership] | None:
    cluster = settings.cluster
    while not stop.is_set():
        try:
            if cluster.listens():
                cluster.ensure_topics(
                    {settings.topic: _PARTITIONS, settings.alerts_topic: 1, settings.dead_letter_topic: 1}
                )
                with ExitStack() as undo:
                    producer = cluster.producer()
                    undo.callback(producer.close, timeout=0)
                    membership = Membership(settings, metrics, outage)
                    undo.pop_all()
                outage.end()
                return producer, membership
            outage.begin(cluster.silence())
        except (KafkaError, OSError) as error:
            outage.begin(cluster.silence(error))
        stop.wait(1.0)
    return None


class _Loop:
    def __init__(
        self,
        settings: Settings,
        membership: Membership,
        outlets: Outlets,
        worker: ThreadPoolExecutor,
        stop: threading.Event,
    ) -> None:
        self._settings, self._group, self._outlets = settings, membership, outlets
        self._worker, self._stop = worker, stop

    def run(self) -> None:
        group, finished = self._group, False
        while not (finished or self._stop.is_set()):
            if group.assigned is None or (bounds := group.bounds()) is None:
                group.poll(paused=True, milliseconds=_POLL_MS)
                group.watch()
                continue
            group.stale = False
            tenure = self._await(partial(Tenure, self._settings, bounds, self._outlets))
            places = [f"{each.label} from offset {each.position:,}" for each in tenure.partitions.values()]
            log.info(f"reading {', '.join(places)}" if places else "standing by: the group has no partition to spare")
            finished = self._read(tenure)
            self._await(partial(tenure.close, 0.2 if group.stale else _LINGER_SECONDS))
            group.follow(tenure.partitions)

    def _read(self, tenure: Tenure) -> bool:
        """Until the assignment ends or a stop is asked for. True if it ended because all was read."""
        group, patience, heard = self._group, self._settings.exit_when_idle, time.monotonic()
        while not (group.stale or self._stop.is_set()):
            group.follow(tenure.partitions)
            group.watch()
            busy = tenure.busy
            records = group.poll(paused=busy, milliseconds=0 if busy else _POLL_MS)
            if group.stale:
                break
            heard = time.monotonic() if records else heard
            quiet = patience is not None and not records and time.monotonic() - heard >= patience
            ending = quiet and not tenure.waiting and group.lag() == 0
            # The turn that ends a long piece of work commits only if the next poll finds nothing.
            self._await(partial(tenure.turn, records, idle=not (records or busy), overdue=ending))
            unread = any(partition.moved for partition in tenure.partitions.values())
            if ending and not (tenure.busy or unread or group.stale):
                return True
        return False

    def _await(self, job: Callable[[], T]) -> T:
        future = self._worker.submit(job)
        while not wait([future], 0.25 if self._group.assigned is not None else 0).done:
            self._group.poll(paused=True)
        return future.result()
