"""`Value`: an immutable dataclass that is also a pytree, with a description of each of its leaves."""

import dataclasses
import functools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, ClassVar, NamedTuple, Self, TypeVar, dataclass_transform

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from jaxprice.numerics.precision import Numeric
from jaxprice.runtime.domains import REAL, Domain
from jaxprice.runtime.tracing import flattened

V = TypeVar("V")

# The `axes` of a leaf that never broadcasts, such as the knots of a curve.
ALL_AXES = -1


def number(
    domain: Domain = REAL, *, default: Any = dataclasses.MISSING, kw_only: bool = False, axes: int = 0, **notes: Any
) -> Any:
    """Declare a numeric field. Its last `axes` axes are its own, and the others broadcast."""
    return dataclasses.field(default=default, kw_only=kw_only, metadata={"domain": domain, "axes": axes, **notes})


def static(*, default: Any = dataclasses.MISSING, kw_only: bool = False) -> Any:
    """Declare a field that is part of the pytree's structure, so that code may branch on it."""
    return dataclasses.field(default=default, kw_only=kw_only, metadata={"static": True})


def as_numeric(name: str, value: object) -> Numeric:
    """Leave floats and JAX arrays alone, and turn other numbers into floats or float64 NumPy arrays."""
    if isinstance(value, float | jax.Array):
        return value
    if isinstance(value, list | tuple) and any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(value)):
        return jax.numpy.asarray(value)
    try:
        array = np.asarray(value)
        if value is None or array.dtype.kind not in "biufO":
            raise TypeError
        array = array.astype(float)  # A copy, so that the value cannot change under its owner.
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be a number or an array of numbers, but got {value!r:.80}") from None
    return array if array.ndim else float(array)


def as_list(name: str, value: Any) -> Numeric:
    """`as_numeric`, with a single number as a list of one."""
    array = as_numeric(name, value)
    return array if np.ndim(array) else np.reshape(array, 1)


class Rule(NamedTuple):
    """A condition across fields: `holds` per element, or else `name`, now `value`, must be `allowed`."""

    holds: Numeric
    name: str
    value: Numeric
    allowed: str


class Leaf(NamedTuple):
    """What is known of one leaf from the structure alone."""

    name: str
    domain: Domain
    axes: int


