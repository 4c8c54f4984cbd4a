"""A field against its seasonal cycle, cell by cell. Arrays are (q, n), and NaN is a gap or a cycle that is unknown."""

import numpy as np

from streamst.maths.arrays import Array
from streamst.maths.compiled import compiled
from streamst.maths.student import moments_below

# A wild value, or an eruption, counts for no more than so many sds once the variability is known.
WILD = 3.5
# A product of two anomalies counts for no more than this in their autocorrelation.
LARGEST_PRODUCT = 25.0
# A cell is established once it has this share of a year of values, or of the longest record if that is shorter.
ESTABLISHED = 0.45
MOST_LEVERAGE = 100.0


@compiled(inline=True)
def _over(value: float, scale: float) -> float:
    """value / scale, or zero where nothing has ever varied. NaN stays NaN."""
    return value / (scale if scale > 0 else np.inf)


@compiled
def against_cycle(
    values: Array, floored: Array, mean: Array, sd: Array, leverage: Array, varied: Array
) -> tuple[Array, Array, Array, Array, Array, Array]:
    """The anomalies of a field, in whose `floored` rows (q,) a zero is censored. The results are

    latent        the values, with each censored zero replaced by what is expected below it
    variance      of that expectation
    anomaly       (latent − mean) / sd
    weight        1 / (1 + leverage); 0 in a gap, and at a cell that has still never varied
    floor         a censored zero as an anomaly, and NaN elsewhere
    loss_weight   sd over its mean among the cells that have weight: users count errors in their own units
    """
    latent, variance, anomaly = np.empty(values.shape), np.zeros(values.shape), np.empty(values.shape)
    weight, floor, loss_weight = np.empty(values.shape), np.empty(values.shape), np.empty(values.shape)
    for v in range(len(values)):
        count, total = 0, 0.0
        for site in range(values.shape[1]):
            value, centre, scale = values[v, site], mean[v, site], sd[v, site]
            censored = floored[v] and value == 0
            if censored:
                width = scale * np.sqrt(1 + min(leverage[v, site], 1.0))
                if centre < 1e3 * width:
                    first, second = moments_below(_over(-centre, width))
                    value, variance[v, site] = centre + width * first, width * width * (second - first * first)
            # A cell that has never varied has no scale to score an error by.
            counts = np.isfinite(value + centre) and (varied[v, site] or value != centre or variance[v, site] > 0)
            latent[v, site], anomaly[v, site] = value, _over(value - centre, scale)
            weight[v, site] = counts / (1 + leverage[v, site])
            floor[v, site] = _over(-centre, scale) if censored and counts else np.nan
            loss_weight[v, site] = scale * counts
            count += counts
            total += scale * counts
        for site in range(values.shape[1]):
            loss_weight[v, site] = _over(loss_weight[v, site] * count, total)
    return latent, variance, anomaly, weight, floor, loss_weight


@compiled
def clipped_errors(
    values: Array, centre: Array, mean: Array, sd: Array, leverage: Array, known: Array, least: Array, previous: Array
) -> tuple[Array, Array, Array, Array, Array]:
    """What a cycle learns from a field. Cells whose variability is `known` are clipped, by a variance of `least`, (q,),
    or more. `centre` is the mean with any shift that is under way, and `previous` is the last field's `anomaly`.

        clipped   the values, within WILD sds of the mean
        error     values − centre, within as much of zero, and zero in a gap
        weight    1 / (1 + leverage), and zero in a gap
        anomaly   weight · error / sd
        lagged    (2, q): over the cells with both anomalies, the means of their product and of their mean square
    """
    clipped, error, weight = np.empty(values.shape), np.empty(values.shape), np.empty(values.shape)
    anomaly, lagged = np.empty(values.shape), np.empty((2, len(values)))
    for v in range(len(values)):
        pairs, product, square = 0, 0.0, 0.0
        for site in range(values.shape[1]):
            value, scored = values[v, site], np.isfinite(values[v, site] + mean[v, site])
            reach = WILD * np.sqrt(max(sd[v, site] ** 2, least[v]) * (1 + leverage[v, site]))
            reach = reach if known[v, site] and reach > 0 else np.inf
            miss = value - mean[v, site]
            clipped[v, site] = mean[v, site] + np.copysign(reach, miss) if abs(miss) > reach else value
            error[v, site] = min(max(value - centre[v, site], -reach), reach) if scored else 0.0
            weight[v, site] = scored / (1 + leverage[v, site])
            now = anomaly[v, site] = weight[v, site] * _over(error[v, site], sd[v, site]) if scored else np.nan
            before = previous[v, site]
            if np.isfinite(now * before):
                pairs += 1
                product += min(now * before, LARGEST_PRODUCT)
                square += min((now * now + before * before) / 2, LARGEST_PRODUCT)
        lagged[0, v], lagged[1, v] = product / max(pairs, 1), square / max(pairs, 1)
    return clipped, error, weight, anomaly, lagged


