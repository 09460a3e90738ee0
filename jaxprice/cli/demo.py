"""`jaxprice demo`."""

import datetime
import io
from pathlib import Path
from typing import Annotated

import numpy as np
from typer import Option

import jaxprice
from jaxprice.cli import options, runtime
from jaxprice.cli.fit_report import show_fit
from jaxprice.cli.terminal import awaited, figure, say, show_table
from jaxprice.contracts.barrier import AsianBarrier
from jaxprice.contracts.european import European
from jaxprice.files.chains import read_quotes
from jaxprice.market.market import Market
from jaxprice.market.moments import DAYS_A_YEAR
from jaxprice.models.heston import Heston
from jaxprice.pricing.greeks import greeks
from jaxprice.pricing.price import price
from jaxprice.runtime.atomic import replacing

MODEL, MARKET = Heston(v0=0.04, kappa=2.0, theta=0.06, sigma=0.5, rho=-0.7), Market(100.0, 0.03, 0.01)
OPTION = AsianBarrier(strike=100.0, expiry=1.0, barrier=90.0, kind="down-and-out", dates=3)
_TODAY, _DAYS = datetime.date(2026, 1, 5), np.array([32, 60, 95, 186, 368, 732])
_GREEKS = ("delta", "gamma", "vega", "theta", "rho")


def synthetic_chain() -> str:
    """A chain as CSV: the prices of `MODEL`, with a spread about them, rounded outwards to the cent."""
    days, strike, right = (x.ravel() for x in np.meshgrid(_DAYS, np.arange(70.0, 131, 4), [1, -1], indexing="ij"))
    value = np.asarray(price(European(strike, days / DAYS_A_YEAR, right=right), MODEL, MARKET))
    bid, ask = np.floor(value * 99) / 100, np.ceil(value * 101) / 100
    lines = ["Synthetic quotes from a known model", "date,spot,expiry,strike,right,bid,ask"]
    for at, count in enumerate(days.tolist()):
        terms = f"{_TODAY + datetime.timedelta(count)},{strike[at]:g},{'call' if right[at] > 0 else 'put'}"
        lines.append(f"{_TODAY},{MARKET.spot},{terms},{bid[at]:.2f},{ask[at]:.2f}")
    return "\n".join(lines) + "\n"


def demo(
    save_chain: Annotated[Path | None, Option(help="Keep the synthetic chain as a CSV file.")] = None,
    device: options.Device = None,
) -> None:
    """Calibrate Heston to a synthetic chain, then price an Asian barrier with its Greeks."""
    options.check_outputs([], save_chain)
    with runtime.session(device):
        say(f"These quotes are synthetic, not market data. They come from {MODEL}.")
        say("The first run compiles its code, and later runs reuse it.")
        say()
        chain = awaited("pricing", "the chain", synthetic_chain)
        quotes = awaited("reading", "the quotes", lambda: read_quotes(io.StringIO(chain)))
        fit = awaited("calibrating", "Heston", lambda: jaxprice.calibrate(quotes))
        if save_chain is not None:
            with replacing(save_chain) as stream:
                stream.write(chain)
        show_fit(fit, quotes)
        say()
        say(
            f"Under that fit: a {OPTION.kind} call on the geometric average of {OPTION.dates} fixings in "
            f"{OPTION.expiry:g} year, with strike {OPTION.strike:g} and barrier {OPTION.barrier:g}."
        )
        say()
        found = awaited("pricing", "an Asian barrier", lambda: greeks(OPTION, fit.model, fit.market, which=_GREEKS))
        show_table(["AsianBarrier", "value"], [(x, figure(float(getattr(found, x)), 6)) for x in ("price", *_GREEKS)])
