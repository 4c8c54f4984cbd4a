"""`flags`, which shows what quality control found."""

import streamst
from streamst.cli import options
from streamst.cli.results import check_destination, write_result
from streamst.cli.terminal import progress_bar


def flags(store: options.Store, output: options.Output, start: options.From = None, end: options.To = None) -> None:
    """Show the values that were flagged, and why."""
    check_destination(output)
    stream = streamst.open_stream(store)
    with progress_bar("Checking") as progress:
        result = stream.flags(start, end, progress=progress)
    write_result(result, output)
