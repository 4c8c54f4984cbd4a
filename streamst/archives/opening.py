"""Open files or an xarray object as an Archive."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, TypeAlias

from streamst.archives.archive import Archive
from streamst.archives.choices import with_selection_of
from streamst.archives.finding import expand, is_sidecar
from streamst.archives.formats import reading
from streamst.archives.hints import ReadOptions
from streamst.archives.joining import merge_parts
from streamst.archives.layouts import normalise_layout
from streamst.archives.loading import datasets, name_of
from streamst.archives.parts import Part, parse_source
from streamst.archives.selection import OtherLevel, select
from streamst.archives.times import NoTimeAxis
from streamst.errors import InputError
from streamst.fields import Frequency, Schema

if TYPE_CHECKING:
    import xarray as xr

Source: TypeAlias = "str | os.PathLike[str] | xr.Dataset | xr.DataArray"
Sources: TypeAlias = "Source | Sequence[Source]"


def open_archive(
    sources: Sources,
    variables: Sequence[str] | None = None,
    *,
    like: Schema | None = None,
    frequency: Frequency | None = None,
    options: ReadOptions | None = None,
) -> Archive:
    """Understand files, folders, globs or xarray objects, without reading their fields.

    With `like`, a store's schema, the fields come in its order of sites and variables, and whatever cannot continue
    it is refused. The archive's schema is then `like` itself, unless there are new stations, which go at the end.
    """
    asked = options or ReadOptions()
    options = with_selection_of(like, asked)
    wanted = _wanted([variables] if isinstance(variables, str) else variables, like)
    passed: list[str] = []
    given = list(sources) if isinstance(sources, Sequence | Iterator) and not isinstance(sources, str) else [sources]
    items, named = _items(given, options, passed), {name_of(each) for each in given}
    parts: list[Part] = []
    offered: list[str] = []
    remarks: dict[str, str] = {}
    unused, dims = set(asked.select), set[str]()
    aside: list[tuple[str, InputError, set[object]]] = []
    for name, dataset, release, notes in datasets(items, wanted, options, like.calendar.name if like else None, passed):
        if (
            len(items) > 1
            and name not in named
            and dataset.attrs.get("source") == "streamst"
            and "frequency" in dataset.attrs
        ):
            passed.append(f"passed over {name}, a result of streamst")
            release()
            continue
        with reading(name):
            try:
                selected: dict[str, str] = {}
                dims |= {str(dim) for dim, size in dataset.sizes.items() if size > 1}
                if wanted is None or dataset.variables.keys() & set(wanted):
                    dataset, selected = select(dataset, options.select, notes)
                unused -= selected.keys()
                found = parse_source(name, normalise_layout(dataset, notes), release, wanted, selected, offered, notes)
            except (OtherLevel, NoTimeAxis) as error:
                aside.append((name, error, set(dataset.data_vars)))
                continue
            finally:
                release()  # an archive may have more files than a process may hold open
        for part in found:
            # Shared, to save memory, and so that files of the same sites are known at once.
            same = (each.domain for each in (*parts[:1], *parts[-1:]) if each.domain == part.domain)
            parts.append(replace(part, domain=next(same, part.domain)))
        for note in notes if found else ():
            remarks.setdefault(note, name)

    for name, cause, held in aside:
        # A file of another level, or of fixed maps such as a land mask, may lie among the rest.
        needed = held & {*offered} if isinstance(cause, NoTimeAxis) else held & {*(wanted or ())} - {*offered}
        if needed or not parts:
            raise InputError(f"{name}: {cause}")
        passed.append(f"passed over {', '.join(map(str, held))} in {name}: {str(cause).partition(';')[0]}")
    names = [name_of(item) for item in items]
    title = names[0] if len(names) == 1 else f"{min(names)} and {len(names) - 1} more"
    offered = list(dict.fromkeys(offered))
    for variable in wanted or ():
        if not any(variable in part.names for part in parts):
            problem = f"the store's variable '{variable}' is absent" if like else f"there is no field '{variable}'"
            cure = "give the files that hold it too" if like else "choose among those with --var"
            raise InputError(f"{title}: {problem} (found: {', '.join(offered)}); {cure}")
    notes = passed + [f"{name}: {note}" for note, name in remarks.items()]
    if wanted and (others := [each for each in offered if each not in wanted]):
        notes.append(f"ignored {', '.join(others)}: {'not in the store' if like else 'not asked for'}")
    if not parts:
        raise InputError(f"{title}: holds only results of streamst; name the files that are to be read")
    if unused:
        raise InputError(
            f"{title}: there is no '{min(unused)}' to --select; its dimensions are {', '.join(sorted(dims)) or 'none'}"
        )
    return merge_parts(title, parts, wanted, like, frequency, options, notes)


def _items(given: Sequence[object], options: ReadOptions, notes: list[str]) -> list[object]:
    """Each file once, as text, and each object."""
    if not given:
        raise InputError("no archive was given; name at least one file or folder")
    items: dict[object, object] = {}
    for item in given:
        if not isinstance(item, str | os.PathLike):
            items[id(item)] = item
            continue
        name = os.fspath(item)
        # A shell expands a glob before it gets here.
        if len(given) > 1 and os.path.isfile(name) and (is_sidecar(name) or name == options.sites):  # noqa: PTH113
            notes.append(f"passed over {name}, as not data")
            continue
        for each in expand(name, options.sites, notes):
            items.setdefault(os.path.realpath(os.path.expanduser(each)), each)
    if not items:
        raise InputError(f"{name_of(given[0])} and the other files hold no data; give NetCDF, Zarr, GRIB or CSV files")
    return list(items.values())


def _wanted(variables: Sequence[str] | None, like: Schema | None) -> list[str] | None:
    if like is None:
        return list(dict.fromkeys(variables)) if variables else None
    if variables and set(variables) != set(like.names):
        raise InputError(
            f"the store holds {', '.join(like.names)}, not {', '.join(variables)}; "
            "leave out --var, or use another store for other variables"
        )
    return list(like.names)
