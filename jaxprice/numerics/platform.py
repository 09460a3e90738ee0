"""The one place where the best form of a kernel depends on the hardware."""

import jax

# Enough to fill a GPU with a recursion's small matrices, and few enough that their derivatives fit in its memory.
_TILES_ON_A_GPU = 16


def heavy_tiles_at_once() -> int:
    """How many recursions run as one batch. A CPU does best with one, whose matrices then stay in its cache."""
    return 1 if jax.default_backend() == "cpu" else _TILES_ON_A_GPU
