"""Random markets, models and terms. Levels are placed in deviations, so that every expiry gets hard cases."""

import dataclasses
import math
from typing import Any

import numpy as np

import jaxprice as jp
from experiments.audit.fits import FITTED, fit_of

# The fitted models that stand for each family of corners.
_FITTED_FAMILIES = {
    "heston": ("Heston",),
    "heston_curve": ("Heston-knots",),
    "bates": ("Bates",),
    "double_heston": ("DoubleHeston",),
    "rough": ("RoughHeston",),
    "merton": ("Merton",),
    "kou": ("Kou",),
    "levy": ("Kou", "NIG"),
    "variance_gamma": ("VarianceGamma",),
    "local": ("LocalVol",),
    "svi": ("SVI",),
    "black": ("Heston",),
    "black_curve": ("Heston",),
    "black_slope": ("Heston",),
}


def _mean_variance(model: Any, time: Any) -> Any:
    return model.theta - (model.v0 - model.theta) * np.expm1(-model.kappa * time) / (model.kappa * time)


class Draw:
    """A corner's market, expiry and model. Each method of a model also returns its typical volatility."""

    nearest_barrier = 1e-3  # In deviations.

    def __init__(self, random: np.random.Generator, model: str) -> None:
        self.random = random
        self.expiry = round(self.spread(1, 30 * 365)) / 365
        self.spot = self.spread(1e-3, 1e6)
        self.market = jp.Market(self.spot, random.uniform(-0.02, 0.1), random.uniform(0, 0.05))
        self.right = random.choice(["call", "put"])
        self.model, self.vol = getattr(self, f"_{model}")()
        self.deviation = self.vol * math.sqrt(self.expiry)

    def spread(self, low: float, high: float) -> float:
        return math.exp(self.random.uniform(math.log(low), math.log(high)))

    def _black(self) -> tuple[Any, float]:
        vol = self.spread(0.03, 0.8)
        return jp.BlackScholes(vol), vol

    def _diffusion_and_jumps(self) -> tuple[float, float]:
        return self.spread(0.08, 0.5), self.spread(0.05, min(3.0, 10 / self.expiry))

    def _merton(self) -> tuple[Any, float]:
        vol, intensity = self._diffusion_and_jumps()
        return jp.Merton(vol, intensity, self.random.uniform(-0.2, 0.1), self.spread(0.02, 0.25)), vol

    def _kou(self) -> tuple[Any, float]:
        vol, intensity = self._diffusion_and_jumps()
        return jp.Kou(vol, intensity, self.random.uniform(0.1, 0.7), self.spread(5, 50), self.spread(3, 50)), vol

    def _levy(self) -> tuple[Any, float]:
        kind, vol, down, up = self.random.integers(3), self.spread(0.1, 0.5), self.spread(2, 30), self.spread(4, 40)
        if kind == 0:
            return self._kou()
        if kind == 1:
            return jp.NIG((up + down) / 2, (down - up) / 2, 4 * vol**2 * (up * down) ** 1.5 / (up + down) ** 2), vol
        y = self.random.uniform(0.7, 1.8)
        return jp.CGMY(vol**2 / math.gamma(2 - y) / (down ** (y - 2) + up ** (y - 2)), down, up, y), vol

    def _variance_gamma(self) -> tuple[Any, float]:
        vol = self.spread(0.08, 0.5)
        return jp.VarianceGamma(vol, self.spread(0.02, 1.0), self.random.uniform(-0.3, 0.1)), vol

    def _heston(self) -> tuple[Any, float]:
        v0, kappa, theta = self.spread(0.005, 0.5), self.spread(0.2, 15), self.spread(0.01, 0.4)
        model = jp.Heston(v0, kappa, theta, self.spread(0.05, 2.0), self.random.uniform(-0.9, 0.4))
        return model, math.sqrt(_mean_variance(model, self.expiry))

    def _heston_curve(self) -> tuple[Any, float]:
        (model, vol), times = self._heston(), np.append(0.0, self._times(3))
        steps = {name: getattr(model, name) * 2 ** self.random.uniform(-1, 1, 4) for name in ("theta", "sigma")}
        steps["rho"] = np.clip(model.rho + self.random.uniform(-0.3, 0.3, 4), -0.95, 0.95)
        return dataclasses.replace(model, **{name: jp.PiecewiseConstant(times, x) for name, x in steps.items()}), vol

    def _bates(self) -> tuple[Any, float]:
        (heston, vol), (jumps, _) = self._heston(), self._merton()
        return jp.Bates(*vars(heston).values(), jumps.intensity, jumps.jump_mean, jumps.jump_vol), vol

    def _double_heston(self) -> tuple[Any, float]:
        models, vols = zip(self._heston(), self._heston(), strict=True)
        return jp.DoubleHeston(*np.transpose([list(vars(model).values()) for model in models])), math.hypot(*vols)

    def _rough(self) -> tuple[Any, float]:
        heston, vol = self._heston()
        return jp.RoughHeston(*vars(heston).values(), self.random.uniform(0.02, 0.48)), vol

    def _times(self, count: int) -> np.ndarray:
        """From the first days of the life to its end."""
        return self.expiry * np.sort([self.spread(0.005, 1) for _ in range(count)])

    def _black_curve(self) -> tuple[Any, float]:
        vol = self.spread(0.05, 0.6)
        vols = [vol * self.spread(0.5, 2) for _ in range(3)] + [vol]
        return jp.BlackScholes(jp.PiecewiseConstant(np.append(0.0, self._times(3)), vols)), vol

    def _black_slope(self) -> tuple[Any, float]:
        model, vol = self._black_curve()
        return jp.BlackScholes(jp.PiecewiseLinear(model.vol.times, model.vol.values)), vol

    def _local(self) -> tuple[Any, float]:
        """Three rows, whose wings are from a third to three times as high as their middle."""
        vol, x = self.spread(0.05, min(0.6, 1.5 / math.sqrt(self.expiry))), np.linspace(-6, 6, 49)
        skews, smiles = self.random.uniform(-0.8, 0.3, (3, 1)), self.random.uniform(0, 0.3, (3, 1))
        shape = np.tanh(x / self.spread(0.5, 3))
        vols = vol * np.exp(skews * shape + smiles * shape**2)
        levels = self.spot * np.exp(x * vol * math.sqrt(self.expiry))
        return jp.LocalVol(jp.VolTable(self._times(3), levels, vols, stepped=True)), vol

    def _svi(self) -> tuple[Any, float]:
        """Three slices, which may cross, and may all lie before the expiry or after it."""
        vol, times = self.spread(0.08, 0.6), 4 * self._times(3)
        width = vol * np.sqrt(times)
        shape = self.random.uniform([0.1, -0.9, -0.5, 0.1], [0.5, 0.4, 0.5, 1.5], (3, 4)).T
        return jp.SVI(times, 0.6 * width**2, shape[0] * width, shape[1], shape[2] * width, shape[3] * width), vol

    def add_curves(self) -> None:
        """Rates that step three times. The yield opens with a spike, as one does that absorbs a stale spot."""
        times, market = np.append(0.0, self._times(3)), self.market
        rates, yields = (x + self.random.uniform(-0.02, 0.02, 4) for x in (market.rate, market.dividend))
        yields[0] += np.clip(self.random.uniform(-1e-3, 1e-3) / times[1], -0.3, 0.3)
        self.market = jp.Market(self.spot, jp.PiecewiseConstant(times, rates), jp.PiecewiseConstant(times, yields))

    def _dividends(self) -> jp.Dividends:
        times = np.sort(self.random.uniform(0, self.expiry, self.random.integers(1, 6)))
        return jp.Dividends(times, np.full(len(times), self.spot * self.spread(0.002, 0.08)))

    def add_dividends(self) -> None:
        self.market = dataclasses.replace(self.market, cash_dividends=self._dividends())

    def _second_asset(self) -> None:
        spots, dividends = [self.spot, self.spot * self.spread(0.5, 1)], [self.market.dividend, 0.01]
        self.market = jp.Market(spots, self.market.rate, dividends)

    def _black_pair(self) -> tuple[Any, float]:
        self._second_asset()
        models, vols = zip(self._black(), self._black(), strict=True)
        return jp.Correlated(models, self.random.uniform(-0.95, 0.95)), max(vols)

    def _heston_pair(self) -> tuple[Any, float]:
        self._second_asset()
        (one, vol), rho = self._heston(), self.random.uniform(-0.9, 0.4)
        correlation = one.rho * rho + self.random.uniform(-0.9, 0.9) * math.sqrt((1 - one.rho**2) * (1 - rho**2))
        variance = one.v0, one.kappa, one.theta, one.sigma
        return jp.MultiHeston(*variance, [1.0, self.spread(0.5, 1.5)], [one.rho, rho], correlation), vol

    def level(self, deviations: float) -> float:
        return self.spot * math.exp(deviations * self.deviation)

    def strike(self, most: float = 1.5) -> float:
        return self.level(self.random.uniform(-most, most))

    def two_dates(self) -> np.ndarray:
        return self.expiry * np.array([self.random.uniform(0.2, 0.8), 1.0])

    def uneven_dates(self) -> np.ndarray:
        """Twelve, with periods that differ up to tenfold. Half of the time, the last is before expiry."""
        ends = np.cumsum([self.spread(1, 10) for _ in range(13)])
        return self.expiry * (ends[:-1] / ends[self.random.choice([-2, -1])])

    def _dates(self, dates: Any) -> Any:
        return dates(self) if callable(dates) else dates

    def european(self, most: float = 4) -> Any:
        return jp.European(self.strike(most), self.expiry, right=self.right)

    def asian(self, average: str, dates: Any) -> Any:
        dates, strike = self._dates(dates), self.strike() if self.random.random() < 0.6 else None
        return jp.Asian(strike, self.expiry, average=average, right=self.right, dates=dates)

    def barrier(self, kind: Any = jp.Barrier, dates: Any = None, **fields: Any) -> Any:
        """Up to three deviations from the spot."""
        fields["dates"] = self._dates(dates)
        side, knock = self.random.choice(["down", "up"]), self.random.choice(["in", "out"])
        level = self.level(self.spread(self.nearest_barrier, 3) * (1 if side == "up" else -1))
        if kind is jp.Barrier:
            fields["rebate"] = self.random.choice([0.0, 0.03]) * self.spot
        return kind(self.strike(), self.expiry, barrier=level, kind=f"{side}-and-{knock}", right=self.right, **fields)

    def double_barrier(self) -> Any:
        lower, upper = (self.level(side * self.spread(0.03, 3)) for side in (-1, 1))
        return jp.DoubleBarrier(self.strike(0.5), self.expiry, lower=lower, upper=upper, right=self.right)

    def touch(self, dates: int | None = None) -> Any:
        sides = [("lower",), ("upper",), ("lower", "upper")][self.random.integers(3)]
        nearest = self.nearest_barrier if len(sides) == 1 else 0.1
        levels = {x: self.level(self.spread(nearest, 3) * (1 if x == "upper" else -1)) for x in sides}
        kind, paid_at = self.random.choice(["one-touch", "no-touch"]), self.random.choice(["hit", "expiry"])
        return jp.Touch(self.expiry, kind=str(kind), paid_at=str(paid_at), dates=dates, **levels)

    def digital(self) -> Any:
        return jp.Digital(self.strike(), self.expiry, right=self.right, pays="asset")

    def fixed_asian(self, dates: Any) -> Any:
        return jp.Asian(self.strike(), self.expiry, average="arithmetic", right=self.right, dates=self._dates(dates))

    def lookback(self, dates: int | None = None) -> Any:
        """With a record from a tenth of a deviation to one beyond the spot."""
        strike = self.strike() if self.random.random() < 0.5 else None
        side = (1 if self.right == "call" else -1) * (-1 if strike is None else 1)
        extreme = self.level(side * self.spread(0.1, 1))
        return jp.Lookback(strike, self.expiry, right=self.right, dates=dates, extreme=extreme)

    def variance_swap(self) -> Any:
        return jp.VarianceSwap(self.vol**2 * self.spread(0.5, 1.5), self.expiry, dates=12)

    def autocallable(self) -> Any:
        call = self.random.uniform(-0.3, 0.5)
        coupon = call - self.spread(0.2, 1.2)
        knock_in, coupon_barrier, call_barrier = np.exp(np.array([coupon - 0.3, coupon, call]) * self.deviation)
        levels = {"knock_in": knock_in, "coupon_barrier": coupon_barrier, "call_barrier": call_barrier}
        flags = {name: bool(self.random.integers(2)) for name in ("memory", "knock_in_on_dates")}
        return jp.Autocallable(self.expiry, dates=6, coupon=2.0, put_strike=1.0, initial=self.spot, **levels, **flags)

    def bermudan(self, dates: Any = None) -> Any:
        strike = self.strike()
        dates = self._dates(dates) if dates else self.two_dates()[:1]
        return jp.Bermudan(strike, self.expiry, right=self.right, dates=dates)

    def american(self) -> Any:
        return jp.American(self.strike(), self.expiry, right=self.right)

    def american_in_the_money(self) -> Any:
        """Its exercise boundary then passes close by at low variances."""
        side = 1 if self.right == "put" else -1
        return jp.American(self.level(side * self.random.uniform(0.3, 1.1)), self.expiry, right=self.right)

    def american_near_exercise(self) -> Any:
        """A put whose spot is within a third of a deviation of where its time value ends, or of where it is least."""
        strikes = self.spot * np.exp(np.linspace(0.0, 4.0, 48) * min(self.deviation, 0.5))
        ladder = jp.valuation(jp.American(strikes, self.expiry, right="put"), self.model, self.market, tol=1e-4)
        time_values = np.asarray(ladder.price) - (strikes - self.spot)
        edge = strikes[np.argmax(time_values < time_values.min() + 1e-5 * self.spot)]
        return jp.American(edge * math.exp(self.random.uniform(-0.33, 0.05) * self.deviation), self.expiry, right="put")

    def basket(self, average: str = "arithmetic") -> Any:
        share, (first, second) = self.random.uniform(0.1, 0.9), self.market.spot
        weights, strike = np.array([share, 1 - share]), self.strike()
        if average == "geometric":
            strike *= (second / first) ** weights[1]
        elif self.random.random() < 0.5:
            weights, strike = np.array([1.0, -1.0]), strike - second
        else:
            strike *= weights @ self.market.spot / first
        return jp.Basket(strike, self.expiry, weights=weights, average=average, right=self.right)