@dataclass_transform(frozen_default=True, field_specifiers=(number, static))
class Value:
    """Base of contracts, models, markets and curves. Subclasses become frozen dataclasses and pytrees."""

    _dynamic: ClassVar[tuple[str, ...]]
    _static: ClassVar[tuple[str, ...]]
    _listed: ClassVar[frozenset[str]]  # Fields with axes of their own, for which even a float needs converting.
    _specs: ClassVar[dict[str, Any]]

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, eq=False)(cls)
        cls._specs = {f.name: f.metadata for f in dataclasses.fields(cls)}  # type: ignore[arg-type]
        cls._static = tuple(name for name, spec in cls._specs.items() if spec.get("static"))
        cls._dynamic = dynamic = tuple(name for name in cls._specs if name not in cls._static)
        cls._listed = frozenset(name for name in dynamic if cls._specs[name].get("axes"))
        keys = [jax.tree_util.GetAttrKey(name) for name in dynamic]

        def flatten_with_keys(value: Value) -> tuple[Iterable[Any], Any]:
            children, structure = value._flatten()
            return list(zip(keys, children, strict=True)), structure

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, cls._unflatten, cls._flatten)

    def __post_init__(self) -> None:
        for name in self._dynamic:
            value = self.__dict__[name]
            if type(value) is not float or name in self._listed:
                self.__dict__[name] = self._convert(name, value)

    def _convert(self, name: str, value: Any) -> Any:
        spec = self._specs[name]
        if value is None and spec.get("optional"):
            return None
        return spec.get("convert", as_numeric)(name, value)

    def _flatten(self) -> tuple[list[Any], tuple[Any, ...]]:
        state = self.__dict__
        return [state[name] for name in self._dynamic], tuple([state[name] for name in self._static])

    @classmethod
    def _unflatten(cls, structure: Any, children: Any) -> Self:
        # Gradients and batching axes travel in the same classes, so no constructor may see them.
        value = object.__new__(cls)
        value.__dict__.update(zip(cls._dynamic, children, strict=True))
        value.__dict__.update(zip(cls._static, structure, strict=True))
        return value

    def _rules(self) -> Iterator[Rule]:
        """Conditions beyond each field's domain. Written with operators, so that they also trace."""
        return iter(())

    def _axes(self, name: str) -> int:
        return int(self._specs[name].get("axes", 0))

    def _describe(self, outer: Domain = REAL) -> Iterator[Leaf]:
        for name, child in zip(self._dynamic, self._flatten()[0], strict=True):
            domain = self._specs[name].get("domain", REAL)
            if self._specs[name].get("inherits"):
                domain = outer
            axes = self._axes(name)
            for position, part in enumerate(child if isinstance(child, tuple) else (child,)):
                label = f"{name}[{position}]" if isinstance(child, tuple) else name
                if isinstance(part, Value):
                    yield from (x._replace(name=f"{label}.{x.name}") for x in part._describe(domain))
                else:
                    yield from (Leaf(label, domain, axes) for _ in jax.tree.leaves(part))

    def __eq__(self, other: object) -> bool:
        if type(other) is not type(self):
            return NotImplemented
        (mine, structure), (theirs, other_structure) = jax.tree.flatten(self), jax.tree.flatten(other)
        return structure == other_structure and all(map(np.array_equal, mine, theirs))  # type: ignore[operator]

    def __hash__(self) -> int:
        return hash(type(self))


def replaced(value: V, /, **changes: object) -> V:
    """A copy of a `Value` with some fields changed, unchecked and unconverted."""
    copy = object.__new__(type(value))
    copy.__dict__.update(value.__dict__, **changes)
    return copy


def unchecked(cls: type[V], /, *fields: object) -> V:
    """A `Value` that has no static fields, made without the cost and the conversions of its constructor."""
    return cls._unflatten((), fields)  # type: ignore[attr-defined]


def nested(value: Value) -> Iterator[Value]:
    """This value, and every value nested in it."""
    yield value
    for name in value._dynamic:
        child = value.__dict__[name]
        if type(child) is not float:
            for part in child if isinstance(child, tuple) else (child,):
                if isinstance(part, Value):
                    yield from nested(part)


class Description(tuple[Leaf, ...]):
    """One entry per leaf. `simple` says that no part has rules, or a function in the place of a number."""

    simple: bool
    has_functions: bool


_descriptions: dict[PyTreeDef, Description] = {}
_MOST_DESCRIPTIONS = 1024


def describe(value: Value) -> tuple[Sequence[Numeric], PyTreeDef, Description]:
    """Flatten a value into its leaves, its structure and a description of each leaf."""
    leaves, structure = flattened(value)
    description = _descriptions.get(structure)
    if description is None:
        if len(_descriptions) >= _MOST_DESCRIPTIONS:
            _descriptions.clear()
        description, parts = Description(value._describe()), list(nested(value))
        functions = any(callable(x) and not isinstance(x, Value) for part in parts for x in vars(part).values())
        # A plain function sits in a static field of a wrapper, so this finds both kinds.
        description.has_functions = functions
        description.simple = not functions and all(type(part)._rules is Value._rules for part in parts)
        _descriptions[structure] = description
    return leaves, structure, description


broadcast_shapes = functools.lru_cache(maxsize=256)(np.broadcast_shapes)


def batch_shape(leaf: Numeric, axes: int) -> tuple[int, ...]:
    """The part of a leaf's shape that broadcasts."""
    if type(leaf) is float or axes == ALL_AXES:
        return ()
    shape = getattr(leaf, "shape", ())
    return shape[: max(len(shape) - axes, 0)]
