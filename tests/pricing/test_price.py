"""The rules that hold for every call of `price`."""

import gc
import os
import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxquant as jq
from jaxquant._core.compiling import entry_point

from ..helpers import MARKET, monte_carlo

HESTON, BLACK = jq.Heston(0.04, 1.5, 0.04, 0.5, -0.7), jq.BlackScholes(0.2)
CALL = jq.European(100, 1)


class Gaussian(jq.AbstractFourierModel):
    """A user's own model, whose prices are Black's."""

    sigma: jax.Array = jq.parameter(above=0)

    def log_cf(self, u, t):
        return -0.5 * self.sigma**2 * t * u * (u + 1j)


def test_fields_and_spots_broadcast():
    option = jq.European(pd.Series([90, 100, 0]), [[0.5], [0.0]], [True, False, True])
    market = jq.Market(np.array([95, 105]).reshape(2, 1, 1), jq.Curve([1, 2], [0.02, 0.03]))
    found = jq.price(Gaussian(0.2), {"a": option}, market)["a"]
    assert found.shape == (2, 2, 3)
    np.testing.assert_allclose(found, jq.price(BLACK, option, market), atol=1e-8)
    simulated = jq.estimate(BLACK, option, market, monte_carlo())
    assert (np.abs(simulated.value - found) <= 4 * simulated.error + 1e-10).all()


def test_options_that_share_an_expiry_have_their_own_derivatives_to_second_order():
    def total(x, model):
        option = jq.European(x[:3], x[3:6], [True, False, True])
        return jq.price(eqx.tree_at(lambda m: m.sigma, model, x[6]), option, MARKET).prod()

    x, hessian = np.array([90, 100, 120, 1, 1, 2, 0.2]), jax.jit(jax.hessian(total))
    np.testing.assert_allclose(hessian(x, Gaussian(1.0)), hessian(x, BLACK), rtol=1e-6)


def test_an_invalid_traced_input_is_nan_in_that_element_only():
    def price(sigma):
        return jq.price(Gaussian(sigma), CALL, MARKET)

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(price)))(jnp.array([0.2, -0.2]))
    assert values[0] == pytest.approx(jq.price(BLACK, CALL, MARKET))
    assert np.isfinite(slopes[0]) and np.isnan(values[1]) and np.isnan(slopes[1])


