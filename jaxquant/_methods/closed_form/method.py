"""The method that finds the formula for a model and a product."""

import math
from collections.abc import Callable
from functools import partial
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._core.descriptions import known
from ..._core.parameters import Count
from ..._market.market import Market, curve_among
from ..._models.base import AbstractModel
from ..._models.capabilities import dynamics_of
from ..._products.base import AbstractProduct, contract_terms, terms_of
from ..._products.terms import Feature, Terms
from ..base import UNDESCRIBED, AbstractMethod
from ..results import Estimate
from . import asian, barrier, cev, double_barrier, hagan, hit, lognormal, lookback, variance

_NO_FORMULA = "there is no formula for it"


class Formula(NamedTuple):
    """A formula for a model's description, and what its prices are good for."""

    # Of the terms, the market and the elapsed time. Its error leaves out rounding.
    estimate: Callable[[Terms, Market, Array], Estimate]
    is_exact: bool = True
    is_default: bool = True
    resolves_tiny_prices: bool = False
    needs_flat_rates: bool = False


def _find(model: AbstractModel, product: AbstractProduct) -> Formula | str:
    """The formula, or why there is none."""
    dynamics, terms = dynamics_of(model), terms_of(product)
    if terms is None:
        return UNDESCRIBED
    if dynamics.volatility is not None:
        return _lognormal(dynamics.volatility, terms)
    if dynamics.expected_variation is not None and terms.features == Feature.VARIANCE:
        realised = known(terms.variance)
        if realised.observations is None and realised.sign is None:
            return Formula(partial(variance.swap, dynamics.expected_variation))
    if terms.features:
        return _NO_FORMULA
    if dynamics.elasticity is not None:
        return Formula(partial(cev.terminal, dynamics.elasticity))
    if dynamics.smile is None:
        return _NO_FORMULA
    # Markets quote SABR by Hagan's formula, so that is the default although it is not exact.
    rule = hagan.terminal if terms.vanilla is None else hagan.european
    return Formula(partial(rule, dynamics.smile), is_exact=False, resolves_tiny_prices=True)


def _lognormal(sigma: Array, terms: Terms) -> Formula | str:
    features = terms.features
    if not features:
        rule = lognormal.terminal if terms.vanilla is None else lognormal.european
        return Formula(partial(rule, sigma), resolves_tiny_prices=True)
    if features == Feature.AVERAGE:
        if not known(terms.average).is_geometric:
            return "only a geometric average has a formula"
        return Formula(partial(asian.geometric, sigma))
    if features == Feature.CONTINUOUS_BARRIER | Feature.SECOND_BARRIER:
        return Formula(partial(double_barrier.double_barrier, sigma), needs_flat_rates=True)
    if features == Feature.CONTINUOUS_BARRIER | Feature.REBATE_AT_HIT:
        return Formula(partial(hit.rebate_at_hit, sigma), needs_flat_rates=True)
    if features == Feature.EXTREME:
        rule, observations = lookback.lookback, known(terms.extreme).observations
    elif features in (Feature.DATED_BARRIER, Feature.CONTINUOUS_BARRIER):
        rule, observations = barrier.barrier, known(terms.corridor).observations
    else:
        return _NO_FORMULA
    if not isinstance(observations, Count | None):
        return "its formula needs observations=None or a count of even dates, not a list of dates"
    is_exact = observations is None
    return Formula(partial(rule, sigma), is_exact, is_default=is_exact, needs_flat_rates=True)


def _formula(model: AbstractModel, product: AbstractProduct) -> Formula:
    formula = _find(model, product)
    assert isinstance(formula, Formula)
    return formula


class ClosedForm(AbstractMethod):
    """The formula for a model and product that have one.

    Under `BlackScholes` it is exact for payoffs of the final price (Black and Scholes, 1973), for
    geometric Asians, and for barriers, one-touches and lookbacks with `observations=None`. The last
    three need flat rates. Barriers may be double, or pay their rebate at the hit.

    For a count of dates, lookbacks and single barriers that pay at maturity use the correction of
    Broadie, Glasserman and Kou (1997, 1999). That is an approximation, so it is used only if you
    pass `ClosedForm()` yourself. `price` then returns it however large its error, which `estimate`
    reports.

    Payoffs of the final price are also exact under `CEV` (Schroder, 1989). Under `SABR` they use
    the formula of Hagan, Kumar, Lesniewski and Woodward (2002), and the error leaves out that
    formula's distance from the dynamics. Under `RoughBergomi`, a variance swap with
    `observations=None` is exact.
    """

    _error_limit: ClassVar[float] = math.inf
    _cash_dividends = "escrow"

    def refusal(self, model: AbstractModel, product: AbstractProduct, market: Market) -> str | None:
        formula = _find(model, product)
        if isinstance(formula, str):
            return formula
        if formula.needs_flat_rates and (name := curve_among(market)):
            return f"its formula needs flat rates, but Market.{name} is a Curve"
        return None

    def _is_default(self, model: AbstractModel, product: AbstractProduct) -> bool:
        return _formula(model, product).is_default

    def _is_exact(self, model: AbstractModel, product: AbstractProduct) -> bool:
        return _formula(model, product).is_exact

    def _resolves_tiny_prices(self, model: AbstractModel, product: AbstractProduct) -> bool:
        return _formula(model, product).resolves_tiny_prices

    def _estimate(
        self, model: AbstractModel, product: AbstractProduct, market: Market, elapsed: Array
    ) -> Estimate:
        value, error = _formula(model, product).estimate(contract_terms(product), market, elapsed)
        rounding = 8 * jnp.finfo(value.dtype).eps * (product._scale(market.spot) + jnp.abs(value))
        return Estimate(value, error + rounding)