class RealDraw(Draw):
    """A case under a fit to a real chain, with that fit's curves, and an expiry from a week to three years.

    `index` takes the fits in turn. `BlackScholes` has the mean volatilities of the chain's `Heston` fit.
    """

    nearest_barrier = 0.1

    def __init__(self, random: np.random.Generator, model: str, index: int) -> None:
        fits = [(label, name) for name in _FITTED_FAMILIES[model] for label in FITTED[name]]
        self.chain, name = fits[index % len(fits)]
        fit, heston = fit_of(self.chain, name), fit_of(self.chain, "Heston").model
        self.random, self.model, self.market, self.spot = random, fit.model, fit.market, float(fit.market.spot)
        self.expiry, self.right = round(self.spread(7, 3 * 365)) / 365, random.choice(["call", "put"])
        self.vol = math.sqrt(_mean_variance(heston, self.expiry))
        self.deviation = self.vol * math.sqrt(self.expiry)
        if model == "black":
            self.model = jp.BlackScholes(self.vol)
        elif model in ("black_curve", "black_slope"):
            times = np.array([1 / 52, 1 / 12, 0.25, 1.0])
            steps = jp.vol_curve(times, np.sqrt(_mean_variance(heston, times)))
            self.model = jp.BlackScholes(jp.PiecewiseLinear(steps.times, steps.values) if "slope" in model else steps)

    @staticmethod
    def has(model: str) -> bool:
        """No chain fits a model of several assets."""
        return model in _FITTED_FAMILIES

    def add_curves(self) -> None:
        """The fit has its own."""

    def _dividends(self) -> jp.Dividends:
        """Quarterly ones, on top of the fit's yield."""
        times = np.arange(self.random.uniform(0, min(self.expiry, 0.25)), self.expiry, 0.25)
        return jp.Dividends(times, np.full(len(times), self.spot * self.spread(0.002, 0.015)))
