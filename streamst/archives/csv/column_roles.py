"""The role of each column of a table: a variable, a site, a month, or something that describes the row."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from itertools import pairwise

from streamst.archives.csv.cells import is_blank, is_number, unquoted
from streamst.archives.csv.column_names import SITE_ROLES, is_quantity, name_and_unit, role_of, variable_name
from streamst.archives.csv.header import Header
from streamst.archives.csv.site_tables import PLACING, SiteTable, has_axis_pair
from streamst.errors import InputError, dialect, option
from streamst.fields.names import normalise_name

_CODE = re.compile(r"\d+|x\d{4,}|[a-z_-]*\d{5,}\w*|(site|station|stn)[ _]?\w+", re.IGNORECASE)
_TOTALS = {"mean", "average", "avg", "total", "sum", "min", "max", "mittel", "summe", "moyenne"}


@dataclass(frozen=True)
class Column:
    """A column that holds values."""

    index: int
    variable: str  # "" if each row names its own, or the header does not say
    units: str = ""
    site: tuple[tuple[str, str], ...] = ()  # cells by role, if the column is a site


@dataclass
class ColumnRoles:
    """Which columns of a table hold values, and which give a row's site, variable and units."""

    columns: list[Column] = field(default_factory=list)
    site: dict[str, int] = field(default_factory=dict)  # the columns that tell of a row's site, by role
    own_id: str = ""  # that of a file which is named after its station
    element: int | None = None
    units: int | None = None
    certain: bool = True  # that the columns must hold numbers


def assign_roles(
    header: Header, stem: str, wanted: Sequence[str] | None, sites: SiteTable | None, skip: set[int], notes: list[str]
) -> tuple[ColumnRoles, list[str]]:
    """The columns' roles, and the variables that the table offers. The columns in `skip` only select rows."""
    headings = header.headings
    free = [index for index in range(len(headings)) if index not in header.time.values()]
    free = [index for index in free if index not in header.across] if header.across else free
    roles = {index: _role(header, index, wanted, sites) for index in free}
    roles = {index: role for index, role in roles.items() if index not in skip or role in (*SITE_ROLES, "element")}
    free = list(roles)
    at = {role: index for index, role in reversed(roles.items()) if role}
    layout = ColumnRoles(site=_site_roles(at), units=at.get("units"))
    for role, index in layout.site.items():
        if role in PLACING and list(roles.values()).count(role) > 1:
            raise InputError(f"several columns mean {headings[index]}; keep one of them")
    placed = {"lat", "x"} & set(layout.site)
    values = [index for index in free if roles[index] in (None, "value") or (roles[index] in ("x", "y") and not placed)]
    if "element" in at and (header.across or "value" in at or len(values) == 1):
        layout.element = at["element"]
        values = [at["value"]] if "value" in at else values
    if not layout.site and sites:
        layout.own_id = sites.named_in(stem)

    _check_months(header)
    unheaded = [index for index in free if not headings[index]]
    offered: list[str] = []
    if header.across:
        values = list(header.across)
        name = "" if layout.element is not None else _only_variable(header, stem, wanted, "periods", notes)
        layout.columns = [Column(index, name) for index in values]
    elif not layout.site and (wide := _site_columns(header, values or unheaded, wanted, sites, bool(layout.own_id))):
        named = layout.element is not None or all(each.variable for each in wide)
        only = "" if named else _only_variable(header, stem, wanted, "sites", notes)
        for each in wide:
            own = variable_name(each.variable, wanted) if named and each.variable else only
            layout.columns += [] if own is None else [replace(each, variable=own)]
        values, offered, layout.own_id = [each.index for each in wide], [each.variable for each in wide if named], ""
    elif layout.element is not None:
        layout.columns = [Column(values[0], "")]
    elif values == [at.get("value")] and wanted and len(wanted) == 1 and not variable_name(headings[values[0]], wanted):
        layout.columns = [Column(values[0], wanted[0], name_and_unit(headings[values[0]])[1])]
        notes.append(f"the column {headings[values[0]]} is called '{wanted[0]}'")
    else:
        layout.columns, offered = _variables(header, values, wanted)
        layout.certain = wanted is not None
        if not layout.site and not layout.own_id and len(layout.columns) > 1 and wanted is None:
            cure = f"if they are sites, name their variable with {option('variables')}"
            notes.append(f"each column is a variable at one site; {cure}")
    used = {*values, *layout.site.values(), layout.element, layout.units, *(each.index for each in layout.columns)}
    _check_unheaded(header, [index for index in unheaded if index not in used], used, notes)
    for is_flag, reason in ((True, "flags, which are not applied"), (False, "neither a variable nor a site")):
        names = [headings[i] for i in free if i not in used and headings[i] and (roles[i] == "flag") == is_flag]
        if names:
            notes.append(f"ignored {listed(names)}: {reason}")
    return layout, offered


def listed(names: Sequence[str], most: int = 12) -> str:
    return ", ".join(name[:60] for name in names[:most]) + (f" and {len(names) - most} more" if names[most:] else "")


