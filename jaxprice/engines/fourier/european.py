"""The engine for the Fourier integral of `lewis.py`, which prices any contract that exchanges two legs (`legs.py`).

It has two stages. The midpoint rule prices every element, and flags those that miss `tol` or are too far out of the
money to have any relative accuracy. Each flagged element then gets a contour of its own. The stages compile apart, so
that a plain call with nothing flagged never compiles the second.
"""

import functools
import math
from typing import cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprice.engines.base import Estimate, estimate_of
from jaxprice.engines.black.european import FREE, ExchangeEngine
from jaxprice.engines.fourier import contour, midpoint
from jaxprice.engines.methods import Fourier, filled
from jaxprice.engines.problem import Problem
from jaxprice.models.capabilities import has_affine_step
from jaxprice.numerics.loops import map_where
from jaxprice.numerics.precision import Numeric
from jaxprice.numerics.rounding import round_up
from jaxprice.runtime.programs import compiled, fetch_soon
from jaxprice.runtime.refinement import refined
from jaxprice.runtime.tiles import Layout, Tiling, over_tiles, pick

_TRACED_NODES, _PLAIN_NODES, _MOST_NODES = 512, 2048, 1 << 16
_CONTOUR_NODES, _MOST_CONTOUR_NODES = 320, 4096
_CONTOUR_BATCH = 16
_ONE_PASS = Fourier(nodes=_PLAIN_NODES, contour_nodes=0)
# Up to this many elements, a traced call takes contours alone: it compiles half as much, and runs no slower.
_FEW = 4
# The fields of an element's status: two flags, and above them the count of blocks of nodes that it used.
_MISSED, _WING, _BLOCKS = 1, 2, 4


