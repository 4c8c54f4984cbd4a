"""What a cell holds: a number with either decimal mark, a blank, or a missing-value code."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from streamst.archives.codes import Tally, among, far_code_note
from streamst.errors import InputError, option
from streamst.maths.arrays import Array

_BLANK = re.compile(
    r"|#?n[/.]?[adv]\.?|#div/0!|-?nan|null|none|<na>|missing|no ?data|mq?|\\n|k\.a\.|[-–—−*.?/×]+", re.IGNORECASE
)
_COMPASS = re.compile(r"(\d[\d.,]*)\s*[°º]?\s*([NSEW]?)")
_PLAIN = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?", re.IGNORECASE)
_DOUBTFUL = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(?P<group>[., '])(\d{2,3}(?P=group))*\d{3}((?!(?P=group))(?P<mark>[.,])\d*)?")
_TYPOGRAPHY = str.maketrans("−–\u00a0\u202f\u2009’", "--   '")
_OTHER = {".": ",", ",": "."}
_LOWEST = (-999, -999.9, -999.99, -999.999, -9999, -9999.9, -9999.99, -99999, -99999.9, -999999, -9999999)
_ALWAYS = (*_LOWEST, -32767, -32768)
# These can be true: 999.9 is a pressure, and -99 a height anomaly.
_HIGH = (99.9, 99.99, 999, 999.9, 999.99, 999.999, 9999, 9999.9, 9999.99, 99999, 99999.9, 999999)
_SOMETIMES = (-9.99, -9.999, -99, -99.9, -99.99, -99.999, *_HIGH)


def is_blank(cell: str) -> bool:
    return bool(_BLANK.fullmatch(cell.strip()))


def is_number(cell: str) -> bool:
    text = _tidy(cell)
    return bool(_PLAIN.fullmatch(text) or _GROUPED.fullmatch(text))


def unquoted(cell: str) -> str:
    """A cell without what keeps it text in a spreadsheet: 007 for ="007" or '007."""
    text = cell.strip()
    return text[2:-1] if text.startswith('="') and text.endswith('"') else text.removeprefix("'")


def signed_degrees(cell: str, axis: str) -> str:
    """A latitude or longitude such as 81.4°W as a plain number. Any other cell is left as it is."""
    letters = {"lat": "NS", "lon": "EW"}.get(axis)
    if not letters or not (found := _COMPASS.fullmatch(cell.strip())) or found[2] not in letters:
        return cell
    return "-" * (found[2] == letters[1]) + found[1]


def _tidy(cell: str) -> str:
    text = unquoted(cell)
    return (text if text.isascii() else text.translate(_TYPOGRAPHY)).rstrip("*#")


class NumberReader:
    """A parser of one table's numbers. 1,234 and 1.234 follow the cells that can be read in only one way."""

    def __init__(self, separator: str = ",", decimal: str | None = None, cure: str = "") -> None:
        self._separator, self._given = separator, decimal
        self._cure = cure or f"give the decimal mark with {option('decimal', '.')} or {option('decimal', ',')}"
        self._groups: set[str] = set()
        self._doubts: dict[str, tuple[bool, str]] = {}  # for a mark: whether it was taken as decimal, and where
        self.marks: set[str] = set()
        self.starred = False

    def read(self, cells: Sequence[str], where: Callable[[int], str]) -> tuple[Array, Array]:
        """The values, NaN where blank, and which cells hold text."""
        values, is_text = [np.nan] * len(cells), np.zeros(len(cells), bool)
        doubtful = []
        for index, cell in enumerate(cells):
            text = _tidy(cell)
            if not self._given and _DOUBTFUL.fullmatch(text):
                doubtful.append((index, text))
            elif (number := self._certain(text)) is not None:
                values[index] = number
                self.starred |= cell.rstrip()[-1] in "*#"
            else:
                is_text[index] = not is_blank(cell)
        decimal: dict[str, bool] = {}
        for index, text in doubtful:
            mark = text[-4]
            if mark not in decimal:
                decimal[mark] = bool(self._is_decimal(mark))
                self._doubts.setdefault(mark, (decimal[mark], f"{where(index)} has {text!r}"))
            values[index] = float(text.replace(mark, "." if decimal[mark] else ""))
        for mark, (taken, place) in self._doubts.items():
            if self._is_decimal(mark) != taken:
                raise InputError(f"{place}, in which '{mark}' may mark decimals or thousands; {self._cure}")
        numbers = np.array(values, float)
        return numbers, is_text | np.isinf(numbers)

    def _certain(self, text: str) -> float | None:
        if _PLAIN.fullmatch(text):
            mark = "." if "." in text else "," if "," in text else None
            if not self._given or mark != _OTHER[self._given]:
                if mark:
                    self.marks.add(mark)
                return float(text.replace(",", "."))
        found = _GROUPED.fullmatch(text)
        if not found or found["group"] == self._given or (self._given and found["mark"] == _OTHER[self._given]):
            return None
        self._groups.add(found["group"])
        self.marks.update(found["mark"] or "")
        return float(text.replace(found["group"], "").replace(",", "."))

    def _is_decimal(self, mark: str) -> bool | None:
        if mark in self._groups:
            return None if mark in self.marks else False
        if mark in self.marks:
            return True
        usual = "," if self._separator == ";" else "."
        if _OTHER[mark] in self.marks:
            # One column may have been pasted from elsewhere, so this does not outweigh the separator.
            return None if mark == usual and self._separator in ",;" else False
        return True if mark == usual or _OTHER[mark] in self._groups else None


def is_fill(values: Array) -> Array:
    return among(values, _ALWAYS) | (np.abs(values) >= 1e20)


def may_be_fill(values: Array) -> Array:
    return among(values, _SOMETIMES)


@dataclass
class FillCodes:
    """A tally of one variable's values, and apart from it the rows of nines, which may be missing-value codes."""

    others: Tally = field(default_factory=Tally)
    nines: Tally = field(default_factory=Tally)

    @property
    def is_constant(self) -> bool:
        return self.others.values.size == 1

    def see(self, values: Array) -> None:
        suspect = may_be_fill(values)
        self.others = self.others.joined(Tally.of(values[~suspect]))
        if suspect.any():
            self.nines = self.nines.joined(Tally.of(values[suspect]))

    def joined(self, other: "FillCodes") -> "FillCodes":
        return FillCodes(self.others.joined(other.others), self.nines.joined(other.nines))

    def missing_codes(self, name: str, notes: list[str]) -> list[float]:
        """The repeated values and the rows of nines that lie too far from the other values to be among them."""
        missing = sorted({*self.others.far_codes(), *self.others.joined(self.nines).far_codes()})
        notes += [far_code_note(code, name) for code in missing]
        values = self.others.without(missing).values
        low, high = values.min(initial=math.inf), values.max(initial=-math.inf)
        width = high - low
        for nine in self.nines.without(missing).values.tolist():
            if low <= nine <= high:
                continue
            below = nine < 0 and (low >= 0 or low - nine > width * (0.25 if nine < -10 else 2))
            if below or nine > (3 if nine > 100 else 6) * max(high, width) > -math.inf:
                missing.append(nine)
                notes.append(f"{nine:g} in {name} was read as missing, being far from its other values")
            else:
                cure = option("missing", [f"{nine:g}"])
                notes.append(f"{nine:g} in {name} was read as a value; if it marks a gap, give {cure}")
        return missing
