"""Merge the parts of an archive under one schema, which may be a store's, and resolve their overlaps."""

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from streamst.archives.archive import Archive, FileSegment
from streamst.archives.cf.fill_values import FillValueMask
from streamst.archives.cf.select import check_level
from streamst.archives.cf.source import Part
from streamst.archives.combine.match_sites import describe, match_all, match_sites
from streamst.archives.combine.namesakes import note_on_namesakes
from streamst.archives.combine.other_network import refuse_other_network
from streamst.archives.combine.periods import DAY, ResampledArchive, SamplingInterval, assign_periods, by_variable
from streamst.archives.combine.summed_units import is_sum_of, summed_units
from streamst.archives.combine.windows import WINDOW, find_windows
from streamst.archives.errors import reading
from streamst.archives.options import Aggregation, Match, ReadOptions, with_codes
from streamst.errors import InputError, option
from streamst.fields import Calendar, Domain, Frequency, Schema, Variable
from streamst.fields.limits import check_size
from streamst.fields.names import same_units
from streamst.maths.arrays import Array

_ROUNDING = 1e-12  # by so much, the mean of values that are all at a bound may pass it

logger = logging.getLogger("streamst")


def merge_parts(
    name: str,
    parts: Sequence[Part],
    wanted: Sequence[str] | None,
    like: Schema | None,
    frequency: Frequency | None,
    options: ReadOptions,
    notes: list[str],
    match: Match,
) -> Archive:
    """Give the parts one calendar, domain and set of variables, those of `like` if it is given, as an Archive."""
    # The order in which the files were named must not matter.
    parts = sorted(parts, key=lambda part: (part.time.days.min(), part.name))
    calendar, periods, how, intervals = assign_periods(name, parts, like, frequency, options, notes)
    parts.sort(key=lambda part: (periods[part, part.names[0]].min(), periods[part, part.names[0]].max(), part.name))

    whole, windows = find_windows(parts, like)
    domain, sites = _join_sites([part for part in parts if part not in windows], whole, bool(like), name, notes, match)
    sites |= windows
    narrow = {each: cells.size for part, cells in windows.items() for each in part.names if cells.size < domain.size}
    notes += [
        f"'{each}' covers a window of {size:,} of the {domain.size:,} cells, and counts as missing outside it"
        for each, size in narrow.items()
    ]
    described = [
        (part.name, _combined(each, how, intervals[each.name], like, notes) if how else each)
        for part in parts
        for each in part.variables
    ]
    variables = _join_variables(described, like, notes)
    for each in {each for part in windows for each in part.names}:
        variables[each] = replace(variables[each], reading={**variables[each].reading, WINDOW: True})
    check_size(name, 0, domain.size, len(variables))
    if like:
        schema = like if domain is like.domain else replace(like, domain=domain)
        if any(each.reading.get("missing", []) != list(options.missing) for each in like.variables):
            schema = replace(schema, variables=with_codes(like.variables, options.missing))
    else:
        holders = by_variable(parts)
        bounded = (_with_valid_range(variables[each], holders[each]) for each in wanted or variables)
        schema = Schema(calendar, domain, tuple(bounded))
    parts.sort(key=lambda part: not part.preliminary)
    label = (lambda tick: Calendar("daily", calendar.name).label(tick // DAY)) if how else calendar.label
    archive = Archive(name, schema, _segments_of(parts, periods, sites, schema, label, notes), notes, label)
    if how:
        archive = ResampledArchive(archive, intervals, how)
    else:
        count = archive.periods.size
        for each, held in by_variable(parts).items():
            if absent := count - np.unique(np.concatenate([periods[part, each] for part in held])).size:
                notes.append(f"no file holds '{each}' for {absent} of the {count} periods, where it counts as missing")
    notes[:0] = _overview(archive)
    return archive


def join_schema(known: Schema, found: Schema, patch: bool = False) -> tuple[Schema, Array]:
    """`known`, with any new stations of `found` at its end, and the index there of each site of `found`.

    Only a `patch` may bring what seems to be another network.
    """
    if not known.calendar.matches(found.calendar):
        theirs, ours = (f"{each.calendar.frequency} in the {each.calendar.name} calendar" for each in (found, known))
        raise InputError(f"its fields are {theirs}, but the stream's are {ours}; use a stream of its own")
    units = {variable.name: variable.units for variable in known.variables}
    for variable in found.variables:
        if (kept := units.get(variable.name)) is None:
            raise InputError(f"the stream has no '{variable.name}', only {', '.join(units)}; use a stream of its own")
        if kept and variable.units and not (same_units(kept, variable.units) or is_sum_of(variable.units, kept)):
            raise InputError(f"'{variable.name}' is in {variable.units}, but in {kept} in the stream; convert it")
    domain, sites = match_sites(known.domain, found.domain, "the stream")
    if not patch:
        cure = f"use a stream of its own or, if they do belong, set the domain's 'patch' ({option('patch', True)})"
        refuse_other_network(known.domain, domain, sites, "the stream", cure)
    return known if domain is known.domain else replace(known, domain=domain), sites


def _join_sites(
    parts: Sequence[Part], domain: Domain, stored: bool, name: str, notes: list[str], match: Match
) -> tuple[Domain, dict[Part, Array]]:
    if not parts:
        return domain, {}
    known = domain if stored else None
    owner = "the store" if stored else next(part.name for part in parts if part.domain is domain)
    matched: dict[int, Array] = {} if known else {id(domain): np.arange(domain.size)}
    others = {id(part.domain): (part.name, part.domain) for part in parts if id(part.domain) not in matched}
    domain, places = match_all(domain, list(others.values()), owner)
    matched |= zip(others, places, strict=True)
    if known:
        every = np.concatenate(list(matched.values()))
        shared = np.count_nonzero(np.bincount(every)[: known.size])
        if match == "part":
            with reading(name):
                cure = f"use a store of its own or, if they do belong, give {option('patch', True)}"
                refuse_other_network(known, domain, every, owner, cure)
        if not shared and match == "whole":
            raise InputError(
                f"{name}: it has no station in common with the store: it has {describe(parts[0].domain)}, "
                f"against {describe(known)}; use a store of its own"
            )
        if not shared:
            notes.append(f"{name}: has only new stations; the store's own keep their logged values")
        elif shared < known.size:
            notes.append(f"{name}: lacks {known.size - shared} of the store's stations, which count as missing")
        if domain.size > known.size:
            notes.append(f"{name}: the store does not know {domain.size - known.size} of its stations")
    if domain is not known:
        notes += note_on_namesakes(domain)
    return domain, {part: matched[id(part.domain)] for part in parts}


def _combined(
    variable: Variable, how: Aggregation, interval: SamplingInterval, like: Schema | None, notes: list[str]
) -> Variable:
    """A variable as its steps are combined. A store that labels its sums with the units of a step keeps that label."""
    method, attrs = how.method(variable.name), dict(variable.attrs)
    kept = next((each for each in like.variables if each.name == variable.name), None) if like else None
    labelled = kept and kept.reading.get("aggregate") == "sum" and same_units(kept.units, variable.units)
    several = interval.per_day > (how.frequency == "daily")
    units = summed_units(variable.units, interval.per_day) if method == "sum" and several else variable.units
    if units != variable.units and not labelled:
        attrs["units"] = units
        attrs.pop("standard_name", None)
        if (note := f"'{variable.name}' is a rate in {variable.units}, so its sums are in {units}") not in notes:
            notes.append(note)
    return Variable(variable.name, attrs, {**variable.reading, "aggregate": method, "steps": interval.words})


def _with_valid_range(variable: Variable, parts: Sequence[Part]) -> Variable:
    """A variable with the bounds that all its files state, if the first and the last of them keep to those."""
    method = variable.reading.get("aggregate")
    if method == "sum":
        return variable
    name = variable.name
    masks = [FillValueMask(name, part.dataset.variables[name], part.time.dim, lambda _: None) for part in parts]
    # A range that changes from file to file describes the file, and not the quantity.
    if len({mask.stated for mask in masks}) > 1:
        return variable
    found = []
    for index in sorted({0, len(parts) - 1}):
        with reading(parts[index].name):
            try:
                bounds = masks[index].bounds()
            finally:
                parts[index].release()
        if bounds is None:
            return variable
        found.append(bounds)
    # Each file's packing rounds the bounds in its own way.
    rounded = [mask.rounded(found[0]) for mask in masks]
    low, high = min(each[0] for each in (*found, *rounded)), max(each[1] for each in (*found, *rounded))
    if method == "mean":
        low, high = (
            each + sign * _ROUNDING * abs(each) * (not each.is_integer()) for sign, each in ((-1, low), (1, high))
        )
    return replace(variable, valid_range=(low, high))


def _join_variables(
    found: Sequence[tuple[str, Variable]], like: Schema | None, notes: list[str]
) -> dict[str, Variable]:
    known = {variable.name: (variable, "the store") for variable in like.variables} if like else {}
    # The first to state its units, and its level, is the one that the others must agree with.
    measured = {name: entry for name, entry in known.items() if entry[0].units}
    levelled = {name: entry for name, entry in known.items() if entry[0].reading.get("levels")}
    for source, variable in found:
        known.setdefault(variable.name, (variable, source))
        if variable.reading.get("levels"):
            check_level(source, variable, *levelled.setdefault(variable.name, (variable, source)))
        if variable.units:
            first, owner = measured.setdefault(variable.name, (variable, source))
            if not same_units(first.units, variable.units):
                raise InputError(
                    f"{source}: '{variable.name}' is in {variable.units}, but in {first.units} in {owner}; "
                    f"convert it to {first.units}"
                )
    for name, steps in dict.fromkeys((each.name, each.reading.get("steps")) for _, each in found):
        if like and steps and steps != (kept := known[name][0].reading.get("steps", "fields as they were given")):
            notes.append(f"'{name}' is made from {steps} here, but from {kept} in the store")
    for name in dict.fromkeys(each.name for _, each in found if not each.units and each.name in measured):
        first, owner = measured[name]
        notes.append(f"'{name}' comes without units, and is taken to be in {first.units}, as in {owner}")
    return {name: measured.get(name, entry)[0] for name, entry in known.items()}


def _overview(archive: Archive) -> list[str]:
    calendar, periods = archive.schema.calendar, archive.periods
    span = " to ".join(dict.fromkeys(calendar.label(period) for period in periods[[0, -1]]))
    skipped = periods[-1] - periods[0] + 1 - periods.size
    variables = (f"{each.name} ({each.units})" if each.units else each.name for each in archive.schema.variables)
    return [
        f"{periods.size:,} {calendar.frequency} field{'s' * (periods.size > 1)}, {span}, {calendar.name} calendar"
        + (f", with {skipped:,} skipped" if skipped else ""),
        f"{', '.join(variables)} at {describe(archive.schema.domain)}",
    ]


def _segments_of(
    parts: Sequence[Part],
    periods: Mapping[tuple[Part, str], Array],
    sites: Mapping[Part, Array],
    schema: Schema,
    label: Callable[[int], str],
    notes: list[str],
) -> list[FileSegment]:
    """What to read from each file. A later part hides an earlier one, at the sites that it has."""
    every = np.unique(np.concatenate(list(periods.values())))
    # For each variable, the rank of the part that wins each period, and the same for each site of a network.
    winners = {name: np.full(every.size, -1) for name in schema.names}
    holders = {name: np.full(schema.domain.size, -1, np.int32) for name in schema.names}
    hidden = {name: np.zeros(every.size, bool) for name in schema.names}
    wholes: dict[tuple[int, str], FileSegment] = {}
    segments, overlaps = [], dict[tuple[str, str], list[tuple[FileSegment, FileSegment, Array]]]()
    for rank, part in reversed(list(enumerate(parts))):
        partial = sites[part].size < schema.domain.size
        place = sites[part] if partial or np.any(np.diff(sites[part]) != 1) else slice(None)
        for name in reversed(part.names):
            steps = np.argsort(periods[part, name])
            whole = wholes[rank, name] = FileSegment(part, name, periods[part, name][steps], steps, place)
            slots = np.searchsorted(every, whole.periods)
            rivals = {*np.unique(winners[name][slots]).tolist()}
            if partial:
                rivals |= {*np.unique(holders[name][place]).tolist()}
                holders[name][place] = rank
            for rival in (wholes[each, name] for each in sorted(rivals - {-1})):
                shared = np.intersect1d(whole.periods, rival.periods)
                if shared.size and (not partial or np.isin(sites[part], sites[rival.part]).any()):
                    overlaps.setdefault((part.name, rival.part.name), []).append((whole, rival, shared))
            if (shown := ~hidden[name][slots]).any():
                segments.append(FileSegment(part, name, whole.periods[shown], steps[shown], place))
            winners[name][slots[winners[name][slots] < 0]] = rank
            hidden[name][slots] |= not partial
    for (loser, winner), pairs in overlaps.items():
        notes.append(_compare_overlap(loser, winner, pairs, schema.domain.size, label))
    return segments[::-1]


def _compare_overlap(
    loser: str, winner: str, pairs: list[tuple[FileSegment, FileSegment, Array]], size: int, label: Callable[[int], str]
) -> str:
    """A note on two files that overlap, with a warning if they differ by more than their packing."""
    every = np.concatenate([shared for _, _, shared in pairs])
    span = " to ".join(dict.fromkeys([label(every.min()), label(every.max())]))
    if pairs[0][0].part.preliminary and not pairs[0][1].part.preliminary:
        return f"{loser} has preliminary data for {span}; the final values of {winner} are used"
    differences = []
    for old, new, shared in pairs:
        encodings = (segment.part.dataset.variables[segment.variable].encoding for segment in (old, new))
        packed = (each.get("scale_factor", 0) for each in encodings)
        slack, largest, differing = sum(float(np.abs(each).max()) for each in packed), 0.0, []
        both = np.zeros((2, size), bool)
        both[0, old.sites] = both[1, new.sites] = True
        rows = (segment.rows(np.searchsorted(segment.periods, shared), label, lambda _: None) for segment in (old, new))
        for period, before, after in zip(shared, *rows, strict=True):
            values = np.full((2, size), np.nan)
            values[0, old.sites], values[1, new.sites] = before, after
            a, b = values[:, both.all(axis=0)]
            if not np.allclose(a, b, rtol=3e-7, atol=slack, equal_nan=True):
                differing.append(period)
                largest = max(largest, float(np.fmax.reduce(np.abs(a - b), initial=0)))
        old.part.release()
        new.part.release()
        if differing:
            when = label(differing[0]) + (f" and {len(differing) - 1:,} more" if differing[1:] else "")
            how = f"by up to {largest:.3g}" if largest > slack else "in which values are missing"
            differences.append(f"'{old.variable}' in {when}, {how}")
    if differences:
        logger.warning("%s and %s differ on %s; %s is believed", loser, winner, "; on ".join(differences), winner)
    verdict = "differ" if differences else "agree"
    return f"{loser} and {winner} both hold {span}, and {verdict}; the values of {winner} are used"
