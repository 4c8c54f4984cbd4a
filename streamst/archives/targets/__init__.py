"""The places and regions that a query asks about, in the terms of a stream's own sites."""

from streamst.archives.targets.boxes import NAMED_BOXES
from streamst.archives.targets.places import PlacesLike, read_places
from streamst.archives.targets.regions import RegionsLike, read_regions

__all__ = ["NAMED_BOXES", "PlacesLike", "RegionsLike", "read_places", "read_regions"]
