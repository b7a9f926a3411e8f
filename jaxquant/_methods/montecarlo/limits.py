"""Requests so large that they must be mistakes, and would never finish."""

import dataclasses
from typing import Any

import jax.numpy as jnp

from ..._core.parameters import AbstractChecked, Count

MOST_PATHS = 10**12
MOST_DATES = 10**7
MOST_STEPS = 10**8
MOST_PATH_STEPS = 10**15


def check_dates(product: AbstractChecked) -> None:
    """Raise for a count of dates that is too large, before any array of them is made."""
    for field in dataclasses.fields(product):
        value = getattr(product, field.name)
        if isinstance(value, AbstractChecked):
            check_dates(value)
        elif isinstance(value, Count) and value > MOST_DATES:
            raise ValueError(
                f"{type(product).__name__}.{field.name} = {value:,} is more than the "
                f"{MOST_DATES:,} dates that can be simulated. None means continuous monitoring."
            )


def bounded(grid: Any, paths: int) -> Any:
    """`grid`, or if it has too many steps an empty one whose horizon is NaN."""
    steps = grid.total_steps(float)
    ok = steps <= min(MOST_STEPS, MOST_PATH_STEPS / paths)
    # Under `vmap` an empty grid still runs the others' dates, so it must have no long ones.
    return grid._replace(
        steps=jnp.where(ok, grid.steps, 1),
        size=jnp.where(ok, grid.size, 0),
        horizon=jnp.where(ok, grid.horizon, jnp.nan),
    )
