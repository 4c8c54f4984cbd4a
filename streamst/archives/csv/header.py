"""Find a table's separator and its header, among titles, comments and rows of units."""

import re
from calendar import monthrange
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

from streamst.archives.csv.cells import is_blank, is_number
from streamst.archives.csv.column_names import SITE_ROLES, month_of, role_of
from streamst.archives.csv.dates import WrittenDate, date_from_columns, parse_date
from streamst.archives.csv.site_tables import SiteTable
from streamst.archives.csv.text import SEPARATORS, Row, non_blank, split
from streamst.errors import InputError, option
from streamst.fields.names import normalise_name

HEAD_LINES = 500
_ROWS_UNDER = 8  # between the header and the data
_SAMPLE_LINES = 50
_LABELS = ("lat", "lon", "x", "y", "elevation", *SITE_ROLES)  # of rows that describe the sites across
_NUMBERED = re.compile(r"(?!site|station|stn|cell|point)(\D*?)0?([1-9]\d?)(\.|st|nd|rd|th|日)?")


@dataclass(frozen=True)
class Header:
    """A table's headings and separator, the columns that date its rows, and the lines around them."""

    separator: str
    line: int
    headings: list[str]
    time: dict[str, int]  # the columns that date a row, by role; none if the headings are the dates
    across: dict[int, str]  # the columns that are days, months or dates
    above: list[list[str]]
    under: list[list[str]]
    start: int  # the line on which the data begin
    sample: Sequence[list[str]] = ()  # the first rows of data
    across_role: str = ""  # "day" if the columns across are the days of a month
    is_written: bool = True  # in the file, and not given by the user

    def first(self, index: int) -> str:
        """A column's first cell that is not blank."""
        return next((row[index] for row in self.sample if index < len(row) and not is_blank(row[index])), "")

    def counts_rows(self, index: int) -> bool:
        """Whether a column only numbers the rows, through several dates."""
        rows = [row for row in self.sample if len(row) > max(index, *self.time.values(), 0)]
        dates = {tuple(row[column] for column in self.time.values()) for row in rows}
        cells = [row[index] for row in rows]
        return len(dates) > 1 and any(cells == [str(n + start) for n in range(len(rows))] for start in (0, 1))

    def units(self) -> list[str]:
        """Those in a row under the headings."""
        width = len(self.headings)
        for cells in self.under:
            if self.separator == " " and len(cells) == width - len(self.time):
                cells = [""] * len(self.time) + cells
            is_units = not cells[0].startswith("#") and role_of(cells[0]) not in _LABELS
            if is_units and len(cells) >= width and any(re.search(r"[^-=_+ ]", cell) for cell in cells):
                return [cell.strip("()[] ") for cell in cells]
        return [""] * width


def find_header(head: Sequence[str], columns: Sequence[str] = ()) -> Header:
    """Find the header in a file's first lines: by the names of its date columns, or else by the dates under them.

    `columns` stand in for it.
    """
    if not any(line.strip() for line in head):
        raise InputError("the file is empty; give a table with a header, such as date,station,lat,lon,tmax")
    if columns:
        return _given_header(head, list(columns))
    separators = [each for each in SEPARATORS if any(each in line for line in head)]
    for search in (_by_name, _by_content):
        for separator in separators:
            if found := search(_rows(head, separator), separator):
                rows = _rows(head[found.start - 1 :][:_SAMPLE_LINES], separator)
                return replace(found, sample=[cells for _, cells in rows])
    for separator in separators:
        top = list(_rows(head, separator))
        for index, (line, cells) in enumerate(top):
            roles = {role_of(cell) for cell in cells}
            if len(cells) > 1 and roles & {"date", "time", "year"} and (separator != " " or not index):
                if index + 1 == len(top):
                    raise InputError("there are no rows under the header; give a table that holds data")
                number, row = top[index + 1]
                raise InputError(
                    f"line {number} ({' '.join(row)[:50]!r}) has no month or day under the header on line {line}; "
                    "give dates such as 1991-06 or 1991-06-15, columns year and month, or a column for each month, "
                    f"or name the columns with {option('columns')}"
                )
    raise InputError(
        "is not a table with a header and dates; give it a first line such as date,station,lat,lon,tmax, "
        f"name its columns with {option('columns', 'year,month,value')}, or give a NetCDF, Zarr or GRIB file"
    )


