"""Tell a table whose columns are sites from one whose columns are variables."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from difflib import get_close_matches

from streamst.archives.csv.header import Header
from streamst.archives.csv.headings import SITE_ROLES, is_quantity, name_and_unit, role_of, variable_name
from streamst.archives.csv.numbers import is_blank, is_number, unquoted
from streamst.archives.csv.stations import PLACING, SiteTable
from streamst.errors import InputError

_CODE = re.compile(r"\d+|x\d{4,}|[a-z_-]*\d{5,}\w*|(site|station|stn)[ _]?\w+", re.IGNORECASE)
_TOTALS = {"mean", "average", "avg", "total", "sum", "min", "max", "mittel", "summe", "moyenne"}


@dataclass(frozen=True)
class _SiteColumn:
    index: int
    site: tuple[tuple[str, str], ...]  # cells by role
    variable: str  # "" if the header does not tell one variable from another
    units: str


def _site_columns(
    header: Header, values: list[int], wanted: Sequence[str] | None, sites: SiteTable | None, is_one_site: bool
) -> list[_SiteColumn]:
    """Those of the columns `values` that are sites: none, if they are variables."""
    stack = _two_row_header(header, values, wanted, sites)
    ids, kinds = stack or (header.headings, [""] * len(header.headings))
    names = {index: name_and_unit(unquoted(ids[index])) for index in values if ids[index]}
    if not names:
        return []
    labelled = {role_of(row[0]): row for row in (*header.above, *header.under) if len(row) > max(names)}
    described = {str(role): row for role, row in labelled.items() if role in PLACING}
    described = described if {"lat", "lon"} <= set(described) or {"x", "y"} <= set(described) else {}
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
            columns.append(_SiteColumn(index, site, variable, units[index] if several or same_units else ""))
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
        raise InputError("two rows head its columns, and either could be the sites; name the variables with --var")
    return [cell if index in values else "" for index, cell in enumerate(ids)], kinds
