"""The climate indices of NOAA's Climate Prediction Center."""

from __future__ import annotations

import re
from collections.abc import Iterator
from itertools import pairwise
from typing import TYPE_CHECKING

from streamst.archives.providers import index_rows as rows
from streamst.errors import InputError, option

if TYPE_CHECKING:
    import pandas as pd

    from streamst.archives.providers.protocol import ProviderFile

_SEASONS = ("DJF", "JFM", "FMA", "MAM", "AMJ", "MJJ", "JJA", "JAS", "ASO", "SON", "OND", "NDJ")
_MONTH_NAMES = ["JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC"]
_BLOCK_TITLE = re.compile(r"(ORIGINAL|ANOMALY|STANDARDIZED)(\s+DATA)?")
_PATTERNS_HEADER = re.compile(r"yyyy\s+mm\s+NAO\s+EA\s+WP\s")
_DATED_VALUE = re.compile(r"\d{4}(\s+\d\d?){1,2}(\s+|(?=-))-?\d*\.\d+([eE][-+]\d\d)?")
_SAMPLE_LINES = 40  # more than a month of days, so that days are not taken for months


class CpcSeasons:
    """Running means of three months, such as the Oceanic Niño Index: `SEAS YR TOTAL ANOM`."""

    name = "NOAA CPC's running seasons"

    def recognises(self, file: ProviderFile) -> bool:
        return any(text.split()[:2] == ["SEAS", "YR"] for text in rows.filled_head(file)[:1])

    def read(self, file: ProviderFile) -> Iterator[pd.DataFrame]:
        (_, header), *lines = rows.filled_lines(file)
        delay = rows.months_after_middle(file)
        dated = ((line, _by_month(line, text, delay)) for line, text in lines)
        yield rows.series_frame(file, rows.named_columns(dated, 2, header.split()[2:]), rows.USUAL_CODES)


def _by_month(line: int, text: str, delay: int) -> str:
    """`DJF 1950 24.72` as `1950 1 24.72`, or with a `delay` of a month as `1950 2 24.72`."""
    cells = text.split(maxsplit=2)
    if len(cells) < 3 or cells[0] not in _SEASONS or not re.fullmatch("[0-9]{4}", cells[1]):
        raise InputError(f"line {line} should hold a season such as DJF, a year and values, but is {text[:60]!r}")
    year, month = divmod(12 * int(cells[1]) + _SEASONS.index(cells[0]) + delay, 12)
    return f"{year} {month + 1} {cells[2]}"


class CpcRegions:
    """Sea temperatures of regions, each followed by its anomaly: `YR MON NINO1+2 ANOM NINO3 ANOM`."""

    name = "NOAA CPC's monthly indices"

    def recognises(self, file: ProviderFile) -> bool:
        headings = next(iter(rows.filled_head(file)), "").split()
        return headings[:2] in (["YR", "MON"], ["YR", "MTH"]) and "ANOM" in headings

    def read(self, file: ProviderFile) -> Iterator[pd.DataFrame]:
        (_, header), *lines = rows.filled_lines(file)
        names = header.split()[2:]
        if names.count("ANOM") > 1:
            names = [f"{before}_ANOM" if name == "ANOM" else name for before, name in pairwise(["", *names])]
            file.note(f"each ANOM is named after the column before it, as {names[1]} is")
        yield rows.series_frame(file, rows.named_columns(lines, 2, names), rows.USUAL_CODES)


class CpcPatterns:
    """The Northern Hemisphere's teleconnection patterns, under a description of each: `tele_index.nh`."""

    name = "NOAA CPC's teleconnection indices"

    def recognises(self, file: ProviderFile) -> bool:
        return any(map(_PATTERNS_HEADER.match, rows.filled_head(file)))

    def read(self, file: ProviderFile) -> Iterator[pd.DataFrame]:
        lines = list(rows.filled_lines(file))
        start = next(index for index, (_, text) in enumerate(lines) if _PATTERNS_HEADER.match(text))
        names = re.sub(r"Expl\.\s*Var\.?", "explained_variance", lines[start][1]).split()[2:]
        columns = rows.named_columns(lines[start + 1 :], 2, names)
        if "explained_variance" in columns and not rows.is_asked_for(file, "explained_variance"):
            del columns["explained_variance"]
            file.note(f"ignored explained_variance, which is no index; {option('variables')} reads it")
        yield rows.series_frame(file, columns, rows.USUAL_CODES)


