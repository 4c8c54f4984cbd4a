"""How often a variable is given, where its steps are to be combined into days or months."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from streamst.archives.parts import Part
from streamst.archives.periods import is_subdaily, spacing
from streamst.errors import InputError
from streamst.fields import Frequency
from streamst.fields.days import day_numbers, months_and_days
from streamst.maths.arrays import Array

DAY = 86400
# Older Copernicus files do not say that these are totals over the step before their stamp.
_TOTALS = {"tp", "cp", "lsp", "sf", "e", "pev", "ro", "sro", "ssro", "ssrd", "strd", "ssr", "str", "slhf", "sshf"}


@dataclass(frozen=True, eq=False)
class SamplingInterval:
    """`ticks` names each step of each part by a second within it. `per_day` is 0 for a monthly variable."""

    ticks: dict[Part, Array]
    per_day: int
    backward: bool = False  # whether stamps were taken to end their steps

    @property
    def words(self) -> str:
        return {0: "months", 1: "days"}.get(self.per_day, f"{self.per_day} steps a day")


def sampling_interval(variable: str, parts: Sequence[Part], target: Frequency, summed: bool) -> SamplingInterval:
    """Of the parts that hold `variable`."""
    calendar = parts[0].time.calendar
    shown = {part: part.time.bounded or spacing(part.time.days, calendar) for part in parts}
    if is_subdaily(parts):
        return _within_days(variable, parts, summed)
    days = {part: np.floor(part.time.days).astype(np.int64) for part in parts}
    monthly = [part for part in parts if shown[part] == "monthly"]
    if monthly or (not any(shown.values()) and spacing(np.concatenate(list(days.values())), calendar) == "monthly"):
        if target == "daily":
            name = (monthly or parts)[0].name
            raise InputError(f"{name}: '{variable}' is monthly, and cannot be made daily; leave out --aggregate")
        if other := next((part for part in parts if shown[part] == "daily"), None):
            raise InputError(f"{other.name}: '{variable}' is daily, but monthly in {monthly[0].name}; read them apart")
        months = {part: months_and_days(calendar, each)[0] for part, each in days.items()}
        return SamplingInterval(
            {part: day_numbers(calendar, m, np.ones_like(m)) * DAY for part, m in months.items()}, 0
        )
    return SamplingInterval({part: each * DAY for part, each in days.items()}, 1)


def _within_days(variable: str, parts: Sequence[Part], summed: bool) -> SamplingInterval:
    # To the minute, since times in float32 are no better.
    ticks = {part: np.round(part.time.days * 1440).astype(np.int64) * 60 for part in parts}
    own = {part: _per_day(each) for part, each in ticks.items() if each.size > 2}
    (first, usual), *_ = own.items() or [(parts[0], 0)]
    for part, count in own.items():
        if count != usual:
            raise InputError(
                f"{part.name}: '{variable}' has {count} step{'s' * (count > 1)} a day, but {usual} in {first.name}; "
                "replay the files one after the other"
            )
    # Files of different stations may each keep their own minutes.
    alike = [part for part in parts if part.domain is parts[0].domain]
    per_day = _per_day(np.concatenate([ticks[part] for part in alike]))
    backward = [part for part in parts if not part.time.width and _ends_its_step(part, variable)]
    ticks |= {part: ticks[part] - DAY // per_day // 2 for part in backward}
    per_day = _per_day(np.concatenate([ticks[part] for part in alike]))
    if (width := parts[0].time.width) and (summed or per_day == 1):
        per_day = max(per_day, round(1 / width))
    return SamplingInterval(ticks, per_day, bool(backward))


def _per_day(ticks: Array) -> int:
    ticks = np.unique(ticks)
    if ticks.size < 2:
        return 1
    gaps, counts = np.diff(ticks), np.unique(ticks // DAY, return_counts=True)[1]
    step = int(np.quantile(gaps, 0.25, method="lower"))
    even = max(1, round(DAY / step))
    if counts.size <= 2 or counts.max() >= even:
        return even
    # Uneven hours, such as 7, 14 and 21, or only those of daylight.
    return int(counts.max())


def _ends_its_step(part: Part, variable: str) -> bool:
    if kind := part.dataset.variables[variable].attrs.get("GRIB_stepType"):
        return kind in ("accum", "avg", "max", "min")
    return variable in _TOTALS and "grib_to_netcdf" in str(part.dataset.attrs.get("history"))
