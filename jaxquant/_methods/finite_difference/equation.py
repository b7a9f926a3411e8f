"""The pricing equation on one grid, for values that are discounted to today.

The price at the node x is shift(t) + scale(t) x. The nodes follow the forward, so rates, curves and
escrowed dividends cause no error. Only a barrier that is watched continuously holds them still.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._core.derivatives import nan_unless
from ..._core.descriptions import known
from ..._core.parameters import replace
from ..._market.market import Market, accrued, carry, escrow, has_drops, risky
from ..._models.dynamics import Dynamics, SquareRootVariance
from ..._numerics.special.elementary import dot
from ..._products.terms import Corridor
from ..timeline import Timeline
from ..variance_range import VarianceRange
from .axis import Axis, lagrange
from .scheme import Operator, Stencil

# The range holds this many deviations of the log-price, up to a limit, and is finest within the second.
_DEVIATIONS, _FINEST, _WIDEST = 6.5, 0.6, 24.0
# The nodes follow a forward that dividends lower until it is this part of what it would have been.
_LEAST_SHARE = 0.1


class Frame(NamedTuple):
    """Where the nodes are. The spot of its market has no derivative."""

    market: Market
    is_still: bool

    def share(self, since: Array) -> Array:
        """The part of the forward that the drops up to `since` leave."""
        if not has_drops(self.market):
            return jnp.ones(())
        whole = self.market.spot * jnp.exp(carry(self.market, since))
        return jnp.maximum(self.market.forward(since) / whole, _LEAST_SHARE)

    def at(self, t: Array, since: Array) -> tuple[Array, Array]:
        """The shift and the scale at `t`, before any dividend that goes ex after `since`."""
        if self.is_still:
            return jnp.zeros(()), self.market.spot
        scale = risky(self.market).spot * jnp.exp(carry(self.market, t)) * self.share(since)
        return escrow(self.market, t, since), scale


class Variances(NamedTuple):
    """The nodes of Heston's variance, its parts of the generator, and its value today."""

    nodes: Array
    generator: Stencil
    mixed: Stencil
    today: Array
    unit: Array

    @staticmethod
    def of(model: SquareRootVariance, extent: VarianceRange, cells: int) -> "Variances":
        # Even in sqrt(v) near zero, so that the one-sided drift there is of second order too.
        unit = extent.typical / 2
        reach = jnp.arcsinh(jnp.sqrt(extent.top / unit))
        v = unit * jnp.sinh(reach * np.linspace(0.0, 1.0, cells + 1)) ** 2
        first, drift = Stencil.first(v), model.kappa * (model.theta - v)
        generator = Stencil.second(v).times(model.sigma**2 * v / 2).plus(first.times(drift))
        mixed = first.times(model.rho * model.sigma * v * (np.arange(cells + 1) < cells))
        return Variances(v, generator, mixed, model.v0, unit)

    def weights(self, v: Array) -> Array:
        """That of each node, along a new last axis, in the value at `v`. They are NaN past the last."""
        size, ends = self.nodes.size, lax.stop_gradient((v, self.nodes[-1]))
        here, top = (jnp.arcsinh(jnp.sqrt(x / self.unit)) for x in ends)
        index, weights = lagrange(self.nodes, v, here / top * (size - 1), 4)
        found = jnp.where(index[..., None] == np.arange(size), weights[..., None], 0.0).sum(-2)
        return nan_unless((here <= top)[..., None], found)


