"""A stream keeps to the level and the aggregation that it began with."""

from collections.abc import Sequence
from dataclasses import replace

from streamst.archives.hints import Aggregation, ReadOptions
from streamst.archives.parts import Part
from streamst.archives.periods import is_finer
from streamst.archives.selection import _differing_levels
from streamst.errors import InputError
from streamst.fields import Schema, Variable


def with_selection_of(like: Schema | None, options: ReadOptions) -> ReadOptions:
    """What was selected for a store need not be said again."""
    known = {
        dim: value for each in (like.variables if like else ()) for dim, value in each.reading.get("select", {}).items()
    }
    said = {dim.lower() for dim in options.select}
    return replace(options, select={**{dim: known[dim] for dim in known if dim.lower() not in said}, **options.select})


def aggregate_of(like: Schema) -> str | None:
    """The value of --aggregate that a store was made with."""
    methods = {each.name: each.reading["aggregate"] for each in like.variables if "aggregate" in each.reading}
    if not methods:
        return None
    alike = len(set(methods.values())) == 1
    words = set(methods.values()) if alike else (f"{name}={method}" for name, method in methods.items())
    return f"{like.calendar.frequency}:{','.join(words)}"


def aggregation_for(name: str, parts: Sequence[Part], like: Schema | None, options: ReadOptions) -> Aggregation | None:
    """The one that was asked for or, if the files need one, the store's."""
    how, kept = options.aggregation, aggregate_of(like) if like else None
    held = dict.fromkeys(each for part in parts for each in part.names)
    if how and (unknown := [each for each in how.methods if each not in held]):
        raise InputError(f"{name}: --aggregate names '{unknown[0]}', which is not read; choose among {', '.join(held)}")
    if like and how and how.frequency != like.calendar.frequency:
        raise InputError(
            f"{name}: the store is {like.calendar.frequency}; use another for --aggregate {options.aggregate}"
        )
    if not (like and (before := ReadOptions(aggregate=kept).aggregation)):
        return how
    if how and any(how.method(each) != before.method(each) for each in like.names):
        raise InputError(
            f"{name}: the store was made with --aggregate {kept}; leave out --aggregate, or use another store"
        )
    if how or is_finer(parts, before.frequency):
        return before
    raise InputError(
        f"{name}: its fields seem to be already {before.frequency}, but the store was made with --aggregate {kept}; "
        "give that option if they were combined in the same way, or use another store"
    )


def check_level(name: str, variable: Variable, first: Variable, owner: str) -> None:
    if found := _differing_levels(variable.reading.get("levels", {}), first.reading.get("levels", {})):
        cure = "use a store for each" if owner == "the store" else f"choose one, as with --select {found[1]}"
        raise InputError(f"{name}: '{variable.name}' is at {found[0]}, but at {found[1]} in {owner}; {cure}")
