"""The 4/2 transform against the same formula in mpmath, at double precision."""

from typing import Any

import jax
import mpmath as mp
import numpy as np

from jaxquant._models.stochastic_volatility.four_two import FourTwo

from .harness import agree, race


def grasselli(parameters: Any, u: complex, t: float) -> complex:
    """The characteristic function as Scheltema's thesis gives it, in 2.136 to 2.139."""
    v0, kappa, theta, sigma, rho, a, b = map(mp.mpf, parameters)
    s, s2, free = 1j * mp.mpc(u), sigma**2, 1 - rho**2
    d = mp.sqrt(kappa**2 - s2 * (s * (2 * a * rho * kappa / sigma - a**2) + s**2 * free * a**2))
    tilt = s * (2 * b * rho / sigma * (s2 / 2 - kappa * theta) - b**2) + s**2 * free * b**2
    m = 2 / s2 * mp.sqrt((kappa * theta - s2 / 2) ** 2 - s2 * tilt)
    coth = d * mp.coth(d * t / 2)
    k = (coth + kappa) / s2 - s * a * rho / sigma
    log_h = mp.log(2 * d / s2) - d * t / 2 - mp.log(1 - mp.exp(-d * t))
    alpha = (1 + m) / 2 + kappa * theta / s2 + s * b * rho / sigma
    drift = rho * kappa * (b - a * theta) / sigma - a * b
    log = (
        (kappa**2 * theta / s2 + s * drift + s**2 * free * a * b) * t
        + (m + 1) * log_h
        + (m + 1 - alpha) * mp.log(v0)
        - alpha * mp.log(k)
        + v0 / s2 * (kappa - coth - s * a * rho * sigma)
    )
    kummer = mp.hyp1f1(alpha, m + 1, v0 * mp.exp(2 * log_h) / k, maxterms=10**6)
    return complex(mp.exp(log) * mp.gammaprod([alpha], [m + 1]) * kummer)


def transform() -> None:
    parameters = 0.04, 1.8, 0.3, 0.4, -0.9, 0.1, 0.05
    model, cf = FourTwo(*parameters), jax.jit(FourTwo.cf)
    for t in (1 / 52, 1.0, 10.0):
        u = np.linspace(0, 40 / t**0.5, 512) - 0.5j

        def ours(u: Any = u, t: float = t) -> Any:
            return cf(model, u, t)

        def theirs(u: Any = u, t: float = t) -> Any:
            return np.array([grasselli(parameters, x, t) for x in u])

        title = f"4/2 transform, {u.size} frequencies, maturity {t:.3g}"
        race(title, ours, {"mpmath": (theirs, 100)}, rounds=3)
        agree("The transforms", ours(), theirs(), 1e-12)
