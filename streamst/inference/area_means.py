"""The forecast of area means, from joint draws at a well-spread sample of each area's places."""

import numpy as np
from scipy.special import expit

from streamst.inference.dynbps.copula import Copula
from streamst.maths.arrays import Array, Generator
from streamst.maths.compiled import compiled
from streamst.maths.tiling import FEWEST, representatives
from streamst.online.forecast import Forecast

# The sample has at most so many places for an area, and about so many for all.
EACH, IN_ALL = 200, 1000
# Draws are made so many numbers at a time.
AT_ONCE = 5e6
# Each place's quantiles are tabulated at these logits.
LOGITS = np.linspace(-12.0, 12.0, 97)
# Against the past errors of an area's mean, the model's dependence counts for so many of them.
MODELLED = 4.0


def sample_size(places: int, areas: int) -> int:
    """The most places that are drawn."""
    return min(places, max(IN_ALL, FEWEST * areas))


def footprint(leads: int, variables: int, places: int, areas: int, draws: int) -> float:
    """About how many numbers are held at once."""
    drawn = sample_size(places, areas)
    each_lead = areas * (3 * draws + drawn) + drawn * len(LOGITS)
    return variables * (leads * each_lead + 2 * areas * places) + 8 * AT_ONCE


class AreaMeans:
    """The forecast of weighted means over areas. Its mean is exact, and its draws come from the places `picked`."""

    def __init__(self, stacked: Forecast, positions: Array, shares: Array) -> None:
        """`shares`, (q, areas, places), sum to one, or are NaN where an area does not have a variable."""
        q, areas, _ = shares.shape
        self.picked, weights = representatives(positions, np.nan_to_num(shares).reshape(q * areas, -1), EACH, IN_ALL)
        leads, some = len(stacked.location), stacked.at(self.picked)
        self.mean, self._roots = np.empty((leads, q, areas)), np.array(stacked.roots)
        self._weights = np.empty((leads, q, len(self.picked), areas))
        self._offset, self._tables = np.empty(self.mean.shape), np.empty((leads, q, len(self.picked), len(LOGITS)))
        self._sd = np.empty((leads, q, len(self.picked), 1))
        for lead, v in np.ndindex(leads, q):
            moments = stacked.marginal(lead, v).moments()
            mean, sd = (np.nan_to_num(each, posinf=1.0) for each in moments)
            own = weights[v * areas : (v + 1) * areas]
            # The sample may have missed the area's wildest places, or its calmest.
            typical = own @ sd[self.picked]
            own = own * np.divide(shares[v] @ sd, typical, out=np.ones(areas), where=typical > 0)[:, None]
            self.mean[lead, v], self._weights[lead, v] = shares[v] @ mean, own.T
            # One member's forecast may lack a part of an area.
            self.mean[lead, v, shares[v] @ np.isnan(moments[0]) > 0] = np.nan
            self._sd[lead, v, :, 0] = sd[self.picked]
            self._offset[lead, v] = self.mean[lead, v] - own @ mean[self.picked]
            self._tables[lead, v] = np.nan_to_num(some.marginal(lead, v).quantiles(expit(LOGITS)).T)

    def draws(self, uniforms: Copula, count: int, rng: Generator) -> Array:
        """Draws of the means, (count, leads, q, areas), from a copula at the places `picked`."""
        out, batch = np.empty((count, *self.mean.shape)), max(1, int(AT_ONCE / self._tables[..., 0].size))
        for start in range(0, count, batch):
            found = np.clip(uniforms(min(batch, count - start), rng), 1e-9, 1 - 1e-9)
            found = np.log(found / (1 - found)).reshape(len(found), -1)
            _look_up(self._tables.reshape(-1, len(LOGITS)), found)
            values = found.reshape(-1, *self._tables.shape[:3]).transpose(1, 2, 0, 3)
            out[start : start + batch] = (values @ self._weights).transpose(2, 0, 1, 3) + self._offset
        return self.widened(out, np.ones(()))

    def widened(self, draws: Array, factors: Array) -> Array:
        draws = self.mean + factors * (draws - self.mean)
        return np.where(self._roots[:, None] > 0, np.maximum(draws, 0.0), draws)

    def factors(self, draws: Array, anomalies: Array) -> Array:
        """What widens the draws, (leads, q, areas), until an area's places move together as much as they have.

        That is judged by the errors of damped persistence in the anomalies (periods, q, picked). One exponential
        kernel, fitted mostly to neighbours, can be far off at the scale of a basin or a planet.
        """
        out = np.ones(self.mean.shape)
        for lead, v in np.ndindex(min(len(out), len(anomalies) - 1), out.shape[1]):
            before, after = anomalies[: -lead - 1, v], anomalies[lead + 1 :, v]
            seen = np.isfinite(before + after)
            before, after = np.where(seen, before, 0.0), np.where(seen, after, 0.0)
            errors = after - before * (before * after).sum() / (np.square(before).sum() + 1e-300)
            errors /= np.sqrt(np.square(errors).sum(0) / np.maximum(seen.sum(0), 1)) + 1e-300
            loads = self._weights[lead, v] * self._sd[lead, v]
            as_one, variance = np.square(loads.sum(0)) + 1e-300, draws[:, lead, v].var(0)
            # Errors at a long lead overlap in time, and so count for less.
            cases, found = (np.square(each @ loads).sum(0) / as_one / (lead + 1) for each in (errors != 0, errors))
            coherence = np.minimum((found + MODELLED * variance / as_one) / (cases + MODELLED), 1.0)
            out[lead, v] = np.sqrt(np.divide(coherence * as_one, variance, out=out[lead, v], where=variance > 0))
        return out


@compiled(fastmath=True)
def _look_up(tables: Array, logits: Array) -> None:
    """In place, along straight lines between the table's values, and beyond its ends."""
    for draw in range(len(logits)):
        for cell in range(len(tables)):
            along = (logits[draw, cell] - LOGITS[0]) / (LOGITS[1] - LOGITS[0])
            node = min(max(int(along), 0), len(LOGITS) - 2)
            logits[draw, cell] = tables[cell, node] + (along - node) * (tables[cell, node + 1] - tables[cell, node])
