"""American chains whose market is known, priced by QuantLib's finite differences."""

import datetime
import functools
import io
import re

import numpy as np
import pandas as pd
import pytest
import QuantLib as ql

import jaxprice as jp
from jaxprice.cli.app import main
from tests.calibration.synthetic import black
from tests.files.test_samples import frame, sample

pytestmark = pytest.mark.filterwarnings("error::jaxprice.CalibrationWarning")
TODAY, DAYS = datetime.date(2026, 3, 2), (30, 110, 200, 365, 730)
EX_DAYS, AMOUNT = (45, 136, 227, 318, 410, 501, 592, 683), 0.8
DIVIDENDS = "ex_date,amount\n" + "".join(f"{TODAY + datetime.timedelta(x)},{AMOUNT}\n" for x in (-46, *EX_DAYS))


def smile(strike):
    return 0.3 - 0.15 * np.log(strike / 100) + 0.2 * np.log(strike / 100) ** 2


@functools.cache
def chain(rate, borrow, cash, noise=0.15):
    """Each mid is off by up to `noise` of its spread, which is 1% of the price and 4 cents."""
    today = ql.Settings.instance().evaluationDate = ql.Date(TODAY.day, TODAY.month, TODAY.year)
    curves = [ql.YieldTermStructureHandle(ql.FlatForward(today, x, ql.Actual365Fixed())) for x in (borrow, rate)]
    dividends = ql.DividendVector([today + x for x in EX_DAYS], [AMOUNT * cash] * len(EX_DAYS))
    rows, draw = [], np.random.default_rng(0)
    for days in DAYS:
        for strike in np.round(100 * np.exp(0.3 * (days / 365) ** 0.5 * np.linspace(-1.5, 1.5, 13))):
            vol = ql.BlackVolTermStructureHandle(
                ql.BlackConstantVol(today, ql.NullCalendar(), smile(strike), ql.Actual365Fixed())
            )
            process = ql.BlackScholesMertonProcess(ql.QuoteHandle(ql.SimpleQuote(100.0)), *curves, vol)
            for right in (1, -1):
                option = ql.VanillaOption(
                    ql.PlainVanillaPayoff(right, strike), ql.AmericanExercise(today, today + days)
                )
                option.setPricingEngine(
                    ql.FdBlackScholesVanillaEngine(process, dividends, 400, 300)
                    if cash
                    else ql.QdFpAmericanEngine(process)
                )
                spread = 0.04 + 0.01 * option.NPV()
                mid = option.NPV() + noise * spread * draw.uniform(-1, 1)
                rows.append((TODAY + datetime.timedelta(days), strike, right, mid - spread / 2, mid + spread / 2))
    table = pd.DataFrame(rows, columns=["expiry", "strike", "right", "bid", "ask"])
    return table.assign(date=TODAY, spot=100.0, root="XYZ")


def assert_is_the_market(quotes, rate, borrow, cash):
    paid = [sum(AMOUNT * cash * np.exp((borrow - rate) * x / 365) for x in EX_DAYS if x <= days) for days in DAYS]
    forwards = (100 - np.array(paid)) * np.exp((rate - borrow) * np.array(DAYS) / 365)
    assert quotes.exercise == "american"
    np.testing.assert_allclose(quotes.market.forward(np.array(DAYS) / 365), forwards, rtol=7e-4)
    np.testing.assert_allclose(quotes.implied_vol, smile(quotes.strike), atol=2e-3)
    np.testing.assert_allclose(quotes.borrow[quotes.expiry > 0.9], borrow, atol=1e-3)


@pytest.mark.parametrize("columns", [[], ["contractID", "symbol"]])
def test_a_chain_that_does_not_say_that_it_is_american(columns):
    quotes = jp.read_quotes(frame("american_chain_no_warning.csv").drop(columns=columns))
    # The file's mids near the money are up to five cents from the true prices.
    assert quotes.exercise == "american" and quotes.market.rate == pytest.approx(0.045, abs=5e-4)
    assert quotes.forward[-1] == pytest.approx(109.42, abs=0.07)
    np.testing.assert_allclose(quotes.implied_vol[abs(quotes.strike - 100) <= 10], 0.25, atol=1.5e-3)
    fit = jp.calibrate(quotes, jp.BlackScholes, weights="vega")
    assert jp.price(jp.American(100.0, 2.0, right="put"), fit.model, fit.market) == pytest.approx(10.5685, abs=0.05)


