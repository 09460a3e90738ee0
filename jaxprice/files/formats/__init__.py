"""The one tolerant reader of tables, with a file for each format. The format is recognised by its content."""

import os
import re
import sys
from typing import Any

from jaxprice.files.formats.frame import read_frame
from jaxprice.files.formats.parquet import read_parquet
from jaxprice.files.formats.records import read_json
from jaxprice.files.formats.text import read_text
from jaxprice.files.formats.workbook import read_workbook
from jaxprice.files.sheet import Dialect, Sheet
from jaxprice.files.source import decode, read_named

# A header such as "[QUOTE_DATE],..." also starts with a bracket.
_JSON = re.compile(r'\s*(?:\{\s*["}]|\[\s*[\[{\]"])')


def is_source(source: Any) -> bool:
    """Whether this is a path, an open file or a DataFrame."""
    pandas = sys.modules.get("pandas")  # Whoever holds a DataFrame has imported it.
    return (
        isinstance(source, str | os.PathLike) or bool(pandas and isinstance(source, pandas.DataFrame)) or _open(source)
    )


def _open(source: Any) -> bool:
    return callable(getattr(source, "read", None))


def read_sheet(source: Any, dialect: Dialect) -> Sheet:
    if dialect.decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', but got {dialect.decimal!r:.80}")
    if not is_source(source):
        raise ValueError(f"expected a path, an open file or a DataFrame, but got a {type(source).__name__}")
    if not isinstance(source, str | os.PathLike) and not _open(source):
        return read_frame(source, dialect)
    data, name = read_named(source)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("this is an old or encrypted Excel file: save it as xlsx with no password, or as CSV")
    if data.startswith(b"PK\x03\x04"):
        return read_workbook(data, dialect, name)
    if data.startswith((b"PAR1\x15", b"PAR1\x00")) or (data.startswith(b"PAR1") and data.endswith(b"PAR1")):
        return read_parquet(data, dialect, name)
    text, guessed = decode(data, dialect.encoding)
    del data
    if not text or text.isspace():
        raise ValueError("the file is empty")
    sheet = (read_json if _JSON.match(text) else read_text)(text, dialect, name)
    if guessed:
        sheet.notes.append(
            f"The file is not clean UTF-8, and is read as {guessed}. Set that with --encoding (encoding=)."
        )
    return sheet
