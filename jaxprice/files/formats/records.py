"""Tables in JSON: a list of records wherever it is nested, one record a line, or the shapes that pandas writes."""

import json
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxprice.files.column import Column, as_text
from jaxprice.files.sheet import Dialect, Sheet, check_size

MOST_CHARACTERS, MOST_DEPTH = 64 << 20, 16
# Python spends up to 100 bytes on a parsed value.
MOST_VALUES = 5_000_000
_STRING = re.compile(r'"(?:[^"\\]++|\\.)*+"?')
Record = dict[str, Any]


def check_json(text: str) -> None:
    """Refuse what is too large or too deep, before it is parsed."""
    if len(text) > MOST_CHARACTERS:
        raise ValueError(f"JSON may have at most {MOST_CHARACTERS >> 20} MB: save the table as CSV or Parquet")
    if sum(map(text.count, ",[{")) > MOST_VALUES or text.count('"') > 4 * MOST_VALUES:
        raise ValueError(f"JSON may hold at most {MOST_VALUES:,} values: save the table as CSV or Parquet")
    marks = np.frombuffer(_STRING.sub("", text).encode(errors="replace"), np.uint8)
    opens, closes = (marks == ord("[")) | (marks == ord("{")), (marks == ord("]")) | (marks == ord("}"))
    if np.cumsum(np.where(opens[opens | closes], np.int8(1), np.int8(-1)), dtype=np.int32).max(initial=0) > MOST_DEPTH:
        raise ValueError(f"the JSON nests deeper than the limit of {MOST_DEPTH}")


def read_json(text: str, dialect: Dialect, name: str) -> Sheet:
    check_json(text)
    tree = _parsed(text)
    if isinstance(tree, dict) and {"callExpDateMap", "putExpDateMap"} & tree.keys():
        records = list(_schwab(tree))
    else:
        records = _as_pandas_writes(tree) or _largest_list(tree)
    if not records:
        raise ValueError("the JSON holds no table: it needs a list of records, with one for each option or trade")
    names = list(dict.fromkeys(name for record in records for name in record))
    check_size(len(records), len(names), len(records) * len(names))
    return Sheet.of_columns(names, [_column([x.get(name) for x in records]) for name in names], dialect, name)


def _parsed(text: str) -> Any:
    decoder, trees, at = json.JSONDecoder(), [], 0
    start = re.compile(r"\S")
    try:
        while found := start.search(text, at):
            tree, at = decoder.raw_decode(text, found.start())
            trees.append(tree)
    except ValueError as error:
        raise ValueError(f"this looks like JSON, but is damaged or cut short ({error}): save it again") from None
    return trees[0] if len(trees) == 1 else trees


def _column(values: list[Any]) -> Column:
    kinds = set(map(type, values))
    if kinds <= {int, float, type(None)} and all(abs(x) < 2**63 for x in values if type(x) is int):
        return Column(numbers=np.array(values, np.int64 if kinds == {int} else float))
    return Column([as_text(x).encode(errors="replace").decode() for x in values])


def _is_records(node: Any) -> bool:
    return isinstance(node, list) and any(isinstance(part, dict) for part in node)


def _flat(node: Record) -> Record:
    """A record's values, then those of the records inside it. Lists of records are left out."""
    found = {name: x for name, x in node.items() if not isinstance(x, dict) and not _is_records(x)}
    for outer, inner in node.items():
        if isinstance(inner, dict):
            found.update({f"{outer}_{name}" if name in found else name: x for name, x in _flat(inner).items()})
    return found


def _as_pandas_writes(tree: Any) -> list[Record]:
    if isinstance(tree, dict) and isinstance(tree.get("columns"), list) and isinstance(tree.get("data"), list):
        tree = [tree["columns"], *tree["data"]]
    if isinstance(tree, list) and tree and all(isinstance(row, list) and len(row) == len(tree[0]) for row in tree):
        return [dict(zip(map(as_text, tree[0]), row, strict=True)) for row in tree[1:]]
    parts: list[Any] = list(tree.values()) if isinstance(tree, dict) and len(tree) > 1 else [None]
    if all(isinstance(part, list) and not _is_records(part) and len(part) == len(parts[0]) for part in parts):
        return [dict(zip(tree, row, strict=True)) for row in zip(*parts, strict=True)]
    if not all(isinstance(part, dict) and part.keys() == parts[0].keys() for part in parts):
        return []
    if all(map(str.isdigit, tree)):  # Records by their row's number.
        return parts
    return [{name: part[row] for name, part in tree.items()} for row in parts[0]]


def _lists(node: Any, outer: Record) -> Iterator[tuple[list[Record], Record]]:
    """Each list of records in the tree, with the values of the objects round it."""
    if isinstance(node, dict):
        own = {name: x for name, x in node.items() if not isinstance(x, dict | list)}
        check_size(0, len(outer) + len(own), 0)
        around = {**outer, **own} if own else outer
        for part in node.values():
            yield from _lists(part, around)
    elif _is_records(node):
        records = [part for part in node if isinstance(part, dict)]
        yield records, outer
        for record in records:
            if any(isinstance(part, dict | list) for part in record.values()):
                yield from _lists(record, outer)


def _largest_list(tree: Any) -> list[Record]:
    """The longest list of records, with any others like it, as where calls and puts are listed apart."""
    found = list(_lists(tree, {}))
    if not found:
        return []
    names = max((records for records, _ in found), key=len)[0].keys()
    alike = [(records, outer) for records, outer in found if 2 * len(records[0].keys() & names) > len(names)]
    check_size(0, 0, sum(len(records) * len(outer) for records, outer in alike), MOST_VALUES)
    return [{**outer, **_flat(record)} for records, outer in alike for record in records]


def _schwab(tree: Record) -> Iterator[Record]:
    """Schwab's API nests options by right, then by "expiry:days", then by strike."""
    renamed = {"bid": "bid", "ask": "ask", "mark": "mark", "symbol": "option symbol", "optionRoot": "root"}
    renamed.update(settlementType="settlement type", exerciseType="exercise", quoteTimeInLong="last trade date")
    try:
        for right in ("call", "put"):
            for label, strikes in (tree.get(f"{right}ExpDateMap") or {}).items():
                expiry, _, days = label.partition(":")
                for strike, options in strikes.items():
                    for option in options:
                        yield {
                            "underlying": tree.get("symbol"),
                            "spot": tree.get("underlyingPrice"),
                            **{"expiry": expiry, "days": days, "strike": strike, "right": right},
                            **{own: option[name] for name, own in renamed.items() if name in option},
                            "implied vol (%)": option.get("volatility"),
                            "non-standard": bool(option.get("nonStandard") or option.get("mini")),
                        }
    except (AttributeError, TypeError):
        raise ValueError("this is not a whole chain from Schwab, which lists options by expiry and strike") from None
