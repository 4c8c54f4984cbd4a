"""An outside model's forecast, as a stream keeps it."""

from dataclasses import dataclass

import numpy as np

from streamst.maths.arrays import Array

# A forecast is kept until it falls due, so a stream's state grows with the sum of its leads.
LONGEST_LEAD = 366
# A run keeps the paths of at least and at most so many members, as far as they fit in so many values.
FEWEST_PATHS, MOST_PATHS, PATH_VALUES = 5, 50, 2_000_000
PATH_STEP = 1 / 24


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
    # (members, leads, variables, sites), int8: some members' departures from the mean, in PATH_STEP sds. They carry
    # the ensemble's dependence, and are 0 where it is not known.
    paths: Array | None = None

    def over(self, older: "Run | None") -> "Run":
        """This run with what it leaves out taken from an earlier copy, so that it may come in parts or be revised."""
        if older is None:
            return self
        leads, sites = np.union1d(self.leads, older.leads), max(self.mean.shape[2], older.mean.shape[2])
        mean, spread = np.full((2, len(leads), self.mean.shape[1], sites), np.nan, np.float32)
        count = max(0 if each.paths is None else len(each.paths) for each in (older, self))
        paths = np.zeros((count, *mean.shape), np.int8)
        for each in (older, self):
            part, given = np.s_[np.searchsorted(leads, each.leads), :, : each.mean.shape[2]], np.isfinite(each.mean)
            mean[part] = np.where(given, each.mean, mean[part])
            spread[part] = np.where(given, each.spread, spread[part])
            for index, path in enumerate(paths):
                own = each.paths[index] if each.paths is not None and index < len(each.paths) else 0
                path[part] = np.where(given, own, path[part])
        return Run(self.model, self.init, leads, mean, spread, paths if paths.any() else None)

    def only(self, leads: Array | slice, sites: slice) -> "Run":
        """The run at some of its leads, by their indices, and of its sites."""
        paths = None if self.paths is None else self.paths[:, leads][..., sites]
        parts = (each[leads][..., sites] for each in (self.mean, self.spread))
        return Run(self.model, self.init, self.leads[leads], next(parts), next(parts), paths)

    def arrays(self) -> dict[str, Array]:
        """Its arrays by name, as they are logged."""
        found = {"leads": self.leads.astype(np.int64), "mean": self.mean, "spread": self.spread}
        return found if self.paths is None else found | {"paths": self.paths}

    def same_as(self, other: "Run | None") -> bool:
        ours, theirs = self.arrays(), other.arrays() if other else {}
        return ours.keys() == theirs.keys() and all(np.array_equal(ours[key], theirs[key], True) for key in ours)


def as_paths(departures: Array) -> Array:
    """Departures from an ensemble's mean, in its sds, as `Run.paths` keeps them."""
    return np.rint(np.clip(np.nan_to_num(departures) / PATH_STEP, -127, 127)).astype(np.int8)
