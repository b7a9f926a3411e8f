import jax
import numpy as np
from hypothesis import example, given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

from jaxquant._models.stochastic_volatility.schobel_zhu import SchobelZhu

U = np.array([0, -1j, 0.3, 1 - 0.5j, 5 - 0.5j, 12 - 1j, 40 - 0.5j])
log_cf = jax.jit(lambda model, t: model.log_cf(U, t))


@given(st.floats(0.01, 5), st.floats(0, 1), st.floats(-0.95, 0.95), st.floats(0.01, 15))
@example(1.0, 0.0, -0.5, 2.0)
@example(1e-6, 1e-9, -0.5, 2.0)
@example(0.1, 1.0, 0.9, 15.0)
def test_transform_solves_its_riccati_equations(kappa, xi, rho, t):
    c, b, pull = -0.5 * U * (U + 1j), kappa - 1j * rho * xi * U, kappa * 0.25

    def slopes(_, y):
        _, B, C = y.reshape(3, -1)
        dA = xi**2 * C + pull * B + xi**2 * B**2 / 2
        dB = 2 * pull * C - (b - 2 * xi**2 * C) * B
        return np.concatenate([dA, dB, c - 2 * b * C + 2 * xi**2 * C**2])

    start = np.zeros(3 * U.size, complex)
    A, B, C = (
        solve_ivp(slopes, (0, t), start, "DOP853", rtol=1e-11, atol=1e-12).y[:, -1].reshape(3, -1)
    )
    found = log_cf(SchobelZhu(0.2, kappa, 0.25, xi, rho), t)
    np.testing.assert_allclose(found, A + 0.2 * B + 0.04 * C, rtol=1e-8, atol=1e-9)
