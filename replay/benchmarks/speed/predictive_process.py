"""The cost of an iteration of the dynamic predictive process, at the size of its paper's case study."""

import time
from collections.abc import Iterator

import numpy as np

import streamst
from replay.benchmarks.speed.timing import Figure
from streamst.archives import open_archive
from streamst.batch.predictive_process.job import prepare
from streamst.batch.protocol import Record, Request
from streamst.batch.settings import PredictiveProcessSettings


def iteration(unit: float, quick: bool) -> Iterator[Figure]:
    """All that a kept iteration does, with an intercept and an elevation."""
    sites, months, count = (60, 4, 2) if quick else (1530, 61, 30)
    rng = np.random.default_rng(0)
    fields = streamst.simulate(sites=sites, periods=months, variables=1, missing=0.16)
    fields = fields.assign_coords(elevation=(fields["lat"].dims, rng.gamma(2, 150, sites)))
    with open_archive(fields) as archive:
        periods = range(archive.periods[0], archive.periods[-1] + 1)
        record = Record.of(archive.schema, periods, archive.fields(periods))
    sampler = prepare(record, PredictiveProcessSettings(knots=25), Request()).sampler
    state = sampler.step(sampler.start(rng), rng, 0.0)
    started = time.process_time()
    for _ in range(count):
        sampler.draw(state := sampler.step(state, rng, None))
    seconds = (time.process_time() - started) / count
    yield Figure(f"predictive process, {sites:,} x {months}, 25 knots", seconds / unit, "Y", 0.6)
