"""A trained network, which forecasts with NumPy alone."""

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from streamst.amortised import gru, saving
from streamst.amortised.features import inputs_of
from streamst.amortised.reading import latest_window
from streamst.amortised.teacher import Teacher, Window
from streamst.archives import ReadOptions, Sources
from streamst.engine.resources import threads_for
from streamst.errors import InputError
from streamst.fields import Schema, to_dataset
from streamst.maths.arrays import Array
from streamst.online.settings import ModelSettings

if TYPE_CHECKING:
    import xarray as xr


class Network:
    """Made by `amortise` or `open_network`.

    `errors` holds its rms distance from the exact quantiles, in exact standard deviations, on windows that it was not
    taught: by "simulations" and "archive", and then by "reading" and "latent".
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
        sites: str | os.PathLike[str] | None = None,
        dates: str | None = None,
        decimal: str | None = None,
        until: str | None = None,
    ) -> "xr.Dataset":
        """`V_quantile` and `V_latent_quantile` for the period after the last, from the latest window."""
        teacher, options = self._teacher, ReadOptions.of(select, aggregate, sites, dates, decimal)
        window, schema, order = latest_window(teacher, self._length, archives, until, options)
        names, period = teacher.model.variables, window.first + self._length
        found = np.full((len(names), 2, len(self._levels), 1, len(teacher.covered)), np.nan)
        found[..., 0, teacher.covered] = self._quantiles(window)
        title = f"Amortised forecast from {schema.calendar.label(period - 1)}"
        results = {name: {"quantile": each[0][..., order]} for name, each in zip(names, found, strict=True)}
        dataset = to_dataset(schema, [period], results, quantiles=self._levels, title=title)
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
        saving.write(path, coordinates | weights | {"covered": self._teacher.covered}, document)


def open_network(path: str | os.PathLike[str]) -> Network:
    """Read a network that was saved. JAX is not needed."""
    arrays, document = saving.read(path)
    try:
        settings, schema = ModelSettings(**document["settings"]), Schema.from_arrays(arrays, document["schema"])
        teacher, length = Teacher(settings, schema, arrays["covered"].astype(bool)), document["window"]
        blank = teacher.window(0, np.zeros((length, schema.domain.size, len(schema.names))))
        levels = np.array(document["quantiles"], float)
        shapes = gru.shapes(inputs_of(teacher, blank)[0], len(levels))
        weights = {name: arrays[f"weight_{name}"].reshape(shape).astype(np.float32) for name, shape in shapes.items()}
        network = Network(teacher, length, levels, weights, document["errors"])
    except (LookupError, TypeError, ValueError, InputError) as error:
        raise saving.unusable(path) from error
    if not all(np.isfinite(each).all() for each in weights.values()):
        raise saving.unusable(path)
    return network
