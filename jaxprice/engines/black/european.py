"""Black's formula as an engine, for any contract that exchanges two lognormal legs."""

import math

from jax import Array

from jaxprice.contracts.asian import Asian
from jaxprice.contracts.european import Digital, European
from jaxprice.engines.base import EXACT, Engine, Estimate, Sizes, estimate_of
from jaxprice.engines.exchange import AnyPayoff, ExchangePayoff
from jaxprice.engines.legs import Exchange, exchange
from jaxprice.engines.problem import Problem
from jaxprice.market.curves import PiecewiseConstant
from jaxprice.models.base import is_built_in
from jaxprice.runtime.pytree import replaced
from jaxprice.runtime.tiles import Layout, Tiling, over_tiles

# The fields that leave the law of the legs' ratio as it is, and so may vary within a tile.
FREE = ("contract.strike", "contract.moneyness", "contract.right", "contract.past_", "market")
_SERIAL_ELEMENTS = 4096
# The transform of an average takes a step per date, so its tiles are dearer, and usually run one at a time.
_AVERAGES = Tiling(FREE, overhead=2048, widest=1 << 12, chunk=1 << 20, pieces=((1, 1), (1, 128), (32, 4)), call=128)


class ExchangeEngine(Engine[Layout, Sizes]):
    """The base of Black's formula and the Fourier integral, which batch alike as both take microseconds an element."""

    def tol(self, problem: Problem) -> float:
        return EXACT

    def tiling_of(self, problem: Problem) -> Tiling:
        return self.tiling if getattr(problem.contract, "dates", None) is None else _AVERAGES

    def padded(self, problem: Problem) -> Problem:
        # Pieces of several tiles share one program between Europeans and digitals. A single element or a whole table
        # has a program of its own in any case, which runs faster if its payoff is fixed.
        if isinstance(problem.contract, European | Digital) and problem.is_tiled:
            problem = replaced(problem, contract=AnyPayoff.of(problem.contract))
        return problem.padded()

    def compile_options(self, problem: Problem, plan: Layout) -> dict[str, bool]:
        # With curves or in pieces, the work on the host outweighs what a slower compilation would gain.
        quick_compile = type(problem.market.rate) is PiecewiseConstant or problem.is_tiled
        return {"serial": self.serial(plan), "quick_compile": quick_compile}

    def is_repeatable(self, problem: Problem) -> bool:
        return is_built_in(problem.model) and type(problem.contract) in (European, Digital, Asian)

    def serial(self, plan: Layout) -> bool:
        return math.prod(plan.sizes) <= _SERIAL_ELEMENTS


class BlackFormula(ExchangeEngine[str]):
    name = "closed-form"
    tiling = Tiling(FREE, overhead=2, widest=1 << 12, chunk=1 << 20, pieces=((256, 1), (16384, 1)), call=4096)

    def terms(self, problem: Problem) -> Exchange:
        return exchange(problem)

    def evaluate(self, problem: Problem, plan: Layout, tol: Array, method: str) -> Estimate:
        def on_tile(tile: Problem) -> tuple[Array, Array]:
            payoff = ExchangePayoff(tile, self.terms(tile))
            value = payoff.black()
            return payoff.unit * payoff.bounded(value), payoff.unit * payoff.rounding(value)

        return estimate_of(problem, tol, *over_tiles(lambda tiles: tiles.map(on_tile), problem, plan))
