"""An outside model's forecast, as a stream keeps it."""

from dataclasses import dataclass

import numpy as np

from streamst.maths.arrays import Array

# A forecast is kept until it falls due, so a stream's state grows with the sum of its leads.
LONGEST_LEAD = 366


@dataclass(frozen=True, eq=False)
class Run:
    """One run of a weather or seasonal model, on the stream's sites and in its units.

    A value is for the period `init + lead`, and could be had once the field of `init` was in. An ensemble is kept as
    its mean and sd. For an amount such as rain they are taken of the square roots, and the mean is then squared.
    """

    model: str
    init: int
    leads: Array  # ascending whole numbers, from 1 or later
    mean: Array  # (leads, the schema's variables, sites), float32; NaN where the run says nothing
    spread: Array  # the same, and 0 for a single run

    def over(self, older: "Run | None") -> "Run":
        """This run with what it leaves out taken from an earlier copy, so that it may come in parts or be revised."""
        if older is None:
            return self
        leads, sites = np.union1d(self.leads, older.leads), max(self.mean.shape[2], older.mean.shape[2])
        mean, spread = np.full((2, len(leads), self.mean.shape[1], sites), np.nan, np.float32)
        for each in (older, self):
            part, given = np.s_[np.searchsorted(leads, each.leads), :, : each.mean.shape[2]], np.isfinite(each.mean)
            mean[part] = np.where(given, each.mean, mean[part])
            spread[part] = np.where(given, each.spread, spread[part])
        return Run(self.model, self.init, leads, mean, spread)

    def same_as(self, other: "Run | None") -> bool:
        return other is not None and all(
            np.array_equal(getattr(self, name), getattr(other, name), equal_nan=True)
            for name in ("leads", "mean", "spread")
        )
