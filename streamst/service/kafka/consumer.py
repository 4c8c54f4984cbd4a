"""The consumer's loop. The main thread polls and a worker does the rest, so that no step is too slow for the group."""

import logging
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack, closing
from contextvars import copy_context
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

from kafka.errors import KafkaError

from streamst.engine.resources import threads_for
from streamst.service.kafka.assignment import Assignment
from streamst.service.kafka.clients import Settings, quiet_clients
from streamst.service.kafka.group import GroupMember, Outage
from streamst.service.kafka.metrics import Metrics, Tally
from streamst.service.kafka.sinks import AlertOutbox, DeadLetters, Sinks, Webhook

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
        producer, group = clients
        stack.callback(producer.close, timeout=1)
        stack.callback(group.close)
        webhook = None
        if settings.webhook:
            webhook = stack.enter_context(closing(Webhook(settings.webhook, settings.webhook_token)))
        outbox = AlertOutbox(producer, settings.alerts_topic, webhook)
        sinks = Sinks(DeadLetters(producer, settings.dead_letter_topic), outbox, metrics)
        worker = stack.enter_context(ThreadPoolExecutor(1, "streams"))
        _Loop(settings, group, sinks, worker, stop).run()
    return metrics.tally


def _connect(
    settings: Settings, metrics: Metrics, outage: Outage, stop: threading.Event
) -> tuple[Any, GroupMember] | None:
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
                    group = GroupMember(settings, metrics, outage)
                    undo.pop_all()
                outage.end()
                return producer, group
            outage.begin(cluster.why_unreachable())
        except (KafkaError, OSError) as error:
            outage.begin(cluster.why_unreachable(error))
        stop.wait(1.0)
    return None


@dataclass
class _Loop:
    settings: Settings
    group: GroupMember
    sinks: Sinks
    worker: ThreadPoolExecutor
    stop: threading.Event

    def run(self) -> None:
        group, finished = self.group, False
        while not (finished or self.stop.is_set()):
            if group.assigned is None or (bounds := group.bounds()) is None:
                group.poll(paused=True, milliseconds=_POLL_MS)
                group.watch()
                continue
            group.stale = False
            assignment = self._await(partial(Assignment, self.settings, bounds, self.sinks))
            places = [f"{each.label} from offset {each.position:,}" for each in assignment.partitions.values()]
            log.info(f"reading {', '.join(places)}" if places else "standing by: the group has no partition to spare")
            finished = self._read(assignment)
            self._await(partial(assignment.close, 0.2 if group.stale else _LINGER_SECONDS))
            group.follow(assignment.partitions)

    def _read(self, assignment: Assignment) -> bool:
        """Until the assignment ends or a stop is asked for. True if it ended because all was read."""
        group, idle_limit, heard = self.group, self.settings.exit_when_idle, time.monotonic()
        while not (group.stale or self.stop.is_set()):
            group.follow(assignment.partitions)
            group.watch()
            busy = assignment.busy
            records = group.poll(paused=busy, milliseconds=0 if busy else _POLL_MS)
            if group.stale:
                break
            heard = time.monotonic() if records else heard
            quiet = idle_limit is not None and not records and time.monotonic() - heard >= idle_limit
            ending = quiet and not assignment.streams.waiting and group.lag() == 0
            # The turn that ends a long piece of work commits only if the next poll finds nothing.
            self._await(partial(assignment.turn, records, idle=not (records or busy), overdue=ending))
            unread = any(partition.moved for partition in assignment.partitions.values())
            if ending and not (assignment.busy or unread or group.stale):
                return True
        return False

    def _await(self, job: Callable[[], T]) -> T:
        future = self.worker.submit(copy_context().run, job)  # so that its errors name flags
        while not wait([future], 0.25 if self.group.assigned is not None else 0).done:
            self.group.poll(paused=True)
        return future.result()