def _role(header: Header, index: int, wanted: Sequence[str] | None, sites: SiteTable | None) -> str | None:
    """None for a column of values."""
    heading = header.headings[index]
    role = role_of(heading)
    if role not in ("value", "id", "station") and wanted and variable_name(name_and_unit(heading)[0], wanted):
        return None
    # ID may be Idaho, and MO Missouri.
    if role in ("key", "area", "month", "day") and re.fullmatch(r"-?\d+[.,]\d*[1-9]\d*", header.first(index)):
        return None
    # R and readr rename a column of row numbers each time that they read it.
    if (role == "key" and header.counts_rows(index)) or re.fullmatch(r"(\.\.|X)\.\d+", heading):
        return "other"
    if normalise_name(heading) == "name" and "value" in header.headings and is_quantity(header.first(index)):
        return "element"  # as tidyr's pivot_longer calls it
    if role is None and _is_quality_of_another(header, index):
        return "flag"
    if sites and role is None and normalise_name(heading) == normalise_name(sites.id_heading):
        return "id"
    is_site = sites and role not in SITE_ROLES and sites.find(heading)
    # Beside a full date, DD is as likely the direction of the wind.
    return None if normalise_name(heading) == "dd" or is_site else role


def _is_quality_of_another(header: Header, index: int) -> bool:
    """Météo-France puts a digit under QTX beside TX. But QV2M, beside V2M, is a humidity."""
    heading = header.headings[index]
    named = len(heading) > 2 and heading[0] == "Q" and heading[1:] in header.headings
    return named and all(re.fullmatch(r"\d?", row[index]) for row in header.sample if index < len(row))


def _check_months(header: Header) -> None:
    """Refuse columns of months which cannot be dated safely."""
    are_months = "year" in header.time and not header.across_role
    months = [int(month) for month in header.across.values()] if are_months else []
    if months != sorted(months) and all((after - before) % 12 == 1 for before, after in pairwise(months)):
        raise InputError(
            f"the months on line {header.line} run over a new year, and nothing says which year a row names; "
            "give the columns from January to December, or a row for each month"
        )


def _check_unheaded(header: Header, unread: list[int], read: set[int | None], notes: list[str]) -> None:
    """Where every line ends in a comma, the decimals of 1,5 fall into a column with no heading."""
    for index in (index for index in unread if index and is_number(header.first(index))):
        pairs = [",".join(row[index - 1 : index + 1]) for row in header.sample if any(row[index : index + 1])]
        if header.separator == "," and index - 1 in read and all(re.fullmatch(r"-?\d+,\d+", each) for each in pairs):
            raise InputError(
                f"column {index + 1} has digits but no heading, as if {pairs[0]} were one number; "
                "write decimals with a point, or give the column a heading"
            )
        notes.append(f"ignored the numbers in column {index + 1}: it has no heading")


def _site_roles(at: dict[str, int]) -> dict[str, int]:
    site = {axis: at[axis] for pair in (("lat", "lon"), ("x", "y")) if set(pair) <= set(at) for axis in pair}
    if named := next((role for role in SITE_ROLES if role in at and not (site and role == "area")), None):
        site["id"] = at[named]
        if label := next((role for role in ("name", "station") if role in at and role != named), None):
            site["name"] = at[label]
    if site and "elevation" in at:
        site["elevation"] = at["elevation"]
    return site


def _variables(header: Header, values: list[int], wanted: Sequence[str] | None) -> tuple[list[Column], list[str]]:
    units = header.units()
    parts = {index: name_and_unit(header.headings[index]) for index in values}
    counts = Counter(name.casefold() for name, _ in parts.values())
    columns, offered = [], []
    for index, (short, unit) in parts.items():
        heading = header.headings[index]
        short, unit = (short, unit) if counts[short.casefold()] == 1 else (heading, "")
        offered.append(short)
        if name := variable_name(short, wanted) or variable_name(heading, wanted):
            columns.append(Column(index, name, unit or units[index]))
    for name, count in Counter(each.variable.casefold() for each in columns).items():
        if count > 1:
            raise InputError(f"line {header.line} has {count} columns headed {name}; give each its own name")
    return columns, offered


def _only_variable(header: Header, stem: str, wanted: Sequence[str] | None, kind: str, notes: list[str]) -> str:
    comments = [row[0] for row in header.above if not any(row[1:])]
    titles = [found[1] for comment in comments if (found := re.fullmatch(r"#\s*(\w[\w.-]*)", comment))]
    if not wanted:
        name = titles[0] if len(titles) == 1 else "value"
        cure = f"{option('variables')} gives it another name"
        notes.append(f"the columns are {kind}, and their variable is called '{name}'; {cure}")
        return name
    words = " ".join([stem, *comments])
    named = [name for name in wanted if re.search(rf"(?<![^\W_]){re.escape(name)}(?![^\W_])", words, re.IGNORECASE)]
    if len(wanted) > 1 and len(named) != 1:
        one = dialect(python="one name in", shell="one")
        raise InputError(
            f"its columns are {kind}, so it holds one variable, and not {listed(wanted)}; "
            f"give {one} {option('variables')}, or put each variable's name in the name of its file"
        )
    name = (named or wanted)[0]
    notes.append(f"the columns are {kind}, and their variable is called '{name}'")
    return name


