"""The flags that say which model is fitted, and how."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from typer import Option

import jaxprice
from jaxprice.calibration.fit import Fit
from jaxprice.cli import options
from jaxprice.cli.chain_flags import years
from jaxprice.cli.terminal import awaited
from jaxprice.files.catalogue import class_named
from jaxprice.files.saved_fits import load_fit
from jaxprice.files.table import key
from jaxprice.models.base import Model
from jaxprice.quotes.quotes import Quotes

_OPTIMIZERS = ("lm", "lbfgs", "adam")
# A name for Heston with this many periods, chosen from the chain.
_TERM_STRUCTURE, _USUAL_KNOTS = ("piecewiseheston", "termheston", "hestontermstructure"), 4


@dataclass(frozen=True)
class FitFlags:
    model: Annotated[str | None, Option(metavar="NAME", help="heston (default), bates, svi, local-vol and so on.")] = (
        None
    )
    knots: Annotated[
        str | None, Option(metavar="N|LIST", help="A term structure: a number of periods, or their ends, as 1m,6m.")
    ] = None
    weights: Annotated[str | None, Option(metavar="spread|vega", help="Weigh the squared residuals.")] = None
    fix: Annotated[list[str] | None, Option(metavar="NAME[=VALUE]", help="Hold a parameter. Repeatable.")] = None
    bound: Annotated[list[str] | None, Option(metavar="NAME=LOW:HIGH", help="Bound a parameter. Repeatable.")] = None
    feller: Annotated[float, Option(metavar="WEIGHT", help="Penalise a failed Feller condition.")] = 0.0
    robust: Annotated[str | None, Option(metavar="VOL", help="Discount residuals beyond this, such as 1%.")] = None
    starts: Annotated[int, Option(metavar="N", help="The number of starting points.")] = 1
    start: Annotated[Path | None, Option(help="A saved fit to start from.")] = None
    optimizer: Annotated[str, Option(metavar="lm|lbfgs|adam", help="The optimiser.")] = "lm"
    max_steps: Annotated[int | None, Option(metavar="N", help="The most steps.")] = None

    def arguments(self) -> tuple[Any, dict[str, Any]]:
        """The model to start from, and the other arguments of `calibrate` that need no quotes."""
        if self.optimizer not in _OPTIMIZERS:
            raise ValueError(f"--optimizer must be one of {', '.join(_OPTIMIZERS)}, but got {self.optimizer!r:.40}")
        has_term_structure = key(self.model or "") in _TERM_STRUCTURE
        first, fixed = _first_model("heston" if has_term_structure else self.model, self.start), {}
        for name, text in options.assignments("--fix", self.fix).items():
            if text is None and isinstance(first, type):
                raise ValueError(f"--fix {name:.40} needs a value, as in {name:.40}=1.5, or a fit to --start from")
            fixed[name] = getattr(first, name, None) if text is None else options.number("--fix", text)
        return first, {
            "optimizer": _optimizer(self.optimizer),
            "weights": self.weights,
            "fixed": fixed,
            "bounds": _bounds(self.bound),
            "feller": self.feller,
            "robust": options.number_if_given("--robust", self.robust),
            "starts": self.starts,
            "max_steps": self.max_steps,
            "knots": _USUAL_KNOTS if has_term_structure else None,
        }

    def fitted(self, quotes: Quotes, first: Any, arguments: dict[str, Any]) -> Fit:
        if self.knots is not None:
            ends = [years("--knots", text, quotes) for text in self.knots.split(",")]
            arguments = {**arguments, "knots": int(self.knots) if self.knots.isdecimal() else ends}
        name = (first if isinstance(first, type) else type(first)).__name__
        return awaited("calibrating", name, lambda: jaxprice.calibrate(quotes, first, **arguments))


def _optimizer(name: str) -> Any:
    import optax

    return {"lm": lambda: None, "lbfgs": optax.lbfgs, "adam": lambda: optax.adam(0.05)}[name]()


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
