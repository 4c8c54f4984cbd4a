"""Climatology and damped persistence, for a stream whose own stack may have neither.

The sums that scoring fills, and their Dataset.
"""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from streamst.engine.state.log import StreamLog
from streamst.engine.state.snapshots import Checkpoint
from streamst.fields import Schema
from streamst.maths.arrays import Array
from streamst.maths.scores import TOTALS, averages
from streamst.online.covariates import covariate_variables
from streamst.online.model import Model, State
from streamst.online.settings import StackingSettings

BASELINES = ("climatology", "persistence")


class ReferenceForecasts:
    """A second model of the two baselines alone, which learns from the log as far as it is asked to."""

    def __init__(self, log: StreamLog) -> None:
        self._log = log
        stacking = StackingSettings(sites=log.config.stacking.sites, leads=log.config.stacking.leads)
        # The covariates are kept, because they decide which variables are forecast.
        covariates = list(covariate_variables(log.config, log.schema))
        changes = {"anomalies": "seasonal", "members": list(BASELINES), "stacking": stacking, "retrain": []}
        self._settings = log.config.model_copy(update=changes | {"covariates": covariates})
        self._reached: tuple[Model, State] | None = None
        self._fields: Iterator[Array | None] = iter(())

    def beside(self, checkpoint: Checkpoint) -> tuple[Model, State]:
        """The model and its state after the same fields as `checkpoint`. Checkpoints must come in order."""
        log = self._log
        if self._reached and self._reached[0].spec.plan == checkpoint.plan:
            model, state = self._reached
        else:
            model = Model(self._settings, log.schema, checkpoint.plan)
            state = model.start(log.first)
            self._fields = log.fields(log.first, log.last + 1)
        while state.period < checkpoint.period:
            state = model.step(state, next(self._fields))
        self._reached = model, state
        return self._reached


if TYPE_CHECKING:
    import xarray as xr

_MEANINGS = {
    "count": "number of values scored",
    "crps": "mean continuous ranked probability score",
    "rmse": "root mean square error of the mean",
    "log_score": "mean negative log predictive density",
    "log_count": "number of values in the log score",
    "coverage_50": "share of values in the central 50% interval",
    "coverage_90": "share of values in the central 90% interval",
}
_COMPARED = ("crps", "rmse", "log_score")


class ScoreTable:
    """Sums by variable and lead. The stack comes first among those compared, in each set of cases."""

    def __init__(self, variables: Sequence[str], leads: Array, members: tuple[str, ...]) -> None:
        self.variables, self.leads, self.members = variables, leads, members
        shape = (len(variables), len(leads))
        self.whole = np.zeros((*shape, 1 + len(BASELINES), len(TOTALS)))
        self.sample = np.zeros((*shape, 1 + len(members), len(TOTALS)))
        self.weights = np.zeros((*shape, len(members)))  # over the sample

    def dataset(self, schema: Schema, periods: range, notes: Sequence[str]) -> "xr.Dataset":
        import xarray as xr

        whole, sample = averages(self.whole), averages(self.sample)
        data: dict[str, Any] = {}

        def add(name: str, values: Array, meaning: str) -> None:
            data[name] = (("variable", "lead", "member")[: values.ndim], values, {"long_name": meaning})

        for name, meaning in _MEANINGS.items():
            add(name, whole[name][..., 0], meaning)
        for index, baseline in enumerate(BASELINES, 1):
            skill = 1 - _ratio(whole["crps"][..., 0], whole["crps"][..., index])
            add(f"skill_{baseline}", skill, f"1 - CRPS / CRPS of {baseline}")
        for name in (*_COMPARED, "count"):
            add(f"member_{name}", sample[name][..., 1:], f"{_MEANINGS[name]} of a member, on the sample")
        add("member_weight", _ratio(self.weights, sample["count"][..., :1]), "mean weight of a member, on the sample")
        for name in ("count", *_COMPARED):
            add(f"sample_{name}", sample[name][..., 0], f"{_MEANINGS[name]}, on the sample")

        units = {each.name: each.units for each in schema.variables}
        coords = {
            "variable": list(self.variables),
            "units": ("variable", [units[name] for name in self.variables]),
            "lead": self.leads,
            "member": list(self.members),
        }
        attrs = {
            "title": "Scores of the forecasts that stood before each period",
            "frequency": schema.calendar.frequency,
            "first": schema.calendar.label(periods[0]),
            "last": schema.calendar.label(periods[-1]),
            "comment": "\n".join(notes),
        }
        return xr.Dataset(data, coords, attrs)


def _ratio(above: Array, below: Array) -> Array:
    return above / np.where(below > 0, below, np.nan)
