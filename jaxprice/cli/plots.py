"""Pictures. This module is imported only when one is asked for."""

import itertools
import math
import warnings
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from jaxprice.books.scenarios import ScenarioRisk
from jaxprice.calibration.fit import Fit
from jaxprice.cli.fit_report import expiry_label
from jaxprice.cli.terminal import printable
from jaxprice.quotes.quotes import Quotes
from jaxprice.runtime.atomic import replacing

_MOST_SMILES, _COLUMNS = 16, 4
_MOST_LABELS = 15
_MARKET, _MODELS = "#1f5f8b", ("#d1495b", "#e69f00", "#009e73", "#7b4fa3", "#555555", "#56b4e9")


def _save(figure: Figure, title: str, path: Path) -> None:
    figure.suptitle(printable(title), parse_math=False)
    with replacing(path, "wb") as stream, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")  # From a file's name in another script.
        figure.savefig(stream, format=path.suffix[1:].lower(), dpi=110)


def _as_text(label: str) -> str:
    return printable(label[:30]).replace("$", r"\$").lstrip("_")


def plot_fits(fits: Mapping[str, Fit], quotes: Quotes, name: str, path: Path) -> None:
    """A smile for each expiry, or for an even choice of them, and below them every residual."""
    expiries = np.unique(quotes.expiry)
    shown = expiries[np.linspace(0, len(expiries) - 1, min(len(expiries), _MOST_SMILES)).round().astype(int)]
    columns = min(len(shown), _COLUMNS)
    rows = math.ceil(len(shown) / columns)
    figure = Figure(figsize=(max(3.2 * columns, 8), 2.3 * rows + 3.4), layout="constrained")
    grid = figure.add_gridspec(rows + 1, columns, height_ratios=[1] * rows + [1.3])
    bid, ask = quotes._band()
    for index, expiry in enumerate(shown):
        own = np.flatnonzero(quotes.expiry == expiry)
        own = own[np.argsort(quotes.strike[own])]
        axes, strike, vol = (
            figure.add_subplot(grid[divmod(index, columns)]),
            quotes.strike[own],
            quotes.implied_vol[own],
        )
        if not np.isnan(ask[own]).all():
            axes.fill_between(
                strike, 100 * bid[own], 100 * ask[own], color=_MARKET, alpha=0.25, lw=0, label="bid to ask"
            )
        axes.plot(strike, 100 * vol, ".", color=_MARKET, markersize=3, label="market")
        for (label, fit), colour in zip(fits.items(), itertools.cycle(_MODELS)):
            style = "-" if len(own) > 1 else "x"
            axes.plot(strike, 100 * (vol + fit.residuals[own]), style, color=colour, lw=1, label=_as_text(label))
        axes.set_title(expiry_label(expiry, quotes), fontsize=9)
        axes.tick_params(labelsize=8)
        axes.locator_params(axis="x", nbins=5)
        if index % columns == 0:
            axes.set_ylabel("implied vol, %", fontsize=8)
        if index + columns >= len(shown):
            axes.set_xlabel("strike", fontsize=8)
        if index == 0:
            axes.legend(fontsize=7, frameon=False)

    axes = figure.add_subplot(grid[rows, :])
    moneyness = quotes.strike / quotes.forward
    for fit, colour in zip(fits.values(), itertools.cycle(_MODELS)):
        if len(fits) > 1:
            axes.scatter(moneyness, 100 * fit.residuals, color=colour, s=4)
        else:
            dots = axes.scatter(moneyness, 100 * fit.residuals, c=quotes.expiry, s=6, norm="log")
            figure.colorbar(dots, ax=axes, label="years to expiry", pad=0.01, format="%g")
    axes.axhline(0, color="black", linewidth=0.6)
    axes.set(xlabel="strike / forward", ylabel="model less market, vol points")
    part = f" ({len(shown)} of {len(expiries)} expiries shown)" * (len(shown) < len(expiries))
    errors = ", ".join(f"{label:.30} {100 * fit.rmse:.2f}" for label, fit in fits.items())
    _save(figure, f"{name}{part}. RMSE in vol points: {errors}", path)


def plot_risk(vega: np.ndarray, expiries: list[str], strikes: list[str], name: str, path: Path) -> None:
    """A heat map of the change in value for a point of volatility, with a row per expiry."""
    figure = Figure(figsize=(11, np.clip(2 + 0.22 * len(expiries), 4, 16)), layout="constrained")
    axes, reach = figure.add_subplot(), float(np.abs(vega).max()) or 1.0
    image = axes.imshow(vega, cmap="RdBu", vmin=-reach, vmax=reach, aspect="auto")
    shown = range(0, len(expiries), math.ceil(len(expiries) / 64))
    axes.set_yticks(shown, [expiries[at] for at in shown], fontsize=8)
    axes.set_xticks(range(len(strikes)), strikes, fontsize=8)
    axes.set(xlabel="strike", ylabel="expiry")
    figure.colorbar(image, label="change in value for a volatility point")
    _save(figure, f"{name}: {vega.sum():,.2f} for a point on every quote", path)


def plot_scenarios(risk: ScenarioRisk, name: str, path: Path) -> None:
    """A heat map of the change in value."""
    pnl = risk.pnl.T
    reach = float(np.abs(pnl).max()) or 1.0
    figure = Figure(
        figsize=(np.clip(2.5 + pnl.shape[1], 7, 16), np.clip(2 + 0.5 * len(pnl), 3, 9)), layout="constrained"
    )
    axes = figure.add_subplot()
    image = axes.imshow(pnl, cmap="RdBu", vmin=-reach, vmax=reach, origin="lower", aspect="auto")
    for axis, shifts, form in ((axes.xaxis, risk.spot_shifts, "{:+.4g}%"), (axes.yaxis, risk.vol_shifts, "{:+.4g}")):
        places = range(0, len(shifts), math.ceil(len(shifts) / _MOST_LABELS))
        axis.set_ticks(places, [form.format(100 * shifts[place]) for place in places])
    if max(pnl.shape) <= _MOST_LABELS:
        digits = max(3 - math.floor(math.log10(reach)), 0)
        for (row, column), value in np.ndenumerate(pnl):
            colour = "white" if abs(value) > 0.6 * reach else "black"
            axes.text(column, row, f"{value:,.{digits}f}", ha="center", va="center", fontsize=8, color=colour)
    axes.set(xlabel="spot shift", ylabel="volatility shift, points")
    figure.colorbar(image, label="change in value")
    left_out = f" ({len(risk.faults):,} trades left out)" * bool(risk.faults)
    _save(figure, f"{name}: change from a value of {risk.base:,.2f}{left_out}", path)
