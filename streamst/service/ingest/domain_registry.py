"""The domains that producers have declared, and where each one's sites and variables lie in the stream."""

import base64
import math
import zlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from streamst.archives.combine.merge import join_schema
from streamst.engine.ingest.outside import PredictorRow
from streamst.engine.ingest.writer import StreamWriter
from streamst.engine.resources import check_memory
from streamst.errors import InputError
from streamst.fields import Calendar, Run, Schema
from streamst.fields.runs import PATH_VALUES, as_paths
from streamst.maths.arrays import Array
from streamst.service.ingest.offsets import MessageId
from streamst.service.ingest.shard_buffer import PlacedShard
from streamst.service.messages.schemas import DomainMessage, PredictorsMessage, RunMessage, ShardMessage

MAX_DOMAINS = 64
MAX_UNUSED_DOMAINS = 16
# The model squares values, and works partly in single precision.
LARGEST_VALUE = float(np.finfo(np.float32).max)
_NUMBERS_TO_MATCH = 40  # for each site
_COPIES_OF_A_RUN = 4  # as it is laid over the logged one


@dataclass(frozen=True)
class Placement:
    """A declared domain as the manifest keeps it: its variables, and the stream's index of each of its sites."""

    variables: tuple[str, ...]
    packed_sites: str

    @classmethod
    def of(cls, variables: tuple[str, ...], sites: Array) -> "Placement":
        # Steps between indices are nearly all 1, so even a large grid takes a few hundred bytes.
        steps = np.diff(sites, prepend=0).astype("<i4")
        return cls(variables, base64.b64encode(zlib.compress(steps.tobytes())).decode())

    @cached_property
    def sites(self) -> Array:
        return np.frombuffer(zlib.decompress(base64.b64decode(self.packed_sites)), "<i4").cumsum()

    @cached_property
    def reach(self) -> int:
        """How many sites the stream must have to hold them all."""
        return int(self.sites.max()) + 1


