"""`load_fit`: reading what `Fit.save` wrote."""

import json
import os
import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxprice.calibration.fit import FORMAT_VERSION, Fit
from jaxprice.files.catalogue import classes
from jaxprice.files.source import decode, naming, read_bytes
from jaxprice.market.checking import check
from jaxprice.market.market import Market
from jaxprice.models.base import Model
from jaxprice.quotes.forwards import ImpliedCarry
from jaxprice.quotes.quotes import as_date
from jaxprice.runtime.pytree import Value

MOST_BYTES, MOST_DEPTH = 64 << 20, 16


def load_fit(path: str | os.PathLike[str], *, models: Iterable[type] = ()) -> Fit:
    """Read a saved fit. Nothing in the file is run or imported.

    A model class of your own is found by its name if it has been defined. List it in `models` if that is ambiguous.
    """
    with naming(path):
        record = _parsed(decode(read_bytes(path, MOST_BYTES))[0])
        known = {**{cls.__name__: cls for cls in _descendants(Model)}, **classes(Value), "ImpliedCarry": ImpliedCarry}
        known.update({cls.__name__: cls for cls in models})
        model, market = (_value(name, _entry(record, name, dict), known, True) for name in ("model", "market"))
        for name, value, base in (("model", model, Model), ("market", market, Market)):
            if not isinstance(value, base):
                raise ValueError(f"{name!r} holds a {type(value).__name__}, which is not a {name}")
            if check(value, 1.0).shape:
                raise ValueError(f"{name!r} must hold one number for each of its fields, but holds lists")
        return Fit(
            model,
            market,
            np.atleast_1d(_numbers("residuals", _entry(record, "residuals", list))),
            _numbers("rmse", _entry(record, "rmse", float | int | str)),
            _entry(record, "converged", bool),
            _entry(record, "steps", int),
            _value("stderr", _entry(record, "stderr", dict), known, False),
            as_date(_entry(record, "date", str | None)),
            tuple(map(str, _entry(record, "undetermined", list))),
        )


def _descendants(base: Any) -> list[type]:
    return [cls for child in base.__subclasses__() for cls in (child, *_descendants(child))]


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(found := dict(pairs)) < len(pairs):
        raise ValueError("an entry is given twice in one object")
    return found


def _parsed(text: str) -> dict[str, Any]:
    marks = np.frombuffer(re.sub(r"[^\[\]{}]+", "", text).encode(), np.uint8)
    if np.cumsum(np.where(np.isin(marks, list(b"[{")), 1, -1), dtype=np.int32).max(initial=0) > MOST_DEPTH:
        raise ValueError(f"this is not a saved fit: it nests deeper than the limit of {MOST_DEPTH}")
    try:
        record = json.loads(text, object_pairs_hook=_unique)
    except ValueError as error:
        raise ValueError(f"this is not a saved fit, which is JSON: {error}") from None
    version = record.get("format_version") if isinstance(record, dict) else None
    if type(version) is not int or version < 1:
        raise ValueError("this is not a saved fit: it has no whole format_version. Make one with calibrate --out")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"this fit has format_version {version}, which is newer than the {FORMAT_VERSION} that this jaxprice "
            "reads: upgrade jaxprice"
        )
    return record


def _entry(record: dict[str, Any], name: str, kind: Any) -> Any:
    if name not in record or not isinstance(record[name], kind):
        raise ValueError(f"the entry {name!r} is missing or of the wrong kind: the file is damaged")
    return record[name]


def _numbers(place: str, plain: Any) -> Any:
    try:
        array = np.array(plain)
        if array.dtype.kind not in "fiU":
            raise TypeError
        return array.astype(float) if array.ndim else float(array)
    except (TypeError, ValueError, OverflowError):
        raise ValueError(f"{place} must hold numbers, but holds {plain!r:.60}: the file is damaged") from None


def _value(place: str, plain: Any, known: dict[str, Any], constructed: bool) -> Any:
    """Standard errors travel in the model's class but are not parameters, so they bypass its constructor."""
    if isinstance(plain, list) and any(isinstance(part, dict) for part in plain):
        return tuple(_value(place, part, known, constructed) for part in plain)
    if not isinstance(plain, dict):
        return _numbers(place, plain)
    cls = known.get(_entry(plain, "type", str))
    if cls is None:
        raise ValueError(f"the type {plain['type']!r:.60} is unknown. If it is your own model, define it first")
    absent = {name for name, spec in cls._specs.items() if spec.get("optional") and name not in plain}
    if set(plain) | absent != {"type", *cls._specs}:
        given = sorted(set(plain) - {"type"})
        raise ValueError(f"a {cls.__name__} has the fields {', '.join(cls._specs)}, but the file gives {given!r:.200}")
    fields = dict.fromkeys(absent) | {
        name: plain[name] if name in cls._static else _value(f"{place}.{name}", plain[name], known, constructed)
        for name in cls._specs
        if name not in absent
    }
    if constructed:
        return cls(**fields)
    return cls._unflatten([fields[name] for name in cls._static], [fields[name] for name in cls._dynamic])
