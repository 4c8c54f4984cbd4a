"""Which of a stream's variables each of a forecast's stands for."""

from collections.abc import Callable, Sequence

from streamst.archives.runs.units import conversion
from streamst.fields import Frequency, Variable

_ALIASES = (
    "t2m 2t tas temp temperature tmean tavg tg tmp tmp2m tref air air_temperature 2m_temperature temperature_2m",
    "tmax tasmax tx tmx mx2t mx2t3 mx2t6 mx2t24 tmax2m temperature_2m_max",
    "tmin tasmin tn tmn mn2t mn2t3 mn2t6 mn2t24 tmin2m temperature_2m_min",
    "tp tprate pr prate prec precip precipitation prcp ppt pre pcp rr rain rainfall apcp total_precipitation",
    "sst tos ssta sea_surface_temperature",
    "msl mslp slp psl prmsl",
    "si10 10si sfcwind wind wind_speed",
    "u10 10u uas",
    "v10 10v vas",
    "d2m 2d tdps dewpoint",
    "r2 2r rh hurs",
    "tcc clt",
)
_FAMILIES = {name: family for family, names in enumerate(_ALIASES) for name in names.split()}


def family(variable: Variable) -> int | None:
    """A number that the usual names of one quantity share."""
    name = variable.name.lower()
    for ending in ("_anomaly", "_anom"):
        name = name.removesuffix(ending)
    return _FAMILIES.get(name)


def match_variables(theirs: Sequence[Variable], ours: Sequence[Variable], frequency: Frequency) -> dict[str, int]:
    """The index among `ours` of each of `theirs` that has a match: by name, alias or standard name, in that order.

    >>> match_variables([Variable("tp"), Variable("t2m")], [Variable("tmax"), Variable("tas")], "daily")
    {'t2m': 1}
    """

    def differ(a: Variable, b: Variable) -> bool:
        return None not in (family(a), family(b)) and family(a) != family(b)

    def same_standard_name(a: Variable, b: Variable) -> bool:
        return a.attrs.get("standard_name", 0) == b.attrs.get("standard_name", 1) and not differ(a, b)

    def alone(a: Variable, b: Variable) -> bool:
        return len(theirs) == len(ours) == 1 and conversion(a, b, frequency) is not None

    rules: list[Callable[[Variable, Variable], bool]] = [
        lambda a, b: a.name == b.name,
        lambda a, b: a.name.lower() == b.name.lower(),
        lambda a, b: family(a) is not None and family(a) == family(b),
        same_standard_name,
        alone,
    ]
    found: dict[str, int] = {}
    for rule in rules:
        free = [index for index in range(len(ours)) if index not in found.values()]
        pairs = [(a.name, index) for a in theirs if a.name not in found for index in free if rule(a, ours[index])]
        found |= {name: i for name, i in pairs if sum(name == other or i == j for other, j in pairs) == 1}
    return found
