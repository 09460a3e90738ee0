import jax

from jaxprice.runtime import programs


def forget():
    """The part of `jax.clear_caches` that is ours. The whole would make later tests compile again."""
    for cache in list(jax._src.util._caches):
        if isinstance(cache, programs._Programs):
            cache.cache_clear()
