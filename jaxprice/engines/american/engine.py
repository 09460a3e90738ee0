"""The boundary's integral equation and the lattice as engines."""

import dataclasses

import numpy as np
from jax import Array

from jaxprice.engines.american.boundary import Put
from jaxprice.engines.american.lattice import price_on_lattice
from jaxprice.engines.american.premium import american
from jaxprice.engines.base import EXTRAPOLATED
from jaxprice.engines.methods import FixedPoint, Lattice, filled
from jaxprice.engines.problem import Problem
from jaxprice.engines.staged import Needs, StagedEngine
from jaxprice.market.curves import Curve, PiecewiseConstant, is_function, with_padded_curves
from jaxprice.market.dividends import padded_dividends
from jaxprice.market.market import today_of
from jaxprice.models.base import Model
from jaxprice.models.black_scholes import BlackScholes
from jaxprice.numerics.platform import on_cpu
from jaxprice.numerics.precision import peek
from jaxprice.runtime.pytree import replaced

# Curves are padded to this many knots, times a power of 4.
_KNOTS = 64
# Below this tol the smallest sizes are seldom enough, so a plain call does not try them.
_TIGHT = 3e-7
# A GPU wants many more lanes than fit in a CPU's cache.
_WIDER_ON_A_GPU = 64


def has_stepped_vol(model: Model) -> bool:
    """Whether a model is `BlackScholes`, with a volatility that is a number or comes in steps."""
    if type(model) is not BlackScholes or is_function(model.vol):
        return False
    return not isinstance(model.vol, Curve) or isinstance(model.vol, PiecewiseConstant)


def _check_size(name: str, size: int | None, least: int, most: int) -> None:
    if size is not None and not least <= size <= most:
        raise ValueError(f"{name} must be from {least} to {most}, but got {size}")


def _widened(lanes: int) -> int:
    return lanes if on_cpu() else lanes * _WIDER_ON_A_GPU


class BoundaryIntegral(StagedEngine[FixedPoint]):
    """Prices an `American` under `BlackScholes` with flat parameters."""

    name = "fixed-point"

    def tol(self, problem: Problem) -> float:
        return EXTRAPOLATED

    def _sized(self, requested: FixedPoint, nodes: int, boundaries: int) -> FixedPoint:
        _check_size("nodes", requested.nodes, 4, 64)
        _check_size("boundaries", requested.boundaries, 1, 2)
        return filled(requested, nodes=nodes, boundaries=boundaries)

    def stages(self, tol: float, requested: FixedPoint) -> list[FixedPoint]:
        sizes = ((8, 1), (16, 1), (16, 2), (32, 2), (64, 2))[tol < _TIGHT :]
        return list(dict.fromkeys(self._sized(requested, *size) for size in sizes))

    def traced_sizes(self, problem: Problem, requested: FixedPoint) -> FixedPoint:
        rates = peek(problem.market.rate), peek(problem.market.dividend)
        # Two boundaries need both rates below 0.
        return self._sized(requested, 24, 1 if any(x is not None and np.all(x >= 0) for x in rates) else 2)

    def smooth_sizes(self, method: FixedPoint) -> FixedPoint:
        return dataclasses.replace(method, nodes=max(method.nodes or 0, 16))

    def suits(self, rows: Problem, method: FixedPoint) -> np.ndarray:
        market = rows.market
        negative = np.maximum(market.rate, market.dividend) < 0
        two = negative & (rows.contract.right * (market.dividend - market.rate) > 0)
        return ~two if method.boundaries == 1 else two | ((method.nodes or 0) > 16)

    def lanes(self, method: FixedPoint) -> int:
        assert method.nodes
        return _widened(128 if method.nodes <= 8 else 32 if method.nodes <= 24 else 8)

    def kernel(self, rows: Problem, needs: Needs, method: FixedPoint) -> tuple[Array, Array]:
        assert method.nodes
        assert method.boundaries
        option, market = rows.contract, rows.market
        terms = Put(option.expiry - today_of(market), market.rate, market.dividend, rows.model.vol)
        return american(market.spot, option.strike, option.right, terms, method.nodes, method.boundaries, needs)


class Trinomial(StagedEngine[Lattice]):
    """Prices an `American` or a `European` under `BlackScholes`, with curves or cash dividends."""

    name = "lattice"

    def tol(self, problem: Problem) -> float:
        return EXTRAPOLATED

    def padded(self, problem: Problem) -> Problem:
        market = with_padded_curves(problem.market, _KNOTS)
        if market.cash_dividends is not None:
            market = replaced(market, cash_dividends=padded_dividends(market.cash_dividends, problem.contract.expiry))
        return replaced(problem, model=with_padded_curves(problem.model, _KNOTS), market=market)

    def _sized(self, requested: Lattice, nodes: int) -> Lattice:
        _check_size("nodes", requested.nodes, 32, 4096)
        return filled(requested, nodes=nodes)

    def stages(self, tol: float, requested: Lattice) -> list[Lattice]:
        sizes = (64, 128, 256, 512, 1024, 2048)[2 * (tol < _TIGHT) :]
        return list(dict.fromkeys(self._sized(requested, nodes) for nodes in sizes))

    def traced_sizes(self, problem: Problem, requested: Lattice) -> Lattice:
        return self._sized(requested, 384)

    def smooth_sizes(self, method: Lattice) -> Lattice:
        return Lattice(nodes=max(method.nodes or 0, 256))

    def lanes(self, method: Lattice) -> int:
        assert method.nodes
        return _widened(16 if method.nodes <= 64 else 8 if method.nodes <= 128 else 1)

    def kernel(self, rows: Problem, needs: Needs, method: Lattice) -> tuple[Array, Array]:
        assert method.nodes
        return price_on_lattice(rows, method.nodes, needs)
