"""A trained network, which forecasts with NumPy alone from any archive of the shape that it was trained for.

Its file is a NumPy .npz of plain arrays, one of which holds a JSON document. Nothing is pickled.
"""

import io
import json
import logging
import os
import tempfile
import zipfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from streamst.amortised import gru
from streamst.amortised.features import inputs_of
from streamst.amortised.teacher import Teacher, Window
from streamst.archives import Archive, Codes, ReadOptions, Sources, open_archive
from streamst.archives.cf.select import check_level
from streamst.archives.combine.match_sites import describe, match_sites
from streamst.archives.options import with_selection_of
from streamst.batch.protocol import Record
from streamst.engine.resources import threads_for
from streamst.errors import InputError, WriteError, dialect, option
from streamst.fields import Domain, Schema, to_dataset
from streamst.fields.calendar import PeriodLike
from streamst.fields.names import same_units
from streamst.maths.arrays import Array
from streamst.maths.kernels import extent
from streamst.online.settings import ModelSettings
from streamst.store.location import write_synced

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

# The version covers the features and the layers too, since weights mean nothing without them.
FORMAT, VERSION = "streamst network", 1
_RETRAIN = "train a network for these data"

logger = logging.getLogger("streamst")


class Network:
    """A network that imitates DYNBPS, made by `amortise` or `open_network`.

    `errors` holds its rms distance from the exact quantiles, in exact standard deviations, on windows held out of
    training: by "simulations" and "archive", and then by "reading" and "latent".
    """

    def __init__(
        self,
        teacher: Teacher,
        length: int,
        levels: Array,
        weights: Mapping[str, Array],
        errors: Mapping[str, Mapping[str, float]],
    ) -> None:
        self._teacher, self._length, self._levels, self._weights = teacher, length, levels, weights
        self.errors = errors

    def forecast(
        self,
        archives: Sources,
        *,
        select: Mapping[str, object] | None = None,
        aggregate: str | None = None,
        sites: "str | os.PathLike[str] | pd.DataFrame | None" = None,
        dates: str | None = None,
        decimal: str | None = None,
        missing: Codes | None = None,
        columns: str | Sequence[str] | None = None,
        until: "PeriodLike | None" = None,
    ) -> "xr.Dataset":
        """`V_quantile` and `V_latent_quantile` for the period after the last, from the latest window."""
        teacher, options = self._teacher, ReadOptions.of(select, aggregate, sites, dates, decimal, missing, columns)
        window, schema, order = _latest_window(teacher, self._length, archives, until, options)
        names, period = teacher.model.spec.variables, window.first + self._length
        found = np.full((len(names), 2, len(self._levels), 1, len(teacher.covered)), np.nan)
        found[..., 0, teacher.covered] = self._quantiles(window)
        title = f"Amortised forecast from {schema.calendar.label(period - 1)}"
        results = {name: {"quantile": each[0][..., order]} for name, each in zip(names, found, strict=True)}
        dataset = to_dataset(schema, [period], results, quantiles=self._levels, title=title, origin=period - 1)
        for name, each in zip(names, found, strict=True):
            like = dataset[f"{name}_quantile"]
            attrs = {key: text for key, text in like.attrs.items() if key == "units"}
            attrs["long_name"] = f"quantiles of the latent field of {name}"
            dataset[f"{name}_latent_quantile"] = (like.dims, each[1][..., order].reshape(like.shape), attrs)
        return dataset

    def _quantiles(self, window: Window) -> Array:
        """(q, 2, levels, n), in the data's units and with the levels in the order that was asked for."""
        _, q, n = window.values.shape
        with threads_for(n):
            inputs, unit = inputs_of(self._teacher, window)
            ascending = gru.quantiles(self._weights, inputs).reshape(q, n, 2, -1)
        return np.moveaxis(ascending, 1, -1)[:, :, self._levels.argsort().argsort()] * unit[:, None, None, None]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it as a .npz file, for `open_network`."""
        coordinates, schema = self._teacher.schema.to_arrays()
        document = {
            "schema": schema,
            "settings": self._teacher.settings.model_dump(mode="json"),
            "window": self._length,
            "quantiles": self._levels.tolist(),
            "errors": self.errors,
        }
        weights = {f"weight_{name}": each for name, each in self._weights.items()}
        _write(path, coordinates | weights | {"covered": self._teacher.covered}, document)


def open_network(path: str | os.PathLike[str]) -> Network:
    """Read a network that was saved. JAX is not needed."""
    arrays, document = _read(path)
    try:
        settings, schema = ModelSettings(**document["settings"]), Schema.from_arrays(arrays, document["schema"])
        teacher, length = Teacher(settings, schema, arrays["covered"].astype(bool)), document["window"]
        blank = teacher.window(0, np.zeros((length, schema.domain.size, len(schema.names))))
        levels = np.array(document["quantiles"], float)
        shapes = gru.shapes(inputs_of(teacher, blank)[0], len(levels))
        weights = {name: arrays[f"weight_{name}"].reshape(shape).astype(np.float32) for name, shape in shapes.items()}
        network = Network(teacher, length, levels, weights, document["errors"])
    except (LookupError, TypeError, ValueError, InputError) as error:
        raise _unusable(path) from error
    if not all(np.isfinite(each).all() for each in weights.values()):
        raise _unusable(path)
    return network


def check_path(path: str | os.PathLike[str]) -> Path:
    """Refuse a path that could not be written, before any work is spent on it."""
    target = Path(os.path.realpath(os.path.expanduser(path)))
    if Path(path).suffix.lower() != ".npz":
        raise InputError(f"{path}: a network is saved as .npz; end the name with that")
    if os.path.isdir(target) or not (os.path.isdir(target.parent) and os.access(target.parent, os.W_OK | os.X_OK)):  # noqa: PTH112
        raise InputError(f"{path}: is not a file in a folder that can be written; choose another path")
    return target


def _write(path: str | os.PathLike[str], arrays: Mapping[str, Array], document: Mapping[str, Any]) -> None:
    """The path holds the old file or the whole new one."""
    target, content = check_path(path), io.BytesIO()
    text = json.dumps({"format": FORMAT, "version": VERSION, **document})
    np.savez(content, allow_pickle=False, document=np.frombuffer(text.encode(), np.uint8), **arrays)
    try:
        with tempfile.TemporaryDirectory(prefix=".streamst-", dir=target.parent) as scratch:
            write_synced(new := Path(scratch, "new"), content.getbuffer())
            new.replace(target)
    except OSError as error:
        raise WriteError(f"{path}: cannot be written ({error.strerror}); check the disk's free space") from error


def _read(path: str | os.PathLike[str]) -> tuple[dict[str, Array], dict[str, Any]]:
    try:
        file = Path(os.path.expanduser(path)).open("rb")  # noqa: SIM115
    except OSError as error:
        maker = dialect(python="`Network.save`", shell="`amortise train`")
        raise InputError(f"{path}: cannot be read ({error.strerror}); name a file from {maker}") from error
    try:
        with file, zipfile.ZipFile(file) as archive:
            document = json.loads(_array(archive, "document.npy").tobytes())
            kind, version = document["format"], document["version"]
            names = archive.namelist() if (kind, version) == (FORMAT, VERSION) else []
            arrays = {name.removesuffix(".npy"): _array(archive, name) for name in names}
    except Exception as error:  # zipfile, zlib, NumPy and json each have their own ways to refuse bad bytes
        raise _unusable(path) from error
    if kind != FORMAT:
        raise _unusable(path)
    if version != VERSION:
        raise InputError(
            f"{path}: the network has format {version!r}, and this streamst reads {VERSION}; "
            "use the streamst that made it, or train it again"
        )
    return arrays, document


def _unusable(path: str | os.PathLike[str]) -> InputError:
    maker = dialect(python="`streamst.amortise`", shell="`streamst amortise train`")
    return InputError(f"{path}: is damaged, or is not a network of streamst; make one with {maker}")


def _array(archive: zipfile.ZipFile, name: str) -> Array:
    # Read whole, so that its checksum is checked.
    return np.lib.format.read_array(io.BytesIO(archive.read(name)), allow_pickle=False)


def periods_until(archive: Archive, until: "PeriodLike | None", length: int) -> range:
    """The archive's periods up to `until`, of which there must be enough for a window."""
    calendar, first, last = archive.schema.calendar, int(archive.periods[0]), int(archive.periods[-1])
    last = last if until is None else min(last, calendar.parse(until, end=True))
    periods = range(first, last + 1)
    if len(periods) < length:
        raise InputError(
            f"{archive.name}: the window is {length} periods, but there are only {len(periods)} up to "
            f"{calendar.label(last)}; give more periods, or train with a shorter {option('window')}"
        )
    return periods


