"""The options of `calibrate`, on models whose best fit is known in closed form."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import jaxquant as jq
from jaxquant._calibration.calibrate import calibrate_history
from jaxquant._calibration.loss import CalibrationLoss
from jaxquant._calibration.padding import pad, padded_index
from jaxquant._models.levy.term_black_scholes import TermBlackScholes
from tests.helpers import MARKET

slow = pytest.mark.slow
STRIKES, TIMES = np.tile([90.0, 100.0, 110.0], 2), np.repeat([0.5, 1.0], 3)
VOLS = np.array([0.24, 0.2, 0.19, 0.25, 0.22, 0.21])
QUOTES = jq.Quotes.from_vols(STRIKES, TIMES, VOLS, MARKET)
START = jq.BlackScholes(0.6)


def sigma(quotes=QUOTES, **options):
    fit = jq.calibrate(START, quotes, **options)
    assert fit.converged
    return float(fit.model.sigma)


def minimum(f):
    return optimize.minimize_scalar(f, bounds=(0.1, 0.5), options={"xatol": 1e-10}).x


@given(st.lists(st.floats(0.01, 100), min_size=6, max_size=6))
def test_weights_give_the_weighted_mean(weights):
    assert sigma(weights=weights) == pytest.approx(np.average(VOLS, weights=weights), rel=1e-5)


def test_the_robust_loss_resists_an_outlier():
    vols = np.append(VOLS[:-1], 0.9)
    best = minimum(lambda s: np.hypot(1, (s - vols) / 0.01).sum())
    quotes = jq.Quotes.from_vols(STRIKES, TIMES, vols, MARKET)
    assert sigma(quotes, robust=0.01) == pytest.approx(best, rel=1e-3) and best < 0.24


def test_a_penalty_pulls_towards_the_previous_fit():
    best = minimum(lambda s: ((s - VOLS) ** 2).sum() + 0.5 * (s / 0.3 - 1) ** 2)
    assert sigma(previous=jq.BlackScholes(0.3), penalty=0.5) == pytest.approx(best, rel=1e-5)


@pytest.mark.parametrize(("bounds", "best"), [((None, 0.15), 0.15), ((0.3, None), 0.3)])
def test_a_binding_bound_is_reported(bounds, best):
    fit = jq.calibrate(START, QUOTES, bounds={"sigma": bounds})
    assert fit.converged and fit.at_bounds == ("sigma",) and "at a bound" in repr(fit)
    assert fit.model.sigma == pytest.approx(best, rel=1e-5)


def test_a_start_on_a_bound_leaves_it():
    fit = jq.calibrate(jq.BlackScholes(0.1 + 1e-12), QUOTES, bounds={"sigma": (0.1, None)})
    assert fit.converged and not fit.at_bounds
    assert fit.model.sigma == pytest.approx(VOLS.mean(), rel=1e-5)


def test_the_report_of_a_mean():
    bid, ask = (jq.Quotes.from_vols(STRIKES, TIMES, VOLS + s, MARKET).price for s in (-0.02, 0.02))
    quotes = jq.Quotes.from_prices(STRIKES, TIMES, QUOTES.price, MARKET, bid=bid, ask=ask)
    fit = jq.calibrate(START, quotes)
    np.testing.assert_allclose([fit.vol_errors, fit.residuals], [VOLS.mean() - VOLS] * 2, atol=1e-6)
    assert fit.standard_errors["sigma"] == pytest.approx(stats.sem(VOLS), rel=1e-5)
    assert fit.loss == pytest.approx(6 * VOLS.var(), rel=1e-5) and fit.inside_spread == 0.5
    assert "6 quotes: converged" in repr(fit) and "<td>50.0%</td>" in fit._repr_html_()
    assert not jq.calibrate(START, quotes, max_steps=2).converged


def test_a_history_of_surfaces_of_different_lengths_compiles_once(caplog):
    sigma()
    days = [jq.Quotes.from_vols(STRIKES[:n], TIMES[:n], VOLS[:n], MARKET) for n in (6, 4, 5)]
    with jax.log_compiles():
        fits = calibrate_history(START, days)
    assert "Compiling" not in caplog.text and fits[1].steps < fits[0].steps
    for fit, day in zip(fits, days, strict=True):
        assert fit.model.sigma == pytest.approx(np.mean(VOLS[: len(day)]), rel=1e-5)
        assert len(fit.vol_errors) == len(day)
    first, held, _ = calibrate_history(START, days, penalty=1e6)
    assert held.model.sigma == pytest.approx(float(first.model.sigma), rel=1e-5)


def test_a_history_says_that_a_previous_fit_needs_a_penalty():
    day = jq.Quotes.from_vols(STRIKES, TIMES, VOLS, MARKET)
    with pytest.warns(UserWarning, match="no effect without a `penalty`") as caught:
        calibrate_history(START, [day], previous=jq.BlackScholes(0.3))
    assert caught[0].filename == __file__


def test_padding_leaves_a_curve_as_it_was():
    market = jq.Market(100.0, jq.Curve([0.5, 1.0], [0.01, 0.04]))
    quotes = eqx.tree_at(lambda q: q.market, QUOTES, market)
    padded, t = pad(quotes, padded_index(quotes)), np.array([0.1, 0.7, 1.5, 50.0])
    np.testing.assert_allclose(padded.market.rate.discount(t), market.rate.discount(t), rtol=1e-13)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": [1, 2]}, "each of 6 quotes"),
        ({"weights": [-1] * 6}, r"weights\[0\]"),
        ({"weights": [0] * 6}, "Every weight"),
        ({"robust": 0}, "robust"),
        ({"objective": "spread"}, "bids and asks"),
        ({"bounds": {"nu": (0, 1)}}, "Cannot bound 'nu'"),
        ({"bounds": {"sigma": (0.3, 0.2)}}, "no room"),
        ({"fixed": {"sigma": -1}}, "domain"),
        ({"penalty": 1}, "both"),
        ({"penalty": 1, "previous": jq.NIG(9, -3, 0.6)}, "like the one"),
        ({"optimiser": "newton"}, "'bfgs'"),
        ({"starts": 0}, "starts"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        jq.calibrate(START, QUOTES, **options)


@slow
def test_bid_ask_weights():
    half = np.array([0.5, 0.1, 0.0, 0.4, 0.2, 0.05])
    mid = np.asarray(QUOTES.price)
    quotes = jq.Quotes.from_prices(STRIKES, TIMES, mid, MARKET, bid=mid - half, ask=mid + half)

    def loss(s):
        prices = jq.price(jq.BlackScholes(s), QUOTES.options, MARKET)
        return np.sum(((np.asarray(prices) - mid) / np.maximum(half, 0.05)) ** 2)

    assert sigma(quotes, objective="spread") == pytest.approx(minimum(loss), rel=1e-5)


def walled(prices, quotes):
    """Price errors that exist only above the quoted price of the second option."""
    return (prices - quotes.price / 2) * jnp.where(prices[1] > quotes.price[1], 1.0, jnp.nan)


@slow
def test_a_fit_that_stalls_against_unpriceable_points_has_not_converged():
    fit = jq.calibrate(START, QUOTES, objective=walled)
    assert not fit.converged and fit.model.sigma == pytest.approx(0.2, rel=0.01)
    with pytest.raises(ValueError, match="not finite at the starting model"):
        jq.calibrate(jq.BlackScholes(0.19), QUOTES, objective=walled)
    rescued = jq.calibrate(jq.BlackScholes(0.19), QUOTES, objective=walled, starts=8)
    assert rescued.model.sigma == pytest.approx(0.2, rel=0.01)


@slow
@pytest.mark.parametrize(
    "optimiser",
    ["bfgs", optax.adam(0.05), optax.lbfgs(), "differential_evolution", "dual_annealing"],
    ids=["bfgs", "adam", "lbfgs", "evolution", "annealing"],
)
def test_every_optimiser_finds_the_mean_reproducibly(optimiser):
    first, second = (sigma(optimiser=optimiser, key=jax.random.key(1)) for _ in range(2))
    assert first == second == pytest.approx(VOLS.mean(), rel=1e-4)


@slow
def test_the_public_loss():
    loss = CalibrationLoss(START, QUOTES)
    y = loss.encode()
    value, slope = jax.jit(jax.value_and_grad(lambda y, loss: loss(y)))(y, loss)
    assert loss.decode(y).sigma == pytest.approx(0.6)
    assert value == pytest.approx(np.sum((0.6 - VOLS) ** 2), rel=1e-5)
    assert slope[0] == pytest.approx(1.2 * np.sum(0.6 - VOLS), rel=1e-5)


@slow
def test_standard_errors_expose_a_parameter_that_no_quote_sees():
    fit = jq.calibrate(TermBlackScholes([0.5, 1.0, 2.0], [0.3] * 3), QUOTES)
    np.testing.assert_array_equal(np.isinf(fit.standard_errors["sigmas"]), [False, False, True])
    assert "undetermined" in repr(fit)


@slow
def test_standard_errors_expose_a_flat_direction():
    quotes = jq.Quotes.from_vols(STRIKES, 0.75, VOLS, MARKET)
    fit = jq.calibrate(TermBlackScholes([0.5, 1.0], [0.3, 0.3]), quotes)
    assert np.isinf(fit.standard_errors["sigmas"]).all()


def fitted_sigma(vols, **options):
    quotes = jq.Quotes.from_vols(STRIKES, TIMES, vols, MARKET)
    return jq.calibrate(START, quotes, **options).model.sigma


def test_the_derivative_of_a_mean():
    np.testing.assert_allclose(jax.grad(fitted_sigma)(VOLS), 1 / 6, rtol=1e-5)
    np.testing.assert_allclose(jax.grad(fitted_sigma)(VOLS, bounds={"sigma": (0.3, 1)}), 0)
    assert np.isnan(jax.grad(fitted_sigma)(VOLS, max_steps=2)).all()


@slow
def test_jit_and_vmap_with_several_starts():
    both = jax.jit(jax.vmap(jax.value_and_grad(lambda v: fitted_sigma(v, starts=2))))
    values, slopes = both(np.stack([VOLS, 2 * VOLS]))
    np.testing.assert_allclose(values, [VOLS.mean(), 2 * VOLS.mean()], rtol=1e-5)
    np.testing.assert_allclose(slopes, 1 / 6, rtol=1e-5)


@slow
def test_the_second_derivative_of_a_weighted_mean():
    w = np.arange(1.0, 7.0)
    found = jax.hessian(lambda w: fitted_sigma(VOLS, weights=w))(w)
    exact = jax.hessian(lambda w: w @ VOLS / w.sum())(w)
    np.testing.assert_allclose(found, exact, atol=1e-8)


@slow
def test_derivatives_in_a_weight_and_a_penalty_of_zero():
    w = np.arange(6.0)
    found = jax.grad(lambda w: fitted_sigma(VOLS, weights=w))(w)
    np.testing.assert_allclose(found, jax.grad(lambda w: w @ VOLS / w.sum())(w), atol=1e-7)
    pull = jax.grad(lambda p: fitted_sigma(VOLS, previous=jq.BlackScholes(0.3), penalty=p))(0.0)
    assert pull == pytest.approx((0.3 - VOLS.mean()) / 0.3**2 / 6, rel=1e-5)
