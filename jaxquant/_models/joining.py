"""Giving one asset's step a Brownian shock that was drawn outside it.

The price's shock is a . z, where z holds the step's normals and the unit vector a is known at its start.
Replacing z by z + a (W - a . z) makes that shock W, and leaves z standard normal. So the asset keeps its
law exactly, and the shocks of several assets can have any correlation.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._core.compiling import standard_promotion
from .._core.descriptions import is_outdated
from .._core.parameters import modules_in
from .._market.market import Market
from .._numerics.random.draws import Draws
from .._numerics.random.sources import SLOTS_PER_STEP, Source, quantile
from .._numerics.special.elementary import sqrt_or_zero
from .base import AbstractPathModel
from .capabilities import STEP
from .levy.base import AbstractLevyModel
from .step_probes import brownian_shocks, initial_state, probe_source
from .steps import Increment, Step

Advance = Callable[[Array, Draws], Increment]


class _Census(Draws):
    """Notes which of a step's draws are normals that it uses as such."""

    def __init__(self, source: Source) -> None:
        super().__init__(source, jnp.ones(()))
        self.normals: list[int] = []

    def normal(self) -> Array:
        self.normals.append(self._used)
        return super().normal()

    def normal_and_uniform(self) -> tuple[Array, Array]:
        self.normals.append(self._used)
        return super().normal_and_uniform()

    # These two turn a normal into another law, so it is struck off again.
    def gamma(self, shape: Array) -> Array:
        drawn = super().gamma(shape)
        self.normals.pop()
        return drawn

    def inverse_gaussian(self, a: Array, b: Array) -> Array:
        drawn = super().inverse_gaussian(a, b)
        self.normals.pop()
        return drawn


class _Slots(NamedTuple):
    """How many draws a step makes, and the places among them of its normals."""

    count: int
    normals: list[int]

    @staticmethod
    def of(advance: Advance, source: Source) -> "_Slots":
        census = _Census(source)
        jax.eval_shape(lambda: advance(jnp.ones(()), census).mean)
        return _Slots(census._used, census.normals)


def _declared_correlation(model: AbstractPathModel) -> Array | None:
    is_declared = not is_outdated(type(model), "_variance_correlation", *STEP)
    return model._variance_correlation() if is_declared else None


class JoinedDraws(Draws):
    """The draws of a step whose price has the Brownian shock `shock`. Slot 0 is the simulator's normal.

    `advance` takes the step from where the paths are, and `diffusion` gives an increment's Brownian
    variance. `whole` holds the draws of all the assets.
    """

    def __init__(
        self,
        model: AbstractPathModel,
        shock: Array,
        source: Source,
        whole: Draws,
        advance: Advance,
        diffusion: Callable[[Increment, Draws], Array],
    ) -> None:
        super().__init__(source, whole._least_mean)
        self._mends_onsets, self._diffusion = whole._mends_onsets, diffusion
        slots = _Slots.of(advance, source)
        self._may_jump = slots.count > len(slots.normals)
        # The part of the Brownian variance that is left to the simulator's normal.
        self._share: Any = 1.0
        # The normals that replace the source's own, by slot.
        self._given = {0: shock}
        if (rho := _declared_correlation(model)) is not None:
            self._share, other = 1 - rho**2, self._spare(1)
            rest = sqrt_or_zero(self._share)
            self._given = {0: rest * shock - rho * other, 1: rho * shock + rest * other}
        elif slots.normals:
            # The unit vector a is measured from the step, and then z is replaced as above.
            variance, loadings = brownian_shocks(advance, source, slots.count)
            parts = {0: sqrt_or_zero(variance)} | {i + 1: loadings[i] for i in slots.normals}
            total = jnp.asarray(sum(x**2 for x in parts.values()))
            is_flat = ~(total > 0)
            length = jnp.sqrt(jnp.where(is_flat, 1.0, total))
            a = {i: jnp.where(is_flat, float(i == 0), x / length) for i, x in parts.items()}
            z = {i: self._spare(i) for i in a}
            lack = shock - sum(a[i] * z[i] for i in a)
            self._share, self._given = a[0] ** 2, {i: z[i] + a[i] * lack for i in a}

    @property
    def _has_weights(self) -> bool:
        """The weights that carry a derivative past absorption take each asset's normal to be free."""
        return False

    def _spare(self, slot: int) -> Array:
        """The source's own normal, which is independent of the other assets."""
        return self._apart(lambda: self._source.normal(slot)).astype(float)

    def normal(self) -> Array:
        if self._used not in self._given:
            return super().normal()
        self._used += 1
        return self._given[self._used - 1]

    def normal_and_uniform(self) -> tuple[Array, Array]:
        if self._used not in self._given:
            return super().normal_and_uniform()
        normal = self.normal()
        return normal, self._apart(quantile, normal)

    def _for_increment(self, normal: Array, increment: Any) -> Array:
        """An increment's variance also holds that of its jumps' sizes, which no other asset shares."""
        if not self._may_jump:
            return normal
        brownian = self._share * self._diffusion(increment, self)
        has_jumped = brownian < (1 - 1e-6) * increment.variance
        total = jnp.where(has_jumped, increment.variance, 1.0)
        share = jnp.where(has_jumped, brownian, 0.0) / total
        mixed = sqrt_or_zero(share) * normal + jnp.sqrt(1 - share) * self._spare(SLOTS_PER_STEP - 1)
        return jnp.where(has_jumped, mixed, normal)


@jax.jit
@standard_promotion()
def has_brownian_shock(model: AbstractPathModel) -> Array:
    """Whether, today, the price has a Brownian part that comes from normal draws."""

    def advance(dt: Array, draws: Draws) -> Increment:
        step = Step(jnp.zeros(()), dt, jnp.full(1, 100.0), draws, Market(100.0))
        return model.step(initial_state(model, 1), step)[1]

    source = probe_source(1)
    slots = _Slots.of(advance, source)
    if _declared_correlation(model) is not None or slots.count == len(slots.normals):
        return jnp.asarray(True)
    variance, loadings = brownian_shocks(advance, source, slots.count)
    # The variance rate that comes from normals, and the Brownian variance that the step declares.
    normal, dt = variance + sum(loadings[i] ** 2 for i in slots.normals), jnp.asarray(1e-3)
    declared = advance(dt, Draws(source, jnp.ones(()))).diffusion
    least = normal if declared is None else jnp.minimum(normal, declared / dt)
    is_partly_other = normal < 0.99 * (variance + (loadings**2).sum(0))
    return ~((least < 1e-6) | is_partly_other | _takes_jumps_for_brownian(model)).any()


def _takes_jumps_for_brownian(model: AbstractPathModel) -> Array:
    """Whether over 1% of the Brownian variance that a Lévy process reports is that of tiny jumps.

    Between the steps of one asset they act as a diffusion, but those of several are independent.
    """
    levies = [part for part in modules_in(model) if isinstance(part, AbstractLevyModel)]
    if not levies:
        return jnp.asarray(False)
    outermost, u = levies[-1], 1e16
    without_jumps = -2 * outermost.exponent(jnp.asarray(u + 0j)).real / u**2
    return outermost._brownian_variance() > 1.01 * without_jumps
