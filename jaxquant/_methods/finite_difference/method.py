"""The method that chooses the grids, and extrapolates from them."""

import functools
from collections.abc import Callable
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
from ..sizes import check_size
from .boundary import boundary
from .contracts import contract_extent, value_on
from .equation import lag
from .extent import Extent
from .forward import batch_extents, values_on
from .marks import grid_marks
from .recursion import Grid

_PRICED = (
    Feature.EXERCISE
    | Feature.CONTINUOUS_BARRIER
    | Feature.DATED_BARRIER
    | Feature.BETWEEN_DATES
    | Feature.SECOND_BARRIER
    | Feature.REBATE_AT_HIT
    | Feature.AUTOCALL
)
# The default nodes and steps, for one factor and for two.
_EUROPEAN = (384, 48), (192, 48)
_PATH_DEPENDENT = (1024, 192), (320, 96)
# The least default nodes for a volatility that may be rough in the spot.
_ROUGH = 1024, 640
# A leverage has so many periods that, with fewer steps to maturity, a European gets one in each.
_LEVERAGED_STEPS = 512
# A bet on a level is as sensitive as options on ten times its payout. A note is like its notional.
_BET_LIMIT = 1e-3
# The chance of reaching the end of the grid, which stands in for a barrier that is further away.
_BEYOND_REACH = 2e-10


def _may_be_rough(model: AbstractModel) -> bool:
    diffusion = dynamics_of(model).diffusion
    return diffusion is not None and not diffusion.is_smooth


def _common_error(terms: Terms, extent: Extent, grid: Grid) -> Array:
    """The error that comparing grids does not show, as a part of the contract's scale."""
    # A jump in the volatility that is not a date of the grid is misplaced by up to half a step.
    misplaced = extent.breaks.missed / (4 * grid.steps)
    error = misplaced * (1 if terms.pays_cash else extent.deviation) / 4
    error += 1e3 * jnp.finfo(error.dtype).eps
    if terms.corridor is not None:
        error += _BEYOND_REACH
    if extent.breaks.times.size:
        # The lag lengthens or shortens a burst of volatility at either end of the life.
        error += 10 * lag()
    return error


def _floored(value: Array, terms: Terms, market: Market) -> Array:
    """Extrapolation must not take a price below the least that the contract can pay."""
    if (corridor := terms.corridor) is None:
        return value if terms.vanilla is None else clip_value(value, 0.0, jnp.inf)
    if corridor.rebate_at == "maturity":
        least = jnp.minimum(corridor.rebate, 0.0) * market.discount(terms.maturity)
    else:
        least = jnp.where(corridor.rebate < 0, -jnp.inf, 0.0)
    return clip_value(value, least, jnp.inf)


