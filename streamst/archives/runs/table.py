"""A CSV of issue date, valid date, station and value, as a Dataset of starts and leads."""

import csv
import gzip
import io
import re
from collections.abc import Iterable

import numpy as np
import pandas as pd
import xarray as xr

from streamst.archives.csv.text import open_table
from streamst.archives.errors import decoding
from streamst.archives.files.find import GZIP_MAGIC, AnyPath, first_bytes
from streamst.archives.options import ReadOptions
from streamst.archives.runs.dating import Dating
from streamst.archives.runs.tracks import DAY
from streamst.errors import InputError, option
from streamst.fields.names import HEIGHTS, axis_of, normalise_name
from streamst.maths.arrays import Array

_WHEN = r"(_?(date|time|datetime|at|month|day))?"
_ROLES = {
    "issue": rf"(issued?|init|run|start|reference|forecast_reference|ref){_WHEN}",
    "valid": rf"(valid|target|verif\w*){_WHEN}|date|time",
    "station": r"(station|site|location)(_?(id|code))?|id|stid",
    "member": r"member|number|realization|ens(emble)?(_member)?",
    "model": r"model",
    "variable": r"variable|element|parameter",
}
_NOT_VALUES = r"lead\w*|step|horizon|units?|\w*name|obs\w*"
_MISSING = ["", "NA", "N/A", "NaN", "nan", "null", "-", "M"]
_MOST_VALUES = 250_000_000  # these are laid out in memory


def read_table(path: AnyPath, options: ReadOptions, dating: Dating | None) -> xr.Dataset:
    """The whole table. Its leads are the valid dates less the issue dates, so no flag can move a value in time."""
    frame = _frame(path)
    roles = _roles(frame.columns)
    if not (roles["issue"] and roles["valid"]):
        raise InputError(
            f"it has no {'valid' if roles['issue'] else 'issue'} dates (columns: {', '.join(frame)}); "
            "give a table of forecasts the columns issue_date, valid_date, station and value"
        )
    if frame.empty:
        raise InputError("it has a header and no rows; fetch it again")
    places = {axis: name for name in frame if (axis := axis_of(name))}
    issued, (valid, _) = (_moments(frame[roles[role]], options) for role in ("issue", "valid"))
    starts, leads, time_axes = _time_axes(issued, valid, normalise_name(roles["issue"]) == "init", dating)
    keys = {"init": starts, "lead": leads}
    keys |= {role: frame[name].to_numpy(str) for role in ("model", "member", "station") if (name := roles[role])}
    if places and "station" not in keys:
        keys["site"] = frame[list(places.values())].agg(",".join, axis=1).to_numpy(str)
    found = {dim: np.unique(each, return_index=True, return_inverse=True) for dim, each in keys.items()}
    shape = [len(each[0]) for each in found.values()]
    if np.prod(shape, dtype=float) > _MOST_VALUES:
        raise InputError("it has too many runs, leads and stations to lay out; split it by years")
    cells = np.ravel_multi_index([each[2] for each in found.values()], shape)
    coords = {dim: (dim, each[0], time_axes.get(dim, {})) for dim, each in found.items() if dim != "site"}
    sites = list(keys)[-1]
    coords |= {axis: (sites, _numbers(frame[name], options)[found[sites][1]], {}) for axis, name in places.items()}
    dataset = xr.Dataset(coords=coords)
    if "bounds" in time_axes["lead"]:
        dataset.coords["lead_bounds"] = ("lead", "edge"), found["lead"][0][:, None] + [0, 1]
    for heading, rows, values in _columns(frame, [*roles.values(), *places.values()], roles["variable"], options):
        issues = pd.DataFrame({"cell": cells[rows], "issue": issued[0][rows], "value": values})
        if (again := issues.duplicated(["cell", "issue"]).to_numpy()).any():
            raise InputError(
                f"row {rows[again.argmax()] + 1} repeats the dates and station of an earlier one; "
                "tell them apart by a column 'member' or 'model', or drop one"
            )
        dense = np.full(shape, np.nan, np.float32)
        # Of several issues within one period, the latest stands.
        latest = issues.dropna().sort_values("issue").drop_duplicates("cell", keep="last")
        dense.flat[latest["cell"].to_numpy()] = latest["value"].to_numpy()
        name, units = re.findall(r"^(.*?)\s*(?:[(\[](.*)[)\]])?$", heading)[0]
        dataset[name] = tuple(keys), dense, {"units": units}
    return dataset


def has_issue_dates(path: AnyPath) -> bool:
    """Whether a table's header has both issue dates and valid dates. A mere `start` may be that of an observation."""
    with decoding(), path.open("rb") as stored:
        file = gzip.open(stored) if first_bytes(path).startswith(GZIP_MAGIC) else stored  # noqa: SIM115
        lines = file.read(65_536).decode("utf-8-sig", "replace").splitlines()
    header = next((line for line in lines if line.strip() and not line.startswith("#")), "")
    roles = _roles(re.split(r"[,;\t|]", header.replace('"', "")))
    return bool(roles["issue"] and roles["valid"]) and not str(roles["issue"]).lower().startswith("start")


def _roles(headings: Iterable[str]) -> dict[str, str | None]:
    names = {normalise_name(each): each for each in headings}
    found = {role: [each for name, each in names.items() if re.fullmatch(rule, name)] for role, rule in _ROLES.items()}
    # A bare "date" or "time" is the valid date only for want of a better.
    found["valid"].sort(key=lambda each: normalise_name(each) in ("date", "time"))
    return {role: next(iter(each), None) for role, each in found.items()}


