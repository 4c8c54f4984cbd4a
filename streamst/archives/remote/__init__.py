"""URLs as things that the readers of formats can open as they do paths. Nothing here knows a format but Zarr's keys."""

from streamst.archives.remote.paths import RemotePath, is_url

__all__ = ["RemotePath", "is_url"]
