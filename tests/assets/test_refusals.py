"""What several assets cannot do is said clearly."""

import jax
import numpy as np
import pytest

import jaxquant as jq

from ..helpers import monte_carlo
from ..models.catalogue import MODELS, MORE_MODELS
from .test_quadrature import MARKETS, THREE, pair

BLACK, CALL = jq.BlackScholes(0.2), jq.European(100.0, 1.0)
WORST = jq.WorstOf(CALL)


@pytest.mark.parametrize(
    ("correlation", "message"),
    [
        (1.2, "between -1 and 1"),
        (np.nan, "between -1 and 1"),
        (-0.6, "semidefinite.*least eigenvalue is -0.2"),
        (np.eye(2), r"shape \(3, 3\) for 3 models"),
        (np.eye(3) / 2, "ones on its diagonal"),
        (np.triu(np.ones((3, 3))), "symmetric"),
        ("high", "must be a number"),
    ],
)
def test_a_bad_correlation(correlation, message):
    with pytest.raises(ValueError, match=message):
        jq.MultiAsset([BLACK] * 3, correlation)


@pytest.mark.parametrize(
    ("label", "message"),
    [
        ("DoubleFractional", "cannot be simulated"),
        ("HestonHullWhite", "stochastic rate"),
        ("RoughBergomi", "rough variance"),
        pytest.param("VarianceGamma", "no Brownian part", marks=pytest.mark.slow),
        pytest.param("CGMY", "no Brownian part", marks=pytest.mark.slow),
    ],
)
def test_a_model_that_cannot_be_joined(label, message):
    with pytest.raises(ValueError, match=rf"cannot join models\[1\].*{message}"):
        jq.MultiAsset([BLACK, (MODELS | MORE_MODELS)[label]], 0.5)


@pytest.mark.slow
@pytest.mark.parametrize(("sigma", "Y"), [(0.0, 1.5), (0.0, 1.9), (0.1, 1.9)])
def test_tiny_jumps_are_not_correlated_as_if_they_were_brownian(sigma, Y):
    jq.MultiAsset([BLACK, jq.CGMY(0.02, 5.0, 10.0, 1.5, sigma=0.2)], 0.5)
    with pytest.raises(ValueError, match="told from its smallest jumps"):
        jq.MultiAsset([BLACK, jq.CGMY(0.02, 5.0, 10.0, Y, sigma=sigma)], 0.5)


@pytest.mark.parametrize(
    ("model", "product", "market", "message"),
    [
        (THREE, WORST, MARKETS[0], "needs a list of 3 markets, got one Market"),
        (THREE, WORST, MARKETS[:2], "needs a list of 3 markets, got 2"),
        (THREE, WORST, [*MARKETS[:2], jq.Market(1.0, 0.04)], r"one rate, but markets\[2\]"),
        (THREE, WORST, [*MARKETS[:2], jq.Market([1.0, 2.0], 0.05)], "jax.vmap"),
        (THREE, CALL, MARKETS, "Wrap it in Basket"),
        (THREE, jq.Basket(CALL, [1.0]), MARKETS, "1 weights, but the model has 3"),
        (THREE, jq.WorstOf(CALL, [1.0, 2.0]), MARKETS, "2 references"),
        (BLACK, WORST, MARKETS[0], "needs a MultiAsset"),
        (THREE, jq.WorstOf(jq.Bermudan(100, 1, 4)), MARKETS, "Only simulation"),
    ],
)
def test_parts_that_do_not_match(model, product, market, message):
    with pytest.raises(ValueError, match=message):
        jq.price(model, product, market)


@pytest.mark.parametrize(
    "product",
    [
        jq.Lookback(1.0, 4),
        jq.Barrier(1, 1, 9, "up", "out", None),
        jq.Asian(1, 1, 4, average="geometric"),
        jq.Cliquet(1, 4),
        jq.VarianceSwap(0.04, 1),
    ],
    ids=lambda x: type(x).__name__,
)
def test_a_spread_takes_nothing_that_needs_its_logarithm(product):
    with pytest.raises(ValueError, match="needs a positive price"):
        jq.Basket(product, [1, -1])


def test_wrappers_go_outside():
    with pytest.raises(TypeError, match="on one price"):
        jq.Basket(WORST, [1, 1])
    with pytest.raises(TypeError, match="outside ForwardStart"):
        jq.ForwardStart(WORST, 0.5)
    with pytest.raises(ValueError, match="several assets itself"):
        jq.MultiAsset([BLACK, THREE], 0.5)


def test_what_takes_one_asset_says_so():
    bermudan = jq.WorstOf(jq.Bermudan(100, 1, 4))
    for call in (
        lambda: jq.hedge(THREE, WORST, MARKETS, [0, 1], np.ones((1, 2))),
        lambda: jq.price_bounds(THREE, bermudan, MARKETS, monte_carlo()),
        lambda: jq.exercise_boundary(THREE, bermudan, MARKETS),
    ):
        with pytest.raises(TypeError, match="takes one asset"):
            call()
    with pytest.raises(ValueError, match="scheme='exact'"):
        jq.simulate(THREE, [1.0], MARKETS, monte_carlo(scheme="exact"))


@pytest.mark.slow
def test_a_traced_correlation_or_rate_that_is_invalid_gives_nan():
    def value(correlation, rate):
        return jq.price(pair(0.2, 0.3, correlation), WORST, [MARKETS[0], jq.Market(96.0, rate)])

    found = jax.vmap(value)(np.array([0.5, 1.5, 0.5]), np.array([0.05, 0.05, 0.04]))
    assert np.isnan(found).tolist() == [False, True, True]
