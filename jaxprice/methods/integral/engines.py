"""The engines for an exchange of two legs: which elements take the grid, and which a contour."""

import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprice.contracts.european import Digital, European
from jaxprice.market.curves import PiecewiseConstant
from jaxprice.methods.engine import EXACT, Engine, Estimate, judge
from jaxprice.methods.integral import contour, grid
from jaxprice.methods.integral.legs import Exchange, exchange
from jaxprice.methods.integral.payoffs import AnyPayoff, Payoff
from jaxprice.methods.problem import Problem
from jaxprice.methods.sizes import Fourier
from jaxprice.models.base import AffineModel
from jaxprice.numerics.ladder import rung
from jaxprice.numerics.loops import map_where
from jaxprice.numerics.pytree import Numeric
from jaxprice.runtime.programs import compiled, fetch_soon
from jaxprice.runtime.refinement import refined
from jaxprice.runtime.tiles import Layout, Tiling, over_tiles, pick

_FREE = ("contract.strike", "contract.moneyness", "contract.right", "contract.past_", "market")
_TRACED_NODES, _PLAIN_NODES, _MOST_NODES = 512, 2048, 1 << 16
_CONTOUR_NODES, _MOST_CONTOUR_NODES = 320, 4096
_CONTOUR_BATCH = 16
# Up to this many elements, a traced call takes contours alone: it compiles half as much, and runs no slower.
_FEW = 4
# The fields of an element's status: two flags, and the count of blocks above them.
_MISSED, _WING, _BLOCKS = 1, 2, 4
_SERIAL_ELEMENTS = 4096
# The transform of an average takes a step per date, so its tiles are dearer, and usually run one at a time.
_AVERAGES = Tiling(_FREE, overhead=2048, widest=1 << 12, chunk=1 << 20, pieces=((1, 1), (1, 128), (32, 4)), call=128)


class _Exact(Engine):
    def tol(self, problem: Problem) -> float:
        return EXACT

    def tiling_of(self, problem: Problem) -> Tiling:
        return self.tiling if problem.contract.__dict__.get("dates") is None else _AVERAGES

    def padded(self, problem: Problem) -> Problem:
        # One element or one table has a program of its own in any case, which is the faster for knowing its payoff.
        if isinstance(problem.contract, European | Digital) and not problem._grouped_by_value:
            problem = problem._with(contract=AnyPayoff.of(problem.contract))
        return problem._padded()

    def tuning(self, problem: Problem, plan: Layout) -> dict[str, bool]:
        # With curves or in pieces, the work on the host outweighs what a slower compilation would gain.
        hasty = type(problem.market.rate) is PiecewiseConstant or not problem._grouped_by_value
        return {"serial": self.serial(plan), "hasty": hasty}

    def serial(self, plan: Layout) -> bool:
        return math.prod(plan.sizes) <= _SERIAL_ELEMENTS


class BlackFormula(_Exact):
    """Lognormal legs."""

    name = "closed-form"
    tiling = Tiling(_FREE, overhead=2, widest=1 << 12, chunk=1 << 20, pieces=((256, 1), (16384, 1)), call=4096)

    def terms(self, problem: Problem) -> Exchange:
        return exchange(problem)

    def evaluate(self, problem: Problem, plan: Layout, tol: Array, method: Any) -> Estimate:
        def on_tile(tile: Problem) -> tuple[Array, Array]:
            payoff = Payoff(tile, self.terms(tile))
            value = payoff.black()
            return payoff.unit * payoff.bounded(value), payoff.unit * payoff.rounding(value)

        return judge(problem, tol, *over_tiles(lambda tiles: tiles.map(on_tile), problem, plan))