class OneIntegral(ExchangeEngine[Fourier]):
    name = "fourier"
    tiling = Tiling(FREE, overhead=64, widest=1 << 12, chunk=1 << 15, pieces=((32, 16), (512, 4), (8, 512)), call=2048)

    def evaluate(self, problem: Problem, plan: Layout, tol: Array | float, method: Fourier) -> Estimate:
        """Only `solve` passes `tol` as a float. It then gets back, as the detail, the sizes that were really used."""
        plain = type(tol) is float
        options = self.compile_options(problem, plan) if plain else {}
        if not method.nodes:
            found = _on_contours(problem, tol, None, nodes=cast(int, method.contour_nodes), **options)
            return found._replace(detail=method if plain else None)
        price, error, status = _on_even_nodes(
            problem, plan, tol, nodes=cast(int, method.nodes), reversible=not plain, **options
        )
        seen: Numeric = fetch_soon(status) if plain else status
        flags = seen & (_MISSED | _WING)
        contour_nodes = 0 if plain and not np.count_nonzero(flags) else method.contour_nodes
        used = _used(seen.item(seen.argmax()) // _BLOCKS, contour_nodes) if plain else None
        if not contour_nodes:
            return Estimate(price, error, flags & _MISSED == 0, used)
        return _on_contours(problem, tol, (price, error, flags), nodes=contour_nodes, **options)._replace(detail=used)

    def solve(self, problem: Problem, plan: Layout, tol: float, requested: Fourier) -> tuple[Estimate, Fourier]:
        first, last = _plain_sizes(requested)
        estimate = refined(lambda method: self.evaluate(problem, plan, tol, method), first, lambda *_: last)[0]
        return estimate._replace(detail=None), _reported(requested, estimate.detail)

    def traced_sizes(self, problem: Problem, requested: Fourier) -> Fourier:
        if not has_affine_step(problem.model):  # Its moments may be unknown, which calls for a fine step.
            return _checked(filled(requested, nodes=4 * _PLAIN_NODES, contour_nodes=_CONTOUR_NODES))
        # With jumps of nearly one size, a transform decays and then grows again at higher frequencies. It cannot be
        # followed along an angled contour, so such a model keeps the midpoint rule.
        rebounds = problem.model.traits.rebound is not None
        few = math.prod(problem.shape) <= _FEW and requested.contour_nodes != 0 and not rebounds
        return _checked(filled(requested, nodes=0 if few else _TRACED_NODES, contour_nodes=_CONTOUR_NODES))

    def larger_sizes(
        self, problem: Problem, tol: float, requested: Fourier, method: Fourier, estimate: Estimate
    ) -> Fourier:
        """For an engine that wraps this one, and so starts from the traced sizes."""
        return filled(requested, nodes=_PLAIN_NODES * 4, contour_nodes=_MOST_CONTOUR_NODES, steps=method.steps)

    def for_greeks(self, problem: Problem, plan: Layout, requested: Fourier, method: Fourier) -> tuple[Layout, Fourier]:
        # The rule stops at the nodes that it needs, and only the elements that need a contour take one.
        nodes = _PLAIN_NODES if np.max(method.nodes or 0) <= _PLAIN_NODES else _MOST_NODES
        least = _CONTOUR_NODES if problem.is_tiled else 0
        return plan, filled(requested, nodes=nodes, contour_nodes=max(method.contour_nodes or 0, least))

    def sound_price(self, result: tuple[Array, ...]) -> Array | None:
        return None if np.count_nonzero(fetch_soon(result[2]) & (_MISSED | _WING)) else result[0]

    def one_pass_sizes(self, requested: Fourier) -> Fourier | None:
        return _ONE_PASS if requested.nodes is None and requested.contour_nodes is None else None

    def one_pass(self, problem: Problem, plan: Layout, tol: Array, method: Fourier) -> tuple[Array, Array]:
        price, error, status = _on_even_nodes(problem, plan, tol, nodes=cast(int, method.nodes), reversible=False)
        return price, jnp.where(status & (_MISSED | _WING), jnp.inf, error)


# These three are cached, since making a method object costs a tenth of a small call.
@functools.cache
def _plain_sizes(requested: Fourier) -> tuple[Fourier, Fourier]:
    """The sizes that a plain call tries first, and those that it tries if they miss."""
    first = _checked(filled(requested, nodes=_PLAIN_NODES, contour_nodes=_CONTOUR_NODES))
    return first, _checked(filled(requested, nodes=_MOST_NODES, contour_nodes=_MOST_CONTOUR_NODES))


@functools.cache
def _used(blocks: int, contour_nodes: int) -> Fourier:
    return Fourier(nodes=midpoint.BLOCK * round_up(blocks), contour_nodes=contour_nodes)


@functools.cache
def _reported(requested: Fourier, used: Fourier) -> Fourier:
    return filled(requested, nodes=used.nodes, contour_nodes=used.contour_nodes)


def _checked(method: Fourier) -> Fourier:
    if isinstance(method.nodes, int) and max(method.nodes, method.contour_nodes or 0) > 2 * _MOST_NODES:
        raise ValueError(f"nodes and contour_nodes must be at most {2 * _MOST_NODES}, but got {method}")
    if isinstance(method.nodes, tuple) or not (method.nodes or method.contour_nodes):
        raise ValueError(f"one integral needs one count of nodes, or else of contour_nodes, but got {method}")
    return method


@compiled
def _on_even_nodes(problem: Problem, plan: Layout, tol: Numeric, *, nodes: int, reversible: bool) -> tuple[Array, ...]:
    """The prices and errors, and a status for each. One array holds it, since every output costs microseconds.

    Unless `reversible`, only forward-mode derivatives work, and unused nodes cost nothing at all.
    """
    priced = over_tiles(lambda tiles: midpoint.price_tiles(tiles, tol, nodes, reversible=reversible), problem, plan)
    price, error, converged, _ = estimate_of(problem, tol, priced.price, priced.error)
    return price, error, (_BLOCKS * priced.blocks + _WING * priced.wing + _MISSED * ~converged).astype(jnp.int16)


@compiled
def _on_contours(problem: Problem, tol: Numeric, found: tuple[Array, Array, Array] | None, *, nodes: int) -> Estimate:
    """Improve on the prices and errors `found`, where their flags ask for it. With None, price every element."""
    shape = problem.shape

    def at(indices: Array) -> tuple[Array, Array]:
        return pick(problem, indices).map(lambda element: contour.price_element(element, nodes))

    if found is None and math.prod(shape) <= _CONTOUR_BATCH:
        return estimate_of(problem, tol, *(x.reshape(shape) for x in at(jnp.arange(math.prod(shape)))))
    old_price, old_error, wanted = found or (0.0, jnp.inf, jnp.ones(shape))
    price, error = (x.reshape(shape) for x in map_where(at, wanted.ravel() > 0, _CONTOUR_BATCH))
    better = (wanted > 0) & (error <= old_error)
    return estimate_of(problem, tol, jnp.where(better, price, old_price), jnp.where(better, error, old_error))
