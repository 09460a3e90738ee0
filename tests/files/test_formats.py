"""Parquet, JSON, archives and DataFrames: what they hold, their limits, and damage."""

import contextlib
import csv
import gzip
import io
import json
import os
import random
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet

import jaxprice as jp
from jaxprice.files import column
from tests.calibration import synthetic
from tests.calibration.synthetic import RATE, TODAY, assert_is_the_chain, black
from tests.files import written
from tests.files.test_samples import SAMPLES
from tests.files.test_saved_forms import mutated

MODEL, MARKET = jp.BlackScholes(0.2), jp.Market(100.0, RATE)


def zipped(*members):
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, content in members:
            archive.writestr(name, content)
    return data.getvalue()


def as_json(orient, **options):
    return lambda x: x.to_json(orient=orient, date_format="iso", double_precision=15, **options).encode()


def nested(table):
    records = json.loads(as_json("records")(table.drop(columns="spot")))
    sides = {f"{right}s": [{"details": x} for x in records if x["right"] == right] for right in ("call", "put")}
    return json.dumps({"result": {"spot": table.spot[0], "links": [{"next": None}], **sides}}).encode()


WRITERS = {
    "parquet": lambda table: table.to_parquet(),
    "parquet with an index": lambda table: table.set_index(["expiry", "right"]).to_parquet(row_group_size=50),
    "parquet by deltas": lambda x: x.to_parquet(use_dictionary=False, column_encoding={"right": "DELTA_BYTE_ARRAY"}),
    "parquet in a zip": lambda table: zipped(("a/chain.parquet", table.to_parquet())),
    "lines": as_json("records", lines=True),
    "nested": nested,
    **{orient: as_json(orient) for orient in ("records", "split", "columns", "index", "table")},
}


@pytest.mark.parametrize("write", WRITERS)
def test_a_chain_in_each_format(write):
    table = synthetic.plain().assign(expiry=lambda x: pd.to_datetime(x.expiry))
    assert_is_the_chain(jp.read_quotes(io.BytesIO(WRITERS[write](table))))


def test_a_matrix_in_parquet():
    data = written.matrix_frame().rename(columns=str).to_parquet()
    assert_is_the_chain(jp.read_quotes(io.BytesIO(data), **written.LAYOUTS[written.matrix]))


def test_a_book_goes_from_parquet_to_parquet(tmp_path):
    trades = {"id": ["é", "=b", None], "contract": ["European", "Asian", "European"], "strike": [90, 100, None]}
    more = {"quantity": [2, None, 1], "average": [None, "geometric", None], "dates": [None, [1.0], None]}
    parquet.write_table(pa.table({**trades, **more, "expiry": [1, 1, 1]}), tmp_path / "book.parquet")
    with pytest.warns(jp.BookWarning, match="row 4, column strike"):
        priced = jp.price_book(tmp_path / "book.parquet", MODEL, MARKET)
    priced.save(tmp_path / "out.parquet")
    found = pd.read_parquet(tmp_path / "out.parquet")
    pd.testing.assert_frame_equal(found, priced.to_frame())
    assert list(found.id) == ["é", "=b", ""] and list(found.quantity) == [2, 1, 1]
    np.testing.assert_allclose(found.price, [black(90, 1, 1).value(), black(100, 1, 1).value(), np.nan])


def test_a_large_frames_numbers_never_become_text(monkeypatch):
    seen, as_text = [], column.as_text
    monkeypatch.setattr(column, "as_text", lambda value: seen.append(value) or as_text(value))
    strike, expiry, quantity = np.random.default_rng(0).uniform(1, 2, (3, 20_000))
    book = jp.read_book(
        pd.DataFrame({"contract": "European", "strike": strike, "expiry": expiry, "quantity": quantity})
    )
    assert book._batches[0].contract == jp.European(strike, expiry) and len(seen) < 1000
    seen.clear()
    quotes = jp.read_quotes(pd.DataFrame({"strike": strike, "years": 1.0, "iv": expiry / 5}), spot=1.5, rate=0)
    assert len(quotes) == len(strike) and len(seen) < 1000


def test_a_formula_after_a_semicolon_stays_text(tmp_path):
    book = pd.DataFrame({"id": ["a;=1+1", 'b";=1+1'], "contract": ["European", "x;=1+1"], "strike": 90, "expiry": 1})
    with pytest.warns(jp.BookWarning):
        jp.price_book(book, MODEL, MARKET).save(tmp_path / "out.csv")
    lines = (tmp_path / "out.csv").read_text().splitlines()
    assert [row[0] for row in csv.reader(lines)] == ["id", *book.id]
    assert not any(cell.startswith("=") for row in csv.reader(lines, delimiter=";") for cell in row)


