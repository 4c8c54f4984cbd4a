"""Open files or xarray objects as an Archive.

A source is found and opened (`files/`, `csv/`), its times, sites and variables are parsed (`cf/`), and the parts are
merged under one schema (`combine/`). No field is read until `Archive.fields` is called.
"""

import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, TypeAlias

from streamst.archives.archive import Archive
from streamst.archives.cf.normalise import normalise_layout
from streamst.archives.cf.select import OtherLevel, select
from streamst.archives.cf.source import Part, parse_source
from streamst.archives.cf.time_axis import NoTimeAxis
from streamst.archives.combine.merge import merge_parts
from streamst.archives.errors import reading, without_scratch
from streamst.archives.files.find import AnyPath, kind_of, list_sources, name_of, path_of, unpacked
from streamst.archives.files.netcdf import open_fields
from streamst.archives.options import Match, ReadOptions, with_codes, with_selection_of
from streamst.archives.remote import RemotePath
from streamst.archives.scratch import ScratchFile
from streamst.errors import InputError, option
from streamst.fields import Frequency, Schema

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

Source: TypeAlias = "str | os.PathLike[str] | RemotePath | xr.Dataset | xr.DataArray | pd.DataFrame | pd.Series"
Sources: TypeAlias = "Source | Sequence[Source]"


def open_archive(
    sources: Sources,
    variables: Sequence[str] | None = None,
    *,
    like: Schema | None = None,
    frequency: Frequency | None = None,
    options: ReadOptions | None = None,
    match: Match = "whole",
) -> Archive:
    """Open files, folders, globs, URLs, xarray objects or pandas tables as one Archive, without reading their fields.

    With `like`, a store's schema, the fields come in its order of sites and variables, and whatever cannot continue
    it is refused. The archive's schema is then `like` itself, unless there are new stations, which go at the end,
    or new missing-value codes.
    Unless `match` is "whole", the files may lack variables, and may hold only new stations.
    """
    asked = options or ReadOptions()
    options = with_selection_of(like, asked)
    wanted = _wanted([variables] if isinstance(variables, str) else variables, like, match)
    passed: list[str] = []
    given = list(sources) if isinstance(sources, Sequence | Iterator) and not isinstance(sources, str) else [sources]
    items, named = list_sources(given, options, passed, _is_providers), {name_of(each) for each in given}
    parts: list[Part] = []
    offered: list[str] = []
    remarks: dict[str, str] = {}
    unused, dims = set(asked.select), set[str]()
    unusable: list[tuple[str, InputError, set[object]]] = []
    calendar = like.calendar.name if like else None
    for name, dataset, release, notes in _datasets(items, wanted, options, calendar, passed):
        is_result = dataset.attrs.get("source") == "streamst" and "frequency" in dataset.attrs
        if is_result and len(items) > 1 and name not in named:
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
                unusable.append((name, error, set(dataset.data_vars)))
                continue
            finally:
                release()  # an archive may have more files than a process may hold open
        for part in found:
            # Shared, to save memory, and so that files of the same sites are known at once.
            same = (each.domain for each in (*parts[:1], *parts[-1:]) if each.domain == part.domain)
            coded = with_codes(part.variables, options.missing)
            parts.append(replace(part, domain=next(same, part.domain), variables=coded))
        for note in notes if found else ():
            remarks.setdefault(note, name)

    for name, cause, held in unusable:
        # A file of another level, or of fixed maps such as a land mask, may lie among the rest.
        needed = held & {*offered} if isinstance(cause, NoTimeAxis) else held & {*(wanted or ())} - {*offered}
        if needed or not parts:
            raise InputError(f"{name}: {cause}")
        passed.append(f"passed over {', '.join(map(str, held))} in {name}: {str(cause).partition(';')[0]}")
    names = [name_of(item) for item in items]
    title = names[0] if len(names) == 1 else f"{min(names)} and {len(names) - 1} more"
    offered = list(dict.fromkeys(offered))
    absent = [each for each in wanted or () if not any(each in part.names for part in parts)]
    if absent and not (like and parts and match != "whole"):
        problem = f"the store's variable '{absent[0]}' is absent" if like else f"there is no field '{absent[0]}'"
        cure = "give the files that hold it too" if like else f"choose among those with {option('variables')}"
        raise InputError(f"{title}: {problem} (found: {', '.join(offered)}); {cure}")
    notes = passed + [f"{name}: {note}" for note, name in remarks.items()]
    notes += [
        f"{title}: lacks '{each}', which counts as missing in new periods, and keeps its values in logged ones"
        for each in absent
    ]
    if wanted and (others := [each for each in offered if each not in wanted]):
        foreign = like and not set(others) & set(like.names)
        notes.append(f"ignored {', '.join(others)}: {'not in the store' if foreign else 'not asked for'}")
    if not parts:
        raise InputError(f"{title}: holds only results of streamst; name the files that are to be read")
    if unused:
        known = ", ".join(sorted(dims)) or "none"
        raise InputError(f"{title}: there is no '{min(unused)}' to {option('select')}; its dimensions are {known}")
    return merge_parts(title, parts, wanted, like, frequency, options, notes, match)


