"""A loss and its derivatives at one point.

Of a fit, only the prices and their Jacobian are compiled for each model. In an eager call
everything else runs in NumPy, or in code that all models share.
"""

import enum
import functools
import itertools
import threading
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.compiling import FAST_COMPILE, SHORT_LOOPS, entry_point
from .._core.host import namespace, on_host
from .._core.parameters import is_traced, is_valid
from .._core.precision import is_float64
from .._methods.fourier.rules import STACKED_INPUTS
from .._methods.results import Estimate
from .._models.base import AbstractModel
from .._pricing.dispatch import Call, dispatch, method_for
from .._pricing.evaluate import Scrutiny, evaluate_inline, is_settled
from .._quotes.quotes import Quotes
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

    def stiffness(self) -> Array:
        return self.curvature if self.curvature.ndim == 1 else self.curvature.diagonal()


class Linearised:
    """A loss that is ready to be evaluated at many points, from any thread."""

    def __init__(self, loss: CalibrationLoss) -> None:
        self.loss, self.misses = loss, Misses(loss._objective, loss._quotes)
        self._leaves, self._tree = jax.tree.flatten(loss)
        quotes, self._lock, self._ready = loss._quotes, threading.Lock(), set()
        call = Call(loss._coordinates.template, quotes.options, quotes.market, loss._method)
        plan = dispatch(call).plan
        plan.methods(loss._method)
        self.has_quick = plan.is_all_quick and is_float64() and not is_traced(self._leaves)
        self.has_quick &= loss._previous.size <= STACKED_INPUTS
        self._options = () if plan.is_random else SHORT_LOOPS if plan.is_all_quick else FAST_COMPILE

    def is_new(self) -> bool:
        """Whether this is the first time that a loss of this structure has been asked about."""
        seen = _sightings(self._tree, tuple(map(np.shape, self._leaves)))
        return next(seen) == 0

    def prices(self, y: Array, quick: bool) -> Array:
        """The table from `_prices`. A thread that finds it being compiled waits for that."""
        if quick not in self._ready:
            with self._lock:
                table = self._prices(y, quick)
                self._ready.add(quick)
                return table
        return self._prices(y, quick)

    def _prices(self, y: Array, quick: bool) -> Array:
        return on_host(_prices(self._tree, quick, y, *self._leaves, options=self._options))

    def at(self, y: Array, quick: bool) -> tuple[Point, Any]:
        """The point and its `Grade`."""
        table, n = self.prices(y, quick), len(self.loss._quotes)
        (prices, parameters), chain = (table[:n, 0], table[n:-1, 0]), table[n:-1, 1:]
        misses, slopes = self.misses.with_slopes(prices, table[:n, 1:])
        r, jacobian = (
            self.loss._terms(misses, parameters),
            self.loss._jacobian(misses, slopes, chain),
        )
        xp, curvature, value = namespace(r), jacobian.T @ jacobian, r @ r
        value = xp.where(xp.isfinite(value) & xp.isfinite(curvature).all(), value, xp.inf)
        return Point(y, value, r @ jacobian, curvature, chain, prices), table[-1, 0]


@functools.lru_cache(maxsize=512)
def _sightings(tree: Any, shapes: tuple[tuple[int, ...], ...]) -> Iterator[int]:
    return itertools.count()


@entry_point(0, 1)
def _prices(tree: Any, quick: bool, y: Array, *leaves: Array) -> Array:
    """A row for each price and then each parameter, which holds its value and its gradient in y.

    A last row holds the `Grade`. One array is the quickest to hand over.
    """
    loss: CalibrationLoss = tree.unflatten(leaves)
    quotes, method = loss._quotes, loss._method
    if quick:
        template = loss._coordinates.template
        method = method_for(template, quotes.options, quotes.market, method)._quick(template)

    def values(y: Array) -> tuple[Array, tuple[Array, Array]]:
        model, grade = loss.decode(y), jnp.asarray(Grade.ALL.value)
        if loss._is_by_parity():
            prices = loss._prices(y)
        else:
            call = Call(model, quotes.options, quotes.market, method)
            (result,) = evaluate_inline(call, Scrutiny(any_error=quick, keeps_noise=True))
            prices, grade = result.value, _grade(result, model, quotes) if quick else grade
        found = jnp.concatenate([prices, loss._coordinates.flatten(model)])
        return found, (found, grade)

    jacobian, (found, grade) = jax.jacfwd(values, has_aux=True)(y)
    last = jnp.full((1, 1 + y.size), grade, found.dtype)
    return jnp.concatenate([jnp.concatenate([found[:, None], jacobian], 1), last])


def _grade(result: Estimate, model: AbstractModel, quotes: Quotes) -> Array:
    # The full form could not price an invalid model either.
    stands = is_settled(result, quotes.options, quotes.market).all() | ~is_valid(model)
    steers = result.error.max() <= _ROUGH * abs(result.value - quotes.price).mean()
    lesser = jnp.where(steers, Grade.STEERING.value, Grade.NOTHING.value)
    return jnp.where(stands, Grade.ALL.value, lesser)
