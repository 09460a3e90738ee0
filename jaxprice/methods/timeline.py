"""The times at which a path is stepped."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprice.models.pieces import curves_of, knots


class Timeline(NamedTuple):
    times: Array  # From today on: one more than the steps.
    period: Array  # For each step, the index of the first anchor that it does not pass.

    def halved(self) -> "Timeline":
        """The same with every step cut in two."""
        middles = (self.times[:-1] + self.times[1:]) / 2
        times = jnp.append(jnp.stack([self.times[:-1], middles], axis=1).ravel(), self.times[-1])
        return Timeline(times, jnp.repeat(self.period, 2))


def _stepped_parts(model: Any) -> list[Any]:
    """The parts of a model whose sampler holds its parameters still over a step."""
    return [part for part in getattr(model, "models", (model,)) if not part._exact_steps]


def count_knots(model: Any) -> int:
    return sum(len(curve.times) - 1 for part in _stepped_parts(model) for curve in curves_of(part).values())


def lay_steps(model: Any, now: Array, anchors: Array, steps: int) -> Timeline:
    """`steps` steps that end on every anchor and every knot of the model, and are otherwise as even as can be."""
    edges, period = anchors, jnp.arange(len(anchors))
    if extra := count_knots(model):
        inner = jnp.concatenate([jnp.asarray(knots(part)) for part in _stepped_parts(model)])
        edges = jnp.append(jnp.where(inner < anchors[-1], lax.stop_gradient(inner), anchors[-1]), anchors)
        order = jnp.argsort(lax.stop_gradient(edges), stable=True)
        edges, period = edges[order], jnp.cumsum(order >= extra) - (order >= extra)
    count, edges = len(edges), jnp.append(now, edges)
    if steps == count:
        return Timeline(edges, period)
    elapsed = lax.stop_gradient(edges - now)
    share = jnp.where(elapsed[-1] > 0, elapsed / jnp.where(elapsed[-1] > 0, elapsed[-1], 1.0), np.arange(count + 1) > 0)
    # An offset from 1/2 keeps even dates off the ties of rounding, where the least change would move a step.
    firsts = jnp.floor(share * (steps - count) + 0.4713).astype(jnp.int32) + np.arange(count + 1, dtype=np.int32)
    index = np.arange(steps, dtype=np.int32)
    piece = jnp.searchsorted(firsts, index, side="right", method="compare_all") - 1
    left = (firsts[piece + 1] - index - 1).astype(edges.dtype) / jnp.diff(firsts)[piece]
    return Timeline(jnp.append(now, edges[piece + 1] - left * jnp.diff(edges)[piece]), period[piece])


def by_period(values: Array, period: Array, count: int) -> Array:
    """Sums over the steps of each period."""
    if count == 1:
        return values.sum(axis=0, keepdims=True)
    return values if count == len(values) else jax.ops.segment_sum(values, period, count, indices_are_sorted=True)
