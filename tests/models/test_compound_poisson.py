import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special

import jaxquant as jq
from jaxquant._models.levy.compound_poisson import CompoundPoisson
from jaxquant._models.levy.jump_diffusion import Kou, Merton

from .test_schemes import assert_mean, draws_for

NIG = jq.NIG(18.4815, -4.8412, 0.4685)
VG = jq.VarianceGamma(11.9896, 25.8523, 35.5344)
exponent = jax.jit(lambda model, u: model.exponent(u))
slow = pytest.mark.slow


def test_nig_density_matches_scipy():
    x = np.array([-3.0, -0.1, -1e-7, 1e-3, 0.5])
    z = 18.4815 * abs(x)
    truth = 0.4685 * 18.4815 * np.exp(-4.8412 * x) * special.k1(z) / (np.pi * abs(x))
    np.testing.assert_allclose(jax.jit(lambda: NIG.levy_density(x))(), truth, rtol=1e-10)


@pytest.mark.parametrize(
    ("levy", "intervals"),
    [
        (VG, "equally_spaced"),
        (Kou(0.15, 1.5, 0.3, 18.0, 8.0), "equally_weighted"),
        (Merton(0.15, 0.6, -0.12, 0.15), "equally_spaced"),
        pytest.param(NIG, "inverse_linear", marks=slow),
    ],
)
def test_fine_intervals_recover_the_exponent(levy, intervals):
    u = jnp.array([-1j, 1.0, 4.0])
    model = CompoundPoisson(levy, intervals, count=2000, largest=1.0)
    np.testing.assert_allclose(exponent(model, u), exponent(levy, u), atol=5e-4)


@pytest.mark.parametrize("brownian", [True, False])
def test_inverse_linear_intervals_are_those_of_the_paper(brownian):
    def moment(n, a, b, rate=35.5344):
        return integrate.quad(lambda x: 11.9896 * np.exp(-rate * x) * x ** (n - 1), a, b)[0]

    _, variance, rates, sizes = CompoundPoisson(VG, brownian=brownian)._triplet()
    for i in (1, 7, 100):
        edges = 0.2 / (i + 1), 0.2 / i
        assert rates[-1 - i] == pytest.approx(moment(0, *edges))
        assert rates[-1 - i] * sizes[-1 - i] ** 2 == pytest.approx(moment(2, *edges))
    small = moment(2, 0, 0.2 / 101) + moment(2, 0, 0.2 / 101, 25.8523)
    assert variance == pytest.approx(small * brownian, abs=1e-12)


def test_equally_weighted_intervals_have_equal_rates():
    rates = CompoundPoisson(VG, "equally_weighted")._triplet().rates.reshape(2, -1)[:, :-1]
    np.testing.assert_allclose(rates / rates.mean(1, keepdims=True), 1, rtol=2e-3)


@slow
def test_increments_and_their_derivatives_match_the_exponent():
    def sampled(model):
        draws = draws_for(0, 1e-3)
        mean, variance, _ = model.increment(0.25, draws)
        return draws._weight * jnp.cos(8 * mean) * jnp.exp(-32 * variance)

    def both(f):
        model = CompoundPoisson(VG, count=3)
        value, slopes = jax.jit(lambda m: (f(m), jax.jacfwd(f)(m)))(model)
        return np.array([value, *jax.tree.leaves(slopes)])

    assert_mean(both(sampled), both(lambda m: jnp.exp(0.25 * m.exponent(jnp.asarray(8 + 0j))).real))


def test_a_peak_between_the_nodes_is_nan():
    model = CompoundPoisson(Merton(0.15, 0.6, -0.1234, 1e-8), "equally_spaced", count=2000)
    assert np.isnan(exponent(model, jnp.array([-1j, 1.0, 4.0]))).all()


def test_bad_settings_raise():
    with pytest.raises(TypeError, match="levy_density"):
        CompoundPoisson(jq.BlackScholes(0.2))
    for options in ({"intervals": "even"}, {"count": 0}, {"smallest": 0.3}):
        with pytest.raises(ValueError, match=next(iter(options))):
            CompoundPoisson(VG, **options)
