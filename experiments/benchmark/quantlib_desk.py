"""The peer for a whole book: `python quantlib_desk.py BOOK FIT OUT`, for a saved Heston fit.

It imports nothing but QuantLib, and gives prices only. Europeans are analytic, and digitals are tight spreads of them.
Americans and barriers use finite differences, and Asians use Sobol paths. QuantLib has no discrete Heston barrier, so
a continuous one is shifted by the correction of Broadie, Glasserman and Kou. Asian barriers get no price.
"""

import csv
import json
import math
import sys
from pathlib import Path

import QuantLib as ql

# Steps in time, and points in the spot and in the variance.
_GRID = 100, 200, 50
_PATHS, _STEPS_A_YEAR = 2**15, 100
_HALF_SPREAD = 1e-4
# -zeta(1/2) / sqrt(2 pi)
_CONTINUITY_CORRECTION = 0.5826
_START = ql.Date(16, ql.March, 2026)

Trade = dict[str, str]


def _date(years: float) -> ql.Date:
    return _START + round(365 * years)


def _term_structure(curve: float | dict) -> ql.YieldTermStructureHandle:
    """A saved rate holds from its time onwards, while QuantLib's holds up to its date."""
    if not isinstance(curve, dict):
        return ql.YieldTermStructureHandle(ql.FlatForward(_START, curve, ql.Actual365Fixed()))
    ends = dict(zip(map(_date, [*curve["times"][1:], 60.0]), curve["values"], strict=True))
    nodes = {_START: curve["values"][0], **ends}
    return ql.YieldTermStructureHandle(ql.ForwardCurve(list(nodes), list(nodes.values()), ql.Actual365Fixed()))


class Pricer:
    """One method for each contract, named for it."""

    def __init__(self, fit: dict) -> None:
        market, heston = fit["market"], fit["model"]
        if heston["type"] != "Heston":
            raise SystemExit(f"this peer prices under Heston only, but the fit is of {heston['type']}")
        self.process = ql.HestonProcess(
            _term_structure(market["rate"]),
            _term_structure(market["dividend"]),
            ql.QuoteHandle(ql.SimpleQuote(market["spot"])),
            *(heston[name] for name in ("v0", "kappa", "theta", "sigma", "rho")),
        )
        self.model = ql.HestonModel(self.process)

    def european(self, trade: Trade, scale: float = 1.0) -> float:
        option = ql.VanillaOption(_payoff(trade, scale), _at_expiry(trade))
        return _npv(option, ql.AnalyticHestonEngine(self.model))

    def digital(self, trade: Trade) -> float:
        below, above = (self.european(trade, 1 + side * _HALF_SPREAD) for side in (-1, 1))
        return abs(below - above) / (2 * _HALF_SPREAD * float(trade["strike"]))

    def american(self, trade: Trade) -> float:
        option = ql.VanillaOption(_payoff(trade), ql.AmericanExercise(_START, _date(float(trade["expiry"]))))
        return _npv(option, ql.FdHestonVanillaEngine(self.model, *_GRID))

    def barrier(self, trade: Trade) -> float:
        side, _, knock = trade["kind"].split("-")
        level, kind = float(trade["barrier"]), ql.Barrier.UpOut if side == "up" else ql.Barrier.DownOut
        if trade.get("dates"):
            deviation = math.sqrt(self.model.theta() * float(trade["expiry"]) / int(trade["dates"]))
            level *= math.exp(_CONTINUITY_CORRECTION * (deviation if side == "up" else -deviation))
        option = ql.BarrierOption(kind, level, 0.0, _payoff(trade), _at_expiry(trade))
        knock_out = _npv(option, ql.FdHestonBarrierEngine(self.model, *_GRID))
        return knock_out if knock == "out" else self.european(trade) - knock_out

    def asian(self, trade: Trade) -> float:
        count = int(trade["dates"])
        fixings = [_date(float(trade["expiry"]) * number / count) for number in range(1, count + 1)]
        terms = fixings, _payoff(trade), _at_expiry(trade)
        engine = ql.MCDiscreteArithmeticAPHestonEngine(
            self.process, "lowdiscrepancy", requiredSamples=_PATHS, timeStepsPerYear=_STEPS_A_YEAR
        )
        return _npv(ql.DiscreteAveragingAsianOption(ql.Average.Arithmetic, 0.0, 0, *terms), engine)


def _payoff(trade: Trade, scale: float = 1.0) -> ql.PlainVanillaPayoff:
    right = ql.Option.Put if trade["right"] == "put" else ql.Option.Call
    return ql.PlainVanillaPayoff(right, scale * float(trade["strike"]))


def _at_expiry(trade: Trade) -> ql.EuropeanExercise:
    return ql.EuropeanExercise(_date(float(trade["expiry"])))


def _npv(option: ql.Instrument, engine: ql.PricingEngine) -> float:
    option.setPricingEngine(engine)
    return option.NPV()


def main() -> None:
    book, fit, out = map(Path, sys.argv[1:])
    ql.Settings.instance().evaluationDate = _START
    pricer = Pricer(json.loads(fit.read_text()))
    with book.open(newline="") as trades, out.open("w", newline="") as prices:
        writer = csv.writer(prices)
        writer.writerow(["id", "price"])
        for trade in csv.DictReader(trades):
            method = getattr(pricer, trade["contract"].lower(), None)
            writer.writerow([trade["id"], method(trade) if method else ""])


if __name__ == "__main__":
    main()
