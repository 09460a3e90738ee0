"""`jaxprice price` and `jaxprice scenarios`."""

from pathlib import Path
from typing import Annotated, Any

import numpy as np
from typer import Argument, Exit, Option

from jaxprice.books.pricing import OK, PricedBook, price_book
from jaxprice.books.scenarios import SPOT_SHIFTS, VOL_SHIFTS, scenario_risk
from jaxprice.cli import options, runtime
from jaxprice.cli.terminal import complain, figure, print_json, say, show_table, working
from jaxprice.cli.valuing import MarketFlags, World, fit_paths, world_of
from jaxprice.files.books import Book, read_on_clocks
from jaxprice.files.sheet import Dialect

_MOST_LISTED = 20
_BookFile = Annotated[Path, Argument(help="A table of trades: id, contract, quantity and the contract's fields.")]
_Model = Annotated[str | None, Option(metavar="MODEL", help="A name, with --param, or a call: 'Merton(0.2, ...)'.")]
_Out = Annotated[Path | None, Option(help="Write the results, as CSV, xlsx or Parquet.")]


def _read(file: Path, world: World, dialect: Dialect, calendar: str | None, column: list[str] | None) -> Book:
    book = read_on_clocks(file, world.clocks, dialect, calendar, options.headers(column))
    for note in book.notes if runtime.is_first() else ():
        complain(f"note: {note}")
    return book


def _list_problems(problems: list[str]) -> None:
    for problem in problems[:_MOST_LISTED]:
        complain(problem)
    if len(problems) > _MOST_LISTED:
        complain(f"... and {len(problems) - _MOST_LISTED:,} more")


def price(
    file: _BookFile,
    fit: options.Fits = None,
    greeks: Annotated[bool, Option("--greeks", help="Add the Greeks.")] = False,
    which: Annotated[str | None, Option(metavar="NAMES", help="Add only these Greeks, such as delta,vega.")] = None,
    out: _Out = None,
    as_json: options.Json = False,
    model: _Model = None,
    param: options.Params = None,
    vol: options.Vol = None,
    spot: options.Spot = None,
    rate: options.Rate = None,
    dividend: options.Dividend = None,
    dividends: options.CashDividends = None,
    date: options.Date = None,
    calendar: options.Calendar = None,
    tol: options.Tol = None,
    column: options.Columns = None,
    day_first: options.DayFirst = None,
    decimal: options.Decimal = None,
    encoding: options.Encoding = None,
    sheet: options.SheetName = None,
    imports: options.Imports = None,
    device: options.Device = None,
    coordinator: options.Coordinator = None,
    bind: options.Bind = None,
    processes: options.Processes = None,
    process_id: options.ProcessId = None,
) -> None:
    """Price a book of trades. The exit status is 1 if any trade has no price or misses its tolerance."""
    options.check_outputs(
        [file, *fit_paths(fit).values(), *options.files_among(rate, dividend, dividends)], None if process_id else out
    )
    names = greeks if which is None else [name.strip() for name in which.split(",")]
    with (
        runtime.session(device, runtime.Cluster(coordinator, processes, process_id, bind)),
        working("reading") as progress,
    ):
        world = world_of(fit, model, param, vol, MarketFlags(spot, rate, dividend, dividends, date, day_first))
        book = _read(file, world, Dialect(encoding, decimal, day_first, sheet), calendar, column)
        priced = price_book(book, world.model, world.market, greeks=names, tol=tol, progress=progress)
        if out is not None and runtime.is_first():
            priced.save(out)
    if runtime.is_first():
        _show_book(priced, out, as_json)
    raise Exit(0 if priced.ok else 1)