def _frame(path: AnyPath) -> pd.DataFrame:
    with decoding():
        with open_table(path) as table:
            text = "".join(table.lines)
        text = re.sub(r"\A(\s*#.*\n)*\s*", "", text)
        mark = max(",;\t|", key=text.partition("\n")[0].count)
        try:
            frame = pd.read_csv(
                io.StringIO(text), sep=mark, dtype=str, na_filter=False, skipinitialspace=True, index_col=False
            )
        except (pd.errors.ParserError, csv.Error) as error:
            raise InputError(f"is not a table of even rows ({str(error).strip()}); mend that row") from None
    return frame.rename(columns=str.strip)


def _moments(column: pd.Series, options: ReadOptions) -> tuple[Array, bool]:
    """The dates as datetime64, and whether they are written with a time of day."""
    codes, texts = pd.factorize(column.str.strip())
    found = []
    for text in texts:
        parts = re.fullmatch(
            r"(\d{4})[-/.]?(\d\d?)(?:[-/.]?(\d\d?)(?:[T _]?(\d\d)(?::?(\d\d))?(?::00)?(?:Z|\+00:?00)?)?)?", text
        )
        fields = list(parts.groups()) if parts else []
        if other := re.fullmatch(r"(\d\d?)[-/.](\d\d?)[-/.](\d{4})(?:[T ](\d\d?):(\d\d)(?::00)?)?", text):
            if options.dates not in ("dmy", "mdy"):
                raise InputError(
                    f"'{column.name}' has dates such as {text}; say which of day and month is first, "
                    f"as with {option('dates', 'dmy')}"
                )
            fields = list(other.group(*((3, 2, 1) if options.dates == "dmy" else (3, 1, 2)), 4, 5))
        try:
            year, month, day, hour, minute = fields
            found.append(np.datetime64(f"{year}-{month:0>2}-{day or 1:0>2}T{hour or 0:0>2}:{minute or 0:0>2}"))
        except ValueError:
            raise InputError(f"'{column.name}' holds {text!r}, which is not a date; write it as 2024-06-15") from None
    return np.array(found)[codes], any(
        ":" in text or "T" in text or (text.isdigit() and len(text) > 8) for text in texts
    )


def _time_axes(
    issued: tuple[Array, bool], valid: Array, plain: bool, dating: Dating | None
) -> tuple[Array, Array, dict[str, dict[str, str]]]:
    """Each row's start and lead, and the attributes that say what those are."""
    issue, clocked = issued
    of_start = {"standard_name": "forecast_reference_time"}
    distinct = np.unique(valid)
    if (np.diff(distinct) < np.timedelta64(DAY, "m")).any():
        return issue, (valid - issue) / np.timedelta64(1, "h"), {"init": of_start, "lead": {"units": "hours"}}
    monthly = (valid == valid.astype("datetime64[M]")).all() and (
        len(distinct) > 1 or (valid - issue).max() > np.timedelta64(27, "D")
    )
    unit, step = ("months", "M") if monthly else ("days", "D")
    first, period = issue.astype(f"datetime64[{step}]"), valid.astype(f"datetime64[{step}]")
    if dating is None and not (clocked or plain) and ((period == first) & (issue == first)).any():
        raise InputError(
            f"some values are for the {unit[:-1]} of their issue, which leaves open whether a run had seen it. If runs "
            f"start as that {unit[:-1]} begins, say {option('dating', 'start')}; otherwise {option('dating', 'plain')}"
        )
    begins = dating in ("start", "end") or (clocked and dating is None and not plain)
    # A run that may have seen any of its issue's period counts as starting when that period ends.
    start = np.where(begins & (issue == first), first, first + 1)
    return (
        start.astype("datetime64[s]"),
        (period - start).astype(np.int64),
        {"init": of_start, "lead": {"units": unit, "bounds": "lead_bounds"}},
    )


def _numbers(column: pd.Series, options: ReadOptions) -> Array:
    text = column.str.strip()
    text = text.str.replace(",", ".") if options.decimal == "," else text
    numbers = pd.to_numeric(text, errors="coerce").to_numpy(float)
    if (bad := np.isnan(numbers) & ~text.isin(_MISSING).to_numpy()).any():
        found = text.iloc[bad.argmax()]
        cure = f"say {option('decimal', ',')}" if "," in found else "leave the cell empty, or drop the column"
        raise InputError(f"'{column.name}' holds {found!r} in row {bad.argmax() + 1}, which is not a number; {cure}")
    return numbers


def _columns(
    frame: pd.DataFrame, taken: list[str | None], variable: str | None, options: ReadOptions
) -> list[tuple[str, Array, Array]]:
    """Each variable's heading, rows and values. It has a column of its own, or is named in the column `variable`."""
    names = [name for name in frame if name not in taken and normalise_name(name) not in HEIGHTS]
    names = [name for name in names if not re.fullmatch(_NOT_VALUES, normalise_name(name))]
    if not names or (variable and len(names) > 1):
        raise InputError(f"its values are in {' and '.join(names) or 'no column'}; give it one column, 'value'")
    if variable is None:
        return [(name, np.arange(len(frame)), _numbers(frame[name], options)) for name in names]
    values = _numbers(frame[names[0]], options)
    return [(str(name), rows, values[rows]) for name, rows in frame.groupby(variable).indices.items()]
