"""The two ends of a command that writes a Dataset: the check before the work, and the write after it."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

from streamst.cli.terminal import say
from streamst.errors import InputError, WriteError

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure


def check_destination(output: str, *inputs: str | None, page: bool = False) -> None:
    from streamst.archives import check_output, check_page

    (check_page if page else check_output)(output)
    # Unlike pathlib, these leave an unknown user or a loop of links for the reader of the file to explain.
    target, *sources = (os.path.realpath(os.path.expanduser(path)) for path in (output, *filter(None, inputs)))
    if target in sources:
        raise InputError(f"{output}: this is also an input, and will not be replaced; choose another path")


def check_picture(picture: str, flag: str) -> Path:
    path = Path(os.path.expanduser(picture))
    if path.suffix.lower() not in (".png", ".svg", ".pdf") or path.is_dir() or not os.access(path.parent, os.W_OK):
        raise InputError(f"{picture}: {flag} needs a .png, .svg or .pdf file in a folder that can be written")
    return path


def write_picture(figure: "Figure", path: Path) -> None:
    try:
        figure.savefig(path, dpi=130)
    except OSError as error:
        raise WriteError(f"{path}: cannot be written ({error.strerror}); check the disk's free space") from error
    say(f"Drew {path}.")


def write_result(dataset: "xr.Dataset | xr.DataTree", output: str, time_first: bool = False) -> None:
    import xarray as xr

    from streamst.archives import write_dataset
    from streamst.fields.cf import with_time_first

    # A table's rows are already in order of time.
    if time_first and isinstance(dataset, xr.Dataset) and not output.lower().endswith((".csv", ".tsv")):
        dataset = with_time_first(dataset)
    write_dataset(dataset, output)
    times = dataset.indexes["time"]
    width = len("1991-06-15" if dataset.attrs["frequency"] == "daily" else "1991-06")
    ends = dict.fromkeys(str(time)[:width] for time in (times[0], times[-1]))
    say(f"Wrote {output}: {', '.join(map(str, dataset.data_vars))} for {' to '.join(ends)}.")
