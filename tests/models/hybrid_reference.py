"""The H2-CIR transform by SciPy, from the plain Riccati system and a long quadrature."""

import numpy as np
from scipy.integrate import solve_ivp

S = np.exp(np.arange(-60.0, 60.0, 0.4))
WEIGHTS = 0.4 / np.sqrt(4 * np.pi * S)


def drift_and_volatility(x0, kappa, theta, sigma, t):
    e = np.exp(-kappa * max(t, 0.0))
    c = sigma**2 * (1 - e) / (2 * kappa)
    w = S / (1 + c * S)
    log = -2 * kappa * theta / sigma**2 * np.log1p(c * S) - x0 * e * w
    m = -np.expm1(log) @ WEIGHTS
    mu = -(np.exp(log) * e * w * (kappa * (x0 - theta) + x0 * e * sigma**2 * w / 2)) @ WEIGHTS
    return mu, np.sqrt(max(kappa * (theta - x0) * e - 2 * m * mu, 0.0))


def h2_cir(parameters, u, maturity, tolerance=1e-11, method="DOP853"):
    v0, kappa, theta, sigma, rho, r0, lam, theta_r, eta, rho_sr = parameters
    B = np.append(1j * u, 0.0)  # The last entry gives the bond.

    def slope(tau, y):
        _, C, D, E, F, G = y.reshape(6, -1)
        mu_v, psi_v = drift_and_volatility(v0, kappa, theta, sigma, maturity - tau)
        mu_r, psi_r = drift_and_volatility(r0, lam, theta_r, eta, maturity - tau)
        pull = psi_v * (rho * B + sigma * D)
        squares = (psi_v * E) ** 2 / 2 + (psi_r * F) ** 2 / 2
        heston = B * (B - 1) / 2 + (rho * sigma * B - kappa) * D + (sigma * D) ** 2 / 2
        return np.concatenate(
            [
                kappa * theta * D + lam * theta_r * C + mu_v * E + mu_r * F + squares,
                B - 1 - lam * C + (eta * C) ** 2 / 2 + (psi_v * G) ** 2 / 2,
                heston + rho_sr * psi_r * B * G + (psi_r * G) ** 2 / 2,
                mu_r * G + pull * E + rho_sr * psi_r * B * F + psi_r**2 * F * G,
                mu_v * G + eta * psi_r * C * F + psi_v**2 * E * G,
                rho_sr * eta * B * C + pull * G + eta * psi_r * C * G,
            ]
        )

    start = np.zeros(6 * B.size, complex)
    y = solve_ivp(slope, (0, maturity), start, method, rtol=tolerance, atol=tolerance).y[:, -1]
    log = np.array([1, r0, v0, v0**0.5, r0**0.5, (v0 * r0) ** 0.5]) @ y.reshape(6, -1)
    return np.exp(log[:-1] + (B[:-1] - 1) * log[-1])
