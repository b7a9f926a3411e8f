"""Grasselli's 4/2 model, and the 3/2 model that it contains."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from ..._core.backend import branch
from ..._core.parameters import parameter, replace
from ..._core.types import Correlation, Real, Variance
from ..._numerics.special.elementary import decay_integral, fast_log
from ..._numerics.special.hartman_watson import split_hartman_watson
from ..._numerics.special.kummer import log_kummer
from ..base import AbstractFourierModel, AbstractPathModel
from ..meanings import RHO, V0
from ..processes.cir import CIR
from ..processes.schemes import require_scheme
from ..steps import Increment, State, Step
from ..vega import shift_variance
from .heston import AbstractHestonVariance

_FAILURE_HINT = "The transform is out of reach when sigma is tiny and the maturity is short."


class _Volatility(NamedTuple):
    """The volatility a sqrt(v) + b/sqrt(v), for a square-root process v that never reaches zero."""

    kappa: Any
    theta: Any
    sigma: Any
    rho: Any
    a: Any
    b: Any

    def order(self, s: Any) -> Array:
        """The Bessel order 2 kappa theta/sigma^2 - 1 of v, once paths are weighted by S^s."""
        kappa, theta, sigma, rho, _, b = self
        return 2 * (kappa * theta + s * rho * sigma * b) / sigma**2 - 1

    def log_affine_factor(self, v0: Array, s: Array, t: Array) -> Array:
        """The factor of E[exp(s x_t)] that is Heston's transform, with a shifted mean."""
        kappa, theta, sigma, rho, a, b = self
        process = CIR(kappa, theta + s * rho * sigma * b / kappa, sigma)
        A, D = process.loadings(a**2 * s * (s - 1) / 2, kappa - s * rho * sigma * a, t)
        return A + D * v0 + a * b * s * (s - 1) * t

    def log_kummer_factor(self, v0: Array, s: Array, t: Array) -> Array:
        """The other factor, which is 1 at b = 0 and is the whole transform at a = 0."""
        kappa, _, sigma, rho, a, b = self
        nu, q = self.order(s), s * (1 - s) * (b / sigma) ** 2
        m = jnp.sqrt(nu * nu + 4 * q)
        # This is (m - nu)/2, which would cancel for a small b.
        power = 2 * q / jnp.where(m + nu == 0, 1.0, m + nu)
        speed = kappa - s * rho * sigma * a
        d = jnp.sqrt(speed * speed + s * (1 - s) * (a * sigma) ** 2)
        E = decay_integral(d, t)
        # The principal log of the usual sinh(d t/2) would jump at long maturities.
        log_z = jnp.log(2 * v0 / sigma**2) - d * t - jnp.log(E) - jnp.log1p((speed - d) * E / 2)
        return log_kummer(power, m + 1, log_z)

    def step(self, v: Array, step: Step) -> tuple[Array, Increment]:
        """An exact step of v, then the integrals of v and 1/v given its ends."""
        kappa, theta, sigma, rho, a, b = self
        dt, draws = step.dt, step.draws
        E = decay_integral(kappa, dt)
        decay, scale = jnp.exp(-kappa * dt), sigma**2 * E / 4
        # A noncentral chi-square with no Poisson count, so it is smooth in the parameters.
        root = jnp.sqrt(decay * v) + jnp.sqrt(scale) * draws.normal()
        value = root**2 + 2 * scale * draws.gamma(self.order(0.0) + 0.5)

        weight = E / (1 + decay)
        integral = theta * (dt - 2 * weight) + weight * (v + value)
        # The order halfway to that of the share measure makes up for a delay that is not random.
        w = jnp.sqrt(decay * v * value) / scale
        level, delay = split_hartman_watson(jnp.maximum(self.order(0.5), 1e-6), w)
        passage = draws.inverse_gaussian(level + 1e-10, jnp.maximum(self.order(0.0), 1e-6))
        inverse = 4 / sigma**2 * (delay + passage)

        # Ito's formula for v and log v gives the integrals of sqrt(v) dZ and dZ/sqrt(v).
        direct = value - v - kappa * (theta * dt - integral)
        reciprocal = fast_log(value / v) + kappa * dt - (kappa * theta - sigma**2 / 2) * inverse
        variation = a**2 * integral + 2 * a * b * dt + b**2 * inverse
        mean = rho / sigma * (a * direct + b * reciprocal) - variation / 2
        return value, Increment(mean, (1 - rho**2) * variation, variation)

    def steps_per_year(self, v0: Array) -> Array:
        """Steps short beside the time that v takes to drift by its own size."""
        speed = self.kappa * jnp.maximum(self.theta / v0, 1.0)
        return jnp.clip(16 * speed, 64.0, 2048.0)


