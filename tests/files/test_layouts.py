import io

import numpy as np
import pandas as pd
import pytest

import jaxprice as jp
from tests.calibration import synthetic
from tests.calibration.synthetic import MODEL, SPOT, TODAY, assert_is_the_chain, parameters
from tests.files import written

pytestmark = pytest.mark.filterwarnings("error::jaxprice.CalibrationWarning")


def read(text, **options):
    return jp.read_quotes(io.StringIO(text), **options)


@pytest.mark.parametrize("write", written.LAYOUTS, ids=lambda write: write.__name__)
def test_each_layout_gives_back_its_model(write):
    quotes = read(write(), **written.LAYOUTS[write])
    assert_is_the_chain(quotes)
    assert quotes.market.spot == pytest.approx(SPOT) and quotes.date == (
        None if write is written.matrix_across else TODAY
    )
    np.testing.assert_allclose(parameters(jp.calibrate(quotes).model), parameters(MODEL), rtol=1e-6)


def test_nse_takes_its_expiry_from_the_files_name(tmp_path):
    path = tmp_path / "option-chain-ED-NIFTY-20-Jun-2025.csv"
    path.write_text(written.nse())
    expected = synthetic.outer().query("days == 98").vol
    np.testing.assert_allclose(jp.read_quotes(path, date=TODAY).implied_vol, expected, rtol=1e-8)
    with pytest.raises(ValueError, match="--date"):
        jp.read_quotes(path)
    with pytest.raises(ValueError, match="--expiry"):
        read(written.nse(), date=TODAY)
    np.testing.assert_allclose(read(written.nse(), date=TODAY, expiry="2025-06-20").implied_vol, expected, rtol=1e-8)


@pytest.mark.parametrize(
    "stamp",
    ["Date: March 14, 2025 at 4:34 PM EDT", "Datum: 14. März 2025 um 21:34 MEZ", "Date: 14 de marzo de 2025, 16:34"],
)
def test_cboe_titles_in_other_locales(stamp):
    assert read(written.cboe_new(stamp)).date == TODAY


@pytest.mark.parametrize(
    ("write", "options", "message"),
    [
        (written.optionsdx, {}, "2 quote dates.*--date"),
        (written.optionsdx, {"date": "2025-01-02"}, "no quotes of 2025-01-02"),
        (written.shanghai, {}, r"2 underlyings \(300ETF, 50ETF\).*--underlying"),
        (written.shanghai, {"underlying": "SPX"}, "no underlying starts with"),
        (written.matrix, {}, "--spot"),
        (lambda: "strike,expiry,iv,spot,rate\n100,1,0.2,100,0.25\n", {}, "may be percent or a decimal"),
        (lambda: written.matrix().replace(",2300,", ",,"), {}, "column 5 is headed ''"),
        (lambda: written.plain().replace("put", "vendre"), {}, "row 3, column 'right': 'vendre'"),
        (written.matrix, {"spot": SPOT, "date": TODAY}, "--rate"),
        (lambda: "strike,bid,ask\n1,2,3\n", {}, "no column for: expiry"),
        (lambda: "strike,expiry,price\n", {}, "no rows"),
        (lambda: "strike,expiry,price\n100,1,5\n", {}, "which prices are calls"),
        (lambda: "strike,expiry,iv,spot,rate\n100,365,0.2,100,0\n", {}, "name their column 'days'"),
        (lambda: "strike,expiry,iv,spot,rate\n100,1,0.2,100,0\n50,1,0.2,50,0\n", {}, "spot runs from 50 to 100"),
        (lambda: "strike,expiry,iv,spot,rate\n100,1,4,100,0\n", {}, "--vol-unit"),
    ],
)
def test_what_a_file_lacks_or_mixes_is_asked_for(write, options, message):
    with pytest.raises(ValueError, match=message):
        read(write(), **options)


def test_a_users_own_title_is_not_the_quote_date():
    quotes = read(written.cboe_old().replace("Calls", "Saved on,2019-02-02,by desk\nCalls"))
    assert (quotes.date, quotes.market.spot) == (TODAY, SPOT)


def test_selection_accounts_for_the_rest():
    assert read(written.optionsdx(), date=TODAY).dropped == {"other date": 132, "in the money": 66}
    quotes = jp.read_quotes(io.BytesIO(written.shanghai().encode("gbk")), underlying="50etf")
    assert_is_the_chain(quotes)
    assert quotes.dropped == {"other underlying": 132, "in the money": 66}


def test_frames_and_workbooks(tmp_path):
    frame = synthetic.plain().assign(expiry=lambda x: pd.to_datetime(x.expiry))
    assert_is_the_chain(jp.read_quotes(frame.set_index(["expiry", "strike"])))
    assert_is_the_chain(jp.read_quotes(written.matrix_frame(), **written.LAYOUTS[written.matrix]))
    with pd.ExcelWriter(tmp_path / "chain.xlsx") as book:
        pd.DataFrame(["Synthetic"]).to_excel(book, sheet_name="cover", header=False, index=False)
        frame.to_excel(book, sheet_name="chain", startrow=2, startcol=1, index=False)
        written.matrix_frame().to_excel(book, sheet_name="vols")
    assert_is_the_chain(jp.read_quotes(tmp_path / "chain.xlsx"))
    assert_is_the_chain(jp.read_quotes(tmp_path / "chain.xlsx", sheet="vols", **written.LAYOUTS[written.matrix]))


@pytest.mark.parametrize(
    ("name", "options", "date", "spot"),
    [
        ("cboe_old_spx_2011-01-24.csv", 1920, "2011-01-24", 1290.59),
        ("cboe_mid_spx_2020-03-22.dat", 19000, "2020-03-20", 2304.92),
        ("cboe_new_spx_2026-03-14.csv", 1944, "2026-03-13", 6632.19),
        ("yfinance_spx_2026-01-30.csv", 7445, "2026-01-30", 6936),
        ("deribit_eth_2024-01-08.csv", 684, "2024-01-08", 2222.19),
    ],
)
def test_real_chains_account_for_every_option(chains, name, options, date, spot):
    quotes = jp.read_quotes(chains / name)
    assert len(quotes) + sum(quotes.dropped.values()) == options
    assert str(quotes.date) == date and quotes.market.spot == pytest.approx(spot, rel=5e-4)
    assert (np.abs(np.log(quotes.discount) / quotes.expiry) < 0.05).all()


def test_real_forwards(chains):
    forwards = np.unique(jp.read_quotes(chains / "cboe_old_spx_2011-01-24.csv").forward)
    assert all(np.abs(forwards - published).min() < 0.5 for published in (1289.4, 1272.5, 1255.1))
