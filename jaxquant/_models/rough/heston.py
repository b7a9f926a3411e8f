"""The rough Heston model."""

from typing import Self

import jax.numpy as jnp
from jax import Array, lax

from ..._core.descriptions import is_outdated
from ..._core.parameters import parameter
from ..._core.types import Correlation, Real, Speed, Variance
from ..._numerics.special.elementary import dot
from ..._numerics.special.mittag_leffler import log_mittag_leffler
from ..base import AbstractFourierModel, AbstractPathModel
from ..dynamics import Offers
from ..meanings import HURST, RHO, SIGMA, THETA, V0
from ..memory import Memory
from ..processes.schemes import require_scheme
from ..steps import Increment, State, Step
from ..vega import shift_variance
from .kernel import FACTORS, Kernel
from .passage import passage
from .riccati import FractionalRiccati

# A step's shock arrives after this share of it, times 1/2 - H. Any later, and the variance could turn
# negative. Any earlier, and the skew's bias would be larger.
_ARRIVAL = 0.85


class RoughHeston(AbstractFourierModel, AbstractPathModel):
    """The rough Heston model of El Euch and Rosenbaum (2019):

        dS/S = (r - q) dt + sqrt(v) dW,    K(t) = t^(H - 1/2)/Gamma(H + 1/2),
        v_t = v0 + int_0^t K(t - s) (kappa (theta - v_s) ds + sigma sqrt(v_s) dZ_s),

    with correlation `rho` between W and Z. H is `hurst`, and at 1/2 this is `Heston`. Some papers write
    `sigma` as the product of `kappa` and another parameter. Vega is the derivative in sqrt(v0).

    Example:
        >>> jq.RoughHeston(0.04, 0.3, 0.04, 0.3, -0.7, hurst=0.1)
        RoughHeston(v0=0.04, kappa=0.3, theta=0.04, sigma=0.3, rho=-0.7, hurst=0.1)
    """

    v0: Variance = parameter(at_least=0, doc=V0)
    kappa: Speed = parameter(
        at_least=0, doc="The strength of the variance's reversion to `theta`, per year^(H + 1/2)."
    )
    theta: Variance = parameter(at_least=0, doc=THETA)
    sigma: Real = parameter(at_least=0, doc=SIGMA)
    rho: Correlation = parameter(at_least=-1, at_most=1, doc=RHO)
    hurst: Real = parameter(above=0, at_most=0.5, doc=HURST)

    _is_solved = True
    _starts = 2
    _least_steps = 64

    @classmethod
    def initial_guess(cls, volatility: float) -> Self:
        return cls(volatility**2, 0.5, volatility**2, 1.5 * volatility, -0.6, 0.2)

    def shift_volatility(self, shift: Array) -> Self:
        return shift_variance(self, "v0", shift)

    def _offers(self) -> Offers:
        return Offers.VARIATION_TRANSFORM | Offers.EXPECTED_VARIATION

    def _transform(self, c: Array, b: Array, t: Array) -> tuple[Array, Array]:
        """The log of a transform whose Riccati equation has these coefficients, and its error."""
        alpha, inflow = self.hurst + 0.5, self.kappa * self.theta
        is_live, t = t > 0, jnp.where(t > 0, t, 1.0)
        # The solver must start before the frequencies that matter have settled.
        level = (self.v0 + inflow * t**alpha / (1 + self.kappa * t**alpha)) + 1e-8
        stiffness = self.kappa * t**alpha + self.sigma**2 * t ** (2 * self.hurst) / level
        depth = lax.stop_gradient(jnp.log(1e3 * jnp.maximum(stiffness / 30, 1.0)))
        b = jnp.broadcast_to(b, c.shape).astype(c.dtype)
        equation = FractionalRiccati(c.ravel(), b.ravel(), self.sigma, alpha)
        log, error = (
            (inflow * each.of_solution + self.v0 * each.of_rate).reshape(c.shape)
            for each in equation.integrals(t, depth)
        )
        return jnp.where(is_live, log, 0.0), jnp.where(is_live, error, 0.0)

    def _log_cf_and_error(self, u: Array, t: Array) -> tuple[Array, Array]:
        return self._transform(-0.5 * u * (u + 1j), self.kappa - 1j * self.rho * self.sigma * u, t)

    def _log_variation_mgf_and_error(self, c: Array, t: Array) -> tuple[Array, Array]:
        log, error = self._transform(c, self.kappa, t)
        if is_outdated(type(self), "_log_variation_mgf_and_error", "log_variation_mgf"):
            return self.log_variation_mgf(c, t), error
        return log, error

    def log_cf(self, u: Array, t: Array) -> Array:
        return self._log_cf_and_error(u, t)[0]

    def log_variation_mgf(self, c: Array, t: Array) -> Array:
        return self._transform(c, self.kappa, t)[0]

    def _expected_variation(self, t: Array) -> Array:
        alpha = self.hurst + 0.5
        z = -self.kappa * jnp.where(t > 0, t, 1.0) ** alpha
        kept = jnp.exp(log_mittag_leffler(z + 0j, alpha, jnp.asarray(2.0))).real
        return t * (self.theta + (self.v0 - self.theta) * jnp.where(t > 0, kept, 1.0))

    def init(self) -> State:
        return {
            "variance": self.v0,
            "memory": Memory(jnp.zeros(FACTORS), shared=jnp.zeros(FACTORS)),
        }

    def steps_per_year(self) -> Array:
        return jnp.clip(16 * self.kappa ** (1 / (self.hurst + 0.5)), 250.0, 2000.0)

    def _mean_step(self, kernel: Kernel, factors: Array, dt: Array) -> tuple[Array, Array]:
        """The expected integral of the variance over a step, and the expected factors after it."""
        lifetimes = kernel.lifetimes(dt)
        # The drift is spread evenly over the step. Simpson's rule gives its effect within it.
        response = kernel.total(lifetimes + 4 * kernel.lifetimes(dt / 2)) / 6
        known = self.v0 * dt + kernel.total(factors * lifetimes)
        integral = (known + response * self.kappa * self.theta * dt) / (1 + response * self.kappa)
        drift = self.kappa * (self.theta - integral / dt)
        return integral, factors * kernel.decay(dt) + drift * lifetimes

    def step(self, state: State, step: Step) -> tuple[State, Increment]:
        """The inverse Gaussian step of Abi Jaber and Attal (2025), around the variance's mean.

        The memory's `shared` holds the factors' means, and `factors` each path's gap from them.

        `state`, `step` and the result are as for `AbstractPathModel.step`.
        """
        require_scheme(step, type(self).__name__)
        kernel, memory, dt = Kernel.of(self.hurst), state["memory"], step.dt
        expected, shared = self._mean_step(kernel, memory.shared, dt)
        # The time left after the shock, and how far a unit shock raises the variance's integral in it.
        after = dt * (1 - _ARRIVAL * (0.5 - self.hurst))
        response = kernel.total(kernel.lifetimes(after))
        damping = 1 / (1 + self.kappa * response)
        mean = expected + dot(memory.factors, damping * kernel.weights * kernel.lifetimes(dt))
        # `mean` is the path's expected integral, and `nu` the integral's deviation over that mean.
        deviation = jnp.sqrt(jnp.maximum(mean, 1e-9 * expected + 1e-30))
        nu = damping * self.sigma * response / deviation
        n, root = passage(nu, step.draws.normal(), step.draws.uniform())
        integral, driven = (deviation * root) ** 2, deviation * root * n
        shock = self.sigma * driven - self.kappa * (integral - expected)
        decayed = memory.factors * kernel.decay(dt)[None]
        factors = decayed + shock[:, None] * kernel.decay(after)[None]
        variance = jnp.maximum(self.v0 + kernel.total(shared) + kernel.total(factors), 0.0)
        move = Increment(self.rho * driven - integral / 2, (1 - self.rho**2) * integral, integral)
        return {"variance": variance, "memory": Memory(factors, shared=shared)}, move
