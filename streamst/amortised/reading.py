"""The latest window of an archive, if it has the shape that a network was trained for."""

import logging

import numpy as np

from streamst.amortised.teacher import Teacher, Window
from streamst.archives import Archive, ReadOptions, Sources, open_archive
from streamst.archives.cf.select import check_level
from streamst.archives.cf.units import same_units
from streamst.archives.combine.match_sites import describe, match_sites
from streamst.archives.options import with_selection_of
from streamst.batch.record import Record
from streamst.errors import InputError
from streamst.fields import Domain, Schema
from streamst.maths.arrays import Array
from streamst.maths.kernels import extent

_RETRAIN = "train a network for these data"
logger = logging.getLogger("streamst")


def periods_until(archive: Archive, until: str | None, length: int) -> range:
    """The archive's periods up to `until`, of which there must be enough for a window."""
    calendar, first, last = archive.schema.calendar, int(archive.periods[0]), int(archive.periods[-1])
    last = last if until is None else min(last, calendar.parse(until, end=True))
    periods = range(first, last + 1)
    if len(periods) < length:
        raise InputError(
            f"{archive.name}: the window is {length} periods, but there are only {len(periods)} up to "
            f"{calendar.label(last)}; give more periods, or train with a shorter --window"
        )
    return periods


def latest_window(
    teacher: Teacher, length: int, sources: Sources, until: str | None, options: ReadOptions
) -> tuple[Window, Schema, Array]:
    """The window in the network's order of sites, the archive's own schema, and the network's index of its sites."""
    known = teacher.schema
    with _opened(sources, known, options) as archive:
        name, found, periods = archive.name, archive.schema, periods_until(archive, until, length)[-length:]
        _check_variables(name, known, found)
        sites = _matched(name, teacher, found.domain)
        fields = np.full((length, known.domain.size, len(known.names)), np.nan)
        fields[:, sites] = Record.of(found, periods, archive.fields(periods)).values
    if len(gaps := np.argwhere(np.isnan(fields) & teacher.covered[:, None])):
        period, site, variable = gaps[0]
        raise InputError(
            f"{name}: '{known.names[variable]}' has a gap in {known.calendar.label(periods[period])} at site "
            f"{known.domain.identities[site]} ({len(gaps):,} in the window), and the network was trained for none "
            f"there; use replay and forecast, which take gaps, or {_RETRAIN}"
        )
    if unused := int(np.isfinite(fields[:, ~teacher.covered]).any((0, 2)).sum()):
        logger.warning("the network ignores the sites that had gaps when it was trained: %d of them", unused)
    return teacher.window(periods.start, fields), found, sites


def _opened(sources: Sources, known: Schema, options: ReadOptions) -> Archive:
    try:
        return open_archive(sources, known.names, options=with_selection_of(known, options))
    except InputError as error:
        problem, asked, _ = str(error).partition("; choose among those with --var")
        if not asked:
            raise
        raise InputError(f"{problem}; the network needs {', '.join(known.names)}, so give them or {_RETRAIN}") from None


def _check_variables(name: str, known: Schema, found: Schema) -> None:
    if not known.calendar.matches(found.calendar):
        theirs, ours = (f"{each.calendar.frequency} in the {each.calendar.name} calendar" for each in (found, known))
        raise InputError(f"{name}: its fields are {theirs}, but the network's are {ours}; {_RETRAIN}")
    for old, new in zip(known.variables, found.variables, strict=True):
        if old.units and new.units and not same_units(old.units, new.units):
            raise InputError(f"{name}: '{new.name}' is in {new.units}, but in {old.units} in the network; convert it")
        if old.reading.get("levels") and new.reading.get("levels"):
            check_level(name, new, old, "the network")


def _matched(name: str, teacher: Teacher, found: Domain) -> Array:
    known = teacher.schema.domain
    both = f"it has {describe(found)}, against the network's {describe(known)}"
    try:
        sites = match_sites(known, found, "the network")[1]
    except InputError as error:
        raise InputError(f"{name}: {str(error).rpartition(';')[0]}; {_RETRAIN}") from None
    if (new := sites >= known.size).any():
        raise InputError(f"{name}: site {found.identities[new.argmax()]} is new to the network: {both}; {_RETRAIN}")
    if len(absent := np.setdiff1d(np.flatnonzero(teacher.covered), sites)):
        raise InputError(f"{name}: site {known.identities[absent[0]]} is absent: {both}; {_RETRAIN}")
    if found.placed:
        moves = np.linalg.norm(found.positions - known.positions[sites], axis=1)
        # More than rounding, whether to single precision or to a few decimals.
        if moves.max() > 1e-4 * extent(known.positions) + 1e-6 * np.abs(known.positions).max():
            raise InputError(
                f"{name}: site {found.identities[moves.argmax()]} is {moves.max():.3g} km from its place in the "
                f"network; correct its coordinates, or {_RETRAIN}"
            )
    for covariate in (found.covariates.keys() & teacher.model.design.of_sites) - {*known.axis_names.values()}:
        same = np.isclose(found.covariates[covariate], known.covariates[covariate][sites], 1e-5, 0, equal_nan=True)
        if not same.all():
            site = found.identities[same.argmin()]
            raise InputError(f"{name}: the covariate '{covariate}' at site {site} is not the network's; {_RETRAIN}")
    return sites
