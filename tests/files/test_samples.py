"""Files in the layouts of exchanges, vendors and brokers, whose true volatilities and times are known."""

import datetime
import gzip
import io
import json
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxprice as jp
from tests.calibration import synthetic
from tests.files import written

pytestmark = pytest.mark.filterwarnings("error::jaxprice.CalibrationWarning")
SAMPLES = Path(__file__).parent / "samples"
BARCHART = "xyz-options-exp-2026-06-19-monthly-show-all-stacked-03-02-2026.csv"


def sample(name, **options):
    return jp.read_quotes(SAMPLES / name, **options)


def edited(name, *pairs, **options):
    text = (SAMPLES / name).read_text()
    for old, new in zip(pairs[::2], pairs[1::2], strict=True):
        assert old in text
        text = text.replace(old, new)
    return jp.read_quotes(io.StringIO(text), **options)


def frame(name):
    return pd.read_csv(SAMPLES / name)


def days(quotes):
    return list(np.unique(quotes.expiry) * 365)


def assert_has_the_smile(quotes):
    x = np.log(quotes.strike / 100)
    np.testing.assert_allclose(quotes.implied_vol, 0.25 - 0.1 * x + 0.1 * x * x, atol=2.5e-3)  # Prices are in cents.


@pytest.mark.parametrize(
    ("name", "options", "hours"),
    [
        ("cboe_at_ten.csv", {}, [6, 30, 174]),
        ("cboe_morning_and_close.csv", {}, [41.5, 48]),
        ("optionmetrics_saturday.csv", {}, [41.5, 713.5]),
        ("two_snapshots.csv", {"date": "2026-03-17 10:00"}, [750]),
        ("two_snapshots.csv", {"date": datetime.datetime(2026, 3, 17, 15)}, [745]),
    ],
)
def test_hours_count(name, options, hours):
    quotes = sample(name, rate=0, **options)
    assert days(quotes) == pytest.approx(np.divide(hours, 24)) and any("Times count from" in x for x in quotes.notes)
    np.testing.assert_allclose(quotes.implied_vol, 0.2, atol=1e-4)


@pytest.mark.parametrize("date", [None, "2026-03-17", "2026-03-17 12:00"])
def test_two_moments_are_not_blended(date):
    with pytest.raises(ValueError, match="2026-03-17 10:00, 2026-03-17 15:00"):
        sample("two_snapshots.csv", rate=0, date=date)


def test_moments_in_other_columns_and_layouts():
    rows = frame("two_snapshots.csv")
    stamps = pd.to_datetime(rows.pop("quote_datetime"))
    calls, puts = (rows[rows.option_type == right] for right in "CP")
    paired = {"C_BID": calls.bid, "C_ASK": calls.ask, "P_BID": puts.bid.values, "P_ASK": puts.ask.values}
    tables = [
        rows.assign(date=stamps.dt.date, time=stamps.dt.strftime("%I:%M %p")),
        rows.assign(timestamp=stamps.dt.tz_localize("America/New_York")),
        rows.assign(timestamp=(stamps - pd.Timestamp("1899-12-30")) / pd.Timedelta(days=1)),
        calls[["expiration", "strike"]].assign(QUOTE_READTIME=stamps, QUOTE_DATE=stamps.dt.date, **paired),
    ]
    for table in tables:
        with pytest.raises(ValueError, match="2 moments"):
            jp.read_quotes(table, rate=0)
        assert days(jp.read_quotes(table, rate=0, date="2026-03-17 10:00")) == pytest.approx([31.25])


def test_morning_and_saturday_settlement_in_other_layouts():
    rows = frame("optionmetrics_saturday.csv")
    terms = {"strike": rows.strike_price / 1000, "right": rows.cp_flag, "bid": rows.best_bid, "ask": rows.best_offer}
    plain = pd.DataFrame({"date": rows.date, "expiry": rows.exdate, **terms})
    symbols = [f"SPX{x.exdate[2:].replace('-', '')}{x.cp_flag}{x.strike_price:08d}" for x in rows.itertuples()]
    eves = plain.expiry.replace({"2014-09-20": "20140918", "2014-10-18": "20141016"})
    for table, options in [
        (plain.assign(root="SPX"), {}),
        (plain.assign(settlement="AM"), {}),
        (plain.assign(contractSymbol=symbols), {}),
        (plain, {"settlement": "09:30"}),
        (plain.drop(columns="expiry").assign(lastTradeDateOrContractMonth=eves, tradingClass="SPX"), {}),
    ]:
        np.testing.assert_allclose(jp.read_quotes(table, rate=0, **options).implied_vol, 0.2, atol=1e-4)
    assert days(jp.read_quotes(plain, rate=0)) == pytest.approx([2, 30])


