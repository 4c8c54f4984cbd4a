"""Each outside model's scores: raw, calibrated, and blended with all the rest, on the same cases."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from streamst.engine.state.log import StreamLog
from streamst.engine.state.outside_inputs import logged_run
from streamst.maths.arrays import Array
from streamst.maths.mixture import Mixture
from streamst.maths.scores import LEVELS, TOTALS, averages, totals
from streamst.online.forecast import Forecast
from streamst.online.model import Model
from streamst.online.quality.limits import limits_of

FORMS = ("raw", "calibrated", "blend")
_MEANINGS = {
    "count": "number of values that the model's calibrated form forecast",
    "crps": "mean continuous ranked probability score on those values",
    "rmse": "root mean square error of the mean on those values",
    "coverage_90": "share of those values in the central 90% interval",
}
# A Student t with so many degrees of freedom is a normal, to the precision of the scores.
_NORMAL = 1000.0


class ModelScores:
    """The sums by variable, lead, model and form. A raw ensemble counts as a normal, or for rain a squared one."""

    def __init__(self, log: StreamLog, models: Sequence[str], variables: int, leads: int) -> None:
        self._log, self._models = log, models
        self._sums = np.zeros((variables, leads, len(models), len(FORMS), len(TOTALS)))
        frequency = log.schema.calendar.frequency
        self._roots = [2 * limits_of(each, frequency, log.config.quality).rain for each in log.schema.variables]

    def raw(self, model: Model, known: Array, origin: int, lead: int) -> dict[str, Array]:
        """For each model, the mean and spread (2, all variables, sites) of its newest run that reached a period.

        `known` masks the cells that are forecast.
        """
        found, shape = {}, (2, len(self._roots), model.spec.plan.sites)
        for name in model.spec.sources.models:
            said = np.full(shape, np.nan)
            for init in range(origin, origin + lead - model.spec.sources.longest - 1, -1):
                if (run := logged_run(self._log, name, init)) and (at := run.leads == origin + lead - init).any():
                    own = np.array([run.mean[at][0], run.spread[at][0]])[..., : shape[2]]
                    np.copyto(said[..., : own.shape[2]], own, where=np.isnan(said[:1, :, : own.shape[2]]))
                    found[name] = said
                    if np.isfinite(said[0, model.spec.order[: len(model.spec.variables)]][known]).all():
                        break
        return found

    def add(self, model: Model, column: int, field: Array, stack: Forecast, lead: int, raw: dict[str, Array]) -> None:
        """Add one field's scores. `column` is the lead's index in the table, and `lead` its index in the forecast."""
        for variable, values in enumerate(field):
            row = model.spec.order[variable]
            blend = _read(stack.marginal(lead, variable)) if raw else ()
            for name, said in raw.items():
                (mean, spread), root = said[:, row, None], self._roots[row]
                own = Mixture(np.ones((1, 1)), mean ** (1 / (root or 1)), spread, _NORMAL, root)
                calibrated = stack.component(lead, variable, model.members.components.index(name))
                means, quantiles = map(np.array, zip(_read(own), _read(calibrated), blend, strict=True))
                self._sums[variable, column, self._models.index(name)] += totals(
                    values, means, quantiles, means * np.nan
                )

    def parts(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """The variables and coordinates to add to the scores' Dataset: none if there is no outside model."""
        if not self._models:
            return {}, {}
        found, dims = averages(self._sums), ("variable", "lead", "model", "form")
        data = {f"model_{name}": (dims, found[name], {"long_name": meaning}) for name, meaning in _MEANINGS.items()}
        return data, {"model": list(self._models), "form": list(FORMS)}


def _read(distribution: Mixture) -> tuple[Array, Array]:
    with np.errstate(divide="ignore", invalid="ignore"):
        return distribution.moments()[0], distribution.quantiles(LEVELS)
