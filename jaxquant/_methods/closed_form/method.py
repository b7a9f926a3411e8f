"""The table of formulas, and the method that looks a model and product up in it."""

import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._market.market import Market
from ..._models.base import AbstractModel
from ..._models.levy.black_scholes import BlackScholes
from ..._models.local.cev import CEV
from ..._models.local.sabr import SABR
from ..._products.asian import Asian
from ..._products.barrier import Barrier, OneTouch
from ..._products.base import AbstractProduct
from ..._products.european import European
from ..._products.lookback import Lookback
from ..._products.terminal import AbstractTerminal
from ..base import AbstractDeterministicMethod, Estimate
from . import asian, barrier, cev, hagan, lognormal, lookback
from .monitoring import is_continuous, refuse_listed_dates


class Formula(NamedTuple):
    """A row of the table. `refusal` and `is_exact` may look only at a product's static fields."""

    # Of the model, product, market and elapsed time. Its error leaves out rounding.
    estimate: Callable[[Any, Any, Market, Array], Estimate]
    refusal: Callable[[Any], str | None] = lambda product: None
    is_exact: Callable[[Any], bool] = lambda product: True


_FORMULAS: dict[tuple[type, type], Formula] = {
    (BlackScholes, European): Formula(lognormal.european),
    (BlackScholes, AbstractTerminal): Formula(lognormal.terminal),
    (BlackScholes, Barrier): Formula(barrier.barrier, refuse_listed_dates, is_continuous),
    (BlackScholes, OneTouch): Formula(barrier.one_touch, refuse_listed_dates, is_continuous),
    (BlackScholes, Lookback): Formula(lookback.lookback, refuse_listed_dates, is_continuous),
    (BlackScholes, Asian): Formula(asian.geometric, asian.refuse_arithmetic),
    (CEV, AbstractTerminal): Formula(cev.terminal),
    # Markets quote SABR by Hagan's formula, so it counts as exact and is the default.
    (SABR, European): Formula(hagan.european),
    (SABR, AbstractTerminal): Formula(hagan.terminal),
}


def _key(model: AbstractModel, product: AbstractProduct) -> tuple[type, type]:
    # Types match exactly, since a subclass may have other dynamics or another payoff.
    key = type(model), type(product)
    if key not in _FORMULAS and isinstance(product, AbstractTerminal):
        return type(model), AbstractTerminal
    return key


class ClosedForm(AbstractDeterministicMethod):
    """The formula for a model and product that have one.

    Under `BlackScholes` it is exact for payoffs of the final price, for geometric Asians, and for
    barriers, one-touches and lookbacks with `observations=None`. The last three need flat rates.

    For a count of dates, those three use the correction of Broadie, Glasserman and Kou (1997, 1999).
    That is an approximation, so it is used only if you pass `ClosedForm()` yourself. `price` then
    returns it however large its error, which `estimate` reports.

    Payoffs of the final price are also exact under `CEV`, and use Hagan's formula under `SABR`.
    """

    _error_limit: ClassVar[float] = math.inf

    def _refusal(self, model: AbstractModel, product: AbstractProduct) -> str | None:
        formula = _FORMULAS.get(_key(model, product))
        return "there is no formula for it" if formula is None else formula.refusal(product)

    def _approximates(self, model: AbstractModel, product: AbstractProduct) -> bool:
        """Whether the pair has a formula, but not an exact one."""
        if self._refusal(model, product) is not None:
            return False
        return not _FORMULAS[_key(model, product)].is_exact(product)

    def _estimate(
        self, model: AbstractModel, product: AbstractProduct, market: Market, elapsed: Array
    ) -> Estimate:
        value, error = _FORMULAS[_key(model, product)].estimate(model, product, market, elapsed)
        rounding = 8 * jnp.finfo(value.dtype).eps * (product._scale(market.spot) + jnp.abs(value))
        return Estimate(value, error + rounding)
