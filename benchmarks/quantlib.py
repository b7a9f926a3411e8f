"""QuantLib objects that mirror ours."""

from typing import Any

import QuantLib as ql

import jaxquant as jq

TODAY = ql.Date(7, 10, 2003)
ql.Settings.instance().evaluationDate = TODAY


def flat_curve(rate: Any) -> Any:
    return ql.YieldTermStructureHandle(ql.FlatForward(TODAY, float(rate), ql.Actual365Fixed()))


def heston_process(model: jq.Heston, market: jq.Market) -> Any:
    fields = map(float, (model.v0, model.kappa, model.theta, model.sigma, model.rho))
    spot = ql.QuoteHandle(ql.SimpleQuote(float(market.spot)))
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
