"""A model in the terms that the pricing methods read."""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from .._core.types import Correlation, Intensity, Real, Speed, Variance, Volatility
from .._market.market import Market


class Offers(enum.Flag):
    """Which of its optional formulas a model has."""

    NOTHING = 0
    # `log_cf_after`.
    FORWARD_TRANSFORM = enum.auto()
    # `log_variation_mgf`, and for a Lévy process the `variation_exponent` behind it.
    VARIATION_TRANSFORM = enum.auto()
    VARIATION_EXPONENT = enum.auto()
    # `_expected_variation`, even without that transform.
    EXPECTED_VARIATION = enum.auto()
    # An `exponent_envelope` that differs from the real part of the exponent.
    EXPONENT_ENVELOPE = enum.auto()
    LEVY_DENSITY = enum.auto()
    # A `log_discount` that is not zero.
    STOCHASTIC_RATES = enum.auto()

    # All that a Lévy process can offer for variance contracts.
    VARIATION = VARIATION_TRANSFORM | VARIATION_EXPONENT


class LevyProcess(NamedTuple):
    """x is a Lévy process with E[exp x] = 1, in the time `clock(t)`, or in t itself if None."""

    exponent: Callable[[Array], Array]
    clock: Callable[[Array], Array] | None = None


class Lognormal(NamedTuple):
    """x is a Brownian motion whose variance to t is `variance(t)`, which is linear between `knots`."""

    variance: Callable[[Array], Array]
    knots: Array


class Jumps(Protocol):
    """Jumps of the log-price at the rate `lam`, of a size with this mean and deviation."""

    @property
    def lam(self) -> Intensity: ...
    @property
    def mean(self) -> Real: ...
    @property
    def std(self) -> Real: ...
    def exponent(self, u: Array) -> Array: ...
    def growth(self) -> Array: ...


class SquareRootVariance(NamedTuple):
    """Heston's variance, and any jumps of the price that are independent of it."""

    v0: Variance
    kappa: Speed
    theta: Variance
    sigma: Real
    rho: Correlation
    jumps: Jumps | None = None


class BoundedVariance(NamedTuple):
    """A variance with a linear drift that stays below `v_max`.

    `mgf(s, t, degree)` is E[exp(s x_t)], exact as a polynomial in `v0` up to that degree.
    """

    v0: Variance
    kappa: Speed
    theta: Variance
    v_max: Variance
    mgf: Callable[[Array, Array, int], Array]


class Elasticity(NamedTuple):
    """The price has the local volatility sigma S^(beta - 1), and zero absorbs it."""

    sigma: Real
    beta: Real


class Factor(NamedTuple):
    """dy = drift(y, t) dt + volatility(y, t) dZ, where Z has correlation(t) with the price's shock."""

    today: Array
    drift: Callable[[Array, Array], Array]
    volatility: Callable[[Array, Array], Array]
    correlation: Callable[[Array], Correlation]
    is_positive: bool = True

    @staticmethod
    def square_root(variance: SquareRootVariance) -> "Factor":
        v0, kappa, theta, sigma, rho, _ = variance
        return Factor(
            v0, lambda v, _: kappa * (theta - v), lambda v, _: sigma * jnp.sqrt(v), lambda _: rho
        )


class Diffusion(NamedTuple):
    """A price without jumps, which zero absorbs, and at most one factor behind its volatility.

    Attributes:
        volatility: Of the spots and factors, which broadcast, one time, and the market.
        knots: The times at which a coefficient may jump, or None if they are not known.
        is_smooth: Whether the volatility is known to have no kinks or steps in the spot.
        may_have_steps: Whether it is a user's function, which may even jump in the spot.
    """

    volatility: Callable[[Array, Array, Array, Market], Array]
    factor: Factor | None = None
    knots: Array | None = None
    is_smooth: bool = False
    may_have_steps: bool = False


class Joint(NamedTuple):
    """Several assets, each with a model of its own, whose prices' Brownian shocks are correlated."""

    assets: tuple[Any, ...]
    correlation: Array

    def factor(self) -> Array:
        """The lower triangular root of the correlation. A slight ridge admits a singular one."""
        ridge, eye = singular_ridge(self.correlation), jnp.eye(len(self.assets))
        return jnp.linalg.cholesky((self.correlation + ridge * eye) / (1 + ridge))


def singular_ridge(matrix: Any) -> float:
    """A bound on the rounding error in a correlation matrix's eigenvalues."""
    return 200 * matrix.shape[-1] * float(jnp.finfo(matrix.dtype).eps)


class Dynamics(NamedTuple):
    """A model's descriptions. Each that is not None defines it wholly, except `expected_variation`.

    Attributes:
        volatility: That of a geometric Brownian motion.
        smile: An approximate implied volatility, from the forward, log(K/F) and the maturity.
        expected_variation: The mean quadratic variation of x up to a time, and nothing more.
    """

    volatility: Volatility = None
    lognormal: Lognormal | None = None
    levy: LevyProcess | None = None
    square_root: SquareRootVariance | None = None
    bounded: BoundedVariance | None = None
    elasticity: Elasticity | None = None
    diffusion: Diffusion | None = None
    smile: Callable[[Array, Array, Array], Array] | None = None
    joint: Joint | None = None
    expected_variation: Callable[[Array], Array] | None = None
