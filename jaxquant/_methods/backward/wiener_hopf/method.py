"""Continuously monitored barriers under Lévy models."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...._core.derivatives import clip_value
from ...._core.descriptions import known
from ...._market.market import Market, carry, curve_among
from ...._models.base import AbstractModel
from ...._models.capabilities import dynamics_of
from ...._products.base import AbstractProduct, contract_terms, features_of
from ...._products.batch import price_shape
from ...._products.terms import Claims, Feature
from ...base import UNDESCRIBED, AbstractMethod
from ...fourier.lewis import Lewis
from ...results import Estimate
from .survival import Survival, survival

# Below this fraction of the spot, min(S, K) is taken to be K.
_SMALLEST_STRIKE = 1e-8
# The least error to report, since the three results can agree this closely by chance.
_FLOOR = 5e-9


class WienerHopf(AbstractMethod):
    """`Barrier` and `OneTouch` with `observations=None`, under any Lévy model and flat rates.

    The Wiener-Hopf factors of q/(q - psi(u)) give the price's Laplace transform in the maturity
    (Boyarchenko and Levendorskii, 2002). They are found by a Hilbert transform, and the price by
    Euler summation (Abate and Whitt, 1995). The error is judged from two coarser calculations.

    `price` refuses an error above 1e-5 of the spot, or of the payment for a `OneTouch`. That can
    happen where paths are nearly straight lines whose drift reaches the barrier close to maturity.
    """

    _error_limit: ClassVar[float] = 1e-5
    _failure_hint: ClassVar[str] = (
        "The law of the price may be too sharp to invert. MonteCarlo(key, paths) does not need to"
    )

    def refusal(self, model: AbstractModel, product: AbstractProduct, market: Market) -> str | None:
        levy, features = dynamics_of(model).levy, features_of(product)
        if levy is None or levy.clock is not None:
            return "the model is not a Lévy model"
        if features == Feature.UNDESCRIBED:
            return UNDESCRIBED
        if features == Feature.DATED_BARRIER:
            return "it needs continuous monitoring, which is observations=None"
        if features != Feature.CONTINUOUS_BARRIER:
            return "it prices only Barrier and OneTouch, with nothing paid at the hit"
        if name := curve_among(market):
            return f"it needs a flat rate and dividend, but Market.{name} is a Curve"
        return None

    def _estimate(
        self, model: AbstractModel, product: AbstractProduct, market: Market, elapsed: Array
    ) -> Estimate:
        terms = contract_terms(product)
        corridor, spot, t = known(terms.corridor), market.spot, terms.maturity - elapsed
        discount, growth, side = market.discount(t), carry(market, 1.0), corridor.side
        strike = spot if terms.vanilla is None else terms.vanilla.strike
        negligible = strike < _SMALLEST_STRIKE * spot
        h = side * jnp.log(corridor.barrier / spot)
        k = side * jnp.log(jnp.where(negligible, spot, strike) / spot)
        alive, running = corridor.is_clear(spot), t > 0
        h = jnp.where(alive, h, 1.0)
        means = _batched(model, growth, jnp.where(running, t, 1.0), side, h, k)
        # The axis of the three results must stay ahead of those of `is_call` and `rebate`.
        spare = len(price_shape(product, market)) + 1 - means.cash.ndim
        means = jax.tree.map(lambda x: jnp.expand_dims(x, range(1, 1 + spare)), means)

        def settled(values: Array, expired: Any) -> Array:
            return jnp.where(alive, jnp.where(running, values, expired), 0.0)

        survives, floor = settled(means.cash, 1.0), _FLOOR + settled(means.tail[0], 0.0)
        chance, error = _with_error(survives)
        values = Claims(discount, surviving_bond=discount * clip_value(chance, 0.0, 1.0))
        errors = Claims(surviving_bond=discount * (error + floor))
        if terms.vanilla is not None:
            european = terms._replace(corridor=None)
            vanilla, vanilla_error = Lewis()._price(model, european, market, elapsed)
            # A call is S - min(S, K), and a put is K - min(S, K).
            is_call = terms.vanilla.sign > 0
            uncapped = discount * jnp.where(is_call, market.forward(t), strike)
            capped = discount * spot * means.capped + jnp.where(h > k, uncapped - vanilla, 0.0)
            capped = jnp.where(negligible, discount * strike * means.cash, capped)
            out = discount * jnp.where(is_call, spot * means.asset, strike * means.cash) - capped
            option, error = _with_error(settled(out, vanilla))
            values = values._replace(
                vanilla=vanilla, surviving_vanilla=clip_value(option, 0, vanilla)
            )
            error = error + floor * discount * (spot + strike) + vanilla_error
            errors = errors._replace(surviving_vanilla=error)
        return Estimate(corridor.value(values), corridor.error(errors))


def _with_error(values: Array) -> tuple[Array, Array]:
    """The first of the results along the first axis, and its error."""
    return values[0], 2 * jnp.abs(values[1:] - values[0]).max(0)


def _batched(
    model: AbstractModel, carry: Array, t: Array, side: float, h: Array, k: Array
) -> Survival:
    """`survival` for fields of any shape. Contracts with one maturity share its factors."""
    shape = jnp.broadcast_shapes(t.shape, h.shape, k.shape)
    h, k = (jnp.broadcast_to(x, shape).ravel() for x in (h, k))
    if t.size == 1:
        means = survival(model, carry, t.reshape(()), side, h, k)
    else:
        means = lax.map(
            lambda each: survival(model, carry, each[0], side, each[1], each[2]),
            (jnp.broadcast_to(t, shape).ravel(), h[:, None], k[:, None]),
        )
        means = jax.tree.map(lambda x: x[..., 0].T, means)
    return jax.tree.map(lambda x: x.reshape(-1, *shape), means)
