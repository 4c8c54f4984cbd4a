"""What every batch model is given, what it provides, and what its chains give back."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from streamst.fields import Domain, Field, Schema
from streamst.maths.arrays import Array, Generator

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True, eq=False)
class Record:
    schema: Schema
    first: int
    values: Array  # (periods, sites, variables), float32 or float64. NaN is a gap, and a site may have no value at all.

    @classmethod
    def of(cls, schema: Schema, periods: range, fields: Iterable[Field]) -> "Record":
        """A period that has no field, and a site that had not yet joined, are gaps."""
        shape, values = (len(periods), schema.domain.size, len(schema.variables)), None
        for each in fields:
            values = np.full(shape, np.nan, each.values.dtype) if values is None else values
            values[each.period - periods.start, : len(each.values)] = each.values
        return cls(schema, periods.start, np.full(shape, np.nan) if values is None else values)

    @property
    def periods(self) -> range:
        return range(self.first, self.first + len(self.values))


@dataclass(frozen=True, eq=False)
class Request:
    """Where and when the fitted values are wanted, and where the chains start."""

    quantiles: Array = field(default_factory=lambda: np.array([0.05, 0.5, 0.95]))
    at: Domain | None = None  # other places, in place of the record's sites
    horizon: int = 0  # periods past the last
    # What an earlier fit learned, on another window and perhaps fewer sites, for the chains to start near.
    warm: Mapping[str, Array] | None = None


@dataclass(frozen=True)
class Draw:
    """What is kept of one iteration, by how large it is."""

    parameters: Mapping[str, Array]  # every draw is kept and diagnosed, and goes to the group `posterior`
    latents: Mapping[str, Array]  # kept in single precision, for as many evenly spaced draws as memory allows
    averaged: Mapping[str, Array]  # only their means over all the draws are kept


class Sampler(Protocol):
    """It is sent to other processes, so it holds only what an iteration needs.

    A state is made of frozen dataclasses, tuples, arrays and numbers, and keeps its structure from step to step. All
    that a chain carries on is in it, tuned step sizes too, so that a resumed chain goes on as it would have.
    """

    def start(self, rng: Generator) -> Any:
        """A state that differs from chain to chain."""

    def step(self, state: Any, rng: Generator, warming: float | None) -> Any:
        """`warming` is the share of the warm-up that is done. Once it is None, nothing may be tuned."""

    def draw(self, state: Any) -> Draw: ...


@dataclass(frozen=True)
class Chain:
    state: Any
    generator: dict[str, Any]  # the state of its PCG64
    done: int = 0
    sums: Mapping[str, Array] = field(default_factory=dict)


@dataclass(frozen=True)
class Stretch:
    """What some iterations add to the kept draws, stacked along a first axis."""

    parameters: Mapping[str, Array]
    latents: Mapping[str, Array]


@dataclass(frozen=True)
class Run:
    parameters: Mapping[str, Array]  # (chains, draws, ...)
    latents: Mapping[str, Array]  # (fewer, ...), from all the chains
    beside: Mapping[str, Array]  # the parameters of those same draws, (fewer, ...)
    means: Mapping[str, Array]


class Job(Protocol):
    """A model that is bound to a record and a request. Making one refuses bad input, before any sampling."""

    @property
    def sampler(self) -> Sampler: ...

    @property
    def lengths(self) -> tuple[int, int]:
        """The warm-up and the draws of a chain, unless the settings say otherwise."""

    @property
    def notes(self) -> list[str]:
        """What was worked out from the data, in plain words."""

    def layout(self) -> tuple[Mapping[str, tuple[str, ...]], Mapping[str, Any]]:
        """Each parameter's dimensions, and the coordinates along them as xarray takes them."""

    def learned(self, run: Run) -> dict[str, Array]:
        """A few numeric arrays: all that the model's member of the stack needs, and a later fit starts from."""

    def results(self, run: Run, rng: Generator) -> dict[str, "xr.Dataset"]:
        """The fitted values under "/", and any other groups. An attribute `summary` of "/" is printed."""
