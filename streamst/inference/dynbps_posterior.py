"""Smoothing, and forecasts at new places, of a stream with no anomalies: the DYNBPS posterior itself."""

from collections.abc import Callable, Iterator

import numpy as np

from streamst.inference.dynbps.smoothed_moments import SmoothedMoments, SmoothingRequest
from streamst.inference.dynbps.smoother import ForwardBackward, LeftOut
from streamst.inference.smoothed import Components, Smoothed, degrees_of_freedom
from streamst.maths.arrays import Array
from streamst.online.covariates import Places
from streamst.online.forecast import Forecast
from streamst.online.member import ForecastRequest, Observation
from streamst.online.members.dynbps.member import Dynbps, DynbpsState
from streamst.online.model import Model, State

Fields = Callable[[int, int], Iterator[Array | None]]

# Candidates are weighted by leaving sites out of this many of the latest periods.
SCORED = 16
# Places are forecast in blocks of this many, which bounds the memory of their kriging weights.
BLOCK = 1000


def pass_from(model: Model, earlier: State, latest: State, fields: Fields, budget: float = 0.0) -> ForwardBackward:
    """A pass from an earlier state to the latest, over all the latest's sites."""
    member, q = model.dynbps, len(model.spec.variables)
    assert isinstance(member, Dynbps)

    def observations(start: int, stop: int) -> Iterator[Observation]:
        for period, field in enumerate(fields(start, stop), start):
            values = model.preprocessor.transformed(field)
            yield Observation.plain(period, values[:q], values[q:])

    groups = (
        member.widen(old, new.active)
        for old, new in zip(earlier.members[0].groups, latest.members[0].groups, strict=True)
    )
    state = DynbpsState(tuple(groups), earlier.members[0].covariates)
    return ForwardBackward(member, state, observations, range(earlier.period + 1, latest.period + 1), budget)


def left_out_weights(run: ForwardBackward) -> Array:
    """The candidates' weights (q, J), from the end of a pass that has not been run."""
    if len(run.member.candidates) == 1:
        return np.ones((run.member.variables, 1))
    left_out, state = LeftOut(run.member), run.last
    for observation in run.observations(run.span.start, run.span.stop):
        state = (left_out if observation.period >= run.span.stop - SCORED else run.member).step(state, observation)
    return left_out.weights(state, rescaled=False)


def smooth(run: ForwardBackward, weights: Array, request: SmoothingRequest, progress: Callable[[], None]) -> Smoothed:
    if request.redraw is None:
        kept = weights.sum(0) > 0
        run.keep_only(kept)
        weights = weights[:, kept]
    run.forward()
    reading = SmoothedMoments(run, request, weights, centred=False)
    for groups in run.backward(request.window.start):
        reading.take(groups)
        progress()
    parts = Components.of(run, reading) if request.parts else None
    scale = np.sqrt(reading.variance, out=reading.variance)
    shape = (weights, reading.mean, scale, degrees_of_freedom(run), (0,) * len(weights))
    return Smoothed(*shape, reading.coherence, reading.draws, parts)


def forecast(model: Model, latest: State, request: ForecastRequest, places: Places, weights: Array) -> Forecast:
    """At the stream's own sites the stack's weights stand; at new places, these (q, J)."""
    member, state = model.dynbps, latest.members[0]
    assert isinstance(member, Dynbps)
    parts = [member.predict_at(state, request, places[at : at + BLOCK]) for at in range(0, len(places), BLOCK)]
    location, scale = (np.concatenate([getattr(part, name) for part in parts], -1) for name in ("location", "scale"))
    stacked = model.weights(latest, request.leads)
    at_sites = stacked[..., places.sites] if stacked.shape[-1] > 1 else stacked
    own = (places.sites >= 0) & latest.known[:, places.sites]
    assert parts[0].dof is not None
    weights = np.where(own[:, None], at_sites, weights[..., None])
    return Forecast(weights, location, scale, parts[0].dof, model.spec.plan.roots)
