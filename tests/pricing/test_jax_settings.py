"""Prices do not depend on JAX's switches for debugging, devices and sharding."""

import os
import subprocess
import sys
import threading

import jax
import numpy as np
import pytest

import jaxquant as jq
from jaxquant._core import threads

from ..helpers import MARKET, monte_carlo

MODEL = jq.BlackScholes(0.2)


@pytest.mark.parametrize(
    ("product", "options"),
    [
        (jq.OneTouch(110.0, 0.5, "up", None), {}),
        pytest.param(jq.Asian(100.0, 0.5, 2), {"sobol": True}, marks=pytest.mark.slow),
        pytest.param(jq.Bermudan(100.0, 0.5, 2, False), {}, marks=pytest.mark.slow),
    ],
)
def test_simulation_runs_without_jit(product, options):
    method = monte_carlo(64, steps_per_year=4, **options)
    with jax.disable_jit():
        found = jq.price(MODEL, product, MARKET, method)
    np.testing.assert_allclose(found, jq.price(MODEL, product, MARKET, method), rtol=1e-6)


def test_a_valid_price_leaves_no_nan_to_debug():
    model, option = jq.VarianceGamma(5.0, 18.0, 38.0), jq.European(100.0, 0.05)
    with jax.debug_nans(), jax.debug_infs():
        found = jq.price(model, option, MARKET)
    np.testing.assert_allclose(found, jq.price(model, option, MARKET))


SHARDED = """
import jax, numpy as np, jaxquant as jq
from jax.sharding import NamedSharding, PartitionSpec

model, market, strikes = jq.BlackScholes(0.2), jq.Market(100.0, 0.03), np.linspace(80, 120, 4)
mesh = jax.make_mesh((2,), ("x",))
plain, shared = (jq.MonteCarlo(jax.random.key(0), 9000, devices=x) for x in (None, jax.devices()))

def found(strikes, method):
    option = jq.European(strikes, 1.0)
    prices = jq.price(model, option, market, method)
    delta = jax.grad(lambda m: jq.price(model, option, m, method).sum())(market).spot
    vega = jq.greeks(model, option, market, method, only="vega").vega
    return np.hstack([prices, delta, vega, jq.implied_vol(prices, option, market)])

for alone, method in [(jq.Lewis(), jq.Lewis()), (plain, shared)]:
    truth = found(strikes, alone)
    sharded = jax.device_put(strikes, NamedSharding(mesh, PartitionSpec("x")))
    prices = jq.price(model, jq.European(sharded, 1.0), market, method)
    np.testing.assert_allclose(prices, truth[:4], rtol=1e-9)
    with jax.set_mesh(mesh):
        np.testing.assert_allclose(found(sharded, method), truth, rtol=1e-9)
        np.testing.assert_allclose(found(strikes, method), truth, rtol=1e-9)

with jax.default_device(jax.devices()[1]):
    quotes = jq.Quotes.from_vols(strikes, 1.0, 0.2, jq.Market(100.0))
    fits = jq.compare([jq.BlackScholes(0.3)] * 2, jq.European(100.0, 1.0), quotes, greeks=()).fits
assert all(fit.rmse.devices() == {jax.devices()[1]} for fit in fits.values())
"""

WAITING = """
import jax, jaxquant as jq

method = jq.MonteCarlo(jax.random.key(0), 8000, devices=jax.devices())
model = jq.Heston(0.04, 1.5, 0.04, 0.5, -0.7)
assert 4 < jq.price(model, jq.Asian(100.0, 1.0, 60_000), jq.Market(100.0), method) < 5
"""


def run_on_two_devices(script, flags=""):
    env = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    env["XLA_FLAGS"] = f"{env.get('XLA_FLAGS', '')} {flags}".strip()
    done = subprocess.run([sys.executable, "-c", script], env=env, text=True, capture_output=True)
    assert done.returncode == 0, done.stderr[-3000:]


@pytest.mark.slow
def test_meshes_shardings_and_a_default_device():
    run_on_two_devices(SHARDED)


@pytest.mark.slow
def test_a_device_with_no_block_does_not_wait_for_the_other():
    limits = (
        f"--xla_cpu_collective_call_{x}_timeout_seconds=1" for x in ("terminate", "warn_stuck")
    )
    run_on_two_devices(WAITING, " ".join(limits))


def test_jobs_stay_in_a_thread_that_has_settings_of_its_own():
    def idents(**options):
        return set(threads.map_on_cores(lambda _: threading.get_ident(), [1, 2], **options))

    here = {threading.get_ident()}
    assert idents().isdisjoint(here) and idents(in_order=True) == here
    with jax.default_device(jax.devices()[0]):
        assert idents() == here


@pytest.mark.parametrize(
    ("files", "is_limited"),
    [
        ({"cpu.max": "50000 100000\n"}, True),
        ({"cpu.max": "max 100000\n"}, False),
        ({"cpu/cpu.cfs_quota_us": "100000\n", "cpu/cpu.cfs_period_us": "100000\n"}, True),
        ({"cpu/cpu.cfs_quota_us": "-1\n", "cpu/cpu.cfs_period_us": "100000\n"}, False),
    ],
)
def test_a_containers_quota_limits_the_cores(files, is_limited, tmp_path, monkeypatch):
    (tmp_path / "cpu").mkdir()
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(threads, "_CGROUP", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(8), raising=False)
    assert threads.usable_cores() == (1 if is_limited else 8)