class CpcBlocks:
    """Tables of years by months, one under another, of an index as measured, as an anomaly and standardised."""

    name = "NOAA CPC's blocks of years by months"

    def recognises(self, file: ProviderFile) -> bool:
        return any(
            _BLOCK_TITLE.fullmatch(title) and header.split() == ["YEAR", *_MONTH_NAMES]
            for title, header in pairwise(rows.filled_head(file)[:4])
        )

    def read(self, file: ProviderFile) -> Iterator[pd.DataFrame]:
        blocks = _blocks(list(rows.filled_lines(file)))
        if len(blocks) == 1:
            blocks = {file.series_name(rows.UNNAMED): block for block in blocks.values()}
        else:
            file.note(f"its blocks are the variables {', '.join(blocks)}")
        series = {name: rows.months_of_years(block) for name, block in blocks.items()}
        yield rows.series_frame(file, series, rows.USUAL_CODES)


def _blocks(lines: list[tuple[int, str]]) -> dict[str, list[tuple[int, str]]]:
    """The lines of years under each title. The line before a title names the index, and may start with a number."""
    titles = [(index, found[1].lower()) for index, (_, text) in enumerate(lines) if (found := _BLOCK_TITLE.match(text))]
    ends = [index for index, _ in titles[1:]] + [len(lines)]
    blocks: dict[str, list[tuple[int, str]]] = {}
    for (start, name), end in zip(titles, ends, strict=True):
        if name in blocks:
            raise InputError(f"line {lines[start][0]} starts a second block of {name} values; give each its own file")
        block = [(line, text) for line, text in lines[start + 1 : end] if text.split() != ["YEAR", *_MONTH_NAMES]]
        blocks[name] = block[:-1] if block and end < len(lines) and rows.numbers_in(block[-1][1]) is None else block
    return blocks


class CpcYears:
    """A line for each year with its twelve months. There is no header, or one that names only the months."""

    name = "NOAA CPC's years by months"

    def recognises(self, file: ProviderFile) -> bool:
        head = rows.filled_head(file)[:3]
        if head and head[0].upper().split() == _MONTH_NAMES:
            return len(head) > 1 and len(rows.numbers_in(head[1]) or ()) == rows.MONTHS + 1
        years = [rows.numbers_in(text) or [] for text in head[:2] if "," not in text]
        if [len(year) for year in years] != [rows.MONTHS + 1] * 2:
            return False
        # Whole numbers after the year may be a month or a station's number.
        has_decimals = all("." in "".join(text.split()[:2]) for text in head[:2])
        return has_decimals and years[0][0] in rows.YEARS and years[1][0] == years[0][0] + 1

    def read(self, file: ProviderFile) -> Iterator[pd.DataFrame]:
        lines = [(line, text) for line, text in rows.filled_lines(file) if text.upper().split() != _MONTH_NAMES]
        file.note("the columns were read as the year, and January to December")
        yield rows.series_frame(file, {file.series_name(rows.UNNAMED): rows.months_of_years(lines)}, rows.USUAL_CODES)


class CpcSeries:
    """A year, a month, perhaps a day, and a value, with no header: the NAO, AO, AAO and PNA."""

    name = "NOAA CPC's series"

    def recognises(self, file: ProviderFile) -> bool:
        head = rows.filled_head(file)[:_SAMPLE_LINES]
        if len(head) < 3 or not all(map(_DATED_VALUE.fullmatch, head)):
            return False
        dates = [(rows.numbers_in(text) or [])[:-1] for text in head]
        days = [day for cells in dates if len(cells) == len(dates[0]) and (day := rows.date_in(cells))]
        steps = range(28, 32) if len(dates[0]) == 2 else [1]
        return len(days) == len(head) and all((later - day).days in steps for day, later in pairwise(days))

    def read(self, file: ProviderFile) -> Iterator[pd.DataFrame]:
        lines = list(rows.filled_lines(file))
        dating = len(rows.row_of(*lines[0], (3, 4))) - 1
        file.note(f"the columns were read as {', '.join(('year', 'month', 'day')[:dating])} and value")
        series = rows.named_columns(lines, dating, [file.series_name(rows.UNNAMED)])
        yield rows.series_frame(file, series, rows.USUAL_CODES, monthly=dating == 2)
