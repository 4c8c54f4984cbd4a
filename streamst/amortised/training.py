"""`amortise`: a network for the sites, variables and config of an archive."""

import logging
import os
from collections.abc import Callable, Mapping, Sequence
from importlib.util import find_spec
from itertools import count

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from streamst.amortised import gru
from streamst.amortised.lessons import ROWS, Examples, joined, labelled, simulated
from streamst.amortised.network import Network
from streamst.amortised.reading import periods_until
from streamst.amortised.settings import checked, spelled_out
from streamst.amortised.teacher import Teacher
from streamst.archives import ReadOptions, Sources, open_archive
from streamst.batch.record import Record
from streamst.engine.config import ConfigLike
from streamst.engine.queries import arguments
from streamst.engine.resources import check_memory, check_model_fits, threads_for
from streamst.errors import InputError
from streamst.maths.arrays import Array
from streamst.online.settings import MOST_SITES

QUANTILES = (0.025, 0.5, 0.975)
LONGEST_WINDOW = 120
# The archive's own windows are taken from this many of its latest periods.
RECENT = 1200
HELD_OUT = 0.1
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
    until: str | None = None,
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
    options = ReadOptions.of(select, aggregate, sites, dates, decimal)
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
        return labelled(teacher, found if real else simulated(teacher, found, rng), ascending, rng)

    with threads_for(int(teacher.covered.sum())):
        groups = {
            "simulations": [example(start, False) for start in rng.choice(starts, simulations).tolist()],
            "archive": [example(start, True) for start in own.tolist()],
        }
        held = {key: [each.pop() for _ in range(int(HELD_OUT * len(each)))] for key, each in groups.items()}
        from streamst.amortised.descent import descend

        training = joined([*groups["simulations"], *groups["archive"]])
        weights = descend(training, simulations, rng, advance)
    errors = {key: _error(weights, joined(each)) for key, each in held.items() if each}
    return Network(teacher, length, levels, weights, errors)


def _covered(name: str, record: Record, length: int) -> Array:
    """The sites with no gap in the latest window."""
    present = np.isfinite(record.values[-length:])
    covered = np.asarray(present.all((0, 2)))
    if not covered.any():
        raise InputError(
            f"{name}: no site has all of {', '.join(record.schema.names)} in each of the last {length} periods, and a "
            "network takes no gaps; choose other variables with --var, or other periods with --window or --until"
        )
    if lost := int((present.any((0, 2)) & ~covered).sum()):
        logger.warning("the network leaves out the sites with gaps in the last %d periods: %d of them", length, lost)
    return covered


def _error(weights: Mapping[str, Array], examples: Examples) -> dict[str, float]:
    distance = (gru.quantiles(weights, examples.inputs) - examples.targets) / examples.sd[..., None]
    return dict(zip(("reading", "latent"), np.sqrt(np.square(distance).mean((0, 2))).tolist(), strict=True))
