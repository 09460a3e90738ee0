"""`jaxprice calibrate`."""

import datetime
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option

import jaxprice
from jaxprice.calibration.fit import Fit
from jaxprice.cli import options, runtime
from jaxprice.cli.fit_report import fit_record, show_fit
from jaxprice.cli.terminal import awaited, print_json, say
from jaxprice.files.catalogue import class_named
from jaxprice.files.chains import read_quotes
from jaxprice.files.dates import tenor_years
from jaxprice.files.saved_fits import load_fit
from jaxprice.market.moments import is_moment
from jaxprice.models.base import Model
from jaxprice.quotes.quotes import Quotes, clock_of

_OPTIMIZERS = ("lm", "lbfgs", "adam")
_Time = Annotated[str | None, Option(metavar="TIME", help="Years, a tenor such as 7d or 3m, or a date.")]
_Moneyness = Annotated[str | None, Option(metavar="K/F", help="Strike over forward, as 0.8 or 80%.")]


def _optimizer(name: str) -> Any:
    import optax

    return {"lm": lambda: None, "lbfgs": optax.lbfgs, "adam": lambda: optax.adam(0.05)}[name]()


def _years(flag: str, text: str | None, quotes: Quotes, *, is_upper: bool = False) -> float | None:
    if text is None:
        return None
    if text.count("-") >= 2:
        if (clock := clock_of(quotes)) is None:
            raise ValueError(f"{flag} is a date, but the quotes have none to count from: give --date")
        when = options.day(flag, text)
        assert when is not None
        if quotes.moment is not None and not is_moment(when):  # The limit takes in the whole of its day.
            when = datetime.datetime.combine(when, datetime.time.max if is_upper else datetime.time(0, 0, 1))
        return clock.years(when)
    return years if (years := tenor_years(text)) >= 0 else options.number(flag, text)


def _first_model(model: str | None, start: Path | None) -> Any:
    named = model and (options.value_of(model) if "(" in model else class_named(model, Model, "--model"))
    if start is None:
        return named or class_named("heston", Model, "--model")
    saved = load_fit(start).model
    if named and named is not type(saved):
        raise ValueError(f"--start holds a {type(saved).__name__}, which --model contradicts: leave one out")
    return saved


def _bounds(texts: list[str] | None) -> dict[str, Any]:
    bounds = {}
    for name, text in options.assignments("--bound", texts).items():
        if text is None or text.count(":") != 1:
            raise ValueError(
                f"--bound must be NAME=LOWER:UPPER, such as kappa=0.1:10 or kappa=:10, but got {name!r:.40}"
            )
        bounds[name] = tuple(options.number("--bound", end) if end.strip() else None for end in text.split(":"))
    return bounds


