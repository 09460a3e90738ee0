"""Random markets, models and terms. Levels are placed in deviations, so that every expiry gets hard cases."""

import math
from typing import Any

import numpy as np

import jaxprice as jp


class Draw:
    """One case's market, expiry and model. Each method of a model also returns its typical volatility."""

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
        return model, math.sqrt(theta - (v0 - theta) * math.expm1(-kappa * self.expiry) / (kappa * self.expiry))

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

    def _dates(self, dates: Any) -> Any:
        return dates(self) if callable(dates) else dates

    def european(self, most: float = 4) -> Any:
        return jp.European(self.strike(most), self.expiry, right=self.right)

    def asian(self, average: str, dates: Any) -> Any:
        dates, strike = self._dates(dates), self.strike() if self.random.random() < 0.6 else None
        return jp.Asian(strike, self.expiry, average=average, right=self.right, dates=dates)

    def barrier(self, kind: Any = jp.Barrier, dates: Any = None, **fields: Any) -> Any:
        """From a thousandth of a deviation away from the spot, to three."""
        fields["dates"] = self._dates(dates)
        side, knock = self.random.choice(["down", "up"]), self.random.choice(["in", "out"])
        level = self.level(self.spread(1e-3, 3) * (1 if side == "up" else -1))
        if kind is jp.Barrier:
            fields["rebate"] = self.random.choice([0.0, 0.03]) * self.spot
        return kind(self.strike(), self.expiry, barrier=level, kind=f"{side}-and-{knock}", right=self.right, **fields)

    def double_barrier(self) -> Any:
        lower, upper = (self.level(side * self.spread(0.03, 3)) for side in (-1, 1))
        return jp.DoubleBarrier(self.strike(0.5), self.expiry, lower=lower, upper=upper, right=self.right)

    def bermudan(self) -> Any:
        return jp.Bermudan(self.strike(), self.expiry, right=self.right, dates=self.two_dates()[:1])

    def american(self) -> Any:
        return jp.American(self.strike(), self.expiry, right=self.right)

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
