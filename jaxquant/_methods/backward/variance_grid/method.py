"""Early exercise and discrete barriers under Heston and Bates."""

from numbers import Integral
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from ...._core.derivatives import clip_value, forward_differentiated
from ...._core.parameters import replace
from ...._market.market import Market
from ...._models.base import AbstractModel
from ...._models.stochastic_volatility.bates import Bates
from ...._models.stochastic_volatility.heston import Heston
from ...._products.barrier import Barrier, OneTouch
from ...._products.base import AbstractProduct
from ...._products.early_exercise import American, Bermudan
from ...._products.fields import sign_of
from ...base import Estimate
from ...closed_form.monitoring import OVERSHOOT
from ..method import AbstractBackwardMethod, ExerciseBoundary, estimate_each
from .grid import Grid, make_grid
from .recursion import american, bermudan, boundary, touch


class VarianceGrid(AbstractBackwardMethod):
    """Backward induction under Heston or Bates, with the variance as a second state.

    Each frequency u of the value in the log-price evolves by itself between dates, under

        sigma^2 v/2 d^2/dv^2 + (kappa (theta - v) + i u rho sigma v) d/dv - (u^2 + i u) v/2.

    Collocation at Chebyshev nodes (Trefethen, 2000) makes that a matrix, whose exponential takes a
    whole period in one step. Exercise and barriers act on the values, an FFT away. The error is twice
    the change from a smaller, coarser grid, and `price` refuses one above 2e-4 of the spot.

    Attributes:
        states: The number of variances.
        terms: The number of frequencies. Barriers, whose values jump, take four times as many.
        dates: An American is extrapolated from Bermudans with this many dates and half as many.
    """

    states: int = eqx.field(static=True, default=24)
    terms: int = eqx.field(static=True, default=1024)
    dates: int = eqx.field(static=True, default=128)

    _error_limit: ClassVar[float] = 2e-4
    _failure_hint: ClassVar[str] = "Try VarianceGrid with more states, terms or dates"

    def __check_init__(self) -> None:
        for name, least in (("states", 6), ("terms", 32), ("dates", 4)):
            value = getattr(self, name)
            if not isinstance(value, Integral) or int(value) < least:
                raise ValueError(
                    f"VarianceGrid.{name} must be a whole number, at least {least}, got {value!r}"
                )
        if self.dates % 4:
            raise ValueError(f"VarianceGrid.dates must be a multiple of 4, got {self.dates}")

    def _refusal(self, model: AbstractModel, product: AbstractProduct) -> str | None:
        if type(model) not in (Heston, Bates):
            return "it needs Heston or Bates"
        if not isinstance(product, American | Bermudan | Barrier | OneTouch):
            return "it prices only American, Bermudan, Barrier and OneTouch"
        if isinstance(product, Barrier | OneTouch) and product.observations is None:
            return "it needs observation dates, and this barrier is watched continuously"
        return None

    def _estimate(
        self, model: AbstractModel, product: Any, market: Market, elapsed: Array
    ) -> Estimate:
        def contract(product: Any, market: Market) -> Estimate:
            inputs = model, product, market, elapsed
            values = forward_differentiated(lambda x: self._values(*x, rough=False))(inputs)
            rough = self._values(*lax.stop_gradient(inputs), True)
            error = 2 * jnp.abs(values[0] - rough[0]) + jnp.abs(rough[0] - rough[-1])
            floor: Any = 0.0
            if isinstance(product, Barrier):
                floor = jnp.minimum(product.rebate, 0.0) * market.discount(product.maturity)
            return Estimate(clip_value(values[0], floor, jnp.inf), error)

        return estimate_each(contract, product, market)

    def _grid(self, model: Any, product: Any, market: Market, rough: bool) -> Grid:
        is_touch = isinstance(product, Barrier | OneTouch)
        level = product.barrier if is_touch else product.strike
        power = jnp.zeros(()) if isinstance(product, OneTouch) else (1 + sign_of(product)) / 2
        states, terms, reach = self.states, self.terms * (4 if is_touch else 1), 1.0
        if rough:
            states, terms, reach = 3 * states // 4, 5 * terms // 8, 0.85
        return make_grid(model, market, product.maturity, level, power, states, terms, reach)

    def _values(
        self, model: Any, product: Any, market: Market, elapsed: Array, rough: bool
    ) -> Array:
        """The price, followed for a rough American by the same from half as many dates."""
        grid = self._grid(model, product, market, rough)
        if isinstance(product, American):
            return american(grid, model, product, market, elapsed, self.dates, 3 if rough else 2)
        recursion = bermudan if isinstance(product, Bermudan) else touch
        return recursion(grid, model, product, market, elapsed)[None]

    def _boundary(self, model: Any, product: Any, market: Market) -> ExerciseBoundary:
        """A boundary too far from the strike for the grid, about five deviations, counts as none."""
        market = replace(market, {"spot": jnp.where(product.strike > 0, product.strike, 1.0)})
        grid, dated = self._grid(model, product, market, False), product
        if isinstance(product, American):
            dated = Bermudan(product.strike, product.maturity, self.dates, product.is_call)
        times, spot = boundary(grid, model, dated, market)
        if isinstance(product, American):
            # Who may exercise at any time can afford to wait until the spot is further in.
            shift = OVERSHOOT * jnp.sqrt(grid.variance * product.maturity / self.dates)
            spot = spot.at[:-1].multiply(jnp.exp(sign_of(product) * shift))
        # The highest variances are there only to keep the edge of the grid away.
        kept = 2 * self.states // 3
        return ExerciseBoundary(times, spot[:, :kept], grid.variance[:kept])
