import dataclasses
import datetime
import io
import json
import math
import zoneinfo
from pathlib import Path

import pytest

import jaxprice as jp
from jaxprice.runtime.atomic import replacing
from tests.calibration.synthetic import black

FIXTURE = Path(__file__).parent / "fit_version_1.json"


def test_version_1_opens_whole_and_is_saved_as_version_2(tmp_path):
    fit = jp.load_fit(FIXTURE)
    assert fit.model == jp.Heston(0.05, 2.0, jp.PiecewiseConstant([0, 0.5], [0.07, 0.08]), 0.6, -0.6)
    assert (fit.market.spot, fit.date, fit.stderr.kappa) == (2500.0, datetime.date(2025, 3, 14), math.inf)
    fit.save(tmp_path / "again.json")
    added = {"format_version": 2, "moment": None, "settlement": None, "problems": [], "within_spread": None}
    assert json.loads((tmp_path / "again.json").read_text()) == {**json.loads(FIXTURE.read_text()), **added}


def test_version_1_prices_a_book_in_whole_days_as_the_first_release_did():
    book = "id,contract,strike,expiry,right\na,European,2400,2025-12-19,put\nb,Digital,2600,2026-03-20,call\n"
    # From the first release, commit 28c177c.
    assert list(jp.price_book(io.StringIO(book), jp.load_fit(FIXTURE)).price) == pytest.approx(
        [150.51014633, 0.44903398746], rel=1e-9
    )


def test_version_2_is_read_and_written_with_its_clock_and_dividends(tmp_path):
    fixture = FIXTURE.with_name("fit_version_2.json")
    fit = jp.load_fit(fixture)
    assert fit.moment == datetime.datetime(2026, 3, 18, 10, tzinfo=zoneinfo.ZoneInfo("America/New_York"))
    assert fit.market.cash_dividends == jp.Dividends([0.25], [1.5]) and not fit.ok and fit.converged
    book = "contract,strike,expiry\n" + "".join(f"European,100,2026-03-{day}\n" for day in (19, 20))
    expected = [black(100, hours / 24 / 365, 1).value() for hours in (30, 47.5)]
    assert list(jp.price_book(io.StringIO(book), fit).price) == pytest.approx(expected, rel=1e-9)
    fit.save(tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text()) == json.loads(fixture.read_text())


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"format_version": 1', '"format_version": 3', "format_version 3.*upgrade"),
        ('"format_version": 1,', "", "not a saved fit"),
        ('"rho": -0.6', '"rho": -6', "rho must be"),
        ('"rho": -0.6', '"rho": [-0.6, 0.1]', "one number"),
        ('"rho": -0.6', '"rho": -0.6, "rho": 0.6', "given twice"),
        ('"rate": 0.03,', "", "has the fields spot, rate, dividend"),
        ('"Heston"', '"os.system"', "is unknown"),
        ('"Heston"', "null", "'type' is missing"),
        ('"rho": -0.6', '"rho": null', "model.rho must hold numbers"),
    ],
)
def test_a_newer_or_damaged_fit_is_refused(tmp_path, old, new, message):
    (tmp_path / "fit.json").write_text(FIXTURE.read_text().replace(old, new))
    with pytest.raises(ValueError, match=f"fit.json: .*{message}"):
        jp.load_fit(tmp_path / "fit.json")


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    path = tmp_path / "fit.json"
    path.write_text("old")
    with pytest.raises(ValueError, match="function of time cannot be saved"):
        dataclasses.replace(jp.load_fit(FIXTURE), market=jp.Market(1.0, lambda t: t)).save(path)
    with pytest.raises(KeyboardInterrupt), replacing(path) as stream:
        stream.write("half")
        raise KeyboardInterrupt
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]
