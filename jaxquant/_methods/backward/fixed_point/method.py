"""The default method for Americans under Black-Scholes."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...._core.descriptions import known
from ...._core.modes import differentiable
from ...._core.parameters import replace
from ...._market.market import Market, knots_of
from ...._models.base import AbstractModel
from ...._models.capabilities import dynamics_of
from ...._models.dynamics import Lognormal
from ...._models.levy.black_scholes import BlackScholes
from ...._products.base import AbstractProduct, contract_terms, features_of
from ...._products.batch import Batch
from ...._products.terms import Feature
from ...base import UNDESCRIBED, AbstractMethod
from ...blocks import in_blocks
from ...finite_difference.method import FiniteDifference
from ...results import Estimate, ExerciseBoundary
from .contract import AIM, Solved, aim, american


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
    # The quick form is the same solver without the grid, so it serves any number of derivatives.
    _quick_inputs: ClassVar[int] = 2**30
    _quick_limit: ClassVar[float] = AIM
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
        # Only the loops over pieces and over the grid's contracts are beyond JAX's own reverse mode.
        has_pieces = knots_of(market).size + known(dynamics_of(model).lognormal).knots.size
        found = (differentiable(_by_equation) if has_pieces else _by_equation)(inputs)
        if self._thorough:
            on_grid = differentiable(lambda x: _on_grid(lambda model, _: model, x))
            found = _better(found, on_grid((found.error, *inputs)))
        return Estimate(*(x.reshape(shape) for x in found))

    def _at_volatilities(self, sigma: Array, batch: Batch, market: Market) -> Estimate:
        """For a block of contracts, each with a volatility of its own."""
        lognormal, zero = Lognormal(lambda t: sigma**2 * t, jnp.zeros(0)), jnp.zeros(())
        there = replace(market, {"spot": batch.spot})
        found = american(lognormal, contract_terms(batch.product), there, zero)
        if not self._thorough:
            return found
        inputs = found.error, sigma, batch, market, zero
        return _better(found, _on_grid(lambda sigma, i: BlackScholes(sigma[i]), inputs))

    def _boundary(
        self, model: AbstractModel, product: AbstractProduct, market: Market
    ) -> ExerciseBoundary:
        terms = contract_terms(product)
        (strike, sign), end = known(terms.vanilla), jnp.maximum(terms.maturity, 1e-12)
        solved = Solved.of(known(dynamics_of(model).lognormal), market, end, sign > 0)
        times = terms.maturity * jnp.linspace(0.0, 1.0, 129)

        def from_equation() -> Array:
            levels = jnp.exp(-sign * jax.vmap(solved.level)(times))
            return jnp.where(jnp.isinf(levels), levels, strike * levels).at[-1].set(strike)

        def from_grid() -> Array:
            return FiniteDifference()._boundary(model, product, market).spot

        return ExerciseBoundary(
            times, lax.cond(solved.error[0] < self._error_limit, from_equation, from_grid)
        )


class _QuickFixedPoint(FixedPoint):
    """Without the grid, which few contracts need."""

    _thorough = False


def _by_equation(inputs: tuple[AbstractModel, Batch, Market, Array]) -> Estimate:
    model, batch, market, elapsed = inputs

    def block(index: Array) -> Estimate:
        product, spot = batch.pick(index)
        lognormal, terms = known(dynamics_of(model).lognormal), contract_terms(product)
        return american(lognormal, terms, replace(market, {"spot": spot}), elapsed)

    return in_blocks(block, batch.product.maturity, batch.size())


def _on_grid(model_of: Callable[[Any, Array], Any], inputs: tuple) -> Estimate:
    """The grid's price wherever the error is too large. Under `vmap` too, others cost nothing.

    `model_of(model, i)` gives the model for contract i.
    """
    error, model, batch, market, elapsed = inputs
    place = jnp.cumsum(jnp.where(error > aim() * batch.spot, 1, 0))

    def add(done: Array, found: Estimate) -> Estimate:
        product, spot = batch.pick(i := (place <= done).sum())
        there = replace(market, {"spot": spot})
        new = FiniteDifference()._contract(model_of(model, i), product, there, elapsed)
        return Estimate(*(x.at[i].set(y) for x, y in zip(found, new, strict=True)))

    return lax.fori_loop(
        0, place[-1], add, Estimate(jnp.zeros_like(error), jnp.full_like(error, jnp.inf))
    )


def _better(one: Estimate, other: Estimate) -> Estimate:
    return Estimate(
        *(jnp.where(other.error < one.error, y, x) for x, y in zip(one, other, strict=True))
    )
