"""Tables with a column for each day of the month, and the days that a short month lacks."""

import re
from calendar import monthrange
from collections import defaultdict
from dataclasses import replace

from streamst.archives.csv.header import Header
from streamst.archives.csv.spellings import WrittenDate, date_from_columns
from streamst.archives.csv.stations import SiteTable

_NUMBERED = re.compile(r"(?!site|station|stn|cell|point)(\D*?)0?([1-9]\d?)(\.|st|nd|rd|th|日)?")


def with_days_across(header: Header, sites: SiteTable | None) -> Header:
    """Where rows are months, columns numbered from 1 to 31 are days, unless --sites lists them."""
    if header.across or not header.sample or len(row := header.sample[0]) <= max(header.time.values()):
        return header
    first = date_from_columns({role: row[index] for role, index in header.time.items()})
    if not first or first.parts[2]:
        return header
    runs: dict[str, dict[int, str]] = defaultdict(dict)  # flags may be numbered too, under another word
    for index, heading in enumerate(header.headings):
        if found := _NUMBERED.fullmatch(heading.lower()):
            runs[found[1]][index] = found[2]
    days = next((run for run in runs.values() if list(run.values()) == [str(day) for day in range(1, 32)]), None)
    if not days or (sites and all(sites.find(header.headings[index]) for index in days)):
        return header
    return replace(header, across=days, across_role="day")


def is_padding(date: WrittenDate) -> bool:
    """Whether it is a day such as 30 February, which a table of days against months must have a cell for."""
    year, month, day = (int(part or 1) for part in date.parts)
    return 1 <= month <= 12 and 28 < day <= 31 and 0 < year < 9999 and day > monthrange(year, month)[1]
