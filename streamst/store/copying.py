"""A copy of a store's last commit, from a folder or a bucket to either."""

from streamst.errors import StoreError
from streamst.store.bucket import Where, locate
from streamst.store.commit import Commit
from streamst.store.manifest import is_store
from streamst.store.writer import Writer


def copy_store(source: Where, target: Where) -> int:
    """Copy to a location that holds no store yet, and give the bytes copied. The source may be written meanwhile."""
    with Commit.open(source) as commit:
        if is_store(target):
            raise StoreError(f"{locate(target)} holds a store already; choose a new or empty place for the copy")
        with Writer(target) as writer:
            writer.adopt(commit)
        return commit.nbytes