def _latest_window(
    teacher: Teacher, length: int, sources: Sources, until: "PeriodLike | None", options: ReadOptions
) -> tuple[Window, Schema, Array]:
    """The window in the network's order of sites, the archive's own schema, and the network's index of its sites."""
    known = teacher.schema
    with _opened(sources, known, options) as archive:
        name, found, periods = archive.name, archive.schema, periods_until(archive, until, length)[-length:]
        _check_variables(name, known, found)
        sites = _matched(name, teacher, found.domain)
        fields = np.full((length, known.domain.size, len(known.names)), np.nan)
        fields[:, sites] = Record.of(found, periods, archive.fields(periods)).values
    if len(gaps := np.argwhere(np.isnan(fields) & teacher.covered[:, None])):
        period, site, variable = gaps[0]
        raise InputError(
            f"{name}: '{known.names[variable]}' has a gap in {known.calendar.label(periods[period])} at site "
            f"{known.domain.identities[site]} ({len(gaps):,} in the window), and the network was trained for none "
            f"there; use replay and forecast, which take gaps, or {_RETRAIN}"
        )
    if unused := int(np.isfinite(fields[:, ~teacher.covered]).any((0, 2)).sum()):
        logger.warning("the network ignores the sites that had gaps when it was trained: %d of them", unused)
    return teacher.window(periods.start, fields), found, sites


