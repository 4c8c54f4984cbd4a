"""`flags` and `values`, which show what a stream received, and `drop` and `accept`, which overrule its flags."""

import shlex
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

from typer import Option

import streamst
from streamst.cli import options
from streamst.cli.results import check_destination, write_result
from streamst.cli.terminal import progress_bar, say, say_json
from streamst.views.wording import by_reason, counted, extent, listed, table, with_units

MOST_LISTED = 20

_Start = Annotated[str, Option("--from", metavar="PERIOD", help="The first period, such as 1991-06.")]
_End = Annotated[
    str | None, Option("--to", metavar="PERIOD", help="The last period, which is included. By default, the latest.")
]
_Variables = Annotated[
    list[str] | None, Option("--var", metavar="NAME", help="A variable; may be repeated. By default, all.")
]
_Sites = Annotated[
    list[str] | None,
    Option("--site", metavar="ID", help="A site, as `flags` names it; may be repeated. By default, all."),
]


def flags(
    store: options.Store,
    start: options.From = None,
    end: options.To = None,
    as_json: options.Json = False,
    output: Annotated[
        str | None,
        Option(
            "--output", "-o", metavar="OUT", help="Write every value's flag (.nc, .zarr), or list the flagged (.csv)."
        ),
    ] = None,
) -> None:
    """Show the values that quality control flagged, and why."""
    from streamst.archives import write_dataset
    from streamst.engine import arguments
    from streamst.engine.queries import flagged
    from streamst.engine.stream import view_of

    if output is not None:
        check_destination(output)
    stream, as_table = streamst.open_stream(store), Path(output or "").suffix.lower() == ".csv"
    with view_of(stream) as view, progress_bar("Checking") as progress:
        log, periods = view.log, arguments.span(view.log, start, end)
        found: dict[str, Any] = {
            "first": log.schema.calendar.label(periods[0]),
            "last": log.schema.calendar.label(periods[-1]),
            "mode": log.config.quality.mode,
            "units": {each.name: each.units for each in log.schema.variables},
            "counts": flagged.counts(log, periods),
        }
        if as_json or as_table:
            found["flagged"] = flagged.listing(view.runner, periods, progress)
        elif output is None:
            # A retired station's values must not hide those that the checks found.
            only_drops = all(reason == "dropped" for each in found["counts"].values() for reason in each)
            found["flagged"] = flagged.listing(view.runner, periods, progress, MOST_LISTED, dropped=only_drops)
        if output is not None:
            result = (
                flagged.as_table(log, found["flagged"]) if as_table else stream.flags(start, end, progress=progress)
            )
    if output is None:
        return say_json(found) if as_json else say(*_summary(found, store))
    if not (as_json or as_table):
        return write_result(result, output)
    write_dataset(result, output)
    if as_json:
        return say_json(found)
    say(f"Wrote {output}: {counted(len(found['flagged']), 'flagged value')} of {found['first']} to {found['last']}.")


def _summary(found: dict[str, Any], store: str) -> list[str]:
    counts, records = found["counts"], found["flagged"]
    reasons = sum(map(Counter, counts.values()), Counter[str]())
    lines = [f"{counted(reasons.total(), 'value')} flagged from {found['first']} to {found['last']}."]
    lines += [how_to_turn_on(store)] if found["mode"] == "off" else []
    lines += ['The mode is "report", so the model was given all but the dropped.'] if found["mode"] == "report" else []
    if not records:
        return lines
    columns = [reason for reason, _ in reasons.most_common()]
    tallies = [
        [with_units(name, found["units"][name]), *(f"{own.get(reason, 0):,}" for reason in columns)]
        for name, own in counts.items()
    ]
    lines += ["", *table([["", *(reason.replace("_", " ") for reason in columns)], *tallies]), ""]
    rows = [["period", "site", "variable", "value", "expected", "reason"]]
    for each in records:
        numbers = f"{each['value']:.6g}", "-" if each["expected"] is None else f"{each['expected']:.4g}"
        rows.append([each["period"], each["site"], each["variable"], *numbers, each["reason"].replace("_", " ")])
    lines += table(rows)
    if len(records) < reasons.total():
        kind = "" if records[0]["reason"] == "dropped" or "dropped" not in reasons else " that were not dropped"
        lines.append(f"These are the latest{kind}; -o flags.csv lists all {reasons.total():,}.")
    return lines


