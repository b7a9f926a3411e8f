"""What a method is asked for, and what it gives back."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._core.display import as_call, as_table, brief
from .._market.market import Market
from .._models.base import AbstractModel


class Estimate(NamedTuple):
    """A price with its error, as `estimate` returns it. It unpacks as `value, error`.

    Attributes:
        value: The present value, in the currency of the spot.
        error: The standard error under Monte Carlo, and otherwise an estimate of the numerical
            error. It has the units and the shape of `value`, and no derivative.
    """

    value: Array
    error: Array

    def __repr__(self) -> str:
        return as_call("Estimate", self._rows())

    def _repr_html_(self) -> str:
        return as_table("Estimate", self._rows())

    def _rows(self) -> list[tuple[str, str]]:
        return [("value", brief(self.value, 8)), ("error", brief(self.error, 2))]


class Shifts(NamedTuple):
    """The sensitivities that are wanted: in `size` directions, and in the spot twice if `gamma`.

    `apply(model, market, shift)` gives the model, the market and the time that has elapsed, after a
    move of `shift[i]` in each direction.
    """

    size: int
    apply: Callable[[AbstractModel, Market, Array], tuple[Any, Market, Array]]
    gamma: bool


class Derivatives(NamedTuple):
    """`slopes` has the shape of the price, and then an axis of directions.

    With several assets, `gamma` has two further axes for them.
    """

    slopes: Array
    gamma: Array | None


class Sensitivities(NamedTuple):
    """A price and its derivatives, with their standard errors if the method knows them."""

    price: Estimate
    derivatives: Derivatives
    errors: Derivatives | None = None


class ExerciseBoundary(NamedTuple):
    """Where an option is exercised: a put at or below `spot`, and a call at or above it.

    Attributes:
        times: Years from today: a Bermudan's dates of exercise, or a grid over an American's life.
        spot: The critical price at each time. Where exercise never pays it is 0 for a put, and
            infinite for a call. It is NaN where the method cannot find it. Under stochastic
            volatility its shape is (times, variances).
        variance: The levels of the model's second factor, such as Heston's variance, along the
            second axis of `spot`. It is None for a model with one factor.
    """

    times: Array
    spot: Array
    variance: Array | None = None


def broadcast(result: Estimate, shape: tuple[int, ...]) -> Estimate:
    """The result in this shape, with an error that has no derivative."""
    value, error = result
    return Estimate(*(jnp.broadcast_to(x, shape) for x in (value, lax.stop_gradient(error))))
