"""Work on a Dask cluster: connecting to one, and stepping tiles on its workers.

The tiles' bases and states stay on the workers: a step sends a field, and gets its sums back.
"""

import logging
import uuid
import warnings
import weakref
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import cached_property, partial
from itertools import count
from typing import Any

from streamst.engine.resources import one_blas_thread
from streamst.engine.state.snapshots import pack, unpack
from streamst.errors import InputError, WriteError
from streamst.online.member import Observation
from streamst.online.members.dynbps.tiled import TileExecutor, TileGroup, TileGroupState
from streamst.processes import ONE_THREAD, cores
from streamst.store import Bundle

PATIENCE_SECONDS = 60
logger = logging.getLogger("streamst")

MOST_LOSSES = 20
# On a worker: the groups of tiles and the states of each replay, by number.
_kept: dict[str, dict[int, Any]] = {}


@contextmanager
def connect(cluster: str) -> Iterator[Any]:
    """A client of "local", or of a scheduler's address, once it has a worker."""
    try:
        from distributed import Client, LocalCluster
    except ImportError:
        raise InputError("a cluster needs Dask; install it with: pip install 'streamst[cluster]'") from None
    with ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings())
        # A field for the workers' tiles is large, and is meant to travel with its task.
        warnings.filterwarnings("ignore", "Sending large graph")
        target: Any = cluster
        if cluster == "local":
            # Left alone, Dask listens on every interface, and restarts a worker that passes its share of memory.
            options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "memory_limit": 0, "env": ONE_THREAD}
            target = LocalCluster(n_workers=cores(), threads_per_worker=1, silence_logs=logging.CRITICAL, **options)
            stack.enter_context(target)
        try:
            client = stack.enter_context(Client(target, timeout=10, set_as_default=False))
        except (OSError, ValueError, TypeError) as error:
            raise InputError(
                f"there is no Dask scheduler at {cluster!r} ({error}); give its address, as tcp://HOST:8786, or local"
            ) from None
        workers_of(client)
        yield client


def workers_of(client: Any) -> list[str]:
    try:
        client.wait_for_workers(1, PATIENCE_SECONDS)
        return sorted(client.nthreads())
    except OSError as error:
        raise WriteError(
            f"the cluster has had no worker for {PATIENCE_SECONDS} s; start one, and run the same command again"
        ) from error


class WorkerLost(Exception):
    """Its states are gone with it. The store has earlier ones."""


class RemoteState(TileGroupState):
    """A `TileGroupState` that is on a worker. Its tiles are fetched only when they are asked for, as by a snapshot."""

    executor: "DaskTiles"
    worker: str
    number: int

    def __init__(self, executor: "DaskTiles", worker: str, number: int, sums: Any) -> None:
        vars(self).update(executor=executor, worker=worker, number=number, sums=sums)
        weakref.finalize(self, executor.dropped[worker].append, number)

    @cached_property
    def tiles(self) -> Any:
        return unpack(self.executor.ask({self.worker: partial(_fetch, self.number)})[self.worker], TileGroupState).tiles


class DaskTiles:
    """The executor that steps each group of tiles on a worker of its own."""

    def __init__(self, client: Any) -> None:
        self._client, self._workers, self._token = client, workers_of(client), uuid.uuid4().hex
        self._numbers, self._sent = count(), weakref.WeakKeyDictionary[TileGroup, int]()
        self.dropped: dict[str, list[int]] = {worker: [] for worker in self._workers}

    def step(
        self, tile_groups: Sequence[TileGroup], states: Sequence[Any], observations: Sequence[Observation]
    ) -> tuple[Any, ...]:
        homes = [self._workers[index % len(self._workers)] for index in range(len(tile_groups))]
        numbers = [next(self._numbers) for _ in tile_groups]
        orders: dict[str, list[Any]] = {home: [] for home in homes}
        for part, state, observed, home, number in zip(tile_groups, states, observations, homes, numbers, strict=True):
            if new := part not in self._sent:
                self._sent[part] = next(self._numbers)
                weakref.finalize(part, self.dropped[home].append, self._sent[part])
            before = state.number if isinstance(state, RemoteState) else pack(state)
            orders[home].append((self._sent[part], part if new else None, before, observed, number))
        dropped = {home: [self.dropped[home].pop() for _ in self.dropped[home][:]] for home in orders}
        sums = self.ask({home: partial(_step, own, dropped[home]) for home, own in orders.items()})
        return tuple(RemoteState(self, home, n, sums[home][n]) for home, n in zip(homes, numbers, strict=True))

    def ask(self, calls: dict[str, partial[Any]]) -> dict[str, Any]:
        """Run a function on each of some workers. Dask itself would wait for ever for one that has died."""
        from distributed import KilledWorker, wait

        # Dask would search a list of arguments for more tasks, but leaves those of a partial alone.
        futures = {
            worker: self._client.submit(_call, self._token, call, workers=[worker], pure=False)
            for worker, call in calls.items()
        }
        while True:
            try:
                wait(list(futures.values()), timeout=1)
                return {worker: future.result(timeout=30) for worker, future in futures.items()}
            except TimeoutError:
                if not set(futures) <= set(self._client.nthreads()):
                    raise WorkerLost from None
            except (KilledWorker, CancelledError) as error:
                raise WorkerLost from error

    def close(self) -> None:
        with suppress(OSError):
            self._client.run(_forget, self._token, on_error="ignore")


def on_cluster(cluster: str, replay: Callable[[TileExecutor], None]) -> None:
    """Run a replay whose tiles step on the workers. After a loss it is run again, and so resumes from its store."""
    with connect(cluster) as client:
        for _ in range(MOST_LOSSES):
            try:
                with closing(DaskTiles(client)) as workers, client.as_current():
                    return replay(workers.step)
            except WorkerLost:
                logger.warning("a worker was lost; its tiles are rebuilt from the store's last commit")
    raise WriteError(f"workers were lost {MOST_LOSSES} times, perhaps for lack of memory; add some, and run it again")


def _call(token: str, call: partial[Any]) -> Any:
    with one_blas_thread():
        return call(_kept.setdefault(token, {}))


def _step(orders: list[Any], dropped: list[int], kept: dict[int, Any]) -> dict[int, Any]:
    for number in dropped:
        kept.pop(number, None)
    for own, part, before, observation, number in orders:
        state = unpack(before, TileGroupState) if isinstance(before, Bundle) else kept[before]
        kept[number] = kept.setdefault(own, part).step(state, observation)
    return {number: kept[number].sums for *_, number in orders}


def _fetch(number: int, kept: dict[int, Any]) -> Bundle:
    return pack(kept[number])


def _forget(token: str) -> None:
    _kept.pop(token, None)
