"""Simulated derivatives that do not exist, named in an eager call where a trace would give NaN."""

from typing import Any

import numpy as np
from jax import lax

from .._core.parameters import is_traced
from .._models.onsets import onsets


def is_eagerly_differentiated(tree: Any) -> bool:
    """Whether some leaf is being differentiated, and yet the values of all are known."""
    return is_traced(tree) and not is_traced(lax.stop_gradient(tree))


def check_onsets(model: Any, who: str) -> None:
    """Raise if a derivative is being taken in a parameter at which a kind of jump sets in."""
    for name, x, onset in onsets(model):
        if is_eagerly_differentiated(x) and np.any(onset.is_at(lax.stop_gradient(x))):
            raise ValueError(
                f"{who} has no derivative in {type(model).__name__}.{name} at {onset.value:g}, "
                "since the jumps that set in there are on none of its paths. Differentiate `price` "
                "under MonteCarlo(key, paths) instead."
            )
