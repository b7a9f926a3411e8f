"""The stochastic alpha, beta, rho model."""

from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..._core.compiling import standard_promotion
from ..._core.derivatives import nan_unless
from ..._core.parameters import Domain, as_float, check_value, is_valid, parameter
from ..._core.types import Correlation, Real
from ..._market.market import Market, carry
from ..._numerics.special.elementary import expm1_ratio, fast_log, log1p_ratio, sqrt_or_zero
from ..base import AbstractPathModel
from ..dynamics import Diffusion, Dynamics, Factor
from ..processes.schemes import require_scheme
from ..steps import Increment, State, Step
from .absorption import LARGEST_VARIANCE, flag_absorption, power_factor


class AbstractSABRVolatility(AbstractPathModel):
    """The four fields of SABR, and the step of its lognormal volatility."""

    alpha: Real = parameter(
        above=0,
        doc="Today's value of a. For a volatility of 20% at a price S, it is about 0.2 S^(1 - "
        "beta).",
    )
    beta: Real = parameter(
        at_least=0, at_most=1, doc="The power of the price: 1 is lognormal, and 0 is normal."
    )
    nu: Real = parameter(
        at_least=0, doc="The lognormal volatility of a, as a decimal: 0.5 is 50% a year."
    )
    rho: Correlation = parameter(
        above=-1, below=1, doc="The correlation between the shocks to the price and to a."
    )

    depends_on_spot = True

    def shift_volatility(self, shift: Array) -> Self:
        return eqx.tree_at(lambda m: m.alpha, self, self.alpha + shift)

    def spot_response(self, spot: Array) -> dict[str, Array]:
        return {"alpha": self.rho * self.nu / power_factor(spot, self.beta)}

    def init(self) -> State:
        return {"alpha": self.alpha}

    def steps_per_year(self) -> Array:
        return 500 * jnp.clip(self.nu**2 / 4, 1.0, 4.0)

    def _steepness(self) -> Array:
        return 1 - self.beta

    def _advance(
        self, alpha: Array, scale: Array, step: Step, rho_other: Any = 0.0
    ) -> tuple[Array, Array, Increment]:
        """The new alpha, the deviation alpha `scale` of the log-price, and its increment.

        The increment leaves out the part of the noise that has correlation `rho_other`.
        """
        z, spread = step.draws.normal(), self.nu * jnp.sqrt(step.dt)
        growth = jnp.exp(spread * z - spread**2 / 2)
        deviation = jnp.minimum(alpha * scale, LARGEST_VARIANCE**0.5)
        # Milstein's term c z^2, bounded so that its exponential has a mean to divide by.
        a = self.rho * deviation
        bound = 1 + (4 * a * spread) ** 2
        c = a * spread / 2 * jnp.sqrt(bound) / bound
        driven = a * z + c * z * z - a * a / (2 - 4 * c) + fast_log(1 - 2 * c) / 2
        square = flag_absorption(deviation**2, self.beta < 0.5, step.draws)
        square = square * (1 + growth**2) / 2
        variance = jnp.maximum(1 - self.rho**2 - rho_other**2, 0.0) * square
        return alpha * growth, deviation, Increment(driven - variance / 2, variance, square)


