"""Archives of fields in, and results out."""

from streamst.archives.archive import Archive, summarise
from streamst.archives.open import Sources, open_archive
from streamst.archives.options import Codes, ReadOptions, aggregate_of
from streamst.archives.output import check_output, check_page, write_dataset, write_page
from streamst.archives.simulation import simulate
from streamst.archives.targets import PlacesLike, RegionsLike, read_places, read_regions

__all__ = [
    "Archive",
    "Codes",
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
