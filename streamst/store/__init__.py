"""A folder of immutable Zarr files and the manifest that names the live ones. It holds arrays and JSON, not models."""

from streamst.store.bundles import Bundle
from streamst.store.commit import Commit, DamagedSnapshot
from streamst.store.derived_files import DerivedFiles
from streamst.store.manifest import FORMAT_VERSION, Manifest, is_store, read_generation
from streamst.store.segments import Row
from streamst.store.writer import Locked, Writer

__all__ = [
    "FORMAT_VERSION",
    "Bundle",
    "Commit",
    "DamagedSnapshot",
    "DerivedFiles",
    "Locked",
    "Manifest",
    "Row",
    "Writer",
    "is_store",
    "read_generation",
]
