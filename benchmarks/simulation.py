"""Simulation: the seven models of `jaxquant compare`, and a barrier's Greeks."""

import jax
import numpy as np
import QuantLib as ql

import jaxquant as jq

from . import quantlib
from .harness import agree, race
from .numpy_paths import final_returns

# Table 1 of Schoutens, Simons and Tistaert (2004).
MODELS = {
    "Heston": jq.Heston(0.0654, 0.6067, 0.0707, 0.2928, -0.7571),
    "Bates": jq.Bates(0.0576, 0.4963, 0.065, 0.2286, -0.99, 0.1382, 0.1557, 0.1346),
    "BNS": jq.BNS(0.0433, 0.5474, 0.6069, 18.6075, -4.675),
    "VG-CIR": jq.TimeChanged(
        jq.VarianceGamma(18.0968, 20.0276, 26.3971), jq.CIRClock(1.2145, 0.5501, 1.7913)
    ),
    "VG-OU": jq.TimeChanged(
        jq.VarianceGamma(6.161, 9.6443, 16.026), jq.GammaOUClock(1.679, 0.3484, 0.7664)
    ),
    "NIG-CIR": jq.TimeChanged(
        jq.NIG(16.1975, -3.1804, 1.0867), jq.CIRClock(1.2101, 0.5507, 1.7864)
    ),
    "NIG-OU": jq.TimeChanged(
        jq.NIG(8.8914, -3.1634, 0.6728), jq.GammaOUClock(1.7478, 0.3442, 0.7628)
    ),
}


def models() -> None:
    for name, model in MODELS.items():
        _against_numpy(name, model)


def _against_numpy(name: str, model: jq.AbstractModel) -> None:
    # NumPy is fastest with arrays that fit in the cache.
    paths = {"jaxquant": 65_536, "NumPy": 16_384}
    method = jq.MonteCarlo(jax.random.key(0), paths["jaxquant"], steps_per_year=252)
    inputs, plain = (model, jq.European(1, 1), jq.Market(1), method), jax.tree.map(float, model)

    def by_numpy() -> np.ndarray:
        return np.maximum(np.expm1(final_returns(plain, paths["NumPy"], 252, 1.0)), 0)

    title = f"{name} with daily steps, for each path and step"
    work = {side: 252 * count for side, count in paths.items()}
    race(title, lambda: jq.estimate(*inputs), {"NumPy": (by_numpy, 3)}, rounds=3, work=work)
    (value, error), payoffs = jq.estimate(*inputs), by_numpy()
    agree("Prices", value, payoffs.mean(), 4 * np.hypot(error, payoffs.std() / payoffs.size**0.5))


def barrier_greeks() -> None:
    """QuantLib simulates barriers only under Black-Scholes. Its bumps share their random numbers."""
    paths = {"jaxquant": 65_536, "QuantLib with bumps": 16_384}
    option, method = (
        jq.Barrier(100, 1, 130, "up", "out", 73),
        jq.MonteCarlo(jax.random.key(0), 65_536),
    )
    # The spot, the volatility, the rate, the dividend yield and the days to maturity.
    inputs, steps = np.array([100, 0.2, 0.03, 0.01, 365]), np.array([2, 0.01, 0.01, 0.01, 15])

    def ours() -> jq.Greeks:
        return jq.greeks(jq.BlackScholes(0.2), option, jq.Market(100, 0.03, 0.01), method)

    def value(x: np.ndarray) -> float:
        payoff = ql.PlainVanillaPayoff(ql.Option.Call, 100.0)
        exercise = ql.EuropeanExercise(quantlib.TODAY + int(x[4]))
        peer = ql.BarrierOption(ql.Barrier.UpOut, 130.0, 0.0, payoff, exercise)
        settings = {"timeSteps": 73, "requiredSamples": 16_384, "isBiased": True, "seed": 1}
        process = quantlib.black_process(*x[:4])
        peer.setPricingEngine(ql.MCBarrierEngine(process, "pseudorandom", **settings))
        return peer.NPV()

    def theirs() -> np.ndarray:
        up, down = (np.array([value(x) for x in inputs + s * np.diag(steps)]) for s in (1, -1))
        return np.append(value(inputs), (up - down) / (2 * steps))

    title = "A barrier with all its Greeks, for each path"
    race(title, ours, {"QuantLib with bumps": (theirs, 0)}, rounds=2, work=paths)
    g = ours()
    found = [g.price, g.delta, g.vega, g.rho, g.dividend_rho]
    # About four standard errors of the bumps, which are far noisier than the derivatives.
    agree("Greeks", found, theirs()[:5], np.array([0.2, 0.05, 6, 5, 5]))
