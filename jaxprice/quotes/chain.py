"""`Chain`: options as a file lists them, before anything is checked or inferred."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np

from jaxprice.market.curves import NumberOrCurve
from jaxprice.market.dividends import Dividends

# A NumPy array with an entry per option, one number for them all, or None.
Column: TypeAlias = Any


class Given(NamedTuple):
    """What the caller says of the market and the options. It overrides the file."""

    spot: float | None
    rate: NumberOrCurve  # Or None.
    dividend: NumberOrCurve
    cash_dividends: Dividends | None
    exercise: str | None


@dataclass
class Chain:
    """One entry per option in every column that is not None, with NaN, "" or None for a gap."""

    strike: Column
    right: Column = None
    delta: Column = None  # In the place of a strike. A put's is negative, and 0 stands for at the money.
    expiry: Column = None  # In years.
    expires: Column = None  # Dates or moments, as are the next two.
    quoted: Column = None
    traded: Column = None  # When the option last traded, which bounds the quote's moment from below.
    days: Column = None  # To expiry, as the file itself counts them.
    bid: Column = None
    ask: Column = None
    price: Column = None
    volume: Column = None
    vol: Column = None
    vol_spread: Column = None
    own_vol: Column = None  # The file's volatilities, where its prices are what is read.
    spot: Column = None
    forward: Column = None
    discount: Column = None
    rate: Column = None  # The zero rate to the expiry.
    dividend: Column = None
    underlying: Column = None
    root: Column = None  # Only options of one root are compared.
    venue: Column = None  # A key of `SETTLEMENTS`, for roots that have none.
    american: Column = None  # 1, 0, or NaN where the file does not say.
    adjusted: Column = None  # Delivers something other than the usual shares.
    in_forwards: bool = False  # Whether prices are undiscounted shares of the forward.
    on_futures: bool = False  # Whether each expiry has a future of its own as its underlying.
    are_trades: bool = False  # Whether single prices are those of the latest trades.
    trades_are_download: bool = False  # Whether `traded` is only when the file was saved.
    is_share: bool | None = None  # Whether the symbols are those of listed options on a share or a fund.
    notes: list[str] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.strike)

    def column(self, name: str) -> np.ndarray:
        """A numeric column, which is all NaN if the file has none."""
        values = getattr(self, name)
        return np.full(len(self), np.nan) if values is None else np.broadcast_to(values, len(self))

    def whens(self, name: str) -> np.ndarray:
        """A column of dates and moments, which is all None if the file has none."""
        return np.broadcast_to(np.asarray(getattr(self, name), object), len(self))

    def texts(self, name: str) -> np.ndarray:
        values = getattr(self, name)
        return np.broadcast_to("" if values is None else values, len(self))

    def family(self) -> np.ndarray:
        """A number for each root."""
        return np.unique(self.texts("root"), return_inverse=True)[1]

    def taken(self, where: np.ndarray) -> Self:
        columns: Any = {name: x[where] for name, x in vars(self).items() if isinstance(x, np.ndarray)}
        return dataclasses.replace(self, **columns)

    def joined(self, other: "Chain") -> Self:
        names = [name for name in vars(self) if any(isinstance(vars(x)[name], np.ndarray) for x in (self, other))]
        columns: Any = {name: np.concatenate([self.column(name), other.column(name)]) for name in names}
        return dataclasses.replace(self, **columns, notes=list(dict.fromkeys(self.notes + other.notes)))
