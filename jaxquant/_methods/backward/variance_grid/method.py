"""Early exercise and discrete barriers under Heston and Bates."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from ...._core.derivatives import clip_value
from ...._core.descriptions import known
from ...._core.modes import differentiable
from ...._core.parameters import Count, replace
from ...._market.market import Market
from ...._models.base import AbstractModel
from ...._models.capabilities import dynamics_of
from ...._products.base import AbstractProduct, contract_terms
from ...._products.batch import each_contract
from ...._products.terms import Exercise, Terms
from ...closed_form.monitoring import OVERSHOOT
from ...results import Estimate, ExerciseBoundary
from ...sizes import check_size
from ..method import AbstractBackwardMethod
from ..spectral_grid import SpectralGrid, make_spectral_grid
from .recursion import american, barrier, bermudan, boundary, exercise_dates


class VarianceGrid(AbstractBackwardMethod):
    """Backward induction under Heston or Bates, with the variance as a second state.

    It prices `American`, `Bermudan`, and `Barrier` and `OneTouch` on discrete dates. Each frequency
    u of the value in the log-price evolves by itself between dates, under

        sigma^2 v/2 d^2/dv^2 + (kappa (theta - v) + i u rho sigma v) d/dv - (u^2 + i u) v/2.

    Collocation at Chebyshev nodes (Trefethen, 2000) makes that a matrix, whose exponential takes a
    whole period in one step. On each date an FFT turns the frequencies into values, to which
    exercise or the barrier is applied. The error is twice the change from a smaller, coarser grid,
    and `price` refuses one above 2e-4 of the spot.

    Args:
        states: The number of levels of the variance, at least 6.
        terms: The number of frequencies, at least 32. Barriers, whose values jump, take four times
            as many.
        dates: An American is extrapolated from Bermudans with this many dates and half as many. It
            must be a positive multiple of 4. Each large step in a curve is a further date.
    """

    states: int = eqx.field(static=True, default=24)
    terms: int = eqx.field(static=True, default=1024)
    dates: int = eqx.field(static=True, default=128)

    _error_limit: ClassVar[float] = 2e-4
    _failure_hint: ClassVar[str] = "Try VarianceGrid with more states, terms or dates"

    def __check_init__(self) -> None:
        check_size(self, "states", 6)
        check_size(self, "terms", 32)
        check_size(self, "dates", 4, multiple=4)

    def _model_refusal(self, model: AbstractModel) -> str | None:
        if dynamics_of(model).square_root is None:
            return "it needs Heston or Bates"
        return None

    def _for_marks(self) -> "VarianceGrid":
        return VarianceGrid(states=16, terms=512)

    def _sweep_size(self) -> tuple[int, int]:
        return self.states, 4 * self.terms

    def _estimate(
        self, model: AbstractModel, product: AbstractProduct, market: Market, elapsed: Array
    ) -> Estimate:
        def contract(product: AbstractProduct, market: Market) -> Estimate:
            inputs = model, product, market, elapsed
            values = differentiable(lambda x: self._values(*x, coarse=False))(inputs)
            check = self._values(*lax.stop_gradient(inputs), coarse=True)
            error = 2 * jnp.abs(values[0] - check[0]) + jnp.abs(check[0] - check[-1])
            terms = contract_terms(product)
            if terms.exercise is not None and terms.exercise.is_american:
                missed = exercise_dates(market, terms.maturity, self.dates).missed
                error += missed * jnp.maximum(market.spot, known(terms.vanilla).strike)
            corridor = terms.corridor
            least = 0.0 if corridor is None else jnp.minimum(corridor.rebate, 0.0)
            floor = least * market.discount(product.maturity)
            return Estimate(clip_value(values[0], floor, jnp.inf), error)

        return each_contract(contract, product, market)

    def _grid(
        self, model: AbstractModel, contract: Terms, market: Market, coarse: bool
    ) -> SpectralGrid:
        corridor, vanilla = contract.corridor, contract.vanilla
        level = known(vanilla).strike if corridor is None else corridor.barrier
        power = jnp.zeros(()) if vanilla is None else (1 + vanilla.sign) / 2
        states, terms, reach = self.states, self.terms * (1 if corridor is None else 4), 1.0
        if coarse:
            states, terms, reach = 3 * states // 4, 5 * terms // 8, 0.85
        variance = known(dynamics_of(model).square_root)
        return make_spectral_grid(
            variance, market, contract.maturity, level, power, states, terms, reach
        )

    def _values(
        self,
        model: AbstractModel,
        product: AbstractProduct,
        market: Market,
        elapsed: Array,
        coarse: bool,
    ) -> Array:
        """The price, followed for an American on the coarse grid by the same from half as many dates."""
        terms = contract_terms(product)
        grid = self._grid(model, terms, market, coarse)
        if terms.exercise is not None and terms.exercise.is_american:
            return american(grid, terms, market, elapsed, self.dates, 3 if coarse else 2)
        if terms.exercise is not None:
            return bermudan(grid, terms, market, elapsed)[None]
        return barrier(grid, model, terms, market, elapsed)[None]

    def _boundary(
        self, model: AbstractModel, product: AbstractProduct, market: Market
    ) -> ExerciseBoundary:
        """A boundary too far from the strike for the grid, about five deviations, counts as none."""
        terms = contract_terms(product)
        (strike, sign), is_american = known(terms.vanilla), known(terms.exercise).is_american
        market = replace(market, {"spot": jnp.where(strike > 0, strike, 1.0)})
        grid = self._grid(model, terms, market, coarse=False)
        dated = terms._replace(exercise=Exercise(Count(self.dates))) if is_american else terms
        times, spot = boundary(grid, dated, market)
        if is_american:
            # Who may exercise at any time can afford to wait until the spot is further in.
            shift = OVERSHOOT * jnp.sqrt(grid.variance * terms.maturity / self.dates)
            spot = spot.at[:-1].multiply(jnp.exp(sign * shift))
        # The highest variances are there only to keep the edge of the grid away.
        kept = 2 * self.states // 3
        return ExerciseBoundary(times, spot[:, :kept], grid.variance[:kept])
