"""Prometheus metrics: the server's requests, and the state of each stream."""

import asyncio
import json
import time
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

from prometheus_client import CollectorRegistry, Histogram, ProcessCollector, generate_latest
from prometheus_client.core import GaugeMetricFamily
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from streamst.errors import StoreError
from streamst.service.http.catalogue import Catalogue, version_of
from streamst.service.http.errors import HttpError
from streamst.service.http.worker import QueryJob
from streamst.service.http.worker_pools import WorkerPool
from streamst.store.manifest import MANIFEST

_SECONDS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10, 60, 300)
# A scrape waits this long for the skill of streams that have changed, and then gives the last that it knew.
_SKILL_WAIT_SECONDS = 3.0
_OF_STREAMS = {
    "up": "1 if the store can be read.",
    "steps": "Fields in the store.",
    "alerts": "Alerts raised so far.",
    "commit_age_seconds": "The time since the last commit.",
    "step_seconds": "The time that the writer has lately taken for a step.",
    "lag_periods": "Periods from the last field to today, in UTC.",
}


class Metrics:
    def __init__(self, catalogue: Catalogue, pools: Mapping[str, WorkerPool]) -> None:
        self._catalogue, self._pools = catalogue, pools
        self._skill: dict[str, tuple[dict[str, Any], dict[str, float | None]]] = {}
        self._gauges: dict[str, dict[str, float]] = {}
        self._refreshing: asyncio.Task[None] | None = None
        self._registry = CollectorRegistry()
        ProcessCollector(registry=self._registry)
        self._registry.register(self)
        self.request_seconds = Histogram(
            "streamst_http_request_seconds",
            "The time to answer a request.",
            ("route", "status"),
            buckets=_SECONDS,
            registry=self._registry,
        )

    async def scrape(self) -> bytes:
        self._gauges, versions = await asyncio.to_thread(self._survey)
        if self._refreshing is None or self._refreshing.done():
            self._refreshing = asyncio.create_task(self._refresh(versions))
        await asyncio.wait([self._refreshing], timeout=_SKILL_WAIT_SECONDS)
        return generate_latest(self._registry)

    def collect(self) -> Iterator[GaugeMetricFamily]:
        queries = GaugeMetricFamily("streamst_http_queries", "Queries that wait or run.", labels=["lane"])
        for name, pool in self._pools.items():
            queries.add_metric([name], pool.requests)
        yield queries
        for key, text in _OF_STREAMS.items():
            family = GaugeMetricFamily(f"streamst_stream_{key}", text, labels=["stream"])
            for name, gauges in self._gauges.items():
                if key in gauges:
                    family.add_metric([name], gauges[key])
            yield family
        text = "Running skill against climatology; 0 is none."
        skill = GaugeMetricFamily("streamst_stream_skill", text, labels=["stream", "variable"])
        for name, (_, values) in self._skill.items():
            for variable, value in values.items():
                if value is not None:
                    skill.add_metric([name, variable], value)
        yield skill

    def _survey(self) -> tuple[dict[str, dict[str, float]], dict[str, dict[str, Any]]]:
        gauges: dict[str, dict[str, float]] = {}
        versions, today = {}, time.gmtime()
        for name in self._catalogue.names():
            gauges[name] = {"up": 0}
            with suppress(StoreError, HttpError, OSError):
                log = self._catalogue.outline(name)
                assert log.commit is not None
                calendar = log.schema.calendar
                # Today's date need not exist in the stream's calendar, but its month does.
                month = f"{today.tm_year}-{today.tm_mon}"
                now = min(calendar.parse(month) + today.tm_mday - 1, calendar.parse(month, end=True))
                gauges[name] = {
                    "up": 1,
                    "steps": len(log.periods),
                    "alerts": len(log.alerts),
                    "commit_age_seconds": time.time() - (log.commit.location.modified(MANIFEST) or time.time()),
                    "lag_periods": now - log.last,
                }
                if log.step_seconds is not None:
                    gauges[name]["step_seconds"] = log.step_seconds
                versions[name] = version_of(log)
        return gauges, versions

    async def _refresh(self, versions: dict[str, dict[str, Any]]) -> None:
        """One stream at a time, so that a scrape takes at most one of the quick workers."""
        self._skill = {name: known for name, known in self._skill.items() if name in versions}
        for name, version in versions.items():
            if name not in self._skill or self._skill[name][0] != version:
                with suppress(HttpError):
                    found = await self._pools["quick"].run(QueryJob(str(self._catalogue.path(name)), "skill"))
                    self._skill[name] = version, json.loads(found) or {}


class RequestTimer:
    """Times requests by their route's pattern, so that clients cannot make up labels."""

    def __init__(self, app: ASGIApp, histogram: Histogram) -> None:
        self._app, self._histogram = app, histogram

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        started, status = time.perf_counter(), 500

        async def noting(message: Message) -> None:
            nonlocal status
            status = message.get("status", status)
            await send(message)

        try:
            await self._app(scope, receive, noting)
        finally:
            if scope["type"] == "http":
                route = getattr(scope.get("route"), "path", "other")
                self._histogram.labels(route, str(status)).observe(time.perf_counter() - started)
