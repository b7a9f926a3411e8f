"""The Heston American put and its Greeks, against finite differences with bumps."""

import jax
import numpy as np
import QuantLib as ql

import jaxquant as jq

from .harness import race
from .quantlib import TODAY, days, heston_process

# Heston's five parameters, the rate and the dividend yield.
INPUTS = np.array([0.04, 1.5, 0.04, 0.4, -0.7, 0.05, 0.01])
PUT = jq.American(100.0, 1.0, is_call=False)


def _split(inputs: np.ndarray) -> tuple[jq.Heston, jq.Market]:
    return jq.Heston(*inputs[:5]), jq.Market(100.0, *inputs[5:])


def _ours(method: jq.VarianceGrid) -> np.ndarray:
    model, market = _split(INPUTS)
    g = jq.greeks(model, PUT, market, method)
    slopes = *jax.tree.leaves(g.model), g.rho, g.dividend_rho
    return np.array([g.price, g.delta, g.gamma, g.theta, *slopes])


def _theirs(grid: tuple[int, int, int]) -> np.ndarray:
    """Eight solutions: the first gives delta, gamma and theta too, and each bump is one-sided."""

    def option(inputs: np.ndarray) -> ql.VanillaOption:
        payoff = ql.PlainVanillaPayoff(ql.Option.Put, float(PUT.strike))
        put = ql.VanillaOption(payoff, ql.AmericanExercise(TODAY, TODAY + days(PUT.maturity)))
        model = ql.HestonModel(heston_process(*_split(inputs)))
        put.setPricingEngine(ql.FdHestonVanillaEngine(model, *grid))
        return put

    base, steps = option(INPUTS), 1e-3 * INPUTS
    bumped = np.array([option(INPUTS + step).NPV() for step in np.diag(steps)])
    slopes = (bumped - base.NPV()) / steps
    return np.array([base.NPV(), base.delta(), base.gamma(), base.theta(), *slopes])


def greeks() -> None:
    method, grid = jq.VarianceGrid(states=12, terms=128, dates=32), (200, 200, 40)
    race(
        "Heston American put, with ten Greeks",
        lambda: _ours(method),
        {"FdHestonVanillaEngine": (lambda: _theirs(grid), 2)},
        rounds=2,
    )
    converged = _ours(jq.VarianceGrid(states=24, terms=512, dates=256))
    # The derivative in the correlation is nearly zero, so small parameter slopes count as 1.
    scale = np.maximum(np.abs(converged), np.arange(converged.size) > 3)
    ours, theirs = (np.abs(each - converged) / scale for each in (_ours(method), _theirs(grid)))
    for name, errors in (("jaxquant", ours), ("FdHestonVanillaEngine", theirs)):
        print(
            f"  {name:24}relative error: price {errors[0]:.1e}, worst Greek {errors[1:].max():.1e}"
        )
    if ours[0] > theirs[0] or ours[1:].max() > theirs[1:].max():
        raise SystemExit("QuantLib's grid is the more accurate, so the race is not fair")