def _is_providers(path: AnyPath) -> bool:
    from streamst.archives.providers.registry import recognised

    return path.is_file() and recognised(path) is not None


def _wanted(variables: Sequence[str] | None, like: Schema | None, match: Match) -> list[str] | None:
    if like is None:
        return list(dict.fromkeys(variables)) if variables else None
    if variables and match != "whole" and set(variables) < set(like.names):
        return [name for name in like.names if name in variables]
    if variables and set(variables) != set(like.names):
        raise InputError(
            f"the store holds {', '.join(like.names)}, not {', '.join(variables)}; "
            f"leave out {option('variables')}, or use another store for other variables"
        )
    return list(like.names)


def _datasets(
    items: Sequence[object], wanted: Sequence[str] | None, options: ReadOptions, calendar: str | None, passed: list[str]
) -> Iterator[tuple[str, "xr.Dataset", Callable[[], None], list[str]]]:
    """Open each source as lazy Datasets: each with its name, what closes its file, and the notes on it so far."""
    tables, any_dataset = None, False
    for item in items:
        with reading(name := name_of(item)):
            if not isinstance(item, str | RemotePath):
                any_dataset = True
                yield name, as_dataset(item, wanted), lambda: None, []  # the caller's to close
                continue
            held = None
            if (kind := kind_of(path := path_of(item))) not in ("netcdf", "zarr", "grib"):
                from streamst.archives.tables import Tables

                tables = tables or Tables(wanted, options)
                held = tables.take(name, path, kind)
            found = (
                _fields_in(name, path, wanted, options, passed)
                if held is None
                else ((name, dataset, dataset.close, notes) for dataset, notes in held)
            )
            for each in found:
                any_dataset = True
                yield each
    if tables:
        try:
            merged = tables.merged(calendar)
        except InputError as error:
            raise InputError(without_scratch(str(error))) from error
        if merged:
            name, dataset = merged
            yield without_scratch(name), dataset, lambda: None, list(map(without_scratch, dataset.attrs["notes"]))
        elif not any_dataset:
            what = "lists stations, but no file holds their values" if tables.lists else "holds no values"
            raise InputError(f"{(tables.lists or [name])[0]}: {what}; give the files of values too")


def _fields_in(
    name: str, whole: AnyPath, wanted: Sequence[str] | None, options: ReadOptions, passed: list[str]
) -> Iterator[tuple[str, "xr.Dataset", Callable[[], None], list[str]]]:
    """The same for a NetCDF, Zarr or GRIB, or for those in a zip."""
    for inner, path, scratch in unpacked(name, whole, passed):
        if not isinstance(path, RemotePath) and kind_of(path) == "grib":
            from streamst.archives.files.grib import open_grib

            for dataset, notes in open_grib(path, wanted, options):
                yield inner, dataset, partial(release_file, lambda: None, scratch), notes
        else:
            dataset, close = open_fields(path)
            yield inner, dataset, partial(release_file, close, scratch), []


def release_file(close: Callable[[], None], _: ScratchFile | None) -> None:
    """Close a file. Whoever holds this call keeps the unpacked file on disk."""
    close()


def as_dataset(item: object, wanted: Sequence[str] | None) -> "xr.Dataset":
    import xarray as xr

    if isinstance(item, xr.DataArray):
        unnamed = wanted[0] if wanted and len(wanted) == 1 else "value"
        item = item.to_dataset(name=unnamed if item.name is None else str(item.name))
    if not isinstance(item, xr.Dataset):
        raise InputError(
            f"is of type {type(item).__name__}; give a path, an xarray Dataset or a DataArray, or a pandas table"
        )
    # A dataset opened without decoding still has its fill values and packing as attributes.
    packing = {"_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned"}
    if any(packing & variable.attrs.keys() for variable in item.data_vars.values()):
        return xr.decode_cf(item, decode_times=False, decode_timedelta=False)
    return item
