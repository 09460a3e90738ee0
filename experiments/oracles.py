"""Slow, simple prices that share no code with the package. The tests and the audit check against them.

Each takes the package's own values, with plain numbers in their fields.
"""

import math

import numpy as np
import QuantLib as ql
from scipy.special import ndtr, roots_legendre
from scipy.stats import poisson

import jaxprice as jp

TODAY = ql.Date(2, 1, 2026)
_NODES, _WEIGHTS = roots_legendre(16)


def panels(edges):
    """Gauss-Legendre nodes and weights between each pair of edges."""
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (_NODES + 1)).ravel(), (half * _WEIGHTS).ravel()


def black(forward, strike, variance, right):
    deviation = np.sqrt(np.maximum(variance, 1e-300))
    d = np.log(forward / strike) / deviation + deviation / 2
    return right * (forward * ndtr(right * d) - strike * ndtr(right * (d - deviation)))


def heston_transform(z, model, time):
    """E exp(z log(S / forward)), in the textbook form of Albrecher and others (2007)."""
    b = model.kappa - model.rho * model.sigma * z
    d = np.sqrt(b * b - model.sigma**2 * z * (z - 1))
    root = z * (z - 1) / (b + d)
    g, decay = root * model.sigma**2 / (b + d), np.exp(-d * time)
    level = root * time - 2 * np.log1p((g * (1 - decay) / (1 - g)).astype(np.clongdouble)) / model.sigma**2
    return np.exp(model.kappa * model.theta * level.astype(complex) + model.v0 * root * (1 - decay) / (1 - g * decay))


def heston_european(option, model, market):
    """Lewis's integral, on panels that are shorter than any oscillation, out to where the transform is rounding."""
    forward = market.spot * math.exp((market.rate - market.dividend) * option.expiry)
    k, probes = math.log(option.strike / forward), np.geomspace(1, 1e9, 200)
    alive = np.abs(heston_transform(0.5 + 1j * probes, model, option.expiry)) / probes > 1e-15
    end = probes[min(alive.sum(), len(probes) - 1)]
    turning = abs(k) + min((model.v0 + model.kappa * model.theta * option.expiry) / model.sigma, 300 / end)
    u, weights = panels(np.union1d(np.geomspace(0.05, end, 120), np.linspace(0, end, int(end * turning / 6) + 2)))
    integrand = (heston_transform(0.5 + 1j * u, model, option.expiry) * np.exp(-1j * u * k)).real / (u * u + 0.25)
    lesser = math.sqrt(forward * option.strike) / math.pi * (integrand @ weights)
    return math.exp(-market.rate * option.expiry) * ((forward if option.right > 0 else option.strike) - lesser)


def _mixture(model, market, time):
    """A log-return under Black-Scholes or Merton, as weights, means and variances of normals."""
    drift = (market.rate - market.dividend - model.vol**2 / 2) * time
    if isinstance(model, jp.BlackScholes):
        return [(1.0, drift, model.vol**2 * time)]
    count = max(model.intensity * time, 1e-300)
    drift -= count * math.expm1(model.jump_mean + model.jump_vol**2 / 2)
    return [
        (poisson.pmf(n, count), drift + n * model.jump_mean, model.vol**2 * time + n * model.jump_vol**2)
        for n in range(int(poisson.isf(1e-14, count)) + 2)
    ]


def _plain(spot, option, model, market, time):
    parts = _mixture(model, market, time)
    values = (w * black(spot * math.exp(m + v / 2), option.strike, v, option.right) for w, m, v in parts)
    return math.exp(-market.rate * time) * sum(values)


def _kernel(before, after, model, market, time):
    moves = after - before[:, None]
    parts = _mixture(model, market, time)
    return sum(w * np.exp(-((moves - m) ** 2) / (2 * v)) / math.sqrt(2 * math.pi * v) for w, m, v in parts)


def _dates(option):
    return option.expiry * np.arange(1, option.dates + 1) / option.dates if type(option.dates) is int else option.dates


