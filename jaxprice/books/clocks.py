"""The clock that a book counts its dates on: its fit's, so that a quoted option gets the price that was fitted."""

from collections.abc import Mapping

from jaxprice.calibration.fit import Fit
from jaxprice.files.books import ANY_UNDERLYING, Clocks
from jaxprice.market.clock import Clock, clock_at
from jaxprice.market.market import Market
from jaxprice.market.moments import When
from jaxprice.quotes.quotes import clock_of
from jaxprice.runtime.pytree import replaced

# A dividend's time less the time gone by is 0 on its own ex-date, but for rounding.
_ROUNDING = 1e-12


def clocks_of(fits: Mapping[str, Fit], now: When | None) -> Clocks:
    """Each fit's clock, moved to `now` if that is given, and one for any underlying that has none."""
    own = {str(name).casefold(): clock for name, fit in fits.items() if (clock := clock_of(fit))}
    if now is None and len({clock.today for clock in own.values()}) > 1:
        raise ValueError("the fits have different dates: say which to count from with --date (date=)")
    clocks = {name: clock.moved_to(now) for name, clock in own.items()}
    return clocks if now is None else {ANY_UNDERLYING: clock_at(now), **clocks}


def market_on(fit: Fit, clock: Clock | None) -> Market:
    """The fit's market. Its curves keep their tenors on another day, but its ex-dates stay where they are."""
    fitted, dividends = clock_of(fit), fit.market.cash_dividends
    if dividends is None or fitted is None or clock is None or clock == fitted:
        return fit.market
    times = dividends.times - fitted.years(clock.now)
    return replaced(fit.market, cash_dividends=replaced(dividends, times=times * (abs(times) > _ROUNDING)))