@compiled
def far_out(values: Array, mean: Array, sd: Array, leverage: Array, count: Array, least: float, sds: float) -> Array:
    """A mask of the values so many predictive sds from the mean, among the cells with a `count` of `least` or more."""
    far = np.empty(values.shape, np.bool_)
    for v in range(len(values)):
        for site in range(values.shape[1]):
            reach = sds * sd[v, site] * np.sqrt(1 + leverage[v, site])
            far[v, site] = abs(values[v, site] - mean[v, site]) > reach and count[v, site] >= least
    return far


@compiled
def established_anomalies(values: Array, mean: Array, sd: Array, count: Array, per_year: float, bound: float) -> Array:
    """Anomalies within a bound. They are NaN at cells that have only just joined older ones, where they mean little."""
    out = np.empty(values.shape)
    for v in range(len(values)):
        longest = 0.0
        for site in range(values.shape[1]):
            longest = max(longest, count[v, site])
        for site in range(values.shape[1]):
            anomaly = _over(values[v, site] - mean[v, site], sd[v, site])
            established = count[v, site] >= ESTABLISHED * min(longest, per_year) and not np.isnan(anomaly)
            out[v, site] = min(max(anomaly, -bound), bound) if established else np.nan
    return out


@compiled
def cases(values: Array, first: Array, error: Array, weight: Array, unsure: Array) -> tuple[Array, Array, Array, Array]:
    """What a field adds to a cycle's sums: each cell's first value; 1 where there is a value; the value about the
    first; and the squared error, with the variance `unsure` of a censored value, times the squared weight."""
    shape = values.shape
    origin, seen, about, square = np.empty(shape), np.empty(shape), np.empty(shape), np.empty(shape)
    for v in range(len(values)):
        for site in range(values.shape[1]):
            value = values[v, site]
            origin[v, site] = value if np.isnan(first[v, site]) else first[v, site]
            seen[v, site] = np.isfinite(value)
            about[v, site] = value - origin[v, site] if np.isfinite(value) else 0.0
            square[v, site] = weight[v, site] ** 2 * (error[v, site] ** 2 + unsure[v, site])
    return origin, seen, about, square


@compiled(fastmath={"contract"})
def faded_plus(sums: Array, forgetting: float, terms: Array, values: Array) -> Array:
    """forgetting · sums, (·, q, n), plus each of the terms times the values. It keeps the precision of the sums."""
    out = np.empty_like(sums)
    for row in range(len(sums)):
        term = terms[row]
        for v in range(len(values)):
            for site in range(values.shape[1]):
                out[row, v, site] = forgetting * sums[row, v, site] + term * values[v, site]
    return out


@compiled(fastmath={"contract"})
def _combination(terms: Array, coefficients: Array, out: Array) -> None:
    """Fill in the sum of the terms, (k,), times their coefficients, (k, cells)."""
    for cell in range(len(out)):
        out[cell] = 0.0
    for row in range(len(terms)):
        term = terms[row]
        for cell in range(len(out)):
            out[cell] += term * coefficients[row, cell]


@compiled
def cycle_at(
    rows: Array, terms: tuple[Array, Array, Array], fitted: tuple[Array, ...], leaning: float
) -> tuple[Array, Array, Array]:
    """The mean, sd and leverage, (rows, q, n), at some rows of the tables of features, their products and the kernel.

    mean      first + features · coefficients
    sd²       (kernel · squares + leaning × level) / (kernel · weights + leaning)
    leverage  |products · its own coefficients|, up to MOST_LEVERAGE
    """
    (features, products, kernel), (first, coefficients, of_leverage, level, squares, weights) = terms, fitted
    shape, cells = (len(rows), *first.shape), first.size
    mean, sd, leverage = np.empty((len(rows), cells)), np.empty((len(rows), cells)), np.empty((len(rows), cells))
    origin, annual, count = first.reshape(cells), level.reshape(cells), np.empty(cells)
    for index, row in enumerate(rows):
        _combination(features[row], coefficients.reshape(len(coefficients), cells), mean[index])
        _combination(products[row], of_leverage.reshape(len(of_leverage), cells), leverage[index])
        _combination(kernel[row], squares.reshape(len(squares), cells), sd[index])
        _combination(kernel[row], weights.reshape(len(weights), cells), count)
        for cell in range(cells):
            mean[index, cell] += origin[cell]
            sd[index, cell] = np.sqrt((sd[index, cell] + leaning * annual[cell]) / (count[cell] + leaning))
            leverage[index, cell] = min(abs(leverage[index, cell]), MOST_LEVERAGE)
    return mean.reshape(shape), sd.reshape(shape), leverage.reshape(shape)
