"""What the models with Heston's variance and a stochastic short rate share."""

import abc
from typing import TYPE_CHECKING, Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._core.compiling import standard_promotion
from ..._core.derivatives import nan_unless
from ..._core.modes import differentiable
from ..._core.parameters import AbstractVar
from ..._core.types import Real
from ..._numerics.special.elementary import sqrt_or_zero
from ..base import AbstractFourierModel
from ..dynamics import Offers
from ..steps import Increment, State, Step
from ..stochastic_volatility.heston import AbstractHestonVariance
from .gaussian_factor import RateStep

# An explicit solver takes about one step for every few units of sigma |u| t.
_MOST_STIFFNESS = 8000.0
_NEGLIGIBLE = -60.0


def time_rule(t: Array) -> tuple[Array, Array]:
    """Times and weights on [0, t]. They crowd near 0, where E[sqrt v] moves fastest."""
    nodes, weights = np.polynomial.legendre.leggauss(48)
    s = (nodes + 1) / 2
    return t * s * s, t * (weights * s)


class AbstractHybrid(AbstractHestonVariance, AbstractFourierModel):
    """Heston's model with a short rate that has correlation `rho_sr` with the asset.

    The transform is exact at `rho_sr` = 0, and the approximation supplies the term that the
    correlation adds to its logarithm. The result is not quite the transform of a probability law.
    Where it has grown far above what a law could give, it is NaN.
    """

    if TYPE_CHECKING:

        @property
        def rho_sr(self) -> Real: ...

        @property
        def approximation(self) -> str: ...

    else:
        rho_sr: AbstractVar[Real]
        approximation: AbstractVar[str]

    _is_approximate: ClassVar[bool] = True
    _correlation_discs: ClassVar[tuple[tuple[str, ...], ...]] = (("rho", "rho_sr"),)
    _failure_hint: ClassVar[str] = (
        "With stochastic rates, the likely cause is that the approximate transform grows with "
        'frequency before it has died away. Try approximation="H2" and the default method, or '
        "simulate the true model with MonteCarlo(...)"
    )

    def __check_init__(self) -> None:
        if self.approximation not in ("H1", "H2"):
            raise ValueError(
                f'{type(self).__name__}.approximation must be "H1" or "H2", '
                f"not {self.approximation!r}"
            )

    def constraints(self) -> dict[str, Any]:
        rounding = 8 * np.finfo(self.rho.dtype).eps
        return {
            "rho^2 + rho_sr^2 <= 1": self.rho**2 + self.rho_sr**2 <= 1 + rounding,
            "v0 > 0": self.v0 > 0,
        }

    @abc.abstractmethod
    def _rate_log_cf(self, u: Array, t: Array) -> Array:
        """What an independent rate adds to `log_cf`."""

    @abc.abstractmethod
    def _h1(self, B: Array, t: Array) -> Array:
        """What the correlation adds, over `rho_sr`, for a vector of B = i u."""

    @abc.abstractmethod
    def _h2(self, B: Array, t: Array, weight: Array) -> Array:
        """As `_h1`. `weight` says how much an error matters at each B."""

    @abc.abstractmethod
    def _rate_step(self, factor: Array, step: Step) -> RateStep:
        """A step of the rate. Its integral is the excess over that of the market's forward rate."""

    def _uncorrelated(self, u: Array, t: Array) -> tuple[Array, Array]:
        """`log_cf` at `rho_sr` = 0, and the least share of its real part that `rho_sr` leaves."""
        log = self._variance.log_return_cf(self.v0, self.rho, u, t) + self._rate_log_cf(u, t)
        # Two normals of correlation rho_sr < 0 keep at least this share of their variances.
        return log, jnp.clip(1 + self.rho_sr, 0.05, 1.0)

    def log_cf_envelope(self, u: Array, t: Array) -> Array:
        """An estimate in closed form, which holds until the approximation starts to grow.

        `u` and `t` are as for `log_cf`, whose real part this is meant to bound.
        """
        log, share = self._uncorrelated(u, t)
        # The least share is seldom near the truth, and each higher frequency is stiffer.
        return jnp.sqrt(share) * log.real

    def log_cf(self, u: Array, t: Array) -> Array:
        shape, u, t = jnp.shape(u), jnp.ravel(u), jnp.asarray(t, float)
        log, share = self._uncorrelated(u, t)
        # Only the frequencies at which the transform has not died away get the correlation's term.
        envelope = share * log.real
        matters = envelope > _NEGLIGIBLE
        if self.approximation == "H1":
            feasible = True
            term = self._h1(1j * jnp.where(matters, u, 0.0), t)
        else:
            feasible = (self.sigma * jnp.abs(u.real) * t < _MOST_STIFFNESS) | ~matters
            weight = jnp.exp(jnp.clip(envelope, -7.0, 0.0))
            term = self._h2(1j * jnp.where(matters & feasible, u, 0.0), t, weight)
        log = log + self.rho_sr * term
        grown = (envelope < -2) & (log.real > envelope / 4)
        return nan_unless(feasible & ~grown, log).reshape(shape)

    def _cf_at_one_time(self, u: Array, t: Array) -> Array:
        return _cf((self, u.real, u.imag, t))

    def step(self, state: State, step: Step) -> tuple[State, Increment]:
        v = state["variance"]
        move = self._variance.step(v, step, self.rho)
        rate = self._rate_step(state["rate_factor"], step)
        # The mean of sqrt(v) over the step. The factor, just under 1/2, keeps its square below the
        # mean of v, so that the variance left over is never negative.
        half = self.kappa * step.dt / 2
        half = jnp.where(half > 1e-8, half, 1e-8)
        factor = jnp.sqrt(jnp.tanh(half) / half) / 2
        loading = self.rho_sr * factor * (sqrt_or_zero(v) + sqrt_or_zero(move.value))
        mean, variance, diffusion = move.log_return
        state = {
            "variance": move.value,
            "rate_factor": rate.value,
            "log_discount": state["log_discount"] - rate.integral,
        }
        mean = mean + rate.integral + loading * rate.brownian
        return state, Increment(mean, jnp.maximum(variance - loading**2 * step.dt, 0.0), diffusion)

    def _offers(self) -> Offers:
        return Offers.STOCHASTIC_RATES

    def log_discount(self, state: State) -> Array:
        return state["log_discount"]


@jax.jit
@standard_promotion()
def _cf(inputs: tuple[AbstractHybrid, Array, Array, Array]) -> Array:
    """The characteristic function, with the reverse mode that the solver's loop lacks."""
    return differentiable(lambda x: jnp.exp(x[0].log_cf(lax.complex(*x[1:3]), x[3])))(inputs)
