"""Stations that may be one: they have nearly one name, and lie at one place."""

import re
import unicodedata
from collections.abc import Iterator
from difflib import SequenceMatcher
from itertools import islice

import numpy as np

from streamst.fields import Domain

_SAME_PLACE = 1.0  # km, about what two decimals of a degree leave open
_ALIKE = 0.8  # the share of their letters that two names have in common
_NEIGHBOURS = 8  # in the order of their coordinates
_MOST_PAIRS = 2000


def note_on_namesakes(domain: Domain) -> list[str]:
    """A note, if there are such stations."""
    if not (domain.id_name and domain.placed) or domain.is_grid:
        return []
    ids = domain.identities
    labels = [tuple(domain.per_site(name).tolist()) for name in ("station_name", "name") if name in domain.coordinates]
    pairs = [
        sorted((ids[first], ids[second]))
        for first, second in islice(_at_one_place(domain), _MOST_PAIRS)
        if any(_are_alike(str(names[first]), str(names[second])) for names in (ids, *labels))
    ]
    if not pairs:
        return []
    (first, second), more = min(pairs), f" (as do {len(pairs) - 1} more pairs)" * (len(pairs) > 1)
    return [
        f"stations '{first}' and '{second}' have nearly one name and one place{more}, and are read as two; "
        "if they are one, give them one id"
    ]


def _at_one_place(domain: Domain) -> Iterator[tuple[int, int]]:
    order = np.lexsort(domain.positions.T)
    points = domain.positions[order]
    for lag in range(1, _NEIGHBOURS + 1):
        near = np.flatnonzero(np.linalg.norm(points[lag:] - points[:-lag], axis=1) < _SAME_PLACE)
        yield from zip(order[near].tolist(), order[near + lag].tolist(), strict=True)


def _are_alike(first: str, second: str) -> bool:
    """Accents, case and punctuation aside. Names with other digits, such as mast1 and mast2, differ on purpose."""
    first, second = (re.sub(r"[\W_]", "", unicodedata.normalize("NFKD", each).casefold()) for each in (first, second))
    if not (first and second) or re.findall(r"\d+", first) != re.findall(r"\d+", second):
        return False
    return SequenceMatcher(None, first[:100], second[:100]).ratio() >= _ALIKE