def how_to_turn_on(store: str) -> str:
    command = shlex.join(["streamst", "rebuild", "--store", store, "--set", "quality.mode=hold"])
    return f"Quality control is off, as it is in an older store until it is rebuilt; turn it on with: {command}"


def flags_line(flagged: Mapping[str, int], mode: str, store: str) -> str:
    """What a replay's summary says of the values that it flagged, given their counts by reason."""
    if mode == "off":
        return how_to_turn_on(store)
    if not flagged:
        return "No value was flagged."
    fate = "and held out" if mode == "hold" else "but not held out"
    command = shlex.join(["streamst", "flags", "--store", store])
    if mode == "report" and "dropped" in flagged:
        fate = "and only the dropped held out"
    return f"{counted(sum(flagged.values()), 'value')} flagged {fate} ({by_reason(flagged)}); see: {command}"


def values(
    store: options.Store,
    output: options.Output,
    start: options.From = None,
    end: options.To = None,
    filled: Annotated[bool, Option("--filled", help="Put an estimate wherever there is no good value.")] = False,
) -> None:
    """Write the values that a store holds, with their flags."""
    from streamst.online.quality.flags import Flag

    check_destination(output)
    stream = streamst.open_stream(store)
    with progress_bar("Filling") as progress:
        result = stream.values(start, end, filled=filled, progress=progress)
    write_result(result, output)
    flagged = [each for each in result.values() if "dropped" in each.attrs.get("flag_meanings", "")]
    if not filled and (dropped := sum(int((each == Flag.DROPPED).sum()) for each in flagged)):
        say(f"It holds {counted(dropped, 'dropped value')}. A replay of it passes over flags, and so forgets edits.")


def drop(
    store: options.Store, start: _Start, end: _End = None, variables: _Variables = None, sites: _Sites = None
) -> None:
    """Hold values out, as if they had never come.

    With --site and no --to, the station is retired: what it sends later is dropped too. The store keeps the values,
    and `accept` lets them in again. If a consumer holds the store, it is asked to make the edit.
    """
    _edit("drop", store, start, end, variables or None, sites or None)


def accept(
    store: options.Store, start: _Start, end: _End = None, variables: _Variables = None, sites: _Sites = None
) -> None:
    """Let values in, whatever quality control says.

    With --site and no --to, a retired station is brought back. If a consumer holds the store, it is asked to make
    the edit.
    """
    _edit("accept", store, start, end, variables or None, sites or None)


def _edit(
    verb: str, store: str, start: str, end: str | None, variables: list[str] | None, sites: list[str] | None
) -> None:
    from streamst.engine.stream import log_of
    from streamst.fields.names import composed

    stream, dropping = streamst.open_stream(store), verb == "drop"
    before = log_of(stream)
    label, retired = before.schema.calendar.label, dict(before.retired)
    with progress_bar("Learning again") as progress:
        count = getattr(stream, verb)(start, end, variables=variables, sites=sites, progress=progress)
    log = log_of(stream)
    # Undoing an `accept` must not retire a station that was not retired.
    lasting = (
        end is None
        and sites is not None
        and (
            dropping or any(composed(log.schema.domain.identities[site]) in map(composed, sites) for site, _ in retired)
        )
    )
    last = end or label(max(log.received))
    what = "".join(f" {word} {listed(names)}" for word, names in (("of", variables), ("at", sites)) if names)
    what += f" from {start} on" if lasting else f" in {start}" if last == start else f" from {start} to {last}"
    if count is None:
        say(
            f"Another process holds {store}, so a request is left there to {verb} the values{what}.",
            "A consumer takes it up at once, or else the next command that writes there does; see `status`.",
        )
    elif not count and log.retired == retired:
        return say(f"Nothing changed: there is no value{what} that was not {'dropped' if dropping else 'accepted'}.")
    else:
        say(f"{'Dropped' if dropping else 'Accepted'} {counted(count, 'value')}{what}.")
        if lasting and sites:
            fate = "Retired {}: later values are dropped as they come." if dropping else "Brought back {}."
            say(fate.format(listed(sites)))
        say(f"{store} holds {extent(stream.status())}.")
    words = ["streamst", "accept" if dropping else "drop", "--store", store, "--from", start]
    words += [] if lasting else ["--to", last]
    for flag, names in (("--var", variables), ("--site", sites)):
        words += [word for name in names or () for word in (flag, name)]
    undo = "To let them in again, whatever quality control says" if dropping else "To hold them all out"
    say(f"{undo}: {shlex.join(words)}")