def calibrate(
    file: Annotated[Path, Argument(help="An option chain or a volatility matrix, as CSV, xlsx, Parquet or JSON.")],
    model: Annotated[str | None, Option(metavar="NAME", help="heston (default), bates, merton, kou and so on.")] = None,
    out: Annotated[Path | None, Option(help="Save the fit as JSON.")] = None,
    plot: Annotated[Path | None, Option(help="Draw the smiles and residuals, as PNG, SVG or PDF.")] = None,
    as_json: options.Json = False,
    spot: Annotated[float | None, Option(help="The spot, in place of the file's.")] = None,
    date: options.Date = None,
    rate: options.Rate = None,
    dividend: options.Dividend = None,
    dividends: options.CashDividends = None,
    exercise: Annotated[str | None, Option(metavar="american|european", help="The default is inferred.")] = None,
    settlement: Annotated[
        list[str] | None, Option(metavar="[ROOT=]TIME", help="When options settle, as '09:30 America/New_York'.")
    ] = None,
    delta_convention: Annotated[
        str | None, Option(metavar="NAME", help="spot (default), forward, premium-spot or premium-forward.")
    ] = None,
    underlying: Annotated[
        str | None, Option(metavar="NAME", help="A symbol or the start of a name, to select.")
    ] = None,
    expiry: Annotated[str | None, Option(metavar="YYYY-MM-DD", help="The expiry, for a file that has none.")] = None,
    min_expiry: _Time = None,
    max_expiry: _Time = None,
    min_moneyness: _Moneyness = None,
    max_moneyness: _Moneyness = None,
    weights: Annotated[str | None, Option(metavar="spread|vega", help="Weigh the squared residuals.")] = None,
    fix: Annotated[list[str] | None, Option(metavar="NAME[=VALUE]", help="Hold a parameter. Repeatable.")] = None,
    bound: Annotated[list[str] | None, Option(metavar="NAME=LOW:HIGH", help="Bound a parameter. Repeatable.")] = None,
    feller: Annotated[float, Option(metavar="WEIGHT", help="Penalise a failed Feller condition.")] = 0.0,
    robust: Annotated[str | None, Option(metavar="VOL", help="Discount residuals beyond this, such as 1%.")] = None,
    starts: Annotated[int, Option(metavar="N", help="The number of starting points.")] = 1,
    start: Annotated[Path | None, Option(help="A saved fit to start from.")] = None,
    optimizer: Annotated[str, Option(metavar="lm|lbfgs|adam", help="The optimiser.")] = "lm",
    max_steps: Annotated[int | None, Option(metavar="N", help="The most steps.")] = None,
    vol_unit: Annotated[str | None, Option(metavar="percent|decimal", help="The file's volatilities.")] = None,
    labels: Annotated[
        str | None, Option(metavar="KIND", help="A matrix's labels: strike, percent, put-delta or call-delta.")
    ] = None,
    column: options.Columns = None,
    day_first: options.DayFirst = None,
    decimal: options.Decimal = None,
    encoding: options.Encoding = None,
    sheet: options.SheetName = None,
    imports: options.Imports = None,
    device: options.Device = None,
) -> None:
    """Fit a model to an option chain. The exit status is 1 if the fit has not converged, or is a bad one."""
    options.check_outputs([file, *options.files_among(rate, dividend, dividends)], out, plot)
    options.check_picture(plot)
    if optimizer not in _OPTIMIZERS:
        raise ValueError(f"--optimizer must be one of {', '.join(_OPTIMIZERS)}, but got {optimizer!r:.40}")
    with runtime.session(device):
        first, bounds = _first_model(model, start), _bounds(bound)
        fixed = {}
        for name, text in options.assignments("--fix", fix).items():
            if text is None and isinstance(first, type):
                raise ValueError(f"--fix {name:.40} needs a value, as in {name:.40}=1.5, or a fit to --start from")
            fixed[name] = getattr(first, name, None) if text is None else options.number("--fix", text)

        def selected() -> Quotes:
            quotes = read_quotes(
                file,
                spot=spot,
                date=options.day("--date", date),
                rate=options.rates("--rate", rate),
                dividend=options.rates("--dividend", dividend),
                cash_dividends=dividends,
                exercise=exercise,
                settlement=options.settlements(settlement),
                delta_convention=delta_convention,
                columns=options.headers(column),
                labels=labels,
                underlying=underlying,
                expiry=options.day("--expiry", expiry),
                vol_unit=vol_unit,
                day_first=day_first,
                decimal=decimal,
                encoding=encoding,
                sheet=sheet,
            )
            return quotes.select(
                min_expiry=_years("--min-expiry", min_expiry, quotes),
                max_expiry=_years("--max-expiry", max_expiry, quotes, is_upper=True),
                min_moneyness=None if min_moneyness is None else options.number("--min-moneyness", min_moneyness),
                max_moneyness=None if max_moneyness is None else options.number("--max-moneyness", max_moneyness),
            )

        def fitted() -> Fit:
            return jaxprice.calibrate(
                quotes,
                first,
                optimizer=_optimizer(optimizer),
                weights=weights,
                fixed=fixed,
                bounds=bounds,
                feller=feller,
                robust=None if robust is None else options.number("--robust", robust),
                starts=starts,
                max_steps=max_steps,
            )

        quotes = awaited("reading", "the quotes", selected)
        fit = awaited("calibrating", (first if isinstance(first, type) else type(first)).__name__, fitted)
        if out is not None:
            fit.save(out)
        if plot is not None:
            from jaxprice.cli.plots import plot_fit

            plot_fit(fit, quotes, file.name, plot)
    if as_json:
        print_json(fit_record(fit, quotes))
    else:
        show_fit(fit, quotes, fixed)
        for path in filter(None, (out, plot)):
            say(f"Wrote {path}")
    raise Exit(0 if fit.ok else 1)
