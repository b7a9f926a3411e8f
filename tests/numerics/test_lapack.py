import math
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxquant as jq
from jaxquant._numerics import lapack


@pytest.fixture(autouse=True)
def _whatever_the_version_of_jax(monkeypatch):
    monkeypatch.setattr(lapack, "_CAN_DEADLOCK", True)


def bands(x):
    """Three bands from x, with numbers in the two corners that lie outside the matrix."""
    return 0.3 * x, 2 + x**2, jnp.sin(x) - 0.5


def matrix(x):
    before, centre, after = (band[..., None] for band in bands(x))
    return sum(
        b * np.eye(x.shape[-1], k=k)
        for k, b in zip((-1, 0, 1), (before, centre, after), strict=True)
    )


SOLVERS = {
    "bands": lambda x, columns: lapack.solve_tridiagonal(*bands(x), columns),
    "dense": lambda x, columns: lapack.solve_dense(matrix(x), columns),
}


@pytest.mark.parametrize("form", SOLVERS)
@pytest.mark.parametrize("batch", [(), (3,), (7, 301)])
def test_solutions_are_numpys_and_a_bad_system_spoils_only_itself(form, batch):
    rng = np.random.default_rng(0)
    x, columns = rng.random((*batch, 12)), rng.random((*batch, 12, 3))
    expected = np.linalg.solve(matrix(x), columns)
    if batch:
        x[1], expected[1] = np.nan, np.nan
    found = jax.jit(SOLVERS[form])(x, columns)
    np.testing.assert_allclose(found, expected, rtol=1e-12, atol=1e-14)


@pytest.mark.parametrize("form", SOLVERS)
def test_derivatives_and_batches_are_those_of_a_dense_solve(form):
    rng = np.random.default_rng(1)
    x, columns = rng.random((4, 2, 5)), rng.random((2, 5, 3, 4))

    def transformed(solve):
        def total(x, columns):
            return (solve(x, columns) ** 3).sum()

        first = x[0], columns[..., 0]
        return (
            jax.jacfwd(solve)(*first),
            jax.jacfwd(solve, 1)(*first),
            jax.hessian(total, (0, 1))(*first),
            jax.vmap(solve, (None, 3))(x[0], columns),
            jax.vmap(solve, (0, None))(x, first[1]),
            jax.vmap(jax.grad(total), (0, 3))(x, columns),
        )

    found = jax.jit(lambda: transformed(SOLVERS[form]))()
    expected = jax.jit(lambda: transformed(lambda x, b: jnp.linalg.solve(matrix(x), b)))()
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-10, atol=1e-13)


def test_no_call_behind_a_grids_jacobian_is_large_enough_to_be_shared():
    def prices(model):
        puts = jq.American(jnp.linspace(80.0, 120.0, 9), 1.0, False)
        return jq.price(model, puts, jq.Market(100.0, 0.03), jq.FiniteDifference())

    jax.clear_caches()
    text = jax.jit(jax.jacfwd(prices)).lower(jq.Heston(0.04, 1.5, 0.05, 0.5, -0.6)).as_text()
    calls = re.findall(r"@lapack_dgtsv_ffi.*tensor<([\dx]+)xf64>\) ->", text)
    shapes = [[int(n) for n in call.split("x")] for call in calls]
    batched = [math.prod(shape) for shape in shapes if math.prod(shape[:-2]) > 1]
    assert 100_000 < 5 * max(batched) < 200_000


THREADS = """
from concurrent.futures import ThreadPoolExecutor
import jax, jax.numpy as jnp, numpy as np
from jaxquant._numerics.lapack import solve_dense, solve_tridiagonal

def step(_, x):
    x = jnp.exp(-jnp.sin(x) ** 2)
    x = solve_tridiagonal(0.1 * x, 2 + x, 0.2 * x, x[..., None]).reshape(-1, 10, 10)
    return solve_dense(x + 10 * jnp.eye(10)[None], x).reshape(-1, 100)

run, x = jax.jit(lambda x: jax.lax.fori_loop(0, 10, step, x)), np.ones((1000, 100))
first = run(x)
with ThreadPoolExecutor(8) as pool:
    assert all(pool.map(lambda _: np.array_equal(run(x), first), range(24)))
"""


def test_large_batches_in_several_threads_finish():
    """In its own process, which a deadlock would leave unable to run anything else."""
    subprocess.run([sys.executable, "-c", THREADS], check=True, timeout=300)
