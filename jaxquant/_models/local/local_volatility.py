"""A volatility that is a function of the spot and the time."""

import math
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.conversion import as_float
from ..._core.derivatives import nan_unless
from ..._core.display import as_call, brief
from ..._core.parameters import AbstractChecked, parameter, replace, setting
from ..._core.types import Real, Time, Volatility
from ..base import AbstractPathModel
from ..dynamics import Diffusion, Dynamics
from ..processes.schemes import require_scheme
from ..steps import Increment, State, Step
from .absorption import lognormal_step, off_zero
from .table import VarianceTable


def _is_number(leaf: Any) -> bool:
    return isinstance(leaf, float | Array | np.ndarray | np.floating)


class _Packed(AbstractChecked):
    """A callable pytree with its numbers in one declared vector, where `calibrate` finds them.

    Its attributes can still be read by name.
    """

    parameters: Real = parameter(vector=True, default=None)
    # The tree's structure, and for each leaf a shape if it is a number, or else the leaf.
    _layout: Any = setting(default=None, repr=False)

    def _unpack(self) -> Any:
        structure, slots = self._layout
        leaves, start = [], 0
        for shape, leaf in slots:
            if shape is None:
                leaves.append(leaf)
                continue
            block = self.parameters[..., start : start + math.prod(shape)]
            leaves.append(block.reshape(block.shape[:-1] + shape))
            start += math.prod(shape)
        return structure.unflatten(leaves)

    def __call__(self, spot: Real, time: Real) -> Array:
        return self._unpack()(spot, time)

    def __repr__(self) -> str:
        if self.parameters is None:
            return brief(self._unpack())
        node = self._layout[0].node_data()
        name = node[0].__name__ if node else "function"
        return as_call(name, [("parameters", brief(self.parameters))])

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._unpack(), name)


class _Later(AbstractChecked):
    """A function of the spot and the time, whose clock starts at `start`."""

    function: Any
    start: Time = parameter(calibrated=False)

    def __call__(self, spot: Real, time: Real) -> Array:
        return self.function(spot, self.start + time)


def _pack(function: Any) -> Any:
    """`function` as a module whose numbers are declared parameters."""
    if not callable(function):
        raise TypeError(
            f"LocalVolatility needs a function (spot, time) -> volatility, got {function!r}"
        )
    if isinstance(function, AbstractChecked):
        return function
    leaves, structure = jax.tree.flatten(function)
    numbers = [as_float(leaf, "function").ravel() for leaf in leaves if _is_number(leaf)]
    slots = tuple((np.shape(leaf), None) if _is_number(leaf) else (None, leaf) for leaf in leaves)
    return _Packed(jnp.concatenate(numbers) if numbers else None, (structure, slots))


class LocalVolatility(AbstractPathModel):
    """A volatility that is a function of the spot and the time (Dupire, 1994):

        dS/S = (r - q) dt + (function(S, t) + shift) dW,

    absorbed at zero. `dupire` finds the function that reprices a model or a surface. Vega is the
    derivative in `shift`.

    Example:
        >>> model = jq.LocalVolatility(lambda spot, time: 0.2 * jnp.sqrt(100 / spot))
        >>> round(float(model.function(64.0, 0.5)), 4)
        0.25
    """

    function: Any = eqx.field(
        converter=_pack,
        metadata={
            "doc": "Takes one spot and one time in years, and gives a volatility of at least 0 as "
            "a decimal. Write it with `jax.numpy`. If it is a pytree, such as an `equinox.Module`, "
            "its floats and arrays are differentiated and calibrated."
        },
    )
    shift: Volatility = parameter(
        default=0.0,
        calibrated=False,
        doc="A volatility added everywhere: 0.01 is one point. `calibrate` leaves it.",
    )

    depends_on_spot = True
    _failure_hint: ClassVar[str] = (
        "The local volatility must be a number of at least zero wherever a path goes. One from "
        "`dupire` ends at its `horizon`"
    )

    def shift_volatility(self, shift: Array) -> Self:
        return replace(self, {"shift": self.shift + shift})

    def aged(self, t: Array) -> Self:
        function = self.function
        later = function._aged(t) if isinstance(function, VarianceTable) else _Later(function, t)
        return replace(self, {"function": later})

    def _volatility(self, spots: Array, time: Array) -> Array:
        found = jax.vmap(lambda spot: self.function(spot, time))(jnp.ravel(spots))
        if found.ndim != 1:
            raise ValueError(
                "LocalVolatility.function must give one volatility for a spot and a time, but "
                f"gave the shape {found.shape[1:]}"
            )
        return self._shifted(found.reshape(spots.shape))

    def _shifted(self, volatility: Array) -> Array:
        return nan_unless(
            (volatility >= 0) & (volatility + self.shift >= 0), volatility + self.shift
        )

    def _dynamics(self) -> Dynamics:
        knots = self.function._knots() if isinstance(self.function, VarianceTable) else None
        diffusion = Diffusion(
            lambda spots, _, time, __: self._volatility(spots, time),
            knots=knots,
            may_have_steps=knots is None,
        )
        return Dynamics(diffusion=diffusion)

    def step(self, state: State, step: Step) -> tuple[State, Increment]:
        require_scheme(step, type(self).__name__, "euler")
        spots = off_zero(step.spot)
        if isinstance(self.function, VarianceTable):
            volatility = self._shifted(jnp.sqrt(self.function._mean(spots, step.time, step.dt)))
        else:
            volatility = self._volatility(spots, step.time + step.dt / 2)
        return state, lognormal_step(volatility**2 * step.dt, True, step.draws)

    def steps_per_year(self) -> Real:
        return 1000.0
