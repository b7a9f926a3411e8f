"""Fits that others have reached, and derivatives through them."""

from pathlib import Path

import jax
import numpy as np
import pytest

import jaxquant as jq
from jaxquant._calibration.loss import CalibrationLoss
from jaxquant._core.parameters import is_valid, parameters
from jaxquant._models.levy.meixner import Meixner
from jaxquant._pricing.dispatch import method_for
from tests.helpers import MARKET
from tests.models.catalogue import MODELS, MORE_MODELS

pytestmark = pytest.mark.slow
SHARED = Path(__file__).parents[3] / "shared" / "data"


def table(name):
    if not (SHARED / name).exists():
        pytest.skip(f"{name} is not distributed with the package")
    return np.genfromtxt(SHARED / name, delimiter=",", names=True)


@pytest.mark.parametrize(("cls", "limit"), [(jq.Heston, 177.3), (jq.Bates, 38.9)])
def test_dax_from_the_class_is_as_good_as_quantlib(cls, limit):
    rows = table("dax_2002-07-05_implied_vols_week_rounded.csv")
    times, first = np.unique(rows["maturity"], return_index=True)
    market = jq.Market(4468.17, jq.Curve(times, rows["rate"][first]))
    quotes = jq.Quotes.from_vols(rows["strike"], rows["maturity"], rows["implied_vol"], market)
    fit = jq.calibrate(cls, quotes)
    assert fit.converged and np.sum((100 * fit.vol_errors) ** 2) <= limit


@pytest.mark.parametrize(
    ("levy", "rmse"), [(jq.VarianceGamma, 0.5057), (jq.NIG, 0.4848), (Meixner, 0.4929)]
)
def test_refits_of_the_2002_calls(levy, rmse):
    rows = table("spx_2002-04-18_schoutens_calls.csv")
    market = jq.Market(1124.47, 0.019, 0.012)
    quotes = jq.Quotes.from_prices(rows["strike"], rows["maturity"], rows["call_price"], market)
    start = jq.TimeChanged(levy.initial_guess(0.2), jq.CIRClock(1.0, 1.0, 1.0))
    fit = jq.calibrate(start, quotes, objective="price")
    assert fit.converged and fit.rmse <= 1.005 * rmse


def test_vega_to_each_quote_agrees_with_recalibrating():
    quotes, exotic = jq.datasets.eurostoxx50(), jq.Digital(2800.0, 2.0)

    def value(vols):
        bumped = jq.Quotes.from_vols(quotes.strike, quotes.maturity, vols, quotes.market)
        fit = jq.calibrate(jq.Heston(0.06, 1.0, 0.07, 0.4, -0.6), bumped)
        return jq.price(fit.model, exotic, quotes.market)

    vols = np.asarray(quotes.implied_vol)
    vega = np.asarray(jax.grad(value)(vols))
    bumped = [(value(vols + h) - value(vols - h)) / 2e-3 for h in 1e-3 * np.eye(vols.size)]
    np.testing.assert_allclose(vega, bumped, rtol=1e-3, atol=1e-4 * abs(vega).max())


def test_nested_values_can_be_fixed_with_an_unpriceable_start_explained():
    start = jq.TimeChanged(jq.VarianceGamma(5.0, 10.0, 1.01), jq.CIRClock(0.1, 1.0, 1.0))
    with pytest.raises(ValueError, match="starting model cannot be priced.*TimeChanged"):
        jq.calibrate(start, jq.datasets.eurostoxx50(), fixed={"clock.lam": 5.0}, objective="price")


TIMES = np.repeat([0.25, 0.5, 1.0, 2.0], 7)
OPTIONS = jq.European(100 * np.exp(np.tile(np.linspace(-0.3, 0.3, 7), 4) * TIMES**0.5), TIMES)


def is_calibratable(model):
    try:
        method_for(model, OPTIONS, jq.Market(100.0), None)
    except ValueError:
        return False
    return any(domain.calibrated for _, _, domain in parameters(model))


CATALOGUE = {name: m for name, m in (MODELS | MORE_MODELS).items() if is_calibratable(m)}


@pytest.mark.parametrize("name", CATALOGUE)
def test_a_model_recovers_its_own_surface_from_a_distant_start(name):
    model = CATALOGUE[name]
    # The default grid is sized for a leverage of hundreds of periods, and this has only one.
    is_leveraged = name == "StochasticLocalVolatility"
    method = jq.FiniteDifference(nodes=192, steps=48, states=32) if is_leveraged else None
    prices = jq.price(model, OPTIONS, MARKET, method)
    quotes = jq.Quotes.from_prices(OPTIONS.strike, TIMES, prices, MARKET)
    loss = CalibrationLoss(model, quotes)
    y = loss.encode()
    # Each positive parameter is halved or doubled, in the first pattern that the model allows.
    moves = np.log(2) * np.random.default_rng(0).choice([-1, 1], (50, y.size))
    start = next(m for m in (loss.decode(y + move) for move in moves) if is_valid(m))
    assert jq.calibrate(start, quotes, method=method, starts=3).vol_rmse < 1e-5