class FiniteDifference(AbstractMethod):
    """The pricing equation on a grid, under any diffusion of one or two factors.

    It takes `BlackScholes`, `TermBlackScholes`, `CEV`, `LocalVolatility`, `Heston`, `SABR`,
    `PiecewiseHeston`, `StochasticLocalVolatility` and your own `AbstractDiffusionModel`, with
    curves and cash dividends. It prices payoffs of the final price, early exercise, single and
    double barriers, exercise with barriers, and autocallables. Under `SABR` its prices are those of
    the dynamics, where the default is Hagan's approximation.

    Time steps follow the modified Craig-Sneyd scheme (in 't Hout and Welfert, 2009), and every date
    of the contract and of the market is on the grid. The price is extrapolated from two grids, and
    its error is the change from the same on grids half as fine. `price` refuses an error above 1e-4
    of the spot or of a note's notional, or 1e-3 of what a digital or a touch pays.

    Args:
        nodes: The number of cells along the price: a multiple of 4, at least 32. By default there
            are 192 to 1,024, by model and product.
        steps: The number of time steps to maturity: a positive multiple of 4, by default 48 to
            512. Each date adds some.
        states: The number of cells along the second factor, such as Heston's variance: a multiple
            of 4, at least 16. A model with one factor ignores it.

    Example:
        >>> model, market = jq.BlackScholes(0.2), jq.Market(100.0, rate=0.05)
        >>> put = jq.American(100.0, 1.0, is_call=False)
        >>> print(f"{jq.price(model, put, market, jq.FiniteDifference()):.2f}")
        6.09
    """

    nodes: int | None = eqx.field(static=True, default=None)
    steps: int | None = eqx.field(static=True, default=None)
    states: int = eqx.field(static=True, default=48)

    _error_limit: ClassVar[float] = 1e-4
    _cash_dividends = "all"
    _failure_hint: ClassVar[str] = "Try FiniteDifference with more nodes, steps or states"

    def __check_init__(self) -> None:
        check_size(self, "states", 16, multiple=4)
        for name, least in (("nodes", 32), ("steps", 4)):
            if getattr(self, name) is not None:
                check_size(self, name, least, multiple=4)

    def refusal(self, model: AbstractModel, product: AbstractProduct, market: Market) -> str | None:
        dynamics, features = dynamics_of(model), features_of(product)
        if dynamics.lognormal is None and dynamics.diffusion is None:
            return "it needs a model without jumps that declares its diffusion coefficients"
        if features == Feature.UNDESCRIBED:
            return UNDESCRIBED
        if features not in _PRICED:
            return "it prices only payoffs of the final price, exercise, barriers and autocallables"
        return None

    def _error_limit_for(self, product: AbstractProduct) -> float:
        is_bet = product.pays_cash and Feature.AUTOCALL not in features_of(product)
        return _BET_LIMIT if is_bet else self._error_limit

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
        return grid_marks(
            grid_of, self._error_limit_for(product), model, product, market, points, needs
        )

    def _grid(self, model: AbstractModel, terms: Terms, fineness: int) -> Grid:
        sizes = _PATH_DEPENDENT if terms.features else _EUROPEAN
        diffusion = dynamics_of(model).diffusion
        has_factor = diffusion is not None and diffusion.factor is not None
        nodes, steps = sizes[has_factor]
        if _may_be_rough(model):
            nodes = max(nodes, _ROUGH[has_factor])
            if has_factor and not terms.features and not known(diffusion).may_have_steps:
                steps = _LEVERAGED_STEPS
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
        self, rule: Callable[..., Array], extent: Extent, product: AbstractProduct, inputs: tuple
    ) -> Estimate:
        """`rule(grid, extent, *inputs)` gives the values, for (model, contracts, market, elapsed)."""
        terms, (model, _, market, _) = contract_terms(product), inputs
        finest, scale = self._grid(model, terms, 4), product._scale(market.spot)
        fine = rule(finest, extent, *inputs)
        middle = rule(self._grid(model, terms, 2), extent, *inputs)
        coarse = rule(self._grid(model, terms, 1), extent, *lax.stop_gradient(inputs))
        value, check = (4 * fine - middle) / 3, (4 * middle - coarse) / 3
        # An exercise boundary or a kink in the volatility wanders between the nodes, so the two limits
        # could agree by chance.
        wanders = terms.exercise is not None or _may_be_rough(model)
        error = jnp.abs(value - check) + jnp.abs(fine - middle) / (5 if wanders else 50)
        error += scale * _common_error(terms, extent, finest)
        return Estimate(_floored(value, terms, market), lax.stop_gradient(error))

    def _europeans(
        self, model: AbstractModel, batch: Batch, market: Market, elapsed: Array
    ) -> Estimate:
        extents = batch_extents(model, batch, market)
        return self._extrapolated(
            values_on, extents, batch.product, (model, batch, market, elapsed)
        )

    def _contract(
        self, model: AbstractModel, product: AbstractProduct, market: Market, elapsed: Array
    ) -> Estimate:
        extent = contract_extent(model, product, market)
        found = self._extrapolated(value_on, extent, product, (model, product, market, elapsed))
        terms = contract_terms(product)
        if (exercise := terms.exercise) is None:
            return found
        now = known(terms.vanilla).payoff(market.spot)
        is_open = exercise.is_american or exercise.dates(terms.maturity)[0] <= SAME_DATE
        if terms.corridor is not None:
            is_open &= terms.corridor.is_alive(market.spot)
        is_due = is_open & (now > 0) & (now >= found.value - 1e-13 * now)
        return found._replace(value=jnp.where(is_due, now, found.value))

    def _boundary(
        self, model: AbstractModel, product: AbstractProduct, market: Market
    ) -> ExerciseBoundary:
        terms = contract_terms(product)
        return boundary(self._grid(model, terms, 4), model, terms, market)
