"""The one tolerant reader of tables: text, xlsx and DataFrames all become rows of text."""

import collections
import csv
import datetime
import functools
import io
import os
import re
import sys
import warnings
import zipfile
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from jaxprice.files.source import decode, read_bytes

MOST_ROWS, MOST_COLUMNS, MOST_CELLS = 2_000_000, 1000, 40_000_000
# openpyxl reads about a hundred thousand cells a second.
MOST_XLSX_CELLS = 5_000_000
_DELIMITERS = ",;\t|"
_SAMPLE_LINES = 200
_UNCALCULATED = re.compile(rb'<c r="(\w+)"(?![^>]*t="str")[^>]*><f[^>]*>[^<]*</f>(?:<v ?/>|<v></v>)?</c>')


class Dialect(NamedTuple):
    """How the caller settles what a file leaves ambiguous. None leaves it to the file."""

    encoding: str | None = None
    decimal: str | None = None
    day_first: bool | None = None
    sheet: str | None = None
    vol_unit: str | None = None


@dataclass
class Sheet:
    """Rows of cells, empty ones included, so that `rows[i]` is row `i + 1` in a spreadsheet."""

    rows: list[list[str]]
    dialect: Dialect
    delimiter: str | None = None  # None where numbers were stored as numbers.
    name: str = ""  # Of the file.
    notes: list[str] = field(default_factory=list)

    @functools.cached_property
    def text(self) -> str:
        """Every cell on a line of its own, to search for evidence of how numbers and dates are written."""
        return "\n".join(map("\n".join, self.rows))


def read_sheet(source: Any, dialect: Dialect) -> Sheet:
    if dialect.decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', but got {dialect.decimal!r:.80}")
    pandas = sys.modules.get("pandas")  # Whoever holds a DataFrame has imported it.
    if pandas and isinstance(source, pandas.DataFrame):
        return Sheet(_frame_rows(source), dialect)
    if not isinstance(source, str | os.PathLike) and not hasattr(source, "read"):
        raise ValueError(f"expected a path, an open file or a DataFrame, but got a {type(source).__name__}")
    data = read_bytes(source)
    name = os.path.basename(source if isinstance(source, str | os.PathLike) else str(getattr(source, "name", "")))
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("this is an old or encrypted Excel file: save it as xlsx with no password, or as CSV")
    if data.startswith(b"PK\x03\x04"):
        rows, notes = _xlsx_rows(data, dialect.sheet)
        return Sheet(rows, dialect, None, name, notes)
    text, guessed = decode(data, dialect.encoding)
    if not text.strip():
        raise ValueError("the file is empty")
    declared = re.match(r'"?sep=(.)"?[ ,;]*(?=[\r\n])', text, re.IGNORECASE)
    delimiter = declared[1] if declared else _delimiter(text)
    notes = [f"The file is not clean UTF-8, and is read as {guessed}. Set that with --encoding (encoding=)."]
    rows = _text_rows(text[declared.end() :] if declared else text, delimiter)
    return Sheet(rows, dialect, delimiter, name, notes if guessed else [])


def _check_size(rows: int, columns: int, cells: int, most_cells: int = MOST_CELLS) -> None:
    limits = (rows, MOST_ROWS, "rows"), (columns, MOST_COLUMNS, "columns"), (cells, most_cells, "cells")
    for count, most, what in limits:
        if count > most:
            raise ValueError(f"the table has more than the limit of {most:,} {what}: split it")


def _delimiter(text: str) -> str:
    """The one that cuts most lines into equally many cells, with a header among them."""
    lines = [line for line in re.split("[\r\n]+", text[: 1 << 18], maxsplit=_SAMPLE_LINES) if line.strip()]
    lines = [re.sub('"[^"]*"', "", line) for line in lines[:_SAMPLE_LINES]]

    def score(delimiter: str) -> tuple[float, int]:
        # A comma between digits may be a decimal mark, so it proves nothing by itself.
        counts = [line.count(delimiter) for line in lines]
        usual = collections.Counter(count for count in counts if count).most_common(1)
        if not usual:
            return 0.0, 0
        worded = max(len(re.findall(f"(?<![0-9])[{delimiter}]|[{delimiter}](?![0-9])", line)) for line in lines)
        return sum(map(bool, counts)) * min(worded / usual[0][0], 1.0), usual[0][0]

    scores = {delimiter: score(delimiter) for delimiter in _DELIMITERS}
    best = max(value[0] for value in scores.values())
    return max(_DELIMITERS, key=lambda x: (scores[x][0] >= 0.8 * best, scores[x][1]))


