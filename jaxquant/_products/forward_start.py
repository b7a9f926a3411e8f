"""Contracts whose levels are set on a later date."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from .._numerics.parameters import Real, parameter, replace
from .base import AbstractPathProduct, Observation, choose, falls_on


class ForwardStart(AbstractPathProduct):
    """`product`, with its strike and barrier as fractions of the spot at `start`.

    The product's maturity and dates still count from today, and dates before `start` are ignored.
    So `ForwardStart(European(1.1, 2.0), 1.0)` pays max(S(2) - 1.1 S(1), 0). Amounts of cash, such
    as a rebate or a digital's 1, are not scaled.
    """

    product: AbstractPathProduct
    start: Real = parameter(at_least=0)

    def __check_init__(self) -> None:
        if not isinstance(self.product, AbstractPathProduct):
            raise TypeError(
                f"ForwardStart needs a product that pays at maturity, got {self.product!r}"
            )

    def constraints(self) -> dict[str, Any]:
        return {"start <= maturity (which counts from today)": self.start <= self.maturity}

    @property
    def maturity(self) -> Array:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.product.maturity

    @property
    def is_continuous(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.product.is_continuous

    @property
    def pays_cash(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.product.pays_cash

    def dates(self) -> Array | None:
        return self.product.dates()

    def _resets(self) -> Array:
        return jnp.append(self.product._resets(), self.start)

    def init(self, today: Observation) -> tuple[Array, Any]:
        return today.log_spot, self.product.init(_relative(today, today.log_spot))

    def update(self, state: tuple[Array, Any], now: Observation) -> tuple[Array, Any]:
        starting = falls_on(now.time, self.start[None])
        anchor, inner = choose(starting, self.init(now), state)
        due = self.product._is_due(now.time) & (starting | (now.time > self.start))
        return anchor, choose(due, self.product.update(inner, _relative(now, anchor)), inner)

    def payoff(self, state: tuple[Array, Any], final: Observation) -> Array:
        anchor, inner = state
        unit = 1.0 if self.product.pays_cash else jnp.exp(anchor)
        cash = {name: getattr(self.product, name) / unit for name in self.product._cash_fields}
        return unit * replace(self.product, cash).payoff(inner, _relative(final, anchor))


def _relative(now: Observation, anchor: Array) -> Observation:
    return now._replace(spot=jnp.exp(now.log_spot - anchor), log_spot=now.log_spot - anchor)
