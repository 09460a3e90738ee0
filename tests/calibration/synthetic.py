"""A synthetic chain, priced by QuantLib under a known model, and Black's formula to check books against."""

import datetime
import functools
import math

import numpy as np
import pandas as pd
import QuantLib as ql

import jaxprice as jp

MODEL = jp.Heston(0.05, 2.0, 0.07, 0.6, -0.6)
SPOT, RATE, DIVIDEND = 2500.0, 0.03, 0.01
MARKET = jp.Market(SPOT, RATE, DIVIDEND)
TODAY = datetime.date(2025, 3, 14)
DAYS, STRIKES = (35, 63, 98, 189, 371, 735), tuple(range(2000, 3001, 100))


def heston_prices(model, days, strikes, rights):
    today = ql.Date(TODAY.day, TODAY.month, TODAY.year)
    ql.Settings.instance().evaluationDate = today
    curves = (ql.YieldTermStructureHandle(ql.FlatForward(today, x, ql.Actual365Fixed())) for x in (RATE, DIVIDEND))
    parameters = model.v0, model.kappa, model.theta, model.sigma, model.rho
    process = ql.HestonProcess(*curves, ql.QuoteHandle(ql.SimpleQuote(SPOT)), *parameters)
    engine = ql.AnalyticHestonEngine(ql.HestonModel(process), 1e-13, 100_000)
    prices = []
    for count, strike, right in zip(days, strikes, rights, strict=True):
        payoff = ql.PlainVanillaPayoff(int(right), float(strike))
        option = ql.VanillaOption(payoff, ql.EuropeanExercise(today + int(count)))
        option.setPricingEngine(engine)
        prices.append(option.NPV())
    return np.array(prices)


def black_vols(prices, years, strikes, rights):
    def one(price, time, strike, right):
        forward, discount = SPOT * math.exp((RATE - DIVIDEND) * time), math.exp(-RATE * time)
        terms = int(right), float(strike), forward, float(price), discount, 0.0, 0.2, 1e-14, 200
        return ql.blackFormulaImpliedStdDev(*terms) / math.sqrt(time)

    return np.array(list(map(one, prices, years, strikes, rights)))


def black(strike, expiry, right, vol=0.2, spot=100.0, rate=RATE):
    payoff = ql.PlainVanillaPayoff(int(right), float(strike))
    return ql.BlackCalculator(payoff, spot * math.exp(rate * expiry), vol * expiry**0.5, math.exp(-rate * expiry))


@functools.cache
def _chain():
    rows = [(days, strike, sign) for days in DAYS for strike in STRIKES for sign in (1, -1)]
    chain = pd.DataFrame(rows, columns=["days", "strike", "sign"])
    chain["years"] = chain.days / 365
    chain["expiry"] = [TODAY + datetime.timedelta(days) for days in chain.days]
    chain["right"] = np.where(chain.sign > 0, "call", "put")
    chain["forward"] = SPOT * np.exp((RATE - DIVIDEND) * chain.years)
    chain["price"] = heston_prices(MODEL, chain.days, chain.strike, chain.sign)
    chain["bid"], chain["ask"] = 0.99 * chain.price, 1.01 * chain.price
    chain["vol"] = black_vols(chain.price, chain.years, chain.strike, chain.sign)
    return chain


def chain():
    """Every call and put."""
    return _chain().copy()


def outer():
    """The options out of the money, in the order that `read_quotes` gives them."""
    return _chain().query("(strike >= forward) == (sign > 0)").reset_index(drop=True)


def quotes(noise=0.0, seed=0):
    rows = outer()
    vols = rows.vol + noise * np.random.default_rng(seed).standard_normal(len(rows))
    return jp.Quotes.from_vols(rows.years, rows.strike, vols, MARKET, date=TODAY)


def plain():
    return chain().assign(date=TODAY, spot=SPOT)[["date", "spot", "expiry", "strike", "right", "bid", "ask"]]


def parameters(model):
    return np.concatenate([np.ravel(getattr(x, "values", x)) for x in vars(model).values()])


def assert_is_the_chain(found):
    rows = outer()
    for name, column in {"expiry": rows.years, "strike": rows.strike, "implied_vol": rows.vol}.items():
        np.testing.assert_allclose(getattr(found, name), column, rtol=1e-8, err_msg=name)
    np.testing.assert_allclose(found.forward, rows.forward, rtol=1e-9)
