"""The sites of a Dataset that is read for where they are, whether or not it has fields."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from streamst.archives.axes import find_axes, site_dims
from streamst.archives.formats import open_file
from streamst.archives.sites import read_domain
from streamst.archives.times import find_time
from streamst.errors import InputError
from streamst.fields import Domain

if TYPE_CHECKING:
    import xarray as xr

_ANYWHERE = "\0"  # no file has a variable of this name


@contextmanager
def opened(path: str | os.PathLike[str]) -> Iterator["xr.Dataset"]:
    dataset, release = open_file(Path(os.path.expanduser(path)))
    try:
        yield dataset
    finally:
        release()


def read_static_domain(dataset: "xr.Dataset", like: Domain) -> Domain:
    """With every variable that has one value for each site and no time. The axes are of the kind that `like` has."""
    import xarray as xr

    time_dim = "time" if "time" in dataset.dims else None
    with suppress(InputError):
        time_dim = find_time(dataset).dim
    # Axes are judged by the fields that they place, and a bare grid has none: this stands in for one, at no cost.
    everywhere = xr.Variable(tuple(dataset.sizes), np.broadcast_to(np.int8(0), tuple(dataset.sizes.values())))
    axis_names = find_axes(dataset.assign({_ANYWHERE: everywhere}), time_dim, [_ANYWHERE], like.geographic)
    if set(axis_names) != set(like.axis_names):
        raise InputError(
            f"its sites are placed by {' and '.join(axis_names)}, but those of the stream by "
            f"{' and '.join(like.axes)}; give it the same kind of coordinates"
        )
    dims = site_dims(dataset, time_dim, list(axis_names.values()))
    of_axes = [dim for axis in ("lat", "lon", "y", "x") if axis in axis_names for dim in dataset[axis_names[axis]].dims]
    order = next((each.dims for each in dataset.data_vars.values() if dims <= set(each.dims)), of_axes)
    fixed = [str(name) for name, each in dataset.variables.items() if time_dim not in each.dims]
    return read_domain(dataset, tuple(dict.fromkeys(str(dim) for dim in order if dim in dims)), axis_names, fixed, [])
