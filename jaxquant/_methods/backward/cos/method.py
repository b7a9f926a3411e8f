"""Early exercise and discrete barriers under Lévy models."""

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ...._core.derivatives import clip_value
from ...._core.descriptions import known
from ...._core.modes import differentiable
from ...._market.market import Market
from ...._models.base import AbstractModel
from ...._models.capabilities import dynamics_of
from ...._models.onsets import Onset, with_nan_slopes
from ...._products.base import AbstractProduct, contract_terms
from ...._products.batch import each_contract
from ...._products.terms import Claims, Terms
from ...fourier.lewis import Lewis
from ...results import Estimate, ExerciseBoundary
from ...sizes import check_size
from ..method import AbstractBackwardMethod
from .american import american
from .boundary import boundary
from .contracts import bermudan, knock_out

_LADDER = (1024, 4096, 32768)


class BackwardCOS(AbstractBackwardMethod):
    """The cosine recursion of Fang and Oosterlee (2009), for models with independent increments.

    It prices `Bermudan`, and `Barrier` and `OneTouch` on discrete dates, in O(N log N) a date for N
    terms. `American` is extrapolated from Bermudans.

    The error compares the price with those from fewer terms, and adds the probability of leaving
    the series' range. `price` refuses one above 1e-6 of the spot, or 2e-5 for an American.

    Args:
        terms: The number of cosine terms, at least 16. By default it rises from 1,024 to 32,768
            until the error is below 5e-8 of the spot. A fixed number compiles faster.
    """

    terms: int | None = eqx.field(static=True, default=None)

    _failure_hint = "Pure jumps on close dates need more `terms`, and very heavy tails MonteCarlo"

    def __check_init__(self) -> None:
        if self.terms is not None:
            check_size(self, "terms", 16)

    def _error_limit_for(self, product: AbstractProduct) -> float:
        exercise = contract_terms(product).exercise
        return 2e-5 if exercise is not None and exercise.is_american else self._error_limit

    def _model_refusal(self, model: AbstractModel) -> str | None:
        if dynamics_of(model).levy is None:
            return "the model's increments are not independent"
        return None

    def _onset_gap(self, onset: Onset) -> str | None:
        return "no range can hold the tail that sets in there" if onset.side else None

    def _sweep_size(self) -> tuple[int, int]:
        return 1, 4 * (self.terms or 2048)

    def _estimate(
        self, model: AbstractModel, product: AbstractProduct, market: Market, elapsed: Array
    ) -> Estimate:
        terms, rule = contract_terms(product), knock_out
        if terms.exercise is not None:
            rule = american if terms.exercise.is_american else bermudan
        ladder = _LADDER if self.terms is None else (self.terms,)
        model = with_nan_slopes(model, self._onset_gap)
        single = differentiable(lambda x: rule(x[0], contract_terms(x[1]), x[2], x[3], ladder))
        found = each_contract(lambda p, m: single((model, p, m, elapsed)), product, market)
        return found if terms.corridor is None else _barrier(model, terms, market, elapsed, found)

    def _boundary(
        self, model: AbstractModel, product: AbstractProduct, market: Market
    ) -> ExerciseBoundary:
        return boundary(model, contract_terms(product), market, self.terms or 8192)


def _barrier(
    model: AbstractModel, terms: Terms, market: Market, elapsed: Array, surviving: Estimate
) -> Estimate:
    """A barrier contract, from the values of the bond and of any vanilla if never touched."""
    corridor, bond = known(terms.corridor), market.discount(terms.maturity - elapsed)
    values = Claims(bond, surviving_bond=clip_value(surviving.value[..., 0], 0.0, bond))
    errors = Claims(surviving_bond=surviving.error[..., 0])
    if terms.vanilla is not None:
        ceiling = jnp.inf
        if corridor.knocks_in:
            ceiling, error = Lewis()._price(model, terms._replace(corridor=None), market, elapsed)
            values, errors = values._replace(vanilla=ceiling), errors._replace(vanilla=error)
        values = values._replace(
            surviving_vanilla=clip_value(surviving.value[..., 1], 0.0, ceiling)
        )
        errors = errors._replace(surviving_vanilla=surviving.error[..., 1])
    return Estimate(corridor.value(values), corridor.error(errors))
