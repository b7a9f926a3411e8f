"""Transform methods that are given by a rule for one expiry.

With Phi(s) = E[exp(s x)], and along any line with 0 < Re s < 1,

    M(k) = E[min(exp x, exp k)] = 1/(2 pi i) int exp((1 - s) k) Phi(s)/(s (1 - s)) ds.
"""

import abc

import jax.numpy as jnp
from jax import Array, lax

from ..._core.derivatives import nan_unless
from ..._market.market import Market
from ..._models.base import AbstractFourierModel, AbstractModel
from ..._products.base import AbstractProduct
from .laws import Law
from .method import AbstractFourierMethod
from .probes import probe_solver
from .rules import derivative_limit, invert
from .stack import Transform


class AbstractLinearMethod(AbstractFourierMethod):
    """A transform method given by its rule for one expiry. All its fields must be static."""

    @abc.abstractmethod
    def _invert(self, transform: Transform, k: Array) -> tuple[Array, Array]:
        """Each row's derivative of M at each k, and its error. It is never differentiated."""

    def refusal(self, model: AbstractModel, product: AbstractProduct, market: Market) -> str | None:
        if isinstance(model, AbstractFourierModel) and model._is_approximate:
            return "its approximate transform can grow with frequency, which only Lewis allows for"
        return super().refusal(model, product, market)

    def _capped(
        self, law: Law, times: tuple[Array, ...], k: Array, order: int
    ) -> tuple[Array, Array]:
        return invert(self, law, times, k, order)

    def _invert_expiries(self, transform: Transform, k: Array) -> Array:
        def expiry(row: tuple[tuple[Array, ...], Array]) -> Array:
            times, k = row
            value, error = self._invert(transform._replace(times=times), k)
            if transform.law._is_solved:
                _, solver_error = probe_solver(transform.law, times, transform.orders)
                error += solver_error[:, None] * jnp.exp(k / 2)[None]
            return jnp.concatenate([value, lax.stop_gradient(error)])

        return lax.map(expiry, (transform.times, k))

    def _trusted(self, value: Array, error: Array) -> Array:
        return nan_unless(error <= derivative_limit() * jnp.maximum(jnp.abs(value), 1.0), value)
