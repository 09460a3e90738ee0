"""Books with times of day, schedules, and the clock of their fit."""

import io
import pickle
import threading
import warnings

import numpy as np
import pandas as pd
import pytest

import jaxprice as jp
from tests.calibration.synthetic import RATE, black
from tests.files.test_samples import SAMPLES, sample

MODEL, MARKET = jp.BlackScholes(0.2), jp.Market(100.0, RATE)


def europeans(*expiries, strike=100):
    return pd.DataFrame({"contract": "European", "strike": strike, "expiry": expiries})


def test_a_trade_that_expires_at_todays_close():
    options = {"date": "2026-03-02 10:00", "greeks": ["delta", "gamma"]}
    priced = jp.price_book(SAMPLES / "book_same_day.csv", MODEL, jp.Market(100.0, 0.05), **options)
    found = priced.price[0], priced.greeks["delta"][0], priced.greeks["gamma"][0]
    assert priced.ok and found == pytest.approx((0.2105289, 0.50365, 0.76215), abs=6e-6)
    assert priced.price[1] == pytest.approx(black(100, 365.25 / 365, 1, rate=0.05).value())
    assert any("taken at 16:00" in note for note in priced.notes)


def test_zones_and_summer_time():
    book = europeans(
        "2026-03-09 10:00", "2026-03-06T16:00:00Z", "6 Mar 2026 4:00 PM CT", "2026-03-06", "2026-03-06 9:00"
    )
    read = jp.read_book(book, date="2026-03-06 10:00 America/New_York")
    assert list(read._batches[0].contract.expiry * 365 * 24) == pytest.approx([71, 1, 7, 6])
    assert "on or after 2026-03-06 10:00" in read.faults[4]


@pytest.mark.parametrize(
    ("name", "strike", "hours"),
    [
        ("cboe_morning_and_close.csv", 6600, {"2026-03-20": 48, "2026-03-20 09:30": 41.5, "2026-03-19": 24}),
        ("optionmetrics_saturday.csv", 2000, {"2014-09-20": 41.5, "2014-09-18": 24}),
    ],
)
def test_a_book_counts_on_the_clock_of_its_fit(tmp_path, name, strike, hours):
    fit = jp.calibrate(sample(name, rate=0), jp.BlackScholes)
    fit.save(tmp_path / "fit.json")
    assert jp.load_fit(tmp_path / "fit.json") == fit
    book = europeans(*hours, strike=strike)
    expected = [black(strike, x / 24 / 365, 1, spot=strike, rate=0).value() for x in hours.values()]
    read = jp.read_book(book, date=fit.date)
    for source, options in (book, {}), (book, {"date": fit.date}), (read, {}):
        priced = jp.price_book(source, jp.load_fit(tmp_path / "fit.json"), **options)
        np.testing.assert_allclose(priced.price, expected, rtol=2e-4)
    assert len(pickle.loads(pickle.dumps(read))) == len(book)


def test_the_real_deribit_call_gets_the_price_that_was_fitted(chains):
    quotes = jp.read_quotes(chains / "deribit_eth_2024-01-08.csv")
    fit = jp.calibrate(quotes.select(max_expiry=1 / 365, min_moneyness=0.98, max_moneyness=1.02), jp.BlackScholes)
    first = quotes.expiry == quotes.expiry.min()
    expected = black(2225, quotes.expiry.min(), 1, fit.model.vol, quotes.forward[first][0], 0).value()
    assert jp.price_book(europeans("2024-01-09", strike=2225), fit).price == pytest.approx([expected])


def test_schedules_in_a_book():
    terms = {"contract": "Asian", "average": "geometric", "strike": 100, "expiry": "2026-04-10"}
    cells = ["daily", "Daily", "weekly", "daily", "fortnightly", "2026-04-08 16:00 2026-04-09 16:00"]
    book = pd.DataFrame({**terms, "dates": cells, "calendar": ["", "XLON", "", "moon", "", ""]})
    read = jp.read_book(book, date="2026-04-01", calendar="XNYS")
    found = {
        int(x): list(np.round(365 * y, 9))
        for batch in read._batches
        for x, y in zip(batch.trades, batch.contract.dates, strict=True)
    }
    assert found == {0: [1, 5, 6, 7, 8, 9], 1: [1, 6, 7, 8, 9], 2: [1, 9], 5: [7, 8]}  # Easter is on the 5th.
    assert "such as XNYS" in read.faults[3] and "one of daily, weekly" in read.faults[4]
    with pytest.raises(ValueError, match="--date"):
        jp.read_book(book.assign(expiry=1.0))


def test_ex_dates_stay_where_they_are_as_the_date_moves():
    market = jp.Market(100.0, RATE, cash_dividends=jp.Dividends([1 / 365], [5.0]))
    fit = jp.calibrate(jp.Quotes.from_vols(1.0, [90, 100], 0.2, market, date="2026-03-02"), jp.BlackScholes)
    assert jp.price_book(europeans(1.0), fit, date="2026-03-03").price == pytest.approx([black(100, 1, 1).value()])


def test_rows_of_units_and_totals_are_skipped_and_bad_trades_are_not():
    head, trade = "id,contract,quantity,strike,expiry\n", "total,European,2,90,1\n"
    for foot in "Total,,2,,\n", ",Grand total,2,90,\n", ",,2,,\n":
        book = jp.read_book(io.StringIO(head + ",,lots,USD,(years)\n" + trade + foot))
        assert book.id == ["total"] and not book.faults
        assert book.notes == ("Row 2 holds units, and is skipped.", "Row 4 holds totals, and is skipped.")
    assert len(jp.read_book(io.StringIO(head + trade + "Total,Swap,2,90,1\n" + "b,,2,,\n")).faults) == 2


def test_columns_name_a_books_own_headers():
    text = "Nr;Produkt;Stück;Basis;Frist;quantity\n7;European;3;90;1;junk\n"
    names = {"id": "Nr", "contract": "Produkt", "quantity": "stück", "strike": "Basis", "expiry": "Frist"}
    priced = jp.price_book(io.StringIO(text), MODEL, MARKET, columns=names)
    assert priced.id == ["7"] and priced.totals["price"] == pytest.approx(3 * black(90, 1, 1).value())
    with pytest.raises(ValueError, match="the names are id, contract"):
        jp.read_book(io.StringIO(text), columns={"Basis": "strike"})


def test_two_threads_never_touch_the_filters_of_warnings(tmp_path, monkeypatch):
    europeans(1.0).to_excel(tmp_path / "book.xlsx", index=False)
    jp.price_book(tmp_path / "book.xlsx", MODEL, MARKET)
    entered, prices = [], []
    monkeypatch.setattr(warnings, "catch_warnings", lambda **options: entered.append(options))
    work = [lambda: prices.append(jp.price_book(tmp_path / "book.xlsx", MODEL, MARKET).price[0])] * 2
    for thread in (threads := [threading.Thread(target=one) for one in work]):
        thread.start()
    for thread in threads:
        thread.join()
    monkeypatch.undo()
    assert not entered and prices == pytest.approx([black(100, 1, 1).value()] * 2)
