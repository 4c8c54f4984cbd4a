"""Match a file's sites to those already known: by station id, by place or, failing both, by order."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import groupby

import numpy as np

from streamst.archives.cf.domain import normalise_id
from streamst.archives.errors import reading
from streamst.errors import InputError, option
from streamst.fields import EARTH_RADIUS, Coordinate, Domain
from streamst.fields.domain import kilometres_per
from streamst.fields.names import composed
from streamst.maths.arrays import Array

_FLOAT32_ERROR = 2 * float(np.finfo(np.float32).eps)
_LARGEST_MOVE = 10.0  # km: more than a station is moved, or its place is rounded, while it keeps its id


def match_sites(known: Domain, found: Domain, owner: str) -> tuple[Domain, Array]:
    """Match sites: `known` with any new stations at its end, and the index there of each site of `found`.

    `owner` says where the known sites come from, for messages.
    """
    placed = known.placed and found.placed
    if placed and known.geographic != found.geographic:
        raise InputError(
            f"its sites are placed by {' and '.join(found.axes)}, but those of {owner} by {' and '.join(known.axes)}; "
            "give both the same kind of coordinates"
        )
    if not placed:
        sites = _match_unplaced(known, found, owner)
    else:
        sites = _by_id(known, found, owner) if known.id_name and found.id_name else _by_place(known, found)
    new = sites < 0
    if len(known.dims) != 1 or found.is_grid:
        if new.any() or found.size != known.size:
            raise InputError(
                f"its grid is not that of {owner}: it has {describe(found)}, against {describe(known)}, with "
                f"{np.sum(~new):,} sites in common; regrid it, or use a store of its own"
            )
    elif new.any():
        sites[new] = known.size + np.arange(new.sum())
        return _extend(known, found, new), sites
    return known, sites


def describe(domain: Domain) -> str:
    kind = f"{' × '.join(map(str, domain.shape))} cells" if domain.is_grid else f"{domain.size:,} stations"
    spans = (f"{axis} {values.min():.7g} to {values.max():.7g}" for axis, values in domain.axes.items())
    return f"{'1 site' if domain.size == 1 else kind} ({', '.join(spans) or 'no coordinates'})"


def _by_id(known: Domain, found: Domain, owner: str) -> Array:
    sites = _find_ids(known.identities, found.identities)
    moves = np.where(sites < 0, 0.0, np.linalg.norm(found.positions - known.positions[sites], axis=1))
    extent = np.linalg.norm(np.ptp(known.positions, axis=0))
    if moves.max() > max(min(_LARGEST_MOVE, extent / 10 or _LARGEST_MOVE), _tolerance(known)):
        raise InputError(
            f"station {found.identities[moves.argmax()]} is {moves.max():,.1f} km from its place in {owner}; "
            "correct its coordinates, or give it a new id"
        )
    return sites


def _tolerance(domain: Domain) -> float:
    return _FLOAT32_ERROR * (2 * np.pi * EARTH_RADIUS if domain.geographic else float(np.abs(domain.positions).max()))


def _points(domain: Domain) -> Array:
    if not domain.geographic:
        return domain.positions
    # On a cylinder, longitudes wrap as on the sphere, but the cells of a row at the pole stay apart.
    lat, lon = np.radians(domain.axes["lat"]), np.radians(domain.axes["lon"])
    return EARTH_RADIUS * np.column_stack([lat, np.cos(lon), np.sin(lon)])


def _by_place(known: Domain, found: Domain) -> Array:
    old, new, tolerance = _points(known), _points(found), _tolerance(known)
    if old.shape == new.shape and np.linalg.norm(old - new, axis=1).max() <= tolerance:
        return np.arange(known.size)
    from scipy.spatial import KDTree

    tree = KDTree(old)
    distances, nearest = tree.query(new)
    sites = np.where(distances <= tolerance, nearest, -1)
    # Sites that share a place are paired in the order in which they are listed.
    crowded = np.flatnonzero((sites >= 0) & (tree.query_ball_point(new, tolerance, return_length=True) > 1))
    sites[crowded] = -1
    claimed, first = np.unique(sites, return_index=True)
    sites = np.full(found.size, -1)
    sites[first] = claimed
    taken = set(claimed.tolist())
    for site in crowded:
        free = [each for each in sorted(tree.query_ball_point(new[site], tolerance)) if each not in taken]
        if free:
            sites[site] = free[np.linalg.norm(old[free] - new[site], axis=1).argmin()]
            taken.add(sites[site])
    return sites


def _extend(known: Domain, found: Domain, new: Array) -> Domain:
    """Append stations. What the file does not say of them is NaN, or empty text."""
    count = int(new.sum())
    axes = dict(found.axes)
    if known.placed and not known.geographic:
        km_per_unit = known.locate({"x": [1.0], "y": [1.0]})[0]
        if not np.array_equal(km_per_unit, found.locate({"x": [1.0], "y": [1.0]})[0]):
            axes["x"], axes["y"] = (found.positions / km_per_unit).T
    roles = {name: axis for axis, name in known.axis_names.items()}

    coordinates = {}
    for name, coordinate in known.coordinates.items():
        old = known.per_site(name)
        if name in roles:
            added = axes[roles[name]][new]
        elif name == known.id_name:
            if found.id_name and not coordinate.is_text and not found.coordinates[found.id_name].is_text:
                added = found.per_site(found.id_name)[new]
            else:
                old, added = np.array(known.identities), np.array(found.identities)[new]
        elif name in known.dims and not coordinate.is_text:
            added = old.max() + 1 + np.arange(count)  # row numbers carry on
        elif name in found.coordinates and found.coordinates[name].is_text == coordinate.is_text:
            added = _in_units_of(coordinate, found.coordinates[name], found.per_site(name)[new])
        else:
            added = np.full(count, "" if coordinate.is_text else np.nan)
        coordinates[name] = Coordinate(known.dims, np.concatenate([old, added]), coordinate.attrs)
    return replace(known, shape=(known.size + count,), coordinates=coordinates)


def _in_units_of(known: Coordinate, found: Coordinate, values: Array) -> Array:
    """A length, such as an elevation, is converted if both sides state their units."""
    ours, theirs = (kilometres_per(each.attrs["units"]) if each.attrs.get("units") else None for each in (known, found))
    return values * (theirs / ours) if ours and theirs and ours != theirs and not known.is_text else values


def match_all(known: Domain, named: Sequence[tuple[str, Domain]], owner: str) -> tuple[Domain, list[Array]]:
    """`match_sites` for many named domains, as from a file for each station, at a cost near linear in their number."""
    places: list[Array] = []
    for run in _runs(named):
        try:
            known, found = _by_halves([known, *(domain for _, domain in run)], owner, 1)
            places += found[1:]
        except InputError:
            # One at a time, so that the fault is put to its file.
            for name, domain in run:
                with reading(name):
                    known, sites = match_sites(known, domain, owner)
                places.append(sites)
    return known, places


def _runs(named: Sequence[tuple[str, Domain]]) -> Iterator[list[tuple[str, Domain]]]:
    """Runs of networks with the same coordinates, which lose nothing by being joined to each other first."""

    def kind(entry: tuple[str, Domain]) -> object:
        domain = entry[1]
        if len(domain.dims) != 1:
            return id(domain)
        described = {name: (each.is_text, each.attrs) for name, each in domain.coordinates.items()}
        return domain.dims, domain.axis_names, domain.id_name, described

    return (list(run) for _, run in groupby(named, kind))


def _by_halves(domains: Sequence[Domain], owner: str, cut: int = 0) -> tuple[Domain, list[Array]]:
    if len(domains) == 1:
        return domains[0], [np.arange(domains[0].size)]
    cut = cut or len(domains) // 2
    (first, before), (second, after) = _by_halves(domains[:cut], owner), _by_halves(domains[cut:], owner)
    joined, sites = match_sites(first, second, owner)
    return joined, before + [sites[each] for each in after]


def _find_ids(known: Sequence[str], found: Sequence[str]) -> Array:
    """The index in `known` of each id, or −1. Zeros and case are overlooked, unless either side tells ids by them."""
    exact = {identity: site for site, identity in enumerate(known)}
    if all(identity in exact for identity in found):
        return np.array([exact[identity] for identity in found])
    sites = np.array([exact.get(identity, -1) for identity in found])
    for plain in (composed, normalise_id):
        old, new = ([plain(each) for each in ids] for ids in (known, found))
        in_old, in_new = Counter(old), Counter(new)
        alike = {key: site for site, key in enumerate(old) if in_old[key] == in_new[key] == 1}
        sites = np.where(sites < 0, [alike.get(key, -1) for key in new], sites)
    return sites


def _match_unplaced(known: Domain, found: Domain, owner: str) -> Array:
    """The index in `known` of each site of `found`, or −1, where one of them has no coordinates."""
    if known.id_name and found.id_name:
        sites = _find_ids(known.identities, found.identities)
        if known.placed and (sites < 0).any():
            raise InputError(
                f"station {found.identities[sites.argmin()]} is new to {owner}, whose stations have places, but it has "
                f"no coordinates; give it some (for a CSV, with {option('sites')})"
            )
        return sites
    # Order is all that there is to go by, and is trusted only where neither side ever had more.
    bare = not (known.placed or found.placed or known.id_name or found.id_name)
    if known.size == found.size == 1 or (bare and _laid_out_alike(known, found)):
        return np.arange(known.size)
    raise InputError(
        f"its {found.size:,} site{'s' * (found.size > 1)} cannot be matched to the {known.size:,} of {owner}, since "
        "they do not both have ids or both have coordinates; give both the same station ids"
    )


def _laid_out_alike(known: Domain, found: Domain) -> bool:
    if known.shape != found.shape or (known.is_grid and known.dims != found.dims):
        return False
    shared = known.coordinates.keys() & found.coordinates.keys()
    return all(known.coordinates[name] == found.coordinates[name] for name in shared)
