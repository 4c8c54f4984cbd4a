"""pandas tables as CSV in a scratch folder, so that one reader serves them and files alike."""

import itertools
import re
import shutil
import sys
import tempfile
import weakref
from pathlib import Path
from typing import TYPE_CHECKING, Any

from streamst.archives.errors import SCRATCH_TABLE, scratch_space
from streamst.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

_DATES = {"datetime64", "datetime", "date", "period"}
# Files are read in the order of their names, which must be that in which the tables were given.
_numbers = itertools.count()


class TableFile(str):
    """The path of a table's scratch file, which lasts as long as this does."""


def is_table(given: object) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(given, pandas.DataFrame | pandas.Series)


def as_file(table: Any, dated: bool = True) -> TableFile:
    """A DataFrame or a Series as a file. One that is not `dated` lists sites, and its index holds their ids."""
    import pandas as pd

    if isinstance(table, pd.Series):
        table = table.to_frame("value" if table.name is None else table.name)
    if table.empty:
        raise InputError("the table is empty; give one that holds data")
    flat = flat_table(table, dated)
    with scratch_space("write a table"):
        folder = tempfile.mkdtemp(prefix=f"{SCRATCH_TABLE}{next(_numbers):09d}-")
        path = TableFile(Path(folder) / "table.csv")
        weakref.finalize(path, shutil.rmtree, folder, ignore_errors=True)
        flat.to_csv(str(path), index=False, errors="replace")
    return path


def flat_table(table: "pd.DataFrame", dated: bool) -> "pd.DataFrame":
    """A table with one row of headings, and all that its index says in columns."""
    import pandas as pd

    if table.columns.nlevels > 1:
        # As `pivot` leaves them: the variables, whose level has no name, and under them the sites.
        names = list(table.columns.names)
        kept = next((at for at, name in enumerate(names) if name in (None, "variable", "element")), None)
        table = table.stack([at for at in range(len(names)) if at != kept], future_stack=True)
        table = table.to_frame("value") if isinstance(table, pd.Series) else table
    elif dated and table.columns.inferred_type in _DATES:
        return flat_table(table.T, dated)
    columns = [(str(name), table.iloc[:, at]) for at, name in enumerate(table.columns)]
    has_dates = any(pd.api.types.infer_dtype(values) in _DATES for _, values in columns)
    leading = []
    for at, name in enumerate(table.index.names):
        level = table.index.get_level_values(at)
        is_dates = dated and (level.inferred_type in _DATES or _spells_dates(level))
        if name is not None and name in table.columns:
            continue
        if is_dates and not (has_dates and name is None):
            leading.append(("time" if name is None else str(name), level))
        elif name is not None:
            leading.append((str(name), level))
        elif not is_dates and (table.index.nlevels > 1 or level.dtype.kind not in "iu"):
            leading.append(("station", level))
    every = [*leading, *columns]
    flat = pd.DataFrame({at: _plain(pd.Series(values.array)) for at, (_, values) in enumerate(every)})
    return flat.set_axis([name for name, _ in every], axis=1)


def _spells_dates(level: "pd.Index") -> bool:
    """Whether it holds dates as text, or as cftime's."""
    return bool(re.match(r"\d{4}-\d\d?\b", str(level[0])))


def _plain(values: "pd.Series") -> "pd.Series":
    """Times as their own clocks show them, and truth values as numbers."""
    if getattr(values.dtype, "tz", None):
        return values.dt.tz_localize(None)
    return values.astype("Int8") if values.dtype.kind == "b" else values
