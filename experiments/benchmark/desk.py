"""A desk's book and its fit, made up from a seed.

    python -m experiments.benchmark.desk FOLDER [--trades 100] [--seed 0] [--fit FILE]

writes book.csv and fit.json, and the same a day later as book_next_day.csv and fit_next_day.json.
"""

import argparse
import csv
import dataclasses
import datetime
from pathlib import Path

import numpy as np

import jaxprice as jp

Trade = dict[str, object]

# The share of each kind of trade, in percent.
MIX = {"European": 50, "Digital": 10, "daily": 12, "continuous": 8, "Asian": 6, "AsianBarrier": 2, "American": 12}
KINDS = ("down-and-out", "down-and-in", "up-and-out", "up-and-in")
_COLUMNS = ("id", "contract", "quantity", "strike", "expiry", "right", "barrier", "kind", "dates", "average")
_DAYS = 20, 548
_PIECES = 50


def made_up_fit() -> jp.Fit:
    """Like a fit to an equity index: far from the Feller condition, with a jagged dividend curve of fifty pieces."""
    random = np.random.default_rng(0)
    days = np.concatenate([[0], np.arange(2, 38, 1.5).round(), np.geomspace(41, 1750, _PIECES - 25).round()])
    # Forwards implied from quotes have noise of their own, which a short piece magnifies.
    noise = random.normal(0, 1, _PIECES) * (0.003 + 0.04 / np.diff(days, append=2000))
    rate = jp.PiecewiseConstant(days / 365, 0.04 + random.normal(0, 0.0007, _PIECES))
    market = jp.Market(6500.0, rate, jp.PiecewiseConstant(days / 365, 0.011 + noise))
    model, stderr = jp.Heston(0.07, 6.5, 0.055, 1.6, -0.83), jp.Heston(0.0, 0.0, 0.0, 0.0, 0.0)
    return jp.Fit(model, market, np.zeros(1), 0.0, True, 0, stderr, datetime.date(2026, 3, 16))


def moved(fit: jp.Fit) -> jp.Fit:
    """The fit of the next day, with the spot and every parameter moved by a percent or two."""
    changes = {
        field.name: value * (1.02 if turn % 2 else 0.99)
        for turn, field in enumerate(dataclasses.fields(fit.model))
        if isinstance(value := getattr(fit.model, field.name), float)
    }
    if isinstance(table := getattr(fit.model, "vol", None), jp.VolTable):  # Its first expiry has passed, too.
        kept = slice(len(table.times) > 1, None)
        changes["vol"] = dataclasses.replace(table, times=table.times[kept], vols=table.vols[kept] * 1.02)
    return dataclasses.replace(
        fit,
        model=dataclasses.replace(fit.model, **changes),
        market=dataclasses.replace(fit.market, spot=fit.market.spot * 1.004),
        date=fit.date and fit.date + datetime.timedelta(1),
    )


def draw_book(count: int, spot: float, seed: int = 0, mix: dict[str, int] = MIX) -> list[Trade]:
    """Trades that each have their own expiry, strike and schedule."""
    random = np.random.default_rng(seed)
    ends = np.round(np.cumsum([0, *mix.values()]) * count / sum(mix.values())).astype(int)
    counts = zip(mix, np.diff(ends), strict=True)
    return [_draw(name, number, spot, random) for name, many in counts for number in range(many)]


def _draw(name: str, number: int, spot: float, random: np.random.Generator) -> Trade:
    expiry = int(random.integers(*_DAYS)) / 365
    spread = 0.2 * expiry**0.5
    trade: Trade = {
        "id": f"{name}-{number}",
        "contract": "Barrier" if name in ("daily", "continuous") else name,
        "quantity": int(random.integers(1, 50) * random.choice([-1, 1])),
        "strike": round(spot * np.exp(spread * random.uniform(-1, 1)), 2),
        "expiry": expiry,
        "right": random.choice(["call", "put"]),
    }
    if name in ("daily", "continuous", "AsianBarrier"):
        trade["kind"] = kind = KINDS[number % 4]
        trade["barrier"] = round(spot * np.exp(spread * random.uniform(0.5, 1.3) * (1 if "up" in kind else -1)), 2)
    if name == "daily":
        trade["dates"] = round(expiry * 252)
    if name in ("Asian", "AsianBarrier"):
        trade["dates"] = max(round(expiry * (12 if number % 2 else 52)), 2)
    if name == "Asian":
        trade["average"] = "arithmetic"
    return trade


def write_book(path: Path, trades: list[Trade]) -> None:
    with path.open("w", newline="") as stream:
        writer = csv.DictWriter(stream, list(dict.fromkeys([*_COLUMNS, *trades[0]])))
        writer.writeheader()
        writer.writerows(trades)


def write_next_day(book: Path, target: Path) -> None:
    """Every expiry, in years, is a day nearer, and a barrier with a count of dates has one date fewer."""
    with book.open(newline="") as stream:
        trades = list(csv.DictReader(stream))
    for trade in trades:
        trade["expiry"] = max(round(float(trade["expiry"]) * 365) - 1, 1) / 365
        if trade["contract"] == "Barrier" and trade.get("dates", "").isdecimal():
            trade["dates"] = max(int(trade["dates"]) - 1, 1)
    write_book(target, trades)


def main() -> None:
    parser = argparse.ArgumentParser(description="Write a made-up book and fit, for today and for the next day.")
    parser.add_argument("folder", type=Path)
    parser.add_argument("--trades", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--fit", type=Path, help="a saved fit to draw the trades about, in place of the made-up one")
    given = parser.parse_args()
    fit = jp.load_fit(given.fit) if given.fit else made_up_fit()
    given.folder.mkdir(parents=True, exist_ok=True)
    fit.save(given.folder / "fit.json")
    moved(fit).save(given.folder / "fit_next_day.json")
    write_book(given.folder / "book.csv", draw_book(given.trades, fit.market.spot, given.seed))
    write_next_day(given.folder / "book.csv", given.folder / "book_next_day.csv")


if __name__ == "__main__":
    main()
