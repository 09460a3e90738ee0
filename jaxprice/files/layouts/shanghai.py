"""ETF options of the Shanghai exchange, with Chinese headers and closing prices."""

import re

import numpy as np

from jaxprice.files.layouts.columns import NAMES, has, read_rows
from jaxprice.files.sheet import Sheet
from jaxprice.files.table import Table
from jaxprice.market.settlement import SHANGHAI
from jaxprice.quotes.chain import Chain

NAME = "Shanghai ETF options"
_CHINESE = {
    "date": "交易日期 日期",
    "expiry": "到期日 到期日期 期权到期日 行权日 最后交易日",
    "strike": "执行价格 行权价 行权价格 执行价",
    "right": "看涨看跌类型 认购认沽 期权类型 合约类型 类型",
    "price": "期权收盘价 最新价 收盘价 结算价",
    "bid": "买价 买一价",
    "ask": "卖价 卖一价",
    "spot": "标的收盘价 标的价格 标的最新价",
    "underlying": "标的名称 标的代码 标的",
}
_NAMES = {role: f"{_CHINESE.get(role, '')} {names}" for role, names in NAMES.items()}
# A contract's name is its underlying's, then the right or the month: 50ETF购1月2500, 华夏上证50ETF期权2401认购2.50.
_AFTER_UNDERLYING = re.compile(r"期权|认?[购沽]|看[涨跌]|\d{1,2}月|(?<=ETF)")


def read(sheet: Sheet) -> Chain | None:
    table = Table.under(sheet, lambda keys: has(keys, "strike", names=_CHINESE))
    if table is None:
        return None
    chain = read_rows(table, _NAMES)
    names = table.texts(table.find("期权名称 合约名称 合约简称 名称"))
    if names is not None:
        if chain.right is None:
            calls, puts = (np.char.find(names, word) >= 0 for word in "购沽")
            chain.right = np.where(calls, 1.0, np.where(puts, -1.0, np.nan))
        if chain.underlying is None:
            chain.underlying = np.array([_AFTER_UNDERLYING.split(name.upper())[0].strip() for name in names], str)
    chain.venue, chain.american = SHANGHAI, 0.0
    return chain
