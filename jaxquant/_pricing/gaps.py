"""Derivatives that a method lacks, named in an eager call where a trace would give NaN."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax import lax

from .._core.parameters import is_traced
from .._models.onsets import Onset, onsets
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


def check_methods(
    call: Call, plan: Plan, is_wanted: Callable[[Any], bool] = is_eagerly_differentiated
) -> None:
    """`check_onsets` for each method that prices a part of the call."""
    for kind, method in {type(each): each for each in plan.methods(call.method)}.items():
        check_onsets(call.model, kind.__name__, method._onset_gap, is_wanted)