def _opened(sources: Sources, known: Schema, options: ReadOptions) -> Archive:
    try:
        return open_archive(sources, known.names, options=with_selection_of(known, options))
    except InputError as error:
        problem, asked, _ = str(error).partition("; choose among those with ")
        if not asked:
            raise
        raise InputError(f"{problem}; the network needs {', '.join(known.names)}, so give them or {_RETRAIN}") from None


def _check_variables(name: str, known: Schema, found: Schema) -> None:
    if not known.calendar.matches(found.calendar):
        theirs, ours = (f"{each.calendar.frequency} in the {each.calendar.name} calendar" for each in (found, known))
        raise InputError(f"{name}: its fields are {theirs}, but the network's are {ours}; {_RETRAIN}")
    for old, new in zip(known.variables, found.variables, strict=True):
        if old.units and new.units and not same_units(old.units, new.units):
            raise InputError(f"{name}: '{new.name}' is in {new.units}, but in {old.units} in the network; convert it")
        if old.reading.get("levels") and new.reading.get("levels"):
            check_level(name, new, old, "the network")


def _matched(name: str, teacher: Teacher, found: Domain) -> Array:
    known = teacher.schema.domain
    both = f"it has {describe(found)}, against the network's {describe(known)}"
    try:
        sites = match_sites(known, found, "the network")[1]
    except InputError as error:
        raise InputError(f"{name}: {str(error).rpartition(';')[0]}; {_RETRAIN}") from None
    if (new := sites >= known.size).any():
        raise InputError(f"{name}: site {found.identities[new.argmax()]} is new to the network: {both}; {_RETRAIN}")
    if len(absent := np.setdiff1d(np.flatnonzero(teacher.covered), sites)):
        raise InputError(f"{name}: site {known.identities[absent[0]]} is absent: {both}; {_RETRAIN}")
    if found.placed:
        moves = np.linalg.norm(found.positions - known.positions[sites], axis=1)
        # More than rounding, whether to single precision or to a few decimals.
        if moves.max() > 1e-4 * extent(known.positions) + 1e-6 * np.abs(known.positions).max():
            raise InputError(
                f"{name}: site {found.identities[moves.argmax()]} is {moves.max():.3g} km from its place in the "
                f"network; correct its coordinates, or {_RETRAIN}"
            )
    for covariate in (found.covariates.keys() & teacher.model.spec.design.of_sites) - {*known.axis_names.values()}:
        same = np.isclose(found.covariates[covariate], known.covariates[covariate][sites], 1e-5, 0, equal_nan=True)
        if not same.all():
            site = found.identities[same.argmin()]
            raise InputError(f"{name}: the covariate '{covariate}' at site {site} is not the network's; {_RETRAIN}")
    return sites
