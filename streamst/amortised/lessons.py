"""Windows, simulated or real, labelled with the exact stack's quantiles."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from streamst.amortised.features import Inputs, inputs_of
from streamst.amortised.teacher import Teacher, Window
from streamst.maths.arrays import Array, Generator

# The rows of one window are much alike, so only this many are kept.
ROWS = 128


class Examples(NamedTuple):
    """In each window's own unit."""

    inputs: Inputs
    targets: Array  # (rows, 2, levels)
    sd: Array  # (rows, 2)

    def rows(self, chosen: Array) -> "Examples":
        return Examples(Inputs(*(each[chosen] for each in self.inputs)), self.targets[chosen], self.sd[chosen])


def joined(parts: Sequence[Examples]) -> Examples:
    inputs, targets, sd = zip(*parts, strict=True)
    return Examples(
        Inputs(*map(np.concatenate, zip(*inputs, strict=True))), np.concatenate(targets), np.concatenate(sd)
    )


def labelled(teacher: Teacher, window: Window, levels: Array, rng: Generator) -> Examples:
    inputs, unit = inputs_of(teacher, window)
    exact = [
        [np.vstack([each.moments()[1], each.quantiles(levels)]) for each in pair] for pair in teacher.forecast(window)
    ]
    table = np.moveaxis(np.array(exact) / unit[:, None, None, None], -1, 1).reshape(-1, 2, 1 + len(levels))
    table = table.astype(np.float32)
    return Examples(inputs, table[..., 1:], table[..., 0]).rows(rng.permutation(len(table))[:ROWS])


def simulated(teacher: Teacher, like: Window, rng: Generator) -> Window:
    """A window with a candidate, a Σ and a Θ of its own, of about the size of a real one.

    Half start from the real window's first field, since real fields seldom lie about zero as the prior has it.
    """
    q = like.values.shape[1]
    size = np.diff(like.values, axis=0).std((0, 2))
    size = np.where(size > 0, size, 1.0) * np.exp(rng.normal(-0.3, 0.6, q))
    mixing = rng.standard_normal((q, q + 2))
    mixing /= np.linalg.norm(mixing, axis=1, keepdims=True)
    root = size[:, None] * np.linalg.cholesky(mixing @ mixing.T)
    candidate = int(rng.integers(len(teacher.member.candidates)))
    return teacher.simulate(like, candidate, root, rng, like.values[0] * rng.integers(2))[0]
