"""Watching a path for the touch of either of two levels.

The value is the exact chance of no touch, given the prices on the time steps. Its derivative is
that of two single watches, which is far less noisy. Those take it that no step touches both
levels, so on a path with steps that might, the chance itself is differentiated.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._core.descriptions import known
from .base import Observation, where_tree
from .bridge import is_narrow, stays_inside
from .noise import FinalLaw, Smoothing
from .touch import Touch, Watch


class DoubleWatch(NamedTuple):
    """The chance of no touch since `start`. The rest is kept only for derivatives.

    Attributes:
        widest: The largest Brownian variance of a step.
        has_dropped: Whether the last move had none, so that the chance is not continuous in it.
    """

    start: Array
    chance: Array
    sides: tuple[Watch, ...] | None = None
    widest: Array | None = None
    has_dropped: Array | None = None


class DoubleTouch(NamedTuple):
    """A corridor, which is used as a `Touch` is. A continuous one has no `date_count`."""

    lower: Array
    upper: Array
    date_count: int | None

    @property
    def _sides(self) -> tuple[Touch, Touch]:
        return Touch(self.lower, -1.0, self.date_count), Touch(self.upper, 1.0, self.date_count)

    @property
    def _width(self) -> Array:
        return jnp.log(self.upper) - jnp.log(self.lower)

    def _is_inside(self, now: Observation) -> Array:
        is_inside = (now.log_spot > jnp.log(self.lower)) & (now.log_spot < jnp.log(self.upper))
        return jnp.where(is_inside, 1.0, 0.0)

    def init(self, today: Observation) -> DoubleWatch:
        watch = DoubleWatch(today.time, self._is_inside(today))
        if today.noise.smoothing is None:
            return watch
        watch = watch._replace(sides=tuple(side.init(today) for side in self._sides))
        if self.date_count is not None:
            return watch
        zero = jnp.zeros_like(today.log_spot)
        return watch._replace(widest=zero, has_dropped=zero > 0)

    def update(self, watch: DoubleWatch, now: Observation) -> DoubleWatch:
        noise, new = now.noise, watch
        if noise.bridge is None:
            chance = self._is_inside(now)
        else:
            start, end = (x - jnp.log(self.lower) for x in (noise.last_log_spot, now.log_spot))
            chance = stays_inside(start, end, self._width, noise.diffusion)
        if watch.sides is not None:
            pairs = zip(self._sides, watch.sides, strict=True)
            new = new._replace(sides=tuple(side.update(own, now) for side, own in pairs))
        if watch.widest is not None:
            has_moved = jnp.abs(now.log_spot - noise.last_log_spot) > 1e-6
            new = new._replace(
                widest=jnp.maximum(watch.widest, lax.stop_gradient(noise.diffusion)),
                has_dropped=(noise.diffusion <= 0) & has_moved,
            )
        return where_tree(now.time > watch.start, new._replace(chance=watch.chance * chance), watch)

    def has_touched(self, watch: DoubleWatch) -> Array:
        return watch.chance <= 0

    def resume(self, watch: DoubleWatch, today: Observation) -> DoubleWatch:
        new, touched = self.init(today), self.has_touched(watch)
        # Between two dates the spot may lie outside, and that is no touch.
        clear = new.chance if self.date_count is None else jnp.ones_like(new.chance)
        sides = new.sides and tuple(side.restart(touched, today) for side in self._sides)
        return new._replace(chance=watch.chance * clear, sides=sides)

    def _is_coarse(self, watch: DoubleWatch) -> Array:
        return is_narrow(self._width, known(watch.widest)) & ~known(watch.has_dropped)

    def smoothing(self, watch: DoubleWatch, final: Observation) -> Smoothing:
        smoothing = known(final.noise.smoothing)
        if smoothing.is_normal is None or watch.widest is None:
            return smoothing
        return smoothing._replace(is_normal=~self._is_coarse(watch) & smoothing.is_normal)

    def survives(self, watch: DoubleWatch, final: Observation, maturity: Array) -> Array:
        """The chance that a path never touched, differentiated by a kernel."""
        if watch.sides is None:
            return watch.chance
        # In a narrow corridor, the chance changes by a factor e as its width moves by w^3/(pi s)^2.
        deviation = known(final.noise.smoothing).volatility * jnp.sqrt(maturity - watch.start)
        final = final._narrowed((self._width / (2 * jnp.maximum(deviation, 1e-8))) ** 3)
        pairs = zip(self._sides, watch.sides, strict=True)
        above, below = (side.survives(own, final, maturity) for side, own in pairs)
        both = above * below
        smooth = lax.stop_gradient(watch.chance) + (both - lax.stop_gradient(both))
        if watch.widest is None:
            return smooth
        return jnp.where(self._is_coarse(watch), watch.chance, smooth)

    def surviving_mean(
        self, watch: DoubleWatch, final: Observation, mean: Callable[[FinalLaw], Array]
    ) -> Array:
        """The `mean` of a payoff over the normal part of each path, where that has no touch."""
        law = FinalLaw.of(final.log_spot, final.noise)
        pairs = list(zip(self._sides, known(watch.sides), strict=True))
        for side, own in pairs:
            law = side.untouched(own, final, law)
        return mean(law) - sum(side.lost_at_opening(own, final, law, mean) for side, own in pairs)
