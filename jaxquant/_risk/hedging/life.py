"""What a contract has seen along each path, on each of the path's times."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._core.compiling import standard_promotion
from ..._products.base import AbstractPathProduct, Observation, where_tree
from ..._products.dates import SAME_TIME


class Payments(NamedTuple):
    """What a contract pays on each path. The last two have the axes (times, paths).

    Attributes:
        payoff: The whole of it, with interest up to maturity. It is meaningful only if the paths
            reach maturity.
        early: The part that is paid at each time, without waiting for maturity.
        grown: The early payments up to each time, with their interest. A mark includes them.
    """

    payoff: Array
    early: Array
    grown: Array


class Life(NamedTuple):
    """`states` and `is_open` lead with the axes (times, paths), and hold after that time's fixings."""

    states: Any
    is_open: Array
    payments: Payments


def fixing_dates(product: AbstractPathProduct) -> Array:
    """The dates, in order, on which the contract needs the price even between continuous looks."""
    dates = product.dates()
    listed = jnp.zeros(0) if dates is None else jnp.asarray(dates, float)
    return jnp.sort(jnp.append(listed, product._resets()))


@jax.jit
@standard_promotion()
def life_along(product: AbstractPathProduct, times: Array, spots: Array, discounts: Array) -> Life:
    """Run a contract along `spots` of shape (times, paths).

    A date between two times takes the later price, and a continuous contract sees only `times`.
    """
    dates = fixing_dates(product)
    if product.dates() is None:
        dates = jnp.sort(jnp.append(dates, jnp.minimum(times, product.maturity)))
    before = jnp.append(-1.0, dates)[:-1]
    # How many of the dates have passed at each time.
    seen = jnp.searchsorted(dates, times + SAME_TIME, side="right")

    def along(path: Array) -> tuple[Any, Array, Payments]:
        def observe(date: Array, last: Array) -> Observation:
            i = jnp.minimum(jnp.searchsorted(times, date - SAME_TIME), times.size - 1)
            return Observation._of_prices(
                date, path[i][None], discounts[i][None], jnp.maximum(last, 0.0)
            )

        def fix(state: Any, period: tuple[Array, Array]) -> tuple[Any, Any]:
            date, last = period
            # A date that is listed twice is observed once.
            new = where_tree(date > last, product.update(state, observe(date, last)), state)
            return new, new

        today = observe(times[0], times[0])
        # An update that is not kept still gives the state its lasting shapes.
        first, _ = fix(product.init(today), (times[0], times[0]))
        last, later = lax.scan(fix, first, (dates, before))
        states = jax.tree.map(lambda a, b: jnp.concatenate([a[None], b])[seen], first, later)
        settled = jax.vmap(lambda state, _: jnp.any(product._is_settled(state)))(states, times)
        payoff = product.payoff(last, observe(product.maturity, times[0]))
        paid = jax.vmap(lambda state, _: product._paid(state))(states, times)
        paid = jnp.zeros_like(times) if paid is None else paid[:, 0]
        early = jnp.diff(paid, prepend=0.0) / discounts
        is_open = ~settled & (times < product.maturity - SAME_TIME)
        return states, is_open, Payments(jnp.ravel(payoff)[0], early, paid / discounts)

    axes: Any = 1, 1, Payments._make((0, 1, 1))
    return Life(*jax.vmap(along, in_axes=1, out_axes=axes)(spots))
