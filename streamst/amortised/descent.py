"""Gradient descent on the network's weights. Only this module imports JAX."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from streamst.amortised import gru
from streamst.amortised.features import Examples
from streamst.maths.arrays import Array, Generator

BATCH, RATE, STEPS_PER_ROUND = 128, 6e-3, 10


def descend(examples: Examples, rounds: int, rng: Generator, advance: Callable[[], None]) -> dict[str, Array]:
    """Adam on the distance to the exact quantiles, in exact standard deviations."""
    weights = gru.start(examples.inputs, examples.targets, examples.sd, rng)
    # Least squares has settled the linear path, whose terms can be far larger than the other inputs.
    settled = {"linear": weights.pop("linear")}
    rate = optax.cosine_decay_schedule(RATE, rounds * STEPS_PER_ROUND)
    optimiser = optax.chain(optax.clip_by_global_norm(1.0), optax.adam(rate))

    def loss(free: Any, batch: Examples) -> Any:
        found = gru.quantiles(free | settled, batch.inputs, jnp, jax.lax.scan)
        return optax.huber_loss((found - batch.targets) / batch.sd[..., None], delta=0.3).mean()

    @jax.jit
    def step(free: Any, state: Any, batch: Examples) -> tuple[Any, Any]:
        change, state = optimiser.update(jax.grad(loss)(free, batch), state)
        return optax.apply_updates(free, change), state

    state = jax.jit(optimiser.init)(weights)
    for _ in range(rounds):
        for rows in rng.integers(len(examples.sd), size=(STEPS_PER_ROUND, BATCH)):
            weights, state = step(weights, state, examples.rows(rows))
        advance()
    return {name: np.asarray(each) for name, each in weights.items()} | settled
