"""The random numbers of a block of paths, under each kind of variance reduction."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._numerics.random.sobol import MOST_SLOTS, Bridge, SobolPoints
from ..._numerics.random.sources import Source
from ..._numerics.random.streams import Streams
from .grid import TimeGrid
from .layout import SCRAMBLES
from .settings import Settings


class Randomness(NamedTuple):
    """`source` is that of the first step. Mirror images share a stream and a Sobol point."""

    source: Source
    bridge: Bridge | None

    @staticmethod
    def start(
        method: Settings,
        paths: Array,
        grid: TimeGrid,
        coarse: Array | None,
        count_draws: Callable[[Source], int],
    ) -> "Randomness":
        mirrored = paths % 2 == 1 if method.antithetic else None
        owners = paths // 2 if method.antithetic else paths
        streams = Streams.start(method.key, owners)
        source = Source(streams, jnp.zeros((), int), method.full_precision, mirrored, None, coarse)
        if not method.sobol:
            return Randomness(source, None)
        points = SobolPoints.start(jax.random.fold_in(method.key, 0x50B01), owners, SCRAMBLES)
        steps = grid.total_steps()
        slots = min(count_draws(source), MOST_SLOTS)
        bridge = Bridge.build(points, steps, slots, method.full_precision)
        if mirrored is not None:
            bridge = bridge._replace(
                values=bridge.values * jnp.where(mirrored, -1.0, 1.0)[None, None]
            )
        return Randomness(source, bridge)

    def origin(self) -> Array | None:
        """Where the bridge's walks start."""
        return None if self.bridge is None else self.bridge.values[0]

    def step(self, index: Array, sums: Array | None) -> tuple[Source, Array | None]:
        """The source for step `index`, and where the bridge's walks stand after it."""
        source = dataclasses.replace(self.source, step=index)
        if self.bridge is None or sums is None:
            return source, None
        normals = jnp.stack([source.normal(slot).astype(float) for slot in range(len(sums))])
        scores = self.bridge.step(index, sums, normals)
        return dataclasses.replace(source, scores=scores), sums + scores