def _show_book(priced: PricedBook, out: Path | None, as_json: bool) -> None:
    """Every trade is printed, unless they have gone to a file."""
    columns, count = priced._columns(), int(np.isfinite(priced.price).sum())
    if as_json:
        record: dict[str, Any] = {"ok": priced.ok, "count": len(priced), "priced": count, "totals": priced.totals}
        if out is None:
            rows = zip(*(x.tolist() if isinstance(x, np.ndarray) else x for x in columns.values()), strict=True)
            record["trades"] = [dict(zip(columns, row, strict=True)) for row in rows]
        print_json(record)
    else:
        if out is None:
            columns["status"] = [status.partition(":")[0] for status in priced.status]
            texts = [
                [figure(x, 2 if name == "error" else 10 if name == "price" else 7) for x in column.tolist()]
                if isinstance(column, np.ndarray)
                else [cell[:60] for cell in column]
                for name, column in columns.items()
            ]
            show_table(list(columns), zip(*texts, strict=True), left=(0, len(columns) - 1))
            say()
        absent = {name for name, column in priced.greeks.items() if np.isnan(column).all()}
        show_table(["Total", "value"], [(x, figure(y, 10)) for x, y in priced.totals.items() if x not in absent])
        say()
        rest = " The totals leave out the rest." * (count < len(priced))
        say(f"Priced {count:,} of {len(priced):,} trades.{rest}" + (f" Wrote {out}" if out else ""))
    if not priced.ok:
        trades = zip(priced.id, priced.status, strict=True)
        _list_problems([f"{status} (id {name:.60})" for name, status in trades if status != OK])


def scenarios(
    file: _BookFile,
    fit: options.Fits = None,
    spot_shifts: Annotated[str | None, Option(metavar="LIST", help="Relative, such as -10%,0,10%.")] = None,
    vol_shifts: Annotated[str | None, Option(metavar="LIST", help="Added to the volatility, such as -5%,0,5%.")] = None,
    out: _Out = None,
    plot: Annotated[Path | None, Option(help="Draw a heat map, as PNG, SVG or PDF.")] = None,
    as_json: options.Json = False,
    model: _Model = None,
    param: options.Params = None,
    vol: options.Vol = None,
    spot: options.Spot = None,
    rate: options.Rate = None,
    dividend: options.Dividend = None,
    dividends: options.CashDividends = None,
    date: options.Date = None,
    calendar: options.Calendar = None,
    tol: options.Tol = None,
    column: options.Columns = None,
    day_first: options.DayFirst = None,
    decimal: options.Decimal = None,
    encoding: options.Encoding = None,
    sheet: options.SheetName = None,
    imports: options.Imports = None,
    device: options.Device = None,
    coordinator: options.Coordinator = None,
    bind: options.Bind = None,
    processes: options.Processes = None,
    process_id: options.ProcessId = None,
) -> None:
    """Revalue a book over a grid of shifts in spot and volatility. The exit status is that of price."""
    options.check_outputs(
        [file, *fit_paths(fit).values(), *options.files_among(rate, dividend, dividends)],
        *(() if process_id else (out, plot)),
    )
    options.check_picture(plot)
    spots = SPOT_SHIFTS if spot_shifts is None else options.numbers("--spot-shifts", spot_shifts)
    vols = VOL_SHIFTS if vol_shifts is None else options.numbers("--vol-shifts", vol_shifts)
    with (
        runtime.session(device, runtime.Cluster(coordinator, processes, process_id, bind)),
        working("reading") as progress,
    ):
        world = world_of(fit, model, param, vol, MarketFlags(spot, rate, dividend, dividends, date, day_first))
        book = _read(file, world, Dialect(encoding, decimal, day_first, sheet), calendar, column)
        risk = scenario_risk(book, *world[:2], spot_shifts=spots, vol_shifts=vols, tol=tol, progress=progress)
    if runtime.is_first():
        if out is not None:
            risk.save(out)
        if plot is not None:
            from jaxprice.cli.plots import plot_scenarios

            plot_scenarios(risk, file.name, plot)
        if as_json:
            fields = {**vars(risk), "pnl": risk.pnl, "ok": risk.ok}
            print_json({name: x.tolist() if isinstance(x, np.ndarray) else x for name, x in fields.items()})
        else:
            count = len(book) - len(risk.faults)
            say(f"Change from a value of {figure(risk.base, 10)}, for {count:,} of {len(book):,} trades")
            say()
            rows = [[f"{100 * x:+.4g}%", *map(figure, row)] for x, row in zip(risk.spot_shifts, risk.pnl, strict=True)]
            show_table(["Spot", *(f"vol {100 * x:+.4g}" for x in risk.vol_shifts)], rows)
            for path in filter(None, (out, plot)):
                say(f"Wrote {path}")
        _list_problems([f"error: {fault}" for fault in risk.faults])
    raise Exit(0 if risk.ok else 1)
