"""What passes between the simulator and a model in one time step."""

from typing import Any, NamedTuple

from jax import Array

from .._core.types import Real
from .._numerics.random.draws import Draws

State = dict[str, Any]


class Step(NamedTuple):
    """One time step for a block of paths, which the simulator passes to a model's `step`.

    Attributes:
        time: When the step starts, in years from today.
        dt: Its length, in years.
        spot: Each path's price at its start, less any escrowed dividends.
        draws: The `Draws` from which the step takes all its random numbers.
        market: The `Market` of that price, for its curves. It has no cash dividends.
        scheme: The name of the discretisation that was given to `MonteCarlo`.
    """

    time: Array
    dt: Array
    spot: Array
    draws: Draws
    market: Any = None
    scheme: str = "qe"


class Increment(NamedTuple):
    """The change in x = log(S/F) over a step, which is normal given everything the model drew.

    The simulator draws that last normal itself, so that it can also integrate it out. Each entry is
    one number, or one for each path. Black-Scholes has `Increment(-v / 2, v)` with v = sigma^2 dt.

    Attributes:
        mean: The mean of that normal. It holds the drift and the shocks that the model drew.
        variance: Its variance, over the step and not per year.
        diffusion: The quadratic variation of the continuous part of x over the step, shocks that
            the model drew included. It sets how far the path strays within the step. If it is left
            out, continuous monitoring measures it from further calls of `step`, which is slower.
    """

    mean: Real
    variance: Real
    diffusion: Real = None

    @property
    def _continuous_variance(self) -> Any:
        return self.variance if self.diffusion is None else self.diffusion


def combined(*parts: Increment, drift: Any = 0.0) -> Increment:
    """The sum of independent increments."""
    return Increment(
        sum(part.mean for part in parts) + drift,
        sum(part.variance for part in parts),
        sum(part._continuous_variance for part in parts),
    )
