"""The dates of a contract."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.parameters import Count
from .._core.types import Schedule
from .._market.curve import SAME_DATE, increasing, same_date

# A caller's time that is this near a date, about half a minute, is that date.
SAME_TIME = 1e-6


def falls_on(t: Array, dates: Array) -> Array:
    return (jnp.abs(dates - t) <= same_date(t)).any()


def schedule(observations: Schedule, maturity: Array, start: Array | None = None) -> Array | None:
    if not isinstance(observations, Count):
        return observations
    share = jnp.arange(1.0, observations + 1) / int(observations)
    return maturity * share if start is None else maturity * share + start * (1 - share)


def schedule_constraints(observations: Schedule, maturity: Array) -> dict[str, Any]:
    if isinstance(observations, Count | None) or is_finished(observations):
        return {}
    return {
        "increasing observations": increasing(observations),
        "observations no later than the maturity": observations[..., -1] <= maturity + SAME_DATE,
    }


def is_finished(observations: Schedule) -> bool:
    """Whether this is the empty list of a contract whose dates have all passed."""
    return np.shape(observations)[-1:] == (0,)
