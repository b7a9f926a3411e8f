"""Derivatives that a method lacks, named in an eager call where a trace would give NaN."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax import lax

from .._core.compiling import entry_point
from .._core.conversion import is_traced
from .._methods.montecarlo.discontinuities import discontinuities
from .._models.onsets import Onset, onsets
from .._models.step_probes import reads_spot
from .checks import book_of
from .dispatch import Call, Plan


def is_eagerly_differentiated(tree: Any) -> bool:
    """Whether some leaf is being differentiated, and yet the values of all are known."""
    return is_traced(tree) and not is_traced(lax.stop_gradient(tree))


def check_onsets(
    model: Any,
    who: str,
    gap: Callable[[Onset], str | None],
    is_wanted: Callable[[Any], bool] = is_eagerly_differentiated,
) -> None:
    """Raise if a derivative is wanted at an onset of jumps for which `gap` has a reason."""
    for name, x, onset in onsets(model):
        if (reason := gap(onset)) and is_wanted(x) and np.any(onset.is_at(lax.stop_gradient(x))):
            raise ValueError(
                f"{who} has no derivative in {type(model).__name__}.{name} at {onset.value:g}, "
                f"since {reason}. MonteCarlo(key, paths) gives that derivative of a price, and "
                "`greeks(..., only=...)` can leave it out."
            )


def check_derivatives(
    call: Call, plan: Plan, is_wanted: Callable[[Any], bool] = is_eagerly_differentiated
) -> None:
    """Raise if a method that prices a part of the call lacks a derivative that is wanted."""
    for kind, method in {type(each): each for each in plan.methods(call.method)}.items():
        check_onsets(call.model, kind.__name__, method._onset_gap, is_wanted)
    if plan.is_random and reads_spot(call.model) and is_wanted(call):
        jumps = _discontinuities(
            *lax.stop_gradient((call.model, book_of(call.product)[0], call.market))
        )
        if jumps is not None and not is_traced(jumps) and jumps.in_spot:
            raise ValueError(
                f"Simulation has no true derivatives under this {type(call.model).__name__}, since "
                "its volatility jumps in the spot and differentiating along paths would miss that. "
                "Use FiniteDifference(), or write the jump as a steep jnp.tanh."
            )


_discontinuities = entry_point()(discontinuities)
