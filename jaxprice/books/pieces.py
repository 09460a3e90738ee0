"""Cutting a book into pieces for the cores to share, with the dearest first.

The cuts do not depend on the number of cores, so neither do the results.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxprice.contracts.asian import Asian
from jaxprice.contracts.autocallable import Autocallable
from jaxprice.contracts.barrier import AsianBarrier, Barrier, DoubleBarrier
from jaxprice.contracts.basket import Basket
from jaxprice.contracts.european import Digital, European, ForwardStart
from jaxprice.contracts.exercise import American, Bermudan
from jaxprice.contracts.lookback import Lookback
from jaxprice.contracts.touch import Touch
from jaxprice.contracts.variance import VarianceSwap
from jaxprice.files.books import Batch, taken
from jaxprice.numerics.platform import on_cpu
from jaxprice.runtime.devices import devices

# The most prices in one piece: of contracts that cost a microsecond, and of those that cost milliseconds.
_MOST_CHEAP, _MOST_DEAR = 1 << 18, 1 << 10
# Trades that share work are parted for the sake of idle cores or devices only into pieces of at least this many prices.
_LEAST_SHARED = 16
# Dear trades go into this many pieces where they can, so that no core is long left with the last piece.
_SHARES = 32


class Family(NamedTuple):
    """Trades that are priced by the same programs, as a rule."""

    name: str  # As a display of progress gives it.
    cost: int  # A rough rank of the time to compile and to price. It decides the order of the work, and nothing else.

    @property
    def cheap(self) -> bool:
        return self.cost == 0

    @property
    def large(self) -> bool:
        """Whether a trade's arrays may take hundreds of megabytes."""
        return self.cost >= 4


_FAMILIES = {
    European: Family("Europeans", 0),
    Digital: Family("digitals", 0),
    ForwardStart: Family("forward-starts", 0),
    Basket: Family("baskets", 1),
    Asian: Family("Asians", 3),
    Barrier: Family("barriers", 2),
    DoubleBarrier: Family("double barriers", 2),
    Bermudan: Family("Bermudans", 2),
    American: Family("Americans", 3),
    AsianBarrier: Family("Asian barriers", 4),
    VarianceSwap: Family("variance swaps", 1),
    Touch: Family("touches", 2),
    Lookback: Family("lookbacks", 3),
    Autocallable: Family("autocallables", 4),
}


def family(batch: Batch) -> Family:
    contract = batch.contract
    found = _FAMILIES.get(type(contract)) or Family(type(contract).__name__, 3)
    if isinstance(contract, Barrier | DoubleBarrier | Touch):
        discrete = contract.dates is not None
        return Family(f"{'discrete' if discrete else 'continuous'} {found.name}", found.cost + 2 * discrete)
    if isinstance(contract, Asian):
        return Family(f"{contract.average} {found.name}", found.cost if contract.average == "arithmetic" else 1)
    return found


def cut(batches: list[Batch], prices_each: int) -> list[Batch]:
    """The batches in pieces, in the order in which to start them. Each trade is to be priced `prices_each` times."""
    pieces = [piece for batch in batches for piece in _pieces(batch, prices_each)]
    # Within a family, a long life means many steps, and the first piece finds the sizes that the others will need.
    return sorted(pieces, key=lambda piece: (-family(piece).cost, -float(np.max(piece.contract.expiry))))


def _pieces(batch: Batch, prices_each: int) -> list[Batch]:
    """Trades that can share work, such as those of one expiry and barrier, stay together."""
    contract, size, cheap = batch.contract, len(batch.trades), family(batch).cheap
    count = math.ceil(size * prices_each / (_MOST_CHEAP if cheap else _MOST_DEAR))
    # A GPU runs trades side by side even if they share no work, so it does best with few pieces.
    stays_whole = cheap or not on_cpu()
    sharers = len(devices()) if stays_whole else max(len(devices()), 2)
    count = min(max(count, min(sharers, size * prices_each // _LEAST_SHARED)), size)
    if size == 1 or (stays_whole and count == 1):
        return [batch]
    names = [x for x in contract._dynamic if x not in ("strike", "right") and np.shape(getattr(contract, x)) == (size,)]
    order = np.lexsort([getattr(contract, name) for name in reversed(names)])
    expiries = np.broadcast_to(contract.expiry, size)[order]
    starts = np.flatnonzero(np.diff(expiries)) + 1
    if stays_whole or count > min(len(starts) + 1, _SHARES):
        return [taken(batch, part) for part in np.array_split(order, count)]
    # Dear trades of different expiries share nothing, so a cut between two expiries is free.
    cuts = starts[np.linspace(0, len(starts), min(len(starts), _SHARES - 1), endpoint=False, dtype=int)]
    most = max(_MOST_DEAR // prices_each, 1)
    return [taken(batch, x) for part in np.split(order, cuts) for x in np.array_split(part, -(-len(part) // most))]
