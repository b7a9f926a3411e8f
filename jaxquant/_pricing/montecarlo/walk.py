"""One block of paths, walked along the grid."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._market.market import Market, accrued, carry
from ..._models.base import AbstractPathModel, State, Step
from ..._numerics.draws import Draws
from ..._numerics.special import sqrt_or_zero
from ..._numerics.streams import Streams
from ..._products.base import Observation
from .grid import Grid
from .method import MonteCarlo

# For derivatives, each source of jumps is sampled at least this often over a whole path.
_LEAST_JUMPS = 0.05


class Position(NamedTuple):
    """Where the paths are. `date` is on the grid, and `time` is that less the time elapsed."""

    date: Array
    time: Array
    log_return: Array
    state: State


class Walk(NamedTuple):
    """Everything that decides the paths. If `weighted`, they carry likelihoods for derivatives."""

    model: AbstractPathModel
    market: Market
    method: MonteCarlo
    grid: Grid
    elapsed: Array
    weighted: bool

    def start(self, size: int) -> Position:
        state = jax.tree.map(lambda x: jnp.full(size, x, float), self.model.init())
        return Position(jnp.zeros(()), jnp.zeros(()), jnp.zeros(size), state)

    def observe(self, at: Position) -> Observation:
        growth = carry(self.market, at.time) + at.log_return
        log_discount = self.model.log_discount(at.state) - accrued(self.market.rate, at.time)
        return Observation(
            at.time,
            self.market.spot * jnp.exp(growth),
            jnp.log(self.market.spot) + growth,
            jnp.broadcast_to(jnp.exp(log_discount), growth.shape),
        )

    def run(
        self, paths: Array, seen: Any, visit: Callable[[Any, Position], Any]
    ) -> tuple[Any, Position, Array]:
        """Fold `visit` over each date after today. Also gives the end and the paths' weights."""
        streams = Streams.start(self.method.key, paths)

        def to_date(i: Array, walked: tuple) -> tuple:
            index, at, weight, seen = walked
            date, steps = self.grid.dates[i], self.grid.steps[i]
            dt = (date - self.elapsed - at.time) / steps.astype(float)

            def step(index: Array, inner: tuple[Position, Array]) -> tuple[Position, Array]:
                return self._step(*inner, dt, streams, index)

            at, weight = lax.fori_loop(index, index + steps, step, (at, weight))
            at = at._replace(date=date, time=date - self.elapsed)
            return index + steps, at, weight, visit(seen, at)

        start = jnp.zeros((), int), self.start(paths.size), jnp.ones(paths.size), seen
        _, at, weight, seen = lax.fori_loop(0, self.grid.size, to_date, start)
        return seen, at, weight

    def _step(
        self, at: Position, weight: Array, dt: Array, streams: Streams, index: Array
    ) -> tuple[Position, Array]:
        least_mean = _LEAST_JUMPS * dt / self.grid.horizon if self.weighted else None
        draws = Draws(streams, index, self.method.full_precision, least_mean)
        normal = draws.normal()
        state, increment = self.model.step(
            at.state, Step(at.time, dt, self.observe(at).spot, draws, self.market)
        )
        log_return = at.log_return + increment.mean + sqrt_or_zero(increment.variance) * normal
        state = jax.tree.map(lambda x: jnp.broadcast_to(x, normal.shape), state)
        return Position(at.date, at.time + dt, log_return, state), weight * draws._weight
