"""How time and memory grow, what Greeks cost, and how long a new process takes."""

import tempfile
import time
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxprice as jp
from experiments.benchmark import quantlib_fit
from experiments.benchmark.cases import MARKET, A, heston, knock_out
from experiments.benchmark.fits import APPLE, CRASH, SPX, chain
from experiments.benchmark.processes import process
from experiments.benchmark.race import duration, medians

_HESTON_FLAGS = ["--spot", "100", "--rate", "0.03", "--model", "Heston(0.15, 6, 0.1444, 0.5, -0.7)"]


_PATH_DEPENDENT = {
    "`Barrier`, 12 dates": knock_out(12),
    "`Barrier`, 252 dates": knock_out(252),
    "`Barrier`, continuous": knock_out(None),
    "`AsianBarrier`, 252 dates": knock_out(252, jp.AsianBarrier),
    "Arithmetic `Asian`, 12 dates": jp.Asian(100.0, 1.0, average="arithmetic", dates=12),
    "`American` put": jp.American(100.0, 1.0, right="put"),
    "`Autocallable`, 12 dates": jp.Autocallable(
        3.0, dates=12, coupon=2.0, coupon_barrier=70.0, call_barrier=100.0, knock_in=60.0, put_strike=100.0, memory=True
    ),
}


def first_order_greeks(label: str, nudge: float = 1.0) -> jp.Greeks:
    return jp.greeks(_PATH_DEPENDENT[label], heston(A, nudge), MARKET, which=("delta", "vega", "rho", "model"))


def greeks() -> Iterator[str]:
    yield "| Contract | Price | With first-order Greeks | In prices |\n|---|---|---|---|"
    for label, option in _PATH_DEPENDENT.items():
        first_order_greeks(label)
        (price, _), (both, _) = medians(
            lambda nudge, option=option: jp.price(option, heston(A, nudge), MARKET), partial(first_order_greeks, label)
        )
        yield f"| {label} | {duration(price)} | {duration(both)} | {both / price:.1f} |"
    script = "import jax; jax.config.update('jax_enable_x64', True); from experiments.benchmark.growth import *"
    for label in "`Barrier`, 252 dates", "`AsianBarrier`, 252 dates":
        memory = process("-c", f"{script}; jax.block_until_ready(first_order_greeks({label!r}))").memory
        yield f"\nA process that takes these Greeks of {label}, peaks at {memory}."


