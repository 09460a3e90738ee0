"""`jaxprice warm`."""

from pathlib import Path
from typing import Annotated

import numpy as np
from typer import Argument, Option

from jaxprice.books.clocks import clocks_of
from jaxprice.books.pricing import price_book
from jaxprice.books.samples import SPOT, sample_book, sample_market, sample_models
from jaxprice.books.scenarios import scenario_risk
from jaxprice.cli import options, runtime
from jaxprice.cli.terminal import complain, print_json, say, working
from jaxprice.cli.valuing import MarketFlags, World, market_of, model_of, world_of
from jaxprice.files.books import read_on_clocks
from jaxprice.files.catalogue import class_named
from jaxprice.files.sheet import Dialect
from jaxprice.models.base import Model
from jaxprice.runtime import store
from jaxprice.runtime.warnings import AccuracyWarning, muted


def warm(
    file: Annotated[Path | None, Argument(help="A book like yours. The default has the usual contracts.")] = None,
    fit: options.Fits = None,
    greeks: Annotated[bool, Option("--greeks", help="Also prepare for price --greeks.")] = False,
    which: Annotated[str | None, Option(metavar="NAMES", help="Also prepare for price --which NAMES.")] = None,
    scenarios: Annotated[bool, Option("--scenarios", help="Also prepare for the default scenarios.")] = False,
    as_json: options.Json = False,
    model: Annotated[
        str | None, Option("--model", metavar="MODEL", help="A name, by default heston, or a call as for price.")
    ] = None,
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
) -> None:
    """Compile programs ahead of time and keep them in the store, so that later runs need not compile."""
    names = greeks if which is None else [name.strip() for name in which.split(",")]
    with runtime.session(device), working("reading") as progress, muted(AccuracyWarning):
        home = _writable_store()
        before = {path for path, _ in store.entries(home)}
        if file is not None and not (fit or spot):
            raise ValueError("a book's strikes need their market: give --fit FILE, or --spot")
        for world in _worlds(fit, model, param, vol, MarketFlags(spot, rate, dividend, dividends, date, day_first)):
            if file is not None:
                dialect = Dialect(encoding, decimal, day_first, sheet)
                book = read_on_clocks(file, world.clocks, dialect, calendar, options.headers(column))
            elif isinstance(world.market, dict) or np.ndim(world.market.spot):
                raise ValueError("the usual contracts are on one asset: give a book, or one fit at a time")
            else:
                book = sample_book(float(world.market.spot))
            priced = price_book(book, *world[:2], tol=tol, progress=progress)
            if names:
                price_book(book, *world[:2], greeks=names, tol=tol, progress=progress)
            if scenarios:
                shifts = {} if _has_volatility(world) else {"vol_shifts": 0.0}
                scenario_risk(book, *world[:2], tol=tol, progress=progress, **shifts)  # type: ignore[arg-type]
            if file is not None and (faults := [x for x in priced.status if x.startswith("error")]):
                complain(f"warning: nothing is prepared for {len(faults):,} trades that have no price. {faults[0]}")
    sizes = {path: status.st_size for path, status in store.entries(home)}
    added, megabytes = len(sizes.keys() - before), round(sum(sizes.values()) / 2**20, 1)
    if before - sizes.keys():
        complain("note: The store is full, and has dropped its oldest programs. JAXPRICE_STORE_MB sets its limit.")
    if as_json:
        print_json({"cache": str(home), "added": added, "programs": len(sizes), "megabytes": megabytes})
    else:
        say(f"Programs added: {added}. The store in {home} now holds {len(sizes)}, in {megabytes} MB.")


def _writable_store() -> Path:
    home = store.location()
    if home is None:
        raise ValueError("the store is switched off, or has no folder: see JAXPRICE_STORE and JAXPRICE_STORE_DIR")
    if not store.is_writable():
        raise ValueError(f"{home} must be a folder that you own, and that you alone can write to")
    return home


def _has_volatility(world: World) -> bool:
    models = world.model.values() if isinstance(world.model, dict) else [world.model]
    return all(model.vol_shifted(0.01) is not None for model in models)


def _worlds(
    fit: list[str] | None, model: str | None, param: list[str] | None, vol: str | None, flags: MarketFlags
) -> list[World]:
    """As for `price`, except that typical values stand in for a model or a market that is not given."""
    if fit:
        return [world_of(fit, model, param, vol, flags)]
    if param or vol or "(" in (model or ""):
        models = [model_of(None, model, param, vol)]
    else:
        models = sample_models(class_named(model or "heston", Model, "--model"))
    clocks = clocks_of({}, options.day("--date", flags.date))
    saved = sample_market() if flags.spot is None and flags.rate is None and flags.dividend is None else None
    stated = flags._replace(dividend="0" if saved and flags.dividends else flags.dividend)
    market = market_of(saved, models[0], stated._replace(spot=flags.spot or str(SPOT)), clocks.get(""))
    return [World(one, market, clocks) for one in models]
