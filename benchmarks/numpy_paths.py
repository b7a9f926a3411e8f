"""Plain NumPy simulators of the seven models of `jaxquant compare`, as one would write them.

Each gives the final log of the price over its forward.
"""

from typing import Any

import numpy as np

import jaxquant as jq


def _cir(rng: Any, v: np.ndarray, kappa: float, theta: float, sigma: float, dt: float) -> Any:
    """Andersen's quadratic-exponential step."""
    decay = np.exp(-kappa * dt)
    mean = theta + (v - theta) * decay
    psi = sigma**2 * (1 - decay) / kappa * (v * decay + theta * (1 - decay) / 2) / mean**2
    inverse = 2 / np.minimum(psi, 1.5)
    b2 = inverse - 1 + np.sqrt(inverse * (inverse - 1))
    new = mean / (1 + b2) * (np.sqrt(b2) + rng.standard_normal(v.size)) ** 2
    low = np.flatnonzero(psi > 1.5)
    alive = 2 / (psi[low] + 1)
    new[low] = mean[low] / alive * np.maximum(np.log(alive / rng.random(low.size)), 0)
    return new


def _ou(rng: Any, y: np.ndarray, lam: float, a: float, b: float, dt: float) -> tuple[Any, ...]:
    """The new value, the integral and the jump."""
    jump = rng.gamma(rng.poisson(a * lam * dt, y.size), 1 / b)
    new = y * np.exp(-lam * dt) + jump * np.exp(-lam * dt / 2)
    return new, (y + jump - new) / lam, jump


def _heston(m: Any, rng: Any, paths: int, steps: int, dt: float) -> np.ndarray:
    x, v = np.zeros(paths), np.full(paths, m.v0)
    for _ in range(steps):
        new = _cir(rng, v, m.kappa, m.theta, m.sigma, dt)
        area = (v + new) * (dt / 2)
        x += m.rho / m.sigma * (new - v - m.kappa * (m.theta * dt - area)) - area / 2
        x += np.sqrt((1 - m.rho**2) * area) * rng.standard_normal(paths)
        if isinstance(m, jq.Bates):
            count = rng.poisson(m.lam * dt, paths)
            x += count * m.jump_mean + np.sqrt(count) * m.jump_std * rng.standard_normal(paths)
            x -= m.lam * dt * np.expm1(m.jump_mean + m.jump_std**2 / 2)
        v = new
    return x


def _bns(m: Any, rng: Any, paths: int, steps: int, dt: float) -> np.ndarray:
    x, v = np.zeros(paths), np.full(paths, m.v0)
    for _ in range(steps):
        v, area, jump = _ou(rng, v, m.lam, m.a, m.b, dt)
        x += np.sqrt(area) * rng.standard_normal(paths) - area / 2 + m.rho * jump
    return x - steps * dt * m.lam * m.a * m.rho / (m.b - m.rho)


def _time_changed(m: Any, rng: Any, paths: int, steps: int, dt: float) -> np.ndarray:
    levy, clock = m.levy, m.clock
    x, y = np.zeros(paths), np.full(paths, clock.y0)
    for _ in range(steps):
        if isinstance(clock, jq.CIRClock):
            new = _cir(rng, y, clock.kappa, clock.eta, clock.lam, dt)
            y, elapsed = new, np.maximum((y + new) * (dt / 2), 1e-12)
        else:
            y, elapsed, _ = _ou(rng, y, clock.lam, clock.a, clock.b, dt)
        if isinstance(levy, jq.VarianceGamma):
            time = rng.gamma(levy.C * elapsed, 1 / (levy.G * levy.M))
            x += (levy.G - levy.M) * time + np.sqrt(2 * time) * rng.standard_normal(paths)
        else:
            level = levy.delta * elapsed
            time = rng.wald(level / np.sqrt(levy.alpha**2 - levy.beta**2), level**2).clip(0)
            x += levy.beta * time + np.sqrt(time) * rng.standard_normal(paths)
    return x - np.log(np.exp(x).mean())


def final_returns(model: Any, paths: int, steps: int, maturity: float) -> np.ndarray:
    """`model` must hold plain floats."""
    walk = {jq.BNS: _bns, jq.TimeChanged: _time_changed}.get(type(model), _heston)
    return walk(model, np.random.default_rng(0), paths, steps, maturity / steps)
