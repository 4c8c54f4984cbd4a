"""A user's edits: `drop` holds values out and `accept` lets them in, whatever quality control says."""

import logging
from collections.abc import Sequence
from difflib import get_close_matches
from typing import NamedTuple

import numpy as np

from streamst.engine.state import edit_requests
from streamst.engine.state.edit_requests import EditRequest
from streamst.engine.state.log import StreamLog
from streamst.errors import InputError, dialect, option
from streamst.fields.calendar import PeriodLike, period_text
from streamst.fields.names import as_spelled_in
from streamst.maths.arrays import Array
from streamst.online.quality.flags import Edit
from streamst.store import Location

logger = logging.getLogger("streamst")


class _Effect(NamedTuple):
    """What an edit would do to a log."""

    first: int
    cells: Array  # (sites, variables), a mask of those that it names
    marks: dict[int, Array]  # of each period whose marks change
    standing: set[int]  # the periods that would still have a field
    changed: int  # the values that get a new mark


def request_for(
    mark: Edit,
    start: PeriodLike,
    end: "PeriodLike | None",
    variables: Sequence[str] | None,
    sites: Sequence[str] | None,
) -> EditRequest:
    """An edit as plain text. One name may stand for a list of one, and a station's id may be a number."""

    def texts(given: Sequence[str] | None) -> list[str] | None:
        return None if given is None else [str(each) for each in np.atleast_1d(np.array(given, object))]

    return EditRequest(
        mark, period_text(start), None if end is None else period_text(end, end=True), texts(variables), texts(sites)
    )


def edit(log: StreamLog, request: EditRequest) -> int:
    """Log an edit, and count the values that it marks anew."""
    effect = _effect(log, request)
    log.add_edits(effect.marks, effect.standing)
    if request.lasting:
        log.retire(np.argwhere(effect.cells).tolist(), effect.first if request.mark == Edit.DROP else None)
    return effect.changed


def with_end(log: StreamLog, request: EditRequest) -> EditRequest:
    """The same edit with its end named, so that it does not reach fields that come later. A lasting one has none."""
    if request.end is not None or request.lasting:
        return request
    return request._replace(end=log.schema.calendar.label(max(log.received)))


def defer(store: Location, log: StreamLog, request: EditRequest) -> None:
    """Check an edit against the last commit, and leave it for the process that holds the store."""
    _effect(log, request)
    edit_requests.leave(store, with_end(log, request))


def take_requests(store: Location, log: StreamLog) -> bool:
    """Log the edits that were left in a store, in order, and say whether there were any.

    The commit that holds an edit also names its file, so a crash neither loses it nor has it made twice.
    """
    clear_requests(store, log)
    names = edit_requests.waiting(store, log.requests)
    for name in names:
        try:
            request = edit_requests.read(store, name)
            count = edit(log, request)
        except (ValueError, OSError) as error:
            reason = error if isinstance(error, InputError) else "it cannot be read; make the edit again"
            logger.warning("%s: the request %s is passed over: %s", store.name, name, reason)
        else:
            verb = request.mark.name.lower()
            logger.info("%s: a request to %s from %s marked %d values", store.name, verb, request.start, count)
        log.requests, log.unsaved = [*log.requests, name], True
    return bool(names)


def clear_requests(store: Location, log: StreamLog) -> None:
    """Remove the files of the requests whose edits have been committed."""
    if log.requests and log.commit:
        store.discard(log.commit.manifest.notes.get("requests", ()))
        log.requests = [name for name in log.requests if store.modified(name) is not None]


def _effect(log: StreamLog, request: EditRequest) -> _Effect:
    (mark, start, end, variables, sites), schema, calendar = request, log.schema, log.schema.calendar
    first, last = calendar.parse(start), max(log.received) if end is None else calendar.parse(end, end=True)
    if end is not None and first > last:
        raise InputError(f"the span from {start} to {end} runs backwards; swap them")
    cells = _named("site", sites, schema.domain.identities)[:, None] & _named("variable", variables, schema.names)
    periods = sorted(each for each in log.received if first <= each <= last)
    if not periods and not request.lasting:
        span = f"from {start} on" if end is None else f"from {start} to {end}"
        held = f"{calendar.label(min(log.received))} to {calendar.label(max(log.received))}"
        raise InputError(f"the stream has no field {span}; choose among those that it has received, from {held}")
    marks, changed, standing = {}, 0, set(log.periods)
    for period in periods:
        came, before = np.isfinite(log.logged(period)), log.edits(period)
        after = np.where(cells[: len(came)], mark, before).astype(np.int8)
        if (after != before).any():
            marks[period] = after
            changed += int((came & (after != before)).sum())
            (standing.discard if log.is_void(came, after) else standing.add)(period)
    if not standing:
        raise InputError(
            f"that would drop every value of the stream; narrow it with {option('end')}, {option('variables')} or "
            f"{dialect(python='`sites`', shell=option('site'))}, or start a new store"
        )
    return _Effect(first=first, cells=cells, marks=marks, standing=standing, changed=changed)


def _named(kind: str, chosen: Sequence[str] | None, names: Sequence[str]) -> Array:
    """A mask of the names that are chosen, or of all."""
    if chosen is None:
        return np.ones(len(names), bool)
    if not chosen:
        raise InputError(f"no {kind} was named; name one, or leave the list out for all")
    chosen = [as_spelled_in(names, each) for each in chosen]
    if unknown := sorted(set(chosen) - set(names)):
        near = get_close_matches(unknown[0], names[:10_000], 3) or names[:5]
        raise InputError(
            f"the stream has no {kind} {unknown[0]!r}; name one of its own, such as {', '.join(map(repr, near))}"
        )
    return np.isin(names, chosen)
