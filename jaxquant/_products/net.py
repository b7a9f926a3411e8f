"""A payoff of the final price, as one of the price less its escrowed dividends."""

import jax.numpy as jnp
from jax import Array

from .._core.descriptions import known
from .._market.market import Market, escrow, has_escrow, risky
from .base import AbstractProduct, contract_terms
from .terms import Terms


class _Net(AbstractProduct):
    """`product`, on a price that leaves out the amount `held` at maturity."""

    product: AbstractProduct
    held: Array

    @property
    def maturity(self) -> Array:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.product.maturity

    @property
    def pays_cash(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.product.pays_cash

    def _terms(self) -> Terms:
        terms, held = contract_terms(self.product), self.held[..., None]
        legs, vanilla = known(terms.legs), terms.vanilla
        is_above = legs.strike > held
        # With S = net + held, min(S, K) is min(held, K) for sure, plus min(net, max(K - held, 0)).
        sure = (legs.capped * jnp.where(is_above, held, legs.strike)).sum(-1)
        if legs.digital is not None:
            # The whole price is above such a strike even if the rest of it has fallen to zero.
            is_sure = legs.strike < held
            sure += jnp.where(is_sure, legs.digital, 0.0).sum(-1)
            legs = legs._replace(digital=jnp.where(is_sure, 0.0, legs.digital))
        legs = legs._replace(
            cash=legs.cash + legs.asset * self.held + sure,
            strike=jnp.where(is_above, legs.strike - held, 0.0),
        )
        vanilla = vanilla and vanilla._replace(strike=vanilla.strike - self.held)
        return terms._replace(legs=legs, vanilla=vanilla)


def net_of_escrow(
    product: AbstractProduct, market: Market, elapsed: Array
) -> tuple[AbstractProduct, Market]:
    """A product and a market without cash dividends that give the same price."""
    if not has_escrow(market):
        return product, market
    held = escrow(market, product.maturity - elapsed)
    return _Net(product=product, held=held), risky(market)  # pyright: ignore[reportCallIssue]
