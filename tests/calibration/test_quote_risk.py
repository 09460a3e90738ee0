"""Risk by quote, against moving the quotes and fitting again."""

import dataclasses
import json

import matplotlib.image
import numpy as np
import pandas as pd
import pytest

import jaxprice as jp
from jaxprice.cli.app import main
from tests.calibration import synthetic

BOOK = pd.DataFrame(
    {"contract": "European", "strike": [2050, 2550, 2900], "expiry": [0.3, 1.4, 0.8], "quantity": [3, -1, 2]}
)


def assert_agrees_with_refitting(quotes, model, book=BOOK, share=0.01, **options):
    fit = jp.calibrate(quotes, model, **options)
    risk = jp.quote_risk(book, fit, quotes, **options)
    assert risk.value == pytest.approx(jp.price_book(book, fit).totals["price"])

    def value(shift):
        moved = dataclasses.replace(quotes, implied_vol=quotes.implied_vol + shift)
        return jp.price_book(book, jp.calibrate(moved, model, **options)).totals["price"]

    largest = np.arange(len(quotes)) == np.abs(risk.vega).argmax()
    for move in np.ones(len(quotes)), quotes.strike < 0.92 * quotes.forward, quotes.expiry > 0.5, largest:
        slope = (value(5e-4 * move) - value(-5e-4 * move)) / 1e-3
        assert risk.vega @ move == pytest.approx(slope, abs=share * abs(risk.total))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"weights": "vega", "robust": 0.005},
        {"bounds": {"sigma": (0.1, 0.5)}},
        pytest.param({"fixed": {"kappa": 1.0}, "feller": 0.01}, marks=pytest.mark.slow),
    ],
)
def test_under_heston(options):
    assert_agrees_with_refitting(synthetic.quotes(noise=0.01), jp.Heston, share=0.002, **options)


@pytest.mark.slow
@pytest.mark.parametrize(("model", "weights"), [(jp.Heston, None), (jp.Heston, "spread"), (jp.Bates, "spread")])
def test_on_a_real_chain(chains, model, weights):
    book = BOOK.assign(strike=BOOK.strike / 2, quantity=[3, 1, 2])
    assert_agrees_with_refitting(jp.read_quotes(chains / "cboe_old_spx_2011-01-24.csv"), model, book, weights=weights)


@pytest.mark.slow
def test_under_svi():
    assert_agrees_with_refitting(synthetic.quotes(), jp.SVI)


def test_one_volatility_shares_blacks_vega_among_its_quotes():
    quotes = jp.Quotes.from_vols(1.0, [90, 100, 110], [0.19, 0.2, 0.21], jp.Market(100.0, synthetic.RATE))
    risk = jp.quote_risk(jp.European(100.0, 1.0), jp.calibrate(quotes, jp.BlackScholes), quotes)
    np.testing.assert_allclose(risk.to_frame().vega, synthetic.black(100, 1, 1).vega(1.0) / 3, rtol=1e-6)


def test_a_fit_of_other_quotes_or_options_is_refused_and_a_loose_one_remarked_on():
    quotes = synthetic.quotes(noise=0.01)
    fit = jp.calibrate(quotes, weights="vega")
    with pytest.raises(ValueError, match="options that calibrate was given"):
        jp.quote_risk(BOOK, fit, quotes)
    with pytest.raises(ValueError, match="not made from these quotes"):
        jp.quote_risk(BOOK, fit, quotes.select(max_expiry=1.0), weights="vega")
    with pytest.warns(jp.CalibrationWarning, match="barely determine kappa"):
        jp.quote_risk(BOOK, dataclasses.replace(fit, undetermined=("kappa",)), quotes, weights="vega")


def test_the_commands_risk_and_compare(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    synthetic.plain().to_csv("chain.csv")
    BOOK.to_csv("book.csv", index=False)
    assert main(["risk", "book.csv", "--chain", "chain.csv", "--out", "risk.csv", "--plot", "risk.png"]) == 0
    total = next(line for line in capsys.readouterr().out.splitlines() if line.startswith("total")).split()[-1]
    quotes = jp.read_quotes("chain.csv")
    expected = jp.quote_risk(BOOK, jp.calibrate(quotes), quotes)
    np.testing.assert_allclose(pd.read_csv("risk.csv").vega, expected.vega)
    assert float(total) == pytest.approx(expected.total / 100, rel=1e-3)

    models = "--model heston,black-scholes --model svi"
    assert main(f"compare chain.csv {models} --plot all.png --json".split()) == 0
    shares = {row["model"]: row["within_spread"] for row in json.loads(capsys.readouterr().out)["models"]}
    assert shares["heston"] == 1 and shares["black-scholes"] < 0.2 < 0.8 < shares["svi"]
    assert all(matplotlib.image.imread(name).std() > 0.05 for name in ("risk.png", "all.png"))


def test_knots_are_chosen_among_the_expiries():
    expiries, vols = np.array([[0.1], [0.5], [1.0], [2.0]]), np.array([[0.3], [0.25], [0.22], [0.21]])
    fit = jp.calibrate(jp.Quotes.from_vols(expiries, [95, 105], vols, jp.Market(100)), jp.BlackScholes, knots=9)
    assert list(fit.model.vol.times) == [0, 0.1, 0.5, 1] and fit.rmse < 1e-7
    for model, knots, message in [(jp.Merton, 2, "no other model"), (jp.Heston, [5.0], "before the last expiry")]:
        with pytest.raises(ValueError, match=message):
            jp.calibrate(synthetic.quotes(), model, knots=knots)


@pytest.mark.slow
def test_a_term_structure_from_the_command_line(chains, capsys):
    assert main(["calibrate", str(chains / "dax_2002-07-05.csv"), "--model", "piecewise-heston", "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert len(report["model"]["theta"]["times"]) == 4 and report["rmse"] < 0.9 * (177.233 / 104) ** 0.5 / 100
