"""Heston's model with jumps in both the price and the variance."""

import abc
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from ..._core.parameters import parameter
from ..._core.types import Intensity, Real, Variance
from ..._numerics.special.elementary import decay_integral, expm1_ratio, polynomial
from ..base import AbstractFourierModel
from ..dynamics import Offers
from ..meanings import JUMP_RATE
from ..processes.joint_jumps import JointJumps
from ..processes.jumps import JUMPS_PER_STEP
from ..steps import Increment, State, Step, combined
from .heston import AbstractHestonVariance, heston_guess


def _early_share(x: Array) -> Array:
    """The part of a jump to put before a step, with the rest after it, where x = kappa dt.

    It gives the variance and its integral the means that a jump at a uniform time would.
    """
    safe = jnp.where(x < 0.05, 1.0, x)
    series = 0.5 + x * polynomial([1 / 12, -1 / 720, 1 / 30240], x * x)
    return jnp.where(x < 0.05, series, (1 / expm1_ratio(-safe) - 1) / safe)


class AbstractJumpingVariance(AbstractHestonVariance, AbstractFourierModel):
    """Heston's model with any number of independent streams of `JointJumps`."""

    @property
    @abc.abstractmethod
    def _jumps(self) -> tuple[JointJumps, ...]: ...

    def _total(self, term: Callable[[JointJumps], Array]) -> Array:
        """The sum of `term` over the streams, stacked so that it compiles only once."""
        if len(self._jumps) == 1:
            return term(self._jumps[0])
        stacked = jax.tree.map(lambda *x: jnp.stack(jnp.broadcast_arrays(*x)), *self._jumps)
        return jax.vmap(term)(stacked).sum(0)

    def _offers(self) -> Offers:
        return Offers.FORWARD_TRANSFORM | Offers.EXPECTED_VARIATION

    def log_cf(self, u: Array, t: Array) -> Array:
        jumps = self._total(lambda j: j.log_cf(self._variance, self.rho, u, t))
        return self._variance.log_return_cf(self.v0, self.rho, u, t) + jumps

    def log_cf_envelope(self, u: Array, t: Array) -> Array:
        jumps = self._total(lambda j: j.log_cf_envelope(u, t))
        return self._variance.log_return_cf(self.v0, self.rho, u, t).real + jumps

    def log_cf_after(self, u: Array, start: Array, t: Array, power: float) -> Array:
        variance = self._variance
        c, b = -0.5 * u * (u + 1j), self.kappa - 1j * self.rho * self.sigma * u
        _, D = variance.loadings(c, b, t)
        speed = self.kappa - power * self.rho * self.sigma
        jumps = self._total(
            lambda j: (
                j.log_cf(variance, self.rho, u, t)
                + j.log_terminal_mgf(variance, D, speed, start, power)
            )
        )
        return variance.log_return_cf_after(self.v0, self.rho, u, start, t, power) + jumps

    def _expected_variation(self, t: Array) -> Array:
        """E[[x]_t], the expected quadratic variation of the log-price, jumps included."""
        inflow = self.kappa * self.theta + sum(j.lam * j.var_mean for j in self._jumps)
        E = decay_integral(self.kappa, t)
        # The last factors are (t - E)/kappa, without its cancellation.
        diffusion = self.v0 * E + inflow * t * E * _early_share(self.kappa * t)
        return diffusion + t * sum(j.variation_rate() for j in self._jumps)

    def step(self, state: State, step: Step) -> tuple[State, Increment]:
        sizes, returns = zip(*(j.draw(step.dt, step.draws) for j in self._jumps), strict=True)
        jump, early = sum(sizes), _early_share(self.kappa * step.dt)
        move = self._variance.step(state["variance"] + early * jump, step, self.rho)
        return {"variance": move.value + (1 - early) * jump}, combined(move.log_return, *returns)

    def steps_per_year(self) -> Array:
        rate = sum(j.lam for j in self._jumps)
        return jnp.maximum(self._variance.steps_per_year(self.v0), rate / JUMPS_PER_STEP)