def _text_rows(text: str, delimiter: str) -> list[list[str]]:
    _check_size(max(text.count("\n"), text.count("\r")) - 1, 0, text.count(delimiter))
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    try:
        rows = list(reader)
    except csv.Error as error:
        raise ValueError(f"line {reader.line_num} cannot be read ({error}): is a quotation mark left open?") from None
    if '"' in text and reader.line_num > len(rows):
        for number, row in enumerate(rows, 1):
            # A stray quotation mark swallows the rows after it, which would then be lost without a word.
            if any(
                "\n" in cell and cell.partition("\n")[2].count(delimiter) >= max(len(rows[0]) - 1, 2) for cell in row
            ):
                raise ValueError(f"row {number} has a quotation mark that is left open: close or remove it")
    _check_size(len(rows), max(map(len, rows), default=0), 0)
    return rows


def _cell(value: Any) -> str:
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    if isinstance(value, list | tuple) or getattr(value, "shape", None):
        return f"[{' '.join(map(_cell, value))}]"
    return "" if value is None else str(value)


def _frame_rows(frame: Any) -> list[list[str]]:
    _check_size(len(frame), len(frame.columns), frame.size)
    if any(name is not None for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    elif frame.shape[1] and all(re.match(r"[\d.]", str(label)) for label in frame.columns):
        # Labels that are numbers or tenors make a matrix, whose index is its other axis. Row numbers are not one.
        frame = frame if type(frame.index).__name__ == "RangeIndex" else frame.reset_index(names="")
    columns = []
    for position, label in enumerate(frame.columns):
        column = frame.iloc[:, position]
        cells = map(str if column.dtype.kind in "fiub" else _cell, column.tolist())
        gaps = column.isna().tolist()
        heading = " ".join(map(str, label)) if isinstance(label, tuple) else _cell(label)
        columns.append([heading, *("" if gap else cell for cell, gap in zip(cells, gaps, strict=True))])
    return list(map(list, zip(*columns, strict=True)))


def _xlsx_rows(data: bytes, name: str | None) -> tuple[list[list[str]], list[str]]:
    import openpyxl

    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # About styles and extensions, which are not read.
            archive = zipfile.ZipFile(io.BytesIO(data))
            for member in archive.namelist():
                with archive.open(member) as stream:
                    if b"<!DOCTYPE" in stream.read(4096):
                        raise ValueError("the workbook declares XML entities, which no spreadsheet writes")
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            titles = [page.title for page in book.worksheets if page.sheet_state == "visible"]
            if name is not None and name not in book.sheetnames:
                raise ValueError(f"there is no sheet {name!r:.80}. The sheets are {', '.join(map(repr, titles))}")
            for title in titles if name is None else [name]:
                content = archive.read(book[title]._worksheet_path)
                _check_size(0, 0, content.count(b"<c "), MOST_XLSX_CELLS)
                if found := _UNCALCULATED.search(content):
                    raise ValueError(
                        f"cell {found[1].decode()} holds a formula that was never calculated: open the file in a "
                        "spreadsheet and save it"
                    )
                rows = _page_rows(book[title])
                if sum(len(row) > 1 for row in rows) > 1:  # Not an empty sheet, or a cover.
                    note = f"The sheet {title!r} of {len(titles)} is read. Choose another with --sheet (sheet=)."
                    return rows, [note] * (name is None and len(titles) > 1)
    except (ValueError, MemoryError):
        raise
    except Exception as error:  # openpyxl lets through whatever its parsers raise.
        raise ValueError(f"this is not a readable xlsx file ({error!r:.120}): save it again, or as CSV") from None
    raise ValueError("no sheet of the workbook holds a table")


def _page_rows(page: Any) -> list[list[str]]:
    page.reset_dimensions()  # Some programs write wrong ones, which would cut the table short.
    rows, cells = list[list[str]](), 0
    for row in page.iter_rows():
        texts = []
        for cell in row:
            is_percent = type(cell.value) in (int, float) and "%" in cell.number_format
            texts.append(f"{cell.value * 100:.15g}%" if is_percent else _cell(cell.value))
        cells += len(texts)
        while texts and not texts[-1]:
            texts.pop()
        rows.append(texts)
        _check_size(len(rows), len(texts), cells, MOST_XLSX_CELLS)
    return rows