def test_european_prices_and_the_callers_word_overrule_the_symbols():
    assert sample("thinkorswim.csv").exercise == "european"
    assert sample("american_chain_no_warning.csv", exercise="european").market.discount(2.0) > 1
    with pytest.raises(ValueError, match="mixes American and European"):
        jp.read_quotes(chain(0.05, 0.02, False).assign(style=lambda x: np.where(x.right > 0, "A", "E")))


@pytest.mark.parametrize(("rate", "borrow"), [(0.05, 0.02), (0.01, 0.08)])
def test_with_a_rate_the_rest_is_the_borrow(rate, borrow):
    assert_is_the_market(jp.read_quotes(chain(rate, borrow, False), rate=rate), rate, borrow, False)


def test_a_rate_is_inferred_only_from_quotes_that_show_it():
    assert jp.read_quotes(chain(0.05, 0.02, False, noise=0.0)).market.rate == pytest.approx(0.05, abs=5e-4)
    with pytest.warns(jp.CalibrationWarning, match="do not show the interest rate.*--rate"):
        jp.read_quotes(chain(0.05, 0.02, False).head(52))


def test_cash_dividends_from_a_chain_to_a_priced_book(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    table = chain(0.04, 0.01, True)
    quotes = jp.read_quotes(table, rate=0.04, cash_dividends=io.StringIO(DIVIDENDS))
    assert_is_the_market(quotes, 0.04, 0.01, True)

    puts = table[(table.strike == 100) & (table.right < 0)]
    table.to_csv("chain.csv")
    puts[["strike", "expiry", "right"]].assign(contract="American").to_csv("book.csv", index=False)
    (tmp_path / "dividends.csv").write_text(DIVIDENDS)
    (tmp_path / "rates.csv").write_text("tenor,zero rate\n1M,4%\n2Y,4%\n")
    flags = "--dividends dividends.csv --rate rates.csv"
    near = "--min-moneyness 0.97 --max-moneyness 1.03"
    assert main(f"calibrate chain.csv --model black-scholes --out fit.json {flags} {near}".split()) == 0
    assert re.search(r"a borrow of (0\.9|1\.0)\d%", capsys.readouterr().out)
    for given in "--fit fit.json", f"--vol 30% --spot 100 --dividend 1% --date {TODAY} {flags}":
        assert main(f"price book.csv --out out.csv {given}".split()) == 0
        assert pd.read_csv("out.csv").price.between(puts.bid.values, puts.ask.values).all()


def test_dividends_on_top_of_a_fits_yield_are_warned_of(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    jp.calibrate(jp.Quotes.from_vols(1, [90, 100], 0.2, jp.Market(100, 0.03, 0.02)), jp.BlackScholes).save("fit.json")
    (tmp_path / "dividends.csv").write_text("time,amount\n0.5,2\n")
    (tmp_path / "book.csv").write_text("contract,strike,expiry\nEuropean,100,0.25\n")
    assert main(["price", "book.csv", "--fit", "fit.json", "--dividends", "dividends.csv"]) == 0
    assert "twice" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("argument", "text", "message"),
    [
        ("cash_dividends", "ex_date,amount\n2026-04-01,1\n2026-07-01,tbd\n", "row 3, column 'amount': 'tbd'"),
        ("cash_dividends", "ex_date,amount\n2026-04-01,1%\n", "not an amount of cash"),
        ("cash_dividends", "ex_date,amount\n2026-04-01,150\n", "check their unit"),
        ("cash_dividends", "when,how much\n2026-04-01,1\n", "header such as ex_date,amount"),
        ("rate", "expiry,rate\n1,3%\n1Y,4%\n", "one rate for each expiry"),
    ],
)
def test_a_table_of_dividends_or_rates_is_read_whole_or_refused(argument, text, message):
    with pytest.raises(ValueError, match=message):
        jp.read_quotes(chain(0.05, 0.02, False), **{"rate": 0.05, argument: io.StringIO(text)})


def test_dividends_as_pairs_of_ex_date_and_amount():
    vols = pd.DataFrame({"years": [1], "strike": 100, "iv": 0.2})
    for given in (
        [("2026-04-16", 0.8)],
        {datetime.date(2026, 4, 16): 0.8},
        pd.Series([0.8], pd.to_datetime(["2026-04-16"])),
    ):
        quotes = jp.read_quotes(vols, spot=100, rate=0, date=TODAY, cash_dividends=given)
        assert quotes.market.cash_dividends == jp.Dividends([45 / 365], [0.8])


def test_a_rate_well_below_zero_raises_the_question_of_exercise():
    rows = frame("american_chain_no_warning.csv").drop(columns=["contractID", "symbol"]).query("90 <= strike <= 120")
    with pytest.warns(jp.CalibrationWarning, match="--exercise"):
        jp.read_quotes(rows.query("strike > 100 | type == 'call'").query("expiration > '2027'"))


def test_a_curve_of_zero_rates_is_kept_whole():
    rates = pd.DataFrame({"date": ["2026-08-31", "2027-03-02"], "discount factor": [0.99, 0.96]})
    quotes = jp.read_quotes(pd.DataFrame({"years": [1], "strike": 100, "iv": 0.2}), spot=100, rate=rates, date=TODAY)
    np.testing.assert_allclose(quotes.market.discount(np.array([182 / 365, 1])), [0.99, 0.96])
    assert jp.price(jp.European(100, 1), jp.BlackScholes(0.2), quotes.market) == pytest.approx(
        black(100, 1, 1, rate=-np.log(0.96)).value()
    )


@pytest.mark.slow
def test_heston_is_recovered_from_europeans_with_cash_dividends():
    today = ql.Settings.instance().evaluationDate = ql.Date(TODAY.day, TODAY.month, TODAY.year)
    curves = [ql.YieldTermStructureHandle(ql.FlatForward(today, x, ql.Actual365Fixed())) for x in (0.04, 0.0)]
    truth = {"v0": 0.06, "kappa": 2.0, "theta": 0.08, "sigma": 0.6, "rho": -0.6}
    model = ql.HestonModel(ql.HestonProcess(*curves, ql.QuoteHandle(ql.SimpleQuote(100.0)), *truth.values()))
    dividends = ql.DividendVector([today + x for x in EX_DAYS], [2.0] * len(EX_DAYS))
    rows = []
    for days in DAYS:
        for strike in np.round(100 * np.exp(0.25 * (days / 365) ** 0.5 * np.linspace(-1.5, 1, 5))):
            option = ql.VanillaOption(ql.PlainVanillaPayoff(-1, strike), ql.EuropeanExercise(today + days))
            option.setPricingEngine(ql.FdHestonVanillaEngine(model, dividends, 200, 300, 60))
            rows.append((days, strike, "put", option.NPV()))
    table, cash = (
        pd.DataFrame(rows, columns=["days", "strike", "right", "price"]),
        jp.Dividends(np.array(EX_DAYS) / 365, [2.0] * 8),
    )
    quotes = jp.read_quotes(table, spot=100, rate=0.04, dividend=0, cash_dividends=cash)
    fit = jp.calibrate(quotes)
    assert vars(fit.model) == pytest.approx(truth, rel=0.02) and fit.rmse < 2e-4
    np.testing.assert_allclose(jp.vol_residuals(fit.model, quotes), fit.residuals, atol=1e-4)


@pytest.mark.filterwarnings("ignore::jaxprice.AccuracyWarning")  # A bid below the value of exercise has no volatility.
def test_the_real_apple_chain(chains):
    path = chains / "cboe_mid_aapl_2019-08-25.dat"
    with pytest.warns(jp.CalibrationWarning, match="--rate"):
        assert jp.read_quotes(path).market.rate == pytest.approx(0.02, abs=0.01)
    quotes, rows = jp.read_quotes(path, rate=0.02), pd.read_csv(path, skiprows=2)
    sides = {"c_bid": rows.Bid, "c_ask": rows.Ask, "p_bid": rows["Bid.1"], "p_ask": rows["Ask.1"]}
    nameless = rows[["Expiration Date", "Strike"]].assign(**sides).query("`Expiration Date`.str[-1] != '9'")
    assert jp.read_quotes(nameless, date="2019-08-23", rate=0.02).exercise == "american"
    rows = rows[rows.Strike.between(192, 214)]
    ends = pd.to_datetime(rows["Expiration Date"] + " 16:00").dt.tz_localize("America/New_York")
    years = ((ends - quotes.moment) / pd.Timedelta(days=365)).to_numpy()

    def vols(column, right):
        options = jp.American(rows.Strike, years, right=right)
        return np.nan_to_num(jp.implied_vol(rows[column].to_numpy(), options, quotes.market))

    assert (vols("Bid", "call") <= vols("Ask.1", "put")).all() and (vols("Bid.1", "put") <= vols("Ask", "call")).all()