def _span(model, market, time):
    parts = _mixture(model, market, time)
    return max(abs(m) + v + math.sqrt(2 * v * max(math.log(w) + 30, 0)) for w, m, v in parts if w > 0)


def discrete_barrier(option, model, market):
    """By quadrature against the normal mixture of each period. The market's spot may be an array."""
    double = isinstance(option, jp.DoubleBarrier)
    down = not double and option.kind.startswith("down")
    lower, upper = (option.lower, option.upper) if double else (option.barrier, np.inf) if down else (0, option.barrier)
    dates, spots, span = _dates(option), np.atleast_1d(market.spot), _span(model, market, option.expiry)
    periods = np.diff(dates, prepend=0.0)
    low, high = np.log(np.clip([lower, upper], spots.min() * math.exp(-span), spots.max() * math.exp(span)))
    count = int((high - low) / (4 * model.vol * math.sqrt(periods.min()))) + 4
    edges = np.union1d(np.linspace(low, high, count), np.clip(math.log(option.strike), low, high))
    x, weights = panels(edges) if high > low else (np.zeros(1), np.zeros(1))

    knocks_in = option.kind.endswith("in")
    paid = np.exp(-market.rate * (dates if option.rebate_at == "hit" and not knocks_in else option.expiry + 0 * dates))
    # Today's values of the knock-out, and of the chance to be paid the rebate less what a hit on this date pays.
    values = _plain(np.exp(x), option, model, market, option.expiry - dates[-1]) * math.exp(-market.rate * dates[-1])
    values, kernels = np.stack([values, np.full_like(x, -paid[-1])], axis=1), {}
    for n in range(len(dates) - 1, 0, -1):
        if (key := round(periods[n], 12)) not in kernels:
            kernels[key] = _kernel(x, x, model, market, periods[n]) * weights
        values = kernels[key] @ values + [0.0, paid[n] - paid[n - 1]]
    out, hit = (_kernel(np.log(spots), x, model, market, periods[0]) * weights @ values + [0.0, paid[0]]).T
    if knocks_in:
        return _plain(spots, option, model, market, option.expiry) - out + option.rebate * (paid[0] - hit)
    return out + option.rebate * hit


def two_date_asian(option, model, market):
    """An arithmetic average of two dates, the second at expiry: given the first, it is a European."""
    first, spots = _dates(option)[0], np.atleast_1d(market.spot)[:, None]
    span = _span(model, market, first)
    x, weights = panels(np.linspace(-span, span, 400))
    fixed = spots * np.exp(x)
    strike = fixed if option.strike is None else 2 * option.strike - fixed
    rest = jp.European(np.maximum(strike, 1e-100), option.expiry, right=option.right)
    values = _plain(fixed, rest, model, market, option.expiry - first)
    values += (option.right > 0) * np.maximum(-strike, 0) * math.exp(-market.rate * (option.expiry - first))
    return math.exp(-market.rate * first) / 2 * values @ (_kernel(np.zeros(1), x, model, market, first)[0] * weights)


def two_date_bermudan(option, model, market):
    """Exercise on one date before expiry: the larger of the payoff and a European."""
    first, spots = _dates(option)[0], np.atleast_1d(market.spot)
    span = _span(model, market, first)
    edges = np.linspace(math.log(spots.min()) - span, math.log(spots.max()) + span, 600)

    def both(x):
        return option.right * (np.exp(x) - option.strike), _plain(
            np.exp(x), option, model, market, option.expiry - first
        )

    gap = np.subtract(*both(edges))
    crossings = np.flatnonzero(gap[:-1] * gap[1:] < 0)[:4]
    edges = np.union1d(edges, [x for n in crossings for x in np.linspace(edges[n], edges[n + 1], 200)])
    x, weights = panels(edges)
    return (
        math.exp(-market.rate * first)
        * _kernel(np.log(spots), x, model, market, first)
        @ (np.maximum(*both(x)) * weights)
    )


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
    """An American or a continuous single barrier under Black-Scholes. Its expiry must be whole days."""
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
