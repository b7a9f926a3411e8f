"""The objective's residuals and their slopes, by compiled code that every model shares."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._analytics.implied_vol import quiet_implied_vol
from .._core.compiling import entry_point
from .._core.host import namespace, on_host
from .._market.black import intrinsic
from .._methods.time_value import BlackInputs
from .._products.base import contract_terms
from .._quotes.quotes import Quotes
from .objectives import Objective, accuracy, find_objective, is_elementwise


class _Scored(eqx.Module):
    """Quotes with their objective, which as a static field need not be hashable."""

    quotes: Quotes
    objective: Objective = eqx.field(static=True)

    def __call__(self, prices: Array) -> Array:
        return jnp.ravel(self.objective(prices, self.quotes))


class Misses:
    """How far prices are from the quotes. Results are NumPy arrays unless they are traced."""

    def __init__(self, objective: Objective, quotes: Quotes) -> None:
        self._objective, self._quotes, self._floor = objective, quotes, accuracy(quotes)
        self._leaves, self._tree = jax.tree.flatten(quotes)
        self._scored = jax.tree.structure(_Scored(quotes, objective))
        self._in_vol = objective is find_objective("vol")
        self._quoted: Any = None

    def __call__(self, prices: Array) -> Array:
        return self.with_slopes(prices, namespace(prices).zeros((prices.size, 1)))[0]

    def with_slopes(self, prices: Array, slopes: Array) -> tuple[Array, Array]:
        """The residuals and their Jacobian, from the prices and theirs."""
        if self._in_vol:
            vols, by_price, _ = self._vols(prices + self._floor)
            return vols - self._quoted_vols()[0], by_price[:, None] * slopes
        if is_elementwise(self._objective):
            misses, by_price = on_host(_each(self._scored, prices, *self._leaves))
            return misses, by_price[:, None] * slopes
        return on_host(_pushed(self._scored, prices, slopes, *self._leaves))

    def in_vol(self, prices: Array) -> Array:
        """Model less market. Where the model's volatility is noise, the residual of `"vol"`."""
        (quoted, _, least), given = self._quoted_vols(), on_host(self._quotes.implied_vol)
        xp = namespace(prices, quoted, given)
        is_noise = (prices - least < self._floor) | xp.isnan(given)
        fitted = self._vols(xp.where(is_noise, prices + self._floor, prices))[0]
        return fitted - xp.where(is_noise, quoted, given)

    def _vols(self, prices: Array) -> Array:
        return on_host(_vols(self._tree, prices, *self._leaves))

    def _quoted_vols(self) -> Array:
        if self._quoted is None:
            self._quoted = self._vols(on_host(self._quotes.price) + self._floor)
        return self._quoted


@entry_point(0)
def _vols(tree: Any, prices: Array, *leaves: Array) -> Array:
    """Rows of the implied volatilities, their slopes in the prices, and the intrinsic values."""
    quotes = tree.unflatten(leaves)
    vols, slopes = jax.jvp(
        lambda x: quiet_implied_vol(x, quotes.options, quotes.market),
        (prices,),
        (jnp.ones_like(prices),),
    )
    discount, forward, strike, sign, _ = BlackInputs.of(
        contract_terms(quotes.options), quotes.market
    )
    return jnp.stack([vols, slopes, discount * intrinsic(forward, strike, sign)])


@entry_point(0)
def _each(tree: Any, prices: Array, *leaves: Array) -> Array:
    return jnp.stack(jax.jvp(tree.unflatten(leaves), (prices,), (jnp.ones_like(prices),)))


@entry_point(0)
def _pushed(tree: Any, prices: Array, slopes: Array, *leaves: Array) -> tuple[Array, Array]:
    def along(change: Array) -> tuple[Array, Array]:
        return jax.jvp(tree.unflatten(leaves), (prices,), (change,))

    return jax.vmap(along, 1, (None, 1))(slopes)
