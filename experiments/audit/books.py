"""Whole books under saved fits, with every trade checked by a second method.

    python -m experiments.audit.books FIT [FIT ...] [--book FILE] [--seed 0] [--greeks]

A trade is wrong if it does not warn, and is further from a reference than the two errors together. Trades that take
milliseconds have two references: another method, and their own at a quarter of the tolerance. With `--greeks`, each
Greek is also compared with differences, at the sizes that priced the trade.
"""

import argparse
import collections
import csv
import dataclasses
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax

import jaxprice as jp
from experiments.audit.carry import later
from experiments.audit.stencils import shifted
from experiments.benchmark.desk import Trade, draw_book

_WORDS = ("right", "kind", "average")
_SIMULATION = jp.Simulation(paths=16384)
# A Greek may be off by this share of itself, plus this share of the spot over the usual size of its move.
_RELATIVE, _ABSOLUTE = 0.01, 2e-4


def contract_of(trade: Trade) -> Any:
    given = {name: x for name, x in trade.items() if x != "" and name not in ("id", "contract", "quantity")}
    fields = {name: str(x) if name in _WORDS else int(x) if name == "dates" else float(x) for name, x in given.items()}
    return getattr(jp, str(trade["contract"]))(**fields)


def references(option: Any, model: Any, market: jp.Market) -> Iterator[jp.Valuation]:
    if isinstance(option, jp.European | jp.Digital):
        yield jp.valuation(option, model, market, method=jp.Fourier(nodes=0))
        return
    discrete = isinstance(option, jp.Barrier | jp.AsianBarrier) and option.dates is not None
    yield jp.valuation(option, model, market, tol=2.5e-7 if discrete else 2.5e-6)
    if isinstance(option, jp.American):
        yield jp.valuation(option, model, market, method=jp.Recursion(modes=4096, terms=20, steps=128))
    else:
        yield jp.valuation(option, model, market, method=_SIMULATION)


def greeks_off(option: Any, model: Any, market: jp.Market, method: Any) -> list[str]:
    """The Greeks that differ from central differences, each with both values."""
    spot, root = float(market.spot), option.expiry**0.5

    def at(spot: float = 0.0, vol: float = 0.0, time: float = 0.0, rate: float = 0.0, dividend: float = 0.0) -> float:
        there = jp.Market(market.spot + spot, shifted(market.rate, rate), shifted(market.dividend, dividend))
        moved = {"v0": (model.v0**0.5 + vol) ** 2} if hasattr(model, "v0") else {"vol": shifted(model.vol, vol)}
        terms = [later(x, time) if time else x for x in (option, dataclasses.replace(model, **moved), there)]
        # The grid chooses its own time steps, and a change in their number must not pass for curvature.
        tight = isinstance(option, jp.American) and isinstance(method, jp.Grid)
        return float(jp.valuation(*terms, method=method, tol=5e-7 if tight else None).price)

    def slope(function: Callable[..., float], name: str, step: float) -> Callable[..., float]:
        def moved(sign: int, others: dict[str, float]) -> float:
            return function(**{**others, name: others.get(name, 0.0) + sign * step})

        return lambda **others: (moved(1, others) - moved(-1, others)) / (2 * step)

    delta, vega = slope(at, "spot", 0.002 * root * spot), slope(at, "vol", 0.005)
    # Each Greek, and a usual move of what it is taken by.
    expected = {
        "delta": (delta, 0.1 * root * spot),
        "gamma": (slope(delta, "spot", 0.002 * root * spot), (0.1 * root * spot) ** 2),
        "vega": (vega, 0.1),
        "theta": (slope(at, "time", 5e-4), option.expiry / 4),
        "rho": (slope(at, "rate", 0.002), 0.05),
        "dividend_rho": (slope(at, "dividend", 0.002), 0.05),
        "vanna": (slope(vega, "spot", 0.002 * root * spot), 0.01 * root * spot),
        "volga": (slope(vega, "vol", 0.005), 0.01),
    }
    greeks, off = jp.greeks(option, model, market, which=tuple(expected)), []
    for name, (difference, move) in expected.items():
        mine, theirs = float(getattr(greeks, name)), difference()
        if not abs(mine - theirs) <= _RELATIVE * abs(theirs) + _ABSOLUTE * spot / move:
            off.append(f"{name} {mine:.5g} against {theirs:.5g}")
    return off


def audit(trades: list[Trade], fit: jp.Fit, *, greeks: bool) -> collections.Counter[str]:
    counts = collections.Counter[str]()
    for trade in trades:
        terms = contract_of(trade), fit.model, fit.market
        found = jp.valuation(*terms)
        others = references(*terms) if found.converged else ()
        wrong = [other for other in others if abs(found.price - other.price) > found.error + other.error]
        verdict = "warned" if not found.converged else "wrong" if wrong else "right"
        off = greeks_off(*terms, found.method) if greeks else []
        counts.update([verdict, *["with a Greek off"] * bool(off)])
        if verdict != "right" or off:
            print(trade, found, *wrong, *off, sep="\n    ", flush=True)
    return counts


def main() -> None:
    parser = argparse.ArgumentParser(description="Check every trade of a book by a second method.")
    parser.add_argument("fits", nargs="+", type=Path)
    parser.add_argument("--book", type=Path, help="a book with expiries in years, in place of a drawn one")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--greeks", action="store_true")
    given = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for path in given.fits:
        fit = jp.load_fit(path)
        rows = given.book and list(csv.DictReader(given.book.read_text().splitlines()))
        counts = audit(rows or draw_book(100, fit.market.spot, given.seed), fit, greeks=given.greeks)
        print(f"{path.name}: {', '.join(f'{count} {verdict}' for verdict, count in counts.items())}", flush=True)


if __name__ == "__main__":
    main()
