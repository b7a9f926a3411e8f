"""The points at which a hedge needs a contract's value, and the sensitivities it needs there."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.batching import in_whole_batches
from .._core.derivatives import jacobian_at_zero
from .._core.descriptions import known
from .._core.parameters import replace, values_of
from .._core.types import Level, Real, Time
from .._market.market import Market, market_at
from .._models.base import AbstractModel
from .._models.vega import raise_volatility
from .._products.base import AbstractPathProduct, Observation
from .._products.remainder import Remainder


class PathPoints(NamedTuple):
    """Paths at some times of a contract's life. The last three lead with the axes (times, paths).

    Attributes:
        day: A number for each time, which gives it random numbers of its own.
        is_due: Whether values are needed at that time.
        discount: From the contract's start to that time.
        states: The contract's running state.
        factors: The model's state variables, by the names of the parameters that they replace.
    """

    time: Time
    day: Real
    is_due: Real
    discount: Real
    spots: Level
    states: Any
    factors: dict[str, Array]

    def remainder(self, product: AbstractPathProduct) -> Remainder:
        """What is left of the contract, if this is one point."""
        return Remainder(product, self.states, self.time, self.discount, self.spots)


def any_remainder(product: AbstractPathProduct) -> Remainder:
    """A remainder with the structure of all the others, to ask a method whether it could price them."""
    one = jnp.ones(1)
    state = product.init(Observation._of_prices(jnp.zeros(()), one, one, jnp.zeros(())))
    return Remainder(product, state, 0.0, 1.0, 1.0)


class Marks(NamedTuple):
    """A contract's value and sensitivities. One that nobody asked for is zero."""

    price: Array
    delta: Array
    gamma: Array
    vega: Array
    minimum_variance_delta: Array


class Bump(NamedTuple):
    """Small changes in the spot, in volatility, and in the state as if the log of the spot rose."""

    delta: Any = None
    vega: Any = None
    minimum_variance_delta: Any = None

    def apply(self, model: AbstractModel, spot: Array) -> tuple[AbstractModel, Array]:
        if self.minimum_variance_delta is not None:
            values = values_of(model)
            response = known(model.spot_response(spot)).items()
            shift = self.minimum_variance_delta / spot
            model = replace(model, {name: values[name] + shift * x for name, x in response})
        if self.vega is not None:
            model = raise_volatility(model, self.vega)
        return model, spot if self.delta is None else spot + self.delta


def differentiate(value: Callable[[Bump], Array], needs: frozenset[str]) -> Marks:
    """The marks that are needed at one point, from its value after a bump."""
    wanted = needs | {"delta"} if "minimum_variance_delta" in needs else needs
    names = [name for name in Bump._fields if name in wanted]

    def moved(shift: Array) -> Array:
        return value(Bump(**dict(zip(names, shift, strict=True))))

    price, slopes = jacobian_at_zero(moved, len(names)) if names else (value(Bump()), ())
    found = dict.fromkeys(Marks._fields, jnp.zeros_like(price))
    found |= dict(zip(names, slopes, strict=True), price=price)
    if "minimum_variance_delta" in needs:
        found["minimum_variance_delta"] += found["delta"]
    if "gamma" in needs:
        found["gamma"] = jax.jacfwd(jax.jacfwd(lambda x: value(Bump(x))))(jnp.zeros(()))
    return Marks(**found)


def point_by_point(
    price: Callable[[Array, AbstractModel, Remainder, Market], Array],
    model: AbstractModel,
    product: AbstractPathProduct,
    market: Market,
    points: PathPoints,
    needs: frozenset[str],
    at_once: int,
) -> Marks:
    """The marks from `price(day, model, remainder, market)`, for `at_once` paths at a time."""
    count = points.spots.shape[1]
    batch = min(at_once, count)
    rows = in_whole_batches(count, batch)

    def at_time(now: PathPoints) -> Marks:
        aged, later = model, market
        if points.time.size > 1:
            since = now.time - points.time[0]
            aged, later = model.aged(since), market_at(market, since)

        def on_path(path: tuple) -> Marks:
            point = now._replace(spots=path[0], states=path[1], factors=path[2])
            left = point.remainder(product)

            def value(bump: Bump) -> Array:
                moved, spot = bump.apply(replace(aged, point.factors), point.spots)
                return price(now.day, moved, left, replace(later, {"spot": spot}))

            return differentiate(value, needs)

        paths = jax.tree.map(lambda x: x[rows], (now.spots, now.states, now.factors))
        found = lax.map(on_path, paths, batch_size=batch if batch > 1 else None)
        return jax.tree.map(lambda x: x[:count], found)

    blank = Marks(*[jnp.zeros(count)] * len(Marks._fields))
    return lax.map(lambda now: lax.cond(now.is_due, at_time, lambda _: blank, now), points)
