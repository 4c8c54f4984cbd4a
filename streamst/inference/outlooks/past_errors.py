"""The stack's own past errors of some windows: how large they have been, and how they have varied together.

Joint draws are Gaussian with the rank correlation of those errors at this time of year. Each draw is a random
combination of past errors, so it keeps their dependence over leads, places and variables, as the Schaake shuffle of
Clark and others (2004) does, and any number of draws can be made.
"""

from collections import deque

import numpy as np
from scipy.special import ndtr, ndtri

from streamst.fields import Calendar
from streamst.inference.outlooks.windows import Windows
from streamst.maths.arrays import Array, Generator
from streamst.online.leads import OVERLAP_POWER

# What κ is taken to be before any error: from this correlation of successive periods, and of a region's places.
IN_TIME, IN_SPACE = {"monthly": 0.5, "daily": 0.75}, 0.55
# That is worth so many independent errors, and all the sites together are worth so many of one site's own.
PRIOR_CASES, POOLED_CASES = 2.0, 25.0
# The mean absolute value of the stack's Student t, over its sd.
MEAN_SIZE = 0.776
# A stream's first errors are mostly those of its seasonal cycle, and count for less until it is so many years old.
YOUNG_YEARS = 3.0
# An error counts as no more than this many times the sum of its parts' sds.
CLIP = 4.0
# Errors count for the dependence by a von Mises kernel in the time of year, and not at all below a weight.
# The kernel is wider in a stream of fewer periods than these, so that it still takes in about a hundred errors.
CONCENTRATION, LEAST_WEIGHT, AMPLE_PERIODS = 2.5, 0.1, 360
# A cell's record counts for as much as the dependence that is assumed without one after this many errors.
OWN_RECORD = 1.5
AT_ONCE = 4e6


