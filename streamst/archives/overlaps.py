"""Decide which file speaks for each period, and warn where files that overlap disagree."""

import logging
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from streamst.archives.archive import Segment
from streamst.archives.parts import Part
from streamst.fields import Schema
from streamst.maths.arrays import Array

logger = logging.getLogger("streamst")


def _segments_of(
    parts: Sequence[Part],
    periods: Mapping[tuple[Part, str], Array],
    sites: Mapping[Part, Array],
    schema: Schema,
    label: Callable[[int], str],
    notes: list[str],
) -> list[Segment]:
    """What to read from each file. A later part hides an earlier one, at the sites that it has."""
    every = np.unique(np.concatenate(list(periods.values())))
    # For each variable, the rank of the part that wins each period, and the same for each site of a network.
    winners = {name: np.full(every.size, -1) for name in schema.names}
    holders = {name: np.full(schema.domain.size, -1, np.int32) for name in schema.names}
    hidden = {name: np.zeros(every.size, bool) for name in schema.names}
    wholes: dict[tuple[int, str], Segment] = {}
    segments, overlaps = [], dict[tuple[str, str], list[tuple[Segment, Segment, Array]]]()
    for rank, part in reversed(list(enumerate(parts))):
        partial = sites[part].size < schema.domain.size
        place = sites[part] if partial or np.any(np.diff(sites[part]) != 1) else slice(None)
        for name in reversed(part.names):
            steps = np.argsort(periods[part, name])
            whole = wholes[rank, name] = Segment(part, name, periods[part, name][steps], steps, place)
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
                segments.append(Segment(part, name, whole.periods[shown], steps[shown], place))
            winners[name][slots[winners[name][slots] < 0]] = rank
            hidden[name][slots] |= not partial
    for (loser, winner), pairs in overlaps.items():
        notes.append(_compare_overlap(loser, winner, pairs, schema.domain.size, label))
    return segments[::-1]


def _compare_overlap(
    loser: str, winner: str, pairs: list[tuple[Segment, Segment, Array]], size: int, label: Callable[[int], str]
) -> str:
    every = np.concatenate([shared for _, _, shared in pairs])
    span = " to ".join(dict.fromkeys([label(every.min()), label(every.max())]))
    if pairs[0][0].part.preliminary and not pairs[0][1].part.preliminary:
        return f"{loser} has preliminary data for {span}; the final values of {winner} are used"
    differences = []
    for old, new, shared in pairs:
        packed = (
            segment.part.dataset.variables[segment.variable].encoding.get("scale_factor", 0) for segment in (old, new)
        )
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
