"""The periods from whose errors the default stack learns its weights and long-run spreads."""

from dataclasses import dataclass

from streamst.online.plan import Specification

# What is remembered for fifteen years does not need every day. After so many years, one in so many is learned from.
EVERY_DAY_YEARS, ONE_IN = 3, 4
_GOLDEN_RATIO = (5**0.5 - 1) / 2


@dataclass(frozen=True)
class Schedule:
    """Every period up to some age, and then a sample. It is evenly spread, and follows no cycle that the data might.

    >>> [Schedule(thinned_from=3).periods(age) for age in range(14)]
    [1, 1, 1, 0, 0, 4, 0, 0, 0, 0, 4, 0, 0, 4]
    """

    thinned_from: int | None = None

    @classmethod
    def of(cls, spec: Specification, late: int) -> "Schedule":
        """Members that may abstain or join late must earn their weights quickly, so with those every period counts."""
        calendar = spec.schema.calendar
        thinned = calendar.frequency == "daily" and spec.settings.weighting == "online" and not late
        return cls(round(EVERY_DAY_YEARS * calendar.per_year) if thinned else None)

    def periods(self, age: int) -> int:
        """How many periods the one that follows `age` others stands for: 0 if it is left out."""
        if self.thinned_from is None or age < self.thinned_from:
            return 1
        return ONE_IN if age * _GOLDEN_RATIO % 1 < 1 / ONE_IN else 0
