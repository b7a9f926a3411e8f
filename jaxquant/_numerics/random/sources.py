"""Where a step's random numbers come from. Under every source, one path's draws are independent."""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from ..._core.backend import branch
from ..special.elementary import normal_cdf
from .streams import Streams, to_normal, to_uniform

SLOTS_PER_STEP = 1021


@dataclasses.dataclass(frozen=True)
class Source:
    """Draw `slot` of a step, from each path's stream.

    Attributes:
        mirrored: The paths that take the opposite of each number in their stream.
        scores: Normals, with the shape (slots, paths), that stand in for the first few draws.
        coarse: Whether this step stands for two steps of the stream.
    """

    streams: Streams
    step: Array
    full_precision: bool = False
    mirrored: Array | None = None
    scores: Array | None = None
    coarse: Array | None = None

    def normal(self, slot: int) -> Array:
        if self._is_given(slot):
            return self.scores[slot]  # pyright: ignore[reportOptionalSubscript]

        def at(step: Array) -> Array:
            return to_normal(self._words(step, slot), self.full_precision)

        if self.coarse is None:
            return at(self.step)
        i = self.step
        return branch(
            self.coarse, lambda: (at(2 * i) + at(2 * i + 1)) * math.sqrt(0.5), lambda: at(i)
        )

    def uniform(self, slot: int) -> Array:
        if self._is_given(slot):
            return quantile(self.normal(slot))

        def at(step: Array) -> Array:
            return to_uniform(self._words(step, slot))

        if self.coarse is None:
            return at(self.step)
        # This is uniform, and makes a Poisson count zero just when both of the finer ones are.
        i = self.step
        return branch(
            self.coarse, lambda: jnp.maximum(at(2 * i), at(2 * i + 1)) ** 2, lambda: at(i)
        )

    def normal_and_uniform(self, slot: int) -> tuple[Array, Array]:
        normal = self.normal(slot)
        if self.coarse is None and not self._is_given(slot):
            return normal, self.uniform(slot)
        return normal, quantile(normal.astype(float))

    def normals(self, count: int) -> Array:
        """The first `count` slots at once, along a first axis."""
        slots: Any = jnp.arange(count)[:, None]
        found = dataclasses.replace(self, scores=None).normal(slots).astype(float)
        return (
            found if self.scores is None else found.at[: len(self.scores)].set(self.scores[:count])
        )

    def apart(self, index: Array) -> "Source":
        """One of any number of sources that are independent of this one, and of each other."""
        return dataclasses.replace(self, streams=self.streams.split(-2 - index), scores=None)

    def _is_given(self, slot: int) -> bool:
        return self.scores is not None and slot < len(self.scores)

    def _words(self, step: Array, slot: int) -> Array:
        words = self.streams.words(step * SLOTS_PER_STEP + slot)
        return words if self.mirrored is None else jnp.where(self.mirrored, ~words, words)


def quantile(normal: Array) -> Array:
    """The uniform N(z) of a normal z, kept strictly between 0 and 1."""
    edge = float(jnp.finfo(normal.dtype).eps) / 2
    return jnp.clip(normal_cdf(normal), edge, 1 - edge)
