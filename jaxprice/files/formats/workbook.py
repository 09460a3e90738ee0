"""Tables in xlsx workbooks."""

import io
import re
import zipfile
from typing import Any

from jaxprice.files.column import as_text
from jaxprice.files.sheet import Dialect, Sheet, check_size

# openpyxl reads about a hundred thousand cells a second.
MOST_XLSX_CELLS = 5_000_000
_UNCALCULATED = re.compile(rb'<c r="(\w+)"(?![^>]*t="str")[^>]*><f[^>]*>[^<]*</f>(?:<v ?/>|<v></v>)?</c>')
# A percent sign in a number format multiplies by 100, unless it is quoted or escaped. Then 0.25 is shown as 0.25%.
_PRINTED_AS_IT_IS = re.compile(r'"[^"]*"|[\\_*].|\[[^\]]*\]')


def read_workbook(data: bytes, dialect: Dialect, file: str) -> Sheet:
    import openpyxl

    name = dialect.sheet
    try:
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
            check_size(0, 0, content.count(b"<c "), MOST_XLSX_CELLS)
            if found := _UNCALCULATED.search(content):
                raise ValueError(
                    f"cell {found[1].decode()} holds a formula that was never calculated: open the file in a "
                    "spreadsheet and save it"
                )
            rows = _page_rows(book[title])
            if sum(len(row) > 1 for row in rows) > 1:  # Not an empty sheet, or a cover.
                note = f"The sheet {title!r} of {len(titles)} is read. Choose another with --sheet (sheet=)."
                return Sheet(rows, dialect, None, file, [note] * (name is None and len(titles) > 1))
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
            if type(cell.value) in (int, float) and "%" in cell.number_format:
                scales = "%" in _PRINTED_AS_IT_IS.sub("", cell.number_format)
                texts.append(f"{cell.value * (100 if scales else 1):.15g}%")
            else:
                texts.append(as_text(cell.value))
        cells += len(texts)
        while texts and not texts[-1]:
            texts.pop()
        rows.append(texts)
        check_size(len(rows), len(texts), cells, MOST_XLSX_CELLS)
    return rows
