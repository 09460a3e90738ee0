"""Engines that give each element its own sizes, so that its price does not depend on its neighbours in the batch.

A plain call takes all its elements through the first *stage*, which is a method with its sizes, and only those that
miss `tol` through the next.
"""

import functools
from dataclasses import dataclass, field
from typing import TypeVar

import jax
import numpy as np
from jax import Array

from jaxprice.engines.base import Engine, Estimate, estimate_of, run
from jaxprice.engines.methods import Method
from jaxprice.engines.problem import Problem
from jaxprice.runtime.lanes import in_lanes, over_lanes
from jaxprice.runtime.workers import side_by_side

M = TypeVar("M", bound=Method)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Needs:
    """What a program has to give besides prices."""

    error: bool = field(default=True, metadata={"static": True})
    order: int = field(default=3, metadata={"static": True})  # Of derivatives.
    reverse: bool = field(default=True, metadata={"static": True})  # Whether reverse mode has to work.


PRICES = Needs(order=0, reverse=False)


class StagedEngine(Engine[Needs, M]):
    def kernel(self, rows: Problem, needs: Needs, method: M) -> tuple[Array, Array]:
        """The prices and the errors of a problem in rows."""
        raise NotImplementedError

    def stages(self, tol: float, requested: M) -> list[M]:
        """The sizes to try in turn."""
        raise NotImplementedError

    def lanes(self, method: M) -> int:
        """How many elements run side by side."""
        raise NotImplementedError

    def smooth_sizes(self, method: M) -> M:
        """The sizes for the derivatives of a price that `method` gave."""
        raise NotImplementedError

    def suits(self, rows: Problem, method: M) -> np.ndarray:
        """Which concrete elements a stage is worth trying on."""
        return np.ones(len(rows.contract.expiry), bool)

    def plan(self, problem: Problem) -> Needs:
        return Needs()

    def for_derivatives(self, plan: Needs) -> Needs:
        return Needs(error=False)

    def for_greeks(self, problem: Problem, plan: Needs, requested: M, method: M) -> tuple[Needs, M]:
        return Needs(error=False, order=2, reverse=False), method

    def serial(self, plan: Needs) -> bool:
        return True

    def evaluate(self, problem: Problem, plan: Needs, tol: Array, method: M) -> Estimate:
        method = method if plan.error else self.smooth_sizes(method)
        found = over_lanes(lambda rows: self.kernel(rows, plan, method), problem, problem.shape, self.lanes(method))
        return estimate_of(problem, tol, *found)

    def estimate_rows(self, rows: Problem, indices: np.ndarray, tol: float, method: M) -> Estimate:
        """These concrete elements at one stage, as NumPy arrays."""
        options = self.compile_options(rows, PRICES)

        def estimate(piece: Problem) -> list[np.ndarray]:
            return [np.asarray(x) for x in run(piece, PRICES, tol, engine=self, method=method, **options)[:3]]

        pieces = in_lanes(rows, indices, self.lanes(method))
        found = side_by_side([functools.partial(estimate, piece) for piece, _ in pieces])
        return Estimate._make([*(np.concatenate(parts)[: len(indices)] for parts in zip(*found, strict=True)), None])