class OneIntegral(_Exact):
    """Legs under any model with a transform."""

    name = "fourier"
    tiling = Tiling(_FREE, overhead=64, widest=1 << 12, chunk=1 << 15, pieces=((32, 16), (512, 4), (8, 512)), call=2048)

    def default(self, problem: Problem, wish: Fourier) -> Fourier:
        # A transform that revives cannot be followed along a leaning contour, so such a model keeps the grid.
        revives = type(problem.model)._ripple is not AffineModel._ripple
        few = math.prod(problem.shape) <= _FEW and wish.contour_nodes != 0 and not revives
        return _checked(wish._filled(nodes=0 if few else _TRACED_NODES, contour_nodes=_CONTOUR_NODES))

    def for_greeks(self, problem: Problem, plan: Layout, wish: Fourier, method: Fourier) -> tuple[Layout, Fourier]:
        # The grid stops at the nodes that it needs, and only the elements that need a contour take one.
        nodes = _PLAIN_NODES if np.max(method.nodes or 0) <= _PLAIN_NODES else _MOST_NODES
        least = 0 if problem._grouped_by_value else _CONTOUR_NODES
        return plan, wish._filled(nodes=nodes, contour_nodes=max(method.contour_nodes or 0, least))

    def refine(self, problem: Problem, tol: float, wish: Fourier, method: Fourier, estimate: Estimate) -> Fourier:
        return wish._filled(nodes=_PLAIN_NODES * 4, contour_nodes=_MOST_CONTOUR_NODES, steps=method.steps)

    def evaluate(self, problem: Problem, plan: Layout, tol: Array, method: Fourier) -> Estimate:
        if not method.nodes:
            return _on_contours(problem, tol, None, nodes=method.contour_nodes)
        price, error, status = _on_grid(problem, plan, tol, nodes=method.nodes, reversible=True)
        if not method.contour_nodes:
            return Estimate(price, error, (status & _MISSED) == 0)
        return _on_contours(problem, tol, (price, error, status % _BLOCKS), nodes=method.contour_nodes)

    def solve(self, problem: Problem, plan: Layout, tol: float, wish: Fourier) -> tuple[Estimate, Fourier]:
        if wish.nodes == 0:
            return super().solve(problem, plan, tol, wish)
        tuning, rungs = self.tuning(problem, plan), _rungs(wish)

        def attempt(rung: int) -> Estimate:
            nodes, contour_nodes = rungs[rung]
            price, error, pending = _on_grid(problem, plan, tol, nodes=nodes, reversible=False, **tuning)
            status = fetch_soon(pending)
            wanted = status & (_MISSED | _WING)
            patched = contour_nodes if np.count_nonzero(wanted) else 0
            used = _used(wish, status.item(status.argmax()) // _BLOCKS, patched)
            if not patched:
                return Estimate(price, error, wanted & _MISSED == 0, used)
            estimate = _on_contours(problem, tol, (price, error, wanted), nodes=patched, **tuning)
            return estimate._replace(detail=used)

        estimate = refined(attempt, 0, lambda rung, _: min(rung + 1, len(rungs) - 1))[0]
        return estimate._replace(detail=None), estimate.detail


@functools.cache
def _rungs(wish: Fourier) -> tuple[tuple[Any, Any], ...]:
    ladder = (_PLAIN_NODES, _CONTOUR_NODES), (_MOST_NODES, _MOST_CONTOUR_NODES)
    methods = (_checked(wish._filled(nodes=nodes, contour_nodes=contour_nodes)) for nodes, contour_nodes in ladder)
    return tuple(dict.fromkeys((method.nodes, method.contour_nodes) for method in methods))


@functools.cache
def _used(wish: Fourier, blocks: float, contour_nodes: int) -> Fourier:
    return wish._filled(nodes=grid.BLOCK * rung(blocks), contour_nodes=contour_nodes)


def _checked(method: Fourier) -> Fourier:
    if isinstance(method.nodes, int) and max(method.nodes, method.contour_nodes or 0) > 2 * _MOST_NODES:
        raise ValueError(f"nodes and contour_nodes must be at most {2 * _MOST_NODES}, but got {method}")
    if isinstance(method.nodes, tuple) or not (method.nodes or method.contour_nodes):
        raise ValueError(f"one integral needs one count of nodes, or else of contour_nodes, but got {method}")
    return method


@compiled
def _on_grid(problem: Problem, plan: Layout, tol: Numeric, *, nodes: Any, reversible: bool) -> tuple[Array, ...]:
    """The grid's prices and errors, and a status for each. One array holds it, since every output costs microseconds.

    Unless `reversible`, only forward-mode derivatives work, and unused nodes cost nothing at all.
    """
    priced = over_tiles(lambda tiles: grid.price_tiles(tiles, tol, nodes, reversible=reversible), problem, plan)
    price, error, converged, _ = judge(problem, tol, priced.price, priced.error)
    return price, error, (_BLOCKS * priced.blocks + _WING * priced.wing + _MISSED * ~converged).astype(jnp.int16)


@compiled
def _on_contours(problem: Problem, tol: Numeric, found: Any, *, nodes: Any) -> Estimate:
    """Improve on the prices and errors `found`, where wanted. With None, price every element."""
    shape = problem.shape

    def at(indices: Array) -> tuple[Array, Array]:
        return pick(problem, indices).map(lambda element: contour.price_element(element, nodes))

    if found is None and math.prod(shape) <= _CONTOUR_BATCH:
        return judge(problem, tol, *(x.reshape(shape) for x in at(jnp.arange(math.prod(shape)))))
    old_price, old_error, wanted = found or (0.0, jnp.inf, jnp.ones(shape))
    price, error = (x.reshape(shape) for x in map_where(at, wanted.ravel() > 0, _CONTOUR_BATCH))
    better = (wanted > 0) & (error <= old_error)
    return judge(problem, tol, jnp.where(better, price, old_price), jnp.where(better, error, old_error))
