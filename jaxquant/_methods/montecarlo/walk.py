"""One block of paths, walked along the grid."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._market.market import Market, accrued, carry, has_escrow, nearer, risky
from ..._models.base import AbstractPathModel
from ..._models.capabilities import is_users
from ..._models.memory import visible
from ..._models.onsets import onsets
from ..._models.step_probes import diffusion_rate, initial_state, reads_spot
from ..._models.steps import Increment, State, Step
from ..._numerics.random.draws import Draws
from ..._numerics.random.sources import Source
from ..._numerics.special.elementary import sqrt_or_zero
from ..._products.base import Observation
from ..._products.noise import Noise, Smoothing, log_level
from .absorption import Absorption
from .cash import Paid
from .grid import TimeGrid
from .randomness import Randomness
from .settings import Settings
from .stepping import Stepper

# For derivatives, each source of jumps is sampled at least this often over a whole path.
_LEAST_JUMPS = 0.05


class Position(NamedTuple):
    """Where the paths are.

    Attributes:
        date, time: The date on the grid, and that less the time elapsed.
        log_return: The log of the price over its forward.
        noise, noise_variance: The sum of the normals that the simulator drew itself, and its
            variance. Both stay zero unless something needs them.
        absorption: None unless the paths are differentiated and their steps read the spot.
        paid: A `Paid`, or None without cash dividends.
    """

    date: Array
    time: Array
    log_return: Array
    noise: Array
    noise_variance: Array
    state: State
    absorption: Absorption | None
    paid: Any


class BrownianBridge(NamedTuple):
    """The Brownian variance within a step, and the draw that sets how far the path strays."""

    variance: Array
    exponential: Array

    @staticmethod
    def still(at: Position) -> "BrownianBridge":
        """That of a step of no length."""
        zero = jnp.zeros_like(at.noise)
        return BrownianBridge(zero, zero)


class Walk(NamedTuple):
    """Everything that decides the paths.

    Attributes:
        elapsed: Zero. Every date is nearer by this much, so the derivative in it is theta.
        smoothing: Only with one can the paths be differentiated.
        coarse: Where it holds, each step merges the random numbers of two on a grid twice as fine.
        is_pilot: True in the run that finds the smoothing. Otherwise it is None, since False would
            be traced.
    """

    model: AbstractPathModel
    market: Market
    method: Settings
    grid: TimeGrid
    elapsed: Array
    smoothing: Smoothing | None = None
    coarse: Array | None = None
    is_pilot: bool | None = None

    @property
    def _is_tracked(self) -> bool:
        """Whether derivatives need the `noise` and the `absorption` of a `Position`."""
        return self.smoothing is not None or self.is_pilot is not None

    @property
    def _is_gaussian(self) -> bool:
        """Whether derivatives can track one variance for all paths, and do without a kernel."""
        is_plain = self.market.cash_dividends is None and not is_users(self.model)
        return self.smoothing is not None and self.model._is_gaussian and is_plain

    def start(self, size: int) -> Position:
        today, zero = jnp.zeros(()), jnp.zeros(size)
        absorption = Absorption(zero, zero) if self._is_tracked and reads_spot(self.model) else None
        variance = today if self._is_gaussian else zero
        state = initial_state(self.model, size)
        return Position(
            today, today, zero, zero, variance, state, absorption, Paid.nothing(self.market, size)
        )

    def shown_state(self, at: Position) -> State:
        return visible(at.state)

    def _growth(self, at: Position) -> Array:
        return carry(self.market, at.time) + at.log_return

    def _parts(self, at: Position) -> tuple[Array, Array | float]:
        """The part of the price that the model drives, and the rest."""
        if at.paid is None:
            return self.market.spot * jnp.exp(self._growth(at)), 0.0
        return at.paid.parts(nearer(self.market, self.elapsed), at.time, self._growth(at))

    def _log_spot(self, at: Position) -> Array:
        if at.paid is None:
            return jnp.log(self.market.spot) + self._growth(at)
        return log_level(sum(self._parts(at)))

    def arrive(self, at: Position, date: Array) -> Position:
        """The paths on a date of the grid that they have just reached, after any dividend."""
        at = at._replace(date=date, time=date - self.elapsed)
        return at._replace(paid=at.paid and at.paid.after(self.market, date, self._growth(at)))

    def observe(
        self, at: Position, last: Position | None = None, bridge: BrownianBridge | None = None
    ) -> Observation:
        """What products see at `at`. With a `bridge`, they also see the step from `last`."""
        log_discount = self.model.log_discount(at.state) - accrued(self.market.rate, at.time)
        variance = jnp.broadcast_to(at.noise_variance, at.noise.shape)
        smoothing = self.smoothing
        if smoothing is not None and self._is_gaussian:
            smoothing = smoothing._replace(is_normal=True)
        noise = Noise(at.noise, variance, 0.0, None, None, None, smoothing)
        if last is not None and bridge is not None:
            driven, held = self._parts(last)
            if has_escrow(self.market):
                bridge = bridge._replace(
                    variance=bridge.variance * (driven / jnp.maximum(driven + held, 1e-30)) ** 2
                )
            noise = noise._replace(
                last_time=last.time,
                last_log_spot=self._log_spot(last),
                last_variance=jnp.broadcast_to(last.noise_variance, at.noise.shape),
                bridge=bridge.variance / 2 * bridge.exponential,
                diffusion=bridge.variance,
            )
        driven, held = self._parts(at)
        discount = jnp.broadcast_to(jnp.exp(log_discount), driven.shape)
        spot = driven if at.paid is None else driven + held
        return Observation(at.time, spot, self._log_spot(at), discount, noise)

    def run(
        self,
        paths: Array,
        seen: Any,
        on_date: Callable[[Any, Position], Any],
        on_step: Callable[[Any, Position, Position, BrownianBridge], Any] | None = None,
        *,
        overwrites: bool = False,
    ) -> tuple[Any, Position, Array]:
        """Fold `on_date` over each date after today, and `on_step` over each step with its bridge.

        Also gives the end, and the paths' weights. `overwrites` is as for `Stepper`.
        """
        randomness = Randomness.start(self.method, paths, self.grid, self.coarse, self._count_draws)

        def step(index: Array, dt: Array, walked: tuple, seen: Any) -> tuple[tuple, Any]:
            last, weight, sums = walked
            source, sums = randomness.step(jnp.asarray(index), sums)
            draws = self._draws(source, dt)
            at, increment = self._step(last, dt, draws)
            if on_step is not None:
                diffusion = self._diffusion(last, dt, increment, draws)
                seen = on_step(seen, at, last, BrownianBridge(diffusion, draws.exponential()))
            return (at, weight * draws._weight, sums), seen

        def arrive(date: Array, walked: tuple, seen: Any) -> tuple[tuple, Any]:
            at = self.arrive(walked[0], date)
            if on_step is not None and at.paid is not None:
                # A continuous watch sees the price both before a drop and after it.
                seen = on_step(seen, at, at, BrownianBridge.still(at))
            return (at, *walked[1:]), on_date(seen, at)

        start = self.start(paths.size), jnp.ones(paths.size), randomness.origin()
        stepper = Stepper(step, arrive, on_step is not None, overwrites)
        (at, weight, _), seen = stepper.run(self.grid, self.elapsed, start, seen)
        return seen, at, weight

    def _draws(self, source: Source, dt: Array) -> Draws:
        least_mean = None if self.smoothing is None else _LEAST_JUMPS * dt / self.grid.horizon
        draws = Draws(source, least_mean)
        is_one_level = self.smoothing is not None and self.coarse is None
        draws._mends_onsets = is_one_level and bool(list(onsets(self.model)))
        return draws

    def _count_draws(self, source: Source) -> int:
        draws, size = Draws(source, jnp.ones(())), source.streams.seed.shape[-1]
        jax.eval_shape(lambda: self._step(self.start(size), jnp.ones(()), draws))
        return draws._used

    def _advance(self, at: Position, dt: Array, draws: Draws) -> tuple[State, Increment]:
        market = risky(nearer(self.market, self.elapsed))
        step = Step(at.time, dt, self._parts(at)[0], draws, market, self.method.scheme)
        return self.model.step(at.state, step)

    def _step(self, at: Position, dt: Array, draws: Draws) -> tuple[Position, Increment]:
        normal = draws.normal()
        state, increment = self._advance(at, dt, draws)
        _check_step(self.model, at.state, state, increment, normal.size)
        normal = draws._for_increment(normal, increment)
        noise = sqrt_or_zero(increment.variance) * normal
        absorption = at.absorption
        if absorption is not None:
            is_likely = self.smoothing is not None and self.smoothing.absorbs
            level = self._log_spot(at) if at.paid is None else log_level(self._parts(at)[0])
            centre, steepness = level + increment.mean, self.model._steepness()
            shift, absorption = absorption.after(increment, centre, normal, steepness, is_likely)
            noise = noise - shift
        keeps = self._is_tracked or self.model._prices_conditionally
        moved = Position(
            at.time + dt,
            at.time + dt,
            at.log_return + increment.mean + noise,
            at.noise + noise if keeps else at.noise,
            at.noise_variance + increment.variance if keeps else at.noise_variance,
            jax.tree.map(lambda x, old: jnp.broadcast_to(x, old.shape), state, at.state),
            absorption,
            at.paid,
        )
        return moved, increment

    def _diffusion(self, at: Position, dt: Array, increment: Increment, draws: Draws) -> Array:
        """The Brownian variance of the step from `at`, which has just used `draws`."""
        if increment.diffusion is not None:
            return increment.diffusion
        # The first draw was the simulator's own. A model that makes none has hidden nothing.
        if draws._used == 1:
            return increment.variance
        midway = at._replace(time=at.time + dt / 2)
        rate = diffusion_rate(
            lambda *x: self._advance(midway, *x)[1], draws._source, draws._used - 1
        )
        return jnp.where(jnp.isfinite(rate), rate * dt, increment.variance)


def _check_step(
    model: AbstractPathModel, old: State, new: State, change: Increment, paths: int
) -> None:
    name = f"{type(model).__name__}.step"
    if jax.tree.structure(new) != jax.tree.structure(old):
        raise ValueError(
            f"{name} must return a state like that of `init`, with the keys {list(old)}"
        )
    wanted = [*(x.shape for x in jax.tree.leaves(old)), *[(paths,)] * len(jax.tree.leaves(change))]
    for value, shape in zip(jax.tree.leaves((new, change)), wanted, strict=True):
        given = jnp.shape(value)
        fits = all(a in (1, b) for a, b in zip(given[::-1], shape[::-1], strict=False))
        if len(given) > len(shape) or not fits:
            raise ValueError(
                f"{name} returned an array of shape {given} where {shape} is needed. The {paths} "
                "paths lie along the first axis, and an Increment has one number for each."
            )
