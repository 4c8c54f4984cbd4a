"""What every layout of forecasts is turned into: steps in time, which are dated but not yet read."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

from streamst.fields import Domain, Frequency, Variable
from streamst.maths.arrays import Array

DAY = 1440  # Moments are whole minutes since 1970, in the file's calendar.
Statistic = Literal["mean", "max", "min"]


class Step(NamedTuple):
    """The values for the time from `begin` to `end`, which are equal for an instant. `read` gives (members, sites)."""

    begin: int
    end: int
    read: Callable[[], Array]


class Track(NamedTuple):
    """The steps of some members that started together. Nothing that was observed after `start` went into them."""

    model: str | None  # as the file labels it, if it has a `model` axis
    start: int
    members: tuple[str, ...]
    steps: Sequence[Step]


@dataclass(frozen=True, eq=False)
class ForecastVariable:
    """One variable of one file. `tracks` takes the stream's frequency, and also says in words how it dated them."""

    file: str
    variable: Variable
    domain: Domain
    calendar: str
    frequency: Frequency  # the likelier, for want of a stream
    maker: str | None  # the model that the file's metadata name
    statistic: Statistic
    tracks: Callable[[Frequency], tuple[list[Track], str]]
    release: Callable[[], None]
    accumulated: bool = False  # its steps are totals, whatever its units