def _given_header(head: Sequence[str], headings: list[str]) -> Header:
    """Headings that the user gives. The data begin at the first line that has a cell for each, and a date."""
    for separator in (each for each in SEPARATORS if any(each in line for line in head)):
        rows = list(_rows(head, separator))
        if rows and rows[0][1] == [str(column) for column in range(len(headings))]:
            del rows[0]  # pandas numbers the columns that have no names
        for index, (_, cells) in enumerate(rows):
            if len(cells) >= len(headings) and not any(cells[len(headings) :]) and (dated := _dating(headings, cells)):
                # Data with a faulty date or too few cells must be named, and not passed over.
                while index and _is_like_data(rows[index - 1][1], len(headings), dated[0]):
                    index -= 1
                start, sample = rows[index][0], [cells for _, cells in rows[index:][:_SAMPLE_LINES]]
                return Header(separator, start, headings, *dated, [], [], start, sample, is_written=False)
    raise InputError(
        f"none of its first lines has a date and {len(headings)} cells, as {option('columns')} says; name every "
        "column, and call those of the dates date, or year and month, or year and Jan to Dec"
    )


def _is_like_data(cells: list[str], width: int, time: dict[str, int]) -> bool:
    """Whether a row is of data, and neither a title nor a span of years."""
    is_span = len(cells) == 2 < width and all(re.fullmatch(r"\d{4}", cell) for cell in cells)
    if is_span or cells[0].startswith("#"):
        return False
    is_dated = any(cell[:1].isdigit() for column, cell in enumerate(cells) if column in time.values())
    return is_dated and (len(cells) == width or 2 * sum(map(is_number, cells)) >= len(cells) > 1)


def _rows(head: Sequence[str], separator: str) -> Iterator[Row]:
    for number, line in enumerate(head, 1):  # singly, so that a stray quote in a title hides nothing
        with suppress(InputError):
            yield from non_blank(split([line.lstrip("#") if separator == " " else line], separator, number))


def _by_name(rows: Iterator[Row], separator: str) -> Header | None:
    seen: list[Row] = []
    for line, cells in rows:
        found = []
        for index in range(max(0, len(seen) - _ROWS_UNDER), len(seen)):
            headings = _over_row_names(seen[index][1], cells)
            if len(headings) > 1 and len(cells) > 1 and (dated := _dating(headings, cells)):
                # A row such as YYYY,MM,DD under the header only gives the format.
                named = not re.match(r"\W*(yy|dd|mm)", headings[min(dated[0].values(), default=0)].lower())
                found.append((len(headings) >= len(cells) / 2, bool(dated[0]), named, index, dated))
        if found:
            *_, index, (time, across) = max(found)
            seen[index] = seen[index][0], _over_row_names(seen[index][1], cells)
            return _header(separator, seen, index, time, across, line)
        seen.append((line, cells))
    return None


def _over_row_names(headings: list[str], row: list[str]) -> list[str]:
    """R's write.table gives the rows' numbers no heading, so that each date stands one cell too far."""
    if len(row) != len(headings) + 1 or not row[0].isdigit() or not row[-1]:
        return headings
    at = next((index for index, cell in enumerate(headings) if role_of(cell) in ("date", "time", "year")), None)
    if at is None:
        return headings
    own, after = (_is_spelled(cell) or re.fullmatch(r"(1[6-9]|2[01])\d\d", cell) for cell in row[at : at + 2])
    return ["", *headings] if after and not own else headings


def _dating(headings: list[str], row: list[str]) -> tuple[dict[str, int], dict[int, str]] | None:
    """The columns that give `row` a date, if there are any."""
    if row[0].startswith("#"):
        return None
    roles = [role_of(heading) for heading in headings[: len(row)]]
    at = {role: index for index, role in reversed(list(enumerate(roles))) if role}
    at = _with_own_date(at, {index: headings[index] for index, role in enumerate(roles) if role == "date"}, row)
    clock = {"clock": at["hour"]} if "hour" in at else {}
    if "time" in at and re.fullmatch(r"\d\d?:\d\d(:\d\d)?( ?[ap]m)?", row[at["time"]], re.IGNORECASE):
        clock = {"clock": at["time"]}
    choices: list[tuple[dict[str, int], dict[int, str]]] = []
    if "date" in at:
        choices.append(({"date": at["date"], **clock}, {}))
    if "year" in at:
        at = {"day": at["date"]} | at if "date" in at and "month" in at else at
        for parts in (("month", "day"), ("doy",), ("month",)):
            if set(parts) <= set(at):
                choices.append(({role: at[role] for role in ("year", *parts)} | clock, {}))
    choices += [({"date": at[role]}, {}) for role in ("time", "day", "month") if role in at]
    if "month" not in at and (months := _months(headings, "year" in at)):
        year = at.get("year", min(months) - 1)
        if year >= 0:
            choices.append(({"year": year} | ({"day": at["day"]} if "day" in at else {}), months))
    for time, across in choices:
        if max(time.values()) < len(row) and date_from_columns({role: row[index] for role, index in time.items()}):
            return time, across
    if at.keys() & {"id", "station", "key", "name", "area", "lat"} and not at.keys() & {"date", "time", "year"}:
        dates = {index: cell for index, cell in enumerate(headings) if _is_spelled(cell)}
        if len(dates) > max(2, len(headings) / 2) and is_number(row[-1]) | is_blank(row[-1]) and not is_blank(row[0]):
            return {}, dates
    return None


