"""Random markets, models and terms. Levels are placed in deviations, so that every expiry gets hard cases."""

import math
from typing import Any

import numpy as np

import jaxprice as jp


class Draw:
    """One case's market, expiry and model."""

    def __init__(self, random: np.random.Generator, model: str) -> None:
        self.random = random
        self.expiry = round(self.spread(1, 30 * 365)) / 365
        self.market = jp.Market(self.spread(1e-3, 1e6), random.uniform(-0.02, 0.1), random.uniform(0, 0.05))
        self.right = random.choice(["call", "put"])
        self.model, self.vol = getattr(self, f"_{model}")()
        self.deviation = self.vol * math.sqrt(self.expiry)

    def spread(self, low: float, high: float) -> float:
        return math.exp(self.random.uniform(math.log(low), math.log(high)))

    def _black(self) -> tuple[Any, float]:
        vol = self.spread(0.03, 0.8)
        return jp.BlackScholes(vol), vol

    def _merton(self) -> tuple[Any, float]:
        vol, intensity = self.spread(0.08, 0.5), self.spread(0.05, min(3.0, 10 / self.expiry))
        mean, deviation = self.random.uniform(-0.2, 0.1), self.spread(0.02, 0.25)
        return jp.Merton(vol, intensity, mean, deviation), vol

    def _heston(self) -> tuple[Any, float]:
        v0, kappa, theta = self.spread(0.005, 0.5), self.spread(0.2, 15), self.spread(0.01, 0.4)
        model = jp.Heston(v0, kappa, theta, self.spread(0.05, 2.0), self.random.uniform(-0.9, 0.4))
        return model, math.sqrt(theta - (v0 - theta) * math.expm1(-kappa * self.expiry) / (kappa * self.expiry))

    def level(self, deviations: float) -> float:
        return self.market.spot * math.exp(deviations * self.deviation)

    def strike(self, most: float = 1.5) -> float:
        return self.level(self.random.uniform(-most, most))

    def barrier(self, kind: Any = jp.Barrier, **fields: Any) -> Any:
        """From a thousandth of a deviation away from the spot, to three."""
        side, knock = self.random.choice(["down", "up"]), self.random.choice(["in", "out"])
        level = self.level(self.spread(1e-3, 3) * (1 if side == "up" else -1))
        if kind is jp.Barrier:
            fields["rebate"] = self.random.choice([0.0, 0.03]) * self.market.spot
        return kind(self.strike(), self.expiry, barrier=level, kind=f"{side}-and-{knock}", right=self.right, **fields)

    def two_dates(self) -> np.ndarray:
        return self.expiry * np.array([self.random.uniform(0.2, 0.8), 1.0])
