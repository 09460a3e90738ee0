"""What a case is compared with. A reference gives a price, and if it is given `Moves` the Greeks that it can."""

import contextlib
import dataclasses
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import jaxprice as jp
from experiments import oracles
from experiments.audit.stencils import OFFSETS, Moves, Target, along_spots, differences, with_vol_shift

# A simulated Greek may be this many standard errors off. Chance exceeds that once in 40,000 times.
STANDARD_ERRORS = 5.0
_ROUNDING = 1e-13

Targets = dict[str, Target]


class Reference(NamedTuple):
    name: str
    targets: Callable[[Any, Any, jp.Market, Moves | None], Targets]


def unit_of(option: Any, market: jp.Market) -> float:
    """What `tol` is a fraction of."""
    return float(getattr(option, "unit", np.max(market.spot)))


def _factors(moves: Moves | None) -> np.ndarray:
    return 1 + moves.spot_step * OFFSETS if moves else np.ones(1)


def _shifts(moves: Moves | None) -> np.ndarray:
    return moves.vol_step * OFFSETS if moves and moves.vol else np.zeros(1)


def _middle(values: Any) -> Any:
    return values[len(values) // 2]


def _scaled(market: jp.Market, factors: Any) -> jp.Market:
    return dataclasses.replace(market, spot=np.multiply.outer(factors, market.spot))


def _size(option: Any, market: jp.Market, value: float) -> float:
    return max(unit_of(option, market), getattr(option, "strike", None) or 0, abs(value))


def oracle(name: str, function: Any, accuracy: float, *, scalar: bool = False, flatten: bool = False) -> Reference:
    """`accuracy` is a share of the largest of spot, strike and value. A `scalar` function takes one spot at a time.

    `flatten` is for a contract that depends on the curves only through their integrals to its expiry.
    """

    def targets(option: Any, model: Any, market: jp.Market, moves: Moves | None) -> Targets:
        market, factors = oracles.flattened(market, option.expiry) if flatten else market, _factors(moves)
        by_spot = np.ravel([function(option, model, _scaled(market, x)) for x in (factors if scalar else [factors])])
        value = _middle(by_spot)
        by_vol = [
            np.ravel(function(option, with_vol_shift(model, x), market))[0] if x else value for x in _shifts(moves)
        ]
        size = _size(option, market, value)
        greeks = differences(by_spot, np.array(by_vol), moves, _ROUNDING * size) if moves else {}
        return {"price": Target(value, accuracy * size), **greeks}

    return Reference(name, targets)


def refined(name: str, function: Any, finenesses: tuple[int, int, int], *, takes_shifts: bool = False) -> Reference:
    """Richardson's extrapolation of an oracle of second order. Its error is the change from a coarser extrapolation."""

    def at(option: Any, model: Any, market: jp.Market, moves: Moves | None, fineness: int) -> np.ndarray:
        spots, shifts = market.spot * _factors(moves), _shifts(moves)
        if takes_shifts:
            table = function(option, model, market, spots, shifts, fineness)
        else:
            table = np.array([function(option, with_vol_shift(model, x), market, spots, fineness) for x in shifts])
        return np.append(_middle(table), _middle(table.T))

    def targets(option: Any, model: Any, market: jp.Market, moves: Moves | None) -> Targets:
        runs, count = np.array([at(option, model, market, moves, x) for x in finenesses]), len(_factors(moves))
        limits = runs[1:] + np.diff(runs, axis=0) / 3
        # Two limits may agree by chance, so a share of the last change counts too.
        best, rivals = limits[1], (limits[0], limits[1] + (runs[2] - runs[1]) / 10)
        size = _size(option, market, best[count // 2])

        def read(values: np.ndarray) -> Targets:
            greeks = differences(values[:count], values[count:], moves, _ROUNDING * size) if moves else {}
            return {"price": Target(values[count // 2], 1e-10 * size), **greeks}

        others = [read(rival) for rival in rivals]
        return {
            key: Target(value, doubt + sum(abs(value - other[key].value) for other in others))
            for key, (value, doubt) in read(best).items()
        }

    return Reference(name, targets)


def other_method(name: str, method: Any, tol: float) -> Reference:
    """Differences of another engine's prices. Its error is magnified for Greeks as the allowed error is."""

    def targets(option: Any, model: Any, market: jp.Market, moves: Moves | None) -> Targets:
        ladder, shifts = _scaled(market, _factors(moves)), _shifts(moves)
        shifts = shifts[1:-1] if len(shifts) > 1 else shifts
        if np.shape(getattr(model, "v0", ())) == () and len(shifts) > 1:  # One solve of the grid serves them all.
            found = jp.valuation(option, with_vol_shift(model, shifts[:, None]), ladder, method=method, tol=tol)
            table, errors = np.asarray(found.price), np.asarray(found.error)
        else:
            runs = [jp.valuation(option, with_vol_shift(model, x), ladder, method=method, tol=tol) for x in shifts]
            table, errors = np.array([x.price for x in runs]), np.array([x.error for x in runs])
        value, error = _middle(_middle(table)), _middle(_middle(errors))
        if not error <= 1e-3 * unit_of(option, market) and not isinstance(option, jp.American | jp.Bermudan):
            return SIMULATION.targets(option, model, market, None)  # The case is too hard for this reference.
        if not moves:
            return {"price": Target(value, error)}
        greeks = differences(_middle(table), _middle(table.T), moves, _ROUNDING * _size(option, market, value))
        factors = moves.magnifications()
        doubted = {key: Target(x.value, x.doubt + factors[key] * errors.max()) for key, x in greeks.items()}
        return {"price": Target(value, error), **doubted}

    return Reference(name, targets)


def differentiated(name: str, method: Any, tol: float) -> Reference:
    """Another engine's own Greeks, where a ladder of its prices costs too much. Its error is magnified as above."""

    def targets(option: Any, model: Any, market: jp.Market, moves: Moves | None) -> Targets:
        result = jp.valuation(option, model, market, method=method, tol=tol)
        found = {"price": Target(float(result.price), float(result.error))}
        if not moves:
            return found
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", jp.AccuracyWarning)
            greeks = jp.greeks(option, model, market, method=method, tol=tol, which=("delta", "gamma", "vega"))
        factors = moves.magnifications()
        return found | {
            key: Target(x, factors[key] * found["price"].doubt) for key, x in along_spots(greeks, market).items()
        }

    return Reference(name, targets)


def backed_by(first: Reference, second: Reference, most: float) -> Reference:
    """`first`, unless its error is above the share `most` of the spot. It could then show no fault."""

    def targets(option: Any, model: Any, market: jp.Market, moves: Moves | None) -> Targets:
        is_good = first.targets(option, model, market, None)["price"].doubt <= most * unit_of(option, market)
        return (first if is_good else second).targets(option, model, market, moves)

    return Reference(f"{first.name}, or else {second.name}", targets)


def as_bates(reference: Reference) -> Reference:
    """For `Merton`, which is `Bates` with a variance that stays where it is. The grid prices only the second."""

    def targets(option: Any, model: Any, market: jp.Market, moves: Moves | None) -> Targets:
        variance, jumps = model.vol**2, (model.intensity, model.jump_mean, model.jump_vol)
        return reference.targets(option, jp.Bates(variance, 0.0, variance, 0.0, 0.0, *jumps), market, moves)

    return reference._replace(targets=targets)


def simulated(method: jp.Simulation) -> Reference:
    """Three standard errors would cry wolf once in 200 cases, so the price gets twice its error."""

    def targets(option: Any, model: Any, market: jp.Market, moves: Moves | None) -> Targets:
        result = jp.valuation(option, model, market, method=method)
        found = {"price": Target(float(result.price), 2 * float(result.error))}
        if not moves:
            return found
        greeks = jp.greeks(option, model, market, method=method, tol=0.5, which=("delta", "gamma", "vega"))
        errors, factors = along_spots(greeks.stderr, market), moves.magnifications()
        # The price's error stands for the bias of the steps, magnified by one usual move for each derivative.
        orders = {"delta": factors["delta"] / 30, "gamma": factors["gamma"] / 1e3, "vega": factors.get("vega", 0) / 30}
        for key, value in along_spots(greeks, market).items():
            found[key] = Target(value, STANDARD_ERRORS * errors[key] + orders[key] * found["price"].doubt)
        return found

    return Reference("simulation", targets)


def _quantlib_grid(option: Any, model: Any, market: jp.Market, moves: Moves | None) -> Targets:
    """The error is the change from a third of the grid, and twice what the same grid misses a European by.

    Where they are closer, or where QuantLib's grid leaves out `v0`, the bounds on the worth of early exercise serve.
    """
    european = np.atleast_1d(oracles.heston_european(option, model, market))
    interest, dividends = (-np.expm1(-rate * option.expiry) for rate in (market.rate, market.dividend))
    premium = sum(max(-option.right * flow, 0.0) for flow in (option.strike * interest, -market.spot * dividends))
    found = [(european + premium / 2, np.array([premium / 2 + 1e-12 * max(market.spot, option.strike)]))]
    if premium:
        with contextlib.suppress(RuntimeError):
            cases = (option, 3), (option, 1), (jp.European(option.strike, option.expiry, right=option.right), 3)
            fine, coarse, plain = (np.array([oracles.heston_exercise(x, model, market, size)]) for x, size in cases)
            found.append((fine, np.abs(fine - coarse) + 2 * np.abs(plain - european)))
    return {"price": Target(*(x[0] for x in min(found, key=lambda pair: pair[1][0])))}


def _rough(option: Any, model: Any, market: jp.Market, spots: np.ndarray, fineness: int) -> np.ndarray:
    return oracles.rough_european(option, model, oracles.flattened(market, option.expiry), spots, fineness)


SIMULATION = simulated(jp.Simulation(paths=1 << 13, steps=192))
INTEGRAL = other_method("the integral", jp.Fourier(nodes=640), 1e-8)
QUADRATURE = oracle("quadrature", oracles.discrete_barrier, 1e-10)
QUANTLIB = oracle("QuantLib", oracles.quantlib, 1e-11, scalar=True)
LEWIS = oracle("quadrature", oracles.heston_european, 1e-12, flatten=True)
QUANTLIB_GRID = Reference("QuantLib's grid", _quantlib_grid)
CRANK_NICOLSON = refined("Crank-Nicolson", oracles.crank_nicolson, (1, 2, 4), takes_shifts=True)
CONVOLUTION = refined("convolution", oracles.convolved, (2, 4, 8))
EXTREMES = refined("convolution", oracles.discrete_lookback, (2, 4, 8))
PRODUCT_RULE = refined("product integration", _rough, (1, 2, 4))