def test_a_user_overrides_the_table_of_settlements():
    name = "cboe_morning_and_close.csv"
    assert days(sample(name, rate=0, settlement={"spx": "08:00 America/Chicago"})) == pytest.approx([41 / 24, 2])
    assert days(sample(name, rate=0, settlement={**jp.SETTLEMENTS, "SPXW": "16:15"})) == pytest.approx(
        [41.5 / 24, 48.25 / 24]
    )
    for settlement, message in [("noon", "a time of day"), ({"SPY": "16:15"}, "SPY"), ("9:30 ET XXXX", "XNYS")]:
        with pytest.raises(ValueError, match=message):
            sample(name, rate=0, settlement=settlement)


@pytest.mark.parametrize(
    ("stamp", "moment"),
    [
        ("17 March 2026 at 15:00 GMT+1", "2026-03-17 10:00"),
        ("17 March 2026 at 07:34 GMT-4", "2026-03-16 16:00"),
        ("17 February 2026 at 4:05 AM EST", "2026-02-13 16:00"),  # After a holiday.
        ("28 November 2025 at 14:00 ET", "2025-11-28 13:00"),  # A half day.
    ],
)
def test_a_shut_market_is_quoted_at_its_last_close(stamp, moment):
    quotes = edited("cboe_at_ten.csv", "17 March 2026 at 10:00 GMT-4", stamp, rate=0)
    assert quotes.moment == pd.Timestamp(moment, tz="America/New_York") and quotes.date == quotes.moment.date()


def test_the_real_saturday_chain_counts_from_fridays_close(chains):
    quotes = jp.read_quotes(chains / "cboe_new_spx_2026-03-14.csv")
    assert quotes.moment == pd.Timestamp("2026-03-13 16:00", tz="America/New_York")
    assert days(quotes)[:6] == pytest.approx([3, 4, 5, 6, 7 - 6.5 / 24, 7])


@pytest.mark.parametrize("columns", [[], ["lastTradeDate"]])
def test_contracts_from_before_a_split_are_dropped(columns):
    rows = frame("yahoo_presplit_leftovers.csv")
    quotes = jp.read_quotes(rows.drop(columns=columns), date="2026-03-02" if columns else None)
    assert quotes.dropped["stale"] == (rows.strike >= 1800).sum() and days(quotes) == pytest.approx([60, 180, 365])
    assert_has_the_smile(quotes)


def test_leftovers_among_calls_alone_are_dropped():
    calls = frame("yahoo_presplit_leftovers.csv").query("contractSymbol.str[9] == 'C'")
    quotes = jp.read_quotes(calls, spot=100, rate=0.04, exercise="european")
    assert len(quotes) == (calls.strike < 1800).sum()
    assert_has_the_smile(quotes)


def test_wild_volatilities_are_dropped():
    quotes = sample("vendor_junk_vols.csv", spot=100, rate=0.04)
    assert quotes.dropped == {"outlier": 9}
    assert_has_the_smile(quotes)
    matrix = frame("vendor_junk_vols.csv").pivot(index="T", columns="strike", values="impliedVolatility")
    assert jp.read_quotes(matrix, spot=100, rate=0.04, labels="strike").dropped == {"outlier": 9}


def test_a_matrix_that_may_be_in_percent_of_the_spot_says_how_it_is_read():
    def read(**options):
        return sample("matrix_percent_of_spot.csv", rate=0.03, **options)

    for quotes in read(spot=125), read(spot=125, labels="percent"):
        assert list(quotes.implied_vol[quotes.strike == 125]) == [0.2, 0.2]
    assert "--labels strike" in " ".join(read(spot=125).notes) and "--labels percent" in " ".join(read(spot=103).notes)
    assert read(spot=125, labels="strike").strike.max() == read(spot=103).strike.max() == 130


def test_a_percent_sign_that_is_only_printed():
    assert sample("literal_percent.xlsx").market.rate == pytest.approx(0.0025)


def test_listing_times_are_not_the_quotes_date():
    quotes = sample("deribit_listing_dates.csv", date="2026-03-02")
    assert days(quotes) == pytest.approx([25, 116])
    np.testing.assert_allclose(quotes.implied_vol, 0.5, atol=2e-4)
    with pytest.raises(ValueError, match="--date"):
        sample("deribit_listing_dates.csv")


