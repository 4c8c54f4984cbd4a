"""The tables of an archive, gathered file by file: those of the general reader, and those of providers' readers."""

import os
from collections.abc import Iterator, Sequence
from contextlib import closing
from pathlib import Path

import pandas as pd
import xarray as xr

from streamst.archives.csv.provided import ProvidedTable, listed_sites
from streamst.archives.csv.site_tables import SiteTable, read_sites
from streamst.archives.csv.spool import Spool
from streamst.archives.csv.to_dataset import read_tables
from streamst.archives.errors import reading
from streamst.archives.files.find import AnyPath
from streamst.archives.options import ReadOptions
from streamst.archives.providers.registry import contents, recognised
from streamst.errors import InputError, option


class Tables:
    """Their values are merged at the end, since a station or a period may be spread over many files."""

    def __init__(self, wanted: Sequence[str] | None, options: ReadOptions) -> None:
        self._wanted, self._options, self._spool = wanted, options, Spool()
        self._plain: list[AnyPath] = []
        self._provided: list[ProvidedTable] = []
        self._lists: list[tuple[str, pd.DataFrame]] = []
        self._notes_on_lists: list[str] = []

    def take(self, name: str, path: AnyPath, kind: str) -> Iterator[tuple[xr.Dataset, list[str]]] | None:
        """Take a file if it is a table or a provider's, and otherwise give None.

        What is given must be run to its end. It yields the Datasets that the file holds, each with its notes.
        """
        is_headed_by_user = kind == "text" and self._options.columns
        if not is_headed_by_user and path.is_file() and (found := recognised(path, self._wanted)):
            found[1].as_predictors = self._options.as_predictors
            return self._read(name, contents(*found), found[1].notes)
        if kind != "text":
            return None
        self._plain.append(path)
        return iter(())

    def merged(self, calendar: str | None) -> tuple[str, xr.Dataset] | None:
        """All the tables as one Dataset, with a name for messages; None if there were none."""
        with closing(self._spool):
            if not (self._plain or self._provided):
                return None
            with reading(self._options.sites or ""):
                sites = self._sites()
            if sites:
                for table in self._provided:
                    table.name_by_file(sites)
            given = (self._wanted, self._options, sites, self._spool, calendar)
            name, dataset = read_tables(self._plain, self._provided, *given)
        dataset.attrs["notes"] += dict.fromkeys(self._notes_on_lists)
        return name, dataset

    @property
    def lists(self) -> list[str]:
        """The files that list stations."""
        return [name for name, _ in self._lists]

    def _read(
        self, name: str, items: Iterator[pd.DataFrame | xr.Dataset], notes: list[str]
    ) -> Iterator[tuple[xr.Dataset, list[str]]]:
        table = ProvidedTable(name, notes, self._wanted, self._spool)
        for item in items:
            if isinstance(item, xr.Dataset):
                yield item, list(notes)
            elif not isinstance(item, pd.DataFrame):
                raise InputError(f"its reader gave a {type(item).__name__}, and not a DataFrame or a Dataset")
            elif "time" in item:
                table.take(table.select(item, self._options.select))
            else:
                self._lists.append((name, item))
        if table.selected and not table.offered:
            asked = ", ".join(f"{heading}={value}" for heading, value in table.selected.items())
            raise InputError(f"no row has {asked}; check {option('select')}")
        if table.offered:
            self._provided.append(table)
        elif self._lists and self._lists[-1][0] == name:
            self._notes_on_lists += [f"the list of stations: {note}" for note in notes]

    def _sites(self) -> SiteTable | None:
        """The list that was asked for, or else those that lay among the files."""
        if not (name := self._options.sites):
            return listed_sites(self._lists) if self._lists else None
        path = Path(os.path.expanduser(name))
        if not (path.is_file() and (found := recognised(path))):
            return read_sites(name, self._options.decimal)
        lists = [(name, each) for each in contents(*found) if isinstance(each, pd.DataFrame) and "time" not in each]
        if not lists:
            raise InputError(f"holds values of {found[0].name}, and no list of stations; check {option('sites')}")
        self._notes_on_lists = [f"the list of stations: {note}" for note in found[1].notes]
        return listed_sites(lists)
