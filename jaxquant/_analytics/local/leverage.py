"""The leverage that makes Heston's model reprice a surface, by the forward equation.

By Gyöngy's (1986) theorem the vanillas are those of the local volatility sigma if

    leverage(S, t)^2 = sigma(S, t)^2 / E[v(t) | S(t) = S].

The joint law of S and v goes forward one period at a time, and the leverage in each period is
iterated until it agrees with the law that it produces.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._core.adjoint.hints import bounded_loop
from ..._core.compiling import standard_promotion
from ..._core.descriptions import known
from ..._core.modes import differentiable
from ..._core.parameters import batch_shape, check, replace
from ..._core.types import Real
from ..._market.market import Market
from ..._methods.finite_difference.axis import Axis
from ..._methods.finite_difference.extent import Extent
from ..._methods.finite_difference.factor import FactorAxis
from ..._methods.finite_difference.forward import transposed
from ..._methods.finite_difference.scheme import Operator, Stencil
from ..._models.base import AbstractModel
from ..._models.capabilities import dynamics_of
from ..._models.dynamics import Dynamics
from ..._models.local.stochastic_local import StochasticLocalVolatility
from ..._models.local.table import VarianceTable, between
from ..._models.stochastic_volatility.heston import Heston
from .dupire import counted_periods, report, tabulate, unless_missed
from .formula import flat_wings, line_ends
from .repricing import QUARTERS, Miss, Targets, drop_ratio, table_axis, worst_miss
from .source import Source

# The nodes for each column and along the variance, and the rounds of iteration in a period.
_NODES, _STATES, _ROUNDS = 2, 48, 3
# The most by which a period changes its local variance, to make up for what earlier ones missed.
_CATCH_UP = 0.3
# The law is read after each of these parts of a period, and a part takes at most so many steps.
_PARTS, _MOST_STEPS = 8, 64
# Beyond this probability in a tail, the mean variance is held flat.
_TAIL = 1e-6
# The mean variance is smoothed over this part of a deviation.
_BANDWIDTH = 0.04


@standard_promotion()
def stochastic_local_volatility(
    model: Heston, source: Source, market: Market, *, horizon: Real = 5.0
) -> StochasticLocalVolatility:
    """Heston's model with the leverage that gives it the same European prices as `source`.

    The squared leverage is the local variance over E[v | S] (Gyöngy, 1986), which comes from the
    forward equation of the spot S and the variance v. The result warns if an implied volatility is
    off by 0.5% of itself. It can be differentiated in the model, the source and the market.

    Args:
        model: A `Heston`, usually one fitted to the same quotes. Its `sigma` sets how much of the
            smile is stochastic: at 0, the result is the local volatility.
        source: A `Surface`, a model that prices Europeans without simulation, or a function from
            one strike and one maturity in years to the implied volatility as a decimal, written
            with `jax.numpy`.
        market: The rates, the dividends and the one spot at which the prices are to agree.
        horizon: The longest maturity that the result can price, in years. Above 0.

    Returns:
        A model with the parameters of `model`, and the leverage as a table.

    Raises:
        ValueError: If the source has an arbitrage, or an implied volatility is off by 3% of itself.
            Under `jax.jit` or `vmap` the model's prices are NaN instead.
    """
    dynamics = dynamics_of(model) if isinstance(model, AbstractModel) else Dynamics()
    if dynamics.square_root is None or dynamics.diffusion is None:
        raise TypeError(
            f"stochastic_local_volatility needs a Heston with parameters first, got {model!r}"
        )
    check(model)
    if batch_shape(model):
        raise ValueError("stochastic_local_volatility needs one Heston model. Use jax.vmap.")
    local = tabulate("stochastic_local_volatility", source, market, horizon)
    fields = dynamics.square_root[:5]
    leverage, miss = _leverage(Heston(*fields), local.table, local.targets)
    cause = "No leverage may exist where the variance is often near 0. Try a lower `sigma`"
    # What the local volatility misses has been reported already.
    report(miss, market, "stochastic local volatility", cause, beyond=local.miss)
    return StochasticLocalVolatility(*fields, leverage=leverage)


def _on_nodes(row: Array) -> Array:
    inner = between(row[:-1, None], row[1:, None], np.arange(_NODES)[None] / _NODES)
    return jnp.append(inner.ravel(), row[-1])


class _Grid(NamedTuple):
    """Every second node along the price is a column of the table."""

    axis: Axis
    variances: FactorAxis

    def step(self, law: Array, squares: Array, dt: Array) -> Array:
        """The probability of each node `dt` later, under the squared leverages in the columns."""
        x, v, squares = self.axis.nodes, self.variances.nodes[:, None], _on_nodes(squares)
        generator, mixed = self.variances.stencils(jnp.zeros(()))
        along = Stencil.first(x).times(jnp.pad(x[1:-1], 1) * jnp.sqrt(squares) * jnp.sqrt(v))
        operator = Operator(
            Stencil.second(x).times(squares * v * x * x / 2), generator, (along, mixed)
        )
        return transposed(lambda values: operator.step(values, dt), law)

    def local_step(self, law: Array, variances: Array, dt: Array) -> Array:
        """The same for the price alone, under a local volatility."""
        x = self.axis.nodes
        operator = Operator(Stencil.second(x).times(_on_nodes(variances) * x * x / 2))
        return transposed(lambda values: operator.step(values, dt), law)

    def time_values(self, law: Array) -> Array:
        """Those of options that are struck at the columns."""
        x, strikes = self.axis.nodes[:, None], self.axis.nodes[None, ::_NODES]
        return law.sum(0) @ jnp.maximum(jnp.where(strikes > 1, x - strikes, strikes - x), 0.0)

    def kernel(self, deviation: Array) -> Array:
        """The share of each node's probability that each column takes.

        The nodes near the forward are as fine as the first period needs. A long step does not damp
        ripples of that size, and a leverage that followed them would feed them.
        """
        k = jnp.log(self.axis.nodes)
        gaps = jnp.asarray(jnp.gradient(k[::_NODES]))
        width = jnp.hypot(_BANDWIDTH * deviation, gaps / 4)
        weights = gaps / width * jnp.exp(-(((k[:, None] - k[::_NODES]) / width) ** 2) / 2)
        return weights / weights.sum(1, keepdims=True)

    def sums(self, law: Array) -> Array:
        """The probability of each price, and the mean of v on it."""
        return jnp.stack([law.sum(0), self.variances.nodes @ law])

    def after_drop(self, law: Array, ratio: Array) -> Array:
        x = jnp.maximum(1 + (self.axis.nodes - 1) * ratio, self.axis.nodes[0])
        moved = transposed(lambda values: self.axis.interpolate(values, x, 4), law)
        return jnp.where(ratio > 1 + 1e-7, moved, law)


def _mean_variance(moments: Array) -> Array:
    """E[v | S] in each column, from `moments` at several times."""
    mass, weighted = moments[:, 0], moments[:, 1]
    overall, left = weighted.sum(1, keepdims=True), jnp.cumsum(mass, 1)
    is_clear = (jnp.minimum(left, 1 - left + mass) > _TAIL) & (mass > 0)
    mean = jnp.where(is_clear, weighted / jnp.where(is_clear, mass, 1.0), overall)
    return flat_wings(jnp.clip(mean, 1e-3 * overall, 1e3 * overall)[:, None], is_clear)[:, 0]


def _straightened(squares: Array, weights: Array) -> Array:
    """The ends of the line in time that is nearest to these values, under these weights."""
    u = np.linspace(0.0, 1.0, len(squares))[:, None]
    weights = weights * np.where((u == 0) | (u == 1), 0.5, 1.0)
    weights = weights / weights.sum(0)
    middle, mean = (weights * u).sum(0), (weights * squares).sum(0)
    slope = (weights * (u - middle) * squares).sum(0) / (weights * (u - middle) ** 2).sum(0)
    return jnp.stack(line_ends(mean, slope, middle))


def _steps_per_year(model: Heston) -> Array:
    """The error of splitting a step grows with the rate at which the variance forgets its past."""
    return 16 + 12 * jnp.sqrt(2 * model.sigma**2 / (model.v0 + model.theta) + 4 * model.kappa)


def _forward(inputs: tuple[Heston, VarianceTable, Array]) -> tuple[Array, Array]:
    """The squared leverages, and the probability of each price after each quarter of a period."""
    model, local, deviations = inputs
    factor = known(known(dynamics_of(model).diffusion).factor)
    extent = known(Extent.of(model, Market(1.0), local.horizon).factor)
    grid = _Grid(_axis(local), FactorAxis.of(factor, extent, _STATES))
    u = np.linspace(0.0, 1.0, _PARTS + 1)[:, None]

    def period(laws: tuple[Array, Array], i: Array) -> tuple[tuple, tuple[Array, Array]]:
        length, ends = local.times[i + 1] - local.times[i], local._rows[2 * i + np.arange(2)]
        count = jnp.ceil(lax.stop_gradient(length * _steps_per_year(model)) / _PARTS)
        count = jnp.minimum(jnp.nan_to_num(count), _MOST_STEPS)

        def advance(rule: Callable[..., Array], law: Array, rows: Array, start: Real) -> Array:
            """Through one part of the period."""

            def step(j: Array, law: Array) -> Array:
                late = start + (j.astype(float) + 0.5) / (count * _PARTS)
                return rule(law, (1 - late) * rows[0] + late * rows[1], length / (count * _PARTS))

            return bounded_loop(count.astype(int), _MOST_STEPS, step, law)

        # The local volatility's own law is on the same nodes, so the two have the same error from them.
        law, guide = (grid.after_drop(x, drop_ratio(local, i)) for x in laws)
        goal = lax.scan(
            lambda x, t: (advance(grid.local_step, x, ends, t), None), guide, u[:-1, 0]
        )[0]
        # `surplus` is how far the options are above the guide's, and `growth` what this period adds.
        surplus, growth = (grid.time_values(x) - grid.time_values(guide) for x in (law, goal))
        catch_up = jnp.tanh(surplus / (_CATCH_UP * jnp.hypot(growth, 1e-5 * deviations[i])))
        wanted = ((1 - u) * ends[0] + u * ends[1]) * (1 - _CATCH_UP * catch_up)
        today, kernel = grid.sums(law)[None], grid.kernel(deviations[i])

        def improve(state: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], None]:
            moments = jnp.concatenate([today, state[0]]) @ kernel
            # Each time counts by the variance that it brings to the column.
            weights = jnp.maximum(moments[:, 1], 0.0)
            weights += 0.01 * weights.max(0) + 1e-12
            squares = _straightened(jnp.asarray(wanted) / _mean_variance(moments), weights)

            def part(law: Array, start: Array) -> tuple[Array, Array]:
                law = advance(grid.step, law, squares, start)
                return law, grid.sums(law)

            later, sums = lax.scan(part, law, jnp.asarray(u[:-1, 0]))
            return (sums, later, squares), None

        guess = jnp.repeat(today, _PARTS, 0), law, ends
        sums, later, squares = lax.scan(improve, guess, length=_ROUNDS)[0]
        return (later, goal), (squares, sums[_PARTS // QUARTERS - 1 :: _PARTS // QUARTERS, 0])

    size = grid.axis.nodes.size
    guide = jnp.asarray(np.arange(size) == size // 2, float)[None]
    laws = grid.variances.weights(factor.today)[:, None] * guide, guide
    squares, masses = lax.scan(period, laws, jnp.arange(local.times.size - 1))[1]
    return squares, lax.stop_gradient(masses)


def _axis(local: VarianceTable) -> Axis:
    return table_axis(local, _NODES * (local._rows.shape[1] - 1))


@eqx.filter_jit
def _leverage(model: Heston, local: VarianceTable, targets: Targets) -> tuple[VarianceTable, Miss]:
    deviations = jnp.sqrt(targets.variances[:, -1, local._rows.shape[1] // 2])
    squares, masses = differentiable(_forward)((model, local, lax.stop_gradient(deviations)))
    x, k = _axis(local).nodes[:, None], targets.k[0, :1]
    payoffs = jnp.maximum(jnp.where(k > 0, 1.0, -1.0) * (x - jnp.exp(k)), 0.0)
    miss = worst_miss(lax.stop_gradient(masses @ payoffs), targets, counted_periods(local))
    return unless_missed(replace(local, {"variances": squares.ravel()}), miss), miss