class DomainRegistry:
    """One stream's domains. Stations get their indices when declared, but join only with a field, as in a replay."""

    def __init__(self, writer: StreamWriter, saved: Mapping[str, Any]) -> None:
        self._writer = writer
        # The least recently used come first.
        self._placements = {name: Placement(tuple(each["variables"]), each["sites"]) for name, each in saved.items()}
        # Those with sites that the stream lacks so far. Each schema extends the one before.
        self._unused: dict[str, tuple[MessageId, Schema]] = {}

    def __contains__(self, name: str) -> bool:
        return name in self._placements

    @property
    def message_ids(self) -> list[MessageId]:
        return [message_id for message_id, _ in self._unused.values()]

    def to_save(self) -> dict[str, Any]:
        kept = ((name, each) for name, each in self._placements.items() if name not in self._unused)
        return {name: {"variables": list(each.variables), "sites": each.packed_sites} for name, each in kept}

    def schema_for(self, sites: int) -> Schema:
        """The stream's schema, or the first declared extension of it that has so many sites."""
        schemas = (self._writer.schema, *(schema for _, schema in self._unused.values()))
        return next(schema for schema in schemas if schema and schema.domain.size >= sites)

    def declare(self, message: DomainMessage, message_id: MessageId) -> None:
        found = message.declared
        known = next(reversed(self._unused.values()))[1] if self._unused else self._writer.schema
        try:
            # A few kilobytes can declare a grid so large that even to match its sites would exhaust the consumer.
            check_memory(_NUMBERS_TO_MATCH * found.domain.size, "use fewer sites")
            schema, sites = join_schema(known, found, message.patch) if known else (found, np.arange(found.domain.size))
            if schema is not known:
                self._writer.check(schema)
        except InputError as error:
            raise InputError(f"domain '{message.id}': {error}") from None
        placement = Placement.of(found.names, sites)
        if before := self._placements.get(message.id):
            if set(before.variables) != set(placement.variables) or not np.array_equal(before.sites, sites):
                raise InputError(
                    f"domain '{message.id}' was declared before with other sites or variables, or in another order; "
                    "give this one a new id"
                )
        elif placement.reach > self._writer.sites:
            if len(self._unused) == MAX_UNUSED_DOMAINS:
                raise InputError(f"{MAX_UNUSED_DOMAINS} domains with new sites have no field yet; send one first")
            self._unused[message.id] = (message_id, schema)
        self._placements[message.id] = self._placements.pop(message.id, placement)
        if len(self._placements) > MAX_DOMAINS:
            del self._placements[next(name for name in self._placements if name not in self._unused)]

    def pop_joined(self) -> list[MessageId]:
        """The messages of the domains whose sites have just joined, and which a commit can therefore hold."""
        joined = [name for name in self._unused if self._placements[name].reach <= self._writer.sites]
        return [self._unused.pop(name)[0] for name in joined]

    def place(self, shard: ShardMessage) -> tuple[PlacedShard, tuple[Array, ...], Schema]:
        """A shard in the stream's terms, the cells of its whole domain, and a schema that has them."""
        placement, schema = self._placement(shard.domain, "shard", shard.values, range(shard.start, shard.stop))
        period, names = _period(schema.calendar, shard.period), schema.names
        values = _checked("shard", np.column_stack(list(shard.values.values())))
        cells = np.ix_(
            placement.sites[shard.start : shard.stop], np.array([names.index(name) for name in shard.values])
        )
        whole = np.ix_(placement.sites, np.array([names.index(name) for name in placement.variables]))
        return PlacedShard(period, cells, values, shard.patch, shard.preliminary), whole, schema

    def place_run(self, message: RunMessage) -> Run:
        """A part of a run on the stream's sites, with NaN at those that it leaves out."""
        placement, schema = self._placement(message.domain, "run", message.mean, range(message.start, message.stop))
        shape = (len(message.leads), len(schema.variables), schema.domain.size)
        check_memory(_COPIES_OF_A_RUN * math.prod(shape), "send fewer leads")
        mean, spread = np.full((2, *shape), np.nan, np.float32)
        count = min(max(map(len, message.paths.values()), default=0), PATH_VALUES // mean.size)
        paths = np.zeros((count, *shape), np.int8)
        for name, values in message.mean.items():
            cells = np.s_[:, schema.names.index(name), placement.sites[message.start : message.stop]]
            given = np.nan_to_num(message.spread.get(name, np.zeros(len(values))))
            mean[cells] = _checked("run", values).reshape(shape[0], -1)
            spread[cells] = np.where(np.isnan(values), np.nan, _checked("run", given)).reshape(shape[0], -1)
            for path, own in zip(paths, message.paths.get(name, ()), strict=False):
                path[cells] = as_paths(own).reshape(shape[0], -1)
        init = _period(schema.calendar, message.init)
        return Run(message.model, init, np.array(message.leads), mean, spread, paths if paths.any() else None)

    def place_predictors(self, message: PredictorsMessage) -> PredictorRow:
        period = _period(self._placement(message.domain, "predictor", (), range(0))[1].calendar, message.period)
        return PredictorRow(message.name, period, tuple(message.series), _checked("message", message.values))

    def _placement(self, domain: str, kind: str, variables: Iterable[str], sites: range) -> tuple[Placement, Schema]:
        """A declared domain that has these variables and sites, and a schema that holds it."""
        if (placement := self._placements.get(domain)) is None:
            raise InputError(f"domain '{domain}' has not been declared; send the domain before its {kind}s")
        if unknown := [name for name in variables if name not in placement.variables]:
            raise InputError(f"domain '{domain}' has no '{unknown[0]}', only {', '.join(placement.variables)}")
        if sites.stop > len(placement.sites):
            raise InputError(
                f"the {kind} has sites {sites.start:,} to {sites.stop - 1:,}, but domain '{domain}' has only "
                f"{len(placement.sites):,} sites, counted from 0"
            )
        return placement, self.schema_for(placement.reach)

    def used(self, name: str) -> None:
        self._placements[name] = self._placements.pop(name)


def _period(calendar: Calendar, text: str) -> int:
    if text.count("-") != (1 if calendar.frequency == "monthly" else 2):
        example = "1991-06" if calendar.frequency == "monthly" else "1991-06-15"
        raise InputError(f"the stream is {calendar.frequency}; write its periods as {example}, not {text}")
    return calendar.parse(text)


def _checked(kind: str, values: Array) -> Array:
    if (np.abs(values) > LARGEST_VALUE).any():
        raise InputError(f"the {kind} has a value beyond ±{LARGEST_VALUE:.2g}; mark such values as missing")
    return values
