"""Windows, floating strikes, strips, and contracts that began before today."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxquant as jq
from jaxquant._products.cliquet import ResetStrip

from ..helpers import MARKET, assert_within_errors, monte_carlo

MODEL, CALLS = jq.BlackScholes(0.3), [True, False]
CURVES = jq.Market(100.0, jq.Curve([0.3, 0.6, 2.0], [0.01, 0.08, 0.03]), 0.01)
PAST = {"past_average": 104.0, "past_weight": 0.3}
REALISED = {"past_variance": 0.16, "past_weight": 0.25}


def check_on_paths(times, cases):
    method = monte_carlo(2000, steps_per_year=1)
    paths = np.asarray(jq.simulate(MODEL, times, MARKET, method).spot)
    products, payoffs = zip(*cases(paths), strict=True)
    for found, payoff in zip(jq.price(MODEL, products, MARKET, method), payoffs, strict=True):
        np.testing.assert_allclose(found, np.exp(-0.03) * np.mean(payoff, -1), rtol=1e-10)


def test_payoffs_match_numpy_on_whole_paths():
    times = np.arange(5) / 4

    def cases(S):
        fixed = np.column_stack([np.full(len(S), 97.0), S[:, 1:]])
        returns, squares = fixed[:, 1:] / fixed[:, :-1] - 1, np.diff(np.log(fixed)) ** 2
        strip = np.diff(fixed).clip(0) * np.exp(0.03 * (1 - times[1:]))
        return [
            (jq.Asian(None, 1, 2, start=0.5), (S[:, 4] - S[:, 3:].mean(1)).clip(0)),
            (jq.Asian(99, 1, 4, **PAST), (31.2 + 0.7 * S[:, 1:].mean(1) - 99).clip(0)),
            (
                jq.Lookback(1, 4, past_extreme=[90, 110]),
                [S[:, 4] - S.min(1).clip(max=90), S[:, 4] - S.min(1)],
            ),
            (
                jq.Cliquet(1, 4, -0.03, 0.05, 0, past_sum=-0.02, last_fixing=97),
                (returns.clip(-0.03, 0.05).sum(1) - 0.02).clip(0),
            ),
            (jq.Cliquet(1, [0.0], last_fixing=80), [0.25]),
            (jq.VarianceSwap(0, 1, 4, last_fixing=97, **REALISED), 0.04 + 0.75 * squares.sum(1)),
            (ResetStrip(1, 4, last_fixing=97), strip.sum(1)),
            (
                jq.ForwardStart(jq.Lookback(1, 4, past_extreme=0.9), 0.5),
                S[:, 4] - np.minimum(S[:, 2:].min(1), 0.9 * S[:, 2]),
            ),
        ]

    check_on_paths(times, cases)


def test_continuous_averages_weight_uneven_steps_by_their_length():
    times = np.array([0, 0.1, 0.25, 0.7, 1])

    def cases(S):
        def mean(i):
            return np.trapezoid(S[:, i:], times[i:]) / (1 - times[i])

        return [
            (jq.Asian(0, 1, times), S.mean(1)),
            (jq.Asian(100, 1, None), (mean(0) - 100).clip(0)),
            (jq.Asian(0, 1, None, start=[0, 0.25, 1]), [mean(0), mean(2), S[:, 4]]),
            (jq.ForwardStart(jq.Asian(1, 1, None, start=0.1), 0.25), (mean(2) - S[:, 2]).clip(0)),
        ]

    check_on_paths(times, cases)


def formulas():
    return [
        jq.Asian(100, 1, None, CALLS, "geometric", start=[0, 0.4], **PAST),
        jq.Asian(None, 1, None, CALLS, "geometric", start=[0.4, 0]),
        jq.Asian(None, 1, 3, CALLS, "geometric", start=0.4, **PAST),
        jq.Lookback(1, None, CALLS, past_extreme=[90, 115]),
        jq.Lookback(1, None, CALLS, [105, 85], past_extreme=[115, 90]),
    ]


@pytest.mark.slow
def test_formulas_match_simulation():
    for products, market in [(formulas()[:3], CURVES), (formulas()[3:], MARKET)]:
        found = jq.estimate(MODEL, products, market, monte_carlo(50_000, steps_per_year=100))
        for product, simulated in zip(products, found, strict=True):
            assert_within_errors(*simulated, jq.price(MODEL, product, market))


@pytest.mark.slow
@pytest.mark.parametrize("index", [0, 3])
def test_simulated_greeks_match_the_formulas(index):
    product = formulas()[index]
    exact = jq.greeks(MODEL, product, MARKET)
    found = jq.greeks(MODEL, product, MARKET, monte_carlo(40_000, steps_per_year=50))
    for name in ("delta", "gamma", "vega", "theta"):
        assert_within_errors(getattr(found, name), getattr(found.error, name), getattr(exact, name))


@pytest.mark.slow
def test_the_discrete_correction_moves_the_past_extreme():
    option = jq.Lookback(1, 50, CALLS, past_extreme=[90, 115])
    found = jq.estimate(MODEL, option, MARKET, monte_carlo(400_000))
    assert_within_errors(*found, jq.price(MODEL, option, MARKET, jq.ClosedForm()))


@pytest.mark.slow
def test_a_strip_is_a_sum_of_forward_starts():
    model, ends = jq.Heston(0.04, 1.5, 0.06, 0.5, -0.7), np.arange(1, 5) / 4
    exact = jq.price(model, jq.ForwardStart(jq.European(1, ends), ends - 0.25), CURVES).sum()
    assert_within_errors(*jq.estimate(model, ResetStrip(1, 4), CURVES, monte_carlo()), exact)


@pytest.mark.slow
def test_the_variance_transform_counts_what_is_realised():
    model = jq.Heston(0.04, 1.5, 0.06, 0.5, -0.7)
    terms = [0.03, 0.08, 0.08], 1, None, [True, True, False]
    products = [jq.VarianceOption(*terms, **REALISED), jq.VarianceSwap(0.05, 1, **REALISED)]
    found = jq.estimate(model, products, MARKET, monte_carlo(20_000, steps_per_year=2000))
    for product, simulated in zip(products, found, strict=True):
        assert_within_errors(*simulated, jq.price(model, product, MARKET))


@jax.jit
def priced(product):
    return jq.price(MODEL, product, MARKET)


@given(st.floats(50, 200), st.floats(50, 200))
def test_a_past_maximum_is_cash_and_a_higher_strike(strike, extreme):
    found = priced(jq.Lookback(1, None, strike=strike, past_extreme=extreme))
    fresh = priced(jq.Lookback(1, None, strike=max(strike, extreme)))
    np.testing.assert_allclose(found, fresh + np.exp(-0.03) * max(extreme - strike, 0), rtol=1e-12)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jq.Asian(100, 1, 4, past_average=99), "both past_average and past_weight"),
        (lambda: jq.Asian(100, 1, 4, past_average=99, past_weight=2), "past_weight = 2.0"),
        (lambda: jq.Asian(100, 1, 4, start=2), "start <= maturity"),
        (lambda: jq.Asian(100, 1, [0.2, 1], start=0.5), "no earlier than start"),
        (lambda: jq.ForwardStart(jq.Asian(1, 2, [0.25, 0.5]), 1), "a date to average"),
        (lambda: jq.Lookback(1, 4, past_extreme=0), "past_extreme = 0.0"),
        (lambda: jq.VarianceSwap(0.04, 1, last_fixing=99), "needs observation dates"),
        (lambda: ResetStrip(1, None), "needs reset dates"),
    ],
)
def test_bad_terms_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


FINISHED = [
    (jq.Asian(100, 0.1, [], past_average=104, past_weight=1), 4.0),
    (jq.Cliquet(0.1, [], global_cap=0.1, past_sum=0.12), 0.1),
    (jq.VarianceOption(0.04, 0.1, [], past_variance=0.05, past_weight=1), 0.01),
    # Today's spot of 100 is above this maximum, but is no fixing.
    (jq.Lookback(0.1, [], strike=90, past_extreme=95), 5.0),
]


def test_a_contract_whose_dates_have_all_passed_pays_what_they_fixed(tmp_path):
    model, market = jq.BlackScholes(0.2), jq.Market(100, 0.05)
    jq.save(tmp_path / "book.json", [product for product, _ in FINISHED])
    book, truth = jq.load(tmp_path / "book.json"), [np.exp(-0.005) * x for _, x in FINISHED]
    assert truth[0] == pytest.approx(3.98004992)
    np.testing.assert_allclose(jq.price(model, book, market), truth, rtol=1e-12)
    values, errors = np.transpose(jq.estimate(model, book, market, monte_carlo(100)))
    np.testing.assert_allclose([values, errors], [truth, [0, 0, 0, 0]], atol=1e-12)
    floating = jq.Asian(None, 0.1, [], past_average=104, past_weight=1)
    assert jq.price(model, floating, market) == jq.price(model, jq.European(104, 0.1), market)
    floating = jq.Lookback(0.1, [], past_extreme=104)
    assert jq.price(model, floating, market) == jq.price(model, jq.European(104, 0.1), market)


def test_an_empty_list_of_dates_needs_the_whole_past():
    with pytest.raises(ValueError, match="give past_average too"):
        jq.Asian(100, 0.1, [])
    with pytest.raises(ValueError, match="past_weight = 1 when no dates are left"):
        jq.Asian(100, 0.1, [], past_average=104, past_weight=0.5)
