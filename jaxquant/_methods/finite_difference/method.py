"""`FiniteDifference`."""

import functools
from collections.abc import Callable
from numbers import Integral
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from ..._core.derivatives import clip_value
from ..._core.descriptions import known
from ..._core.modes import differentiable
from ..._core.parameters import batch_shape
from ..._market.curve import SAME_DATE
from ..._market.market import Market
from ..._models.base import AbstractModel
from ..._models.capabilities import dynamics_of
from ..._products.base import AbstractPathProduct, AbstractProduct, contract_terms, features_of
from ..._products.batch import Batch, each_contract
from ..._products.terms import Feature, Terms
from ..base import UNDESCRIBED, AbstractMethod
from ..marks import Marks, PathPoints
from ..results import Estimate, ExerciseBoundary
from .boundary import boundary
from .contracts import value_on
from .forward import values_on
from .marks import grid_marks
from .recursion import Grid

_PRICED = (
    Feature.NONE,
    Feature.EXERCISE,
    Feature.CONTINUOUS_BARRIER,
    Feature.DATED_BARRIER,
    Feature.DATED_BARRIER | Feature.BETWEEN_DATES,
)
# The default nodes and steps, for one factor and for two.
_EUROPEAN = (384, 48), (192, 48)
_PATH_DEPENDENT = (1024, 192), (320, 96)


class FiniteDifference(AbstractMethod):
    """The pricing equation on a grid, under Black-Scholes or Heston, with any cash dividends.

    It prices payoffs of the final price, early exercise and barriers. Every date of the contract and
    of the market is on the grid. The price is extrapolated from two grids, and its error is the change
    from the same on grids half as fine. `price` refuses an error above 1e-4 of the spot.

    Attributes:
        nodes: The cells along the price. By default there are 192 to 1,024, by model and product.
        steps: The time steps to maturity, by default 48 to 192. Each date adds some.
        states: The cells along the variance.
    """

    nodes: int | None = eqx.field(static=True, default=None)
    steps: int | None = eqx.field(static=True, default=None)
    states: int = eqx.field(static=True, default=48)

    _error_limit: ClassVar[float] = 1e-4
    _cash_dividends = "all"
    _failure_hint: ClassVar[str] = "Try FiniteDifference with more nodes, steps or states"

    def __check_init__(self) -> None:
        for name, least in (("nodes", 32), ("steps", 4), ("states", 16)):
            value = getattr(self, name)
            if value is None and name != "states":
                continue
            if not isinstance(value, Integral) or int(value) < least or int(value) % 4:
                raise ValueError(
                    f"FiniteDifference.{name} must be a multiple of 4, at least {least}, got {value!r}"
                )

    def refusal(self, model: AbstractModel, product: AbstractProduct, market: Market) -> str | None:
        dynamics, features = dynamics_of(model), features_of(product)
        if dynamics.lognormal is None and (
            dynamics.square_root is None or dynamics.square_root.jumps
        ):
            return "it needs BlackScholes, TermBlackScholes or Heston"
        if features == Feature.UNDESCRIBED:
            return UNDESCRIBED
        if features not in _PRICED:
            return "it prices only payoffs of the final price, early exercise and barriers"
        return None

    def marks(
        self,
        model: AbstractModel,
        product: AbstractPathProduct,
        market: Market,
        points: PathPoints,
        needs: frozenset[str],
    ) -> Marks:
        """One backward pass serves every point."""
        grid_of = functools.partial(self._grid, model, contract_terms(product))
        return grid_marks(grid_of, model, product, market, points, needs)

    def _grid(self, model: AbstractModel, terms: Terms, fineness: int) -> Grid:
        sizes = _PATH_DEPENDENT if terms.features else _EUROPEAN
        nodes, steps = sizes[dynamics_of(model).square_root is not None]
        cells = (self.nodes or nodes) // 4 * fineness, self.states // 4 * fineness
        return Grid(cells, (self.steps or steps) // 4, fineness)

    def _estimate(
        self, model: AbstractModel, product: AbstractProduct, market: Market, elapsed: Array
    ) -> Estimate:
        if features_of(product) or jnp.ndim(market.spot) or not batch_shape(product):
            single = differentiable(lambda inputs: self._contract(*inputs))
            return each_contract(lambda p, m: single((model, p, m, elapsed)), product, market)
        batch, shape = Batch.flatten(product, jnp.asarray(market.spot))
        found = differentiable(lambda inputs: self._europeans(*inputs))(
            (model, batch, market, elapsed)
        )
        return Estimate(*(x.reshape(shape) for x in found))

    def _extrapolated(
        self, rule: Callable[..., Array], product: AbstractProduct, inputs: tuple
    ) -> Estimate:
        """`rule` maps a grid, the model's dynamics and the other inputs to values."""
        terms, market = contract_terms(product), inputs[2]

        def on(fineness: int, inputs: tuple) -> Array:
            return rule(self._grid(inputs[0], terms, fineness), dynamics_of(inputs[0]), *inputs[1:])

        fine, middle, coarse = on(4, inputs), on(2, inputs), on(1, lax.stop_gradient(inputs))
        value, rough = (4 * fine - middle) / 3, (4 * middle - coarse) / 3
        # An exercise boundary wanders between the nodes, so the two limits could agree by chance.
        error = jnp.abs(value - rough) + jnp.abs(fine - middle) / (
            50 if terms.exercise is None else 5
        )
        error += 1e3 * jnp.finfo(error.dtype).eps * product._scale(market.spot)
        if terms.corridor is not None:
            least = jnp.minimum(terms.corridor.rebate, 0.0) * market.discount(terms.maturity)
            value = clip_value(value, least, jnp.inf)
        elif terms.vanilla is not None:
            value = clip_value(value, 0.0, jnp.inf)
        return Estimate(value, lax.stop_gradient(error))

    def _europeans(
        self, model: AbstractModel, batch: Batch, market: Market, elapsed: Array
    ) -> Estimate:
        return self._extrapolated(values_on, batch.product, (model, batch, market, elapsed))

    def _contract(
        self, model: AbstractModel, product: AbstractProduct, market: Market, elapsed: Array
    ) -> Estimate:
        found = self._extrapolated(value_on, product, (model, product, market, elapsed))
        terms = contract_terms(product)
        if (exercise := terms.exercise) is None:
            return found
        now = known(terms.vanilla).payoff(market.spot)
        is_open = exercise.is_american or exercise.dates(terms.maturity)[0] <= SAME_DATE
        is_due = is_open & (now > 0) & (now >= found.value - 1e-13 * now)
        return found._replace(value=jnp.where(is_due, now, found.value))

    def _boundary(
        self, model: AbstractModel, product: AbstractProduct, market: Market
    ) -> ExerciseBoundary:
        terms = contract_terms(product)
        return boundary(self._grid(model, terms, 4), dynamics_of(model), terms, market)
