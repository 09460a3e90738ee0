"""Printing. Text from files is shown as text: no markup is read, and control codes are escaped."""

import contextlib
import json
import math
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

from jaxprice.runtime import activity
from jaxprice.runtime.devices import Progress
from jaxprice.runtime.workers import interruptibly

T = TypeVar("T")


def printable(text: str) -> str:
    return text if text.isprintable() else "".join(x if x.isprintable() else repr(x)[1:-1] for x in text)


def _write(text: str, stream: Any) -> None:
    encoding = stream.encoding or "utf-8"
    print(printable(text).encode(encoding, "backslashreplace").decode(encoding), file=stream)


def say(text: str = "") -> None:
    _write(text, sys.stdout)


def complain(text: str) -> None:
    _write(text, sys.stderr)


def show_table(header: Sequence[str], rows: Iterable[Sequence[str]], *, left: Sequence[int] = (0,)) -> None:
    """Plain aligned columns, which never wrap or cut a number, and which `grep` can read."""
    cells = [[printable(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        aligned = (cell.ljust(widths[at]) if at in left else cell.rjust(widths[at]) for at, cell in enumerate(row))
        say("  ".join(aligned).rstrip())


def figure(value: float, digits: int = 8) -> str:
    if math.isnan(value):
        return ""
    return f"{value:.2f}" if 10.0 ** (digits - 2) <= abs(value) < 1e15 else f"{value + 0.0:.{digits}g}"


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _finite(part) for name, part in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(part) for part in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_json(value: Any) -> None:
    """Strict JSON, with null for a number that is not finite."""
    print(json.dumps(_finite(value), indent=2, allow_nan=False))


@contextlib.contextmanager
def working(what: str) -> Iterator[Progress | None]:
    """Show what is compiling and what is running, on a terminal only. Yields a function to report the share done."""
    if not sys.stderr.isatty():
        yield None
        return
    from rich import progress
    from rich.console import Console
    from rich.text import Text

    class Doing(progress.ProgressColumn):
        def render(self, task: progress.Task) -> Text:
            return Text(activity.summary() or ("" if task.total else what), no_wrap=True, overflow="ellipsis")

    columns = progress.BarColumn(bar_width=12), progress.TimeElapsedColumn(), Doing()
    console = Console(stderr=True)
    with progress.Progress(
        *columns, console=console, transient=True, redirect_stdout=False, refresh_per_second=4
    ) as bar:
        task = bar.add_task(what, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)


def awaited(verb: str, subject: str, work: Callable[[], T]) -> T:
    """`work()`, shown on a terminal while it lasts, and open to Ctrl-C even while it compiles."""
    with working(verb):
        return interruptibly(activity.doing(verb, subject)(work))
