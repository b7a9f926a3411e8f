"""What a user's `step` does not say of itself, found by calling it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.compiling import standard_promotion
from .._core.derivatives import inputs_read
from .._core.precision import is_float64
from .._market.market import Market
from .._numerics.random.draws import Draws
from .._numerics.random.sources import Source
from .._numerics.random.streams import Streams
from .base import AbstractPathModel
from .capabilities import is_users
from .memory import map_paths
from .steps import Increment, State, Step


def initial_state(model: AbstractPathModel, paths: int) -> State:
    """Today's state, with a first axis of paths."""
    return map_paths(
        lambda x: jnp.broadcast_to(jnp.asarray(x, float), (paths, *jnp.shape(x))), model.init()
    )


class StepInputs(NamedTuple):
    """Whether a step's result depends on the time, the path's spot, the market, and its spot."""

    time: bool
    spot: bool
    market: bool
    market_spot: bool


def step_inputs(model: AbstractPathModel) -> StepInputs:
    leaves, structure = jax.tree.flatten(model)
    return _step_inputs(structure, tuple((np.shape(x), jnp.result_type(x)) for x in leaves))


@functools.lru_cache(maxsize=64)
@standard_promotion()
def _step_inputs(structure: Any, types: tuple) -> StepInputs:
    def step(model: AbstractPathModel, time: Array, spot: Array, *market: Array) -> Any:
        draws = Draws(probe_source(spot.size))
        given = Step(time, jnp.ones(()), spot, draws, Market(market[0], market[1], market[2]))
        return model.step(initial_state(model, spot.size), given)

    model = structure.unflatten([jax.ShapeDtypeStruct(*each) for each in types])
    _, time, spot, *market = inputs_read(step, model, np.ones(()), np.ones(7), *[np.ones(())] * 3)
    return StepInputs(time, spot, any(market), market[0])


def probe_source(paths: int) -> Source:
    """Fixed random numbers, for a trial call of `step`."""
    return Source(Streams.start(jax.random.key(0), jnp.arange(paths)), jnp.zeros((), int))


def weights_paths(model: AbstractPathModel, scheme: str) -> bool:
    """Whether derivatives need likelihood weights, for which rare jumps are oversampled."""
    if model._is_joint:
        assets: Any = model._assets
        return any(weights_paths(asset, scheme) for asset in assets)
    found = []

    def step(model: AbstractPathModel, market: Market) -> None:
        one = jnp.ones(())
        draws = Draws(probe_source(7), one)
        model.step(initial_state(model, 7), Step(one, one, jnp.ones(7), draws, market, scheme))
        found.append(not isinstance(draws._weight, float))

    jax.eval_shape(step, model, Market(1.0))
    return found[0]


def reads_spot(model: AbstractPathModel) -> bool:
    """Whether paths from one spot cannot be rescaled to another."""
    if model.depends_on_spot or not is_users(model):
        return model.depends_on_spot
    inputs = step_inputs(model)
    return inputs.spot or inputs.market_spot


class Shocks(NamedTuple):
    """The Brownian part of a step, for each path and for a unit of time.

    Attributes:
        variance: What the step leaves to the simulator's own normal.
        loadings: How far each of the model's draws moves the price, along a first axis.
    """

    variance: Array
    loadings: Array


def brownian_shocks(
    increment: Callable[[Array, Draws], Increment], source: Source, draws: int
) -> Shocks:
    """Measure them by calls of `increment(dt, ...)`, a step that makes `draws` draws.

    Over a very short step, a draw one deviation from its median makes no jump. So the variance
    that the step reports is Brownian, and so is the move in its mean when one draw changes sign.
    """
    dt = jnp.asarray(1e-9 if is_float64() else 1e-3)
    paths = source.streams.seed.shape[-1]

    def probe(signs: Array) -> tuple[Array, Array]:
        scores = jnp.broadcast_to(signs[:, None], (draws, paths))
        fixed = dataclasses.replace(source, scores=scores, coarse=None)
        mean, variance, _ = increment(dt, Draws(fixed, jnp.asarray(1e-30)))
        return jnp.broadcast_to(mean, paths), jnp.broadcast_to(variance, paths)

    # The first row has every draw at +1 deviation, and each later row has one of them at -1.
    means, variances = jax.vmap(probe)(1 - 2 * jnp.eye(draws + 1, draws, -1))
    return Shocks(variances[0] / dt, (means[:1] - means[1:]) / (2 * jnp.sqrt(dt)))


def diffusion_rate(
    increment: Callable[[Array, Draws], Increment], source: Source, draws: int
) -> Array:
    """The variance rate of the whole Brownian part."""
    variance, loadings = brownian_shocks(increment, source, draws)
    return variance + (loadings**2).sum(0)
