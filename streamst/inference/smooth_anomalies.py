"""Smoothing of a stream with seasonal anomalies.

The anomalies are run through DYNBPS. Each site's quirks, and the spread, then come from its leave-one-out errors.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from streamst.inference import smoothing_errors
from streamst.inference.dynbps.smoothed_moments import SmoothedMoments, SmoothingRequest
from streamst.inference.dynbps.smoother import ForwardBackward, SmoothedPeriod
from streamst.inference.new_places import CycleKriging
from streamst.inference.smoothed import Components, Smoothed, pooled
from streamst.inference.smoothing_errors import GapVariance
from streamst.inference.smoothing_window import SpanAnomalies
from streamst.maths import kriging
from streamst.maths.arrays import Array
from streamst.maths.dynbps.filtering import signal
from streamst.maths.linear import correlated
from streamst.online.covariates import harmonics
from streamst.online.cycle import standardise
from streamst.online.members.dynbps.member import sigma_diagonal

DOF = 9.0


def smooth(
    anomalies: SpanAnomalies,
    choice: tuple[Array, Array],
    request: SmoothingRequest,
    budget: float,
    progress: Callable[[], None],
) -> Smoothed:
    """`choice` is the candidates and their weights. The draws are left on the scale of the transforms."""
    subdomain, model, span, window = anomalies.subdomain, anomalies.subdomain.model, anomalies.span, request.window
    inside, q = slice(window.start - span.start, window.stop - span.start), len(model.spec.variables)
    member, weights = replace(subdomain.dynbps, candidates=choice[0]), choice[1]
    run = anomalies.run(member, budget)
    run.forward()
    krigings = {v: CycleKriging(subdomain, v, request.places) for v in np.flatnonzero(subdomain.known.any(1)).tolist()}
    cycles = {variable: each.at(anomalies.cycle[inside]) for variable, each in krigings.items()}
    unit = np.ones((len(window), q, len(request.places)))
    for variable, cycle in cycles.items():
        unit[:, variable] = cycle.sd
    reading = SmoothedMoments(run, replace(request, redraw=request.redraw and (lambda _: weights)), weights, unit)
    predicted, variances = np.zeros(anomalies.values.shape), np.ones(anomalies.values.shape)
    for groups in run.backward(span.start):
        reading.take(groups)
        time = groups[0].period - span.start
        predicted[time], variances[time] = _left_out(run, groups, anomalies.values[time], weights)
        progress()

    parts = Components.of(run, reading) if request.parts else None
    location, variance = pooled(weights, reading.mean, reading.variance)
    coherence, draws = (weights.T[..., None] * reading.coherence).sum(1), reading.draws
    features = harmonics(
        model.spec.schema.calendar,
        np.array(span),
        model.preprocessor.seasons.order if model.preprocessor.seasons else 0,
    )
    sigma = np.empty((len(member.candidates), q))
    for variables, group in zip(member.groups, run.last.groups, strict=True):
        sigma[:, variables] = sigma_diagonal(group)
    # One such factor for a whole path turns its normal deviations into Student t ones.
    tails = np.sqrt((DOF - 2) / request.rng.chisquare(DOF, (request.draws, 1)))
    location[:, ~subdomain.known.any(1)] = draws[:, :, ~subdomain.known.any(1)] = np.nan
    for v, kriged in krigings.items():
        known, sites, cycle, own = kriged.known, kriged.sites, cycles[v], kriged.sites >= 0
        values, guess = anomalies.values[:, v, known], predicted[:, v, known]
        found = smoothing_errors.learn(values - guess, guess, variances[:, v, known], features)
        gap = own & np.isnan(values[inside][:, sites])
        factor = np.where(own, found.of_site[sites], kriging.averaged(found.of_site, kriged.near))
        factor = factor * np.where(gap, subdomain.optimism[v, known][sites], 1.0)
        seen = np.isfinite(values)
        single = ((variances[:, v, known] * seen).sum(0) + 1e-9) / (seen.sum(0) + 1e-9)
        single = np.where(own, single[sites], kriging.averaged(single, kriged.near))
        holes = GapVariance.of(values, weights[v], member.candidates[:, 2], member.noise, sigma[:, v])
        reads = variance[:, v] + (not request.noise) * weights[v] @ (member.noise * sigma[:, v])
        factor, slope = holes.adjust(reads, single, factor * found.of_period[inside])
        weather = cycle.sd * np.sqrt(variance[:, v] * factor)
        unshared = (anomalies.cycle.leverage[inside, v] * subdomain.unshared[v])[:, known]
        young = cycle.sd * np.sqrt(gap * (unshared * found.absence[inside])[:, sites])
        location[:, v] = cycle.mean + cycle.sd * (slope * location[:, v] + gap * found.offset[inside][:, sites])
        variance[:, v] = weather**2 + young**2 + cycle.error**2
        if request.regions is not None:
            sums = request.regions
            total = coherence[:, v] * np.square(weather @ sums.T) + young**2 @ np.square(sums).T
            total += np.square((cycle.error[:, None] * sums) @ kriged.error_root.T).sum(-1)
            coherence[:, v] = total / (np.square(np.sqrt(variance[:, v]) @ sums.T) + 1e-300)
        if request.draws:
            lasting = correlated(kriged.error_root, request.draws, request.rng)
            lasting[:, own] = request.rng.standard_normal((request.draws, int(own.sum())))
            for time in range(len(window)):
                scale = np.sqrt(reading.variance[time, reading.chosen[:, time, v], v])
                deviation = (
                    weather[time] * standardise(draws[:, time, v], scale) + (young + cycle.error)[time] * lasting
                )
                draws[:, time, v] = location[time, v] + tails * deviation
    scale = np.sqrt(variance * (DOF - 2) / DOF)
    shape = (np.ones((q, 1)), location[:, None], scale[:, None], np.full(q, DOF), model.spec.plan.roots)
    return Smoothed(*shape, coherence[:, None], draws, parts)


def _left_out(run: ForwardBackward, groups: list[SmoothedPeriod], values: Array, weights: Array) -> tuple[Array, Array]:
    """The mean and variance (q, n) of each reading given all the others, in closed form from the smoothed signal."""
    noise = run.member.noise[:, None]
    means, variances = np.zeros((len(noise), *values.shape)), np.ones((len(noise), *values.shape))
    for variables, group, smoothed in zip(run.member.groups, run.last.groups, groups, strict=True):
        cells, design = np.ix_(variables, np.flatnonzero(group.active)), smoothed.design[:, group.active]
        mean = np.concatenate([signal(batch.mean, design) for batch in smoothed.batches])
        pairs = zip(smoothed.dynamics, smoothed.batches, strict=True)
        rows = np.concatenate([batch.covariance.blocks(dynamics).signal(design) for dynamics, batch in pairs])
        seen = np.isfinite(values[cells])
        rest = np.where(seen, np.maximum(1 - rows / noise, 1e-9)[:, None], 1.0)
        means[:, cells[0], cells[1]] = np.where(seen, values[cells] - (values[cells] - mean) / rest, mean)
        variances[:, cells[0], cells[1]] = (
            np.where(seen, noise[..., None] / rest, (rows + noise)[:, None]) * sigma_diagonal(group)[..., None]
        )
    return pooled(weights, means, variances)
