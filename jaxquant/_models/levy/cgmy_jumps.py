"""Simulation of tempered stable jumps, with the drift that makes their exponential a martingale."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from ..._core.backend import branch
from ..._numerics.random.draws import Draws
from ..._numerics.special.elementary import log1p_ratio
from ..._numerics.special.tempered_stable import gamma_rule, regular_part
from ..onsets import Onset
from ..steps import Increment
from .gamma_mixture import GammaMixture

_GAMMA_TERMS = 7
_MOST_COUNTED = 40.0
_LEAST_POWER = 1e-9
# All but one of the gamma processes jump at a rate proportional to Y.
POWER_ONSET = Onset(0.0, 0.01)


class Side(NamedTuple):
    """Jumps of one sign, of density C exp(-rate |x|)/|x|^(1 + Y)."""

    C: Array
    rate: Array
    Y: Array
    sign: float

    def cumulant(self, c: Array | float) -> Array:
        """log E[exp(c X_1)], up to a drift that is zero unless Y is near 1."""
        return self.C * regular_part(jnp.asarray(-self.sign * c), self.rate, self.Y)


def mixture(sides: Sequence[Side]) -> GammaMixture:
    """The mixture for one side, or for two that share C and Y > 0 and so share their clocks."""
    C, Y = sides[0].C, sides[0].Y
    rate = (sum(side.rate**-2 for side in sides) / len(sides)) ** -0.5
    shapes, shifts, variance = gamma_rule(rate, Y, _GAMMA_TERMS)
    means = sum(side.sign / (side.rate + shifts) for side in sides)
    if len(sides) == 2:
        variances = 2 / ((sides[0].rate + shifts) * (sides[1].rate + shifts))
    else:
        variances = jnp.zeros_like(shifts)
    found = GammaMixture(C * shapes, jnp.asarray(means), variances, len(sides) * C * variance)
    exact = sum(4 * side.cumulant(1.0) - 8 * side.cumulant(0.5) for side in sides)
    return found.with_volatility(jnp.sqrt(exact), found.shapes, found.variance)


def _jump_rate(side: Side) -> Array:
    """For Y < 0, the expected number of jumps in a year."""
    power = jnp.maximum(-side.Y, _LEAST_POWER)
    return side.C * jnp.exp(gammaln(power) - power * jnp.log(side.rate))


def _draw_counted(side: Side, count: Array, dt: Array, draws: Draws) -> Array:
    """For Y < 0, the sum of `count` jumps, each a gamma variate of shape -Y."""
    power, expected = jnp.maximum(-side.Y, _LEAST_POWER), _jump_rate(side) * dt
    # The count grows without bound as Y nears 0. A large one is drawn from the shifted gamma law
    # with its first three cumulants.
    many = expected > _MOST_COUNTED
    large = jnp.maximum(expected, _MOST_COUNTED)
    count = jnp.where(many, jnp.maximum(draws.gamma(4 * large) / 2 - large, 0.0), count)
    tilt = -power * jnp.log1p(-side.sign / side.rate)
    half = jnp.where(tilt < 2, tilt / 2, 0.0)
    growth = jnp.where(many, tilt * (2 * log1p_ratio(-half) - 1), jnp.expm1(tilt))
    return side.sign * draws.gamma(power * count) / side.rate - expected * growth


def _draw_group(sides: Sequence[Side], dt: Array, draws: Draws) -> Increment:
    """The compensated jumps of sides that share C and Y: counted if Y < 0, or else from a mixture."""
    finite = sides[0].Y < 0
    # A count changes the weight of its path, so it cannot be drawn inside a branch.
    expected = [_jump_rate(side) * dt for side in sides]
    counts = [draws.poisson(jnp.where(finite & (n <= _MOST_COUNTED), n, 0.0)) for n in expected]

    def counted() -> Increment:
        mean = sum(_draw_counted(s, n, dt, draws) for s, n in zip(sides, counts, strict=True))
        return Increment(mean, jnp.zeros_like(mean))

    def mixed() -> Increment:
        mix = mixture([side._replace(Y=jnp.maximum(side.Y, _LEAST_POWER)) for side in sides])
        return mix.draw(dt, draws)

    return branch(finite, counted, mixed)


def draw_jumps(sides: Sequence[Side], equal: bool, dt: Array, draws: Draws) -> Increment:
    """The compensated jumps over `dt`. `equal` says that both sides have the same C and Y."""
    sides = [side._replace(Y=POWER_ONSET.flagged(side.Y, draws)) for side in sides]
    if equal:
        return _draw_group(sides, dt, draws)
    up, down = (_draw_group([side], dt, draws) for side in sides)
    return Increment(up.mean + down.mean, up.variance + down.variance)
