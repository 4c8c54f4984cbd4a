"""`amortise`: train a network on windows, simulated and real, that are labelled with the exact stack's quantiles."""

import logging
import os
from collections.abc import Callable, Mapping, Sequence
from importlib.util import find_spec
from itertools import count

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from streamst.amortised import gru
from streamst.amortised.features import Examples, Inputs, inputs_of
from streamst.amortised.network import Network, periods_until
from streamst.amortised.teacher import Teacher, Window, checked, spelled_out
from streamst.archives import Codes, ReadOptions, Sources, open_archive
from streamst.batch.protocol import Record
from streamst.engine import arguments
from streamst.engine.config import ConfigLike
from streamst.engine.resources import check_memory, check_model_fits, threads_for
from streamst.errors import InputError, option
from streamst.fields.calendar import PeriodLike
from streamst.maths.arrays import Array, Generator
from streamst.online.settings import MOST_SITES

QUANTILES = (0.025, 0.5, 0.975)
LONGEST_WINDOW = 120
# The archive's own windows are taken from this many of its latest periods.
RECENT = 1200
HELD_OUT = 0.1
# The rows of one window are much alike, so only this many are kept.
ROWS = 128

logger = logging.getLogger("streamst")


def amortise(
    archives: Sources,
    *,
    variables: Sequence[str] | None = None,
    select: Mapping[str, object] | None = None,
    aggregate: str | None = None,
    sites: str | os.PathLike[str] | None = None,
    dates: str | None = None,
    decimal: str | None = None,
    missing: Codes | None = None,
    columns: str | Sequence[str] | None = None,
    until: "PeriodLike | None" = None,
    config: ConfigLike = None,
    window: int = 10,
    quantiles: Sequence[float] = QUANTILES,
    simulations: int = 500,
    seed: int = 0,
    progress: Callable[[int, int], None] | None = None,
) -> Network:
    """Train a network to give the one-step quantiles that DYNBPS alone would give from the last `window` periods.

    It learns from simulations of the model at the archive's sites, and from some of the archive's own windows.
    """
    if not (find_spec("jax") and find_spec("optax")):
        raise InputError("training a network needs JAX and optax; install them with pip install 'streamst[amortised]'")
    length, levels = arguments.whole_number("window", window, 2, LONGEST_WINDOW), arguments.levels(quantiles)
    simulations = arguments.whole_number("simulations", simulations, 10)
    rng, given = arguments.generator(arguments.whole_number("seed", seed, 0)), checked(config)
    check_memory(simulations * ROWS * (45 * length + 60), "ask for fewer simulations or a shorter window")
    options = ReadOptions.of(select, aggregate, sites, dates, decimal, missing, columns)
    with open_archive(archives, variables, frequency=given.frequency, options=options) as archive:
        name, schema, periods = archive.name, archive.schema, periods_until(archive, until, length)
        schema.domain.require_places("a network")
        if schema.domain.size > MOST_SITES:
            raise InputError(f"{name} has {schema.domain.size:,} sites, and a network takes {MOST_SITES:,}; use fewer")
        check_model_fits(given, schema)
        settings, recent = spelled_out(given, archive, periods), periods[-RECENT:]
        record = Record.of(schema, recent, archive.fields(recent))
    teacher = Teacher(settings, schema, _covered(name, record, length))
    whole = np.isfinite(record.values[:, teacher.covered]).all((1, 2))
    starts = np.flatnonzero(sliding_window_view(whole, length).all(1))
    own = np.sort(rng.permutation(starts)[: simulations // 2])
    total, done, ascending = 2 * simulations + len(own), count(1), np.sort(levels)

    def advance() -> None:
        if progress:
            progress(next(done), total)

    def example(start: int, real: bool) -> Examples:
        found = teacher.window(record.first + start, record.values[start : start + length])
        advance()
        return _labelled(teacher, found if real else _simulated(teacher, found, rng), ascending, rng)

    with threads_for(int(teacher.covered.sum())):
        groups = {
            "simulations": [example(start, False) for start in rng.choice(starts, simulations).tolist()],
            "archive": [example(start, True) for start in own.tolist()],
        }
        held = {key: [each.pop() for _ in range(int(HELD_OUT * len(each)))] for key, each in groups.items()}
        from streamst.amortised.descent import descend

        training = _joined([*groups["simulations"], *groups["archive"]])
        weights = descend(training, simulations, rng, advance)
    errors = {key: _error(weights, _joined(each)) for key, each in held.items() if each}
    return Network(teacher, length, levels, weights, errors)


def _covered(name: str, record: Record, length: int) -> Array:
    """The sites with no gap in the latest window."""
    present = np.isfinite(record.values[-length:])
    covered = np.asarray(present.all((0, 2)))
    if not covered.any():
        raise InputError(
            f"{name}: no site has all of {', '.join(record.schema.names)} in each of the last {length} periods, and a "
            f"network takes no gaps; choose other variables with {option('variables')}, or other periods with "
            f"{option('window')} or {option('until')}"
        )
    if lost := int((present.any((0, 2)) & ~covered).sum()):
        logger.warning("the network leaves out the sites with gaps in the last %d periods: %d of them", length, lost)
    return covered


def _error(weights: Mapping[str, Array], examples: Examples) -> dict[str, float]:
    distance = (gru.quantiles(weights, examples.inputs) - examples.targets) / examples.sd[..., None]
    return dict(zip(("reading", "latent"), np.sqrt(np.square(distance).mean((0, 2))).tolist(), strict=True))


def _joined(parts: Sequence[Examples]) -> Examples:
    inputs, targets, sd = zip(*parts, strict=True)
    return Examples(
        Inputs(*map(np.concatenate, zip(*inputs, strict=True))), np.concatenate(targets), np.concatenate(sd)
    )


def _labelled(teacher: Teacher, window: Window, levels: Array, rng: Generator) -> Examples:
    inputs, unit = inputs_of(teacher, window)
    exact = [
        [np.vstack([each.moments()[1], each.quantiles(levels)]) for each in pair] for pair in teacher.forecast(window)
    ]
    table = np.moveaxis(np.array(exact) / unit[:, None, None, None], -1, 1).reshape(-1, 2, 1 + len(levels))
    table = table.astype(np.float32)
    return Examples(inputs, table[..., 1:], table[..., 0]).rows(rng.permutation(len(table))[:ROWS])


def _simulated(teacher: Teacher, like: Window, rng: Generator) -> Window:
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
