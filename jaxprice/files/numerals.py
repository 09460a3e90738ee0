"""Numbers as people write them: decimal commas, thousands separators, currency signs and percent."""

import math
import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from jaxprice.files.column import Column
from jaxprice.files.sheet import Sheet

BLANKS = frozenset({"", "-", "--", "—", "–", "na", "n/a", "#n/a", "nan", "none", "null", "<na>", "nat", "."})
_DECORATION = re.compile(r"[\s'’$€£¥₹%\u200b\ufeff]")
# A mark between one to three digits and exactly three more could be either kind.
_EITHER = r"[-+]?[1-9]\d{0,2}[.,]\d{3}"
_VALID = {
    mark: re.compile(
        rf"[-+]?(?:\d*|[1-9]\d{{0,2}}(?:[{other}]\d{{2,3}})*[{other}]\d{{3}})(?:[{mark}]\d*)?(?:[eE][-+]?\d+)?"
    )
    for mark, other in (".,", ",.")
}
_SURE = {
    mark: re.compile(
        rf"^[ $€£]*(?!{_EITHER}[ %€]*$)[-+]?(?:[\d{other} \xa0\u202f']*[{mark}]\d+(?:[eE][-+]?\d+)?"
        rf"|\d{{1,3}}(?:[{other}]\d{{3}}){{2,}})[ \xa0%€]*$",
        re.MULTILINE,
    )
    for mark, other in (".,", ",.")
}


def is_blank(cell: str) -> bool:
    return cell.strip().lower() in BLANKS


def _marks(text: str) -> list[str]:
    return [mark for mark, pattern in _SURE.items() if pattern.search(text)]


def _decimal_mark(text: str, sheet: Sheet) -> str:
    """The decimal mark of a column, whose cells are the lines of `text`."""
    if sheet.dialect.decimal and sheet.delimiter:
        return sheet.dialect.decimal
    if "," not in text and (sheet.delimiter is None or "." not in text):
        return "."
    if "," not in text and _SURE["."].search(text):
        return "."
    marks = _marks(text)
    if len(marks) == 2:
        return max(marks, key=lambda mark: len(_SURE[mark].findall(text)))
    doubtful = None if marks else re.search(rf"^[ $€£]*({_EITHER})[ %€]*$", text, re.MULTILINE)
    if not doubtful:
        return (marks or ["."])[0]
    marks = [sheet.dialect.decimal] if sheet.dialect.decimal else _marks(sheet.text)
    if len(marks) == 1:
        return marks[0]
    if sheet.delimiter == "," or (sheet.delimiter != ";" and not marks and "," not in text):
        return "."
    raise ValueError(
        f"the mark in {doubtful[1]!r} may be a decimal mark or a thousands separator: give --decimal . or "
        "--decimal , (decimal=)"
    )


def _number(cell: str, mark: str) -> float:
    plain = unicodedata.normalize("NFKC", cell).replace("−", "-").strip()
    if re.search(r"\d[\s'’]+(?!\d{3}(?!\d))\d", plain):  # Two numbers, and not one in groups of three digits.
        return math.nan
    plain = _DECORATION.sub("", plain)
    plain = f"-{plain[1:-1]}" if plain[:1] == "(" and plain[-1:] == ")" else plain
    plain = f"-{plain[:-1]}" if plain[-1:] == "-" else plain
    if not _VALID[mark].fullmatch(plain):
        return math.nan
    try:
        return float(plain.replace("," if mark == "." else ".", "").replace(",", ".") + "e-2" * ("%" in cell))
    except ValueError:
        return math.nan


def to_numbers(cells: Column | Sequence[str], sheet: Sheet) -> np.ndarray:
    """NaN for a blank cell, and for one that is not a finite number. A percent sign divides by 100."""
    if isinstance(cells, Column):
        if cells.is_coded:
            return to_numbers(cells.distinct[0], sheet)[cells.distinct[1]]
        if cells.numbers is None:
            return to_numbers(cells.texts(), sheet)
        return np.where(np.isfinite(cells.numbers), cells.numbers, np.nan)
    text = "\n".join(cells)
    mark = _decimal_mark(text, sheet)
    values = None
    if "_" not in text and ("," if mark == "." else ".") not in text:
        try:
            plain = cells if mark == "." else [cell.replace(",", ".") for cell in cells]
            values = np.array([float(cell or "nan") for cell in plain])
        except ValueError:
            pass
    if values is None:
        # A workbook can hold true numbers, which have a point, beside text with commas.
        known = {x: _number(x, "." if sheet.delimiter is None and "," not in x else mark) for x in set(cells)}
        values = np.array([known[cell] for cell in cells], float)
    return np.where(np.isfinite(values), values, np.nan)
