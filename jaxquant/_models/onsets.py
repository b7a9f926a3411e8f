"""Parameters at whose value a kind of jump sets in.

Paths drawn there hold none of those jumps, so no derivative along them can show their effect.
"""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array

from .._core.derivatives import nan_slope_where
from .._core.parameters import AbstractChecked, parts_in, replace
from .._numerics.random.draws import Draws

_Model = TypeVar("_Model")

NOT_ON_PATHS = "the jumps that set in there are on none of its paths"


class Onset(NamedTuple):
    """A value of a parameter at which a kind of jump has a rate of zero, and beyond which it grows.

    Attributes:
        reach: Within this distance of `value`, too few of the jumps are drawn for a derivative.
        side: The sign of the side on which the domain lies, or 0 if it lies on both.
    """

    value: float
    reach: float
    side: int = 0

    def is_near(self, x: Array) -> Array:
        return jnp.abs(x - self.value) <= self.reach

    def is_at(self, x: Array) -> Array:
        return jnp.abs(x - self.value) <= self.reach / 100

    def away(self, x: Array) -> Array:
        """The sign of a move from x that does not cross the value."""
        return jnp.asarray(float(self.side)) if self.side else jnp.where(x < self.value, -1.0, 1.0)

    def flagged(self, x: Array, draws: Draws) -> Array:
        """`x` for use in a step, with a NaN derivative at the onset unless the simulator mends it."""
        return x if draws._mends_onsets else nan_slope_where(self.is_at(x), x)


class AbstractJumpsWithOnset(AbstractChecked):
    """A model that names the fields at which its jumps set in."""

    _onsets: ClassVar[dict[str, Onset]]


def onsets(model: Any, prefix: str = "") -> Iterator[tuple[str, Array, Onset]]:
    """Each such parameter of a model and of its parts, by its name in `parameters`."""
    own = model._onsets if isinstance(model, AbstractJumpsWithOnset) else {}
    for field in dataclasses.fields(model):
        value = getattr(model, field.name)
        for name, part in parts_in(model, field).items():
            yield from onsets(part, f"{prefix}{name}.")
        if field.name in own and not isinstance(value, AbstractChecked | None):
            yield prefix + field.name, value, own[field.name]


def with_nan_slopes(model: _Model, gap: Callable[[Onset], str | None]) -> _Model:
    """`model`, with a NaN derivative in each parameter that is at an onset which a method misses.

    `gap` says why the method misses an onset, or gives None if it does not.
    """
    marked = {
        name: nan_slope_where(onset.is_at(x), x) for name, x, onset in onsets(model) if gap(onset)
    }
    return replace(model, marked) if marked else model
