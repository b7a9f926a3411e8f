"""The default method for Americans under Black-Scholes."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...._core.descriptions import known
from ...._core.modes import differentiable
from ...._core.parameters import replace
from ...._core.precision import attainable
from ...._market.market import Market
from ...._models.base import AbstractModel
from ...._models.capabilities import dynamics_of
from ...._products.base import AbstractProduct, contract_terms, features_of
from ...._products.batch import Batch
from ...._products.terms import Feature
from ...base import UNDESCRIBED, AbstractMethod
from ...finite_difference.method import FiniteDifference
from ...results import Estimate, ExerciseBoundary
from .boundary import Resolution
from .contract import Solved, american

_USUAL, _FINE = Resolution(12, 14), Resolution(28, 32)
# A price whose error is above this part of the spot is sought again.
_AIM = 8e-7
_BLOCK = 40


class FixedPoint(AbstractMethod):
    """Americans under Black-Scholes, by the method of Andersen, Lake and Offengenden (2016).

    It solves an integral equation for the exercise boundary, and aims at 1e-6 of the spot. Curves and
    a `TermBlackScholes` cut the time into pieces, each with a boundary of its own.

    Where the exercise region is not simply all that lies beyond one boundary, `FiniteDifference`
    takes over. That is so for the two boundaries of negative rates, and where a curve makes exercise
    pay at some times and never at others. `price` refuses an error above 2e-5 of the spot.
    """

    _error_limit: ClassVar[float] = 2e-5
    _failure_hint: ClassVar[str] = "Try FiniteDifference with more nodes and steps"
    _quick_inputs: ClassVar[int] = 2**30
    _quick_limit: ClassVar[float] = _AIM
    _thorough: ClassVar[bool] = True

    def refusal(self, model: AbstractModel, product: AbstractProduct, market: Market) -> str | None:
        if dynamics_of(model).lognormal is None:
            return "it needs BlackScholes or TermBlackScholes"
        if (features := features_of(product)) == Feature.UNDESCRIBED:
            return UNDESCRIBED
        if features != Feature.EXERCISE or not known(contract_terms(product).exercise).is_american:
            return "it prices only Americans"
        return None

    def _quick(self) -> "FixedPoint":
        return _QuickFixedPoint() if self._thorough else self

    def _estimate(
        self, model: AbstractModel, product: AbstractProduct, market: Market, elapsed: Array
    ) -> Estimate:
        batch, shape = Batch.flatten(product, jnp.asarray(market.spot))
        inputs = model, batch, replace(market, {"spot": jnp.ones(())}), elapsed
        found = differentiable(lambda x: self._flat_estimate(*x))(inputs)
        return Estimate(*(x.reshape(shape) for x in found))

    def _flat_estimate(
        self, model: AbstractModel, batch: Batch, market: Market, elapsed: Array
    ) -> Estimate:
        def by_equation(size: Resolution, product: AbstractProduct, market: Market) -> Estimate:
            lognormal = known(dynamics_of(model).lognormal)
            return american(size, lognormal, contract_terms(product), market, elapsed)

        def on_grid(product: AbstractProduct, market: Market) -> Estimate:
            return FiniteDifference()._contract(model, product, market, elapsed)

        def one(rule: Callable[[Any, Market], Estimate], i: Array) -> Estimate:
            product, spot = batch.pick(i)
            value, error = rule(product, replace(market, {"spot": spot}))
            return Estimate(
                value, lax.stop_gradient(jnp.where(jnp.isnan(value + error), 1e30, error))
            )

        # Contracts that differ only in strike or spot share a boundary, since `vmap` does not batch it.
        size, usual = batch.size(), functools.partial(one, functools.partial(by_equation, _USUAL))
        blocks = -(-size // _BLOCK)
        index = jnp.arange(blocks * -(-size // blocks)).reshape(blocks, -1)
        found = jax.tree.map(lambda x: x.ravel()[:size], lax.map(jax.vmap(usual), index))
        aim = max(_AIM, 1e3 * attainable(1e-12)) * batch.spot
        is_rough = (found.error > aim) & (found.error < jnp.inf)
        found = _redo(
            functools.partial(one, functools.partial(by_equation, _FINE)), found, is_rough
        )
        return (
            _redo(functools.partial(one, on_grid), found, found.error > aim)
            if self._thorough
            else found
        )

    def _boundary(
        self, model: AbstractModel, product: AbstractProduct, market: Market
    ) -> ExerciseBoundary:
        terms = contract_terms(product)
        (strike, sign), end = known(terms.vanilla), jnp.maximum(terms.maturity, 1e-12)
        solved = Solved.of(_FINE, known(dynamics_of(model).lognormal), market, end, sign > 0)
        times = terms.maturity * jnp.linspace(0.0, 1.0, 129)

        def from_equation() -> Array:
            levels = jnp.exp(-sign * jax.vmap(solved.level)(times))
            return jnp.where(jnp.isinf(levels), levels, strike * levels).at[-1].set(strike)

        def from_grid() -> Array:
            return FiniteDifference()._boundary(model, product, market).spot

        return ExerciseBoundary(
            times, lax.cond(solved.error < self._error_limit, from_equation, from_grid)
        )


class _QuickFixedPoint(FixedPoint):
    """Without the grid, which few contracts need."""

    _thorough = False


def _redo(rule: Callable[[Array], Estimate], found: Estimate, is_wanted: Array) -> Estimate:
    """`rule(i)` in place of each wanted element that it improves. Under `vmap` too, others cost nothing."""
    place = jnp.cumsum(jnp.where(is_wanted, 1, 0))

    def improve(done: Array, found: Estimate) -> Estimate:
        i = (place <= done).sum()
        new = rule(i)
        keeps = new.error > found.error[i]
        return Estimate(
            *(x.at[i].set(jnp.where(keeps, x[i], y)) for x, y in zip(found, new, strict=True))
        )

    return lax.fori_loop(0, place[-1], improve, found)
