"""Tell another unit from another spelling of the same one. Nothing is ever converted."""

import re

_SPELLINGS = {
    "degC": r"℃|(deg(ree)?s?[_ .]*|[°ºo] ?)?(c|celsius|centigrade)(_scale)?",
    "degF": r"℉|(deg(ree)?s?[_ .]*|[°ºo] ?)?(f|fahrenheit)",
    "K": r"(deg(ree)?s?[_ ]?|°)?(k|kelvins?)(_scale)?",
    "mm": r"millimet(er|re)s?",
    "m": r"met(er|re)s?",
    "in": r"inch(es)?",
    "hPa": r"hpa|mb|mbar|millibars?",
    "%": r"percent",
    "day": r"d|days?",
    "s": r"sec|seconds?",
}
_FACTOR = re.compile(r"(/?)\s*([^\s/*.^\d-]+)(?:\^|\*\*)?(-?\d+)?|(\d[\d.]*(?:e-?\d+)?)")


def same_units(first: str, second: str) -> bool:
    """True for "degC" and "degrees Celsius", or "m/s" and "m s**-1"."""
    return _factors(first) == _factors(second)


def _spell(unit: str) -> str:
    return next((name for name, pattern in _SPELLINGS.items() if re.fullmatch(pattern, unit, re.IGNORECASE)), unit)


def _factors(units: str) -> list[tuple[str, int]]:
    return sorted(
        (_spell(unit or number), int(power or 1) * (-1 if divided else 1))
        for divided, unit, power, number in _FACTOR.findall(_spell(units.strip()))
    )
