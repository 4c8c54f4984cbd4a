"""Immutable Zarr files and the manifest that names the live ones, in a folder or a bucket. It knows no model."""

from streamst.store.bucket import Where, locate
from streamst.store.bundles import Bundle
from streamst.store.commit import Commit, DamagedSnapshot
from streamst.store.copying import copy_store
from streamst.store.derived_files import DerivedFiles
from streamst.store.location import Fenced, Location, Locked, Unreachable
from streamst.store.locks import Membership
from streamst.store.manifest import FORMAT_VERSION, Manifest, is_store, names_store, read_generation
from streamst.store.segments import Row
from streamst.store.writer import Writer

__all__ = [
    "FORMAT_VERSION",
    "Bundle",
    "Commit",
    "DamagedSnapshot",
    "DerivedFiles",
    "Fenced",
    "Location",
    "Locked",
    "Manifest",
    "Membership",
    "Row",
    "Unreachable",
    "Where",
    "Writer",
    "copy_store",
    "is_store",
    "locate",
    "names_store",
    "read_generation",
]
