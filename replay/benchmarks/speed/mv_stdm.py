"""The cost of MV-STDM at the size of its paper's application, which reports 122 s an iteration."""

import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from replay.benchmarks.speed.timing import Figure, cost_of
from replay.studies.mv_stdm.simulation import simulate
from streamst.archives import open_archive
from streamst.batch.mv_stdm.job import prepare
from streamst.batch.protocol import Record, Request
from streamst.batch.settings import MvStdmSettings


def iterations(unit: float, quick: bool) -> Iterator[Figure]:
    shape, periods, nodes, count = ((4, 8), 6, 12, 1) if quick else ((24, 48), 144, 162, 10)
    for missing in (0.0, 0.1):
        with open_archive(simulate(shape, periods, 3, nodes, missing=missing)) as archive:
            span = range(archive.periods[0], archive.periods[-1] + 1)
            record = Record.of(archive.schema, span, archive.fields(span))
        sampler = prepare(record, MvStdmSettings(nodes=nodes, standardise=False), Request()).sampler
        state = sampler.start(rng := np.random.default_rng(0))
        for index in range(2 * count):
            state = sampler.step(state, rng, index / (2 * count))
        started = time.process_time()
        for _ in range(count):
            sampler.draw(state := sampler.step(state, rng, None))
        seconds = (time.process_time() - started) / count
        yield Figure(f"mv-stdm, K = {nodes}, {missing:.0%} gaps: an iteration", seconds / unit, "Y", 1.2)


def measure(unit: float, quick: bool) -> Iterator[Figure]:
    """The fit keeps 1,000 draws of the states, which is the most that any fit keeps."""
    yield from iterations(unit, quick)
    if quick:
        return
    with tempfile.TemporaryDirectory() as folder:
        simulate(nodes=162).to_netcdf(archive := Path(folder) / "fields.nc")
        keys = ("mcmc.warmup=20", "mcmc.draws=250", "mv_stdm.standardise=false")
        options = [word for key in keys for word in ("--set", key)]
        cost = cost_of("fit", "mv-stdm", archive, *options, "--workers", 1, "-o", Path(folder) / "fit.nc")
    yield Figure("mv-stdm, K = 162: a fit's memory", cost.megabytes, "MB", 2000)
