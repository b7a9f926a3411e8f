"""Multilevel Monte Carlo: a price on a coarse grid, plus corrections from ever finer ones."""

import functools
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._core.adjoint.graph import Mask
from ..._core.compiling import standard_promotion
from ..._core.derivatives import jacobian_at_zero, nan_unless, perturbed, select
from ..._core.modes import FEW_INPUTS, along, differentiable
from ..._core.parameters import AbstractChecked, is_valid, parameter
from ..._core.types import Real
from ..._market.market import Market
from ..._models.base import AbstractModel, AbstractPathModel
from ..._models.onsets import NOT_ON_PATHS, Onset
from ..._products.base import AbstractPathProduct, AbstractProduct, follows_paths
from ..base import AbstractMethod
from ..results import Estimate, Sensitivities, Shifts
from .directions import Directions
from .discontinuities import guarded_estimates
from .edges import off_edges
from .levels import BLOCK_SIZE, adapt, telescope
from .limits import check_dates
from .problem import Problem
from .settings import Settings, to_key

# Only the width of a smoothing kernel depends on this, and that is rescaled to the paths used.
_NOMINAL_PATHS = 100_000


class MultilevelMonteCarlo(AbstractMethod, AbstractChecked):
    """Simulation to a root-mean-square error of `tolerance`, the bias of time steps included.

    With P_l the payoff on a grid halved l times, E[P_L] = E[P_0] + sum_l E[P_l - P_(l-1)]. The two
    payoffs of a correction share their random numbers, so it needs few paths. Levels and paths are
    added until the error is small enough (Giles, 2008). First derivatives use the same levels and
    paths, and the tolerance does not apply to them.

    It works with `price`, `estimate` and `jax.grad` of them, but not with `greeks` or early
    exercise.

    Args:
        key: The source of all randomness, such as `jax.random.key(0)`.
        tolerance: The error wanted in each price, in the units of the price. Above 0.
        scheme: How to step square-root processes: `"qe"`, `"euler"`, `"milstein"`, `"exact"` or
            `"reconstruction"`, which `MonteCarlo` describes.
        max_steps: The most time steps to take, summed over all paths. As soon as more appear to be
            needed, `price` fails, and `estimate` gives what it has with its larger error.
    """

    key: Array = eqx.field(converter=to_key)
    tolerance: Real = parameter(above=0)
    scheme: str = eqx.field(static=True, default="qe", kw_only=True)
    max_steps: float = eqx.field(static=True, default=1e10, kw_only=True)

    _is_random = True
    _cash_dividends = "all"

    def __check_init__(self) -> None:
        if jnp.ndim(self.tolerance):
            raise ValueError(
                f"MultilevelMonteCarlo.tolerance must be one number, got {self.tolerance}"
            )
        if not (isinstance(self.max_steps, int | float) and 0 < self.max_steps < math.inf):
            raise ValueError(
                f"MultilevelMonteCarlo.max_steps must be a positive number, got {self.max_steps!r}"
            )
        self._single_level()

    def _single_level(self) -> Settings:
        return Settings(self.key, _NOMINAL_PATHS, scheme=self.scheme)

    def _onset_gap(self, onset: Onset) -> str | None:
        return NOT_ON_PATHS

    def refusal(self, model: AbstractModel, product: AbstractProduct, market: Market) -> str | None:
        if not isinstance(model, AbstractPathModel):
            return "the model cannot be simulated"
        check_dates(product)
        return None if follows_paths(product) else "it has no early exercise"

    def estimates(self, model: Any, products: list[Any], market: Market) -> list[Estimate]:
        """Each product has levels and paths of its own."""
        model = off_edges(model)

        def estimates(products: list[Any]) -> list[Estimate]:
            return [_multilevel_estimate(model, product, market, self) for product in products]

        return guarded_estimates(estimates, model, products, market)

    def accepts(self, result: Estimate, product: AbstractProduct, market: Market) -> Array:
        return result.error <= self.tolerance

    def sensitivities(
        self, model: AbstractModel, products: list[AbstractProduct], market: Market, shifts: Shifts
    ) -> list[Sensitivities]:
        raise ValueError(
            "MultilevelMonteCarlo works with `price` and `estimate`, and `jax.grad` of them. For "
            "`greeks`, use MonteCarlo(key, paths)."
        )

    def _shortfall(self, value: float, error: float, product: AbstractProduct) -> str:
        return (
            f"a tolerance of {self.tolerance:g} needs more than max_steps = {self.max_steps:g}, or a "
            f"finer grid than the finest. `estimate` gives {value:.8g}, with an error of {error:.2g}"
        )


def _multilevel_estimate(
    model: AbstractPathModel,
    product: AbstractPathProduct,
    market: Market,
    method: MultilevelMonteCarlo,
) -> Estimate:
    problem, (shape,) = Problem.of(model, [product], market, method._single_level())
    if math.prod(shape) == 0:
        return Estimate(jnp.zeros(shape), jnp.zeros(shape))
    tolerance = lax.stop_gradient(nan_unless(is_valid(method), method.tolerance))
    result = _estimate(float(method.max_steps), problem, tolerance)
    return Estimate(*(nan_unless(is_valid(method), x).reshape(shape) for x in result))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _estimate(max_steps: float, problem: Problem, tolerance: Array) -> Estimate:
    return adapt(problem, tolerance, max_steps)[0]


@functools.partial(_estimate.defjvp, symbolic_zeros=True)
@standard_promotion()
def _estimate_jvp(max_steps: float, primals: tuple, tangents: tuple) -> tuple[Estimate, Estimate]:
    (problem, tolerance), (tangent, _) = primals, tangents
    message = "MultilevelMonteCarlo has first derivatives only. Use MonteCarlo for second ones."
    problem = problem.refusing_derivatives(message)
    smoothing, (result, blocks) = problem.smoothing(), adapt(problem, tolerance, max_steps)
    narrower = (_NOMINAL_PATHS / (BLOCK_SIZE * blocks[0].astype(float))) ** (1 / 7)
    fixed = blocks, smoothing._replace(width=smoothing.width * narrower), result.value
    change = jnp.zeros_like(result.value)
    for chosen, apart in zip(
        problem.split_by_dates(perturbed(tangent)), (False, True), strict=True
    ):
        if any(chosen):
            change = change + _change(problem, fixed, chosen, tangent, apart)
    return result, Estimate(change, jnp.zeros_like(change))


def _change(problem: Problem, fixed: tuple, chosen: Mask, tangent: Problem, apart: bool) -> Array:
    """The change in the prices from the chosen leaves. If `apart`, each price has its own grid."""
    directions, (blocks, smoothing, baseline) = Directions.of(problem, chosen), fixed
    if directions.size > FEW_INPUTS and not apart:
        prices = differentiable(lambda x: telescope(x[0], *x[1]))
        return along(lambda p: prices((p, fixed)), chosen, problem, select(tangent, chosen))[0]

    def slopes(i: Array | None) -> Array:
        def value(shift: Array) -> Array:
            moved = directions.shift(problem, shift)
            if i is None:
                return telescope(moved, *fixed)
            alone = moved._replace(batches=[moved.batches[0].pick(i)])
            return telescope(alone, blocks, smoothing, baseline[i][None])[0]

        return jacobian_at_zero(value, directions.size)[1]

    found = lax.map(slopes, jnp.arange(baseline.size)).T if apart else slopes(None)
    return directions.change(found, tangent, 0)
