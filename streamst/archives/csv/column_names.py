"""The role that a column's heading names, such as date, station or flag, in several languages."""

import re
import unicodedata
from collections.abc import Sequence
from functools import lru_cache

from streamst.fields.names import axis_of, normalise_name, writable_name

_BRACKETS = re.compile(r"(.+?)\s*[(\[](.*)[)\]]")
_MONTHS = (
    "january januar janner janvier janv enero gennaio januari janeiro",
    "february februar fevrier fevr febrero febbraio februari fevereiro",
    "march marz maerz mrz mars marzo maart mrt marco",
    "april avril abril aprile",
    "may mai mayo maggio mei maio maj",
    "june juni juin junio giugno junho",
    "july juli juillet juil julio luglio julho",
    "august aout agosto augustus augusti",
    "september sept septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)
_MONTH_OF = {
    spelling: month
    for month, names in enumerate(_MONTHS, 1)
    for name in names.split()
    for spelling in (name, name[:3])
    if spelling != "jui"
}
_PLACE = r"(stations?|site|stn|sta|gauge|location|loc|point|cell|wmo|climate|estacion|stazione|poste)"
# The first that fits wins. Where several columns could be the date or the station, the earlier role is preferred.
_ROLES = {
    "date": r"date|dates|datum|fecha|date_?time|time_?(stamp|step)|valid_time|mess_datum(_beginn)?|zeitstempel"
    r"|(yyyy|aaaa|jjjj)_?mm(_?(dd|jj|tt))?|year_?(month|mon|moda)|(obs|observation|local|start)_?date|date_\w+",
    "year": r"year|years|yr|yyyy|yy|jahr|annee|an|ano|anno|jaar|(local|obs)_year",
    "month": r"month|mon|mo|mm|mnth|monat|mois|mes|mese|maand|(local|obs)_month",
    "day": r"day|dy|dd|da|tag|jour|dia|giorno|dag|(local|obs)_day",
    "doy": r"doy|yday|jday|day_of_(the_)?year|julian_day",
    "hour": r"hour|hr|hh|stunde|heure",
    "time": r"time|zeit|uhrzeit|period|periode|time_(utc|gmt|local)",
    "id": rf"(\w+_)?{_PLACE}_?(id|code|no|nr|num|number|identifier)|(id|code|num|cod)_{_PLACE}|stid|indicativo",
    "station": r"stations?|site|stn|gauge|estacion|estacao|stazione|poste|messstelle",
    "key": r"id|code",
    "name": rf"({_PLACE}s?_?)?name|nom(_usuel)?|nombre|label",
    "area": r"location|place|city|town|ort|stadt|ville|county|division|basin|region|state|country|entity|hemisphere",
    "lat": r"(geo_?)?(gr_)?breite|breitengrad|latitud|latitudine|lat_(deg|n)",
    "lon": r"(geo_?)?(gr_)?lae?nge|lae?ngengrad|longitud|longitudine|lon_(deg|e)",
    "elevation": r"(station_?s?)?(elevation|elev|altitude|altitud|alti|alt|hoe?he)|orog|surface_altitude",
    "element": r"variable|var|element|parameter|param|datatype|measure|indicator|(variable|element|parameter)_name",
    "value": r"value|values|val|data_?value|obs_value|wert|valeur|valor",
    "units": r"units?|einheit",
    "flag": r"(\w+_)?(attributes?|[a-z]?flags?|qc|qa|quality|qualitaet|qualitatsniveau|status|cd)(_?\d+)?"
    r"|(q|qn|qc|flag|quality)_\w+|qn",
    "other": r"|index|row|unnamed_\d+|decimal_(date|year)|mess_datum_ende|end_date|obs_time|souid|week(day)?|minute"
    r"|system_index|object_?id|fid|row_?(id|names?|number)|level_0|spatial_ref|crs|nv|(\w+_)?(n?bnds|bounds)"
    r"|notes?|comments?|remarks?|bemerkung(en)?",
}
_ROLE = re.compile("|".join(f"(?P<{role}>{pattern})" for role, pattern in _ROLES.items()))
_JAPANESE = {
    "date": "年月日 日付 年月 日時 年月日時",
    "year": "年",
    "month": "月",
    "day": "日",
    "id": "地点番号 観測所番号",
    "station": "地点 地点名 観測所 観測所名 観測地点",
    "lat": "緯度",
    "lon": "経度",
    "elevation": "標高",
    "flag": "品質情報 均質番号 現象なし情報",
}
_ROLE_OF_WORD = {word: role for role, words in _JAPANESE.items() for word in words.split()}
_FALLS = re.compile(
    r"precip|prcp|rain|snow|niederschlag|pluie|lluvia|chuva|降水|^(pr|pre|prec|pcpn?|ppt|rr|snwd|tp)(_|$)"
)
_QUANTITY = re.compile(
    r"(t_?(max|min|avg|mean|mp|g|x|n|2m)|tas(max|min)?|pr|ppt|pre|tp|rr|sst|slp|rh|af|sun)(_\w+)?"
    r"|(\w+_)?(temp|temperatur\w*|precip\w*|prcp|rain(fall)?|snow(fall)?|wind|pressure|humidity|extent|anomaly)(_\w+)?"
)
SITE_ROLES = ("id", "station", "key", "name", "area")


def name_and_unit(heading: str) -> tuple[str, str]:
    found = _BRACKETS.fullmatch(heading)
    return (found[1], found[2].strip()) if found else (heading, "")


def variable_name(heading: str, wanted: Sequence[str] | None) -> str | None:
    """The name under which a heading is read, or None if it is not asked for."""
    safe = writable_name(heading)
    if wanted is None:
        return safe
    return next((name for name in wanted if name.casefold() in (heading.casefold(), safe.casefold())), None)


@lru_cache(maxsize=4096)
def role_of(heading: str) -> str | None:
    if role := _ROLE_OF_WORD.get(normalise_name(unicodedata.normalize("NFKC", heading))):
        return role
    found = _ROLE.fullmatch(re.sub(r"[\W_]+", "_", _unaccented(normalise_name(heading))).strip("_"))
    if found and found.lastgroup == "other" and heading.strip("# ") and not found[0]:
        return None  # a name in another script
    return axis_of(heading) or (found.lastgroup if found else None)


def month_of(word: str) -> int | None:
    if found := re.fullmatch(r"0?([1-9]|1[0-2])月", word):
        return int(found[1])
    return _MONTH_OF.get(_unaccented(word.lower()).strip(". "))


def is_quantity(heading: str) -> bool:
    """Whether it is a usual name of something measured, and so not that of a site."""
    return bool(_QUANTITY.fullmatch(normalise_name(heading)))


def is_precipitation(heading: str) -> bool:
    return bool(_FALLS.search(_unaccented(normalise_name(heading)) or heading))


def _unaccented(text: str) -> str:
    return text if text.isascii() else unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode()
