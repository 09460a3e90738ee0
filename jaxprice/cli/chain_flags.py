"""The flags that say how a chain is read, and which of its quotes are kept."""

import datetime
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from typer import Option

from jaxprice.cli import options
from jaxprice.cli.terminal import awaited
from jaxprice.files.chains import read_quotes
from jaxprice.files.dates import tenor_years
from jaxprice.market.moments import is_moment
from jaxprice.quotes.quotes import Quotes, clock_of

_Time = Annotated[str | None, Option(metavar="TIME", help="Years, a tenor such as 7d or 3m, or a date.")]
_Moneyness = Annotated[str | None, Option(metavar="K/F", help="Strike over forward, as 0.8 or 80%.")]


@dataclass(frozen=True)
class ChainFlags:
    spot: Annotated[float | None, Option(help="The spot, in place of the file's.")] = None
    date: options.Date = None
    rate: options.Rate = None
    dividend: options.Dividend = None
    dividends: options.CashDividends = None
    exercise: Annotated[str | None, Option(metavar="american|european", help="The default is inferred.")] = None
    settlement: Annotated[
        list[str] | None, Option(metavar="[ROOT=]TIME", help="When options settle, as '09:30 America/New_York'.")
    ] = None
    delta_convention: Annotated[
        str | None, Option(metavar="NAME", help="spot (default), forward, premium-spot or premium-forward.")
    ] = None
    underlying: Annotated[str | None, Option(metavar="NAME", help="A symbol or the start of a name, to select.")] = None
    expiry: Annotated[str | None, Option(metavar="YYYY-MM-DD", help="The expiry, for a file that has none.")] = None
    min_expiry: _Time = None
    max_expiry: _Time = None
    min_moneyness: _Moneyness = None
    max_moneyness: _Moneyness = None
    vol_unit: Annotated[str | None, Option(metavar="percent|decimal", help="The file's volatilities.")] = None
    labels: Annotated[
        str | None, Option(metavar="KIND", help="A matrix's labels: strike, percent, put-delta or call-delta.")
    ] = None
    column: options.Columns = None
    day_first: options.DayFirst = None
    decimal: options.Decimal = None
    encoding: options.Encoding = None
    sheet: options.SheetName = None

    def files(self) -> list[Path]:
        return options.files_among(self.rate, self.dividend, self.dividends)

    def read(self, file: Path) -> Quotes:
        return awaited("reading", "the quotes", lambda: self._selected(self._read(file)))

    def _read(self, file: Path) -> Quotes:
        return read_quotes(
            file,
            spot=self.spot,
            date=options.day("--date", self.date),
            rate=options.rates("--rate", self.rate),
            dividend=options.rates("--dividend", self.dividend),
            cash_dividends=self.dividends,
            underlying=self.underlying,
            expiry=options.day("--expiry", self.expiry),
            exercise=self.exercise,
            settlement=options.settlements(self.settlement),
            delta_convention=self.delta_convention,
            columns=options.headers(self.column),
            labels=self.labels,
            vol_unit=self.vol_unit,
            day_first=self.day_first,
            decimal=self.decimal,
            encoding=self.encoding,
            sheet=self.sheet,
        )

    def _selected(self, quotes: Quotes) -> Quotes:
        return quotes.select(
            min_expiry=years("--min-expiry", self.min_expiry, quotes),
            max_expiry=years("--max-expiry", self.max_expiry, quotes, is_upper=True),
            min_moneyness=options.number_if_given("--min-moneyness", self.min_moneyness),
            max_moneyness=options.number_if_given("--max-moneyness", self.max_moneyness),
        )


def years(flag: str, text: str | None, quotes: Quotes, *, is_upper: bool = False) -> float | None:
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
    return tenor if (tenor := tenor_years(text)) >= 0 else options.number(flag, text)
