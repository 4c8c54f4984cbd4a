"""From a forecast's units to a stream's."""

import re
from typing import NamedTuple

from streamst.fields import Frequency, Variable
from streamst.fields.names import same_units

# The size of each unit, and for a temperature its reading at 0 °C.
_KINDS: tuple[dict[str, tuple[float, float]], ...] = (
    {"degC": (1, 0), "K": (1, 273.15), "degF": (5 / 9, 32)},
    {"Pa": (1, 0), "hPa": (100, 0), "kPa": (1000, 0)},
    {"m/s": (1, 0), "km/h": (1 / 3.6, 0), "knots": (1852 / 3600, 0), "kt": (1852 / 3600, 0), "mph": (0.44704, 0)},
    {"1": (1, 0), "(0 - 1)": (1, 0), "fraction": (1, 0), "%": (0.01, 0)},
    {"m": (1, 0), "gpm": (1, 0), "dam": (10, 0), "m2 s-2": (1 / 9.80665, 0)},
)
_MILLIMETRES = {"mm": 1.0, "kg m-2": 1.0, "cm": 10.0, "in": 25.4, "m": 1000.0}
_PER_DAY = {"s": 86400.0, "h": 24.0, "hr": 24.0, "hour": 24.0, "day": 1.0}
_UNSTATED = {"", "unitless", "none", "unknown", "dimensionless"}


class Conversion(NamedTuple):
    """A value becomes `value * scale * days**power + offset`, where `days` is the length of its period."""

    scale: float = 1.0
    offset: float = 0.0
    power: int = 0


def is_anomaly(variable: Variable) -> bool:
    words = " ".join([variable.name, *variable.attrs.values()]).lower()
    return bool(re.search(r"anom|departure|\bssta\b", words))


def is_depth(units: str) -> bool:
    """Whether these are the units of an amount of water, and not of a rate."""
    return any(same_units(_plain(units), each) for each in _MILLIMETRES)


def conversion(source: Variable, target: Variable, frequency: Frequency) -> Conversion | None:
    """How to turn one variable's values into another's units, or None if they measure different things.

    Anomalies are only scaled. Values with no units are taken as they are.

    >>> conversion(Variable("t2m", {"units": "K"}), Variable("temp", {"units": "degC"}), "daily")
    Conversion(scale=1.0, offset=-273.15, power=0)
    """
    theirs, ours = _plain(source.units), _plain(target.units)
    if {theirs.lower(), ours.lower()} & _UNSTATED or same_units(theirs, ours):
        return Conversion()
    if (given := _water(theirs, frequency)) and (wanted := _water(ours, frequency)):
        return Conversion(given[0] / wanted[0], 0.0, given[1] - wanted[1])
    for kind in _KINDS:
        found = [next((kind[each] for each in kind if same_units(units, each)), None) for units in (theirs, ours)]
        if found[0] and found[1]:
            scale = found[0][0] / found[1][0]
            anomalies = is_anomaly(source) or is_anomaly(target)
            return Conversion(scale, 0.0 if anomalies else found[1][1] - scale * found[0][1])
    return None


def _plain(units: str) -> str:
    return units.replace(" of water equivalent", "").replace(" per ", "/").strip()


def _water(units: str, frequency: Frequency) -> tuple[float, int] | None:
    """A unit in mm and 0, or if it is a rate, in mm a day and 1."""
    for depth, size in _MILLIMETRES.items():
        if same_units(units, depth) or (frequency == "monthly" and same_units(units, f"{depth}/month")):
            return size, 0
        for time, count in _PER_DAY.items():
            if same_units(units, f"{depth}/{time}"):
                return size * count, 1
            if same_units(units, f"{depth}/{time} day"):
                return size * count, 0
    return None
