"""Several seeded chains, side by side, each advanced a stretch at a time and saved, so that a killed fit can go on.

The draws do not depend on the number of workers, on where the stretches end, or on interruptions. Nothing is pickled.
"""

import json
import logging
import math
import os
import re
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, wait
from contextlib import suppress
from dataclasses import dataclass, fields, is_dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np
from filelock import FileLock, Timeout
from threadpoolctl import threadpool_limits

from streamst.batch.protocol import Chain, Draw, Run, Sampler, Stretch
from streamst.batch.settings import McmcSettings
from streamst.errors import InputError, WriteError
from streamst.maths.arrays import Array
from streamst.processes import Pool, cores

# For all the chains together. Past these, only evenly spaced draws are kept.
PARAMETER_BYTES, LATENT_BYTES = 384e6, 512e6
MOST_LATENT_DRAWS = 1000
# A kill costs about this much work. Large states get a second more for every so many numbers, since each is saved.
STRETCH_SECONDS, NUMBERS_A_SECOND = 4.0, 500_000
logger = logging.getLogger("streamst")
_OURS = re.compile(r"chain-\d+(-\d+)?\.npz(\.pending)?|chains\.lock")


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
    checkpoints: "Checkpoints | None" = None,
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


class Checkpoints:
    """Each stretch is written once, and then the chain's state replaces the last one.

    `fingerprint` stands for the data and the settings. Chains that were saved under another are not used.
    """

    def __init__(self, folder: Path, fingerprint: str) -> None:
        self._folder, self._fingerprint, self._lock = folder, fingerprint, FileLock(folder / "chains.lock")
        self._stretches: dict[int, int] = {}
        try:
            folder.mkdir(exist_ok=True)
            self._lock.acquire(timeout=0)
        except Timeout:
            raise InputError(f"{folder} is in use by another fit; wait for it, or choose another output") from None
        except OSError as error:
            raise InputError(f"{folder} cannot hold checkpoints ({error.strerror}); choose another path") from error

    def resume(self, index: int, fresh: Chain) -> tuple[Chain, list[Stretch]]:
        """The chain as it was saved, or else the fresh one."""
        if not (path := self._folder / f"chain-{index}.npz").exists():
            return fresh, []
        try:
            arrays = _read(path)
            fingerprint, generator, done, count = json.loads(str(arrays["about"]))
            if fingerprint != self._fingerprint:
                logger.warning("%s is from other data or settings, so that chain starts again", path)
                return fresh, []
            parts = (_read(self._folder / f"chain-{index}-{number}.npz") for number in range(count))
            stretches = [Stretch(_under("parameters", part), _under("latents", part)) for part in parts]
            state = _rebuilt(fresh.state, "state", arrays)
        except (OSError, BadZipFile, ValueError, KeyError, EOFError):
            logger.warning("%s or its draws are damaged, so that chain starts again", path)
            return fresh, []
        self._stretches[index] = count
        return Chain(state, generator, done, _under("sums", arrays)), stretches

    def save(self, index: int, chain: Chain, stretch: Stretch) -> None:
        count = self._stretches.get(index, 0)
        if stretch.parameters:
            kept = _named("parameters", stretch.parameters) | _named("latents", stretch.latents)
            self._write(f"chain-{index}-{count}.npz", kept)
            count = self._stretches[index] = count + 1
        about = json.dumps([self._fingerprint, chain.generator, chain.done, count])
        arrays = {"about": about, **dict(_leaves(chain.state, "state")), **_named("sums", chain.sums)}
        self._write(f"chain-{index}.npz", arrays)

    def close(self) -> None:
        self._lock.release()

    def _write(self, name: str, arrays: Mapping[str, Any]) -> None:
        pending = self._folder / f"{name}.pending"
        try:
            with pending.open("wb") as file:
                np.savez(file, **arrays)
                file.flush()
                os.fsync(file.fileno())
            pending.replace(self._folder / name)
        except OSError as error:
            raise WriteError(f"{pending} cannot be written ({error.strerror}); make room, and run it again") from error


def discard(folder: Path) -> None:
    """Remove the checkpoints, and their folder if nothing else is in it."""
    with suppress(OSError):
        for path in folder.iterdir():
            if _OURS.fullmatch(path.name):
                path.unlink()
        folder.rmdir()


def _read(path: Path) -> dict[str, Array]:
    with path.open("rb") as handle, np.load(handle, allow_pickle=False) as file:
        return dict(file)


def _named(prefix: str, arrays: Mapping[str, Array]) -> dict[str, Array]:
    return {f"{prefix}.{name}": values for name, values in arrays.items()}


def _under(prefix: str, arrays: Mapping[str, Array]) -> dict[str, Array]:
    return {name.partition(".")[2]: values for name, values in arrays.items() if name.startswith(f"{prefix}.")}


def _leaves(value: Any, name: str) -> Iterator[tuple[str, Any]]:
    if isinstance(value, tuple):
        for index, each in enumerate(value):
            yield from _leaves(each, f"{name}.{index}")
    elif is_dataclass(value):
        for part in fields(value):
            yield from _leaves(getattr(value, part.name), f"{name}.{part.name}")
    elif value is not None:
        yield name, value


def _rebuilt(like: Any, name: str, arrays: Mapping[str, Array]) -> Any:
    """A state with the structure of `like`, and the saved numbers."""
    if isinstance(like, tuple):
        return tuple(_rebuilt(each, f"{name}.{index}", arrays) for index, each in enumerate(like))
    if is_dataclass(like) and not isinstance(like, type):
        parts = (part.name for part in fields(like))
        return replace(like, **{part: _rebuilt(getattr(like, part), f"{name}.{part}", arrays) for part in parts})
    if like is None:
        return arrays.get(name)
    return arrays[name] if isinstance(like, np.ndarray) else arrays[name].item()