def test_new_values_do_not_recompile():
    price = jax.jit(eqx.debug.assert_max_traces(jq.price, max_traces=1))
    for sigma, maturity, key in [(1, 1, 0), (np.float32(0.3), 2.5, 1)]:
        method = jq.MonteCarlo(jax.random.key(key), 100)
        assert price(jq.BlackScholes(sigma), jq.Asian(100, maturity, 4), MARKET, method) > 0


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jq.Heston(0.04, 1, 0.04, 0.5, -1.2), r"Heston.rho = -1.2 .* \[-1, 1\]"),
        (lambda: jq.BlackScholes(float("nan")), "sigma = nan"),
        (lambda: jq.BlackScholes("0.2"), "sigma must be a number"),
        (lambda: jq.NIG(5, 4.5, 1), r"beta \+ 1 < alpha .* beta = 4.5"),
        (lambda: jq.VarianceGamma(1, 5, 0.9), "M = 0.9"),
        (lambda: jq.European(100, [1, -1]), r"maturity\[1\] = -1"),
        (lambda: jq.European([1, 2, 3], [1, 2]), r"strike has shape \(3,\)"),
        (lambda: jq.European(100, 1, "put"), "is_call"),
        (lambda: jq.Market(0), "spot = 0"),
        (lambda: jq.Curve([2, 1], [0.01, 0.02]), "increasing"),
        (lambda: jq.Curve([1, 2], [0.01]), "one zero rate for each time"),
        (lambda: jq.Barrier(100, 1, 120, "Up", "out", 12), "'up' or 'down'"),
        (lambda: jq.Asian(100, 1, [0.5, 1.5]), "no later than the maturity"),
        (lambda: jq.Asian(100, 1, 0), "positive whole number"),
        (lambda: jq.Cliquet(1, 4, 0.1, 0.05), "local_floor <= local_cap"),
        (lambda: jq.MonteCarlo(0, 100), "jax.random.key"),
        (lambda: monte_carlo(0), "paths"),
        (lambda: jq.price(jq.BlackScholes([0.1, 0.2]), CALL, MARKET), "jax.vmap"),
        (lambda: jq.price(BLACK, jq.European([1, 2], 1), jq.Market([1, 2, 3])), "broadcast"),
        (lambda: jq.price(HESTON, jq.Asian(100, 1, 4), MARKET), r"MonteCarlo\("),
        (lambda: jq.price(HESTON, jq.Asian(100, 1, 4), MARKET, jq.Lewis()), "depends on the path"),
        (lambda: jq.price(Gaussian(0.2), CALL, MARKET, monte_carlo()), "cannot be simulated"),
        (lambda: jq.price(jax.tree.map(jnp.negative, BLACK), CALL, MARKET), "sigma = -0.2"),
        (lambda: jq.simulate(BLACK, [2, 1], MARKET, monte_carlo()), "increasing"),
        (lambda: jq.simulate(BLACK, np.arange(1000), MARKET, monte_carlo(10**9)), "will store"),
    ],
)
def test_bad_input_names_its_cause(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_arguments_of_the_wrong_kind_are_named():
    with pytest.raises(TypeError, match="model must be"):
        jq.price(jq.Heston, CALL, MARKET)
    with pytest.raises(TypeError, match="product must be"):
        jq.price(HESTON, 100.0, MARKET)


@pytest.mark.parametrize("rate", [5, -0.62])
def test_a_rate_in_percent_warns(rate):
    with pytest.warns(UserWarning, match="percent"):
        jq.Market(100, rate)


def run(code, **environment):
    result = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, env=os.environ | environment
    )
    assert result.returncode == 0, result.stderr
    return result


def test_import_is_light():
    run(
        "import sys, jax, jaxquant\n"
        "assert jax.config.jax_enable_x64 and not jax.live_arrays()\n"
        "assert not {'pandas', 'matplotlib', 'scipy.special'} & set(sys.modules)"
    )


def test_32_bits_work_and_warn_once():
    result = run(
        "import jax, jaxquant as jq\n"
        "args = jq.Heston(.04, 1.5, .04, .3, -.7), jq.European(100, .02), jq.Market(100, .05)\n"
        "assert abs(jq.price(*args) - 1.17752) < 1e-2\n"
        "value, error = jq.estimate(*args, jq.MonteCarlo(jax.random.key(0), 20000))\n"
        "assert value.dtype == 'float32' and abs(value - 1.17752) < 4 * error",
        JAX_ENABLE_X64="0",
    )
    assert result.stderr.count("32 bits") == 1


def test_new_values_compile_nothing(caplog):
    def run(x):
        model, market = jq.Heston(0.04 * x, 1.5, 0.04, 0.4 * x, -0.7), jq.Market(100 * x, 0.03 * x)
        option = jq.European(100 / x, x, x > 1)
        method = jq.MonteCarlo(jax.random.key(int(10 * x)), 1000)
        return jq.price(model, option, market), jq.price(model, option, market, method)

    before = run(1)
    with jax.log_compiles():
        after = run(1.3)
    assert "Compiling" not in caplog.text and all(
        a != b for a, b in zip(before, after, strict=True)
    )


@pytest.mark.parametrize("is_enabled", [True, False])
def test_tracing_leaves_the_garbage_collector_as_it_was(is_enabled):
    (gc.enable if is_enabled else gc.disable)()
    try:
        with pytest.raises(ZeroDivisionError):
            entry_point()(lambda: 1 / 0)()
        assert gc.isenabled() == is_enabled
    finally:
        gc.enable()


def test_a_warning_names_the_line_of_the_call():
    with pytest.warns(UserWarning, match="percent") as caught:
        jq.BlackScholes(20.0)
    assert caught[0].filename == __file__
