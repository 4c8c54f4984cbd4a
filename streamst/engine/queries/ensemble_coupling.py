"""Joint draws that take the dependence of an outside ensemble's members, after Schefzik and others (2013).

An ensemble speaks for the share of the forecast's variance that its own spread explains, times its weight in the stack.
"""

from dataclasses import replace

import numpy as np

from streamst.engine.queries.targets import Targets
from streamst.engine.queries.walk import stand_ins
from streamst.engine.state.outside_inputs import runs_from
from streamst.engine.state.runner import StreamView
from streamst.inference.outlooks.past_errors import coupled
from streamst.maths.arrays import Array, Generator
from streamst.online.member import ForecastRequest
from streamst.online.members.runs.member import TOGETHER
from streamst.online.quality.limits import limits_of

# An ensemble of so many members is believed by half.
HALF_BELIEVED = 8.0


def couple_to_ensemble(
    view: StreamView, targets: Targets, request: ForecastRequest, uniforms: Array, rng: Generator
) -> None:
    """Give draws (count, leads, q, places) the dependence of the newest run that has members' paths, in place."""
    log, spec, now = view.log, view.spec, view.period
    runs = (
        run
        for init in range(now + len(request.leads) - 1, now - spec.sources.longest, -1)
        for run in runs_from(log, init, init + 1)
        if run.paths is not None and run.model in spec.sources.models and run.init + run.leads[-1] > now
    )
    if (run := next(runs, None)) is None or run.paths is None:
        return
    sites, rows = stand_ins(view, targets.places)[: uniforms.shape[-1]], spec.order[: len(spec.variables)]
    coming, covered = run.init + run.leads - now - 1, sites < run.mean.shape[-1]
    kept = (coming >= 0) & (coming < len(request.leads))

    def laid_out(values: Array) -> Array:
        out = np.zeros((*values.shape[:-3], *uniforms.shape[1:]), np.float32)
        out[..., coming[kept], :, :] = (
            np.nan_to_num(values[..., kept, :, :][..., rows, :][..., sites * covered]) * covered
        )
        return out

    paths, spread = laid_out(run.paths), laid_out(run.spread)
    for variable, row in enumerate(rows):
        if limits_of(log.schema.variables[row], log.schema.calendar.frequency, log.config.quality).rain:
            spread[:, variable] *= 2 * np.sqrt(laid_out(run.mean)[:, variable])
    distinct, places = np.unique(sites, return_inverse=True)
    stacked = view.model.forecast(view.state, replace(request, sites=distinct)).at(places)
    members = view.model.members
    weight = stacked.weights[:, :, members.components_of(run.model) + members.components_of(TOGETHER)].sum(2)
    norm = np.sqrt(np.square(paths).sum(0))
    with np.errstate(divide="ignore", invalid="ignore"):
        explained = np.nan_to_num(np.minimum(np.square(spread / stacked.moments()[1]), 1.0))
    shares = weight * explained * (norm > 0) * len(paths) / (len(paths) + HALF_BELIEVED)
    coupled(paths / np.where(norm > 0, norm, 1.0), shares, uniforms, rng)
