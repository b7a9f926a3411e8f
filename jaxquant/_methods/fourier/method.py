"""What the transform methods share: each supplies one function, and every product follows."""

import abc
from typing import Any

import jax.numpy as jnp
from jax import Array

from ..._market.market import Market
from ..._models.base import AbstractFourierModel, AbstractModel
from ..._products.base import AbstractProduct
from ..._products.forward_start import ForwardStart
from ..._products.terminal import AbstractTerminal
from ..base import AbstractDeterministicMethod, Estimate
from ..terminal import value_of_legs
from .laws import LaterReturn, elementwise


class AbstractFourierMethod(AbstractDeterministicMethod):
    """A way to get from a characteristic function to the value of min(S, K)."""

    @abc.abstractmethod
    def _capped(
        self, law: Any, times: tuple[Array, ...], k: Array, order: int
    ) -> tuple[Array, Array]:
        """M(k) = E[min(exp x, exp k)] and its first `order` derivatives in k, and their errors.

        Both have the shape (order + 1, len(k)). `law` is a pytree with the methods
        `log_cf(u, *times)` and `log_cf_envelope(u, *times)`, and E[exp x] = 1. `k` is a vector, and
        each time is a positive scalar or a vector like it. `log_cf` may have only forward mode.
        """

    def _refusal(self, model: AbstractModel, product: AbstractProduct) -> str | None:
        if not isinstance(model, AbstractFourierModel):
            return "the model has no characteristic function"
        if isinstance(product, ForwardStart) and isinstance(product.product, AbstractTerminal):
            known = model._offers("log_cf_after")
            return None if known else "the model has no transform of its later returns"
        return None if isinstance(product, AbstractTerminal) else "the payoff depends on the path"

    def _estimate(
        self, model: AbstractModel, product: Any, market: Market, elapsed: Array
    ) -> Estimate:
        end = product.maturity - elapsed
        forward, discount = market.forward(end), market.discount(end)
        if not isinstance(product, ForwardStart):
            return self._value(model, (), end, product._legs(), forward, discount)
        # A contract that starts today has its levels set, whatever time then passes.
        start = product.start - jnp.where(product.start > 0, elapsed, 0.0)
        law, t = LaterReturn(model, 0.0 if product.pays_cash else 1.0), end - start
        anchor = market.forward(start)
        growth = forward / anchor
        if product.pays_cash:
            growth = growth * jnp.exp(elementwise(LaterReturn.log_mean, law, start, t))
        unit = discount if product.pays_cash else discount * anchor
        inner: Any = product.product
        return self._value(law, (start,), t, inner._legs(), growth, unit)

    def _value(
        self, law: Any, before: tuple[Array, ...], t: Array, legs: Any, forward: Array, unit: Array
    ) -> Estimate:
        def capped(k: Array, order: int) -> tuple[Array, Array]:
            times = tuple(
                jnp.broadcast_to(x[..., None], k.shape).ravel() if x.ndim else x
                for x in (*before, jnp.where(t > 0, t, 1.0))
            )
            value, error = self._capped(law, times, k.ravel(), order)
            return value.reshape(-1, *k.shape), error.reshape(-1, *k.shape)

        value, error = value_of_legs(legs, forward, t > 0, capped)
        return Estimate(unit * value, unit * error)
