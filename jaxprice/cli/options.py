"""Options that commands share, and the small languages of their values."""

import ast
import datetime
import math
import os
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from jaxprice.cli.importing import import_all
from jaxprice.files.catalogue import class_named
from jaxprice.market.moments import as_when
from jaxprice.runtime.pytree import Value

Device = Annotated[str | None, Option(metavar="NAME", help="cpu, gpu or tpu, or one device such as gpu:1.")]
Imports = Annotated[
    list[str] | None,
    Option(
        "--import", metavar="FILE", callback=import_all, help="Run a Python file or module that defines your classes."
    ),
]
Json = Annotated[bool, Option("--json", help="Print JSON, for scripts.")]
Date = Annotated[
    str | None, Option(metavar="YYYY-MM-DD", help="The day that times count from. It may add a time and a zone.")
]
Calendar = Annotated[str | None, Option(metavar="CODE", help="The exchange of schedules such as daily, as XNYS.")]
Columns = Annotated[
    list[str] | None, Option(metavar="NAME=HEADER", help="The file's own header for a column. Repeatable.")
]
CashDividends = Annotated[Path | None, Option(metavar="FILE", help="A table of ex-dates and cash amounts.")]
Fits = Annotated[list[str] | None, Option(metavar="[NAME=]FILE", help="A saved fit, or one for each underlying.")]
Params = Annotated[list[str] | None, Option(metavar="NAME=VALUE", help="A parameter of the model. Repeatable.")]
Vol = Annotated[str | None, Option("--vol", metavar="VOL", help="Use Black-Scholes with this volatility.")]
Spot = Annotated[str | None, Option("--spot", metavar="SPOT", help="The spot, or one for each asset: 100,90.")]
Tol = Annotated[float | None, Option(help="The error allowed, as a fraction of the spot or the notional.")]
Rate = Annotated[
    str | None, Option(metavar="RATE", help="A flat continuous rate, as 0.03 or 3%, or a file of zero rates.")
]
Dividend = Annotated[str | None, Option(metavar="YIELD", help="A flat continuous dividend yield, as 0.01 or 1%.")]
DayFirst = Annotated[bool | None, Option("--day-first/--month-first", help="The order in dates such as 01/02/2026.")]
Decimal = Annotated[str | None, Option(metavar="MARK", help="The file's decimal mark: . or ,")]
Encoding = Annotated[str | None, Option(metavar="NAME", help="The file's code page, such as cp1252 or gbk.")]
SheetName = Annotated[str | None, Option(metavar="NAME", help="The sheet of a workbook.")]
Coordinator = Annotated[str | None, Option(metavar="HOST:PORT", help="Process 0's address, for several processes.")]
Bind = Annotated[str | None, Option(metavar="HOST:PORT", help="Where process 0 listens, if not at --coordinator.")]
Processes = Annotated[int | None, Option(metavar="N", help="The number of processes.")]
ProcessId = Annotated[int | None, Option(metavar="N", help="This process's number, from 0.")]


def number(flag: str, text: str) -> float:
    """A decimal, or percent with its sign."""
    try:
        value = float(text.strip().removesuffix("%")) / (100 if text.strip().endswith("%") else 1)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise ValueError(f"{flag} must be a number such as 0.05 or 5%, but got {text!r:.60}")
    return value


def number_if_given(flag: str, text: str | None) -> float | None:
    return None if text is None else number(flag, text)


def numbers(flag: str, text: str | None) -> Any:
    """None, one number, or a list of those parted by commas."""
    if text is None:
        return None
    values = [number(flag, part) for part in text.split(",")]
    return values if len(values) > 1 else values[0]


def day(flag: str, text: str | None) -> datetime.date | None:
    return as_when(flag, text)


def rates(flag: str, text: str | None) -> Any:
    """As `numbers`, or the path of a table of zero rates."""
    try:
        return numbers(flag, text)
    except ValueError:
        if text is not None and Path(text).expanduser().is_file():
            return Path(text)
        raise ValueError(
            f"{flag} must be a number such as 0.05 or 5%, or a file of zero rates, but got {text!r:.60}"
        ) from None


def files_among(*texts: str | Path | None) -> list[Path]:
    """Those of these flags' values that name files."""
    return [Path(text) for text in texts if text and os.path.isfile(text)]


def headers(texts: list[str] | None) -> dict[str, str | None]:
    """The pairs of --column. A header may hold commas, so each pair has a flag of its own."""
    found: dict[str, str | None] = {}
    for name, sign, header in (text.partition("=") for text in texts or ()):
        if not sign or name.strip() in found:
            raise ValueError(f"--column must be NAME=HEADER, once for each name, but got {name + sign + header!r:.60}")
        found[name.strip()] = header or None
    return found


def settlements(texts: list[str] | None) -> dict[str, str] | None:
    """The entries of --settlement by their root, which is "" for one that serves every option."""
    return {text.rpartition("=")[0]: text.rpartition("=")[2] for text in texts} if texts else None


def assignments(flag: str, texts: list[str] | None) -> dict[str, str | None]:
    """NAME=VALUE pairs, repeated or parted by commas. A bare name has the value None."""
    pairs = [part.partition("=") for text in texts or () for part in text.split(",") if part.strip()]
    found = {name.strip(): value if sign else None for name, sign, value in pairs}
    if len(found) < len(pairs):
        raise ValueError(f"{flag} names a parameter twice")
    return found


def value_of(text: str) -> Any:
    """A value written as in Python, such as `Heston(0.04, 1.5, 0.04, 0.6, rho=-0.7)`. Nothing is evaluated."""

    def built(node: ast.expr) -> Any:
        if isinstance(node, ast.List | ast.Tuple):
            return [built(part) for part in node.elts]
        if not (isinstance(node, ast.Call) and isinstance(node.func, ast.Name)):
            if not isinstance(node.operand if isinstance(node, ast.UnaryOp) else node, ast.Constant):
                raise SyntaxError(f"{ast.unparse(node)} is not a number")
            return float(ast.literal_eval(node))
        cls = class_named(node.func.id, Value, "a name in --model")
        return cls(*map(built, node.args), **{str(word.arg): built(word.value) for word in node.keywords})

    try:
        return built(ast.parse(text.strip(), mode="eval").body)
    except (SyntaxError, TypeError, RecursionError, OverflowError) as error:
        raise ValueError(f"--model must be a name, or a call such as 'BlackScholes(vol=0.2)': {error}") from None


def check_outputs(inputs: list[Path], *outputs: Path | None) -> None:
    """Find a bad output path before the work, and never write over an input."""
    taken = [path.resolve() for path in inputs]
    for path in filter(None, outputs):
        if path.resolve() in taken:
            raise ValueError(f"{path} is already an input or output of this command: choose another name")
        if path.is_dir() or not path.resolve().parent.is_dir():
            raise ValueError(f"{path} cannot be written: {'it is a folder' if path.is_dir() else 'no such folder'}")
        if not os.access(path if path.exists() else path.resolve().parent, os.W_OK):
            raise ValueError(f"{path} cannot be written: permission denied")
        taken.append(path.resolve())


def check_picture(path: Path | None) -> None:
    if path is not None and path.suffix.lower() not in (".png", ".svg", ".pdf", ".jpg", ".jpeg"):
        raise ValueError(f"--plot must end in .png, .svg, .pdf or .jpg, but got {path}")
