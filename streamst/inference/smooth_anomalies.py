"""Smoothing of a stream with seasonal anomalies.

The anomalies are run through DYNBPS. Its mean and variance are then corrected: at each site by the leave-one-out
errors (`SiteBias`), and inside large gaps by the anomalies' own variance (`GapVariance`).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from streamst.inference.dynbps.smoothed_moments import SmoothedMoments, SmoothingRequest
from streamst.inference.dynbps.smoother import ForwardBackward, SmoothedPeriod
from streamst.inference.new_places import CycleKriging
from streamst.inference.smoothed import Components, Smoothed, pooled
from streamst.inference.subdomain import SpanAnomalies
from streamst.maths import kriging
from streamst.maths.arrays import Array
from streamst.maths.dynbps.filtering import signal
from streamst.maths.linear import correlated
from streamst.maths.regression import ridge
from streamst.online.covariates import harmonics
from streamst.online.cycle import standardise
from streamst.online.members.dynbps.member import sigma_diagonal

DOF = 9.0
PENALTY = 10.0
# The periods over which nearby errors are averaged.
MEMORIES = (4.0, 30.0)
# A site's, or a period's, own errors count for as much as all the others once it has this many.
OWN_ERRORS = 15.0


def smooth(
    anomalies: SpanAnomalies,
    choice: tuple[Array, Array],
    request: SmoothingRequest,
    budget: float,
    progress: Callable[[], None],
) -> Smoothed:
    """The smoothed field over a window, from its anomalies and `choice`, the candidates with their weights.

    The draws are left on the scale of the transforms.
    """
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
    moments = SmoothedMoments(run, replace(request, redraw=request.redraw and (lambda _: weights)), weights, unit)
    predicted, variances = np.zeros(anomalies.values.shape), np.ones(anomalies.values.shape)
    for groups in run.backward(span.start):
        moments.take(groups)
        time = groups[0].period - span.start
        predicted[time], variances[time] = _left_out(run, groups, anomalies.values[time], weights)
        progress()

    parts = Components.of(run, moments) if request.parts else None
    location, variance = pooled(weights, moments.mean, moments.variance)
    coherence, draws = (weights.T[..., None] * moments.coherence).sum(1), moments.draws
    seasons = model.preprocessor.seasons
    features = harmonics(model.spec.schema.calendar, np.array(span), seasons.order if seasons else 0)
    sigma = np.empty((len(member.candidates), q))
    for variables, group in zip(member.groups, run.last.groups, strict=True):
        sigma[:, variables] = sigma_diagonal(group)
    # One such factor for a whole path turns its normal deviations into Student t ones.
    tails = np.sqrt((DOF - 2) / request.rng.chisquare(DOF, (request.draws, 1)))
    location[:, ~subdomain.known.any(1)] = draws[:, :, ~subdomain.known.any(1)] = np.nan
    for v, kriged in krigings.items():
        known, sites, cycle, own = kriged.known, kriged.sites, cycles[v], kriged.sites >= 0
        values, guess = anomalies.values[:, v, known], predicted[:, v, known]
        found = site_bias(values - guess, guess, variances[:, v, known], features)
        gap = own & np.isnan(values[inside][:, sites])
        factor = np.where(own, found.of_site[sites], kriging.averaged(found.of_site, kriged.near))
        factor = factor * np.where(gap, subdomain.optimism[v, known][sites], 1.0)
        seen = np.isfinite(values)
        single = ((variances[:, v, known] * seen).sum(0) + 1e-9) / (seen.sum(0) + 1e-9)
        single = np.where(own, single[sites], kriging.averaged(single, kriged.near))
        gaps = GapVariance.of(values, weights[v], member.candidates[:, 2], member.noise, sigma[:, v])
        reads = variance[:, v] + (not request.noise) * weights[v] @ (member.noise * sigma[:, v])
        factor, slope = gaps.adjust(reads, single, factor * found.of_period[inside])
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
                scale = np.sqrt(moments.variance[time, moments.chosen[:, time, v], v])
                passing = weather[time] * standardise(draws[:, time, v], scale)
                draws[:, time, v] = location[time, v] + tails * (passing + (young + cycle.error)[time] * lasting)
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
        relative = np.where(seen, noise[..., None] / rest, (rows + noise)[:, None])
        variances[:, cells[0], cells[1]] = relative * sigma_diagonal(group)[..., None]
    return pooled(weights, means, variances)


@dataclass(frozen=True)
class SiteBias:
    """What sets each site apart from what its neighbours predict of it. Arrays are (periods, sites).

    A station has lasting errors that no spatial model explains: a seasonal cycle bent by its gaps, a move, a damped
    response. They are learned where it reported and applied where it did not.
    """

    offset: Array  # to add to the prediction
    of_site: Array  # (sites,), factors of the variance
    of_period: Array  # (periods, 1)
    absence: Array  # near 1 far from any of the site's values, and near 0 among them


def site_bias(errors: Array, predicted: Array, variance: Array, features: Array) -> SiteBias:
    """The bias shown by leave-one-out `errors`, NaN in gaps. `features` (periods, k) are the harmonics of the year."""
    from scipy.optimize import nnls

    seen = np.isfinite(errors)
    errors = np.where(seen, errors, 0.0)
    seasonal = _left_out_fit(errors, seen, predicted, np.c_[np.ones(len(features)), features])
    nearby = [_nearby((errors - seasonal) * seen, seen, memory) for memory in MEMORIES]
    # How far each can be believed is itself a regression over all the sites.
    guides = np.array([seasonal, *(mean for mean, _ in nearby)])
    scaled = guides[:, seen] / np.sqrt(variance[seen])
    gram = scaled @ scaled.T + np.eye(len(guides))
    factor = np.linalg.cholesky(gram)
    shares = nnls(factor.T, np.linalg.solve(factor, scaled @ (errors / np.sqrt(variance))[seen]))[0]
    offset = np.tensordot(shares, guides, 1)
    squares = seen * (errors - offset) ** 2 / variance
    pooled = (squares.sum() + 1) / (seen.sum() + 1)
    of_site = (squares.sum(0) + OWN_ERRORS * pooled) / (seen.sum(0) + OWN_ERRORS)
    of_period = ((squares / of_site).sum(1) + OWN_ERRORS) / (seen.sum(1) + OWN_ERRORS)
    return SiteBias(offset, of_site, of_period[:, None], 1 / (1 + nearby[-1][1]))


def _left_out_fit(errors: Array, seen: Array, predicted: Array, features: Array) -> Array:
    """Each site's ridge regression on the features and on its prediction, without the period's own error."""
    steps, k = features.shape
    pairs = (features[:, :, None] * features[:, None]).reshape(steps, -1)
    gram = np.empty((k + 1, k + 1, seen.shape[1]))
    gram[:k, :k] = (pairs.T @ seen).reshape(k, k, -1)
    gram[k, :k] = gram[:k, k] = features.T @ (seen * predicted)
    gram[k, k] = (seen * predicted**2).sum(0)
    moment = np.vstack([features.T @ errors, (errors * predicted).sum(0)])
    coefficients, inverse = ridge(gram, moment, np.array(PENALTY))
    fit = features @ coefficients[:k] + predicted * coefficients[k]
    of_prediction = predicted * (2 * features @ inverse[k, :k] + predicted * inverse[k, k])
    leverage = seen * (pairs @ inverse[:k, :k].reshape(k * k, -1) + of_prediction)
    return (fit - leverage * errors) / (1 - leverage)


def _nearby(errors: Array, seen: Array, memory: float) -> tuple[Array, Array]:
    """An exponentially weighted mean of the errors around each period, and their total weight.

    The next ones on each side are left out, since the smoother has already used them.
    """
    from scipy.ndimage import convolve1d

    lags = np.abs(np.arange(-int(4 * memory), int(4 * memory) + 1))
    kernel = np.where(lags > 1, np.exp(-lags / memory), 0.0)
    total, weight = (convolve1d(each, kernel, axis=0, mode="constant") for each in (errors, seen * 1.0))
    return total / (weight + 2.0), weight


@dataclass(frozen=True)
class GapVariance:
    """The error of the smoother inside large gaps, of which leaving single values out says nothing.

    Candidates are chosen, and Σ learned, mostly from the differences between neighbours, so their variance for a lost
    region or period can be far off. The anomalies give the true error at two more points, a whole period missing and
    nothing known at all, and the model's own variance says where between these a value lies.
    """

    modelled: tuple[float, float]  # a reading's variance with its whole period missing, and with nothing known
    found: tuple[float, float]
    slope: float  # how much of a guess from the periods on each side holds

    @classmethod
    def of(cls, anomalies: Array, weights: Array, rho: Array, noise: Array, sigma: Array) -> "GapVariance":
        """From one variable's anomalies (periods, sites), and each candidate's weight, ρ, noise and Σ."""
        between = weights @ (sigma * (1 / (1 + rho**2) + noise))
        unknown = max(weights @ (sigma * (1 / np.maximum(1 - rho**2, 0.01) + noise)), 1.001 * between)
        guess, truth = weights @ (rho / (1 + rho**2)) * (anomalies[:-2] + anomalies[2:]), anomalies[1:-1]
        seen = np.isfinite(guess + truth)
        # One case of unit variance on each side stands in for a record too short to say.
        total = (np.nansum(anomalies**2) + 1) / (np.isfinite(anomalies).sum() + 1)
        slope = float(np.clip((guess[seen] @ truth[seen]) / (guess[seen] @ guess[seen] + 1), 0.0, 1.5))
        left = (np.square(truth - slope * guess)[seen].sum() + 1) / (seen.sum() + 1)
        return cls((between, unknown), (left, max(total, left)), slope)

    def adjust(self, variance: Array, single: Array, factor: Array) -> tuple[Array, Array]:
        """Factors for the variance and the mean of readings whose model variance is `variance`.

        `single` is that variance for one value left out, and `factor` the one that holds there.
        """
        (between, unknown), (left, total) = self.modelled, self.found
        single = np.minimum(single, 0.9 * between)
        depth = np.clip((variance - single) / (between - single), 0.0, 1.0)
        beyond = np.clip((variance - between) / (unknown - between), 0.0, 1.0)
        found = (1 - depth) * factor * np.minimum(variance, single) + depth * left + beyond * (total - left)
        return found / variance, 1 + depth**2 * (self.slope - 1)
