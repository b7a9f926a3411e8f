"""Dupire's formula, integrated over each period so that no variance is lost between two dates.

With w(k, t) the total implied variance at the log-moneyness k, the local variance obeys

    dw/dt = sigma^2 g,    g = (1 - k w'/(2 w))^2 - w'^2 (1/w + 1/4)/4 + w''/2,

where g is the density over Black's (Gatheral, 2006). The derivatives in k are differences, so a kink
between two columns still counts in full.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

# Arbitrage within this many deviations of the forward is an error. Further out, it ends the table.
_CORE = 2.5
# The wings are held flat beyond this many.
_LAST_SCORE = 5.5
# These floors keep the local variance finite and above zero, where prices are flat in strike or time.
_LEAST_DENSITY, _LEAST_GROWTH = 0.01, 1e-4


class Samples(NamedTuple):
    """Total variances with the axes (period; its start, middle or end; k - step, k or k + step; column).

    `times`, `k` and `step` broadcast with them.
    """

    times: Array
    k: Array
    step: Array
    variances: Array


def _density(k: Array, step: Array, w: Array) -> Array:
    below, here, above = w[:, :, 0], w[:, :, 1], w[:, :, 2]
    slope, bend = (above - below) / (2 * step), (above - 2 * here + below) / step**2
    return (1 - k * slope / (2 * here)) ** 2 - slope**2 * (1 / here + 0.25) / 4 + bend / 2


def local_variances(samples: Samples, is_sound: bool) -> tuple[Array, Array]:
    """The local variances at each period's ends, and which periods and columns have an arbitrage.

    If the source `is_sound`, what looks like one is only the error of the differences.
    """
    is_first = (np.arange(len(samples.times)) == 0)[:, None]
    is_known = jnp.isfinite(samples.variances) & (samples.variances > 0)
    w = jnp.where(is_known, samples.variances, 1.0)
    k, step, is_known = samples.k[:, :, 0], samples.step[:, :, 0], is_known.all((1, 2))
    g, level = _density(k, step, w), w[:, :, 1]
    # The first period starts with no variance, so it was sampled at its middle instead.
    growth = jnp.diff(level.at[0, 0].set(0.0), axis=1)
    score = jnp.abs(k[:, 0]) / jnp.sqrt(level[:, 2])

    is_wrong = (g.min(1) < -0.05) | (growth.min(1) < -1e-6 * level[:, 2])
    is_wrong = jnp.zeros_like(is_wrong) if is_sound else is_wrong & is_known
    faults = (is_wrong & (score < _CORE)) | (~is_known & (k[:, 0] == 0))
    is_clear = is_known & ~is_wrong & (score < _LAST_SCORE)

    # Each half of a period gives a mean, which holds at its centre under the weight g.
    g = jnp.maximum(g, _LEAST_DENSITY)
    length = samples.times[:, 2:, 0] - samples.times[:, :1, 0].at[0].set(0.0)
    weight = (g[:, 1:] + g[:, :-1]) / 4
    centre = np.array([0.0, 0.5])[:, None] + (g[:, :-1] + 2 * g[:, 1:]) / (24 * weight)
    least = _LEAST_GROWTH * level[:, 2] / samples.times[:, 2, 0]
    mean = jnp.maximum(growth.sum(1) / (length[:, 0] * weight.sum(1)), least)
    halves, middle = growth / (length * weight), (weight * centre).sum(1) / weight.sum(1)
    slope = (halves[:, 1] - halves[:, 0]) / (centre[:, 1] - centre[:, 0])
    slope = jnp.where(is_first, 0.0, slope)
    mean = jnp.where(is_first, level[:, 2] / samples.times[:, 2, 0], mean)
    return flat_wings(jnp.stack(line_ends(mean, slope, middle), 1), is_clear), faults


def line_ends(mean: Array, slope: Array, middle: Array) -> tuple[Array, Array]:
    """At 0 and at 1, the line through `mean` at `middle`. Its slope is limited so it stays positive."""
    slope = jnp.clip(slope, -0.9 * mean / (1 - middle), 0.9 * mean / middle)
    return mean - slope * middle, mean + slope * (1 - middle)


def flat_wings(rows: Array, is_clear: Array) -> Array:
    """On each side of the middle column, the last value before the first that is not clear goes on."""
    wing = is_clear.shape[1] // 2
    left, right = (
        jnp.cumprod(side.astype(int), 1).sum(1, keepdims=True)
        for side in (is_clear[:, wing - 1 :: -1], is_clear[:, wing + 1 :])
    )
    nearest = jnp.clip(np.arange(2 * wing + 1)[None], wing - left, wing + right)
    return jnp.take_along_axis(rows, nearest[:, None], 2)
