"""A user's edits: `drop` holds values out and `accept` lets them in, whatever quality control says."""

from collections.abc import Sequence
from difflib import get_close_matches

import numpy as np

from streamst.engine.state.log import StreamLog
from streamst.errors import InputError, option
from streamst.maths.arrays import Array
from streamst.online.quality.flags import Edit


def edit(
    log: StreamLog,
    mark: Edit,
    start: str,
    end: str | None,
    variables: Sequence[str] | None,
    sites: Sequence[str] | None,
) -> int:
    """Log an edit, and count the values that it marks. With no `end`, the `sites` are retired, or brought back."""
    calendar, schema = log.schema.calendar, log.schema
    first, last = calendar.parse(start), max(log.received) if end is None else calendar.parse(end, end=True)
    if end is not None and first > last:
        raise InputError(f"the span from {start} to {end} runs backwards; swap them")
    cells = _named("site", sites, schema.domain.identities)[:, None] & _named("variable", variables, schema.names)
    periods, lasting = sorted(each for each in log.received if first <= each <= last), end is None and sites is not None
    if not periods and not (lasting and first > log.last):
        held = f"{calendar.label(min(log.received))} to {calendar.label(max(log.received))}"
        raise InputError(f"the stream has no field from {start}{f' to {end}' if end else ' on'}; it holds {held}")
    marks, count, standing = {}, 0, set(log.periods)
    for period in periods:
        came, before = np.isfinite(log.logged(period)), log.edits(period)
        chosen = cells[: len(came)]
        after = np.where(chosen, mark, before).astype(np.int8)
        if not np.array_equal(after, before):
            marks[period], count = after, count + int((came & (after != before)).sum())
            (standing.discard if log.is_void(came, after) else standing.add)(period)
    if not standing:
        raise InputError(
            f"that would drop every value of the stream; narrow it with {option('end')}, {option('variables')} or "
            f"{option('sites')}, or start a new store"
        )
    log.add_edits(marks, standing)
    if lasting:
        log.retire(np.argwhere(cells).tolist(), first if mark == Edit.DROP else None)
    return count


def _named(kind: str, chosen: Sequence[str] | None, names: Sequence[str]) -> Array:
    """A mask of the names that are chosen, or of all."""
    if chosen is None:
        return np.ones(len(names), bool)
    wanted = [str(each) for each in ([chosen] if isinstance(chosen, str | int) else chosen)]
    if not wanted:
        raise InputError(f"no {kind} was named; name one, or leave the list out for all")
    if unknown := sorted(set(wanted) - set(names)):
        near = get_close_matches(unknown[0], names[:10_000], 3) or names[:5]
        raise InputError(f"the stream has no {kind} {unknown[0]!r}; it has, for one, {', '.join(map(repr, near))}")
    return np.isin(names, wanted)