CAPPED = """
import resource, sys, time, jax, pyarrow.parquet, jaxprice as jp
jax.config.update("jax_enable_x64", True)
resource.setrlimit(resource.RLIMIT_DATA, (3 << 29, 3 << 29))
for path in sys.argv[1:]:
    started = time.process_time()
    try:
        jp.read_quotes(path)
    except ValueError as error:
        print(time.process_time() - started < 10, error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="caps the memory of a process")
def test_files_past_the_limits_are_refused_under_a_cap_on_memory(tmp_path):
    def table(values, **options):
        parquet.write_table(pa.table({"a": values}), data := io.BytesIO(), compression="zstd", **options)
        return data.getvalue()

    megabyte = pa.array(["x" * (1 << 20)] * 16)
    cases = [
        ("nests deeper", b"[" * 100_000),
        ("5,000,000 values", b"[" + b"[]," * 20_000_000 + b"[]]"),
        ("at most 64 MB", gzip.compress(b'{"a": "' + b"x" * (65 << 20) + b'"}', 1)),
        ("1,000 columns", json.dumps([{str(n): 1} for n in range(100_000)]).encode()),
        ("nested deeper", zipped(("a.zip", zipped(("b.zip", zipped(("c.csv", "a,b"))))))),
        ("10,000 files", zipped(*((str(n), "") for n in range(10_001)))),
        ("unpacks to more", zipped(("a.csv", bytes(257 << 20)))),
        ("2,000,000 rows", table(np.zeros(2_000_001))),
        ("nests deeper", table([[[1.0]]])),
        ("40,000,000 cells", table(pa.ListArray.from_arrays([0, 6_000_000], np.zeros(6_000_000, np.int8)))),
        ("unpacks to more", table(pa.chunked_array([megabyte] * 17), use_dictionary=False)),
        (
            "unpacks to more",
            table(
                pa.chunked_array([megabyte] * 40),
                use_dictionary=False,
                column_encoding="DELTA_BYTE_ARRAY",
                data_page_size=1 << 30,
                write_statistics=False,
            ),
        ),
    ]
    for index, (_, data) in enumerate(cases):
        (tmp_path / str(index)).write_bytes(data)
    command = [sys.executable, "-c", CAPPED, *(str(tmp_path / str(index)) for index in range(len(cases)))]
    settings = {**os.environ, "PYTHONPATH": str(Path(__file__).parents[2])}
    lines = subprocess.run(command, env=settings, capture_output=True, text=True, check=True).stdout.splitlines()
    for (message, _), line in zip(cases, lines, strict=True):
        assert line.startswith("True") and message in line


def flipped(data, draw):
    data = bytearray(data)
    for _ in range(draw.choice([1, 3, 20])):
        data[draw.randrange(len(data))] = draw.randrange(256)
    return bytes(data[: draw.randrange(len(data))] if draw.random() < 0.1 else data)


@pytest.mark.filterwarnings("ignore::UserWarning", "error::RuntimeWarning")
def test_damaged_files_give_a_sound_result_or_a_value_error(rounds=25):
    draw, table = random.Random(1), synthetic.plain().head(44).astype({"date": str, "expiry": str})
    texts = [path.read_text() for path in sorted(SAMPLES.iterdir()) if path.suffix in (".csv", ".json")]
    texts += [WRITERS[name](table).decode() for name in ("records", "split", "columns", "nested")]
    binaries = table.to_parquet(compression=None), zipped(("a.csv", table.to_csv())), table.to_parquet()
    for _ in range(rounds):
        for data in [*(mutated(text, draw) for text in texts), *(flipped(x, draw) for x in binaries * 3)]:
            market = draw.choice([{}, {"spot": 100, "rate": 0.03}, {"date": "2026-03-02", "rate": 0}])
            with contextlib.suppress(ValueError):
                quotes = jp.read_quotes(io.BytesIO(data), exercise="european", **market)
                assert np.isfinite([quotes.expiry, quotes.implied_vol, quotes.forward, quotes.discount]).all()
        for text in "ex_date,amount\n2025-05-01,9\n2025-08-01,9.5\n", "tenor,rate\n1M,3%\n1Y,3.2%\n":
            with contextlib.suppress(ValueError):
                argument = {"cash_dividends" if "amount" in text else "rate": io.BytesIO(mutated(text, draw))}
                vols = io.StringIO("expiry,strike,iv,rate\n1,100,0.2,0\n")
                assert np.isfinite(jp.read_quotes(vols, spot=100, date=TODAY, **argument).forward).all()
