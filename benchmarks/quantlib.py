"""QuantLib objects that mirror ours."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import QuantLib as ql

import jaxquant as jq

TODAY = ql.Date(7, 10, 2003)
ql.Settings.instance().evaluationDate = TODAY


def flat_curve(rate: Any) -> Any:
    return ql.YieldTermStructureHandle(ql.FlatForward(TODAY, float(rate), ql.Actual365Fixed()))


def heston_process(model: jq.Heston, market: jq.Market) -> Any:
    fields = map(float, (model.v0, model.kappa, model.theta, model.sigma, model.rho))
    spot = _handle(market.spot)
    return ql.HestonProcess(flat_curve(market.rate), flat_curve(market.dividend), spot, *fields)


def days(maturity: Any) -> int:
    return round(365 * float(maturity))


def call(strike: Any, maturity: Any, engine: Any) -> Any:
    payoff = ql.PlainVanillaPayoff(ql.Option.Call, float(strike))
    option = ql.VanillaOption(payoff, ql.EuropeanExercise(TODAY + days(maturity)))
    option.setPricingEngine(engine)
    return option


def fresh_value(option: Any) -> float:
    option.recalculate()
    return option.NPV()


def black_process(spot: float, sigma: float, rate: float, dividend: float) -> Any:
    vol = ql.BlackConstantVol(TODAY, ql.NullCalendar(), float(sigma), ql.Actual365Fixed())
    return ql.BlackScholesMertonProcess(
        _handle(spot),
        flat_curve(dividend),
        flat_curve(rate),
        ql.BlackVolTermStructureHandle(vol),
    )


def _curve(rate: Any, ends: list[int]) -> Any:
    discounts = jq.Market(1, rate).discount(np.array([0, *ends]) / 365).tolist()
    dates = [TODAY + end for end in (0, *ends)]
    return ql.YieldTermStructureHandle(ql.DiscountCurve(dates, discounts, ql.Actual365Fixed()))


def heston_fitter(quotes: jq.Quotes) -> Callable[[Sequence[float]], tuple[list[float], float]]:
    """From a start to the fitted parameters, in our order, and the price RMSE."""
    ends = [days(t) for t in quotes.maturity.tolist()]
    curves = [_curve(x, sorted(set(ends))) for x in (quotes.market.rate, quotes.market.dividend)]
    spot, error = float(quotes.market.spot), ql.BlackCalibrationHelper.PriceError
    helpers = [
        ql.HestonModelHelper(
            ql.Period(end, ql.Days), ql.NullCalendar(), spot, k, _handle(vol), *curves, error
        )
        for end, k, vol in zip(
            ends, quotes.strike.tolist(), quotes.implied_vol.tolist(), strict=True
        )
    ]

    def fit(start: Sequence[float]) -> tuple[list[float], float]:
        model = ql.HestonModel(ql.HestonProcess(*curves, _handle(spot), *start))
        engine = ql.AnalyticHestonEngine(model, 64)
        for helper in helpers:
            helper.setPricingEngine(engine)
        model.calibrate(helpers, ql.LevenbergMarquardt(), ql.EndCriteria(400, 40, 1e-8, 1e-8, 1e-8))
        theta, kappa, sigma, rho, v0 = model.params()
        rmse = np.sqrt(np.mean([helper.calibrationError() ** 2 for helper in helpers]))
        return [v0, kappa, theta, sigma, rho], float(rmse)

    return fit


def _handle(value: Any) -> Any:
    return ql.QuoteHandle(ql.SimpleQuote(float(value)))
