"""Models that are given by the coefficients of their stochastic differential equation."""

import abc
from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.descriptions import owner
from .._core.types import Correlation, Real
from .base import AbstractPathModel
from .dynamics import Diffusion, Dynamics, Factor
from .local.absorption import lognormal_step, off_zero
from .processes.schemes import require_scheme
from .steps import Increment, State, Step

# A positive factor is never taken to be below this.
_LEAST = 1e-14
_NOT_JAX = jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError


class AbstractDiffusionModel(AbstractPathModel):
    """A price S without jumps, which zero absorbs, and at most one factor y behind its volatility:

        dS/S = (r - q) dt + spot_volatility(S, y, t) dW,
        dy = factor_drift(y, t) dt + factor_volatility(y, t) dZ,

    where W and Z have the correlation `factor_correlation()`. Write each of these methods for
    single numbers, with `jax.numpy`. To have a factor, let `init` return its value today, as in
    `{"variance": self.v0}`. Otherwise y is 0. Set `factor_is_positive = False` if y can be
    negative.

    `FiniteDifference` works from these coefficients, and paths take Euler's steps.
    """

    # Set this to False if the factor can be negative.
    factor_is_positive: ClassVar[bool] = True

    @abc.abstractmethod
    def spot_volatility(self, spot: Array, factor: Array, time: Array) -> Real:
        """The volatility of the price's returns, as a decimal: 0.2 is 20% a year.

        Args:
            spot: The asset's price.
            factor: The factor's value, or 0 if the model has none.
            time: In years from today.
        """

    def factor_drift(self, factor: Array, time: Array) -> Real:
        """The expected change in the factor, per year.

        Args:
            factor: The factor's value.
            time: In years from today.
        """
        return 0.0

    def factor_volatility(self, factor: Array, time: Array) -> Real:
        """The coefficient of dZ in the change of the factor itself, and not of its logarithm.

        For Heston's variance it is sigma sqrt(factor).

        Args:
            factor: The factor's value.
            time: In years from today.
        """
        raise ValueError(
            f"{type(self).__name__}.init gives a factor, so it needs `factor_volatility` too"
        )

    def factor_correlation(self) -> Correlation:
        """The correlation between the shocks to the price and to the factor, from -1 to 1."""
        return 0.0

    def _elementwise(self, name: str, factor_at: int) -> Callable[..., Array]:
        """A hook for arrays that broadcast, of which the factor is the one at `factor_at`."""
        hook, title = getattr(self, name), f"{type(self).__name__}.{name}"
        is_positive = self.factor_is_positive and bool(self.init())

        def single(*x: Array) -> Array:
            try:
                found = hook(*x)
            except _NOT_JAX as error:
                raise TypeError(
                    f"{title} must be written with jax.numpy: jnp.where in place of `if`, and "
                    "jnp's functions in place of those of math and NumPy"
                ) from error
            if found is None or np.ndim(found):
                what = "None" if found is None else f"the shape {np.shape(found)}"
                raise ValueError(f"{title} must give one number, but gave {what}")
            return jnp.asarray(found, float)

        def many(*x: Array) -> Array:
            # A logarithm or a power of the factor stays finite, with its derivatives.
            y = jnp.where(x[factor_at] > _LEAST, x[factor_at], _LEAST)
            given = (*x[:factor_at], y, *x[factor_at + 1 :]) if is_positive else x
            return jnp.vectorize(single)(*given)

        return many

    def _factor(self) -> Factor | None:
        cls, state = type(self), self.init()
        if not isinstance(state, dict) or len(state) > 1:
            raise ValueError(
                f"{cls.__name__}.init must give a dict of one factor at most, such as "
                f'{{"variance": self.v0}}, but gave {state!r}'
            )
        if state:
            return Factor(
                jnp.asarray(next(iter(state.values())), float),
                self._elementwise("factor_drift", 0),
                self._elementwise("factor_volatility", 0),
                lambda _: jnp.asarray(self.factor_correlation(), float),
                self.factor_is_positive,
            )
        for name in ("factor_drift", "factor_volatility", "factor_correlation"):
            if owner(cls, name) is not AbstractDiffusionModel:
                raise ValueError(
                    f"{cls.__name__} defines `{name}`, so its `init` must give the factor's value "
                    'today, as in {"variance": self.v0}'
                )
        return None

    def _diffusion(self) -> Diffusion:
        factor, volatility = self._factor(), self._elementwise("spot_volatility", 1)
        return Diffusion(lambda s, y, t, _: volatility(s, y, t), factor, may_have_steps=True)

    def _dynamics(self) -> Dynamics:
        return Dynamics(diffusion=self._diffusion())

    def step(self, state: State, step: Step) -> tuple[State, Increment]:
        require_scheme(step, type(self).__name__, "euler")
        diffusion, spot, time = self._diffusion(), off_zero(step.spot), step.time + step.dt / 2
        if (factor := diffusion.factor) is None:
            volatility = diffusion.volatility(spot, jnp.zeros(()), time, step.market)
            return state, lognormal_step(volatility**2 * step.dt, True, step.draws)
        # A positive factor may overshoot zero, where its coefficients are those at zero.
        ((name, y),) = state.items()
        shock = jnp.sqrt(step.dt) * step.draws.normal()
        moved = y + factor.drift(y, time) * step.dt + factor.volatility(y, time) * shock
        volatility, rho = diffusion.volatility(spot, y, time, step.market), factor.correlation(time)
        whole = lognormal_step(volatility**2 * step.dt, True, step.draws).variance
        # Where the step's variance was capped, so is the shock.
        shock *= jnp.where(whole < volatility**2 * step.dt * (1 - 1e-6), 0.0, rho * volatility)
        return {name: moved}, Increment(shock - whole / 2, (1 - rho**2) * whole, whole)

    def steps_per_year(self) -> Real:
        return 1000.0