class FourTwo(AbstractHestonVariance, AbstractFourierModel):
    """The 4/2 model of Grasselli (2017):

        dS/S = (r - q) dt + (a sqrt(v) + b/sqrt(v)) dW,
        dv = kappa (theta - v) dt + sigma sqrt(v) dZ,

    with correlation `rho` between W and Z. It is Heston's model at a = 1 and b = 0, and a 3/2 model
    at a = 0. For b > 0 the price is a martingale only if 2 kappa theta is at least sigma^2 and at
    least sigma^2 - 2 rho sigma b, so other parameters are refused. At b = 0 neither is needed, but
    b is held there, with a derivative of zero, unless 2 kappa theta > sigma^2 > 0 and v0 > 0.

    `v0` and `theta` are values of v, which is the price's variance only at a = 1 and b = 0. Scaling
    v can be undone by `a` and `b`, so fix `a` to identify a fit. Vega is the derivative in today's
    volatility, as `a` and `b` rise in proportion.
    """

    a: Real = parameter(at_least=0, doc="The weight of sqrt(v) in the volatility: Heston's part.")
    b: Real = parameter(at_least=0, doc="The weight of 1/sqrt(v) in the volatility: the 3/2 part.")

    _needs_feller = True
    _failure_hint = _FAILURE_HINT

    def constraints(self) -> dict[str, Any]:
        is_heston, is_random = self.b == 0, (self.v0 > 0) & (self.sigma > 0)
        margin = 2 * self.kappa * self.theta * (1 + 1e-14) - self.sigma**2
        is_feller, is_martingale = margin >= 0, margin + 2 * self.rho * self.sigma * self.b >= 0
        conditions = {
            "v0 > 0 and sigma > 0, unless b = 0": is_random,
            "the Feller condition 2 kappa theta >= sigma^2, unless b = 0": is_feller,
            "the martingale condition 2 kappa theta + 2 rho sigma b >= sigma^2": is_martingale,
        }
        return {statement: is_heston | holds for statement, holds in conditions.items()}

    @classmethod
    def initial_guess(cls, volatility: float) -> Self:
        # Well inside the martingale condition, since a search cannot slide along its boundary.
        v = volatility**2
        return cls(v, 1.5, v, volatility, -0.6, 0.9, 0.1 * v)

    def shift_volatility(self, shift: Array) -> Self:
        root = jnp.sqrt(self.v0)
        factor = 1 + shift / (self.a * root + self.b / root)
        return replace(self, {"a": self.a * factor, "b": self.b * factor})

    def spot_response(self, spot: Array) -> dict[str, Array]:
        share = jnp.where(self.b == 0, 1.0, self.v0)
        return {"v0": self.rho * self.sigma * share / (self.a * share + self.b)}

    def _regular(self) -> tuple[Array, Array, _Volatility]:
        """Whether the formulas with 1/v apply, and then v0 and the volatility for use in them.

        Where they do not, the model is Heston's, and values of 1 keep the unused branch finite.
        """
        feller = 2 * self.kappa * self.theta > self.sigma**2
        regular = (self.b != 0) | (feller & (self.sigma > 0) & (self.v0 > 0))
        v0, kappa, theta, sigma = (
            jnp.where(regular, x, 1.0) for x in (self.v0, self.kappa, self.theta, self.sigma)
        )
        return regular, v0, _Volatility(kappa, theta, sigma, self.rho, self.a, self.b)

    def log_cf(self, u: Array, t: Array) -> Array:
        regular, v0, volatility = self._regular()
        b = jnp.where(regular, self.b, 0.0)
        affine = _Volatility(self.kappa, self.theta, self.sigma, self.rho, self.a, b)
        kummer = volatility.log_kummer_factor(v0, 1j * u, t)
        return affine.log_affine_factor(self.v0, 1j * u, t) + jnp.where(regular, kummer, 0.0)

    def step(self, state: State, step: Step) -> tuple[State, Increment]:
        require_scheme(step, type(self).__name__)
        (regular, _, volatility), v = self._regular(), state["variance"]

        def exact() -> tuple[Array, Increment]:
            return volatility.step(jnp.where(regular, v, 1.0), step)

        value, increment = branch(regular, exact, lambda: self._scaled_step(v, self.a, step))
        return {"variance": value}, increment

    def steps_per_year(self) -> Array:
        regular, v0, volatility = self._regular()
        heston = self._variance.steps_per_year(self.v0)
        return jnp.where(regular, volatility.steps_per_year(v0), heston)


