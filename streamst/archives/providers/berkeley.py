"""Berkeley Earth's series of temperature anomalies, for the globe, a region or a city."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import TYPE_CHECKING

from streamst.archives.providers import index_rows as rows
from streamst.errors import InputError, option

if TYPE_CHECKING:
    import pandas as pd

    from streamst.archives.providers.protocol import ProviderFile

_MONTHLY = re.compile(r"%\s*Year,\s*Month,\s*\w+,\s*\w*Unc")
_DAILY = re.compile(r"%\s*Date Number,\s*Year,\s*Month,\s*Day,\s*Day of Year,\s*Anomaly$")


class BerkeleyEarth:
    """Comments that end in a header, and then each period's anomaly, its uncertainty, and centred moving averages.

    The file for land and ocean holds the series twice: with the air above sea ice, and with the water under it.
    """

    name = "Berkeley Earth's series"

    def recognises(self, file: ProviderFile) -> bool:
        return bool(_header(file))

    def read(self, file: ProviderFile) -> Iterator[pd.DataFrame]:
        header = _header(file)
        headings = [heading.strip(" %") for heading in header.split(",")]
        monthly = not _DAILY.match(header)
        dating, column = (slice(0, 2), 2) if monthly else (slice(1, 4), 5)
        first, *others = _blocks(file, len(headings), dating)
        if len(others) > 1:
            raise InputError(f"line {others[1][0][0]} starts a third series; give each its own file")
        anomaly = headings[column]
        extras = {f"{anomaly}_water": (block, column) for block in others}
        if monthly:
            extras[headings[column + 1]] = (first, column + 1)
        _refuse_averages(file, set(headings[column + 2 :]) - {anomaly, *extras})
        chosen = {name: source for name, source in extras.items() if rows.is_asked_for(file, name)}
        chosen[anomaly if chosen else file.series_name(anomaly)] = (first, column)
        file.note("anomalies are in °C")
        if headings[column + 2 :]:
            file.note("ignored the moving averages, which are centred and so look ahead")
        if others:
            file.note(f"{anomaly} is the first series, with air above sea ice; {anomaly}_water is the second")
        if unread := [name for name in extras if name not in chosen]:
            file.note(f"ignored {', '.join(unread)}, which {option('variables')} reads")
        series = {
            name: [rows.Reading(line, rows.date_of(line, row[dating]), row[index]) for line, row in block]
            for name, (block, index) in chosen.items()
        }
        yield rows.series_frame(file, series, (), monthly=monthly)


def _header(file: ProviderFile) -> str:
    return next((text for text in rows.filled_head(file) if _MONTHLY.match(text) or _DAILY.match(text)), "")


def _blocks(file: ProviderFile, width: int, dating: slice) -> list[list[tuple[int, list[float]]]]:
    """The numbered rows of each series. A series starts where the dates start again after a comment."""
    blocks: list[list[tuple[int, list[float]]]] = [[]]
    after_comment = False
    for line, text in rows.filled_lines(file):
        if not text.startswith("%"):
            row = rows.row_of(line, text, [width])
            if after_comment and blocks[-1] and row[dating] <= blocks[-1][-1][1][dating]:
                blocks.append([])
            blocks[-1].append((line, row))
        after_comment = text.startswith("%")
    return blocks


def _refuse_averages(file: ProviderFile, averages: set[str]) -> None:
    for name in sorted(averages):
        if rows.is_asked_for(file, name):
            raise InputError(
                f"{name} belongs to a centred moving average, which looks ahead; leave it out of {option('variables')}"
            )
