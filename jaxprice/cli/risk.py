"""`jaxprice risk`."""

import itertools
from pathlib import Path
from typing import Annotated

import numpy as np
from typer import Argument, Exit, Option

from jaxprice.books.clocks import clocks_of
from jaxprice.books.quote_risk import QuoteRisk, quote_risk
from jaxprice.cli import options, runtime
from jaxprice.cli.chain_flags import ChainFlags
from jaxprice.cli.fit_flags import FitFlags
from jaxprice.cli.fit_report import expiry_label, outcome_of
from jaxprice.cli.flags import with_groups
from jaxprice.cli.terminal import complain, figure, print_json, say, show_table, working
from jaxprice.files.books import read_on_clocks
from jaxprice.files.sheet import Dialect

_MOST_COLUMNS = 8
_POINT = 0.01


@with_groups
def risk(
    file: Annotated[Path, Argument(help="A table of trades, as for price.")],
    *,
    chain: Annotated[Path, Option(metavar="FILE", help="The option chain to fit, and to take the risk by.")],
    out: Annotated[Path | None, Option(help="Write the risk by each quote, as CSV, xlsx or Parquet.")] = None,
    plot: Annotated[Path | None, Option(help="Draw a heat map, as PNG, SVG or PDF.")] = None,
    as_json: options.Json = False,
    tol: options.Tol = None,
    calendar: options.Calendar = None,
    book_column: options.Columns = None,
    fitting: FitFlags,
    reading: ChainFlags,
    imports: options.Imports = None,
    device: options.Device = None,
) -> None:
    """Give a book's derivative by each quoted volatility. The exit status is 1 for a bad fit or a bad trade."""
    options.check_outputs([file, chain, *reading.files(), *options.files_among(fitting.start)], out, plot)
    options.check_picture(plot)
    with runtime.session(device):
        first, arguments = fitting.arguments()
        quotes = reading.read(chain)
        fit = fitting.fitted(quotes, first, arguments)
        dialect = Dialect(reading.encoding, reading.decimal, reading.day_first)
        book = read_on_clocks(file, clocks_of({"": fit}, None), dialect, calendar, options.headers(book_column))
        with working("pricing") as progress:
            found = quote_risk(book, fit, quotes, tol=tol, progress=progress, **arguments)
    for note in (*quotes.notes, *book.notes):
        complain(f"note: {note}")
    expiries, strikes, sums = _summed(found)
    dates = [expiry_label(expiry, quotes) for expiry in expiries.tolist()]
    if out is not None:
        found.save(out)
    if plot is not None:
        from jaxprice.cli.plots import plot_risk

        plot_risk(_POINT * sums, dates, strikes, f"{file.name} under {type(fit.model).__name__}", plot)
    if as_json:
        columns = {name: x.tolist() for name, x in found._columns().items()}
        print_json(
            {"ok": found.ok and fit.ok, "value": found.value, "total": found.total, **columns, "faults": found.faults}
        )
    else:
        say(
            f"Change from a value of {figure(found.value, 10)} for a rise of one volatility point, by expiry and strike"
        )
        say()
        table = _POINT * np.vstack([sums, sums.sum(0)])
        rows = [
            [label, *(figure(x, 5) if x else "" for x in (*row, row.sum()))]
            for label, row in zip([*dates, "total"], table, strict=True)
        ]
        show_table(["Expiry", *strikes, "total"], rows)
        say()
        say(f"{type(fit.model).__name__}: {outcome_of(fit)}")
        for path in filter(None, (out, plot)):
            say(f"Wrote {path}")
    for fault in found.faults[:20]:
        complain(f"error: {fault}")
    raise Exit(0 if found.ok and fit.ok else 1)


def _summed(found: QuoteRisk) -> tuple[np.ndarray, list[str], np.ndarray]:
    """The expiries, labels for runs of strikes with about equally many quotes, and the vega in each pair of those."""
    (expiries, row), strikes = np.unique(found.expiry, return_inverse=True), np.unique(found.strike)
    quantiles = np.quantile(found.strike, np.arange(_MOST_COLUMNS) / _MOST_COLUMNS, method="lower")
    starts = strikes if len(strikes) <= _MOST_COLUMNS else np.unique(quantiles)
    sums = np.zeros((len(expiries), len(starts)))
    np.add.at(sums, (row, np.searchsorted(starts, found.strike, side="right") - 1), found.vega)
    runs = [(start, strikes[strikes < after][-1]) for start, after in itertools.pairwise([*starts, np.inf])]
    return expiries, [f"{start:.6g}" + f"-{end:.6g}" * bool(end > start) for start, end in runs], sums
