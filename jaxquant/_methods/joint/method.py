"""The default method for several assets under Black-Scholes."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array, lax

from ..._core.derivatives import clip_value, nan_slope_where
from ..._core.descriptions import known
from ..._market.market import Market, assets_of, has_cash
from ..._models.base import AbstractModel
from ..._models.capabilities import dynamics_of
from ..._products.base import AbstractProduct, contract_terms, features_of, scale_in
from ..._products.batch import each_contract
from ..._products.terms import Feature
from ..._products.underlying import Sum, Underlying
from ..base import AbstractMethod
from ..results import Estimate
from ..terminal import payoff_of_legs
from . import basket, rainbow

# Derivatives are NaN if two rules differ by this much in the chance of ending above a strike.
_SLOPE_LIMIT = 1e-5


def _nodes(underlying: Underlying | None) -> dict[int, tuple[int, ...]]:
    return basket.NODES if isinstance(underlying, Sum) else rainbow.NODES


class JointQuadrature(AbstractMethod):
    """Payoffs of the final sum of up to six assets, or of the best or the worst of up to five.

    The error is the largest distance from rules with fewer nodes.
    """

    _failure_hint: ClassVar[str] = "Use method=MonteCarlo(key, paths)"

    def refusal(self, model: AbstractModel, product: AbstractProduct, market: Market) -> str | None:
        joint = dynamics_of(model).joint
        if joint is None or any(dynamics_of(asset).volatility is None for asset in joint.assets):
            return "it needs several assets, each under BlackScholes"
        if features_of(product) != Feature.SEVERAL_ASSETS:
            return "it prices only payoffs of the final price"
        if len(joint.assets) not in _nodes(product._underlying()):
            return "there are too many assets"
        return "it takes no cash dividends" if has_cash(market) else None

    def _estimate(
        self, model: AbstractModel, product: AbstractProduct, market: Market, elapsed: Array
    ) -> Estimate:
        return each_contract(lambda p, m: _contract(model, p, m, elapsed), product, market)


def _contract(
    model: AbstractModel, product: AbstractProduct, market: Market, elapsed: Array
) -> Estimate:
    terms, joint = contract_terms(product), known(dynamics_of(model).joint)
    legs, underlying = known(terms.legs), known(terms.underlying)
    # A payment that is due today stays today's, whatever time then passes.
    is_live = terms.maturity > 0
    t = jnp.where(is_live, terms.maturity - elapsed, 0.0)
    forwards = jnp.stack([asset.forward(t) for asset in assets_of(market)])
    sigmas = jnp.stack([dynamics_of(asset).volatility for asset in joint.assets])
    deviations, factor = sigmas * jnp.sqrt(jnp.where(is_live, t, 1e-30)), joint.factor()

    def call(strike: Array, nodes: int) -> Array:
        if isinstance(underlying, Sum):
            return basket.basket_call(
                underlying.exposures(forwards), deviations, factor, strike, nodes
            )
        ratios = forwards / underlying.references
        return rainbow.rainbow_call(ratios, deviations, factor, underlying.side, strike, nodes)

    def value(nodes: int) -> tuple[Array, Array, Array]:
        """The undiscounted value, the chance of ending above each strike, and the roots' error."""
        is_sum = isinstance(underlying, Sum)
        # A price that is never negative has the mean of a call of strike zero.
        strikes = legs.strike if is_sum else jnp.append(legs.strike, 0.0)
        calls, chances, root_errors = lax.map(lambda strike: call(strike, nodes), strikes).T
        mean, count = underlying.level(forwards) if is_sum else calls[-1], legs.strike.size
        parts = legs.capped * (mean - calls[:count])
        if legs.digital is not None:
            parts += legs.digital * chances[:count]
        return legs.cash + legs.asset * mean + parts.sum(), chances, root_errors.sum()

    (found, chances, root_error), *others = map(value, _nodes(underlying)[len(joint.assets)])
    gaps = jnp.stack([jnp.zeros(()), *(jnp.abs(found - other) for other, _, _ in others)])
    rounding = 1e3 * jnp.finfo(found.dtype).eps
    error = gaps.max() + (root_error + rounding) * scale_in(product, market)
    # The chance of ending above a strike is a first derivative, and shows a kink that a price hides.
    is_rough = jnp.array([(jnp.abs(chances - x) > _SLOPE_LIMIT).any() for _, x, _ in others], bool)
    found = nan_slope_where(is_rough.any(), found)
    if terms.vanilla is not None:
        found = clip_value(found, 0.0, jnp.inf)
    paid = payoff_of_legs(legs, underlying.level(forwards))
    discount = market.discount(t)
    return Estimate(discount * jnp.where(is_live, found, paid), discount * lax.stop_gradient(error))
