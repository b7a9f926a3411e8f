import json
import os
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxquant as jq
from tests.helpers import MARKET, monte_carlo

MODEL, CALL = jq.BlackScholes(0.2), jq.European(100.0, 1.0)

SCRIPT = """
import json, sys
import jax, numpy as np
import jaxquant as jq

paths, nodes, *cluster = sys.argv[1:]
if cluster:
    address, rank = cluster
    jax.config.update("jax_cpu_collectives_implementation", "gloo")
    jax.distributed.initialize(
        address, 2, int(rank), coordinator_bind_address=address, cluster_detection_method="deactivate"
    )
assert jax.device_count() == 2

def run(paths, **options):
    method = jq.MonteCarlo(jax.random.key(0), paths, controls="auto", **options)
    model = jq.BlackScholes(0.2)
    if int(nodes) > 1:
        # Beside a knot on a fixing date the slope cancels to zero, which has no relative error.
        times = np.linspace(0, 1.03, int(nodes) + 1)[1:]
        model = jq.TermBlackScholes(times, 0.2 + 0.1 * times)
    problem = model, jq.Asian([95.0, 105.0], 1.0, 4), jq.Market(100.0, 0.03), method
    found = [jq.estimate(*problem), jax.grad(lambda m: jq.price(m, *problem[1:]).sum())(problem[0])]
    return np.concatenate([np.ravel(np.asarray(x)) for x in jax.tree.leaves(found)]).tolist()

print(json.dumps([run(int(paths)), run(int(paths), devices=jax.devices(), progress=True)]))
"""


def start(devices, *arguments):
    env = os.environ | {"JAX_NUM_CPU_DEVICES": str(devices), "JAX_PLATFORMS": "cpu"}
    env["no_grpc_proxy"] = "127.0.0.1"
    command = [sys.executable, "-c", SCRIPT, *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen(command, env=env, text=True, **pipes)


def assert_agree(*processes, passes=2):
    try:
        outputs = [process.communicate(timeout=600) for process in processes]
    finally:
        for process in processes:
            process.kill()
    for process, (out, err) in zip(processes, outputs, strict=True):
        assert process.returncode == 0, err
        alone, shared = json.loads(out.splitlines()[-1])
        assert np.isfinite(alone).all()
        np.testing.assert_allclose(shared, alone, rtol=1e-10)
    assert sum(err.count("100%") for _, err in outputs) == passes


@pytest.mark.parametrize(
    ("paths", "nodes"),
    [
        (20_001, 1),
        pytest.param(101, 1, marks=pytest.mark.slow),
        pytest.param(20_001, 40, marks=pytest.mark.slow, id="adjoint"),
    ],
)
def test_two_devices_give_the_result_of_one(paths, nodes):
    # After the estimate, an adjoint with controls passes for the value, their sums and the sweep.
    assert_agree(start(2, paths, nodes), passes=2 if nodes == 1 else 4)


@pytest.mark.slow
def test_two_processes_give_the_result_of_one():
    if not socket.gethostbyname(socket.gethostname()).startswith("127."):
        pytest.skip("Gloo listens at the host's own name, which is not on loopback here")
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    assert_agree(*(start(1, 20_001, 1, address, rank) for rank in (0, 1)))


def test_progress_is_drawn_under_jit_vmap_and_grad(capsys):
    def vegas(progress):
        method = monte_carlo(30_000, progress=progress)
        vega = jax.grad(lambda sigma: jq.price(jq.BlackScholes(sigma), CALL, MARKET, method))
        return jax.jit(jax.vmap(vega))(jnp.array([0.2, 0.3]))

    np.testing.assert_allclose(vegas(True), vegas(False), rtol=1e-12)
    jax.effects_barrier()
    bars = capsys.readouterr().err.split("\r")[1:]
    assert [bar.split()[-1] for bar in bars] == ["25%", "50%", "75%", "100%"]


def test_a_plain_run_has_no_callback_and_no_sharding():
    text = str(jax.make_jaxpr(jq.price)(MODEL, CALL, MARKET, monte_carlo()))
    assert "callback" not in text
    assert "shard_map" not in text


def test_absurd_requests_are_refused():
    with pytest.raises(ValueError, match="paths = 1,000,000,000,000,000 is more than"):
        monte_carlo(10**15)
    with pytest.raises(ValueError, match="observations = 1,000,000,000,000 is more than"):
        jq.price(MODEL, jq.ForwardStart(jq.Asian(1.0, 1.0, 10**12), 0.5), MARKET, monte_carlo())
    with pytest.raises(ValueError, match="too long"):
        jq.price(MODEL, CALL, MARKET, monte_carlo(steps_per_year=1e12))


def test_an_absurd_traced_step_count_gives_nan():
    def price(maturity):
        option = jq.European(100.0, maturity)
        return jq.price(MODEL, option, jq.Market(100.0), monte_carlo(100, steps_per_year=1e3))

    for x in jax.vmap(jax.value_and_grad(price))(jnp.array([1.0, 1e9, 1e30])):
        assert np.isnan(x).tolist() == [False, True, True]
