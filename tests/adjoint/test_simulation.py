"""The adjoint of a simulation, against forward mode on the same paths."""

from unittest.mock import Mock

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxquant as jq
from jaxquant._core.adjoint.loops import Capacity
from jaxquant._methods.montecarlo import adjoint

from ..helpers import MARKET, assert_modes_agree, curved_market, dot, monte_carlo
from .functions import table, term_structure

slow = pytest.mark.slow
HESTON = jq.Heston(0.04, 1.5, 0.05, 0.7, -0.6)
MERTON = jq.Merton(0.2, 0.5, -0.1, 0.15)
ASIAN, CALL = jq.Asian(100.0, 1.0, 6), jq.European(100.0, 1.0)
METHOD = monte_carlo(1000, steps_per_year=12)


def agree(model, product, method, market=None):
    def total(inputs):
        prices = jq.price(*inputs, method)
        return sum(jnp.sum(x * jnp.cos(x)) for x in jax.tree.leaves(prices))

    return assert_modes_agree(total, (model, product, market or curved_market()))


def test_a_book_under_a_table_over_several_blocks():
    book = [
        jq.Asian(np.array([95.0, 105.0]), 1.0, 3),
        jq.Barrier(100.0, 0.4, 120.0, "up", "out", None),
    ]
    method = monte_carlo(9001, steps_per_year=12, antithetic=True)

    def total(model):
        asians, barrier = jq.price(model, book, MARKET, method)
        return asians @ jnp.array([1.0, -2.0]) + 3 * barrier

    assert_modes_agree(total, table())


@slow
@pytest.mark.parametrize(
    "product",
    [
        jq.Digital(103.0, 1.0),
        jq.European(100.0, 1 / 365),
        jq.Barrier(100.0, 1.0, 100.5, "up", "in", None, rebate=2.0),
        jq.OneTouch(85.0, 1.0, "down", 10),
        jq.Lookback(1.0, None),
        jq.ForwardStart(jq.Barrier(1.0, 1.0, 1.2, "up", "out", 4), 0.5),
        jq.VarianceSwap(0.04, 1.0, 12),
        jq.Bermudan(105.0, 1.0, 6, is_call=False),
        [jq.European(np.array([90.0, 110.0]), np.array([0.5, 1.0])), ASIAN],
        jq.European(np.linspace(50.0, 150.0, 300), 1.0),
    ],
    ids=lambda product: type(product).__name__,
)
@pytest.mark.parametrize("model", [HESTON, table()], ids=["Heston", "table"])
def test_products_in_their_own_fields_too(model, product):
    agree(model, product, METHOD)


@slow
@pytest.mark.parametrize(
    "options",
    [
        {"sobol": True, "antithetic": True},
        {"controls": "auto"},
        {"controls": [CALL], "sobol": True},
        {"scheme": "euler"},
        {"scheme": "milstein"},
        {"scheme": "exact"},
        {"scheme": "reconstruction"},
        {"progress": True},
    ],
    ids=str,
)
def test_settings(options):
    agree(HESTON, ASIAN, monte_carlo(2048, steps_per_year=12, **options))


@slow
@pytest.mark.parametrize(
    "model", [jq.Merton(0.2, 0.0, -0.1, 0.15), jq.CEV(60.0, 0.0), jq.FMLS(0.13, 2.0)], ids=str
)
def test_jumps_that_are_on_no_path_and_absorption(model):
    agree(model, jq.European(100.0, 1.0, is_call=False), METHOD)


@slow
def test_each_spot_has_its_own_paths():
    agree(table(), [ASIAN, CALL], METHOD, jq.Market(np.array([90.0, 110.0]), 0.03))


@slow
@pytest.mark.parametrize(
    "method",
    [jq.MultilevelMonteCarlo(jax.random.key(0), 0.3), jq.StochasticMesh(jax.random.key(0), 32)],
    ids=["multilevel", "mesh"],
)
def test_the_other_simulations(method):
    if isinstance(method, jq.StochasticMesh):
        agree(jq.BlackScholes(0.2), jq.Bermudan(105.0, 1.0, 6, is_call=False), method)
    else:
        agree(HESTON, ASIAN, method)


@slow
def test_bare_paths():
    def total(model):
        return jnp.sin(jq.simulate(model, [0.2, 0.5, 1.0], MARKET, METHOD).spot / 30).sum()

    assert_modes_agree(total, table())


@slow
def test_checkpoints_change_nothing(monkeypatch):
    small = Mock(return_value=Capacity(5, 10**5))
    monkeypatch.setattr(adjoint, "_capacity", small)
    agree(HESTON, jq.Asian(100.0, 1.0, 7), monte_carlo(777, steps_per_year=150))
    assert small.called