class Equation(NamedTuple):
    dynamics: Dynamics
    frame: Frame
    axis: Axis
    variances: Variances | None

    @staticmethod
    def of(
        dynamics: Dynamics,
        market: Market,
        timeline: Timeline,
        walls: Corridor | None,
        cells: tuple[int, int],
    ) -> "Equation":
        """`walls` are barriers that end the grid, and `cells` count the prices and the variances."""
        frame = Frame(replace(market, {"spot": lax.stop_gradient(market.spot)}), walls is not None)
        still, ends = lax.stop_gradient((frame.market, timeline.ends))
        variances = None
        if (factor := dynamics.square_root) is None:
            total, tail = lax.stop_gradient(known(dynamics.lognormal).variance(ends[-1])), 0.0
        else:
            extent = VarianceRange.of(lax.stop_gradient(factor), ends[-1])
            total, tail, variances = (
                extent.total,
                extent.tail,
                Variances.of(factor, extent, cells[1]),
            )
        deviation = jnp.sqrt(jnp.maximum(total, 1e-10))
        # Each drop leaves the same moves in cash on a smaller forward.
        gearing = 1 / Frame(still, False).share(ends[-1])
        high = _DEVIATIONS * deviation + total / 2 + tail
        low, high = (
            -jnp.minimum(gearing * high, _WIDEST),
            jnp.minimum(high + jnp.log1p((gearing - 1) * -jnp.expm1(-high)), _WIDEST),
        )
        if walls is not None:
            path = jnp.log(jnp.maximum(still.forward(ends) / still.spot, 1e-3))
            low, high = low + path.min(initial=0.0), high + carry(still, ends).max(initial=0.0)
            deviation = jnp.hypot(deviation, jnp.abs(path).max() / 2)
            # A contract that has been touched is worth no more for it, so any range will do then.
            is_clear = walls.is_clear(still.spot)
            if walls.lower is not None:
                wall = jnp.log(walls.lower / still.spot)
                low = jnp.where(is_clear & (wall > low), wall, low)
            if walls.upper is not None:
                wall = jnp.log(walls.upper / still.spot)
                high = jnp.where(is_clear & (wall < high), wall, high)
        width = jnp.minimum(_FINEST * deviation, 1.0)
        return Equation(dynamics, frame, Axis.between(low, high, width, cells[0]), variances)

    @property
    def shape(self) -> tuple[int, int]:
        return 1 if self.variances is None else self.variances.nodes.size, self.axis.nodes.size

    def prices(self, t: Array, since: Array) -> Array:
        shift, scale = self.frame.at(t, since)
        return shift + scale * self.axis.nodes

    def node_of(self, price: Array, t: Array, since: Array) -> Array:
        shift, scale = self.frame.at(t, since)
        return (price - shift) / scale

    def operator(self, start: Array, end: Array, since: Array) -> Operator:
        """For a step within the period that begins at `since`, where the rates are flat."""
        market, x = self.frame.market, self.axis.nodes
        is_inner = jnp.pad(jnp.ones(x.size - 2), 1)
        first, held = Stencil.first(x).times(is_inner), jnp.zeros(())
        if self.frame.is_still:
            held = escrow(market, (start + end) / 2, since) / market.spot
        driven = jnp.maximum(x - held, 0.0)
        if self.variances is None:
            variance = known(self.dynamics.lognormal).variance
            rate = (variance(end) - variance(start)) / (end - start)
        else:
            rate = self.variances.nodes[:, None]
        price = Stencil.second(x).times(rate * driven**2 / 2)
        if self.frame.is_still:
            growth = (carry(market, end) - carry(market, start)) * driven
            growth += (accrued(market.rate, end) - accrued(market.rate, start)) * held
            price = price.plus(first.times(growth / (end - start)))
        if self.variances is None:
            return Operator(price)
        return Operator(
            price, self.variances.generator, (first.times(driven), self.variances.mixed)
        )

    def read(self, values: Array, spot: Array) -> Array:
        """Today's value."""
        row = (
            values[0]
            if self.variances is None
            else dot(self.variances.weights(self.variances.today), values)
        )
        zero = jnp.zeros(())
        return self.axis.interpolate(row, self.node_of(spot, zero, zero), 6)

    def read_many(self, values: Array, t: Array, spots: Array, variances: Array) -> Array:
        """At `t`, after any drop, the value at each of some spots and variances."""
        rows = self.axis.interpolate(values, self.node_of(spots, t, t), 6)
        return (
            rows[0]
            if self.variances is None
            else (rows.T * self.variances.weights(variances)).sum(1)
        )
