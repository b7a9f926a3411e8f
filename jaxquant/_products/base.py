"""What a product is."""

import abc
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._core.parameters import AbstractChecked, AbstractVar, Real
from .._numerics.special.elementary import sqrt_or_zero
from .noise import Noise, log_level, smooth_step

# Two dates closer than this, in years, are the same date.
SAME_DATE = 1e-10


def same_date(t: Array) -> Array:
    """How far from t a date can be, and still be t."""
    return jnp.maximum(SAME_DATE, 4 * jnp.finfo(t.dtype).eps * t)


def falls_on(t: Array, dates: Array) -> Array:
    return (jnp.abs(dates - t) <= same_date(t)).any()


def choose(condition: Array, new: Any, old: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), new, old)


class Observation(NamedTuple):
    """What a product sees on one date. All but `time` have one entry for each path.

    `noise` is the library's own record of the path, and is not part of the interface.
    """

    time: Array
    spot: Array
    log_spot: Array
    discount: Array
    noise: Noise

    def log_extreme(self, side: Any) -> Array:
        """The log of the highest (`side` 1) or lowest (-1) price since the last update.

        Under discrete monitoring that is `log_spot`.
        """
        last, bridge = self.noise.last_log_spot, self.noise.bridge
        if bridge is None:
            return self.log_spot
        move = self.log_spot - last
        return last + (move + side * sqrt_or_zero(move**2 + 4 * bridge)) / 2

    def above(self, level: Any) -> Array:
        """1.0 where the spot is at or above `level`, and 0.0 elsewhere, with a true derivative.

        Use it only in sums and products, as in `hit * a + (1 - hit) * b`.
        """
        smoothing = self.noise.smoothing
        width = 0.0 if smoothing is None else smoothing.width
        width = width * jnp.sqrt(jnp.maximum(self.time - self.noise.last_time, 0.0))
        return smooth_step(self.spot >= level, self.log_spot - log_level(level), width)


class AbstractProduct(AbstractChecked):
    """A contract. Its `parameter` fields broadcast together to make a batch of contracts."""

    maturity: AbstractVar[Real]

    # Set this if the payoff is an amount of cash that does not grow with the level of the spot.
    pays_cash: ClassVar[bool] = False

    def _is_redefined(self) -> bool:
        """Whether a user's class has changed the payoff, so that no formula of ours applies."""
        own = [
            vars(cls) for cls in type(self).__mro__ if not cls.__module__.startswith("jaxquant.")
        ]
        changes = {"dates", "init", "update", "payoff"}
        return any(changes & names.keys() and "_legs" not in names for names in own)

    def _scale(self, spot: Array) -> Array:
        """The size against which the error of a price is judged."""
        return jnp.ones(()) if self.pays_cash else spot


class AbstractPathProduct(AbstractProduct):
    """A contract that watches a path through a small running state, and pays at maturity.

    Write the methods for one contract, with scalar fields, and a block of paths. Batches of
    contracts are handled by `jax.vmap`.
    """

    # Set this if the payoff is continuous in the path and in the fields, or jumps only through
    # `Observation.above`. Without it Monte Carlo refuses derivatives, which would miss the jumps.
    is_differentiable: ClassVar[bool] = False

    # Fields that are amounts of cash in a product that otherwise scales with the spot.
    _cash_fields: ClassVar[tuple[str, ...]] = ()

    # The least default steps a year, if monitoring is continuous.
    _continuous_rate: ClassVar[float] = 250.0

    def dates(self) -> Array | None:
        """The increasing dates on which `update` is called, or None for every instant."""
        return jnp.zeros(0)

    def _resets(self) -> Array:
        """Further dates for `update`, which must be on the grid even if monitoring is continuous."""
        return jnp.zeros(0)

    def _room(self, spot: Array) -> Any:
        """How far the log of today's spot is from a level at which the price jumps."""
        return jnp.inf

    def _is_due(self, t: Array) -> Array:
        dates = self.dates()
        if dates is None:
            return t <= self.maturity + same_date(t)
        return falls_on(t, jnp.append(jnp.asarray(dates), self._resets()))

    def _is_settled(self, state: Any) -> Any:
        """Whether the payoff is already known, so that there is nothing left to hedge."""
        return False

    def _resume(self, state: Any, today: Observation) -> Any:
        """The state of one path, for a block of paths that go on from it."""
        return jax.tree.map(lambda x, new: jnp.broadcast_arrays(x, new)[0], state, self.init(today))

    def init(self, today: Observation) -> Any:
        """The state before the first date: any pytree of arrays."""
        return ()

    def update(self, state: Any, now: Observation) -> Any:
        """The state after one of the `dates`."""
        return state

    @abc.abstractmethod
    def payoff(self, state: Any, final: Observation) -> Array:
        """The amount paid at maturity. Cash c paid earlier adds c now.discount/final.discount."""