@pytest.mark.parametrize("column", ["timestamp", "date", "creation_timestamp"])
@pytest.mark.parametrize(
    "stamp", [1772481600, 1772481600_000, 1772481600_000_000, "2026-03-02 20:00", "2026-03-02T21:00+01:00"]
)
def test_deribits_hour_is_kept_in_any_unit(column, stamp):
    table = pd.DataFrame({"instrument_name": ["BTC-3MAR26-100-C"], "underlying_price": 100.0, column: stamp})
    value = synthetic.black(100, 0.5 / 365, 1, vol=0.6, rate=0).value() / 100
    assert jp.read_quotes(table.assign(mark_price=value)).implied_vol == pytest.approx([0.6])


def test_an_evening_trade_in_new_york_keeps_its_date():
    for stamp in "2026-03-03 01:30:00+00:00", "2026-03-03 01:30:00":
        assert edited("yahoo_presplit_leftovers.csv", "2026-03-02 15:00:00", stamp).date == datetime.date(2026, 3, 2)


def test_the_exchanges_midnight_is_a_plain_date_also_in_utc():
    rows = frame("optionmetrics_saturday.csv").assign(date="2014-09-17T04:00:00Z")
    assert days(jp.read_quotes(rows, rate=0))[0] == pytest.approx(41.5 / 24)


def test_barchart_by_its_name_alone_also_in_an_archive(tmp_path):
    with zipfile.ZipFile(tmp_path / "download.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.write(SAMPLES / BARCHART, BARCHART)
        archive.writestr("README.txt", "Delayed by 15 minutes")
    rows = frame(BARCHART).dropna(subset="Bid")
    calls, puts = (rows[rows.Type == right].reset_index(drop=True) for right in ("Call", "Put"))
    beside = pd.concat([calls[["Type", "Bid", "Ask", "Strike"]], puts[["Type", "Bid", "Ask"]]], axis=1)
    beside.to_csv(tmp_path / BARCHART.replace("stacked", "side-by-side"), index=False)
    renamed = jp.read_quotes(rows, date="2026-03-02", expiry="2026-06-19")
    for quotes in sample(BARCHART), *map(jp.read_quotes, tmp_path.iterdir()), renamed:
        assert days(quotes) == pytest.approx([109]) and quotes.dropped == {"in the money": 5}
        assert_has_the_smile(quotes)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("compact_timestamp.csv", [91 + 1.5 / 24, 365 + 1.5 / 24]),
        ("nse_bhavcopy.csv", [91, 365]),
        ("thinkorswim.csv", [91 - 1 / 24, 365]),  # Summer time starts in between.
        ("schwab_chain.json", [91, 365]),
    ],
)
def test_other_layouts(name, expected):
    packed = io.BytesIO(gzip.compress((SAMPLES / name).read_bytes()))
    for quotes in sample(name, exercise="european"), jp.read_quotes(packed, exercise="european"):
        assert days(quotes) == pytest.approx(expected) and quotes.date == datetime.date(2026, 3, 2)
        assert list(np.unique(quotes.forward)) == pytest.approx([101.00, 104.08], abs=0.005)
        assert_has_the_smile(quotes)


def test_thinkorswim_counts_options_only_and_knows_its_sections():
    assert sample("thinkorswim.csv").notes[0].startswith("Read 20 options")
    assert len(np.unique(edited("thinkorswim.csv", "2 MAR 27  (365)  100", "?").expiry)) == 2
    assert edited("thinkorswim.csv", "3/2/26", "2/3/26").date == datetime.date(2026, 3, 2)
    assert edited("thinkorswim.csv", "(91)  100", "(91)  100 (XYZ 50)").dropped["adjusted contract"] == 10


def test_closes_of_options_that_did_not_trade_are_stale():
    quotes = jp.read_quotes(frame("nse_bhavcopy.csv").drop(columns="SttlmPric"))
    assert days(quotes) == pytest.approx([91]) and quotes.dropped["stale"] == 10


