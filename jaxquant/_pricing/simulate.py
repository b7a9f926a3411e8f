"""Whole paths, for users who want to look at them."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.compiling import standard_promotion
from .._core.conversion import as_float, is_traced
from .._core.derivatives import nan_unless
from .._core.display import as_call, brief
from .._core.domain import Domain, check_value
from .._core.modes import differentiable
from .._core.parameters import check, is_valid
from .._core.precision import warn_if_float32
from .._core.types import Real
from .._market.curve import increasing, same_date
from .._market.market import Market, shift_market
from .._methods.montecarlo.edges import off_edges
from .._methods.montecarlo.grid import make_time_grid
from .._methods.montecarlo.joint_walk import walk_of
from .._methods.montecarlo.layout import layout
from .._methods.montecarlo.method import MonteCarlo
from .._methods.montecarlo.walk import Position
from .._models.base import AbstractPathModel
from .._models.onsets import NOT_ON_PATHS
from .._models.step_probes import reads_spot
from .checks import as_market, check_model_and_market, check_shapes
from .gaps import check_onsets, is_eagerly_differentiated

_MOST_POINTS = 2**30


class Paths(eqx.Module):
    """Simulated paths, as `simulate` returns them.

    Attributes:
        times: The times of the columns, in years from today.
        spot: The price of the asset, of shape (paths, len(times)). Under a `MultiAsset` it has the
            assets as a third axis.
        discount: The discount factor from today to each time, of shape (paths, len(times)). It
            differs between paths only under stochastic rates.
        state: The model's other variables by name, which are also attributes, as in
            `paths.variance`. Each has the shape (paths, len(times)), and then any axes of its own.
            Under a `MultiAsset` each name ends in its asset's number, as in `paths.variance_0`.
    """

    times: Array
    spot: Array
    discount: Array
    state: dict[str, Array]

    def __repr__(self) -> str:
        named = {"times": self.times, "spot": self.spot, "discount": self.discount, **self.state}
        return as_call("Paths", ((name, brief(x)) for name, x in named.items()))

    def __getattr__(self, name: str) -> Array:
        state = self.__dict__.get("state", {})
        if name not in state:
            raise AttributeError(f"Paths has no {name!r}. The model's state is {list(state)}.")
        return state[name]


def simulate(model: AbstractPathModel, times: Real, market: Any, method: MonteCarlo) -> Paths:
    """Risk-neutral paths of a model, stored at the given times.

    Paths can be differentiated, except in what sets the rate of jumps. The derivative of an average
    over them is true only if the thing averaged is continuous. To value a payoff, use `price`,
    which stores no paths and allows for jumps in its derivatives.

    Args:
        model: A model that can be simulated, or a `MultiAsset`.
        times: Increasing times in years from today, which may start at 0. The simulation takes
            further steps between them where the model needs them.
        market: The rates and dividends, and one spot. A `MultiAsset` takes a list with a market for
            each asset, all with the same rate.
        method: A `MonteCarlo`, which sets the random key, the number of paths and the time steps.

    Returns:
        The spot, the discount factor and the model's other variables, on each path at each time.

    Raises:
        ValueError: If the model cannot be simulated, an input is invalid, a path is not finite, or
            there would be more than 2^30 spots to store.

    Example:
        >>> method = jq.MonteCarlo(jax.random.key(0), paths=1000)
        >>> paths = jq.simulate(jq.BlackScholes(0.2), [0.0, 0.5, 1.0], jq.Market(100.0), method)
        >>> paths.spot.shape
        (1000, 3)
        >>> print(abs(paths.spot[:, -1].mean() - 100.0) < 3.0)
        True
    """
    warn_if_float32()
    check_model_and_market(model, market := as_market(model, market))
    if not isinstance(model, AbstractPathModel):
        raise ValueError(f"{type(model).__name__} cannot be simulated")
    if not isinstance(method, MonteCarlo):
        raise TypeError(f"simulate needs a MonteCarlo(key, paths), got {method!r}")
    times = as_float(times, "times")
    if times.ndim != 1 or not times.size:
        raise ValueError(f"times must be a list of dates, got shape {times.shape}")
    if jnp.ndim(market.spot):
        raise ValueError(f"simulate needs one spot, got shape {market.spot.shape}. Use jax.vmap.")
    check_value("times", times, Domain(0, includes_lower=True))
    if not is_traced(times) and not increasing(np.asarray(times)):
        raise ValueError(f"times must be increasing, got {times}")
    if method.paths * times.size * len(model._assets) > _MOST_POINTS:
        raise ValueError(
            f"{method.paths:,} paths at {times.size:,} times is more than the {_MOST_POINTS:,} "
            "points that simulate will store. `price` stores no paths, and has no such limit."
        )
    check(model)
    check(market)
    check_onsets(model, "simulate", lambda _: NOT_ON_PATHS)
    if reads_spot(model) and is_eagerly_differentiated(inputs := (model, times, market, method)):
        _check_absorption(*lax.stop_gradient(inputs))
    paths = _simulate(model, times, market, method)
    if not is_traced(paths) and not jnp.isfinite(paths.spot).all():
        raise ValueError(
            f"Paths of {type(model).__name__} are not finite by time {times[-1]}. Its forward may "
            "be infinite, or it may need another steps_per_year."
        )
    return paths


def _check_absorption(
    model: AbstractPathModel, times: Array, market: Market, method: MonteCarlo
) -> None:
    def spots(shift: Array) -> Array:
        return _simulate(model, times, shift_market(market, shift), method).spot

    spot, slope = jax.jvp(spots, (jnp.zeros(()),), (jnp.ones(()),))
    if count := int((jnp.isnan(slope) & ~jnp.isnan(spot)).reshape(len(spot), -1).any(1).sum()):
        raise ValueError(
            f"simulate has no derivative here: {count:,} paths of {type(model).__name__} come within "
            "a step of zero, and following them would miss the effect of absorption. Differentiate "
            "`price`, which weights such paths instead."
        )


@jax.jit
@standard_promotion()
def _simulate(model: AbstractPathModel, times: Array, market: Market, method: MonteCarlo) -> Paths:
    check_shapes(model, [], market)
    spot, discount, state = differentiable(_record)((off_edges(model), times, market, method))
    valid = is_valid(model) & is_valid(market) & increasing(times) & (times[0] >= 0)
    return Paths(times, *jax.tree.map(lambda x: nan_unless(valid, x), (spot, discount, state)))


def _record(inputs: tuple[AbstractPathModel, Array, Market, MonteCarlo]) -> Any:
    model, times, market, method = inputs
    grid = make_time_grid(model, market, method, times[:-1], times[-1:])
    walk = walk_of(model, market, method, grid, jnp.zeros(()))
    blocks, size = layout(method)

    def row(at: Position) -> tuple:
        now = walk.observe(at)
        return nan_unless(~jnp.isnan(grid.horizon), now.spot), now.discount, walk.shown_state(at)

    def visit(seen: tuple[Array, Any], at: Position) -> tuple[Array, Any]:
        i, rows = seen
        return i + 1, jax.tree.map(lambda all_, one: all_.at[i].set(one), rows, row(at))

    def block(index: Array) -> Any:
        today = row(walk.start(size))
        rows = jax.tree.map(lambda x: jnp.broadcast_to(x, (grid.dates.size + 1, *x.shape)), today)
        paths = index * size + jnp.arange(size)
        (_, rows), _, _ = walk.run(paths, (jnp.ones((), int), rows), visit, overwrites=True)
        return jax.tree.map(lambda x: jnp.swapaxes(x[row_of_time], 0, 1), rows)

    visited = jnp.where(jnp.arange(grid.dates.size) < grid.size, grid.dates, jnp.inf)
    row_of_time = jnp.searchsorted(visited, times + same_date(times), side="right")
    stacked = lax.map(block, jnp.arange(blocks))
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[: method.paths], stacked)
