"""A contract's value on every path and time, from one backward pass."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._core.derivatives import nan_unless
from ..._core.descriptions import known
from ..._core.parameters import is_valid, replace
from ..._market.curve import SAME_DATE
from ..._market.market import Market
from ..._models.base import AbstractModel
from ..._models.capabilities import dynamics_of
from ..._products.base import AbstractPathProduct, contract_terms
from ..marks import Bump, Marks, PathPoints, differentiate
from .claims import Claim, Standing, combine
from .contracts import at_maturity
from .extent import Extent
from .recursion import Grid, Recursion, each_layer, time_left

# The two grids may differ by this many times the error limit, since extrapolation removes most of it.
_ALLOWANCE = 20


def grid_marks(
    grid_of: Callable[[int], Grid],
    error_limit: float,
    model: AbstractModel,
    product: AbstractPathProduct,
    market: Market,
    at: PathPoints,
    needs: frozenset[str],
) -> Marks:
    """As `AbstractMethod.marks`, from the grids of two degrees of fineness."""
    terms, today = contract_terms(product), at.time[0]
    times, market = at.time - today, replace(market, {"spot": at.spots[0, 0]})
    extent = Extent.of(model, market, time_left(terms.maturity - today, 0.0))

    def standing_at(time: Array, discount: Array, spot: Array, states: Any) -> Standing:
        point = at._replace(time=time, discount=discount, spots=spot, states=states)
        return Standing.of(contract_terms(point.remainder(product)), spot)

    on_paths = jax.vmap(standing_at, (None, None, 0, 0))
    standing = jax.vmap(on_paths)(at.time, at.discount, at.spots, at.states)
    discount, is_over = market.discount(times)[:, None], at.time >= terms.maturity - SAME_DATE

    def value(bump: Bump) -> Array:
        moved, spots = bump.apply(replace(model, at.factors), at.spots)
        # The paths' own factors only say where the grid is read.
        dynamics = dynamics_of(Bump(vega=bump.vega).apply(model, market.spot)[0])
        factor = None if extent.factor is None else known(dynamics_of(moved).diffusion).factor
        factors = jnp.broadcast_to(0.0 if factor is None else factor.today, spots.shape)

        def on(fineness: int) -> Array:
            def value_of(claim: Claim) -> Array:
                grid = grid_of(fineness)
                recursion = Recursion.of(dynamics, claim, market, today, grid, extent, [times])
                ends, read = recursion.timeline.ends, recursion.equation.read_many

                def record(found: Array, t: Array, values: Array) -> Array:
                    j = jnp.argmin(jnp.abs(times - t))
                    row = each_layer(lambda x: read(x, t, spots[j], factors[j]), values)
                    is_near = abs(times[j] - t) <= 2 * SAME_DATE
                    return found.at[..., j, :].set(jnp.where(is_near, row, found[..., j, :]))

                final = at_maturity(claim, spots)
                values, found = recursion.roll_back(
                    lambda found, i, after, _: record(found, ends[i], after), jnp.zeros_like(final)
                )
                found = record(found, jnp.zeros(()), values) / discount
                return jnp.where(is_over[:, None], final, found)

            bond = market.discount(terms.maturity - today) / discount
            return combine(terms, value_of, standing, bond)

        fine, middle = on(4), on(2)
        limit = _ALLOWANCE * error_limit * product._scale(at.spots)
        is_close = lax.stop_gradient(jnp.abs(fine - middle) <= limit)
        is_sound = is_close & is_valid(moved) & is_valid(product) & is_valid(market)
        return nan_unless(is_sound, (4 * fine - middle) / 3)

    return differentiate(value, needs)
