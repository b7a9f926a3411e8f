"""A contract's value on every path and time, from one backward pass."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._core.derivatives import nan_unless
from ..._core.parameters import is_valid, replace
from ..._market.curve import SAME_DATE
from ..._market.market import Market
from ..._models.base import AbstractModel
from ..._models.capabilities import dynamics_of
from ..._products.base import AbstractPathProduct, contract_terms
from ..._products.terms import Legs, Terms
from ..marks import Bump, Marks, PathPoints, differentiate
from .contracts import combine, paid_now
from .recursion import Grid, Recursion

# The two grids may differ by this much of the spot.
_LIMIT = 2e-3


def grid_marks(
    grid_of: Callable[[int], Grid],
    model: AbstractModel,
    product: AbstractPathProduct,
    market: Market,
    at: PathPoints,
    needs: frozenset[str],
) -> Marks:
    """As `AbstractMethod.marks`, from the grids of two degrees of fineness."""
    terms, today = contract_terms(product), at.time[0]
    times, market = at.time - today, replace(market, {"spot": at.spots[0, 0]})

    def is_alive(time: Array, spot: Array, states: Any) -> Array:
        point = at._replace(time=time, discount=1.0, spots=spot, states=states)
        corridor = contract_terms(point.remainder(product)).corridor
        return jnp.asarray(True) if corridor is None else corridor.is_alive(spot)

    alive = jax.vmap(jax.vmap(is_alive, (None, 0, 0)))(at.time, at.spots, at.states)
    discount = market.discount(times)[:, None]

    def value(bump: Bump) -> Array:
        moved, spots = bump.apply(replace(model, at.factors), at.spots)
        factor = dynamics_of(moved).square_root
        variances = jnp.broadcast_to(0.0 if factor is None else factor.v0, spots.shape)
        # Where only today's variance moves, the grid's values do not.
        dynamics = dynamics_of(moved if factor is None else model)

        def on(fineness: int) -> Array:
            def claim(terms: Terms, legs: Legs) -> Array:
                recursion = Recursion.of(dynamics, terms, market, today, grid_of(fineness), [times])
                ends, read = recursion.timeline.ends, recursion.equation.read_many

                def note(found: Array, t: Array, values: Array) -> Array:
                    j = jnp.argmin(jnp.abs(times - t))
                    row = read(values, t, spots[j], variances[j])
                    return found.at[j].set(
                        jnp.where(abs(times[j] - t) <= 2 * SAME_DATE, row, found[j])
                    )

                values, found = recursion.roll_back(
                    legs,
                    lambda found, i, after, _: note(found, ends[i], after),
                    jnp.zeros_like(spots),
                )
                final = jnp.vectorize(lambda spot: paid_now(legs, spot))(spots)
                is_over = (at.time >= terms.maturity - SAME_DATE)[:, None]
                return jnp.where(is_over, final, note(found, jnp.zeros(()), values) / discount)

            return combine(terms, claim, alive, market.discount(terms.maturity - today) / discount)

        fine, middle = on(4), on(2)
        is_close = lax.stop_gradient(jnp.abs(fine - middle) <= _LIMIT * product._scale(at.spots))
        is_sound = is_close & is_valid(moved) & is_valid(product) & is_valid(market)
        return nan_unless(is_sound, (4 * fine - middle) / 3)

    return differentiate(value, needs)