class ThreeHalves(AbstractPathModel, AbstractFourierModel):
    """The 3/2 model of Heston (1997) and Platen (1997):

        dS/S = (r - q) dt + sqrt(v) dW,    dv = kappa v (theta - v) dt + sigma v^(3/2) dZ,

    with correlation `rho` between W and Z. The transform is that of Carr and Sun (2007). The price
    is a martingale only if kappa + sigma^2/2 >= rho sigma. Since v multiplies them, `kappa` and
    `sigma` are some 25 times Heston's at a volatility of 20%. Vega is the derivative in sqrt(v0).
    """

    v0: Variance = parameter(above=0, doc=V0)
    kappa: Real = parameter(above=0, doc="The variance reverts at the speed kappa v, per year.")
    theta: Real = parameter(
        above=0, doc="The variance at which its drift is zero: 0.04 is a volatility of 20%."
    )
    sigma: Real = parameter(
        above=0, doc="The volatility of variance: the coefficient of v^(3/2) dZ."
    )
    rho: Correlation = parameter(at_least=-1, at_most=1, doc=RHO)

    _failure_hint = _FAILURE_HINT

    def constraints(self) -> dict[str, Any]:
        holds = self.kappa + self.sigma**2 / 2 >= self.rho * self.sigma
        return {"the martingale condition kappa + sigma^2/2 >= rho sigma": holds}

    @classmethod
    def initial_guess(cls, volatility: float) -> Self:
        v = volatility**2
        return cls(v, 1.5 / v, 1.5 * v, 1.5 / volatility, -0.6)

    def shift_volatility(self, shift: Array) -> Self:
        return shift_variance(self, "v0", shift)

    @property
    def _volatility(self) -> _Volatility:
        """1/v is a square-root process, driven by -Z."""
        speed = self.kappa * self.theta
        mean = (self.kappa + self.sigma**2) / speed
        return _Volatility(speed, mean, self.sigma, -self.rho, 0.0, 1.0)

    def log_cf(self, u: Array, t: Array) -> Array:
        return self._volatility.log_kummer_factor(1 / self.v0, 1j * u, t)

    def spot_response(self, spot: Array) -> dict[str, Array]:
        return {"v0": self.rho * self.sigma * self.v0}

    def init(self) -> State:
        return {"variance": self.v0}

    def step(self, state: State, step: Step) -> tuple[State, Increment]:
        require_scheme(step, type(self).__name__)
        value, increment = self._volatility.step(1 / state["variance"], step)
        return {"variance": 1 / value}, increment

    def steps_per_year(self) -> Array:
        return self._volatility.steps_per_year(1 / self.v0)
