"""Find stations by their ids, which a spreadsheet may have stripped of leading zeros."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from streamst.maths.arrays import Array


def normalise_id(identity: str) -> str:
    """What is left of an id when a spreadsheet has taken it for a number, or someone has changed its case."""
    found = re.fullmatch(r"0*([0-9]+)(\.0)?", identity)
    return found[1] if found else identity.casefold()


def _find_ids(known: Sequence[str], found: Sequence[str]) -> Array:
    """The index in `known` of each id, or −1. Zeros and case are overlooked, unless either side tells ids by them."""
    exact = {identity: site for site, identity in enumerate(known)}
    if all(identity in exact for identity in found):
        return np.array([exact[identity] for identity in found])
    old, new = ([normalise_id(each) for each in ids] for ids in (known, found))
    in_old, in_new = Counter(old), Counter(new)
    alike = {key: site for site, key in enumerate(old) if in_old[key] == in_new[key] == 1}
    return np.array([exact.get(identity, alike.get(key, -1)) for identity, key in zip(found, new, strict=True)])
