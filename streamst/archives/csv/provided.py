"""The tables that providers' readers give, spooled as those of the general reader are, so that all are merged alike."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import PurePath

import numpy as np
import pandas as pd

from streamst.archives.cf.select import same_label
from streamst.archives.csv.cells import FillCodes
from streamst.archives.csv.column_names import role_of, variable_name
from streamst.archives.csv.dates import GREGORIAN, DateColumn
from streamst.archives.csv.site_tables import SiteTable, Station, check_axis, clean_id
from streamst.archives.csv.spool import Spool, SpoolBatch
from streamst.errors import InputError
from streamst.fields.limits import check_size
from streamst.maths.arrays import Array

_PLACING = ("lat", "lon", "elevation")
_METRES = {"elevation": {"units": "m"}}


@dataclass
class ProvidedSites:
    found: list[Station] = field(default_factory=list)  # a station is here again if its place or its name changes
    attrs: dict[str, dict[str, str]] = field(default_factory=dict)


class ProvidedTable:
    """One file's values. It has the attributes of `read_table.Table`, and takes no value for a code."""

    is_padded = False

    def __init__(self, name: str, notes: list[str], wanted: Sequence[str] | None, spool: Spool) -> None:
        self.name, self.notes, self._wanted, self._spool = name, notes, wanted, spool
        self.batches: dict[str, list[SpoolBatch]] = defaultdict(list)
        self.fills: dict[str, FillCodes] = defaultdict(FillCodes)
        self.units: dict[str, str] = {}
        self.selected: dict[str, str] = {}
        self.offered: list[str] = []
        self.sites = ProvidedSites()
        self._site_codes: dict[str, int] = {}
        self._time_codes: dict[int, int] = {}  # by the seconds since 1970
        self._first_lines: list[int] = []
        self._monthly = False

    @property
    def dates(self) -> DateColumn:
        moments = np.fromiter(self._time_codes, np.int64).astype("datetime64[s]")
        return DateColumn(self.name, {"": moments}, np.array(self._first_lines), self._monthly, "", GREGORIAN)

    def take(self, frame: pd.DataFrame) -> None:
        """Spool a chunk of values in long form."""
        _require(frame, "time", "variable", "value")
        self._monthly |= bool(frame.attrs.get("monthly"))
        codes, labels = pd.factorize(frame["variable"], use_na_sentinel=False)
        self.offered += [str(label) for label in labels if str(label) not in self.offered]
        names = [variable_name(str(label), self._wanted) for label in labels]
        # Only the variables that are read say which periods and stations there are.
        kept = np.array([name is not None for name in names], bool)[codes]
        frame, codes = frame[kept], codes[kept]
        if frame.empty:
            return
        lines = frame["line"].to_numpy(np.int64) if "line" in frame else np.zeros(len(frame), np.int64)
        times, sites, values = self._times(frame, lines), self._sites(frame, lines), frame["value"].to_numpy(float)
        check_size("", 0, len(self.sites.found), len(self.offered) if self._wanted is None else 0)
        for code, name in enumerate(names):
            if name is not None:
                own = codes == code
                self._state_units(name, frame["units"][own].dropna().unique() if "units" in frame else ())
                own &= np.isfinite(values)
                self.batches[name].append(self._spool.write(times[own], sites[own], lines[own], values[own]))

    def select(self, frame: pd.DataFrame, asked: Mapping[str, str]) -> pd.DataFrame:
        """The rows of a station that is chosen by its provider's heading, as in STN=260."""
        for heading, value in asked.items():
            if "station" in frame and heading != "station" and role_of(heading) in ("id", "station", "key"):
                ids = [each for each in frame["station"].unique() if same_label(str(each), value)]
                frame, self.selected[heading] = frame[frame["station"].isin(ids)], value
        return frame

    def name_by_file(self, sites: SiteTable) -> None:
        """Give a lone series that has no id the one in its file's name, if `sites` lists it."""
        if len(self.sites.found) == 1 and not self.sites.found[0].id:
            stem = re.sub(r"(\.[A-Za-z]+)+$", "", PurePath(self.name).name)
            self.sites.found[0].id = sites.named_in(stem)

    def _state_units(self, name: str, units: Sequence[str]) -> None:
        for unit in filter(None, units):
            if self.units.setdefault(name, unit) != unit:
                raise InputError(f"has {name} in {unit} and in {self.units[name]}; convert them to one unit")

    def _times(self, frame: pd.DataFrame, lines: Array) -> Array:
        moments = frame["time"].to_numpy("datetime64[s]")
        if np.isnat(moments).any():
            raise InputError(f"line {lines[np.isnat(moments).argmax()]} has no date; give it one, or drop it")
        distinct, firsts, codes = np.unique(moments.astype(np.int64), return_index=True, return_inverse=True)
        for moment, line in zip(distinct.tolist(), lines[firsts].tolist(), strict=True):
            if self._time_codes.setdefault(moment, len(self._first_lines)) == len(self._first_lines):
                self._first_lines.append(line)
        return np.array([self._time_codes[moment] for moment in distinct.tolist()])[codes]

    def _sites(self, frame: pd.DataFrame, lines: Array) -> Array:
        columns = [name for name in ("station", "name", *_PLACING) if name in frame]
        codes = np.zeros(len(frame), np.int64)
        if columns:
            codes = frame.groupby(columns, sort=False, dropna=False, observed=True).ngroup().to_numpy()
        firsts = np.unique(codes, return_index=True)[1]
        stations = stations_in(frame.iloc[firsts], [f"{self.name}, line {line}" for line in lines[firsts]])
        self.sites.attrs |= _METRES if "elevation" in frame else {}
        keys = [repr((station.id, station.properties)) for station in stations]
        for key, station in zip(keys, stations, strict=True):
            if self._site_codes.setdefault(key, len(self.sites.found)) == len(self.sites.found):
                self.sites.found.append(station)
        return np.array([self._site_codes[key] for key in keys])[codes]


def stations_in(frame: pd.DataFrame, places: Sequence[str]) -> list[Station]:
    """A station for each row. `places` say where the rows are."""
    ids = [clean_id(str(each)) for each in frame["station"]] if "station" in frame else [""] * len(frame)
    stations = [Station(identity, place) for identity, place in zip(ids, places, strict=True)]
    for role in (role for role in (*_PLACING, "name") if role in frame):
        if role == "name":
            values = [clean_id(each) if isinstance(each, str) else "" for each in frame[role]]
        else:
            check_axis(role, role, numbers := frame[role].to_numpy(float), places.__getitem__)
            values = numbers.tolist()
        for station, value in zip(stations, values, strict=True):
            if value == value and value != "":
                station.properties[role] = value
    return stations


def listed_sites(lists: Sequence[tuple[str, pd.DataFrame]]) -> SiteTable:
    """Providers' lists of stations, each with its file's name, as one. A station's last entry counts."""
    stations: dict[str, Station] = {}
    for name, frame in lists:
        _require(frame, "station", "lat", "lon")
        stations |= {each.id: each for each in stations_in(frame, [name] * len(frame))}
    return SiteTable(lists[0][0], list(stations.values()), dict(_METRES))


def _require(frame: pd.DataFrame, *columns: str) -> None:
    if lacking := [name for name in columns if name not in frame]:
        raise InputError(f"its reader gave a table with no column '{lacking[0]}'; it needs {', '.join(columns)}")
