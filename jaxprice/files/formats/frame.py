"""Tables in pandas DataFrames."""

import re
from typing import Any

import numpy as np

from jaxprice.files.column import Column, as_text
from jaxprice.files.sheet import Dialect, Sheet, check_size


def read_frame(frame: Any, dialect: Dialect) -> Sheet:
    check_size(len(frame), len(frame.columns), frame.size)
    if any(name is not None for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    elif frame.shape[1] and all(re.match(r"(?i)[\d.]|atm", _heading(label)) for label in frame.columns):
        # Labels that are numbers or tenors make a matrix, whose index is its other axis. Row numbers are not one.
        frame = frame if type(frame.index).__name__ == "RangeIndex" else frame.reset_index(names="")
    columns = [_column(frame.iloc[:, position]) for position in range(frame.shape[1])]
    return Sheet.of_columns(list(map(_heading, frame.columns)), columns, dialect)


def _heading(label: Any) -> str:
    return " ".join(map(str, label)) if isinstance(label, tuple) else as_text(label)


def _column(series: Any) -> Column:
    series = series.infer_objects()
    if series.dtype.kind in "iu" and not series.hasnans:
        return Column(numbers=series.to_numpy(np.int64))
    if series.dtype.kind in "fiu":
        return Column(numbers=series.to_numpy(float, na_value=np.nan))
    if series.dtype.kind == "m":  # A span of time is a tenor.
        return Column([f"{x!r}d" if x == x else "" for x in (series.dt.total_seconds() / 86400).tolist()])
    if series.dtype == object:  # Its values may be lists, or be equal and yet differ, as 1 and True do.
        gaps = series.isna().tolist()
        return Column(["" if gap else as_text(value) for value, gap in zip(series.tolist(), gaps, strict=True)])
    places, values = series.factorize()
    texts = list(map(as_text, values.tolist()))
    return Column([*texts, ""], places % (len(texts) + 1)) if (places < 0).any() else Column(texts, places)
