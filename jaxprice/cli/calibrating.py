"""`jaxprice calibrate` and `jaxprice compare`."""

import time
import warnings
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from typer import Argument, Exit, Option

from jaxprice.calibration.fit import Fit
from jaxprice.cli import options, runtime
from jaxprice.cli.chain_flags import ChainFlags
from jaxprice.cli.fit_flags import FitFlags
from jaxprice.cli.fit_report import fit_record, share, show_fit
from jaxprice.cli.flags import with_groups
from jaxprice.cli.terminal import complain, print_json, say, show_table

ChainFile = Annotated[Path, Argument(help="An option chain or a volatility matrix, as CSV, xlsx, Parquet or JSON.")]
_COMPARED = ("heston", "bates", "svi", "local-vol")


@with_groups
def calibrate(
    file: ChainFile,
    *,
    out: Annotated[Path | None, Option(help="Save the fit as JSON.")] = None,
    plot: Annotated[Path | None, Option(help="Draw the smiles and residuals, as PNG, SVG or PDF.")] = None,
    as_json: options.Json = False,
    fitting: FitFlags,
    reading: ChainFlags,
    imports: options.Imports = None,
    device: options.Device = None,
) -> None:
    """Fit a model to an option chain. The exit status is 1 if the fit has not converged, or is a bad one."""
    options.check_outputs([file, *reading.files()], out, plot)
    options.check_picture(plot)
    with runtime.session(device):
        first, arguments = fitting.arguments()
        quotes = reading.read(file)
        fit = fitting.fitted(quotes, first, arguments)
        if out is not None:
            fit.save(out)
        if plot is not None:
            from jaxprice.cli.plots import plot_fits

            plot_fits({type(fit.model).__name__: fit}, quotes, file.name, plot)
    if as_json:
        print_json(fit_record(fit, quotes))
    else:
        show_fit(fit, quotes, arguments["fixed"])
        for path in filter(None, (out, plot)):
            say(f"Wrote {path}")
    raise Exit(0 if fit.ok else 1)


@with_groups
def compare(
    file: ChainFile,
    *,
    model: Annotated[
        list[str] | None,
        Option("--model", "--models", metavar="NAMES", help=f"Repeatable. The default is {','.join(_COMPARED)}."),
    ] = None,
    weights: Annotated[str | None, Option(metavar="spread|vega", help="Weigh the squared residuals.")] = None,
    plot: Annotated[Path | None, Option(help="Draw the smiles and residuals, as PNG, SVG or PDF.")] = None,
    as_json: options.Json = False,
    reading: ChainFlags,
    imports: options.Imports = None,
    device: options.Device = None,
) -> None:
    """Fit several models to one chain, and show them side by side. The exit status is 1 if none has a good fit."""
    options.check_outputs([file, *reading.files()], plot)
    options.check_picture(plot)
    names = [name.strip() for text in model or _COMPARED for name in ([text] if "(" in text else text.split(","))]
    with runtime.session(device):
        flags = {name: FitFlags(model=name, weights=weights) for name in names}
        arguments = {name: own.arguments() for name, own in flags.items()}
        quotes, fits, seconds = reading.read(file), {}, {}
        for name, own in flags.items():
            started = time.perf_counter()
            with warnings.catch_warnings(record=True) as caught:
                fits[name] = own.fitted(quotes, *arguments[name])
            seconds[name] = time.perf_counter() - started
            for warning in caught:
                complain(f"warning: {name}: {warning.message}")
        if plot is not None:
            from jaxprice.cli.plots import plot_fits

            plot_fits(fits, quotes, file.name, plot)
    records = [_summary(name, fit, seconds[name]) for name, fit in fits.items()]
    if as_json:
        print_json({"quotes": len(quotes), "notes": list(quotes.notes), "models": records})
    else:
        for note in (*quotes.notes, ""):
            say(note)
        rows = [
            (
                x["model"],
                f"{100 * x['rmse']:.2f}",
                f"{100 * x['worst']:+.2f}",
                share(x["within_spread"]),
                f"{x['seconds']:.1f}",
                "ok" if x["ok"] else "BAD FIT",
            )
            for x in records
        ]
        show_table(["Model", "RMSE", "worst", "within spread", "seconds", ""], rows, left=(0, 5))
        say(f"Errors are in volatility points, over {len(quotes):,} quotes." + f" Wrote {plot}" * (plot is not None))
    raise Exit(0 if any(fit.ok for fit in fits.values()) else 1)


def _summary(name: str, fit: Fit, seconds: float) -> dict[str, Any]:
    worst = float(fit.residuals[np.abs(fit.residuals).argmax()])
    return {
        "model": name,
        "rmse": fit.rmse,
        "worst": worst,
        "within_spread": fit.within_spread,
        "seconds": seconds,
        "ok": fit.ok,
    }