class PastErrors:
    """The errors of the forecasts from the latest origins, each (windows, q, k) and over the sum of its parts' sds."""

    def __init__(
        self, windows: Windows, first_lead: int, calendar: Calendar, first: int, shape: tuple[int, ...]
    ) -> None:
        """`first` is the stream's first period, and `shape` is (q, k)."""
        self._first = first
        self._calendar, self._regional = calendar, windows.regions is not None
        self._errors: deque[tuple[int, Array]] = deque()
        self._sums = np.zeros((3, len(windows.starts), *shape))
        self._overlap = (windows.stops + first_lead - 1.0)[:, None, None] ** OVERLAP_POWER
        lengths, rho = windows.stops - windows.starts, IN_TIME[calendar.frequency]
        shares = (1 + rho) / (1 - rho) / lengths - 2 * rho * (1 - rho**lengths) / (lengths * (1 - rho)) ** 2
        self._prior = shares[:, None, None]
        if windows.regions is not None:
            own = np.square(windows.regions).sum(1) / np.square(windows.regions.sum(1))
            self._prior = self._prior * (own + (1 - own) * IN_SPACE)

    def __len__(self) -> int:
        return len(self._errors)

    def add(self, origin: int, errors: Array) -> None:
        self._errors.append((origin, kept := np.clip(errors, -CLIP, CLIP).astype(np.float32)))
        self._sums += self._terms(origin, kept)

    def forget_before(self, origin: int) -> None:
        while self._errors and self._errors[0][0] < origin:
            self._sums -= self._terms(*self._errors.popleft())

    def _terms(self, origin: int, errors: Array) -> Array:
        """The errors' weighted sizes, their weights, and their count."""
        weight = min((origin + 1 - self._first) / (YOUNG_YEARS * self._calendar.per_year), 1.0) ** 2
        seen = np.isfinite(errors)
        return np.array([weight * np.abs(np.where(seen, errors, 0), dtype=float), weight * seen, seen])

    def factor(self) -> Array:
        """κ, (windows, q, k), from the errors' mean size. It is a little larger while it rests on few of them."""
        sizes, weights, cases = self._sums / self._overlap
        sizes = sizes * np.divide(cases, weights, out=np.zeros(cases.shape), where=(cases > 0) & (weights > 0))
        # A region is alone in its kind, but sites lean on one another.
        sites = 1 if self._regional else np.maximum((cases > 1e-9).sum(-1, keepdims=True), 1)
        total, typical = (each if self._regional else each.sum(-1, keepdims=True) / sites for each in (sizes, cases))
        share = typical / (typical + PRIOR_CASES)
        pooled = ((total + 1e-9) / (typical + 1e-9) / MEAN_SIZE) ** share * self._prior ** ((1 - share) / 2)
        own = pooled if self._regional else (sizes / MEAN_SIZE + POOLED_CASES * pooled) / (cases + POOLED_CASES)
        # A scale that is estimated from n cases makes the variance n / (n - 2) times as large.
        return own * np.sqrt(1 + 2 / (typical + PRIOR_CASES))

    def scores(self, origin: int) -> tuple[Array, Array]:
        """The errors of this time of year as weighted normal scores, (cases, windows, q, k), whose squares sum to one
        in each cell; and how far each cell's record can be relied on, from 0 to 1."""
        weights = in_season(self._calendar, np.array([then for then, _ in self._errors], int), origin, self._first)
        errors = np.array([each for (_, each), weight in zip(self._errors, weights, strict=True) if weight], np.float32)
        errors, weights = errors.reshape(-1, *self._sums.shape[1:]), weights[weights > 0, None, None, None]
        seen = np.isfinite(errors)
        ranks = np.empty(errors.shape, np.float32)
        np.put_along_axis(ranks, errors.argsort(0), np.arange(len(errors), dtype=np.float32)[:, None, None, None], 0)
        count = seen.sum(0)
        scores = np.where(seen, ndtri(np.where(seen, (ranks + 0.5) / np.maximum(count, 1), 0.5)), 0) * np.sqrt(weights)
        norm = np.sqrt(np.square(scores).sum(0))
        # A cell that has missed most of the cases shares few with any other.
        share = np.minimum(2 * count / np.maximum(count.max(-1, keepdims=True), 1), 1.0)
        return (scores / np.where(norm > 0, norm, 1.0)).astype(np.float32), share * count / (count + OWN_RECORD) * (
            norm > 0
        )

    def uniforms(
        self, origin: int, others: Array | None, count: int, rng: Generator, shares: Array | float = 1.0
    ) -> Array:
        """Joint draws (count, windows, q, k) with uniform marginals, for a forecast from an origin.

        The past errors speak for these `shares` of each cell's variance. The rest, and what their record is too short
        for, comes from `others`, which are such draws too and are overwritten; or else it is independent.
        """
        scores, reliance = self.scores(origin)
        return coupled(
            scores, reliance * shares, rng.random((count, *reliance.shape)) if others is None else others, rng
        )


def coupled(scores: Array, shares: Array, uniforms: Array, rng: Generator) -> Array:
    """Joint draws, changed in place so that these shares of their variance have the dependence of some cases.

    The `scores` of the cases are along a first axis, and their squares sum to one in each cell.
    """
    flat = scores.reshape(len(scores), shares.size)
    for part in np.array_split(uniforms, int(uniforms.size / AT_ONCE) + 1):
        own = (rng.standard_normal((len(part), len(scores)), np.float32) @ flat).reshape(part.shape)
        part[:] = ndtr(np.sqrt(shares) * own + np.sqrt(1 - shares) * ndtri(np.clip(part, 1e-9, 1 - 1e-9)))
    return uniforms


def in_season(calendar: Calendar, origins: Array, origin: int, first: int) -> Array:
    """How much the errors from some origins count for the dependence at another, in a stream that began at `first`."""
    concentration = CONCENTRATION * min((origin + 1 - first) / AMPLE_PERIODS, 1.0)
    weights = np.exp(concentration * (np.cos(2 * np.pi * (origins - origin) / calendar.per_year) - 1))
    return weights * (weights >= LEAST_WEIGHT)
