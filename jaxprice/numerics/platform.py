"""Which hardware is in use, and the sizes that depend on it. The best form of a kernel may too."""

import jax

# Enough to fill a GPU with a recursion's small matrices, and few enough that their derivatives fit in its memory.
_TILES_ON_A_GPU = 16
# The factors of a matrix of this order take 134 MB.
_DENSE_ON_A_GPU = 4096


def on_cpu() -> bool:
    """Whether the device in use is a CPU. `jax.default_backend` ignores a default device that the caller has set."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return bool(getattr(chosen, "platform", chosen or jax.default_backend()) == "cpu")


def heavy_tiles_at_once() -> int:
    """How many dear tiles run as one batch. A CPU does best with one, whose arrays then stay in its cache."""
    return 1 if on_cpu() else _TILES_ON_A_GPU


def largest_dense_solve() -> int:
    """Up to this order, a banded matrix is factored as a dense one. Its band would be a long chain of tiny steps."""
    return 0 if on_cpu() else _DENSE_ON_A_GPU
