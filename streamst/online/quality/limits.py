"""What a variable's name, units and attributes say of the values that it can take."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from math import inf

from streamst.fields import Variable
from streamst.online.settings import QualitySettings

# As a factor and an offset from degrees Celsius.
_DEGREES = {
    r"(deg(rees?)?|°)?c(elsius|entigrade)?": (1.0, 0.0),
    r"(deg(rees?)?|°)?k(elvins?)?": (1.0, 273.15),
    r"(deg(rees?)?|°)?f(ahrenheit)?": (1.8, 32.0),
}
_MILLIMETRES = {r"mm(/(day|d|month))?|kgm(\*\*|\^)?-2": 1.0, "cm": 10.0, "in(ch(es)?)?": 25.4, "m": 1000.0}
_HECTOPASCALS = {"hpa|mb|mbar|millibars?": 1.0, "pa": 0.01}
# Each is a little past the world's record. Ground is hotter than air, and the upper air colder.
_AIR, _ANY_TEMPERATURE, _SEA_LEVEL_PRESSURE = (-95.0, 60.0), (-140.0, 100.0), (850.0, 1100.0)
_WETTEST = {"daily": 2000.0, "monthly": 9500.0}
# Instruments read a little past saturation.
OVERSHOOT = 0.05

_DERIVED = (
    r"anomal|departure|differen|change|tendenc|trend|bias|error|index|minus|\bratio\b|\bnormal\b|potential|range"
    r"|degree.days|\bsum of temp"
)
_TEMPERATURE = r"temp|\b(t(max|min|mean|avg|as\w*|2m|mp|[xng])|m[xn]2t|2t|sst)\b"
_NEAR_SURFACE = r"\b(t(max|min|mean|avg|as\w*|2m|[xng])|m[xn]2t|2t|air temp\w*|2 ?m(etre)? temp\w*)\b"
_ALOFT = r"hpa|level|stratos|tropop|skin|land surface|soil|ground"
_RAIN = r"precip|rain|snowfall|\b(pr|ppt|prcp|tp|rr|pcp|pre)\b"
_SHARE = r"humidity|cloud|\bice\b|fraction|cover|albedo|\b(rh|hurs?|clt|tcc|sic\w*)\b"
_AT_SEA_LEVEL = r"sea.level pressure|pressure at.*sea.level|\b(m?slp|psl|msl)\b"
_MEANS = (("min", "mean"), ("min", "avg"), ("min", ""), ("tn", "tg"), ("mn2t", "t2m"), ("mn2t", "2t"))
_EXTREMES = (("min", "max"), ("mn", "mx"), ("tn", "tx"))


@dataclass(frozen=True)
class Limits:
    """A value outside `low` to `high` is impossible. `floor` and `ceiling` are values that can be reached and not
    passed, such as a dry day, and bound the forecasts too."""

    low: float = -inf
    high: float = inf
    floor: float = -inf
    ceiling: float = inf
    temperature: bool = False
    rain: bool = False
    degrees: tuple[float, float] | None = None  # a temperature's unit, as a factor and an offset from Celsius
    given: bool = False  # by the user, so they hold whatever the data say


def limits_of(variable: Variable, frequency: str, settings: QualitySettings) -> Limits:
    """The limits that were set for a variable, or else those of its valid range, or else those of its kind.

    >>> limits_of(Variable("tmax", {"units": "degF"}), "daily", QualitySettings()).high
    140.0
    """
    words = " ".join([variable.name, *(text for key, text in variable.attrs.items() if key != "units")])
    words, units = words.lower().replace("_", " "), re.sub(r"[\s_]", "", variable.units.lower())
    plain = not re.search(_DERIVED, words)
    degrees = next((scale for pattern, scale in _DEGREES.items() if re.fullmatch(pattern, units)), None)
    temperature = bool(degrees or re.search(_TEMPERATURE, words))
    rain = plain and not temperature and bool(re.search(_RAIN, words))
    low, high, floor, ceiling = -inf, inf, -inf, inf
    if plain and degrees:
        air = re.search(_NEAR_SURFACE, words) and not re.search(_ALOFT, words) and not variable.reading.get("levels")
        low, high = (degrees[0] * each + degrees[1] for each in (_AIR if air else _ANY_TEMPERATURE))
    elif plain and re.search(_SHARE, words) and units in ("%", "percent", "1", "(0-1)", "fraction"):
        floor, ceiling = 0.0, 100.0 if units in ("%", "percent") else 1.0
        low, high = -OVERSHOOT * ceiling, (1 + OVERSHOOT) * ceiling
    elif rain:
        low, floor, high = 0.0, 0.0, _WETTEST[frequency] / (_factor(_MILLIMETRES, units) or 1e-300)
    elif plain and re.search(r"wind ?speed|\bsfcwind\b|gust|sunshine|snow depth", words):
        low = floor = 0.0
    elif plain and re.search(_AT_SEA_LEVEL, words) and (factor := _factor(_HECTOPASCALS, units)):
        low, high = (each / factor for each in _SEA_LEVEL_PRESSURE)
    if variable.name in settings.limits:
        low, high = settings.limits[variable.name]
        return Limits(low, high, low, high, temperature, rain, degrees, given=True)
    if stated := variable.valid_range:
        floor, ceiling = max(floor, stated[0]), min(ceiling, stated[1])
        # Some files give the range of their own values, which a later one may rightly pass.
        margin = (stated[1] - stated[0]) / 2
        low, high = max(low, stated[0] - margin), min(high, stated[1] + margin)
    return Limits(low, high, floor, ceiling, temperature, rain, degrees if plain else None)


def _factor(table: dict[str, float], units: str) -> float | None:
    return next((factor for pattern, factor in table.items() if re.fullmatch(pattern, units)), None)


def extreme_pairs(variables: Sequence[Variable]) -> list[tuple[int, int]]:
    """The indices of each minimum and its maximum, which are known by their names and have the same units.

    >>> extreme_pairs([Variable("tasmax"), Variable("pr"), Variable("tasmin")])
    [(2, 0)]
    """
    plain = {
        each.name.lower(): index
        for index, each in enumerate(variables)
        if not re.search(_DERIVED, " ".join([each.name, *each.attrs.values()]).lower())
    }
    named = ((index, plain.get(name.replace(*ends), index)) for name, index in plain.items() for ends in _EXTREMES)
    return sorted({(low, high) for low, high in named if low != high and variables[low].units == variables[high].units})


def ordered(variables: Sequence[Variable]) -> list[list[int]]:
    """The indices of each minimum, any mean that goes with it, and its maximum.

    >>> ordered([Variable("tasmax"), Variable("tas"), Variable("tasmin")])
    [[2, 1, 0]]
    """
    names, chains = [each.name.lower() for each in variables], []
    for low, high in extreme_pairs(variables):
        means = {names[low].replace(end, word).strip("_") for end, word in _MEANS} - {names[low]}
        middle = [at for at, name in enumerate(names) if name in means and variables[at].units == variables[low].units]
        chains.append([low, *middle[:1], high])
    return chains
