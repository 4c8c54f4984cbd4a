"""What `--forecasts` and `--predictors` are given: sources, each perhaps with a name."""

import os
import re
import sys
from collections.abc import Mapping, Sequence
from typing import TypeAlias

from streamst.archives.open import Sources
from streamst.errors import InputError

NamedSources: TypeAlias = "Sources | Mapping[str, Sources]"
NAME = r"[A-Za-z0-9][A-Za-z0-9._+-]{0,63}"


def named_sources(given: "NamedSources | None") -> dict[str | None, list[object]]:
    """The sources of each name, and under None those that have none.

    >>> named_sources(["gfs=a.nc", "b.nc", "gfs=c.nc"])
    {'gfs': ['a.nc', 'c.nc'], None: ['b.nc']}
    """

    def several(each: object) -> list[object]:
        return list(each) if isinstance(each, Sequence) and not isinstance(each, str) else [each]

    is_dataset = "xarray" in sys.modules and isinstance(given, sys.modules["xarray"].Dataset)
    if isinstance(given, Mapping) and not is_dataset:
        for name in given:
            if not re.fullmatch(NAME, str(name)):
                raise InputError(f"{name!r} cannot be a name; use up to 64 letters, digits, '.', '_', '+' and '-'")
        return {str(name): several(each) for name, each in given.items()}
    found: dict[str | None, list[object]] = {}
    for each in [] if given is None else several(given):
        parts = isinstance(each, str) and not os.path.lexists(each) and re.fullmatch(f"({NAME})=(.+)", each)
        found.setdefault(parts[1] if parts else None, []).append(parts[2] if parts else each)
    return found


def as_name(label: str) -> str:
    """A file's own label as a name, or nothing if it has no letter or digit."""
    return re.sub(r"[^A-Za-z0-9._+-]+", "-", label).strip("._+-")[:48]
