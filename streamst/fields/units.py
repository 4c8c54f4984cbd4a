"""Units as a size times powers of base units, so that any two spellings of one unit can be told to be equal."""

import math
import re
from collections import Counter
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

_DEGREES = r"(?:deg(?:ree)?s?[_ .]*|[°ºo] ?)"
# What is rewritten, in any letter case, before the text is cut into factors.
_PHRASES = {
    rf"(?<![a-z]){_DEGREES}?(?:c|celsius|centigrade)(?:_scale)?(?![a-z])": "degC",
    rf"(?<![a-z]){_DEGREES}?(?:f|fahrenheit)(?![a-z])": "degF",
    rf"(?<![a-z]){_DEGREES}?(?:k|kelvins?)(?:_scale)?(?![a-z])": "K",
    r"\bper[ _]?cent(?:age)?\b": "%",
    r"(?:_|(?<![a-z]))per[ _]": "/",
    r"\b(?:square|sq\.?)[ _]([a-z]+)": r"\1^2",
    r"\bcubic[ _]([a-z]+)": r"\1^3",
    r"[ _]squared\b": "^2",
    r"\^[({]([-+]?\d+)[)}]": r"^\1",
    r"\b(w|j|n|kg|g|m)(m|s)(?=\^?-\d)": r"\1 \2",  # Wm-2 and ms-1
    r"\bmm(?=(?:d|day|h|hr|s)\^?-\d)": "mm ",
}
_CHARACTERS = str.maketrans(
    dict(zip("⁰¹²³⁴⁵⁶⁷⁸⁹⁻−–·⋅×µμ", "0123456789---   uu", strict=True)) | {"℃": "degC", "℉": "degF"}
)
# Names may be in any case, and plural. Symbols may not, as mW and MW differ.
_NAMES = {
    "m": "meter metre",
    "g": "gram gramme",
    "s": "second sec",
    "min": "minute min",
    "h": "hour hr",
    "day": "day d",
    "month": "month mon",
    "year": "year yr",
    "Pa": "pascal pa",
    "hPa": "hpa mb mbar",
    "bar": "bar",
    "N": "newton",
    "J": "joule",
    "W": "watt",
    "L": "liter litre l",
    "mol": "mole",
    "in": "inch inche",
    "ft": "foot feet",
    "knot": "knot kt kn",
    "degree": "degree deg °",
    "%": "pct",
    "1": "dimensionless unitless",
}
_SYMBOLS = {name: symbol for symbol, names in _NAMES.items() for name in names.split()}
_PREFIXES = {"n": -9, "u": -6, "m": -3, "c": -2, "d": -1, "h": 2, "k": 3, "M": 6, "G": 9}
_PREFIX_NAMES = {"nano": "n", "micro": "u", "milli": "m", "centi": "c", "deci": "d"}
_PREFIX_NAMES |= {"hecto": "h", "kilo": "k", "mega": "M", "giga": "G"}
_PREFIXED = {"m", "g", "Pa", "bar", "N", "J", "W", "L", "mol"}
_DEFINITIONS = {
    "1": "",
    "min": "60 s",
    "h": "3600 s",
    "day": "86400 s",
    "N": "kg m s-2",
    "Pa": "N m-2",
    "bar": "1e5 Pa",
    "J": "N m",
    "W": "J s-1",
    "L": "1e-3 m3",
    "mph": "0.44704 m s-1",
    "kph": "km h-1",
    "kmh": "km h-1",
}
_TOKEN = re.compile(
    r"(?P<mark>[/(])|(?:(?P<number>\d+(?:\.\d*)?(?:[eE][-+]?\d{1,2})?)(?:\^(?=[-+]?\d)|(?=-\d)|(?![\d]))"
    r"|(?P<word>\)|[^\s/*.^\d()-]+)\^?)(?P<power>[-+]?\d{1,2})?"
)
_LONGEST = 200  # characters; anything longer is prose, and is compared as it is written


class Unit(NamedTuple):
    """A unit: the logarithm of its size, and the power of each base unit. A word that is not known is a base unit."""

    log_size: float
    powers: dict[str, int]

    def equals(self, other: "Unit") -> bool:
        return self._kind == other._kind and math.isclose(self.log_size, other.log_size, abs_tol=1e-9)

    @property
    def _kind(self) -> dict[str, int]:
        """The powers that do not cancel. A pure ratio keeps its bases, since kg/kg is not mol/mol."""
        return {base: power for base, power in self.powers.items() if power} or self.powers


@lru_cache(maxsize=256)
def parse_units(text: str) -> Unit:
    """The unit that a text spells, in the style of UDUNITS, of print or of speech.

    >>> parse_units("W/m²").equals(parse_units("joules per square metre per second"))
    True
    """
    if len(text) > _LONGEST:
        return Unit(0.0, {text: 1})
    text = text.translate(_CHARACTERS).replace("**", "^")
    for phrase, standard in _PHRASES.items():
        text = re.sub(phrase, standard, text, flags=re.IGNORECASE)
    return _product(_TOKEN.finditer(text))[0]


def _product(tokens: Iterator[re.Match[str]]) -> tuple[Unit, int]:
    """The product of the factors up to a closing bracket, and that bracket's power. A slash divides by one factor."""
    log_size, powers, sign = 0.0, Counter[str](), 1
    for token in tokens:
        power = int(token["power"] or 1)
        if token["word"] == ")":
            return Unit(log_size, dict(powers)), power
        if token["mark"] == "/":
            sign = -1
            continue
        if token["mark"]:
            factor, power = _product(tokens)
        elif token["number"] and float(token["number"]):
            factor = Unit(math.log10(float(token["number"])), {})
        else:
            factor = _word(token["word"] or "0")
        log_size += sign * power * factor.log_size
        powers.update({base: sign * power * each for base, each in factor.powers.items()})
        if not (token["number"] and sign < 0):  # the hours of mm/3h divide too
            sign = 1
    return Unit(log_size, dict(powers)), 1


def _word(word: str) -> Unit:
    symbol = _symbol(word)
    if symbol in _DEFINITIONS:
        return parse_units(_DEFINITIONS[symbol])
    if symbol[0] in _PREFIXES and symbol[1:] in _PREFIXED:
        plain = _word(symbol[1:])
        return Unit(plain.log_size + _PREFIXES[symbol[0]], plain.powers)
    return Unit(0.0, {symbol: 1})


def _symbol(word: str) -> str:
    """The symbol for a name such as "Millimetres", or else the word itself."""
    name = word.lower()
    prefix = next((each for each in _PREFIX_NAMES if name.startswith(each)), "")
    name = name.removeprefix(prefix)
    symbol = _SYMBOLS.get(name) or (_SYMBOLS.get(name.removesuffix("s")) if len(name) > 2 else None)
    return _PREFIX_NAMES.get(prefix, "") + symbol if symbol else word
