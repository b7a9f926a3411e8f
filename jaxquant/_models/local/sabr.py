"""The stochastic alpha, beta, rho model."""

from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array

from ..._core.compiling import standard_promotion
from ..._core.conversion import as_float
from ..._core.derivatives import nan_unless
from ..._core.domain import Domain, check_value
from ..._core.parameters import is_valid, parameter, replace
from ..._core.types import Correlation, Real
from ..._market.market import Market, carry
from ..._numerics.special.elementary import fast_log
from ..base import AbstractPathModel
from ..dynamics import Diffusion, Dynamics, Factor
from ..processes.schemes import require_scheme
from ..steps import Increment, State, Step
from .absorption import LARGEST_VARIANCE, flag_absorption, power_factor
from .sabr_expansions import Expansions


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
        return replace(self, {"alpha": self.alpha + shift})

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
        """The new alpha, the log-price's standard deviation over the step, and its increment.

        That deviation is alpha times `scale`. The increment leaves out the part of the noise that has
        correlation `rho_other`.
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

    @property
    def _expansions(self) -> Expansions:
        return Expansions(self.alpha, self.beta, self.nu, self.rho)

    def _dynamics(self) -> Dynamics:
        factor = Factor(
            self.alpha, lambda a, _: 0 * a, lambda a, _: self.nu * a, lambda _: self.rho
        )
        diffusion = Diffusion(self._volatility, factor, knots=jnp.zeros(0), is_smooth=True)
        return Dynamics(smile=self._expansions.hagan_volatility, diffusion=diffusion)

    def _volatility(self, spot: Array, alpha: Array, time: Array, market: Market) -> Array:
        """a g(t) X^(beta - 1), in which today's spot cancels."""
        growth = jax.jvp(lambda t: carry(market, t), (time,), (jnp.ones_like(time),))[1]
        drift_factor = jnp.sqrt(1 - 2 * (1 - self.beta) * time * growth)
        return alpha * power_factor(spot, self.beta) * drift_factor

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
        return _joint_density(self, *arrays[:3], market)


@jax.jit
@standard_promotion()
def _joint_density(model: SABR, spot: Array, alpha: Array, t: Array, market: Market) -> Array:
    forward, spot, alpha, t = jnp.broadcast_arrays(market.forward(t), spot, alpha, t)
    density = model._expansions.wu_density(forward, spot, alpha, t)
    return nan_unless(is_valid(model) & is_valid(market) & (spot > 0), density)
