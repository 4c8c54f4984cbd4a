"""Turn folders and globs into the files that they hold."""

import glob
import os
import re
from pathlib import Path

from streamst.archives.formats import is_zarr, kind_of, reading
from streamst.errors import InputError

_TABLES = {".csv", ".tsv", ".txt", ".dat", ".tab"}
_FIELDS = {".nc", ".nc3", ".nc4", ".cdf", ".grib", ".grib1", ".grib2", ".grb", ".grb1", ".grb2", ".zip"}
_PROSE = re.compile(r"(read_?me|licen[cs]e|citation|changelog|md5sums?|sha\d+sums?|checksums?)(\b|_)", re.IGNORECASE)


def expand(name: str, sites: str | None, notes: list[str]) -> list[str]:
    """A file or a Zarr stands for itself. Of a folder or a glob, whatever is not data is passed over with a note."""
    path = Path(os.path.expanduser(name))
    if os.path.isdir(path) and not is_zarr(path):  # noqa: PTH112 (pathlib raises on a name that is too long)
        found = [os.path.join(name, each) for each in _listing(name, path)]  # noqa: PTH118
    elif not os.path.lexists(path) and glob.has_magic(name):
        found = sorted(glob.glob(str(path), recursive=True))  # noqa: PTH207
        if not found:
            raise InputError(f"{name}: no file matches this pattern; check the path")
    else:
        return [name]
    files, skipped = _sift(found, sites)
    if skipped:
        shown = ", ".join(Path(each).name for each in skipped[:5])
        more = f" and {len(skipped) - 5:,} more" if len(skipped) > 5 else ""
        notes.append(f"{name}: passed over {shown}{more}, as not data")
    if not files:
        raise InputError(f"{name}: holds no NetCDF, Zarr, GRIB or CSV file; check the path")
    return files


def is_sidecar(name: str) -> bool:
    """Whether a file is of the kind that lies beside data: hidden, an index, or words for people."""
    base = Path(name).name
    hidden = base.startswith((".", "~$", "__MACOSX")) and base != ".."
    return hidden or base.lower().endswith((".idx", ".md")) or bool(_PROSE.match(base))


def _listing(name: str, path: Path) -> list[str]:
    try:
        return sorted(each.name for each in path.iterdir())
    except OSError as error:
        raise InputError(f"{name}: cannot be listed ({error.strerror}); check the folder's owner and mode") from error


def _sift(names: list[str], sites: str | None) -> tuple[list[str], list[str]]:
    """The data among `names` and in the folders beneath them, and the rest."""
    files, skipped, seen, waiting = list[str](), list[str](), set[str](), names[::-1]
    of_sites = sites and os.path.realpath(os.path.expanduser(sites))
    while waiting:
        name = waiting.pop()
        path = Path(os.path.expanduser(name))
        if (real := os.path.realpath(path)) in seen or real == of_sites or is_zarr(path.parent):
            seen.add(real)
            continue
        seen.add(real)
        if is_sidecar(name) or (path / "manifest.json").exists():
            skipped.append(name)
        elif path.is_dir() and not is_zarr(path):
            waiting += [os.path.join(name, each) for each in _listing(name, path)[::-1]]  # noqa: PTH118
        else:
            # A file with the suffix of data counts whatever it holds, so that a failed download is not passed over.
            suffix = Path(path.name.lower().removesuffix(".gz")).suffix
            with reading(name):
                data = suffix in _TABLES | _FIELDS or kind_of(path) in ("netcdf", "zarr", "grib")
            (files if data else skipped).append(name)
    return files, skipped
