"""The outside forecasts and predictors in a stream's log."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from streamst.engine.state.log import StreamLog
from streamst.errors import InputError
from streamst.fields import Run
from streamst.maths.arrays import Array
from streamst.online.plan import Sources

# Each is followed by the name of a model, or of a set of predictors, to make the name of a series.
RUNS, PREDICTORS = "runs-", "predictors-"


def add_run(log: StreamLog, run: Run) -> bool:
    """Log a run over any earlier copy of it, and say whether that changed anything."""
    before = logged_run(log, run.model, run.init)
    run = run.over(before)
    if run.same_as(before) or not np.isfinite(run.mean).any():
        return False
    log.add(RUNS + run.model, run.init, run.arrays())
    # The inits at which a model first went further ahead than before, with how far.
    reach: list[list[int]] = []
    for init, lead in sorted([*log.models.get(run.model, ()), [run.init, int(run.leads[-1])]]):
        if not reach or lead > reach[-1][1]:
            reach = [*(each for each in reach if each[0] < init), [init, lead]]
    log.models = {**log.models, run.model: reach}
    return True


def logged_run(log: StreamLog, model: str, init: int) -> Run | None:
    row = log.get(RUNS + model, init) if init in log.periods_of(RUNS + model) else None
    return Run(model, init, **row) if row else None


def runs_from(log: StreamLog, start: int, stop: int) -> Iterator[Run]:
    """The runs whose inits are from `start` up to `stop`, by model and then in order."""
    for model in sorted(log.models):
        inits = log.periods_of(RUNS + model)
        for init in [start] if stop == start + 1 else sorted(each for each in inits if start <= each < stop):
            if run := logged_run(log, model, init):
                yield run


def add_predictors(log: StreamLog, name: str, period: int, series: Sequence[str], values: Array) -> bool:
    """Log one period of a set of predictors, a value for each of its `series`, and say whether that changed anything.

    A gap leaves any logged value as it is. A set keeps the series with which it began.
    """
    known: dict[str, Any] = log.predictors.get(name, {"series": list(series), "first": period})
    if known["series"] != list(series):
        theirs, ours = (", ".join(each[:4]) + "…" * (len(each) > 4) for each in (series, known["series"]))
        raise InputError(f"the predictors '{name}' are {ours}, but these are {theirs}; give them another name")
    before = _predictor_row(log, name, period, len(series))
    values = np.where(np.isfinite(values), values, before).astype(float)
    if np.array_equal(values, before, equal_nan=True):
        return False
    log.add(PREDICTORS + name, period, {"values": values})
    log.predictors = {**log.predictors, name: known | {"first": min(known["first"], period)}}
    return True


def predictors_at(log: StreamLog, sources: Sources, period: int) -> Array:
    """The values in one period of all the series of these sets, with NaN for those that are not known."""
    return np.concatenate(
        [np.empty(0), *(_predictor_row(log, name, period, count) for name, count in sources.predictors)]
    )


def _predictor_row(log: StreamLog, name: str, period: int, count: int) -> Array:
    row = log.get(PREDICTORS + name, period) if period in log.periods_of(PREDICTORS + name) else None
    return row["values"] if row else np.full(count, np.nan)


def sources_at(log: StreamLog, period: int) -> Sources:
    """The models and predictors that had come by a period."""
    reached = {name: [lead for init, lead in reach if init <= period] for name, reach in log.models.items()}
    return Sources(
        models=tuple(sorted(name for name, leads in reached.items() if leads)),
        longest=max((leads[-1] for leads in reached.values() if leads), default=0),
        predictors=tuple(
            (name, len(each["series"])) for name, each in sorted(log.predictors.items()) if each["first"] <= period
        ),
    )
