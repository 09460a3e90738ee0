"""The model, market and clock that a command values a book under: from saved fits, from flags, or from both."""

import dataclasses
from pathlib import Path
from typing import Any, NamedTuple

from jaxprice.books.clocks import clocks_of, market_on
from jaxprice.cli import options
from jaxprice.cli.terminal import complain
from jaxprice.files.books import Clocks
from jaxprice.files.catalogue import class_named
from jaxprice.files.market_tables import as_cash_dividends, as_rates
from jaxprice.files.saved_fits import load_fit
from jaxprice.files.sheet import Dialect
from jaxprice.market.clock import Clock
from jaxprice.market.market import Market
from jaxprice.models.base import Model, is_joint
from jaxprice.models.black_scholes import BlackScholes


class World(NamedTuple):
    model: Any
    market: Any
    clocks: Clocks


class MarketFlags(NamedTuple):
    spot: str | None = None
    rate: str | None = None
    dividend: str | None = None
    dividends: Path | None = None
    date: str | None = None
    day_first: bool | None = None


def fit_paths(fits: list[str] | None) -> dict[str, Path]:
    """Each fit's file by the name of its underlying, which is "" for a lone fit."""
    found = {}
    for text in fits or ():
        name, _, path = ("", "", text) if "=" not in text or Path(text).exists() else text.partition("=")
        found[name] = Path(path)
    if fits and len(fits) > 1 and ("" in found or len(found) < len(fits)):
        raise ValueError("several fits each need the name of their underlying, as in --fit SPX=spx.json")
    return found


def model_of(saved: Any, model: str | None, param: list[str] | None, vol: str | None) -> Any:
    values = {
        name: options.number(f"--param {name}", x or "") for name, x in options.assignments("--param", param).items()
    }
    if vol is not None:
        values["vol"] = options.number("--vol", vol)
    if model is not None:
        base = options.value_of(model) if "(" in model else class_named(model, Model, "--model")
    elif vol is not None and (saved is None or "vol" not in saved._dynamic):
        base = BlackScholes
    elif (base := saved) is None:
        raise ValueError("there is no model: give --fit FILE, --vol 0.2, or --model NAME with --param NAME=VALUE")
    cls: Any = base if isinstance(base, type) else type(base)
    if not issubclass(cls, Model):
        raise ValueError(f"--model must be a model, but got a {cls.__name__}")
    required = [field.name for field in dataclasses.fields(cls) if field.default is dataclasses.MISSING]
    missing = [name for name in required if name not in values] if base is cls else []
    if missing or set(values) - set(cls._specs):
        fault = (
            f"{', '.join(missing)} missing" if missing else f"{', '.join(set(values) - set(cls._specs)):.80} unknown"
        )
        raise ValueError(f"{cls.__name__} takes --param NAME=VALUE for {', '.join(cls._specs)}: {fault}")  # type: ignore[attr-defined]
    return cls(**values) if base is cls else dataclasses.replace(base, **values)  # type: ignore[type-var]


def world_of(
    fit: list[str] | None, model: str | None, param: list[str] | None, vol: str | None, flags: MarketFlags
) -> World:
    """Flags override what a fit holds."""
    paths = fit_paths(fit)
    fits = {name: load_fit(path) for name, path in paths.items()}
    for name, one in fits.items():
        for problem in ["It had not converged."] * (not one.converged) + list(one.problems):
            complain(f"warning: the fit in {paths[name]} is a bad one. {problem}")
    clocks = clocks_of(fits, options.day("--date", flags.date))
    markets = {name: market_on(one, clocks.get(name.casefold())) for name, one in fits.items()}
    if set(fits) - {""}:
        if model or param or vol or flags._replace(date=None, day_first=None) != MarketFlags():
            raise ValueError("with a fit for each underlying, leave out the flags of the model and the market")
        return World({name: one.model for name, one in fits.items()}, markets, clocks)
    saved = fits.get("")
    chosen = model_of(saved and saved.model, model, param, vol)
    if saved is None and flags.spot is None:
        raise ValueError("there is no market: give --fit FILE, or --spot with --rate and --dividend")
    if saved is None and flags.rate is None:
        complain("note: The rate is taken as 0. Set it with --rate.")
    return World(chosen, market_of(markets.get(""), chosen, flags, clocks.get("")), clocks)


def market_of(saved: Market | None, model: Model, flags: MarketFlags, clock: Clock | None) -> Market:
    given: dict[str, Any] = {}
    notes: list[str] = []
    dialect = Dialect(day_first=flags.day_first)
    for name in ("spot", "rate", "dividend"):
        if (text := getattr(flags, name)) is None:
            continue
        given[name] = value = (options.numbers if name == "spot" else options.rates)(f"--{name}", text)
        if isinstance(value, list) and (name == "rate" or not is_joint(model)):
            raise ValueError(f"--{name} must be one number with a decimal point, but got {text!r:.60}")
        if isinstance(value, Path):
            given[name] = as_rates(name, value, clock, dialect, notes)
    if flags.dividends is not None:
        given["cash_dividends"] = as_cash_dividends(flags.dividends, clock, dialect, notes)
        if saved is not None and saved.cash_dividends is None and saved.dividend != 0 and flags.dividend is None:
            complain(
                "warning: --dividends are paid on top of the fit's yield. If that came from a chain's forwards, they "
                "count twice: calibrate with --dividends, or also give the borrow as --dividend"
            )
    for note in notes:
        complain(f"note: {note}")
    return Market(**given) if saved is None else dataclasses.replace(saved, **given)
