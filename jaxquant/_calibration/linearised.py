"""A loss and its derivatives at one point."""

import enum
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.descriptions import known
from .._core.parameters import is_valid
from .._methods.base import AbstractMethod
from .._methods.results import Estimate
from .._models.base import AbstractModel
from .._pricing.dispatch import Call, method_for
from .._pricing.evaluate import Scrutiny, evaluate_inline, is_settled
from .._quotes.quotes import Quotes
from .coordinates import flatten
from .loss import CalibrationLoss
from .misses import Misses

# A price whose error is below this part of the typical miss shows which way is downhill.
_ROUGH = 0.02


class Grade(enum.IntEnum):
    """What a point from a method's quick form is good for."""

    NOTHING = 0
    STEERING = 1
    ALL = 2


class Point(NamedTuple):
    """The loss |r|^2 at y, with J'r and J'J. It is infinite where y cannot be priced.

    `chain` is the Jacobian of the parameters in y. For very many parameters it is empty, and
    `curvature` is a vector that estimates the diagonal of J'J.
    """

    y: Array
    value: Array
    slope: Array
    curvature: Array
    chain: Array
    prices: Array

    @staticmethod
    def blank(size: int, quotes: int) -> "Point":
        """A point that was never priced, in NumPy."""
        y, square = np.zeros(size), np.zeros((size, size))
        return Point(*cast(Any, (y, np.full((), np.inf), y, square, square, np.zeros(quotes))))

    def stiffness(self) -> Array:
        return self.curvature if self.curvature.ndim == 1 else self.curvature.diagonal()


def linearise(loss: CalibrationLoss, misses: Misses, quick: bool, y: Array) -> tuple[Point, Array]:
    """The point and its `Grade`, by the pricing method or by its `quick` form."""
    quotes, method = loss._quotes, loss._method
    if quick:
        template = loss._coordinates.template
        method = method_for(template, quotes.options, quotes.market, method)._quick()

    def values(y: Array) -> tuple[tuple[Array, Array], tuple[Array, Array, Array]]:
        model, grade = loss.decode(y), jnp.full((), Grade.ALL.value, int)
        if loss._is_by_parity():
            prices = loss._prices(y)
        else:
            call = Call(model, quotes.options, quotes.market, method)
            (result,) = evaluate_inline(call, Scrutiny(any_error=quick, keeps_noise=True))
            prices = result.value
            if quick:
                grade = _grade(known(method), result, model, quotes)
        parameters = flatten(model, loss._coordinates.free)
        r = loss._weighting.terms(misses(prices), parameters)
        return (r, parameters), (r, prices, grade)

    (jacobian, chain), (r, prices, grade) = jax.jacfwd(values, has_aux=True)(y)
    curvature = jacobian.T @ jacobian
    usable = jnp.isfinite(r @ r) & jnp.isfinite(curvature).all() & (grade != Grade.NOTHING.value)
    # XLA would repeat these tests for each use of the value, but it never repeats a division.
    value = jnp.where(usable, r @ r, 1.0) / jnp.where(usable, 1.0, 0.0)
    return Point(y, value, r @ jacobian, curvature, chain, prices), grade


def _grade(method: AbstractMethod, result: Estimate, model: AbstractModel, quotes: Quotes) -> Array:
    # The full form could not price an invalid model either.
    stands = is_settled(method, result, quotes.options, quotes.market).all() | ~is_valid(model)
    steers = result.error.max() <= _ROUGH * abs(result.value - quotes.price).mean()
    lesser = jnp.where(steers, Grade.STEERING.value, Grade.NOTHING.value)
    return jnp.where(stands, Grade.ALL.value, lesser).astype(int)
