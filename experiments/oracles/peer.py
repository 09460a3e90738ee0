"""QuantLib's prices. Times must be whole days."""

import QuantLib as ql

import jaxprice as jp

TODAY = ql.Date(2, 1, 2026)


def date_after(years):
    return TODAY + round(years * 365)


def flat_curves(market):
    ql.Settings.instance().evaluationDate = TODAY
    rates = market.rate, market.dividend
    return [ql.YieldTermStructureHandle(ql.FlatForward(TODAY, rate, ql.Actual365Fixed())) for rate in rates]


def heston_process(model, market):
    spot = ql.QuoteHandle(ql.SimpleQuote(market.spot))
    return ql.HestonProcess(*flat_curves(market), spot, model.v0, model.kappa, model.theta, model.sigma, model.rho)


def payoff_of(option):
    return ql.PlainVanillaPayoff(ql.Option.Call if option.right > 0 else ql.Option.Put, option.strike)


def quantlib(option, model, market):
    """An American or a continuous single barrier under Black-Scholes."""
    rate, dividend = flat_curves(market)
    vol = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(TODAY, ql.NullCalendar(), model.vol, ql.Actual365Fixed()))
    process = ql.BlackScholesMertonProcess(ql.QuoteHandle(ql.SimpleQuote(market.spot)), dividend, rate, vol)
    if isinstance(option, jp.American):
        trade = ql.VanillaOption(payoff_of(option), ql.AmericanExercise(TODAY, date_after(option.expiry)))
        trade.setPricingEngine(ql.QdFpAmericanEngine(process, ql.QdFpAmericanEngine.highPrecisionScheme()))
    else:
        kind = getattr(ql.Barrier, option.kind.title().replace("-And-", ""))
        exercise = ql.EuropeanExercise(date_after(option.expiry))
        trade = ql.BarrierOption(kind, option.barrier, option.rebate, payoff_of(option), exercise)
        trade.setPricingEngine(ql.AnalyticBarrierEngine(process))
    return trade.NPV()


def heston_exercise(option, model, market, fineness):
    """An American or a European by finite differences. Their error falls at least as fast as 1 over `fineness`."""
    if isinstance(option, jp.American):
        exercise = ql.AmericanExercise(TODAY, date_after(option.expiry))
    else:
        exercise = ql.EuropeanExercise(date_after(option.expiry))
    trade, sizes = ql.VanillaOption(payoff_of(option), exercise), (size * fineness for size in (25, 50, 15, 1))
    trade.setPricingEngine(ql.FdHestonVanillaEngine(ql.HestonModel(heston_process(model, market)), *sizes))
    return trade.NPV()
