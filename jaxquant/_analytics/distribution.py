"""The risk-neutral law of the final price."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri

from .._core.compiling import standard_promotion
from .._core.conversion import as_float, is_traced
from .._core.derivatives import nan_unless
from .._core.domain import Domain, check_value
from .._core.precision import attainable
from .._core.types import Real
from .._market.market import Market
from .._numerics.special.elementary import normal_pdf
from .._pricing.checks import check_model_and_market
from .._pricing.dispatch import method_for
from .._pricing.price import estimate, price, smooth_estimate
from .._products.digital import Digital

# In log-moneyness. A quantile below this range is within 1e-8 of the forward of zero.
_LOWEST, _HIGHEST = -18.5, 40.0


class TerminalDistribution(eqx.Module):
    """The risk-neutral law of the asset's price at one maturity, read from prices of digitals.

    With stochastic rates it is the law under the forward measure. Probabilities are as accurate as
    the model's default method, about 1e-8 for a transform, and a quantile too far out for the
    method to resolve is refused.

    Args:
        model: A model of one asset that prices digitals without simulation.
        maturity: One time, in years from today. Above 0.
        market: The rates and dividends, and one spot.

    Example:
        >>> law = jq.TerminalDistribution(jq.BlackScholes(0.2), 1.0, jq.Market(100.0))
        >>> print(f"{law.cdf(100.0):.4f}")
        0.5398
    """

    model: Any
    maturity: Real = eqx.field(converter=lambda t: as_float(t, "maturity"))
    market: Market

    def __check_init__(self) -> None:
        check_model_and_market(self.model, self.market)
        check_value("maturity", self.maturity, Domain(0))
        if self.maturity.ndim or jnp.ndim(self.market.spot):
            raise ValueError("TerminalDistribution needs one maturity and one spot. Use jax.vmap.")
        method_for(self.model, Digital(1.0, 1.0), self.market, None)

    def cdf(self, level: Real) -> Array:
        """The distribution function of the final price.

        Args:
            level: A price of the asset, or an array of them.

        Returns:
            The probability of a final price of `level` or less, in the shape of `level`.
        """
        level = as_float(level, "level")
        put = price(self.model, Digital(jnp.maximum(level, 0.0), self.maturity, False), self.market)
        return jnp.where(level < 0, 0.0, 1.0) * put / self.market.discount(self.maturity)

    def pdf(self, level: Real) -> Array:
        """The density of the final price, which is the derivative of `cdf`.

        Args:
            level: A price of the asset, or an array of them.

        Returns:
            The probability per unit of price, in the shape of `level`.
        """
        level = as_float(level, "level")
        slope = jax.jvp(self.cdf, (level,), (jnp.ones_like(level),))[1]
        # An approximation may give a density that is below zero by more than its rounding.
        density = nan_unless(slope * level > -attainable(1e-5), jnp.maximum(slope, 0.0))
        if not is_traced(density) and jnp.isnan(density).any():
            self.cdf(level)  # If the fault is in a price, this raises with its reason.
            raise ValueError(
                f"The density does not converge, or is below zero, at {level[jnp.isnan(density)]}"
            )
        return density

    def quantile(self, probability: Real) -> Array:
        """The inverse of `cdf`.

        Args:
            probability: A number strictly between 0 and 1, or an array of them.

        Returns:
            The level that the final price stays at or below with that probability.
        """
        probability = as_float(probability, "probability")
        check_value("probability", probability, Domain(0, 1))
        return self._inverse(probability, resolves_tails=True)

    def _inverse(self, probability: Array, resolves_tails: bool) -> Array:
        level = _quantile(self, probability, resolves_tails)
        if not is_traced(level) and jnp.isnan(level).any():
            self.cdf(
                self.market.spot
            )  # If the fault is in the inputs, this raises with its reason.
            raise ValueError(
                "The distribution function does not converge at these quantiles, or its error is "
                "too large beside their tails"
            )
        return level

    def sample(self, key: Array, shape: int | tuple[int, ...]) -> Array:
        """Exact draws of the final price, by inverting `cdf`.

        Args:
            key: A random key, such as `jax.random.key(0)`.
            shape: The number of draws, or the shape of the array to fill.

        Returns:
            Independent final prices, in that shape.
        """
        shape = (shape,) if isinstance(shape, int | np.integer) else shape
        return self._inverse(jax.random.uniform(key, shape, minval=1e-12), resolves_tails=False)


def _put(law: TerminalDistribution, k: Array) -> Digital:
    return Digital(law.market.forward(law.maturity) * jnp.exp(k), law.maturity, False)


def _cdf(law: TerminalDistribution, k: Array) -> Array:
    """A trial value: the search may pass through ones that `price` would refuse."""
    return estimate(law.model, _put(law, k), law.market).value / law.market.discount(law.maturity)


def _cdf_and_slope(law: TerminalDistribution, k: Array) -> tuple[Array, Array]:
    return jax.jvp(functools.partial(_cdf, law), (k,), (jnp.ones_like(k),))


@jax.jit
@standard_promotion()
def _quantile(law: TerminalDistribution, probability: Array, resolves_tails: Array) -> Array:
    k = _log_quantile(law, probability)
    still, at = lax.stop_gradient((law, k))
    value, error = (
        x / still.market.discount(still.maturity)
        for x in smooth_estimate(still.model, _put(still, at), still.market)
    )
    tail = jnp.minimum(probability, 1 - probability)
    is_resolved = (error < tail / 2) | ~resolves_tails
    # Below the range, the quantile is zero to within rounding whatever the probability there.
    is_sound = (jnp.isfinite(value) & is_resolved) | (at < _LOWEST + 1e-6)
    return nan_unless((tail > 0) & is_sound, law.market.forward(law.maturity) * jnp.exp(k))


@jax.custom_jvp
def _log_quantile(law: TerminalDistribution, probability: Array) -> Array:
    """Newton's method on the normal score, which is nearly linear, kept inside a bracket."""
    tolerance = attainable(1e-11)
    enough = jnp.minimum(tolerance, 1e-3 * jnp.minimum(probability, 1 - probability))

    def improve(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        k, low, high, done, count = carry
        cdf, slope = _cdf_and_slope(law, k)
        low, high = jnp.where(cdf < probability, k, low), jnp.where(cdf < probability, high, k)
        done |= ~(jnp.abs(cdf - probability) > enough) | (high - low < tolerance / 100)
        score = ndtri(cdf)
        newton = k - (score - ndtri(probability)) * normal_pdf(score) / slope
        # Newton's method can creep at a spike in the density, so later steps alternate with halving.
        trusted = (newton > low) & (newton < high) & ((count < 10) | (count % 2 == 0))
        moved = jnp.where(done, k, jnp.where(trusted, newton, (low + high) / 2))
        return nan_unless(~jnp.isnan(cdf), moved), low, high, done, count + 1

    zero = jnp.zeros_like(probability)
    start = zero, zero + _LOWEST, zero + _HIGHEST, zero > 0, jnp.zeros((), int)
    return lax.while_loop(lambda carry: ~carry[3].all() & (carry[4] < 120), improve, start)[0]


@_log_quantile.defjvp
@standard_promotion()
def _log_quantile_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    k = _log_quantile(*primals)
    moved = jax.jvp(lambda law: _cdf(law, k), primals[:1], tangents[:1])[1]
    slope = _cdf_and_slope(primals[0], k)[1]
    return k, (tangents[1] - moved) * jnp.where(k > _LOWEST + 1e-6, 1 / slope, 0.0)
