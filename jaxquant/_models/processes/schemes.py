"""The ways to step a square-root process, other than the default."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ..._numerics.random.draws import Draws
from ..._numerics.special.elementary import decay_integral, sqrt_or_zero
from ..steps import Increment, Step

# A Poisson count with this mean is zero less than once in a million draws.
_SURE_MEAN = 14.0
# Below this, dividing by sigma would magnify the error of the gamma sampler, and the law is normal.
_LEAST_SIGMA = 1e-3


def require_scheme(step: Step, what: str, *others: str) -> None:
    """Raise unless the scheme is the default or one of `others`."""
    if step.scheme not in ("qe", *others):
        raise ValueError(
            f"{what} cannot be simulated with scheme={step.scheme!r}. Leave `scheme` out"
            + (f", or use {' or '.join(map(repr, others))}." if others else ".")
        )


def noncentral_chi_square(degrees: Array, noncentrality: Array, draws: Draws) -> Array:
    """A noncentral chi-square variate, for any degrees of freedom and any noncentrality.

    Above one degree it is a shifted normal squared plus a gamma. With fewer, a Poisson count
    of mean m trades 2 m of the noncentrality for twice the count in degrees. A small noncentrality
    is traded whole, and a large one only as far as makes sure of the first form. Every branch has
    the same law, so moving from one to another adds nothing to a derivative.
    """
    # At one degree the gamma has shape zero, and its derivative comes from events too rare to draw.
    # The shift has no derivative at a noncentrality of zero.
    direct = (degrees >= 1.25) & (noncentrality > 0)
    whole = ~direct & (noncentrality < 2 * _SURE_MEAN + 4)
    # A count that goes unused has a constant mean, which leaves the weight of the path alone.
    mean = jnp.where(whole, noncentrality / 2, jnp.where(direct, 1.0, _SURE_MEAN))
    count = draws.poisson(mean)
    degrees = degrees + jnp.where(direct, 0.0, 2 * count)
    left = jnp.where(whole, 1.0, noncentrality - jnp.where(direct, 0.0, 2 * _SURE_MEAN))
    square = jnp.where(whole, 0.0, (sqrt_or_zero(left) + draws.normal()) ** 2)
    rest = jnp.where(whole, degrees, degrees - 1)
    return square + 2 * draws.gamma(jnp.where(rest >= 0, rest / 2, 0.0))


def _frozen(integral: Array, driven: Array, rho: Any) -> Increment:
    """Euler's step of the log-price, given the integral of sqrt(v) dW."""
    return Increment(rho * driven - integral / 2, (1 - rho**2) * integral, integral)


def euler(cir: Any, v: Array, step: Step, rho: Any) -> tuple[Array, Array, Increment]:
    """Full truncation (Lord, Koekkoek and van Dijk, 2010), with or without Milstein's term.

    The value may go below zero, where the drift, the noise and the price all read it as zero.
    """
    z, _ = step.draws.normal_and_uniform()
    integral = jnp.where(v >= 0, v, 0.0) * step.dt
    driven = sqrt_or_zero(integral) * z
    value = v + cir.kappa * (cir.theta * step.dt - integral) + cir.sigma * driven
    if step.scheme == "milstein":
        value += cir.sigma**2 * step.dt * (z * z - 1) / 4
    return value, integral, _frozen(integral, driven, rho)


def exact(cir: Any, v: Array, step: Step, rho: Any) -> tuple[Array, Array, Increment]:
    """Draw the new value from its own law, and recover from it the noise that drove it.

    Scheltema's reconstruction feeds that noise to Euler's step of the price. Otherwise the price
    takes Andersen's (2008) central step, corrected to be a martingale.
    """
    kappa, theta, sigma = cir
    E = decay_integral(kappa, step.dt)
    decay = jnp.exp(-kappa * step.dt)
    m = theta * kappa * E + decay * v
    spread = E * (m - theta * kappa * E / 2)
    normal = sigma < _LEAST_SIGMA
    safe = jnp.where(normal, 1.0, sigma)
    scale = safe**2 * E / 4
    noncentrality = decay * v / jnp.where(scale > 0, scale, 1.0)
    degrees = jnp.where(normal, 2.0, 4 * kappa * theta / safe**2)
    drawn = scale * noncentral_chi_square(degrees, noncentrality, step.draws)
    shock = jnp.where(normal, sqrt_or_zero(spread) * step.draws.normal(), (drawn - m) / safe)
    value = jnp.where(normal, jnp.maximum(m + sigma * shock, 0.0), drawn)
    if step.scheme == "reconstruction":
        # Scheltema takes off Euler's drift, whose error over sigma is unbounded. This is exact.
        return value, v * step.dt, _frozen(v * step.dt, shock, rho)

    weight = E / (1 + decay)
    c = rho * (1 + kappa * weight) - rho**2 * sigma * weight / 2
    tilt = jnp.where(normal, 0.0, c / safe)
    log_mean = cir.log_terminal_mgf(v, tilt, kappa, step.dt) - tilt * m
    driven = c * shock - jnp.where(normal, c * c * spread / 2, log_mean)
    integral = theta * (step.dt - 2 * weight) + weight * (v + value)
    variance = (1 - rho**2) * integral
    return value, integral, Increment(driven - variance / 2, variance, integral)


SCHEMES = {"euler": euler, "milstein": euler, "exact": exact, "reconstruction": exact}