def _with_own_date(at: dict[str, int], dates: dict[int, str], row: list[str]) -> dict[str, int]:
    """A column such as date_created gives way to a plain date, and to a year and month that it contradicts."""
    own = [index for index, name in dates.items() if not re.fullmatch(r"date_(?!time$)\w+", normalise_name(name))]
    if own:
        return at | {"date": own[0]}
    if {"date", "year", "month"} <= at.keys():
        cell, year = row[at["date"]], row[at["year"]]
        if re.search(r"\d{4}", cell) and year not in cell:
            return {role: index for role, index in at.items() if role != "date"}
    return at


def _months(headings: list[str], has_year: bool) -> dict[int, str]:
    months = {index: str(month) for index, cell in enumerate(headings) if (month := month_of(cell.split("(")[0]))}
    if len(months) >= (2 if has_year else 12):
        return months
    initials = "".join(cell.upper() if len(cell) == 1 else " " for cell in headings).find("JFMAMJJASOND")
    if initials >= 0:
        return {initials + month: str(month + 1) for month in range(12)}
    numbered = {
        index: str(int(found[1]))
        for index, cell in enumerate(headings)
        if (found := re.fullmatch(r"(?:m|month|value|x)?[ _]?([0-9]{1,2})", cell.lower()))
    }
    return numbered if has_year and list(numbered.values()) == [str(month) for month in range(1, 13)] else {}


def _is_spelled(cell: str) -> bool:
    """Whether it is a date that could hardly be a measurement or an id."""
    unsure = is_number(cell) and not re.fullmatch(r"(1[89]|20)\d\d(0[1-9]|1[0-2])([0-3]\d)?", cell)
    return not unsure and parse_date(cell) is not None


def _by_content(rows: Iterator[Row], separator: str) -> Header | None:
    """For dates under a heading that is blank, or in an unknown language."""
    seen: list[Row] = []
    for line, cells in rows:
        column = next((index for index, cell in enumerate(cells[:8]) if _is_spelled(cell)), None)
        others = [cell for index, cell in enumerate(cells) if index != column]
        measured = any(map(is_number, others)) or (len(others) > 0 and all(map(is_blank, others)) and separator != " ")
        if column is not None and measured and not cells[0].startswith("#"):
            width = max(index for index, cell in enumerate(cells) if cell) + 1
            for index in range(max(0, len(seen) - 3), len(seen)):
                headings = seen[index][1]
                fits = len(headings) == width if separator == " " else len(headings) >= width
                if fits and all(headings[1:width]) and not parse_date(headings[column]):
                    return _header(separator, seen, index, {"date": column}, {}, line)
            if separator != " " and any(map(is_number, others)):
                return None
        seen.append((line, cells))
    return None


def _header(
    separator: str, seen: list[Row], index: int, time: dict[str, int], across: dict[int, str], start: int
) -> Header:
    rows = [cells for _, cells in seen]
    line, (first, *others) = seen[index]
    under = []
    for number, cells in seen[index + 1 :]:
        labelled = role_of(cells[0]) in _LABELS or cells[0].startswith("#")
        dated = any(cell[:1].isdigit() for column, cell in enumerate(cells) if column in time.values())
        if not labelled and (dated or any(is_number(cell) and cell != "1" for cell in cells)):
            start = number  # data with a faulty date, which must be named and not passed over
            break
        under.append(cells)
    return Header(separator, line, [first.lstrip("# "), *others], time, across, rows[:index], under, start)


def with_days_across(header: Header, sites: SiteTable | None) -> Header:
    """Where rows are months, columns numbered from 1 to 31 are days, unless `sites` lists them."""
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
