"""`explore`, which shows an archive on one page."""

import shlex
from typing import Annotated

from typer import Option

from streamst.cli import options, reading
from streamst.cli.archives import replay_of
from streamst.cli.results import check_destination
from streamst.cli.terminal import progress_bar, say


def explore(
    archives: options.Archives,
    output: Annotated[str, Option("--output", "-o", metavar="REPORT.html", help="The page to write.")],
    variables: options.Variables = None,
    select: reading.Select = None,
    aggregate: reading.Aggregate = None,
    sites: reading.Sites = None,
    dates: reading.Dates = None,
    decimal: reading.Decimal = None,
    until: options.Until = None,
) -> None:
    """Draw an archive on one page, and suggest a config.

    The page has maps, Hovmöller diagrams, the variogram and correlations, and needs no network.
    """
    from streamst.archives import ReadOptions, open_archive, write_page
    from streamst.views.explore.page import CONFIG_NAME, page
    from streamst.views.explore.survey import survey

    check_destination(output, [*archives, *([sites] if sites else [])], page=True)
    given = reading.keywords(select, aggregate, sites, dates, decimal)
    with (
        open_archive(archives, variables, options=ReadOptions.of(**given)) as archive,
        progress_bar("Reading") as progress,
    ):
        found = survey(archive, until, progress)
    words = replay_of(archives, variables or [], *reading.flags(given))
    write_page(page(found, shlex.join(["streamst", *words, "--config", CONFIG_NAME])), output)
    say(*found.notes, "", f"Wrote {output}; open it in a browser. It ends with a config to paste.")
