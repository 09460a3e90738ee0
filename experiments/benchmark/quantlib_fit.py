"""QuantLib's Heston calibration. As a script, it fits quotes saved by `save`, and imports nothing else."""

import sys
from typing import Any

import numpy as np
import QuantLib as ql

START = (0.1, 1.0, 0.1, 0.5, -0.5)
_FIELDS = ("expiry", "strike", "implied_vol", "forward", "discount")


def arrays(quotes: Any) -> dict[str, Any]:
    return {"spot": quotes.market.spot, **{name: np.asarray(getattr(quotes, name)) for name in _FIELDS}}


def save(quotes: Any, path: Any) -> None:
    np.savez(path, **arrays(quotes))


class Calibration:
    """The curves and helpers are built once, outside the time."""

    def __init__(self, quotes: Any) -> None:
        today, days = ql.Date(2, 1, 2026), np.round(quotes["expiry"] * 365).astype(int)
        ql.Settings.instance().evaluationDate = today
        self.spot, first = float(quotes["spot"]), np.unique(days, return_index=True)[1]
        dates = [today, *(today + int(day) for day in days[first])]
        self.curves = [
            ql.YieldTermStructureHandle(ql.DiscountCurve(dates, [1.0, *factors[first]], ql.Actual365Fixed()))
            for factors in (quotes["discount"], quotes["discount"] * quotes["forward"] / self.spot)
        ]
        self.helpers = [
            ql.HestonModelHelper(
                ql.Period(int(day), ql.Days),
                ql.NullCalendar(),
                self.spot,
                float(strike),
                ql.QuoteHandle(ql.SimpleQuote(float(vol))),
                *self.curves,
                ql.BlackCalibrationHelper.ImpliedVolError,
            )
            for day, strike, vol in zip(days, quotes["strike"], quotes["implied_vol"], strict=True)
        ]

    def fit(self, order: int, nudge: float = 1.0) -> Any:
        spot = ql.QuoteHandle(ql.SimpleQuote(self.spot))
        model = ql.HestonModel(ql.HestonProcess(*self.curves, spot, START[0] * nudge, *START[1:]))
        engine = ql.AnalyticHestonEngine(model, order)
        for helper in self.helpers:
            helper.setPricingEngine(engine)
        model.calibrate(
            self.helpers, ql.LevenbergMarquardt(1e-8, 1e-8, 1e-8), ql.EndCriteria(400, 40, 1e-8, 1e-8, 1e-8)
        )
        return model


if __name__ == "__main__":
    print(Calibration(dict(np.load(sys.argv[1]))).fit(192).params())
