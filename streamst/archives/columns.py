"""A table of places as a Domain: which columns are axes, which are covariates, and which are names."""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from streamst.archives.csv.headings import HEIGHTS, axis_of, normalise_name
from streamst.archives.csv.sheets import SmallTable, check_axis, stated_length
from streamst.archives.guarding import unescape_formula
from streamst.archives.sites import ID_NAMES
from streamst.errors import InputError
from streamst.fields import Coordinate, Domain

_LABELS = {*ID_NAMES, "name", "code", "label"}


def _names_axes_of(headings: Iterable[str], domain: Domain) -> bool:
    found = {_axis(heading, domain) for heading in headings}
    return {"lat", "lon"} <= found or {"x", "y"} <= found


def own_name(heading: str, domain: Domain) -> str | None:
    """The domain's name for the covariate that a heading means, if it has one."""
    known = list(domain.covariates)
    alike = [name for name in known if name == heading]
    alike += [name for name in known if name.lower() == heading.lower()]
    alike += [name for name in known if normalise_name(name) == normalise_name(heading)]
    alike += [name for name in known if {normalise_name(name), normalise_name(heading)} <= HEIGHTS]
    return alike[0] if alike else None


def places_in(table: SmallTable, domain: Domain) -> Domain:
    """The rows as sites. Axes are named `lat` and `lon`, or `x` and `y`, and other columns keep their headings."""
    headings = [heading for heading, _ in table.columns]
    wanted = " and ".join(domain.axes)
    roles = [_axis(heading, domain) for heading in headings]
    if not set(domain.axes) <= set(roles):
        found = ", ".join(heading[:30] for heading in headings[:12]) or "none"
        raise InputError(
            f"the stream's sites are placed by {wanted}, but the columns are {found}; "
            f"give columns headed {wanted}, in the units of the stream's input"
        )
    if not len(table.rows):
        raise InputError("there are no places under the header; add a line for each")
    keys = [role if role in domain.axes else heading for heading, role in zip(headings, roles, strict=True)]
    if twice := [heading for heading, key in zip(headings, keys, strict=True) if keys.count(key) > 1]:
        raise InputError(f"the columns {' and '.join(twice)} mean the same; keep one of them")

    coordinates = {}
    for key, (heading, cells) in zip(keys, table.columns, strict=True):
        if key in domain.axes:
            coordinates[str(key)] = _axis_coordinate(table, str(key), heading, cells)
        else:
            coordinates[heading] = _other_coordinate(table, heading, cells, domain)
    return Domain(("site",), (len(table.rows),), coordinates, {axis: axis for axis in domain.axes})


def _axis(heading: str, domain: Domain) -> str | None:
    own = {name.lower(): axis for axis, name in domain.axis_names.items()}
    return own.get(heading.lower()) or axis_of(heading)


def _axis_coordinate(table: SmallTable, axis: str, heading: str, cells: Sequence[Any]) -> Coordinate:
    values = table.numbers(heading, cells)
    for index in np.flatnonzero(np.isnan(values))[:1]:
        raise InputError(f"{table.where(index)} has no {heading}; give every place one, or drop it")
    check_axis(axis, heading, values, table.where)
    return Coordinate(("site",), values, stated_length(heading) if axis in "xy" else {})


def _other_coordinate(table: SmallTable, heading: str, cells: Sequence[Any], domain: Domain) -> Coordinate:
    name = normalise_name(heading)
    is_label = name in _LABELS or name.endswith(("_id", "_name", "_code")) or heading == domain.id_name
    own = own_name(heading, domain)
    if own and own not in domain.dims and name not in _LABELS:
        return Coordinate(("site",), table.numbers(heading, cells), stated_length(heading))
    if not is_label and not any(re.fullmatch(r"0\d+", str(cell)) for cell in cells):
        with suppress(InputError):
            return Coordinate(("site",), table.numbers(heading, cells))
    texts = ["" if str(cell) in ("nan", "None") else unescape_formula(str(cell)) for cell in cells]
    return Coordinate(("site",), np.array(texts))
