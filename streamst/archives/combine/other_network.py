"""The guard against another network's file, where a file has no station in common with a stream."""

import numpy as np

from streamst.archives.combine.match_sites import describe
from streamst.errors import InputError
from streamst.fields import Domain
from streamst.maths.arrays import Array

_NEAR = 100.0  # km: a station so near to a network may belong to it, however small the network is


def refuse_other_network(known: Domain, joined: Domain, sites: Array, owner: str, cure: str) -> None:
    """Refuse the `sites` of `joined` if none is `known`, and they are too many or too far off to be its own."""
    if sites.min() < known.size:
        return
    new = np.unique(sites)
    cause = f"it brings {new.size:,} of its own" if new.size >= known.size else ""
    if known.placed:
        from scipy.spatial import KDTree

        distances = KDTree(known.positions).query(joined.positions[new])[0]
        if distances.max() > max(_NEAR, np.linalg.norm(np.ptp(known.positions, axis=0))):
            cause = (
                f"station {joined.identities[new[distances.argmax()]]} is {distances.max():,.0f} km from the nearest"
            )
    if cause:
        raise InputError(f"it has no station in common with {owner}, which has {describe(known)}, and {cause}; {cure}")
