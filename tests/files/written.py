"""The synthetic chain in each layout, as the text of a file."""

import datetime
import io

import numpy as np
import pandas as pd

from tests.calibration import synthetic
from tests.calibration.synthetic import DIVIDEND, RATE, SPOT, TODAY


def _csv(columns, title=""):
    return title + pd.DataFrame(columns).to_csv(index=False, lineterminator="\n")


def _symbol(row):
    return f"SPXW{row.expiry:%y%m%d}{row.right[0].upper()}{row.strike * 1000:08d}"


def _pairs():
    rows = list(synthetic.chain().itertuples())
    return zip(rows[::2], rows[1::2], strict=True)


def cboe_old():
    def side(row):
        letter = chr(ord("A" if row.sign > 0 else "M") + row.expiry.month - 1)
        symbol = f"(SPXW{row.expiry:%y%d}{letter}{row.strike}-E)"
        return f"{row.expiry:%y %b} {row.strike}.00 {symbol},0.0,0.0,{row.bid},{row.ask},0,0,"

    header = "".join(f"{word},Last Sale,Net,Bid,Ask,Vol,Open Int," for word in ("Calls", "Puts"))
    rows = [side(call) + side(put) for call, put in _pairs()]
    return "\n".join([f"SPX (SYNTHETIC INDEX),{SPOT},+1.25,", f"{TODAY:%b %d %Y} @ 16:00 ET,", header, *rows])


def _cboe(titles, form):
    header = "Expiration Date,Calls,Last Sale,Bid,Ask,IV,Strike,Puts,Last Sale,Bid,Ask,IV"
    rows = [
        f"{c.expiry:{form}},{_symbol(c)},0,{c.bid},{c.ask},0,{c.strike},{_symbol(p)},0,{p.bid},{p.ask},0"
        for c, p in _pairs()
    ]
    return "\n".join([*titles, header, *rows])


def cboe_middle():
    return _cboe([f"^SPX (Synthetic),{SPOT},-1.5", f"{TODAY:%b %d %Y} @ 18:24 ET,Bid,2499,Ask,2501"], "%m/%d/%Y")


def cboe_new(stamp='"Date: March 14, 2025 at 4:34 PM EDT"'):
    return _cboe(["", f"SYNTHETIC INDEX,Last: {SPOT},Change:  -4.5", f"{stamp},Bid: 2499,Ask: 2501"], "%a %b %d %Y")


def yahoo():
    rows = synthetic.chain()
    traded = [f"{TODAY - datetime.timedelta(index % 5)} 16:45:44+00:00" for index in rows.index]
    symbols = list(map(_symbol, rows.itertuples()))
    late = rows.expiry + datetime.timedelta(1)
    columns = {"strike": rows.strike, "bid": rows.bid, "ask": rows.ask, "impliedVolatility": 1e-5, "expiration": late}
    return _csv({"contractSymbol": symbols, "lastTradeDate": traded, **columns})


def deribit():
    rows = synthetic.chain()
    names = [f"ETH-{x.expiry.day}{x.expiry:%b%y}-{x.strike}-{x.right[0]}".upper() for x in rows.itertuples()]
    stamp = int(datetime.datetime.combine(TODAY, datetime.time(8), datetime.UTC).timestamp() * 1000)
    coin = SPOT * np.exp(-DIVIDEND * rows.years)
    market = {"underlying_price": rows.forward, "estimated_delivery_price": SPOT, "creation_timestamp": stamp}
    return _csv({"instrument_name": names, "bid_price": rows.bid / coin, "ask_price": rows.ask / coin, **market})


def deribit_vols():
    frame = pd.read_csv(io.StringIO(deribit())).drop(columns=["bid_price", "ask_price"])
    return _csv(frame.assign(mark_iv=100 * synthetic.chain().vol))


def optionmetrics():
    rows = synthetic.chain()
    terms = {"exdate": [f"{x:%Y%m%d}" for x in rows.expiry], "cp_flag": np.where(rows.sign > 0, "C", "P")}
    prices = {"strike_price": 1000 * rows.strike, "best_bid": rows.bid, "best_offer": rows.ask}
    return _csv({"date": f"{TODAY:%Y%m%d}", **terms, **prices, "exercise_style": "E"})


def optionsdx():
    rows = [
        f"{day}, {SPOT}, {c.expiry}, {c.bid * factor}, {c.ask * factor}, {c.strike}, {p.bid}, {p.ask}"
        for day, factor in ((TODAY - datetime.timedelta(1), 1.1), (TODAY, 1))
        for c, p in _pairs()
    ]
    header = "[QUOTE_DATE], [UNDERLYING_LAST], [EXPIRE_DATE], [C_BID], [C_ASK], [STRIKE], [P_BID], [P_ASK]"
    return "\n".join([header, *rows])


def nse():
    rows = [
        f',-,-,"{c.bid:,.10f}","{c.ask:,.10f}","{c.strike:,.2f}","{p.bid:,.10f}","{p.ask:,.10f}",-,-,'
        for c, p in _pairs()
        if c.days == 98
    ]
    return "\n".join(["CALLS,,PUTS", ",IV,LTP,BID,ASK,STRIKE,BID,ASK,LTP,IV,", *rows])


def shanghai():
    rows = pd.concat([synthetic.chain().assign(fund="50ETF"), synthetic.chain().assign(fund="300ETF", price=1.0)])
    words = np.where(rows.sign > 0, "认购", "认沽")
    names = [f"{x.fund}{word[1]}{x.expiry.month}月{x.strike}" for x, word in zip(rows.itertuples(), words, strict=True)]
    terms = {"到期日": rows.expiry.values, "行权价": rows.strike.values, "看涨看跌类型": words}
    return _csv({"期权名称": names, "交易日期": TODAY, **terms, "期权收盘价": rows.price.values})


def matrix_frame():
    return synthetic.outer().pivot(index="expiry", columns="strike", values="vol")


def matrix():
    return matrix_frame().to_csv()


def matrix_across():
    frame = 100 * matrix_frame().T
    frame.index, frame.columns = [f"{x / SPOT:.0%}" for x in frame.index], [f"{x // 7}W" for x in synthetic.DAYS]
    return "Synthetic volatilities\n\n" + frame.to_csv()


def plain():
    return _csv(synthetic.plain())


_MARKET = {"spot": SPOT, "rate": RATE, "dividend": DIVIDEND}
# Each layout, with what its file lacks.
LAYOUTS = {
    **{write: {} for write in (cboe_old, cboe_middle, cboe_new, yahoo, deribit, deribit_vols, optionmetrics, plain)},
    optionsdx: {"date": TODAY},
    shanghai: {"underlying": "50"},
    matrix: {**_MARKET, "date": TODAY},
    matrix_across: _MARKET,
}