@pytest.mark.parametrize("form", ["XYZ {:%b%d'%y} {} {word}", "XYZ {:%d%b%y} {} {letter}", ".XYZ{:%y%m%d}{letter}{}"])
def test_brokers_descriptions_of_contracts(form):
    rows = frame("compact_timestamp.csv")
    words = np.where(rows.option_type == "CE", "CALL", "PUT")
    terms = zip(pd.to_datetime(rows.expiry), rows.strike, words, strict=True)
    names = [form.format(day, strike, word=word, letter=word[0]) for day, strike, word in terms]
    table = pd.DataFrame({"Financial Instrument": names, "Bid": rows.ltp - 0.01, "Ask": rows.ltp + 0.01})
    assert_has_the_smile(jp.read_quotes(table, date="2026-03-02"))


def test_adjusted_contracts_are_dropped_whatever_stands_beside_them():
    assert edited("yahoo_presplit_leftovers.csv", "XYZ260501", "OLD1260501").dropped["adjusted contract"] == 32
    flagged = edited("optionmetrics_saturday.csv", "45.546,1,0,E", "45.546,1,E,E", rate=0)
    assert flagged.dropped["adjusted contract"] == 2
    chain = json.loads((SAMPLES / "schwab_chain.json").read_text())
    chain["callExpDateMap"]["2026-06-01:91"]["110.0"][0]["nonStandard"] = True
    assert jp.read_quotes(io.StringIO(json.dumps(chain)), exercise="european").dropped["adjusted contract"] == 1


@pytest.mark.parametrize("label", [{"root": "VIX", "spot": 12.0}, {}])
def test_options_on_futures_of_their_own_are_read_and_warned_of(label):
    futures = {30: 19.0, 60: 22.0, 90: 25.0}
    rows = [
        (count, strike, right, synthetic.black(strike, count / 365, right, 0.8, future, 0).value(), future)
        for count, future in futures.items()
        for strike in (15, 20, 25, 30)
        for right in (1, -1)
    ]
    table = pd.DataFrame(rows, columns=["days", "strike", "right", "price", "underlying_price"]).assign(**label)
    quotes = jp.read_quotes(table, rate=0)
    assert list(np.unique(quotes.forward)) == pytest.approx(list(futures.values()))
    np.testing.assert_allclose(quotes.implied_vol, 0.8)
    with pytest.warns(jp.CalibrationWarning, match="future of its own"):
        jp.calibrate(quotes, jp.BlackScholes)


@pytest.mark.parametrize(
    ("name", "value"), [("date", "2026-03-02"), ("spot", 100), ("expiry", "2026-06-01"), ("rate", 0.04)]
)
def test_an_argument_rescues_an_unreadable_column(name, value):
    rows = frame("compact_timestamp.csv").rename(columns={"timestamp": "date"}).head(10).assign(**{name: "see email"})
    with pytest.raises(ValueError, match="see email"):
        jp.read_quotes(rows)
    assert_has_the_smile(jp.read_quotes(rows, **{name: value}))


def test_columns_name_a_layout_that_is_not_known():
    names = {
        "date": "Tag",
        "expiry": "Verfall",
        "strike": "Basis",
        "right": "Art",
        "bid": "Kurs (G)",
        "ask": "Kurs (B)",
    }
    table = synthetic.plain().rename(columns=names).assign(strike=1.0, rate=77, contract=frame(BARCHART).Type[0])
    with pytest.raises(ValueError, match="--column"):
        jp.read_quotes(table)
    for source in table, io.StringIO("A title,of two cells\n" + table.to_csv(index=False)):
        synthetic.assert_is_the_chain(jp.read_quotes(source, columns={**names, "rate": None}))
    for columns, message in [({"Basis": "strike"}, "the names are strike"), ({"strike": "Absent"}, "'Absent', which")]:
        with pytest.raises(ValueError, match=message):
            jp.read_quotes(table, columns=columns)
    by_vol = synthetic.plain().assign(bid=1.0, ask=2.0, mine=synthetic.chain().vol)
    synthetic.assert_is_the_chain(
        jp.read_quotes(by_vol, columns={"implied_vol": "mine"}, **written.LAYOUTS[written.matrix])
    )


@pytest.mark.parametrize(
    ("column", "message"),
    [({"iv": synthetic.chain().vol}, "own volatilities"), ({"dte": synthetic.chain().days}, "days to")],
)
def test_a_file_that_contradicts_what_was_read_says_so(column, message):
    table = synthetic.plain().assign(**column)
    assert not any(message in note for note in jp.read_quotes(table).notes)
    with pytest.warns(jp.CalibrationWarning, match=message):
        assert any(message in note for note in jp.read_quotes(table, date="2024-12-14").notes)
