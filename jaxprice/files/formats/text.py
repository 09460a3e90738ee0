"""Tables as text, with commas, semicolons, tabs or bars between their cells."""

import collections
import csv
import io
import re

from jaxprice.files.sheet import Dialect, Sheet, check_size

_DELIMITERS = ",;\t|"
_SAMPLE_LINES = 200


def read_text(text: str, dialect: Dialect, name: str) -> Sheet:
    declared = re.match(r'"?sep=(.)"?[ ,;]*(?=[\r\n])', text, re.IGNORECASE)
    delimiter = declared[1] if declared else _delimiter(text)
    return Sheet(_text_rows(text[declared.end() :] if declared else text, delimiter), dialect, delimiter, name)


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
    check_size(max(text.count("\n"), text.count("\r")) - 1, 0, text.count(delimiter))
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
    check_size(len(rows), max(map(len, rows), default=0), 0)
    return rows
