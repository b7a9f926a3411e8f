"""Stochastic variance that stays between two bounds."""

from numbers import Integral
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._core.derivatives import nan_unless
from ..._core.parameters import parameter, setting
from ..._core.precision import attainable
from ..._core.types import Variance
from ..._numerics.quadrature.collocation import chebyshev_grid, chebyshev_sum, exponential_of_ones
from ..._numerics.random.samplers import gamma_quantile
from ..._numerics.special.elementary import (
    decay_integral,
    expm1_ratio,
    fast_log,
    log1p_ratio,
    sqrt_or_zero,
)
from ..base import AbstractFourierModel
from ..dynamics import BoundedVariance, Dynamics
from ..processes.schemes import require_scheme
from ..steps import Increment, State, Step
from .heston import AbstractHestonVariance, heston_guess

# A price weighs phi by 1/u^2, so an error of this times 1 + |u| moves it by about 1e-8 of spot.
_TOLERANCE = 1e-8
_MOST_CONCENTRATED = 1000.0


class Jacobi(AbstractHestonVariance, AbstractFourierModel):
    """The model of Ackerer, Filipović and Pulido (2018):

        dS/S = (r - q) dt + rho sqrt(Q) dZ + sqrt(v - rho^2 Q) dW,
        dv = kappa (theta - v) dt + sigma sqrt(Q) dZ,
        Q = (v - v_min) (v_max - v)/(sqrt(v_max) - sqrt(v_min))^2,

    with W and Z independent. It tends to Heston as the bounds go to 0 and infinity, and is
    Black-Scholes at v0 = theta = v_max. The transform solves a PDE in v at `nodes` Chebyshev
    points, and is NaN at a frequency that they do not resolve. Vega is the derivative in sqrt(v0).

    `v_min` must be below `v_max`, with `v0` and `theta` between them. Here `sigma` multiplies
    sqrt(Q), which takes the place of Heston's sqrt(v).
    """

    v_min: Variance = parameter(at_least=0, doc="The least that the variance can be.")
    v_max: Variance = parameter(
        above=0, doc="The most that the variance can be: 1 is a volatility of 100%."
    )
    nodes: int = setting(default=40, doc="The number of points in v for the transform, at least 8.")

    square_root_factors = ()
    _failure_hint: ClassVar[str] = (
        "Or the grid in the variance is too coarse, as when rho is near -1 or 1: "
        "raise `nodes`, as in Jacobi(..., nodes=80)"
    )

    def __check_init__(self) -> None:
        if not isinstance(self.nodes, Integral) or int(self.nodes) < 8:
            raise ValueError(f"Jacobi.nodes must be an integer of at least 8, not {self.nodes!r}")

    def constraints(self) -> dict[str, Any]:
        return {
            "v_min < v_max": self.v_min < self.v_max,
            "v_min <= v0 <= v_max": (self.v_min <= self.v0) & (self.v0 <= self.v_max),
            "v_min <= theta <= v_max": (self.v_min <= self.theta) & (self.theta <= self.v_max),
        }

    @classmethod
    def initial_guess(cls, volatility: float) -> Self:
        return cls(*heston_guess(volatility), volatility**2 / 50, 16 * volatility**2)

    @property
    def _width(self) -> Array:
        return self.v_max - self.v_min

    @property
    def _gap(self) -> Array:
        return jnp.sqrt(self.v_max) - jnp.sqrt(self.v_min)

    def _q(self, v: Array) -> Array:
        return (v - self.v_min) * (self.v_max - v) / self._gap**2

    def spot_response(self, spot: Array) -> dict[str, Array]:
        return {"v0": self.rho * self.sigma * self._q(self.v0) / jnp.maximum(self.v0, 1e-30)}

    def _own_variance(self, v: Array) -> Array:
        """The part of the price's variance that is independent of the variance's noise."""
        return jnp.maximum(v - self.rho**2 * self._q(v), 0.0)

    def _solve(
        self, s: Array, t: Array, stretch: Array, nodes: int, squarings: int
    ) -> tuple[Array, Array]:
        """E[exp(s x_t)] for one s, and the size of its last Chebyshev coefficients in v.

        It is f(t, v0), where f(0, v) = 1 and, with no boundary condition since Q vanishes there,

            f_t = sigma^2 Q f_vv/2 + (kappa (theta - v) + s rho sigma Q) f_v + s (s - 1) v f/2.

        The grid is in y, where v - v_min is proportional to exp(stretch y) - 1.
        """
        y, first, second, to_series = chebyshev_grid(nodes)
        scale = self._width / expm1_ratio(stretch)
        v = self.v_min + scale * y * expm1_ratio(stretch * y)
        slope, Q = scale * jnp.exp(stretch * y), self._q(v)
        diffusion = self.sigma**2 / 2 * Q / slope**2
        drift = (self.kappa * (self.theta - v) + s * self.rho * self.sigma * Q) / slope
        generator = (
            diffusion[:, None] * second
            + (drift - stretch * diffusion)[:, None] * first
            + jnp.diag(s * (s - 1) / 2 * v)
        )
        series = (to_series * exponential_of_ones(t * generator, squarings)[None]).sum(1)
        start = (self.v0 - self.v_min) / scale
        value = chebyshev_sum(series, start * log1p_ratio(stretch * start))
        return value, jnp.abs(lax.stop_gradient(series[-2:])).max()

    def _bound(self, u: Array, t: Array) -> tuple[Array, Array]:
        """A bound on log |phi|, and the rate at which it falls with v0.

        Given the path of Z the log-price is normal, with variance int (v - rho^2 Q). That is at
        least t times its least value. And as Q <= v, Heston's transform is a supersolution.
        """
        a2, b, rho2 = u.real**2, -u.imag, self.rho**2
        c = jnp.minimum(rho2 * jnp.maximum(a2, b * b) - a2 - b * (1 - b), 0.0) / 2
        A, D = self._variance.loadings(c, self.kappa - b * self.rho * self.sigma, t)
        lowest = (self.v_min + self.v_max - self._gap**2 / jnp.maximum(rho2, 1e-12)) / 2
        least = self._own_variance(jnp.maximum(lowest, self.v_min))
        return jnp.fmin(A + D * self.v0, -a2 * t * least / 2), -D

    def log_cf_envelope(self, u: Array, t: Array) -> Array:
        return self._bound(u, t)[0]

    def _dynamics(self) -> Dynamics:
        def mgf(s: Array, t: Array, degree: int) -> Array:
            return self._solve(s, t, jnp.zeros(()), max(degree + 2, 8), 7)[0]

        return Dynamics(bounded=BoundedVariance(self.v0, self.kappa, self.theta, self.v_max, mgf))

    def log_cf(self, u: Array, t: Array) -> Array:
        model, time, frequency = lax.stop_gradient((self, t, u))
        bound, rate = model._bound(frequency, time)
        # f falls like exp(-rate v), so high frequencies need their points close to v_min.
        stretch = jnp.log1p(jnp.fmax(rate, 0.0) * model._width / 4)
        solve = jax.vmap(lambda s, stretch: self._solve(s, t, stretch, self.nodes, 4))
        phi, tail = (x.reshape(u.shape) for x in solve(1j * u.ravel(), stretch.ravel()))
        allowed, ceiling = attainable(_TOLERANCE) * (1 + jnp.abs(frequency)), jnp.exp(bound)
        resolved = (tail <= allowed) & (jnp.abs(phi) <= ceiling + allowed)
        # Far out, the computed value is rounding error and the bound is the better estimate.
        use = resolved & (bound > -40) & (jnp.abs(phi) > 1e-30)
        log = jnp.where(use, jnp.log(jnp.where(use, phi, 1.0)), jnp.where(resolved, -70.0, bound))
        return nan_unless(resolved | (ceiling <= allowed), log)

    def steps_per_year(self) -> Array:
        across = 8 * (self.sigma / self._gap) ** 2
        return jnp.clip(across, self._variance.steps_per_year(self.v0), 4096.0)

    def step(self, state: State, step: Step) -> tuple[State, Increment]:
        """Draw the variance from a beta law with its exact conditional mean and variance.

        `state`, `step` and the result are as for `AbstractPathModel.step`.
        """
        require_scheme(step, type(self).__name__)
        v, dt, kappa, width = state["variance"], step.dt, self.kappa, self._width
        level, offset = (self.theta - self.v_min) / width, (v - self.theta) / width
        s2, E = (self.sigma / self._gap) ** 2, decay_integral(kappa, dt)
        decay = 1 - kappa * E
        mean = level + offset * decay
        spread = (  # The variance of (v - v_min)/width after the step, over s2.
            level * (1 - level) * decay_integral(2 * kappa + s2, dt)
            + offset * (1 - 2 * level) * decay * decay_integral(kappa + s2, dt)
            - (offset * decay) ** 2 * decay_integral(s2, dt)
        )
        edge = 16 * jnp.finfo(E.dtype).eps
        m = jnp.clip(mean, edge, 1 - edge)
        # A law that is nearly normal is drawn wider and then shrunk, which holds at sigma = 0.
        share = jnp.clip(s2 * spread / (m * (1 - m)), 1 / _MOST_CONCENTRATED, 1 - edge)
        concentration = 1 / share - 1

        def log_gamma(shape: Array) -> Array:
            """The log of a gamma variate, which would itself underflow at a small shape."""
            boosted = jnp.maximum(gamma_quantile(shape + 1, step.draws.normal()), edge)
            return fast_log(boosted) - step.draws.exponential() / shape

        beta = jax.nn.sigmoid(log_gamma(m * concentration) - log_gamma((1 - m) * concentration))
        variance = share * m * (1 - m)
        size = width / self._gap * sqrt_or_zero(spread / variance)
        shock = size * (beta - m)
        value = jnp.clip(self.v_min + width * mean + self.sigma * shock, self.v_min, self.v_max)

        weight = E / (1 + decay)

        def integral(f: Any) -> Array:
            return f(self.theta) * (dt - 2 * weight) + weight * (f(v) + f(value))

        # The first three cumulants of the shock keep the price a martingale to order dt^3 a step.
        c = self.rho * (1 + kappa * weight)
        k = c * size
        log_mgf = k * k * variance * (0.5 + k * (1 - 2 * m) / (3 * (concentration + 2)))
        own = integral(self._own_variance)
        move = Increment(c * shock - log_mgf - own / 2, own, integral(lambda v: v))
        return {"variance": value}, move
