"""The H2-CIR transform against SciPy's `solve_ivp`, with all frequencies in one system."""

import jax
import numpy as np

from jaxquant import HestonCIR
from tests.models.hybrid_reference import h2_cir

from .harness import agree, race

# Table E.1.3 of Scheltema (2017).
PARAMETERS = (0.1, 1.0, 0.04, 0.35, -0.8, 0.02, 0.03, 0.02, 0.05, 0.6)


def transform() -> None:
    model, cf = HestonCIR(*PARAMETERS), jax.jit(HestonCIR.cf)
    for maturity, reach in (1.0, 60.0), (5.0, 25.0):
        u = np.linspace(0.0, reach, 132) - 0.5j
        truth = h2_cir(PARAMETERS, u, maturity)

        def ours(u: np.ndarray = u, maturity: float = maturity) -> jax.Array:
            return cf(model, u, maturity)

        agree("The transforms", ours(), truth, 1e-8)
        # Each of SciPy's methods gets the loosest tolerance at which it reaches that accuracy.
        peers = {}
        for method in "RK45", "DOP853":
            for tolerance in 10.0 ** -np.arange(4, 12):
                arguments = PARAMETERS, u, maturity, tolerance, method
                if np.abs(h2_cir(*arguments) - truth).max() < 1e-8:
                    break
            peers[f"solve_ivp, {method}"] = (lambda arguments=arguments: h2_cir(*arguments), 5.0)
        race(f"H2-CIR at 132 frequencies to 1e-8, T = {maturity:g}", ours, peers, repeats=3)