def tenfold() -> Iterator[str]:
    def strikes(count: int) -> Any:
        return jp.European(np.linspace(80, 125, count // 10), np.linspace(0.25, 2.5, 10)[:, None])

    yield "| Ten times the work | Smaller | Larger | Growth |\n|---|---|---|---|"
    for label, pair in {
        "10,000 and 100,000 Europeans": (strikes(10_000), strikes(100_000)),
        "A barrier of 100 and 1,000 dates": (knock_out(100), knock_out(1000)),
    }.items():
        calls = [lambda nudge, option=option: jp.price(option, heston(A, nudge), MARKET) for option in pair]
        for call in calls:
            call(1.0)
        (small, _), (large, _) = medians(*calls)
        yield f"| {label} | {duration(small)} | {duration(large)} | {large / small:.1f} |"


def reading() -> Iterator[str]:
    if (path := chain(CRASH)) is None:
        return
    import tracemalloc

    quotes = jp.read_quotes(path)
    jp.calibrate(quotes)
    lines = path.read_text().splitlines(keepends=True)
    with tempfile.TemporaryDirectory() as folder:
        longer = Path(folder) / path.name
        longer.write_text("".join(lines[:3] + lines[3:] * 10))
        calls = (
            lambda _: len(jp.read_quotes(path)),
            lambda _: len(jp.read_quotes(longer)),
            lambda _: jp.calibrate(quotes),
        )
        (read, _), (read_longer, _), (fit, _) = medians(*calls)
        peaks = []
        for call in calls[:2]:
            tracemalloc.start()
            call(1.0)
            peaks.append(tracemalloc.get_traced_memory()[1] / 2**20)
            tracemalloc.stop()
    yield f"| A chain of {len(lines):,} rows | Time | Peak allocation |\n|---|---|---|\n| Fit | {duration(fit)} | |"
    yield f"| Read | {duration(read)} | {peaks[0]:.0f} MB |"
    yield f"| Read, with its rows ten times over | {duration(read_longer)} | {peaks[1]:.0f} MB |"


def start() -> Iterator[str]:
    if (path := chain(SPX)) is None:
        return
    with tempfile.TemporaryDirectory() as folder:
        quantlib_fit.save(jp.read_quotes(path), saved := Path(folder) / "quotes.npz")
        cold, *warm = (
            process("-m", "jaxprice", "calibrate", path, store=Path(folder) / "store").wall for _ in range(4)
        )
        peer = np.median([process(quantlib_fit.__file__, saved).wall for _ in range(3)])
    yield "| The SPX fit in a new process | Time |\n|---|---|"
    yield f"| `jaxprice calibrate`, empty store | {duration(cold)} |"
    yield f"| `jaxprice calibrate`, full store | {duration(float(np.median(warm)))} |"
    yield f"| A QuantLib script at order 192, given clean quotes | {duration(float(peer))} |"


def _book(path: Path, count: int, barriers: bool) -> None:
    random = np.random.default_rng(0)
    strikes, rights = random.uniform(80, 120, count).round(2), random.choice(["call", "put"], count)
    if barriers:
        header, levels = "id,contract,strike,right,expiry,barrier,kind,dates", random.uniform(75, 95, count).round(2)
        terms = (f"Barrier,{k},{r},1,{b},down-and-out,52" for k, r, b in zip(strikes, rights, levels, strict=True))
    else:
        header, expiries = "id,contract,strike,right,expiry", random.integers(7, 1096, count) / 365
        terms = (f"European,{k},{r},{t:.6f}" for k, r, t in zip(strikes, rights, expiries, strict=True))
    path.write_text("\n".join([header, *(f"T{n},{line}" for n, line in enumerate(terms))]))


def books() -> Iterator[str]:
    yield "| `jaxprice price` under Heston, full store | Trades | Time | Peak memory |\n|---|---|---|---|"
    with tempfile.TemporaryDirectory() as folder:
        book, out, store = (Path(folder) / name for name in ("book.csv", "out.csv", "store"))
        for label, full, barriers in ("Europeans", 1_000_000, False), ("Weekly barriers", 10_000, True):
            for warming, count in (True, full // 10), (False, full // 10), (False, full):
                _book(book, count, barriers)
                usage = process("-m", "jaxprice", "price", book, *_HESTON_FLAGS, "--out", out, store=store)
                if not warming:
                    yield f"| {label} | {count:,} | {duration(usage.wall)} | {usage.memory} |"


def formats() -> Iterator[str]:
    yield "| A million Europeans under Heston, full store | Time | CPU time | Peak memory |\n|---|---|---|---|"
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        _book(folder / "book.csv", 1_000_000, barriers=False)
        pd.read_csv(folder / "book.csv").to_parquet(folder / "book.parquet")
        for warming, kind in (True, "Parquet"), (False, "Parquet"), (False, "CSV"):
            book, out = (folder / f"{stem}.{kind.lower()}" for stem in ("book", "out"))
            usage = process("-m", "jaxprice", "price", book, *_HESTON_FLAGS, "--out", out, store=folder / "store")
            if not warming:
                yield f"| {kind} to {kind} | {duration(usage.wall)} | {duration(usage.cpu)} | {usage.memory} |"


def american_chain() -> Iterator[str]:
    if (path := chain(APPLE)) is None:
        return
    dividends = jp.Dividends((76 + 91 * np.arange(8)) / 365, np.full(8, 0.8))
    yield "| Reading 1,398 American options | First call | Time |\n|---|---|---|"
    for label, options in {
        "With a rate": {"rate": 0.02},
        "With a rate and eight cash dividends": {"rate": 0.02, "cash_dividends": dividends},
        "With neither, so that it searches for the rate": {},
    }.items():
        times = []
        for _ in range(4):
            started = time.perf_counter()
            with warnings.catch_warnings(action="ignore", category=jp.CalibrationWarning):
                jp.read_quotes(path, **options)
            times.append(time.perf_counter() - started)
        yield f"| {label} | {duration(times[0])} | {duration(float(np.median(times[1:])))} |"


def schedules() -> Iterator[str]:
    yield "| A year of daily dates under Heston | Even | On New York's calendar | Ratio |\n|---|---|---|---|"
    for label, kind, date in (
        ("`Barrier`", jp.Barrier, "2026-03-02"),
        ("`Barrier`, with times of day", jp.Barrier, "2026-03-02 10:00"),
        ("`AsianBarrier`", jp.AsianBarrier, "2026-03-02"),
    ):
        dates = jp.schedule(date, "2027-03-02", "daily", calendar="XNYS")
        options = [kind(100.0, dates[-1], barrier=90.0, kind="down-and-out", dates=x) for x in (len(dates), dates)]
        calls = [lambda nudge, option=option: jp.price(option, heston(A, nudge), MARKET) for option in options]
        for call in calls:
            call(1.0)
        (even, _), (listed, _) = medians(*calls)
        yield f"| {label} | {duration(even)} | {duration(listed)} | {listed / even:.1f} |"


STUDIES = {
    "greeks": greeks,
    "tenfold": tenfold,
    "schedules": schedules,
    "reading": reading,
    "american-chain": american_chain,
    "start": start,
    "books": books,
    "formats": formats,
}
