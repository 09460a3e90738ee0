"""The classes that files and commands may name."""

import sys
from typing import TypeVar

from jaxprice.files.table import key

T = TypeVar("T")


def classes(base: type[T]) -> dict[str, type[T]]:
    """The package's public subclasses of `base` that have fields, by name."""
    public = vars(sys.modules["jaxprice"]).items()
    return {name: x for name, x in sorted(public) if isinstance(x, type) and issubclass(x, base) and x._specs}  # type: ignore[attr-defined]


def class_named(name: str, base: type[T], what: str) -> type[T]:
    """Case, spaces and hyphens do not matter."""
    known = classes(base)
    for own, cls in known.items():
        if key(own) == key(name):
            return cls
    raise ValueError(f"{what} must be one of {', '.join(known)}, but got {name!r:.60}")
