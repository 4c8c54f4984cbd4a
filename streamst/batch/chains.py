"""Several seeded chains, side by side, each advanced a stretch at a time.

The draws do not depend on the number of workers, on where the stretches end, or on interruptions.
"""

import math
import time
from collections.abc import Callable, Mapping
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, wait
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from streamst.batch.checkpoints import Checkpoints
from streamst.batch.sampler import Chain, Draw, Run, Sampler, Stretch
from streamst.batch.settings import McmcSettings
from streamst.errors import WriteError
from streamst.maths.arrays import Array
from streamst.processes import Pool, cores

# For all the chains together. Past these, only evenly spaced draws are kept.
PARAMETER_BYTES, LATENT_BYTES = 384e6, 512e6
MOST_LATENT_DRAWS = 1000
# A kill costs about this much work. Large states get a second more for every so many numbers, since each is saved.
STRETCH_SECONDS, NUMBERS_A_SECOND = 4.0, 500_000


@dataclass(frozen=True)
class Schedule:
    warmup: int
    draws: int
    every: int  # the parameters of one draw in so many are kept
    latent_every: int  # a multiple of that

    @classmethod
    def within_memory(cls, warmup: int, draws: int, chains: int, sample: Draw) -> "Schedule":
        parameters, latents = (sum(map(np.size, each.values())) for each in (sample.parameters, sample.latents))
        every = max(min(math.ceil(chains * draws * 8 * parameters / PARAMETER_BYTES), draws // 4), 1)
        fewer = min(LATENT_BYTES / max(4 * latents, 1), MOST_LATENT_DRAWS)
        return cls(warmup, draws, every, every * min(math.ceil(chains * draws / fewer / every), draws // every))

    @property
    def length(self) -> int:
        return self.warmup + self.draws


def begin(sampler: Sampler, seed: int, index: int) -> Chain:
    rng = np.random.default_rng([seed, index])
    state = sampler.start(rng)
    return Chain(state, dict(rng.bit_generator.state))


def advance(sampler: Sampler, schedule: Schedule, chain: Chain, seconds: float) -> tuple[Chain, Stretch]:
    """At least one iteration, and more until the time is up or the chain is whole."""
    rng, until = np.random.default_rng(0), time.monotonic() + seconds
    rng.bit_generator.state = chain.generator
    state, done, sums = chain.state, chain.done, {name: total.copy() for name, total in chain.sums.items()}
    parameters: list[Mapping[str, Array]] = []
    latents: list[Mapping[str, Array]] = []
    while done < schedule.length and (done == chain.done or time.monotonic() < until):
        state = sampler.step(state, rng, done / schedule.warmup if done < schedule.warmup else None)
        done += 1
        if (number := done - schedule.warmup) > 0:
            draw = sampler.draw(state)
            for name, value in draw.averaged.items():
                total = sums[name] if name in sums else sums.setdefault(name, np.zeros(np.shape(value)))
                total += value
            if number % schedule.every == 0:
                parameters.append({name: np.array(value, float) for name, value in draw.parameters.items()})
            if number % schedule.latent_every == 0:
                latents.append({name: np.array(value, np.float32) for name, value in draw.latents.items()})
    return Chain(state, dict(rng.bit_generator.state), done, sums), Stretch(_stacked(parameters), _stacked(latents))


def _stacked(draws: list[Mapping[str, Array]]) -> dict[str, Array]:
    return {name: np.array([draw[name] for draw in draws]) for name in (draws[0] if draws else ())}


def run_chains(
    sampler: Sampler,
    settings: McmcSettings,
    lengths: tuple[int, int],
    workers: int | Executor | None = None,
    checkpoints: Checkpoints | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Run:
    """`lengths` are the warm-up and the draws where the settings leave them open. One worker is this process."""
    with threadpool_limits(1):
        chains = [begin(sampler, settings.seed, index) for index in range(settings.chains)]
        sample = sampler.draw(chains[0].state)
        warmup = lengths[0] if settings.warmup is None else settings.warmup
        schedule = Schedule.within_memory(warmup, settings.draws or lengths[1], len(chains), sample)
        kept = _Kept(schedule, len(chains))
        if checkpoints:
            for index, fresh in enumerate(chains):
                chains[index], earlier = checkpoints.resume(index, fresh)
                while earlier:
                    kept.add(index, earlier.pop(0))
        size = sum(np.size(each) for part in (sample.latents, sample.averaged) for each in part.values())
        onward = partial(advance, sampler, schedule, seconds=STRETCH_SECONDS + size / NUMBERS_A_SECOND)

        def take(index: int, chain: Chain, stretch: Stretch) -> None:
            chains[index] = chain
            kept.add(index, stretch)
            if checkpoints:
                checkpoints.save(index, chain, stretch)
            if progress:
                progress(sum(each.done for each in chains), len(chains) * schedule.length)

        if isinstance(workers, Executor):
            _side_by_side(workers, onward, chains, schedule.length, take)
        elif (workers := min(workers or cores(), sum(each.done < schedule.length for each in chains))) > 1:
            with Pool(workers) as executor:
                _side_by_side(executor, onward, chains, schedule.length, take)
        for index in range(len(chains)):
            while chains[index].done < schedule.length:
                take(index, *onward(chains[index]))
    count = len(chains) * schedule.draws
    return kept.run({name: sum(each.sums[name] / count for each in chains) for name in chains[0].sums})


def _side_by_side(
    executor: Executor,
    onward: Callable[[Chain], tuple[Chain, Stretch]],
    chains: list[Chain],
    length: int,
    take: Callable[[int, Chain, Stretch], None],
) -> None:
    try:
        running = {executor.submit(onward, each): index for index, each in enumerate(chains) if each.done < length}
        while running:
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                index, (chain, stretch) = running.pop(future), future.result()
                if chain.done < length:
                    running[executor.submit(onward, chain)] = index
                take(index, chain, stretch)
    except BrokenExecutor as error:
        raise WriteError(
            "a chain's process died, perhaps for lack of memory; run the fit again, with fewer workers"
        ) from error


class _Kept:
    """Draws go straight to their places, so that they are never held twice."""

    def __init__(self, schedule: Schedule, chains: int) -> None:
        self._schedule, self._filled = schedule, np.zeros((2, chains), int)
        self._shapes = [(chains, schedule.draws // every) for every in (schedule.every, schedule.latent_every)]
        self._arrays: tuple[dict[str, Array], dict[str, Array]] = ({}, {})

    def add(self, index: int, stretch: Stretch) -> None:
        for kind, part in enumerate((stretch.parameters, stretch.latents)):
            arrays, start = self._arrays[kind], self._filled[kind, index]
            for name, values in part.items():
                if name not in arrays:
                    arrays[name] = np.empty((*self._shapes[kind], *values.shape[1:]), values.dtype)
                arrays[name][index, start : start + len(values)] = values
                self._filled[kind, index] = start + len(values)

    def run(self, means: Mapping[str, Any]) -> Run:
        (parameters, latents), stride = self._arrays, self._schedule.latent_every // self._schedule.every
        beside = {name: values[:, stride - 1 :: stride] for name, values in parameters.items()}
        return Run(parameters, _pooled(latents), _pooled(beside), means)


def _pooled(arrays: Mapping[str, Array]) -> dict[str, Array]:
    return {name: each.reshape(each.shape[0] * each.shape[1], *each.shape[2:]) for name, each in arrays.items()}