class SVJJ(AbstractJumpingVariance):
    """Bates's model, in which the variance jumps with the price (Duffie, Pan and Singleton, 2000).

    At rate `lam` the variance jumps by an exponential z of mean `var_jump_mean`, and the log-price
    by a normal of mean `jump_mean + jump_rho z` and deviation `jump_std`. A finite forward needs
    jump_rho var_jump_mean < 1.

    The jumps lift the long-run variance above `theta`. Vega is the derivative in sqrt(v0).
    """

    lam: Intensity = parameter(at_least=0, doc=JUMP_RATE)
    jump_mean: Real = parameter(doc="The mean jump of the log-price, besides `jump_rho z`.")
    jump_std: Real = parameter(at_least=0, doc="The standard deviation of that jump, given z.")
    var_jump_mean: Variance = parameter(at_least=0, doc="The mean of z, the jump in the variance.")
    jump_rho: Real = parameter(
        doc="The jump of the log-price per unit of z. It is a slope, not a correlation."
    )

    def constraints(self) -> dict[str, Any]:
        tilt = self.jump_rho * self.var_jump_mean
        return {"jump_rho var_jump_mean < 1 for a finite forward": tilt < 1}

    @classmethod
    def initial_guess(cls, volatility: float) -> Self:
        jumps = 0.2, -volatility / 2, volatility / 2, volatility**2, -0.4
        return cls(*heston_guess(0.85 * volatility), *jumps)

    @property
    def _jumps(self) -> tuple[JointJumps, ...]:
        sizes = self.jump_mean, self.jump_std, self.var_jump_mean, self.jump_rho
        return (JointJumps(self.lam, *sizes),)


class DuffiePanSingleton(AbstractJumpingVariance):
    """Duffie, Pan and Singleton (2000, section 4): Heston with three independent kinds of jump.

    - At rate `lam` the log-price alone jumps, by a normal of mean `jump_mean` and deviation
      `jump_std`, as in `Bates`.
    - At rate `var_lam` the variance alone jumps, by an exponential of mean `var_jump_mean`.
    - At rate `joint_lam` both jump, as in `SVJJ`: the variance by an exponential z of mean
      `joint_var_mean`, and the log-price by a normal of mean `joint_mean + jump_rho z` and
      deviation `joint_std`. Premia's rho_j is minus `jump_rho`.

    A finite forward needs jump_rho joint_var_mean < 1. The variance's jumps lift its long-run mean
    above `theta`. Vega is the derivative in sqrt(v0).
    """

    lam: Intensity = parameter(at_least=0, doc="The expected jumps of the price alone in a year.")
    jump_mean: Real = parameter(doc="The mean of such a jump in the log-price.")
    jump_std: Real = parameter(at_least=0, doc="Its standard deviation.")
    var_lam: Intensity = parameter(
        at_least=0, doc="The expected jumps of the variance alone in a year."
    )
    var_jump_mean: Variance = parameter(at_least=0, doc="The mean of such a jump in the variance.")
    joint_lam: Intensity = parameter(
        at_least=0, doc="The expected jumps of both together in a year."
    )
    joint_mean: Real = parameter(doc="The mean joint jump of the log-price, besides `jump_rho z`.")
    joint_std: Real = parameter(at_least=0, doc="Its standard deviation, given z.")
    joint_var_mean: Variance = parameter(
        at_least=0, doc="The mean of z, the joint jump of the variance."
    )
    jump_rho: Real = parameter(
        doc="The jump of the log-price per unit of z. It is a slope, not a correlation."
    )

    def constraints(self) -> dict[str, Any]:
        tilt = self.jump_rho * self.joint_var_mean
        return {"jump_rho joint_var_mean < 1 for a finite forward": tilt < 1}

    @classmethod
    def initial_guess(cls, volatility: float) -> Self:
        price = 0.2, -volatility / 4, volatility / 2
        variance = 0.2, volatility**2 / 2
        joint = 0.1, -volatility / 2, volatility / 2, volatility**2, -0.4
        return cls(*heston_guess(0.8 * volatility), *price, *variance, *joint)

    @property
    def _jumps(self) -> tuple[JointJumps, ...]:
        sizes = self.joint_mean, self.joint_std, self.joint_var_mean, self.jump_rho
        return (
            JointJumps(self.lam, self.jump_mean, self.jump_std, 0.0, 0.0),
            JointJumps(self.var_lam, 0.0, 0.0, self.var_jump_mean, 0.0),
            JointJumps(self.joint_lam, *sizes),
        )
