"""Puts and densities as mixtures of Black's formula, which share nothing with a transform."""

import numpy as np
from scipy import integrate, special, stats


def conditional(strikes, mean, variance):
    """The put on exp(x) for normal x, and the density of x at each log-strike."""
    s = np.sqrt(np.maximum(variance, 1e-300))
    d = np.clip((np.log(strikes) - mean) / s, -1e100, 1e100)
    put = strikes * special.ndtr(d) - np.exp(mean + variance / 2 + special.log_ndtr(d - s))
    return np.stack([put, stats.norm.pdf(d) / s])


def over_clock(strikes, log_density, moments, low, high, below=0.0):
    """The mixture over log(clock), with the mass `below` the range placed at its low end."""

    def integrand(y):
        return conditional(strikes, *moments(np.exp(y))) * np.exp(log_density(y))

    knots = np.linspace(low, high, 60)
    total = integrate.quad_vec(integrand, low, high, epsabs=1e-12, epsrel=1e-11, points=knots)[0]
    return total + below * conditional(strikes, *moments(np.exp(low)))


def variance_gamma(strikes, t, C, G, M):
    a, drift = C * t, C * t * np.log((M - 1) * (G + 1) / (M * G))
    low = np.log(max(special.gammaincinv(a, 1e-15), 1e-26))
    return over_clock(
        strikes,
        lambda y: a * y - np.exp(y) - special.gammaln(a),
        lambda g: (drift + (G - M) * g / (G * M), 2 * g / (G * M)),
        low,
        np.log(special.gammainccinv(a, 1e-15)),
        special.gammainc(a, np.exp(low)),
    )


def nig(strikes, t, alpha, beta, delta):
    a, b = delta * t, np.sqrt(alpha**2 - beta**2)
    drift = a * (np.sqrt(alpha**2 - (beta + 1) ** 2) - b)
    ends = 2 * np.log((np.array([-9, 9]) + np.sqrt(81 + 4 * a * b)) / (2 * b))
    return over_clock(
        strikes,
        lambda y: np.log(a) - y / 2 + stats.norm.logpdf(b * np.exp(y / 2) - a * np.exp(-y / 2)),
        lambda g: (drift + beta * g, g),
        *ends,
    )


def merton(strikes, t, sigma, lam, mean, std):
    n = np.arange(int(lam * t + 12 * (lam * t) ** 0.5 + 30))[:, None]
    drift = -t * (sigma**2 / 2 + lam * np.expm1(mean + std**2 / 2))
    terms = conditional(strikes, drift + n * mean, sigma**2 * t + n * std**2)
    return (terms * stats.poisson.pmf(n, lam * t)).sum(1)
