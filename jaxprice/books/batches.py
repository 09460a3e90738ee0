"""Running the pieces of a book on all the cores, so that a bad trade spoils only itself."""

import contextlib
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jaxprice.books.clocks import clocks_of, market_on
from jaxprice.books.pieces import cut, family
from jaxprice.calibration.fit import Fit
from jaxprice.files.books import ANY_UNDERLYING, Batch, Book, read_on_clocks, taken
from jaxprice.files.sheet import Dialect
from jaxprice.market.checking import check
from jaxprice.market.market import Market
from jaxprice.market.moments import When, as_when
from jaxprice.market.units import TIME
from jaxprice.models.base import Model, is_joint
from jaxprice.runtime import activity, blas, memory
from jaxprice.runtime.checks import check_type
from jaxprice.runtime.devices import Arrays, Progress, map_sharded
from jaxprice.runtime.warnings import AccuracyWarning, UnitsWarning, muted, warn

# A larger batch whose halves are refused alike is refused whole.
_MOST_SEARCHED = 1 << 10


class Setting:
    """A book with the model and market of each of its underlyings."""

    def __init__(
        self, book: Any, model: Any, market: Any, date: Any, calendar: Any = None, columns: Any = None
    ) -> None:
        if isinstance(book, Book) and any(x is not None for x in (date, calendar, columns)):
            raise ValueError("a Book has been read already: give date, calendar and columns to read_book")
        models = model if isinstance(model, Mapping) else {ANY_UNDERLYING: model}
        fits = {name: one for name, one in models.items() if isinstance(one, Fit)}
        clocks = clocks_of(fits, _read_at(book) if isinstance(book, Book) else as_when("date", date))
        self.worlds = {}
        for name, one in models.items():
            own: Any = market.get(name) if isinstance(market, Mapping) else market
            if isinstance(one, Fit):
                one, own = one.model, market_on(one, clocks.get(str(name).casefold())) if own is None else own
            check_type("model", one, Model, "BlackScholes(vol=0.2), or a Fit")
            check_type("market", own, Market, "Market(spot=100.0, rate=0.03)")
            per_asset = np.shape(own.spot)[-1:] if is_joint(one) else ()
            if check(one, 1.0).shape or check(own, 1.0).shape != per_asset:
                raise ValueError("a book takes one model and one market. For ladders of spots, use scenario_risk")
            self.worlds[str(name).casefold()] = one, own
        if not isinstance(book, Book):
            book = read_on_clocks(book, clocks, Dialect(), calendar, columns)
        elif fits and book._counted_on and set(clocks.values()) != set(book._clocks.values()):
            book = book._counted_on(clocks)
        self.book: Book = book

        named = sorted({batch.underlying.casefold() for batch in self.book._batches} - {""})
        if ANY_UNDERLYING in self.worlds and len(named) > 1:
            raise ValueError(
                f"the book has trades on several underlyings ({', '.join(named):.200}), but there is one model: give "
                "--fit NAME=FILE for each, or in Python a mapping from names to fits or models"
            )
        for batch in self.book._batches:
            if (far := batch.contract.expiry > TIME.usual).any():
                row, expiry = self.book.row[batch.trades[far][0]], batch.contract.expiry[far][0]
                warn(f"The expiry in row {row} is {expiry:g}, and is used as given. {TIME.hint}", UnitsWarning)

    def world(self, batch: Batch) -> tuple[Any, Market]:
        found = self.worlds.get(ANY_UNDERLYING) or self.worlds.get(batch.underlying.casefold())
        if found is None:
            raise ValueError(f"no model is given for the underlying {batch.underlying!r:.40}")
        return found

    def run(
        self, work: Callable[[Batch], Arrays], prices_each: int, options: Any, progress: Progress | None
    ) -> tuple[list[Arrays], dict[int, str]]:
        """`work` on every piece. Returns its results, each with its "trades", and the reason for every other trade."""
        pieces = cut(self.book._batches, prices_each)
        inputs = [(piece.contract, piece.trades) for piece in pieces], self.worlds, self.book.quantity, options

        def run_piece(piece: Batch) -> Arrays:
            # Each trade's status reports a miss, and units have been remarked on once already.
            with activity.doing("pricing", family(piece).name), muted(AccuracyWarning, UnitsWarning):
                results = _pack(*_isolated(work, piece))
            if family(piece).large:
                memory.release()
            return results

        with contextlib.nullcontext() if all(family(piece).cheap for piece in pieces) else blas.single_threaded():
            packed = map_sharded(run_piece, pieces, inputs=inputs, progress=progress, family=family)
        results: list[Arrays] = []
        faults = dict(self.book.faults)
        for arrays in packed:
            parts: dict[str, Arrays] = {}
            for label, array in arrays.items():
                parts.setdefault(label.partition(" ")[0], {})[label.partition(" ")[2]] = array
            for part in parts.values():
                if "fault" in part:
                    faults.update({x: f"row {self.book.row[x]}: {part['fault']}" for x in part["trades"].tolist()})
                else:
                    results.append(part)
        return results, dict(sorted(faults.items()))


def _read_at(book: Book) -> When | None:
    """The date that a book was read with."""
    return next((clock.now for clock in book._clocks.values()), None)


def _attempt(work: Callable[[Batch], Arrays], batch: Batch) -> Arrays:
    try:
        return {**work(batch), "trades": batch.trades}
    except ValueError as error:
        return {"fault": np.array(str(error)), "trades": batch.trades}


def _isolated(work: Callable[[Batch], Arrays], batch: Batch, result: Arrays | None = None) -> list[Arrays]:
    """Halve a batch that is refused, until the trades at fault stand alone or all are refused alike."""
    result = _attempt(work, batch) if result is None else result
    if "fault" not in result or len(batch.trades) == 1:
        return [result]
    halves = [taken(batch, part) for part in np.array_split(np.arange(len(batch.trades)), 2)]
    results = [_attempt(work, half) for half in halves]
    if len(batch.trades) > _MOST_SEARCHED and all(x.get("fault") == result["fault"] for x in results):
        return [result]
    return [part for half, own in zip(halves, results, strict=True) for part in _isolated(work, half, own)]


def _pack(*parts: Arrays) -> Arrays:
    return {f"{index} {name}": array for index, part in enumerate(parts) for name, array in part.items()}
