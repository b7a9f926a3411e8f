"""Watching a path for the touch of a level, so that the chance of none has true derivatives."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._core.adjoint.hints import taped
from .._core.descriptions import known
from .base import Observation, where_tree
from .noise import FinalLaw, Smoothing, largest_shift, smooth_step

_FAR_AWAY = 1e30
# The first step is integrated out if the barrier is within this many of its deviations.
_NEAR = 4.0


class _Opening(NamedTuple):
    """The first step of a continuous watch, on paths that start near the barrier.

    Few of those survive it, and they would carry the whole delta. So derivatives weight each path
    by its chance of surviving, 1 - exp(-hazard gap), where `gap` is its distance from the barrier
    after the step. `hazard` is 0 on other paths. `extreme` leaves such a first step out.
    """

    hazard: Array
    gap: Array
    variance: Array
    length: Array
    extreme: Array


class Watch(NamedTuple):
    """What each path has shown since the time `start`.

    Prices are logarithms times the barrier's side, so that a batch of barriers shares them.

    Attributes:
        first: The price at the start.
        extreme: The highest price after the start.
        shift: The least `largest_shift` of the dates so far. It is kept only for derivatives.
        opening: Likewise, and only under continuous monitoring.
    """

    start: Array
    first: Array
    extreme: Array
    shift: Array | None
    opening: _Opening | None


class Touch(NamedTuple):
    """A barrier above the price (`side` 1) or below it (-1). A continuous one has no `date_count`."""

    barrier: Array
    side: float
    date_count: int | None

    @property
    def _level(self) -> Array:
        return self.side * jnp.log(self.barrier)

    def distance(self, log_spot: Array) -> Array:
        """How far the log-price is from a touch."""
        return self._level - self.side * log_spot

    def init(self, today: Observation) -> Watch:
        far, zero = jnp.full_like(today.log_spot, _FAR_AWAY), jnp.zeros_like(today.log_spot)
        watch = Watch(today.time, self.side * today.log_spot, -far, None, None)
        if today.noise.smoothing is None:
            return watch
        opening = _Opening(zero, zero, zero, zero, -far) if self.date_count is None else None
        return watch._replace(shift=far, opening=opening)

    def update(self, watch: Watch, now: Observation) -> Watch:
        reached, noise = self.side * now.log_extreme(self.side), now.noise
        larger = jnp.maximum if watch.shift is None else _larger
        new = watch._replace(extreme=larger(watch.extreme, reached))
        if watch.opening is not None:
            is_near, opening = self._open(watch, watch.opening, now, reached)
            new = new._replace(opening=opening)
            noise = noise._replace(bridge=jnp.where(is_near, 0.0, noise.bridge))
        if watch.shift is not None:
            shift = largest_shift(jnp.log(self.barrier), self.side, now.log_spot, noise)
            new = new._replace(shift=-_larger(-watch.shift, -shift))
        return where_tree(now.time > watch.start, new, watch)

    def _open(
        self, watch: Watch, opening: _Opening, now: Observation, reached: Array
    ) -> tuple[Array, _Opening]:
        """Which paths have just taken a first step near the barrier, and the record after it."""
        noise, distance, end = now.noise, self._level - watch.first, self.side * now.log_spot
        widest = jnp.maximum(noise.variance, noise.diffusion)
        is_near = distance**2 * widest < (_NEAR * noise.diffusion) ** 2
        is_near = taped(is_near & (noise.last_time <= watch.start) & (distance > 0))
        hazard = 2 * distance / jnp.where(is_near, noise.diffusion, 1.0)
        first = _Opening(hazard, self._level - end, noise.variance, now.time - watch.start, end)
        later = opening._replace(extreme=_larger(opening.extreme, reached))
        return is_near, where_tree(is_near, first, later)

    def has_touched(self, watch: Watch) -> Array:
        return jnp.maximum(watch.first, watch.extreme) >= self._level

    def resume(self, watch: Watch, today: Observation) -> Watch:
        return self.restart(self.has_touched(watch), today)

    def restart(self, touched: Array, today: Observation) -> Watch:
        """A new watch, whose `first` is put beyond the barrier if it has been `touched`."""
        # Between two dates the spot may lie past the barrier, and that is no touch.
        new, level = self.init(today), lax.stop_gradient(self._level)
        clear = jnp.minimum(lax.stop_gradient(new.first), level - 1e-5)
        first = new.first if self.date_count is None else clear
        return new._replace(first=jnp.where(touched, level + 1, first))

    def smoothing(self, watch: Watch, final: Observation) -> Smoothing:
        """The smoothing, whose `is_normal` says where `surviving_mean` gives the derivative."""
        return known(final.noise.smoothing)

    def survives(self, watch: Watch, final: Observation, maturity: Array) -> Array:
        """1.0 on a path that never touched, differentiated by a kernel."""
        level, smoothing, opening = self._level, final.noise.smoothing, watch.opening
        survives = jnp.where(self.has_touched(watch), 0.0, 1.0)
        if smoothing is None:
            return survives
        term = smoothing.width * jnp.sqrt(maturity - watch.start)
        # The law of the extreme has an edge at today's spot, which a kernel must not reach. But the
        # first period blurs that edge, so the kernel need be no narrower than one period's.
        if opening is None:
            extreme, chance, period = watch.extreme, 1.0, term / (self.date_count or 1) ** 0.5
        else:
            exponent = -opening.hazard * jnp.maximum(opening.gap, 0.0)
            chance = jnp.where(opening.hazard > 0, -jnp.expm1(exponent), 1.0)
            extreme, period = opening.extreme, smoothing.width * jnp.sqrt(opening.length)
        width = jnp.minimum(term, jnp.maximum((level - watch.first) / 4.5, period))
        smooth = chance * smooth_step(extreme < level, level - extreme, lax.stop_gradient(width))
        smooth = jnp.where(watch.first < level, smooth, 0.0)
        return survives + (smooth - lax.stop_gradient(smooth))

    def surviving_mean(
        self, watch: Watch, final: Observation, mean: Callable[[FinalLaw], Array]
    ) -> Array:
        """The `mean` of a payoff over the normal part of each path, where that has no touch."""
        law = self.untouched(watch, final, FinalLaw.of(final.log_spot, final.noise))
        return mean(law) - self.lost_at_opening(watch, final, law, mean)

    def untouched(self, watch: Watch, final: Observation, law: FinalLaw) -> FinalLaw:
        """The part of `law` with no touch, unless within an opening step."""
        shift = jnp.where(watch.first < self._level, jnp.asarray(watch.shift), -_FAR_AWAY)
        return law.beyond(final.log_spot + self.side * shift * law.deviation**2, -self.side)

    def lost_at_opening(
        self, watch: Watch, final: Observation, law: FinalLaw, mean: Callable[[FinalLaw], Array]
    ) -> Array | float:
        """What a touch within that step takes from the `mean` over `law`."""
        if (opening := watch.opening) is None:
            return 0.0
        # The gap falls by `rate` for each unit of the normal, so the chance of a touch tilts its law.
        rate = self.side * opening.variance / law.deviation
        gap = opening.gap + rate * final.noise.total / law.deviation
        slope = opening.hazard * rate
        weight = jnp.exp(jnp.minimum(slope**2 / 2 - opening.hazard * gap, 80.0))
        return jnp.where(opening.hazard > 0, weight, 0.0) * mean(law.tilted(slope))


def _larger(old: Array, new: Array) -> Array:
    """The maximum, in a form whose adjoint stores one flag for each path."""
    return jnp.where(taped(new <= old), old, new)
