"""Archives of fields in, and results out."""

from streamst.archives.archive import Archive
from streamst.archives.choices import aggregate_of
from streamst.archives.hints import ReadOptions
from streamst.archives.opening import Sources, open_archive
from streamst.archives.output import check_output, check_page, write_dataset, write_page
from streamst.archives.places import PlacesLike, read_places
from streamst.archives.regions import RegionsLike, read_regions
from streamst.archives.simulation import simulate
from streamst.archives.summary import summarise

__all__ = [
    "Archive",
    "PlacesLike",
    "ReadOptions",
    "RegionsLike",
    "Sources",
    "aggregate_of",
    "check_output",
    "check_page",
    "open_archive",
    "read_places",
    "read_regions",
    "simulate",
    "summarise",
    "write_dataset",
    "write_page",
]
