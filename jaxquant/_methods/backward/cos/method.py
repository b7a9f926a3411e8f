"""Early exercise and discrete barriers under Lévy models."""

from numbers import Integral
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ...._core.derivatives import clip_value, forward_differentiated
from ...._market.market import Market
from ...._models.base import AbstractLevyModel, AbstractModel
from ...._models.levy.term_black_scholes import TermBlackScholes
from ...._products.barrier import Barrier, OneTouch
from ...._products.base import AbstractProduct
from ...._products.early_exercise import American, Bermudan
from ...._products.european import European
from ...base import Estimate
from ...fourier.lewis import Lewis
from ..method import AbstractBackwardMethod, ExerciseBoundary, estimate_each
from .boundary import boundary
from .contracts import american, bermudan, knock_out

_LADDER = (1024, 4096, 32768)


class BackwardCOS(AbstractBackwardMethod):
    """The cosine recursion of Fang and Oosterlee (2009), for models with independent increments.

    It prices `Bermudan`, and `Barrier` and `OneTouch` on discrete dates, in O(N log N) a date.
    `American` is extrapolated from Bermudans, and is refused if its error passes 2e-5 of the spot.

    By default N rises from 1024 to 32768 until the error is below 5e-8 of the spot. `terms` fixes
    it, which compiles faster. The error compares the price with those from fewer terms, and adds
    the probability of leaving the range.
    """

    terms: int | None = eqx.field(static=True, default=None)

    _failure_hint = "Pure jumps on close dates need more `terms`, and very heavy tails MonteCarlo"

    def __check_init__(self) -> None:
        if self.terms is not None and (
            not isinstance(self.terms, Integral) or int(self.terms) < 16
        ):
            raise ValueError(
                f"BackwardCOS.terms must be None or a whole number from 16 up, got {self.terms!r}"
            )

    def _error_limit_for(self, product: AbstractProduct) -> float:
        return 2e-5 if isinstance(product, American) else self._error_limit

    def _refusal(self, model: AbstractModel, product: AbstractProduct) -> str | None:
        if not isinstance(model, AbstractLevyModel | TermBlackScholes):
            return "the model's increments are not independent"
        if type(product) in (Barrier, OneTouch):
            watched: Any = product
            return "the barrier is watched continuously" if watched.observations is None else None
        if type(product) in (Bermudan, American):
            return None
        return "it prices only Bermudan, American, Barrier and OneTouch"

    def _estimate(self, model: Any, product: Any, market: Market, elapsed: Array) -> Estimate:
        rules = {Bermudan: bermudan, American: american}
        rule = rules.get(type(product), knock_out)
        ladder = _LADDER if self.terms is None else (self.terms,)
        single = forward_differentiated(lambda arguments: rule(*arguments, ladder=ladder))
        found = estimate_each(lambda p, m: single((model, p, m, elapsed)), product, market)
        return found if type(product) in rules else _touch(model, product, market, elapsed, found)

    def _boundary(self, model: Any, product: Any, market: Market) -> ExerciseBoundary:
        return boundary(model, product, market, self.terms or 8192)


def _touch(model: Any, product: Any, market: Market, elapsed: Array, legs: Estimate) -> Estimate:
    """A barrier or one-touch, from the values of what it would pay if never touched."""
    discount = market.discount(product.maturity - elapsed)
    cash = clip_value(legs.value[..., 0], 0.0, discount)
    if isinstance(product, OneTouch):
        return Estimate(discount - cash, legs.error[..., 0])
    option = clip_value(legs.value[..., 1], 0.0, jnp.inf)
    error = legs.error[..., 1] + jnp.abs(product.rebate) * legs.error[..., 0]
    if product.knock == "out":
        return Estimate(option + product.rebate * (discount - cash), error)
    european = European(product.strike, product.maturity, product.is_call)
    vanilla = Lewis()._estimate(model, european, market, elapsed)
    knocked_in = clip_value(vanilla.value - option, 0.0, jnp.inf)
    return Estimate(knocked_in + product.rebate * cash, error + vanilla.error)