class SABR(AbstractSABRVolatility):
    """Hagan, Kumar, Lesniewski and Woodward (2002). The forward F to each maturity follows

        dF = a F^beta dW,    da = nu a dZ,    a(0) = alpha,

    absorbed at zero, with correlation `rho`. Payoffs of the final price use Hagan's formula by
    default, which is an approximation. Vega is the derivative in `alpha`.

    Unless beta = 1 or the forward curve F(t) is flat, no one process does this for all maturities.
    Paths follow X = S/F(t), with dX = a g(t) X^beta dW and g^2 = d(t F(t)^(2 beta - 2))/dt. That
    gives every maturity the variance that the formula assumes, and is exact at nu = 0.
    """

    _failure_hint: ClassVar[str] = (
        "Hagan's formula fails where it gives a volatility or a density below zero, or a "
        "probability outside [0, 1], as it can when nu^2 T is large: use "
        "method=jaxquant.FiniteDifference() there. The grid and simulation need "
        "2 (1 - beta) (r - q) T < 1"
    )

    @classmethod
    def initial_guess(cls, volatility: float) -> Self:
        return cls(volatility, 1.0, 0.6, -0.5)

    def _dynamics(self) -> Dynamics:
        factor = Factor(
            self.alpha, lambda a, _: 0 * a, lambda a, _: self.nu * a, lambda _: self.rho
        )
        diffusion = Diffusion(self._volatility, factor, knots=jnp.zeros(0), is_smooth=True)
        return Dynamics(smile=self._hagan, diffusion=diffusion)

    def _volatility(self, spot: Array, alpha: Array, time: Array, market: Market) -> Array:
        """a g(t) X^(beta - 1), in which today's spot cancels."""
        growth = jax.jvp(lambda t: carry(market, t), (time,), (jnp.ones_like(time),))[1]
        return (
            alpha
            * power_factor(spot, self.beta)
            * jnp.sqrt(1 - 2 * (1 - self.beta) * time * growth)
        )

    def step(self, state: State, step: Step) -> tuple[State, Increment]:
        require_scheme(step, type(self).__name__)
        start, end = step.time, step.time + step.dt
        before, after = step.market.forward(start), step.market.forward(end)
        clock = (
            end * power_factor(after, self.beta) ** 2 - start * power_factor(before, self.beta) ** 2
        )
        scale = jnp.sqrt(clock) * power_factor(step.spot / before, self.beta)
        alpha, _, increment = self._advance(state["alpha"], scale, step)
        return {"alpha": alpha}, increment

    def _hagan(self, forward: Array, k: Array, t: Array) -> Array:
        """Hagan's (2.17) at the strike forward exp(k), or NaN where it is negative."""
        alpha, beta, nu, rho = self.alpha, self.beta, self.nu, self.rho
        level = alpha * jnp.exp((beta - 1) * (jnp.log(forward) + k / 2))
        square = ((1 - beta) * k) ** 2
        drift = ((1 - beta) * level) ** 2 + 6 * rho * beta * nu * level + (2 - 3 * rho**2) * nu**2
        volatility = level / (1 + square / 24 + square**2 / 1920) * (1 + drift * t / 24)
        return nan_unless(volatility >= 0, volatility * _z_over_x(-nu * k / level, rho))

    def joint_density(self, spot: Real, alpha: Real, maturity: Real, market: Market) -> Array:
        """Wu's (2010) joint density of the price and the volatility a at maturity.

        It is an expansion to second order in nu sqrt(T), so it can be negative far in the tails.
        It leaves out the mass absorbed at zero, and needs nu > 0.

        Args:
            spot: The final price. Above 0.
            alpha: The final value of a. Above 0.
            maturity: In years. Above 0.
            market: The market that gives the forward. It may have no cash dividends.

        Returns:
            The density per unit of `spot` and of `alpha`, with the arguments' broadcast shape.
        """
        given = {"spot": spot, "alpha": alpha, "maturity": maturity, "SABR.nu": self.nu}
        arrays = [as_float(value, name) for name, value in given.items()]
        for name, value in zip(given, arrays, strict=True):
            check_value(name, value, Domain(0))
        if market.cash_dividends is not None:
            raise ValueError("SABR.joint_density takes no cash dividends")
        return _wu(self, *arrays[:3], market)


def _z_over_x(z: Array, rho: Array) -> Array:
    """z/x(z), with no 0/0 at the money. Its symmetry picks the side on which nothing cancels."""
    side = jnp.where(z < rho, -1.0, 1.0)
    z, rho = side * z, side * rho
    root = sqrt_or_zero((z - rho) ** 2 + (1 - rho) * (1 + rho))
    c = ((z - rho + root) / (1 - rho) + 1) / (root + 1)
    return 1 / (c * log1p_ratio(z * c))


@jax.jit
@standard_promotion()
def _wu(model: SABR, F: Array, A: Array, T: Array, market: Market) -> Array:
    F, A, T, f = jnp.broadcast_arrays(F, A, T, market.forward(T))
    alpha, beta, nu, rho = model.alpha, model.beta, model.nu, model.rho
    k, rest = jnp.log(f / F), 1 - rho**2
    u = F ** (1 - beta) * k * expm1_ratio((1 - beta) * k) / (alpha * jnp.sqrt(T))
    v = jnp.log(alpha / A) / (nu * jnp.sqrt(T))
    ratio = F ** (beta - 1) * A / nu
    c = beta * ratio
    a, b = 2 * rho + c, 2 + beta * (1 - beta) * ratio**2
    a11, a10 = -c * (u - rho * v), u * v * (u - rho * v)
    a23 = rho**4 * (20 - 6 * b) + 12 * a * rho * rest + rho**2 * (3 * a * a + 12 * b - 28)
    a23 += 8 - 3 * a * a - 6 * b
    cross = rho**3 * (2 + 3 * b) + rho**2 * (3 * c - 9 * a) + rho * (10 + 3 * a * a - 3 * b)
    a22 = (
        u * u * (3 * a * a - 12 * a * rho - 6 * b * rest + 2 * rho**2 + 10)
        - 2 * u * v * (cross - 3 * (a + c))
        + v * v * ((2 + 3 * c * c) * rho**2 - 6 * c * rho * rest - 2)
    )
    a21 = u**4 + rho**2 * v**4 + u * v * (8 * rho - 6 * a) * (u * u + rho**2 * v * v)
    a21 += (u * v) ** 2 * (12 * a * rho - 14 * rho**2 - 4)
    first = -nu * jnp.sqrt(T) / (2 * rest) * (a11 + a10)
    second = nu**2 * T / (24 * rest**2) * (a23 + a22 + a21 + 3 * a10**2)
    normal = jnp.exp(-(u * u - 2 * rho * u * v + v * v) / (2 * rest)) / (
        2 * jnp.pi * jnp.sqrt(rest)
    )
    density = (1 + first + second) * normal / (nu * T * F**beta * A * A)
    return nan_unless(is_valid(model) & is_valid(market) & (F > 0), density)
