"""Continuously monitored barriers under Lévy models."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...._core.derivatives import clip_value
from ...._market.curve import Curve
from ...._market.market import Market
from ...._models.base import AbstractLevyModel, AbstractModel
from ...._products.barrier import Barrier, OneTouch
from ...._products.base import AbstractProduct
from ...._products.european import European
from ...._products.fields import sign_of
from ...base import AbstractDeterministicMethod, Estimate
from ...fourier.lewis import Lewis
from .survival import Survival, survival

# Below this fraction of the spot, min(S, K) is taken to be K.
_SMALLEST_STRIKE = 1e-8
# The errors of the three results can agree by chance at about this level.
_FLOOR = 5e-9


class WienerHopf(AbstractDeterministicMethod):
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

    def _refusal(self, model: AbstractModel, product: AbstractProduct) -> str | None:
        if not isinstance(model, AbstractLevyModel):
            return "the model is not a Lévy model"
        if not isinstance(product, Barrier | OneTouch) or type(product) not in (Barrier, OneTouch):
            return "it prices only Barrier and OneTouch"
        if product.observations is not None:
            return "it needs continuous monitoring, which is observations=None"
        return None

    def _estimate(self, model: Any, product: Any, market: Market, elapsed: Array) -> Estimate:
        if isinstance(market.rate, Curve) or isinstance(market.dividend, Curve):
            raise ValueError(
                "WienerHopf needs a flat rate and dividend, not a Curve. Give numbers, or use "
                "method=jaxquant.MonteCarlo(jax.random.key(0), paths=100_000)."
            )
        spot, side, t = market.spot, product._side, product.maturity - elapsed
        discount, carry = market.discount(t), market.rate - market.dividend
        strike = product.strike if isinstance(product, Barrier) else spot
        negligible = strike < _SMALLEST_STRIKE * spot
        h = side * jnp.log(product.barrier / spot)
        k = side * jnp.log(jnp.where(negligible, spot, strike) / spot)
        alive, running = side * (product.barrier - spot) > 0, t > 0
        h = jnp.where(alive, h, 1.0)
        means = _batched(model, carry, jnp.where(running, t, 1.0), side, h, k)
        # The axis of the three results must stay ahead of those of `is_call` and `rebate`.
        spare = max(map(jnp.ndim, jax.tree.leaves((product, spot)))) + 1 - means.cash.ndim
        means = jax.tree.map(lambda x: jnp.expand_dims(x, range(1, 1 + spare)), means)

        def settled(values: Array, expired: Any) -> Array:
            return jnp.where(alive, jnp.where(running, values, expired), 0.0)

        survives, floor = settled(means.cash, 1.0), _FLOOR + settled(means.tail[0], 0.0)
        if isinstance(product, OneTouch):
            touch, error = _judged(1 - survives)
            return Estimate(discount * clip_value(touch, 0.0, 1.0), discount * (error + floor))

        european = European(strike, product.maturity, product.is_call)
        vanilla, vanilla_error = Lewis()._estimate(model, european, market, elapsed)
        # A call is S - min(S, K), and a put is K - min(S, K).
        is_call = sign_of(product) > 0
        uncapped = discount * jnp.where(is_call, market.forward(t), strike)
        capped = discount * spot * means.capped + jnp.where(h > k, uncapped - vanilla, 0.0)
        capped = jnp.where(negligible, discount * strike * means.cash, capped)
        out = discount * jnp.where(is_call, spot * means.asset, strike * means.cash) - capped
        option, paid = settled(out, vanilla), 1 - survives
        if product.knock == "in":
            option, paid = vanilla - option, survives
        (option, error), (paid, paid_error) = _judged(option), _judged(paid)
        rebate, size = discount * product.rebate, discount * (spot + strike)
        return Estimate(
            clip_value(option, 0.0, vanilla) + rebate * clip_value(paid, 0.0, 1.0),
            error + floor * size + jnp.abs(rebate) * (paid_error + floor) + vanilla_error,
        )


def _judged(values: Array) -> tuple[Array, Array]:
    """The first of the results along the first axis, and its error."""
    return values[0], 2 * jnp.abs(values[1:] - values[0]).max(0)


def _batched(model: Any, carry: Array, t: Array, side: float, h: Array, k: Array) -> Survival:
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
