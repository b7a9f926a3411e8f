"""The default transform method."""

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ..._market.market import Market
from ..._models.base import AbstractFourierModel, AbstractModel
from ..._numerics.derivatives import clip_value
from ..._products.base import AbstractProduct
from ..._products.european import European
from ..._products.fields import sign_of
from ..method import AbstractDeterministicMethod, Estimate
from .inversion import lewis_integral


class Lewis(AbstractDeterministicMethod):
    """Lewis's (2001) integral along Im u = -1/2, where every model's transform exists.

    The grid refines itself until the price and each derivative asked for are within `tolerance` of
    the spot.
    """

    tolerance: float = eqx.field(static=True, default=1e-9)
    _thorough: bool = eqx.field(static=True, default=True, repr=False)

    def _quick(self) -> "Lewis":
        return Lewis(self.tolerance, _thorough=False) if self._thorough else self

    def _refusal(self, model: AbstractModel, product: AbstractProduct) -> str | None:
        if not isinstance(model, AbstractFourierModel):
            return "the model has no characteristic function"
        return None if isinstance(product, European) else "the payoff depends on the path"

    def _estimate(
        self, model: AbstractModel, product: AbstractProduct, market: Market, elapsed: Array
    ) -> Estimate:
        assert isinstance(product, European)
        t = product.maturity - elapsed
        forward, strike = jnp.broadcast_arrays(market.forward(t), product.strike)
        regular = (t > 0) & (strike > 0)
        k = jnp.log(jnp.where(regular, strike / forward, 1.0))
        live = jnp.where(t > 0, t, 1.0)
        times = (jnp.broadcast_to(live, k.shape).ravel() if t.ndim else live,)
        integral, error = lewis_integral(model, times, k.ravel(), 0, self.tolerance, self._thorough)
        scale = forward * jnp.exp(k / 2)
        ceiling = jnp.minimum(forward, strike)
        capped = clip_value(scale * integral.reshape(k.shape), 0.0, ceiling)
        value = jnp.where(sign_of(product) > 0, forward, strike) - jnp.where(
            regular, capped, ceiling
        )
        error = jnp.where(regular, scale * (error.reshape(k.shape) + 1e-14), 0.0)
        return Estimate(market.discount(t) * value, market.discount(t) * error)
