"""QuantLib's Americans under Black-Scholes."""

import QuantLib as ql

TODAY = ql.Date(4, 3, 2024)


def american(spot, sigma, rate, dividend, strike, days, is_call):
    ql.Settings.instance().evaluationDate, count = TODAY, ql.Actual365Fixed()
    curves = (
        ql.YieldTermStructureHandle(ql.FlatForward(TODAY, x, count)) for x in (dividend, rate)
    )
    vol = ql.BlackVolTermStructureHandle(
        ql.BlackConstantVol(TODAY, ql.NullCalendar(), sigma, count)
    )
    process = ql.BlackScholesMertonProcess(ql.QuoteHandle(ql.SimpleQuote(spot)), *curves, vol)
    payoff = ql.PlainVanillaPayoff(ql.Option.Call if is_call else ql.Option.Put, float(strike))
    option = ql.VanillaOption(payoff, ql.AmericanExercise(TODAY, TODAY + int(days)))
    option.setPricingEngine(
        ql.QdFpAmericanEngine(process, ql.QdFpAmericanEngine.highPrecisionScheme())
    )
    return option.NPV()
