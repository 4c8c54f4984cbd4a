"""Choose one level or ensemble member, and say which one a variable lies at."""

import math
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from streamst.archives.errors import decoding
from streamst.errors import InputError, option
from streamst.fields import Variable

if TYPE_CHECKING:
    import xarray as xr

_PRESSURES = {"level", "lev", "plev", "pressure", "pressure_level", "isobaricinhpa", "isobaricinpa"}
_MEMBERS = {"number", "realization", "member", "member_id", "ensemble", "ens"}
_LEVELS = {"depth", "height", "zlev", *_PRESSURES, *_MEMBERS}


class OtherLevel(InputError):
    """The error that a file holds one level, and not the one that was asked for. Another file may."""


def select(dataset: "xr.Dataset", asked: Mapping[str, str], notes: list[str]) -> tuple["xr.Dataset", dict[str, str]]:
    """The dataset at those of the asked values whose dimension it has, and those values as it spells them."""
    chosen = {}
    for given, value in asked.items():
        names = [str(name) for name in (*dataset.dims, *dataset.coords) if str(name).lower() == given.lower()]
        name = given if given in names or not names else names[0]
        if not names or dataset[name].ndim > 1:
            continue
        own = labels(dataset, name)
        others = [
            str(key) for key, each in dataset.variables.items() if each.dims == (name,) and each.dtype.kind in "OSU"
        ]
        for offered in (own, *(labels(dataset, key) for key in others)):
            if found := [index for index, label in enumerate(offered) if same_label(label, value)]:
                break
        else:
            kind = OtherLevel if len(own) == 1 else InputError
            raise kind(f"there is no {name}={value}; choose among {choices(dataset, name)}")
        if len(found) > 1:
            raise InputError(f"{name}={value} occurs {len(found)} times; give each its own value")
        chosen[given] = own[found[0]]
        notes.append(f"read at {name}={own[found[0]]}{_units(dataset, name)}")
        dataset = dataset.isel(dict.fromkeys(dataset[name].dims, found[0]))
    return dataset, chosen


def labels(dataset: "xr.Dataset", name: str) -> list[str]:
    """A coordinate's values as text. A bare dimension is counted from 0, and spans of time are in hours."""
    with decoding():
        values = np.asarray((dataset.variables if name in dataset.variables else dataset)[name].values).ravel()
    if values.dtype.kind == "f" and np.isnan(values).all():
        values = np.arange(values.size)
    if values.dtype.kind == "m":
        values = values / np.timedelta64(1, "h")
    return [_label(each) for each in (values.astype(str) if values.dtype.kind == "M" else values).tolist()]


def listing(values: Iterable[object]) -> str:
    words = [_label(each) for each in values]
    return ", ".join(words if len(words) <= 40 else [*words[:30], "…", *words[-3:]])


def choices(dataset: "xr.Dataset", name: str) -> str:
    return listing(labels(dataset, name)) + _units(dataset, name)


def choose_one(example: Mapping[str, str]) -> str:
    """The cure for a dimension with several values, given a label for each such dimension."""
    typed = {dim: int(label) if re.fullmatch(r"0|-?[1-9][0-9]*", label) else label for dim, label in example.items()}
    return f"choose one, as with {option('select', typed)}"


def same_label(first: str, second: str) -> bool:
    try:
        a, b = float(first), float(second)
    except ValueError:
        return first.casefold() == second.casefold()
    return a == b if a.is_integer() and b.is_integer() else math.isclose(a, b, rel_tol=1e-5)


def levels_of(dataset: "xr.Dataset", variable: str, not_these: Collection[str | None]) -> dict[str, str]:
    """The single level and member that a file gives a variable."""
    levels, dims = {}, set(dataset.variables[variable].dims)
    for key in dataset.coords:
        each = dataset.variables[key]
        vertical = each.attrs.get("axis") == "Z" or "positive" in each.attrs or str(key).lower() in _LEVELS
        if each.size == 1 and vertical and dims >= set(each.dims) and not {key, *each.dims} & set(not_these):
            levels[str(key)] = labels(dataset, str(key))[0]
    return levels


def _differing_levels(first: Mapping[str, str], second: Mapping[str, str]) -> Sequence[tuple[str, str]]:
    """Two (dimension, level) that differ, or none. Producers rename their axes, and give pressure in Pa or hPa."""
    for a, here in first.items():
        for b, there in second.items():
            pair = {a.lower(), b.lower()}
            renamed = a not in second and b not in first and (pair <= _PRESSURES or pair <= _MEMBERS)
            if len(pair) == 1 or renamed:
                rescaled = len(pair) == 2 and pair <= _PRESSURES and (here == f"{there}00" or there == f"{here}00")
                if not (same_label(here, there) or rescaled):
                    return (a, here), (b, there)
    return ()


def _label(value: object) -> str:
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() else f"{value:.6g}"
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip("\0 ")


def _units(dataset: "xr.Dataset", name: str) -> str:
    units = str(dataset[name].attrs.get("units", ""))
    return f" ({units})" if units not in ("", "1") else ""


def check_level(name: str, variable: Variable, first: Variable, owner: str) -> None:
    if found := _differing_levels(variable.reading.get("levels", {}), first.reading.get("levels", {})):
        here, there = map("=".join, found)
        cure = "use a store for each" if owner == "the store" else choose_one(dict([found[1]]))
        raise InputError(f"{name}: '{variable.name}' is at {here}, but at {there} in {owner}; {cure}")
