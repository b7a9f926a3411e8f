"""What a few frequencies tell of a transform: where it has died away, and its solver's error."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

_RATIO = 2.2
PROBES = _RATIO ** np.arange(16)
# The integral stops where |phi| is exp(-21), or 8e-10. That is also gamma's relative error.
DECAY = 21.0
# The weight of each probe in Lewis's integral. The first stands for all lower frequencies too.
_WEIGHTS = math.log(_RATIO) * PROBES / (math.pi * (PROBES**2 + 0.25)) + 0.6 * (PROBES == 1)


def find_cutoff(envelope: Array) -> Array:
    """The frequency past which |phi| is negligible, from its log at each of `PROBES`.

    It is infinite if the last probe has not reached it.
    """
    excess = jnp.log(jnp.clip(-envelope, 1e-30, 1e30) / DECAY)
    before, after = excess[..., :-1], excess[..., 1:]
    fraction = jnp.clip(-before / jnp.maximum(after - before, 1e-3), 0.0, 1.0)
    crossing = jnp.exp(np.log(PROBES[None, :-1]) + math.log(_RATIO) * fraction)
    is_last = np.arange(1, PROBES.size)[None] == PROBES.size - 1
    crossing = jnp.where(after >= 0, crossing, jnp.where(is_last, jnp.inf, 0.0))
    return jnp.where((before >= 0) & (after >= 0), 1.0, crossing).max(-1)


def probe_solver(law: Any, times: tuple[Array, ...], orders: np.ndarray) -> tuple[Array, Array]:
    """log |phi| at the probes, and what the solver's error may add to Lewis's integral.

    `orders` is a column of orders of derivatives in k, and each of them gets an error.
    """
    log, error = law.log_cf_and_error(jnp.asarray(PROBES - 0.5j), *times)
    terms = _WEIGHTS * jnp.exp(log.real) * error
    return log.real, (PROBES[None] ** orders * terms[None]).sum(1)
