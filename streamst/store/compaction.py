"""What keeps a store small: segments merge as rows are appended, and snapshots are thinned as they age.

Only neighbours at the end of a series merge, so the order of segments is always the order of receipt.
"""

from collections.abc import Iterable, Sequence
from itertools import groupby, takewhile

from streamst.store.draft import Draft
from streamst.store.files import DamagedFile
from streamst.store.manifest import Segment
from streamst.store.segments import Row, capacity_for, decode_segment, encode_segment, layout_of

FAN_IN = 8
# History can be worked out again from the log. Any other series may be the only record of what was received.
_FORGETFUL = "history"
ANCHOR_SPACING = 16
# Large snapshots are thinned further, to this many bytes in all but no fewer than so many.
BUDGET, FEWEST = 2**30, 4


def append_rows(
    draft: Draft, series: str, segments: Sequence[Segment], rows: Sequence[Row], damaged: set[str]
) -> list[Segment]:
    """Write the rows and return the series' new segments. Names of segments found damaged are added to `damaged`."""
    result = list(segments)
    kind = series if series in ("log", "history") else "rows"
    for layout, alike in groupby(rows, layout_of):
        pending = list(alike)
        capacity = capacity_for(pending[0])
        pending = _absorb_tail(draft, result, len(pending), layout, capacity, damaged) + pending
        if series == _FORGETFUL:
            pending = list({row.period: row for row in pending}.values())
        for start in range(0, len(pending), capacity):
            part = pending[start : start + capacity]
            file = draft.add(kind, *encode_segment(part))
            runs = _joined([(int(row.period), int(row.period) + 1) for row in part])
            result.append(Segment(**file.model_dump(), rows=len(part), runs=runs, layout=layout))
    return _without_superseded(result) if series == _FORGETFUL else result


def merge_count(sizes: Sequence[int], incoming: int, capacity: int) -> int:
    """How many unfilled segments, with these row counts from the newest back, to rewrite with the incoming rows.

    All of them once they can fill a segment, which is then never rewritten. Until then they merge eight of a size
    at a time, so a row is rewritten at most four times.
    """
    if sum(sizes) + incoming >= capacity:
        return len(sizes)
    count = 0
    while True:
        tier, end = _tier(incoming + sum(sizes[:count])), count
        while end < len(sizes) and _tier(sizes[end]) <= tier:
            end += 1
        if end - count + 1 < FAN_IN:
            return count
        count = end


def _tier(rows: int) -> int:
    return 0 if rows < FAN_IN else 1 + _tier(rows // FAN_IN)


def _absorb_tail(
    draft: Draft, segments: list[Segment], incoming: int, layout: str, capacity: int, damaged: set[str]
) -> list[Row]:
    """Take the segments that are due to merge off the end of the list, and return their rows."""
    unfilled = takewhile(
        lambda segment: segment.layout == layout and segment.rows < capacity and segment.name not in damaged,
        reversed(segments),
    )
    rows: list[Row] = []
    for _ in range(merge_count([segment.rows for segment in unfilled], incoming, capacity)):
        try:
            rows = decode_segment(draft.read(segments[-1])) + rows
        except DamagedFile:
            # It stays under its name, where a copy from a backup can mend it.
            damaged.add(segments[-1].name)
            break
        segments.pop()
    return rows


def _without_superseded(segments: Sequence[Segment]) -> list[Segment]:
    """Drop each segment whose every run lies within what later segments hold, as after a rebuild."""
    kept = []
    later: list[tuple[int, int]] = []
    for segment in reversed(segments):
        if not all(any(low <= start and stop <= high for low, high in later) for start, stop in segment.runs):
            kept.append(segment)
            later = _joined([*later, *segment.runs])
    return kept[::-1]


def _joined(runs: list[tuple[int, int]]) -> list[tuple[int, int]]:
    """The periods of these half-open ranges, as the fewest such ranges, ascending."""
    joined: list[tuple[int, int]] = []
    for start, stop in sorted(runs):
        if joined and start <= joined[-1][1]:
            joined[-1] = (joined[-1][0], max(joined[-1][1], stop))
        else:
            joined.append((start, stop))
    return joined


def thin(periods: Iterable[int], size: int = 0) -> list[int]:
    """The periods whose snapshots stay, ascending, if each takes `size` bytes.

    The oldest, the two newest, and the two newest multiples of 16 always stay. Any other goes once the gap that it
    would leave is no longer than the age of that gap's newer end. So thinning at most doubles the length of a rewind,
    and ages at least double over any two gaps, which leaves about 2 log2(span) snapshots at most. The rule looks only
    at neighbours, so it holds however the periods arrive.
    """
    ordered = sorted(set(periods))
    anchors = [period for period in ordered if period % ANCHOR_SPACING == 0]
    protected = {*ordered[:1], *ordered[-2:], *anchors[-2:]}
    kept: list[int] = []
    for index, period in enumerate(ordered):
        if period in protected or ordered[index + 1] - kept[-1] > ordered[-1] - ordered[index + 1]:
            kept.append(period)
    return _fewer(kept, max(FEWEST, BUDGET // max(size, 1)))


def _fewer(ordered: list[int], most: int) -> list[int]:
    """The two newest, the earliest in each of the last two runs of 16 periods, and others evenly through the list."""
    if len(ordered) <= most:
        return ordered
    earliest = {period // ANCHOR_SPACING: period for period in reversed(ordered)}
    kept = {*ordered[-2:], *sorted(earliest.values())[-2:]}
    others, room = [period for period in ordered if period not in kept], most - len(kept)
    return sorted(kept.union(others[(2 * index + 1) * len(others) // (2 * room)] for index in range(room)))
