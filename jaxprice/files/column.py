"""`Column`: one column of a table. Numbers that were stored as numbers stay numbers."""

import datetime
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np


def as_text(value: Any) -> str:
    """A stored value as a file of text would have it."""
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    if isinstance(value, list | tuple) or getattr(value, "shape", None):
        return f"[{' '.join(map(as_text, value))}]"
    return "" if value is None or (isinstance(value, float) and value != value) else str(value)


class Column:
    """Either `numbers`, with NaN for a gap, or text: `texts` itself, or with `places`, `texts[places[i]]` in row i."""

    def __init__(
        self, texts: Sequence[str] = (), places: np.ndarray | None = None, *, numbers: np.ndarray | None = None
    ) -> None:
        self._texts, self._places, self.numbers = texts, places, numbers

    @classmethod
    def blank(cls, size: int) -> "Column":
        return cls([""], np.broadcast_to(0, size))

    def __len__(self) -> int:
        return len(next(x for x in (self.numbers, self._places, self._texts) if x is not None))

    def __getitem__(self, row: int) -> str:
        if self.numbers is not None:
            return as_text(self.numbers[row].item())
        return self._texts[row if self._places is None else self._places[row]]

    def taken(self, rows: np.ndarray) -> "Column":
        """The rows at these increasing positions."""
        if len(rows) == len(self):
            return self
        if self.numbers is not None:
            return Column(numbers=self.numbers[rows])
        if self._places is None:
            return Column([self._texts[row] for row in rows.tolist()])
        used, places = np.unique(self._places[rows], return_inverse=True)
        return Column([self._texts[at] for at in used.tolist()], places)

    def texts(self) -> list[str]:
        """Every cell as text."""
        if self.numbers is not None:
            return list(map(as_text if self.numbers.dtype.kind == "f" else str, self.numbers.tolist()))
        if self._places is None or (len(self._texts) == len(self) and (np.diff(self._places) == 1).all()):
            return list(self._texts)
        return list(np.array(self._texts, object)[self._places].tolist())

    @property
    def is_coded(self) -> bool:
        """Whether `distinct` costs nothing."""
        return self._places is not None

    @functools.cached_property
    def distinct(self) -> tuple[Sequence[str], np.ndarray]:
        """The cells with few repeats or none, and which of them each row holds."""
        if self.numbers is not None:
            values, places = np.unique(self.numbers, return_inverse=True)
            return list(map(as_text, values.tolist())), places
        if self._places is not None:
            return self._texts, self._places
        index = {cell: at for at, cell in enumerate(dict.fromkeys(self._texts))}
        return list(index), np.fromiter(map(index.__getitem__, self._texts), int, len(self._texts))

    def mapped(self, function: Callable[[str], Any], dtype: Any = float) -> np.ndarray:
        """`function` of every cell, which is called once for each of `distinct`."""
        cells, places = self.distinct
        return np.array(list(map(function, cells)), dtype)[places]

    def holds(self, test: Callable[[str], Any]) -> np.ndarray:
        """Where a test of text is true. A stored number passes none, and a gap among numbers is an empty text."""
        if self.numbers is not None:
            return np.isnan(self.numbers) & bool(test(""))
        return self.mapped(lambda cell: bool(test(cell)), bool)
