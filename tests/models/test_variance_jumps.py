"""Double Heston and the models with variance jumps, against their Riccati equations."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import jaxquant as jq
from jaxquant._models.stochastic_volatility.double_heston import DoubleHeston
from jaxquant._models.stochastic_volatility.svjj import SVJJ, DuffiePanSingleton

from ..helpers import MARKET, assert_within_errors, monte_carlo

U = np.array([x - 1j * y for x in (0.01, 0.7, 3.0, 12.0, 40.0) for y in (0.0, 0.5, 1.0)])
HESTON = (0.04, 1.5, 0.05, 0.6, -0.7)
PRICE, VARIANCE, JOINT = (0.3, 0.05, 0.1), (0.8, 0.04), (0.5, -0.08, 0.06, 0.05, -0.4)
CORNERS = [
    (HESTON, 1.0),
    (HESTON, 1 / 365),
    ((0.04, 1.5, 0.05, 0.0, -0.7), 30.0),
    ((0.04, 1e-6, 0.05, 1e-7, 0.3), 2.0),
    ((0.04, 0.3, 0.05, 3.0, -0.99), 30.0),
    ((0.04, 0.3, 0.05, 3.0, 0.99), 30.0),
    ((0.04, 0.1, 0.05, 0.3, 0.99), 5.0),
]

log_cf = jax.jit(lambda model, t: model.log_cf(U, t))
log_cf_after = jax.jit(lambda model, start, t, power: model.log_cf_after(U, start, t, power))
envelope = jax.jit(lambda model, t: model.log_cf_envelope(U, t))


def riccati(heston, streams, s, t, end=0.0, c=0.0):
    """A and D in log E[exp(s x_t + end v_t + c int v)] = A + D v0."""
    _, kappa, theta, sigma, rho = heston

    def jumps(s, D):
        return sum(
            lam * (np.exp(m * s + (std * s) ** 2 / 2) / (1 - mu * D - slope * mu * s) - 1)
            for lam, m, std, mu, slope in streams
        )

    def slopes(_, y):
        D = y[U.size :]
        dD = c + s * (s - 1) / 2 - (kappa - rho * sigma * s) * D + sigma**2 * D * D / 2
        return np.concatenate([kappa * theta * D + jumps(s, D) - s * jumps(1, 0), dD])

    start = np.concatenate([0 * U, end + 0 * U])
    return np.split(solve_ivp(slopes, (0, t), start, "DOP853", rtol=1e-11, atol=1e-13).y[:, -1], 2)


def solved(heston, streams, t, start=0.0, power=0.0):
    A, D = riccati(heston, streams, 1j * U, t)
    before, D = riccati(heston, streams, power, start, D) if start else (0, D)
    return A + before + D * heston[0]


def assert_close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize(("heston", "t"), CORNERS)
def test_three_kinds_of_jump_solve_the_riccati_equations(heston, t):
    model = DuffiePanSingleton(*heston, *PRICE, *VARIANCE, *JOINT)
    streams = [(*PRICE, 0, 0), (VARIANCE[0], 0, 0, VARIANCE[1], 0), JOINT]
    assert_close(log_cf(model, t), solved(heston, streams, t))
    assert (log_cf(model, t).real <= envelope(model, t) + 1e-10).all()
    assert_close(log_cf_after(model, 1.0, t, 1.0), solved(heston, streams, t, 1.0, 1.0))


@pytest.mark.parametrize(("heston", "t"), CORNERS)
@pytest.mark.parametrize("joint", [JOINT, (2.0, 0.1, 0.0, 0.5, 1.9), (2.0, 0.0, 0.0, 2.0, -5.0)])
def test_svjj_solves_the_riccati_equations(heston, t, joint):
    assert_close(log_cf(SVJJ(*heston, *joint), t), solved(heston, [joint], t))


@pytest.mark.parametrize(("heston", "t"), CORNERS)
@pytest.mark.parametrize("power", [0.0, 1.0])
def test_forward_start_solves_the_riccati_equations(heston, t, power):
    t = min(t, 3.0)
    found = log_cf_after(SVJJ(*heston, *JOINT), 2.0, t, power)
    assert_close(found, solved(heston, [JOINT], t, 2.0, power))


@settings(max_examples=40, derandomize=True, deadline=None)
@given(
    st.tuples(st.floats(0.01, 5), st.floats(0, 3), st.floats(-0.99, 0.99)),
    st.tuples(st.floats(0, 0.3), st.floats(0, 0.5), st.floats(-10, 1.9)),
    st.floats(0.01, 5),
)
def test_svjj_is_on_the_right_branch_and_under_a_falling_envelope(diffusion, sizes, t):
    heston, joint = (0.04, diffusion[0], 0.05, *diffusion[1:]), (1.0, -0.1, *sizes)
    model = SVJJ(*heston, *joint)
    found, bound = np.asarray(log_cf(model, t)), np.asarray(envelope(model, t))
    assert_close(found, solved(heston, [joint], t))
    assert (found.real <= bound + 1e-10).all()
    assert (np.diff(bound.reshape(5, 3), axis=0) <= 1e-10).all()


@pytest.mark.parametrize("small", [0.0, 1e-14])
def test_limits_are_bates_and_heston(small):
    heston, bates = log_cf(jq.Heston(*HESTON), 2.0), log_cf(jq.Bates(*HESTON, *PRICE), 2.0)
    assert_close(log_cf(SVJJ(*HESTON, *PRICE, small, -0.4), 2.0), bates)
    assert_close(log_cf(SVJJ(*HESTON, small, *JOINT[1:]), 2.0), heston)
    model = DuffiePanSingleton(*HESTON, *PRICE, small, 0.1, small, *JOINT[1:])
    assert_close(log_cf(model, 2.0), bates)
    halves = (0.01, 1.5, 0.03, 0.6, -0.7), (0.03, 1.5, 0.02, 0.6 + small, -0.7)
    assert_close(log_cf(DoubleHeston(*halves[0], *halves[1]), 2.0), heston)


@pytest.mark.parametrize(("heston", "t"), CORNERS)
def test_double_heston_solves_the_riccati_equations(heston, t):
    other = 0.02, 4.0, 0.03, 0.5, 0.2
    model = DoubleHeston(*other, *heston)
    assert_close(log_cf(model, t), solved(heston, [], t) + solved(other, [], t))
    expected = solved(heston, [], t, 1.0, 1.0) + solved(other, [], t, 1.0, 1.0)
    assert_close(log_cf_after(model, 1.0, t, 1.0), expected)


def test_double_heston_variation_solves_the_riccati_equations():
    other, c = (0.02, 4.0, 0.03, 3.0, 0.2), -1j * U
    parts = [(riccati(h, [], 0.0, 2.0, c=c), h[0]) for h in (HESTON, other)]
    found = jax.jit(DoubleHeston.log_variation_mgf)(DoubleHeston(*HESTON, *other), c, 2.0)
    assert_close(found, sum(A + D * v0 for (A, D), v0 in parts))


@pytest.mark.slow
def test_double_heston_takes_steps_short_enough_for_a_fast_factor():
    model = DoubleHeston(0.02, 200.0, 0.04, 8.0, -0.8, 0.01, 0.5, 0.01, 0.1, -0.3)
    calls = jq.European(np.array([90.0, 100.0, 103.0, 110.0]), 0.25)
    found = jq.estimate(model, calls, MARKET, monte_carlo(1_000_000))
    assert_within_errors(*found, jq.price(model, calls, MARKET))


def test_double_heston_vega_moves_the_total_volatility():
    model = DoubleHeston(0.01, *HESTON[1:], 0.03, *HESTON[1:]).shift_volatility(0.1)
    assert_close([model.v0_1, model.v0_2], [0.0225, 0.0675])


@pytest.mark.parametrize("kappa", [1e-9, 0.02, 3.0])
def test_expected_variation_integrates_the_mean_variance_and_squared_jumps(kappa):
    lam, m, std, mu, slope = JOINT
    squares = lam * (m * m + 2 * m * slope * mu + 2 * (slope * mu) ** 2 + std**2)

    def slopes(_, y):
        return [kappa * (0.05 - y[0]) + lam * mu, y[0] + squares]

    expected = solve_ivp(slopes, (0, 2), [0.04, 0], rtol=1e-11, atol=1e-13).y[1, -1]
    model = SVJJ(0.04, kappa, 0.05, 0.5, -0.7, *JOINT)
    assert_close(jax.jit(SVJJ._expected_variation)(model, 2.0), expected)


def test_an_infinite_forward_is_refused():
    with pytest.raises(ValueError, match="finite forward"):
        SVJJ(*HESTON, *PRICE, 0.5, 2.0)
    with pytest.raises(ValueError, match="finite forward"):
        DuffiePanSingleton(*HESTON, *PRICE, *VARIANCE, *PRICE, 0.5, 2.0)
