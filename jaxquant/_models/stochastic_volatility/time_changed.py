"""Lévy processes in business time."""

from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._core.derivatives import nan_unless
from ..._core.parameters import replace, setting
from ..base import AbstractFourierModel, AbstractPathModel
from ..capabilities import offers
from ..dynamics import Offers
from ..levy.base import AbstractLevyModel
from ..steps import Increment, State, Step
from .clocks import AbstractClock


class TimeChanged(AbstractFourierModel, AbstractPathModel):
    """A Lévy process X run on an independent clock Y (Carr, Geman, Madan and Yor, 2003).

    By default x_t = X(Y_t) - log E[exp X(Y_t)], as in the papers. That reprices today's forwards,
    but it is not a martingale: the drift seen from a later date depends on the clock's rate then.
    With `martingale=True`, x_t = X(Y_t) - psi(-i) Y_t. The two are different models, and need
    separate calibrations.

    Vega raises today's volatility by scaling the clock's `y0`.
    """

    levy: AbstractLevyModel = eqx.field(
        metadata={"doc": "The Lévy model of X, such as `NIG(...)`."}
    )
    clock: AbstractClock = eqx.field(
        metadata={"doc": "The clock Y: a `CIRClock` or a `GammaOUClock`."}
    )
    martingale: bool = setting(
        default=False,
        doc="Whether the drift runs on the clock, which makes the price a martingale.",
    )

    def __check_init__(self) -> None:
        if not isinstance(self.levy, AbstractLevyModel):
            raise TypeError(
                f"TimeChanged.levy must be a Lévy model such as NIG(...), got {self.levy!r}"
            )
        if not isinstance(self.clock, AbstractClock):
            raise TypeError(
                f"TimeChanged.clock must be a CIRClock(...) or GammaOUClock(...), got {self.clock!r}"
            )

    def _decays_slowly(self) -> bool:
        return self.levy._decays_slowly()

    def _has_variance(self) -> bool:
        return self.levy._has_variance()

    def shift_volatility(self, shift: Array) -> Self:
        root = jnp.sqrt(self.clock.y0) + shift / self.levy.volatility()
        return replace(self, {"clock.y0": root**2})

    def _log_mean(self, t: Array) -> Array:
        """log E[exp X(Y_t)], or NaN once it is infinite."""
        growth = self.levy.growth()
        finite = self.clock._has_moment(lax.stop_gradient(growth), t)
        return nan_unless(finite, self.clock.log_mgf(growth + 0j, t).real)

    def _mix(self, exponent: Array, iu: Array, t: Array) -> Array:
        if self.martingale:
            return self.clock.log_mgf(exponent - iu * self.levy.growth(), t)
        return self.clock.log_mgf(exponent, t) - iu * self._log_mean(t)

    def log_cf(self, u: Array, t: Array) -> Array:
        return self._mix(self.levy.exponent(u), 1j * u, t)

    def log_cf_envelope(self, u: Array, t: Array) -> Array:
        if Offers.EXPONENT_ENVELOPE not in offers(self.levy):
            return self.log_cf(u, t).real
        return self._mix(self.levy.exponent_envelope(u) + 0j, -u.imag, t).real

    def log_cf_after(self, u: Array, start: Array, t: Array, power: float) -> Array:
        exponent, growth = self.levy.exponent(u), self.levy.growth()
        if self.martingale:
            return self.clock._log_mgf_after(0 * growth, exponent - 1j * u * growth, start, t)
        before, end = self._log_mean(start), self._log_mean(start + t)
        drift = power * before + 1j * u * (end - before)
        return self.clock._log_mgf_after(power * growth, exponent, start, t) - drift

    def log_variation_mgf(self, c: Array, t: Array) -> Array:
        return self.clock.log_mgf(self.levy.variation_exponent(c), t)

    def _expected_variation(self, t: Array) -> Array:
        business_time = jax.jacfwd(lambda c: self.clock.log_mgf(c + 0j, t).real)(jnp.zeros(()))
        return self.levy._expected_variation(business_time)

    def _offers(self) -> Offers:
        found = Offers.FORWARD_TRANSFORM | Offers.EXPECTED_VARIATION
        has_exponent = Offers.VARIATION_EXPONENT in offers(self.levy)
        return found | Offers.VARIATION_TRANSFORM if has_exponent else found

    def spot_response(self, spot: Array) -> dict[str, Array]:
        return {}

    def init(self) -> State:
        return {"clock_rate": self.clock.y0}

    def step(self, state: State, step: Step) -> tuple[State, Increment]:
        rate, elapsed = self.clock.step(state["clock_rate"], step)
        jump = self.levy.increment(elapsed, step.draws)
        if self.martingale:
            drift = self.levy.growth() * elapsed
        else:
            before, after = jax.vmap(self._log_mean)(step.time + step.dt * jnp.arange(2.0))
            drift = after - before
        diffusion = elapsed * self.levy._brownian_variance()
        return {"clock_rate": rate}, Increment(jump.mean - drift, jump.variance, diffusion)

    def steps_per_year(self) -> Array:
        return jnp.maximum(self.clock.steps_per_year(), self.levy.steps_per_year() * self.clock.y0)
