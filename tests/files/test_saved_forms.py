"""Files as people really save them, files that are ambiguous, and files that are broken or too large."""

import contextlib
import datetime
import gzip
import io
import random
import re
import time
import zipfile
from pathlib import Path

import jax
import numpy as np
import openpyxl
import pytest

import jaxprice as jp
from jaxprice.files import sheet
from tests.calibration.synthetic import TODAY, assert_is_the_chain
from tests.files import written

BOOK = """id,contract,quantity,strike,expiry,right,barrier,kind,dates
Zürich,European,1500,2500.5,2025-09-19,put,,,
b,Barrier,-2.5,2400,2026-03-20,call,2100.25,down-and-out,0.25 0.5
"""


def dated(form):
    return lambda text: re.sub(r"\d{4}-\d\d-\d\d", lambda x: form(datetime.date.fromisoformat(x[0])), text)


def european(text):
    return text.replace(",", ";").replace(".", ",")


FORMS = {
    **{name: lambda text, name=name: text.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")},
    "gzip": lambda text: gzip.compress(text.encode()),
    "windows lines": lambda text: text.replace("\n", "\r\n"),
    "mac lines": lambda text: text.replace("\n", "\r"),
    "tabs": lambda text: text.replace(",", "\t"),
    "decimal commas": european,
    "declared separator": lambda text: "sep=;\n" + european(text),
    "grouped, with commas": lambda text: re.sub(r";([12])(\d00)\b", r";\1.\2", european(text)),
    "grouped, with points": lambda text: re.sub(r",([12])(\d00[.\d]*)(?=,)", r',"\1,\2"', text),
    "capitals": lambda text: text.upper().replace("ZÜRICH", "Zürich").replace("\nB,", "\nb,"),
    "spaces": lambda text: text.replace(",", " , "),
    "titles and empty rows": lambda text: "Desk report, page 1\n\n" + text.replace("\n", "\n,,,\n\n"),
    "trailing delimiters": lambda text: text.replace("\n", ",,\n"),
    "day first": dated(lambda x: f"{x:%d/%m/%Y}"),
    "month first": dated(lambda x: f"{x.month}/{x.day}/{x:%y}"),
    "dots": dated(lambda x: f"{x:%d.%m.%Y}"),
    "month names": dated(lambda x: f"{x:%d-%b-%y}"),
    "compact dates": dated(lambda x: f"{x:%Y%m%d}"),
    "timestamps": dated(lambda x: f"{x}T00:00:00Z"),
    "serial dates": dated(lambda x: str((x - datetime.date(1899, 12, 30)).days)),
}


def stream(content):
    return io.BytesIO(content if isinstance(content, bytes) else content.encode())


@pytest.mark.parametrize("form", FORMS)
def test_a_chain_in_any_form_gives_the_same_quotes(form):
    assert_is_the_chain(jp.read_quotes(stream(FORMS[form](written.plain()))))


@pytest.mark.parametrize("form", FORMS)
def test_a_book_in_any_form_gives_the_same_trades(form):
    book = jp.read_book(stream(FORMS[form](BOOK)), date=TODAY)
    assert not book.faults and book.id == ["Zürich", "b"] and list(book.quantity) == [1500, -2.5]
    found = {type(batch.contract): batch.contract for batch in book._batches}
    assert found[jp.European] == jp.European([2500.5], [189 / 365], right=["put"])
    terms = {"barrier": [2100.25], "kind": "down-and-out", "dates": [[0.25, 0.5]], "right": ["call"]}
    assert found[jp.Barrier] == jp.Barrier([2400], [371 / 365], **terms)


@pytest.mark.parametrize(("heading", "cell"), [("iv", "0.2"), ("iv", "20"), ("iv", "20%"), ("IV (%)", "20.0")])
def test_volatilities_in_percent_or_not(heading, cell):
    quotes = jp.read_quotes(stream(f"days,strike,{heading}\n73,100,{cell}\n"), spot=100, rate=0)
    assert (quotes.expiry, quotes.implied_vol) == pytest.approx((0.2, 0.2))


def test_ambiguity_names_the_option_that_settles_it():
    dates = "date,expiry,strike,iv\n01/02/2025,01/08/2025,100,0.2\n"
    with pytest.raises(ValueError, match=r"'01/0./2025'.*--day-first"):
        jp.read_quotes(stream(dates), spot=100, rate=0)
    for day_first, days in ((True, 181), (False, 6)):
        assert jp.read_quotes(stream(dates), spot=100, rate=0, day_first=day_first).expiry == days / 365
    book = "id;contract;strike;expiry\na;European;1.250;1\n"
    with pytest.raises(ValueError, match=r"'1\.250'.*--decimal"):
        jp.read_book(stream(book))
    assert [jp.read_book(stream(book), decimal=mark)._batches[0].contract.strike for mark in ".,"] == [1.25, 1250]


def test_an_open_quotation_mark_loses_no_rows_silently():
    with pytest.raises(ValueError, match="row 2 has a quotation mark"):
        jp.read_book(stream(BOOK.replace("Zürich", '"Zürich')))


def test_a_formula_that_was_never_calculated_is_not_an_empty_cell():
    book, data = openpyxl.Workbook(), io.BytesIO()
    for row in (["id", "contract", "quantity", "strike", "expiry"], ["a", "European", "=2*3", 100, 1]):
        book.active.append(row)
    book.save(data)
    with pytest.raises(ValueError, match="C2 holds a formula"):
        jp.read_book(stream(data.getvalue()))


def test_limits_refuse_quickly(tmp_path):
    with open(tmp_path / "large.csv", "wb") as large:
        large.truncate(257 << 20)
    with zipfile.ZipFile(tmp_path / "packed.xlsx", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as packed:
        for name in range(257):
            packed.writestr(str(name), bytes(1 << 20))
    (tmp_path / "long.csv").write_text("a,b\n" * (sheet.MOST_ROWS + 2))
    (tmp_path / "wide.csv").write_text("a," * 1001)
    limits = {
        "large.csv": "256 MB",
        "packed.xlsx": "unpacks",
        "long.csv": "2,000,000 rows",
        "wide.csv": "1,000 columns",
    }
    started = time.process_time()
    for name, message in limits.items():
        with pytest.raises(ValueError, match=message):
            jp.read_quotes(tmp_path / name)
    with pytest.raises(ValueError, match="nests deeper"):
        jp.load_fit(stream("[" * 100_000))
    assert time.process_time() - started < 5


JUNK = ["", "\n", "9" * 40, *re.split(" ", '0 -1 1e999 1e-320 1e300 nan " ² 99/99/99 [ {} null [1,2] x % ;')]


def mutated(text, draw):
    pieces = re.split(r"([,\n:])", text)
    for _ in range(draw.choice([1, 2, 8])):
        pieces[min(draw.randrange(len(pieces)), draw.choice([40, len(pieces)]), len(pieces) - 1)] = draw.choice(JUNK)
    data = bytearray("".join(pieces).encode())
    if draw.random() < 0.2:
        data[draw.randrange(len(data))] = draw.randrange(256)
    return bytes(data[: draw.randrange(len(data))] if draw.random() < 0.2 else data)


@pytest.mark.filterwarnings("ignore::UserWarning", "error::RuntimeWarning")
def test_damaged_input_gives_a_sound_result_or_a_value_error(rounds=30):
    draw, fit = random.Random(0), (Path(__file__).parent / "fit_version_1.json").read_text()
    for write, options in written.LAYOUTS.items():
        text = write()
        for _ in range(rounds):
            with contextlib.suppress(ValueError):
                quotes = jp.read_quotes(stream(mutated(text, draw)), **options)
                assert np.isfinite([quotes.expiry, quotes.implied_vol, quotes.forward, quotes.discount]).all()
    for _ in range(10 * rounds):
        with contextlib.suppress(ValueError):
            book = jp.read_book(stream(mutated(BOOK, draw)), date=TODAY)
            assert len(book.faults) + sum(len(batch.trades) for batch in book._batches) == len(book)
        with contextlib.suppress(ValueError):
            loaded = jp.load_fit(stream(mutated(fit, draw)))
            assert all(np.isfinite(x).all() for x in jax.tree.leaves((loaded.model, loaded.market)))
