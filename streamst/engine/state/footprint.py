"""The memory that a run of steps will take, reckoned from the arrays of the model's own state."""

import logging

from streamst.engine import resources
from streamst.engine.state.log import UNSAVED_BYTES
from streamst.engine.state.snapshots import CHECKPOINT_BYTES, Checkpoint, pack
from streamst.online.model import Model

# Each reckoning of a process's peak is logged here, in bytes, for the benchmarks to hold against what they measure.
logger = logging.getLogger("streamst.memory")
# The latest state, the one being made, and a step's working arrays, in states. The two share their queues of
# forecasts, and the first is already held. This and the next were fitted to the peaks of `make bench`.
STATES = 1.5
# What the first step loads: the compiled code, and the libraries behind it.
CODE_BYTES = 30e6


def check_steps_fit(model: Model, start: Checkpoint, share: float, incoming: int, resumed: bool = False) -> None:
    """Refuse to step a model from a checkpoint, if that would not fit beside what the process already holds.

    `share` of the sites have data, and `incoming` bytes of fields are to be logged. DYNBPS's filters are empty at the
    start, and are reckoned from its back end. A state that is `resumed` is full, and is itself in memory.
    """
    spec, state = model.spec, pack(start).nbytes
    filters = 8 * resources.filter_numbers(spec.settings, spec.schema, spec.plan.choice, share)
    steps = max(STATES * state, filters) if resumed else STATES * state + filters
    # Up to two earlier checkpoints are kept to rewind to, and fields wait for the next commit.
    earlier = 0 if resumed else min(CHECKPOINT_BYTES // max(state, 1), 2)
    waiting = earlier * state + min(incoming, UNSAVED_BYTES)
    needed = CODE_BYTES + steps + waiting
    logger.debug("%d", resources.resident_memory() + needed)
    resources.check_memory(needed / 8, resources.advice_for(spec.settings, spec.schema, spec.plan.choice))
