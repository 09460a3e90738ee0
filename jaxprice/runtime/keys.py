"""The key of a compiled program: a hash of everything that decides its machine code, known without tracing it.

That is the package's source, the versions of what compiles it, the processor and the device, JAX's settings, and the
program's static description. A description that involves a class or a function from outside the package has no key,
because nothing here could tell when that code changes.
"""

import contextlib
import dataclasses
import enum
import functools
import hashlib
import os
import platform
import re
import sys
import types
from pathlib import Path

import jax
import jaxlib
import numpy as np
from jax.tree_util import PyTreeDef

_PACKAGE = __name__.partition(".")[0]
_ROOT = Path(__file__).absolute().parents[1]
_LITERALS = (type(None), type(...), bool, int, float, complex, str, bytes, range, slice)
# Classes from these libraries may appear, since the key holds their versions.
_LIBRARIES = ("builtins", "numpy", "jax", "optax")
# Every setting of JAX counts, except those that are known to leave a program on a given device as it is.
_IDLE = re.compile(
    "cache|_log_|logging|traceback|dump|pprint|guard|no_tracing|check_tracer_leaks|debug_nans|debug_infs|async_dispatch"
    "|default_device|platform|num_cpu_devices|visible_devices|pallas|mosaic"
)
_SETTINGS = sorted(name for name in jax.config.values if not _IDLE.search(name))


class _ForeignError(Exception):
    """A part of a description is not the package's own."""


def key_of(description: object, device: jax.Device) -> str | None:
    """The key of the program that `description` stands for, on `device`, or None if it must not be stored."""
    if not source_is_as_imported():
        return None
    values = jax.config.values
    try:
        parts = [
            _installation(),
            repr((device.platform, device.client.platform_version, device.device_kind, device.id)),
            repr([(name, values[name]) for name in _SETTINGS]),
            " ".join(os.environ.get("XLA_FLAGS", "").split()),
            _spelled(description),
        ]
    except (_ForeignError, RecursionError, OSError):
        return None
    return hashlib.sha256("\n".join(parts).encode(errors="backslashreplace")).hexdigest()


def _source_files() -> dict[str, tuple[int, int]]:
    """The size and the time of the last change of each of the package's files."""
    found = {}
    for parent, folders, names in os.walk(_ROOT):
        folders[:] = [name for name in folders if name != "__pycache__"]
        for path in (os.path.join(parent, name) for name in names if name.endswith((".py", ".csv"))):
            with contextlib.suppress(OSError):
                status = os.stat(path)
                found[path] = status.st_size, status.st_mtime_ns
    return found


_IMPORTED = _source_files()


def source_is_as_imported() -> bool:
    """False after an edit or an upgrade, when the files no longer say what this process runs, and without files."""
    return os.path.abspath(__file__) in map(os.path.abspath, _IMPORTED) and _source_files() == _IMPORTED


@functools.cache
def _installation() -> str:
    import scipy

    source = hashlib.sha256()
    for path in sorted(map(Path, _IMPORTED)):
        source.update(path.relative_to(_ROOT).as_posix().encode() + hashlib.sha256(path.read_bytes()).digest())
    versions = [module.__version__ for module in (jax, jaxlib, np, scipy)]
    return repr((source.hexdigest(), versions, sys.version_info[:2], sys.flags.optimize, sys.platform, _processor()))


def _processor() -> str:
    """Code compiled for one processor can crash another, and machines often share a home directory."""
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        for line in lines:
            if line.startswith(("flags", "Features")):
                return platform.machine() + line
    return platform.machine() + platform.processor() + platform.node()  # With no list of features, trust one host.


def _spelled(part: object) -> str:
    """A text that is the same in every process, and that differs between any two parts that may trace differently."""
    kind = type(part)
    if kind in _LITERALS:
        return repr(part)
    if isinstance(part, type):
        return _class_name(part)
    if isinstance(part, PyTreeDef):
        return f"tree{_spelled((part.node_data(), part.children()))}"
    if isinstance(part, types.FunctionType):
        return _spelled_function(part)
    if isinstance(part, np.dtype):
        return repr(part)
    if isinstance(part, np.ndarray | np.generic) and not part.dtype.hasobject:
        return f"{_class_name(kind)}{part.dtype, part.shape, part.tobytes()}"
    if isinstance(part, enum.Enum):
        return f"{_class_name(kind)}.{part.name}"
    if isinstance(part, tuple | list):
        inside = [*map(_spelled, part), *map(_spelled, getattr(part, "__dict__", {}).items())]
    elif isinstance(part, set | frozenset):
        inside = sorted(map(_spelled, part))
    elif isinstance(part, dict):
        inside = list(map(_spelled, part.items()))
    elif isinstance(part, types.MethodType):
        return f"method{_spelled((part.__func__, part.__self__))}"
    elif isinstance(part, functools.partial):
        return f"partial{_spelled((part.func, part.args, part.keywords))}"
    elif not _is_own(kind.__module__):
        raise _ForeignError
    elif dataclasses.is_dataclass(part):
        inside = [_spelled(getattr(part, field.name)) for field in dataclasses.fields(part)]
    elif hasattr(part, "__dict__") and not getattr(part, "__slots__", ()):
        inside = list(map(_spelled, sorted(vars(part).items())))
    else:
        raise _ForeignError
    return f"{_class_name(kind)}({','.join(inside)})"


def _is_own(module: str) -> bool:
    return module.partition(".")[0] == _PACKAGE


def _class_name(kind: type) -> str:
    """A class counts only if its module has it under its name, which a class that was made later does not."""
    library = kind.__module__.partition(".")[0]
    found = functools.reduce(
        lambda outer, name: getattr(outer, name, None), kind.__qualname__.split("."), sys.modules.get(kind.__module__)
    )
    if library not in (_PACKAGE, *_LIBRARIES) or (found is not kind and kind not in _LITERALS):
        raise _ForeignError
    version = "" if library == _PACKAGE else getattr(sys.modules[library], "__version__", "")
    return f"{kind.__module__}.{kind.__qualname__}{version}"


def _spelled_function(function: types.FunctionType) -> str:
    """A function of the package is its place in the source, its defaults and whatever it has closed over."""
    module, code = function.__globals__.get("__name__", ""), function.__code__
    if not _is_own(module):
        raise _ForeignError
    try:
        closed = [cell.cell_contents for cell in function.__closure__ or ()]
    except ValueError:
        raise _ForeignError from None
    place = module, code.co_qualname, code.co_firstlineno, next(iter(reversed(list(code.co_positions()))))
    return f"function{_spelled((place, function.__defaults__, function.__kwdefaults__, closed))}"