def _site_columns(
    header: Header, values: list[int], wanted: Sequence[str] | None, sites: SiteTable | None, is_one_site: bool
) -> list[Column]:
    """Those of the columns `values` that are sites: none, if they are variables."""
    stack = _two_row_header(header, values, wanted, sites)
    ids, kinds = stack or (header.headings, [""] * len(header.headings))
    names = {index: name_and_unit(unquoted(ids[index])) for index in values if ids[index]}
    if not names:
        return []
    labelled = {role_of(row[0]): row for row in (*header.above, *header.under) if len(row) > max(names)}
    described = {str(role): row for role, row in labelled.items() if role in PLACING}
    described = described if has_axis_pair(described) else {}
    known = {index for index, (name, _) in names.items() if sites and (sites.find(name) or sites.find(ids[index]))}
    coded = {index for index, (name, _) in names.items() if _CODE.fullmatch(name)}
    stated = header.units()
    units = {index: name_and_unit(kinds[index])[1] or unit or stated[index] for index, (_, unit) in names.items()}
    same_units = len(set(units.values())) == 1
    shorts = [name for name, _ in names.values()]
    if not (stack or known or (described and len(names) > 1)):
        if is_one_site or (wanted and any(variable_name(name, wanted) for name in shorts)):
            return []
        lowered = [name.lower() for name in shorts]
        mistyped = any(get_close_matches(name.lower(), lowered, 1, 0.75) for name in wanted or ())
        measured = len(names) < 2 or mistyped or not same_units or 4 * sum(map(is_quantity, shorts)) >= len(names)
        numeric = [i for i, (name, _) in names.items() if name.lower() not in _TOTALS and not _holds_text(header, i)]
        if 2 * len(coded) <= len(numeric) and (not wanted or measured):
            return []

    sure = known | coded
    several = len({name_and_unit(kinds[index])[0] for index in names}) > 1
    columns = []
    for index, (name, _) in names.items():
        remarks = 2 * len(sure) >= len(names) and _holds_text(header, index)
        if index in sure or not (remarks or name.lower() in _TOTALS):
            # A bracket that differs from column to column is part of the name.
            whole = bool(sites.find(ids[index])) if sites else not (same_units or stack)
            site = (("id", ids[index] if whole else name), *((role, row[index]) for role, row in described.items()))
            variable = name_and_unit(kinds[index])[0] if several or is_quantity(kinds[index]) else ""
            columns.append(Column(index, variable, units[index] if several or same_units else "", site))
    return columns


def _holds_text(header: Header, index: int) -> bool:
    cells = [row[index] for row in header.sample if index < len(row) and not is_blank(row[index])]
    return bool(cells) and not any(map(is_number, cells))


def _two_row_header(
    header: Header, values: list[int], wanted: Sequence[str] | None, sites: SiteTable | None
) -> tuple[list[str], list[str]] | None:
    """Where the headings alone do not tell the columns apart: the row of sites, and the row of variables."""
    width = len(header.headings)
    named = [index for index in values if header.headings[index]]
    if not values or (named and len({header.headings[index] for index in named}) == len(named)):
        return None
    values = named or [index for index in values if any(row[index : index + 1] != [""] for row in header.above[-2:])]
    rows = []
    for row in (header.headings, *header.above[:-3:-1], *header.under):
        # A merged cell is saved as its text and then blanks.
        spread = (row + [""] * width)[:width]
        for index in range(2, width):
            spread[index] = spread[index] or spread[index - 1]
        if values and all(spread[index] for index in values) and role_of(row[0]) not in PLACING:
            rows.append(spread)
    if len(rows) == 1 and not named:
        rows.append([""] * width)
    pairs = [(a, b) for a in rows for b in rows if a is not b and len({(a[i], b[i]) for i in values}) == len(values)]

    def is_of_sites(row: list[str]) -> int:
        cells = {name_and_unit(row[index])[0] for index in values}
        signs = role_of(row[0]) in SITE_ROLES or any(_CODE.fullmatch(c) or (sites and sites.find(c)) for c in cells)
        asked = any(is_quantity(cell) or (wanted and variable_name(cell, wanted)) for cell in cells)
        return signs - asked - (len(cells) == 1)

    if not pairs:
        return None
    ids, kinds = max(pairs, key=lambda pair: is_of_sites(pair[0]) - is_of_sites(pair[1]))
    if is_of_sites(ids) == is_of_sites(kinds):
        raise InputError(
            f"two rows head its columns, and either could be the sites; name the variables with {option('variables')}"
        )
    return [cell if index in values else "" for index, cell in enumerate(ids)], kinds
