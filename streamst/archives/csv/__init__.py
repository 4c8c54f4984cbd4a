"""Tables of fields and of places, as people and spreadsheets save them."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from streamst.archives.hints import ReadOptions

if TYPE_CHECKING:
    import xarray as xr


def read_tables(
    paths: Sequence[Path], variables: Sequence[str] | None, options: ReadOptions, calendar: str | None = None
) -> list[tuple[str, "xr.Dataset"]]:
    """The fields in all the tables, with a name for messages. `attrs["notes"]` says how they were understood.

    A table states no calendar, so it takes that of the store, if there is one.
    """
    from streamst.archives.csv.assembly import assemble  # it imports pandas and xarray

    return [assemble(paths, variables, options, calendar)] if paths else []
