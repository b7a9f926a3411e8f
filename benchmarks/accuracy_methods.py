"""The errors and biases that the manual quotes for the methods. Nothing here is timed."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxquant as jq
from jaxquant._methods.montecarlo.grid import make_time_grid
from tests.helpers import build, read_jsonl

KEY, MARKET = jax.random.key(0), jq.Market(100.0, 0.03, 0.01)


def _stored(name: str, prefix: str) -> Iterator[tuple[Any, jq.European, jq.Market, np.ndarray]]:
    """The model, the calls, the market and the true prices of each case whose id starts so."""
    for case in read_jsonl(name):
        if case["id"].startswith(prefix):
            calls = jq.European(case["strikes"], case["maturity"])
            yield build(case["model"]), calls, jq.Market(**case["market"]), np.array(case["calls"])


def transforms() -> None:
    def by_lewis(model: Any, t: float) -> tuple[Any, jq.European, jq.Market, jax.Array]:
        calls = jq.European([50.0, 98.0, 100.0, 150.0, 200.0], t)
        return model, calls, MARKET, jq.price(model, calls, MARKET)

    gamma = jq.VarianceGamma.from_sigma_nu_theta(0.12, 0.2, -0.14)
    cases = {
        "Variance gamma, 14 days": next(_stored("european_levy_affine.jsonl", "sst2004-VG-14d")),
        "Variance gamma, 9 days": by_lewis(gamma, 9 / 365),
        "Variance gamma, 1 day": by_lewis(gamma, 1 / 365),
        "FMLS(0.14, 1.7), 1 year": by_lewis(jq.FMLS(0.14, 1.7), 1.0),
        "FMLS(0.14, 1.2), 1 day": by_lewis(jq.FMLS(0.14, 1.2), 1 / 365),
        "Wild Heston, 10 years": by_lewis(jq.Heston(0.04, 0.5, 0.04, 3.0, 0.99), 10.0),
    }
    methods = jq.COS(), jq.CarrMadan(), jq.Attari(), jq.GilPelaez()
    print("\nThe largest true and reported errors, over the spot. A star marks a refusal")
    print(" " * 28 + "".join(f"{type(method).__name__:16}" for method in methods))
    for name, (model, calls, market, truth) in cases.items():
        cells = []
        for method in methods:
            try:
                found = jq.estimate(model, calls, market, method)
            except ValueError:
                cells.append("no value *")
                continue
            miss, error = (np.abs(x).max() / market.spot for x in (found[0] - truth, found[1]))
            star = "" if np.all(method.accepts(found, calls, market)) else " *"
            cells.append(f"{miss:.0e}, {error:.0e}{star}")
        print(f"  {name:26}" + "".join(f"{cell:16}" for cell in cells), flush=True)

    print("\nThe largest error of Hermite(50) under Jacobi, over the spot")
    for model, calls, market, truth in _stored("european_thesis.jsonl", "jacobi"):
        miss = np.abs(jq.price(model, calls, market, jq.Hermite(50)) - truth).max() / market.spot
        print(f"  maturity {calls.maturity:<17.3g}{miss:.0e}")


def step_bias() -> None:
    """Sobol points measure the bias, and a plain run gives the unit."""
    models = {
        "Heston, far from Feller": jq.Heston(0.04, 0.5, 0.04, 1.0, -0.9),
        "Heston, a fit to the DAX": jq.Heston(0.196, 15.7, 0.075, 3.36, -0.51),
        "BNS": jq.BNS(0.0433, 0.5474, 0.6069, 18.6075, -4.675),
        "NIG-CIR": jq.TimeChanged(
            jq.NIG(18.4815, -4.8412, 0.4685), jq.CIRClock(0.5391, 1.5746, 1.8772)
        ),
    }
    options, market = jq.European([80.0, 100.0, 120.0], 1.0, [False, True, True]), jq.Market(100.0)
    plain, precise = jq.MonteCarlo(KEY, 2**18), jq.MonteCarlo(KEY, 2**22, sobol=True)
    print("\nThe bias at strikes of 0.8, 1 and 1.2, in standard errors of a million plain paths")
    for name, model in models.items():
        steps = make_time_grid(model, market, plain, jnp.zeros(0), jnp.ones(1)).total_steps()
        unit = jq.estimate(model, options, market, plain).error * (plain.paths / 1e6) ** 0.5
        value, error = jq.estimate(model, options, market, precise)
        cells = zip((value - jq.price(model, options, market)) / unit, error / unit, strict=True)
        shown = "".join(f"{bias:8.2f} ± {noise:.2f}" for bias, noise in cells)
        print(f"  {name:26}{steps:4} steps{shown}", flush=True)


def variance_reduction() -> None:
    model = jq.Heston(0.04, 1.5, 0.05, 0.6, -0.7)
    book = {
        "European": jq.European(100.0, 1.0),
        "Asian, 12 dates": jq.Asian(100.0, 1.0, 12),
        "Up-and-out, 12 dates": jq.Barrier(100.0, 1.0, 120.0, "up", "out", 12),
    }
    kinds = {}, {"antithetic": True}, {"sobol": True}
    runs = [jq.estimate(model, book, MARKET, jq.MonteCarlo(KEY, 2**17, **kind)) for kind in kinds]
    print("\nStandard errors of 131,072 paths: plain, antithetic and Sobol")
    for name in book:
        print(f"  {name:26}" + "".join(f"{run[name].error:8.4f}" for run in runs))

    black, barrier = jq.BlackScholes(0.2), jq.Barrier(100.0, 1.0, 120.0, "up", "out", 1)
    truth, keys = jq.price(black, barrier, MARKET), jax.random.split(KEY, 4000)
    print(
        f"\nHow often Sobol's 95% interval covers an up-and-out with one date, in {len(keys)} runs"
    )
    for paths in (2**10, 2**12, 2**14):

        def run(key: jax.Array, paths: int = paths) -> jq.Estimate:
            return jq.estimate(black, barrier, MARKET, jq.MonteCarlo(key, paths, sobol=True))

        value, error = jax.lax.map(run, keys)
        print(f"  {paths:6} paths{np.mean(np.abs(value - truth) < 2.04 * error):8.1%}", flush=True)


def exercise() -> None:
    model, put = jq.BlackScholes(0.2), jq.American(100.0, 1.0, is_call=False)
    level = jq.exercise_boundary(model, put, jq.Market(100.0, 0.05)).spot[0]
    print("\nThe relative error of an American put's gamma by BackwardCOS, against FixedPoint")
    for distance in (0.002, 0.005, 0.01, 0.02, 0.03, 0.05, 0.1):
        market = jq.Market(float(level) * (1 + distance), 0.05)
        found, truth = (
            jq.greeks(model, put, market, method, only="gamma").gamma
            for method in (jq.BackwardCOS(), jq.FixedPoint())
        )
        print(f"  {distance:6.1%} above the boundary{found / truth - 1:9.2%}", flush=True)

    model, market = jq.Heston(0.06, 2.0, 0.05, 0.5, -0.6), jq.Market(100.0, 0.05, 0.01)
    put = jq.Bermudan(105.0, 1.0, 12, is_call=False)
    truth = jq.greeks(model, put, market, only="delta").delta
    methods = (jq.MonteCarlo(key, 2**18) for key in jax.random.split(KEY, 8))
    misses = np.array([jq.greeks(model, put, market, x, only="delta").delta for x in methods])
    misses = misses / truth - 1
    print("\nThe relative bias of a Heston Bermudan's simulated delta, over eight policies")
    print(f"  {misses.mean():.2%} ± {misses.std(ddof=1) / misses.size**0.5:.2%}")


def sabr_grid() -> None:
    puts, market = jq.European([80.0, 100.0, 120.0], 1.0, is_call=False), jq.Market(100.0)
    squares = 1, 2, 3, 4, 6, 9
    print("\nThe default grid's reported error under SABR, over the spot. The limit is 1e-4")
    print(f"  {'nu^2 T':26}" + "".join(f"{x:9}" for x in squares))
    for beta in (0.5, 1.0):
        for rho in (-0.5, 0.0, 0.5):
            models = (jq.SABR(0.2 * 100 ** (1 - beta), beta, x**0.5, rho) for x in squares)
            errors = (jq.estimate(x, puts, market, jq.FiniteDifference()).error for x in models)
            shown = "".join(f"{error.max() / market.spot:9.1e}" for error in errors)
            print(f"  {f'beta {beta:g}, rho {rho:g}':26}{shown}", flush=True)