class Looping(jq.AbstractPathModel):
    """A step with a loop of unknown length, and a square root that `where` hides at zero."""

    weights: jax.Array = jq.parameter(vector=True)

    def init(self):
        return {"v": 0.04}

    def step(self, state, step):
        level = lax.while_loop(lambda x: x < 0.04, lambda x: x * 1.5, 0.01 * self.weights.mean())
        v = state["v"]
        root = jnp.where(v > 0, jnp.sqrt(v), 0.0)
        new = v + (level - v) * step.dt + root * jnp.sqrt(step.dt) * step.draws.normal()
        variance = (0.01 + root**2) * step.dt
        return {"v": new}, jq.Increment(-variance / 2, variance, variance)


def test_a_users_step_needs_only_forward_mode():
    model = Looping(np.linspace(0.5, 1.0, 20))
    assert_modes_agree(lambda model: jq.price(model, CALL, MARKET, METHOD), model)


@slow
def test_a_users_function_may_have_only_reverse_mode():
    square = jax.custom_vjp(lambda x: x * x)
    square.defvjp(lambda x: (x * x, x), lambda x, cotangent: (2 * x * cotangent,))

    def vega(f):
        def value(root):
            function = jax.tree_util.Partial(lambda root, spot, time: f(root), root)
            return jq.price(jq.LocalVolatility(function), CALL, MARKET, METHOD)

        return jax.grad(value)(0.45)

    np.testing.assert_allclose(vega(square), vega(lambda x: x * x), rtol=1e-10)


def test_the_gradient_of_one_price_takes_one_pass_over_the_paths(capfd):
    model, method = term_structure(), monte_carlo(1000, progress=True)
    value, gradient = jax.value_and_grad(jq.price)(model, CALL, MARKET, method)
    jax.effects_barrier()
    assert capfd.readouterr().err.count("100%") == 1
    assert gradient.sigmas.any() and value > 0


def value_of(vols):
    model = eqx.tree_at(lambda m: m.sigmas, term_structure(16), vols)
    return jq.price(model, jq.Asian(np.array([95.0, 105.0]), 1.0, 6), MARKET, monte_carlo(20_000))


VOLS = np.asarray(term_structure(16).sigmas)


@slow
@pytest.mark.parametrize("pick", [lambda x: x[0], jnp.sum], ids=["one", "book"])
def test_vmap_on_either_side_of_grad(pick):
    rows, f = np.stack([VOLS, 1.5 * VOLS]), lambda x: pick(value_of(x))
    expected = jax.jit(jax.vmap(jax.jacfwd(f)))(rows)
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(f)))(rows), expected, atol=1e-10)
    outer = jax.jit(jax.grad(lambda rows: jax.vmap(f)(rows).sum()))(rows)
    np.testing.assert_allclose(outer, expected, atol=1e-10)
    jacobian = jax.jit(jax.jacrev(value_of))(VOLS)
    np.testing.assert_allclose(jacobian, jax.jit(jax.jacfwd(value_of))(VOLS), atol=1e-10)


@slow
@pytest.mark.parametrize(
    "strikes", [100.0, 115.0, np.array([95.0, 105.0])], ids=["at the money", "one", "book"]
)
def test_second_derivatives_match_the_formula(strikes):
    def value(method, vols, spot=100.0):
        model = eqx.tree_at(lambda m: m.sigmas, term_structure(16), vols)
        return jq.price(model, jq.European(strikes, 0.9), jq.Market(spot), method).sum()

    def second(method):
        gradient = jax.grad(value, 1)
        return (
            jax.hessian(value, 1)(method, VOLS),
            jax.grad(lambda x: gradient(method, x) @ VOLS)(VOLS),
            jax.jacfwd(gradient, 2)(method, VOLS, 90.0),
        )

    runs = [jax.jit(second)(jq.MonteCarlo(jax.random.key(i), 50_000)) for i in range(16)]
    truth = jax.jit(second)(None)
    sizes = [abs(exact).max() for exact in truth]
    if np.ndim(strikes) == 0 and strikes == 100:
        # The second is volga, whose terms cancel at the money. The noise follows the terms.
        sizes[1] = (abs(truth[0]) @ VOLS).max()
    for found, exact, size in zip(zip(*runs, strict=True), truth, sizes, strict=True):
        error = np.std(found, 0, ddof=1) / 4
        assert (abs(np.mean(found, 0) - exact) <= 5 * error + 1e-9).all()
        assert np.max(error) < 0.05 * size


@slow
def test_a_bad_model_gives_nan_in_its_own_gradient_only():
    gradient = jax.vmap(jax.grad(lambda x: value_of(x).sum()))(np.stack([VOLS, -VOLS]))
    assert np.isfinite(dot(gradient[0], VOLS)) and np.isnan(gradient[1]).any()
