"""Which filter DYNBPS runs on: chosen from the domain and the gaps so far, never from the machine.

A change rebuilds the state from the log, so it goes one way only: from the whole or zonal filter, towards
small tiles.
"""

from dataclasses import replace

import numpy as np

from streamst.errors import InputError
from streamst.maths.arrays import Array
from streamst.maths.dynbps.filtering import FEW_SITES, GAP_MEMORY
from streamst.maths.dynbps.zonal_grid import Rings
from streamst.maths.variogram import DEFAULT_RANGES
from streamst.online.plan import BackendChoice
from streamst.online.settings import MOST_SITES, DynbpsSettings, ModelSettings

# Where gaps stay put a tile's filter is spectral, and where they move it is dense.
LARGE_TILE, SMALL_TILE = 256, 64
# Each gap costs the zonal filter a row over the whole grid for years. This is their decaying count.
ZONAL_GAPS, ZONAL_MEMORY = 8.0, 50
# The decaying count, as a share of the sites, at which a spectral filter starts to turn dense.
MOVING_GAPS = 0.03
# A dense step grows as the cube of the sites, and tiles in step with them. Past so many, tiles cost less than half.
MOST_DENSE = 200
# Alive at once: the latest state, the one being made, and two to rewind to.
STATES = 4


def for_domain(settings: DynbpsSettings, positions: Array, before: BackendChoice | None = None) -> BackendChoice:
    """The choice before any field, or when sites have been declared since `before`."""
    if before and before.backend == "tiles":
        return before
    tiles = BackendChoice("tiles", settings.tile or LARGE_TILE)
    if settings.backend == "tiles" or settings.tile:
        return tiles
    if settings.backend != "zonal" and (settings.backend != "auto" or len(positions) <= MOST_SITES):
        return BackendChoice()
    if Rings.find(positions) is not None:
        return BackendChoice("zonal")
    if settings.backend == "zonal":
        raise InputError(
            'dynbps.backend: "zonal" needs a latitude-longitude grid that goes evenly round the globe, '
            'and these sites are not one; use "auto"'
        )
    return tiles


def follows_gaps(choice: BackendChoice, settings: ModelSettings, sites: int) -> bool:
    """Whether gaps may yet call for another back end. The paper's model, or a filter asked for, stays exact."""
    if choice.backend == "whole":
        return sites > MOST_DENSE and settings.dynbps.backend == "auto" and not settings.dynbps_alone
    return choice.backend == "zonal" or (choice.tile == LARGE_TILE and not settings.dynbps.tile)


def after_gaps(choice: BackendChoice, present: Array, grid: bool) -> BackendChoice:
    """The choice once a field has come, in which the mask (q, n) has values."""
    came, sites = present.any(1), present.shape[1]
    if not came.any():
        return choice
    if choice.backend == "zonal":
        gaps = choice.gaps * (1 - 1 / ZONAL_MEMORY) + int((~present[came]).any(0).sum())
        if gaps <= ZONAL_GAPS or sites <= MOST_SITES:
            return replace(choice, gaps=gaps)
        choice = BackendChoice("tiles", LARGE_TILE)
    if choice.known is None:
        # A grid's first gaps are most likely its mask. A network's are stations that come and go.
        known, moved = present, 0 if grid else int((~present[came]).any(0).sum())
    else:
        known = np.unpackbits(choice.known, 1, sites).view(bool)
        moved = int((known != present)[came & known.any(1)].any(0).sum())
    known, gaps = known | present, choice.gaps * (1 - 1 / GAP_MEMORY) + moved
    if gaps > MOVING_GAPS * known.any(0).sum():
        return BackendChoice("tiles", SMALL_TILE)
    return replace(choice, known=np.packbits(known, 1), gaps=gaps)


def footprint(choice: BackendChoice, settings: DynbpsSettings, positions: Array, variables: int, share: float) -> float:
    """About how many float64 numbers the member holds at its peak, if this share of the sites have data."""
    sites, ranges = len(positions), len(settings.given("range") or DEFAULT_RANGES)
    candidates = ranges * len(settings.given("alpha") or range(2)) * len(settings.rho or range(2))
    if choice.backend == "whole":
        # A dense filter holds a matrix for each candidate. A spectral one holds each range's basis and its square.
        dense = settings.backend == "dense" or sites <= MOST_DENSE
        return (share * sites) ** 2 * (STATES * candidates if dense else 2 * ranges + 2)
    if choice.backend == "zonal" and (rings := Rings.find(positions)):
        return ranges * rings.basis_bytes / 8 + STATES * sites * candidates * (variables + 2)
    tile = min(choice.tile, sites)
    # A site is in about 2.4 tiles, which are about four fifths full.
    matrices = ranges + ((STATES - 1) * candidates if tile <= FEW_SITES else 0)
    return share * sites * (2 * tile * matrices + STATES * candidates * (5.4 * variables + 4.8))
