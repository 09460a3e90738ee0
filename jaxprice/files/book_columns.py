"""Which column of a book holds which field."""

import contextlib
import dataclasses
import difflib
from collections.abc import Mapping

from jaxprice.contracts.base import Contract
from jaxprice.files.catalogue import class_named, classes, users_classes
from jaxprice.files.sheet import Sheet
from jaxprice.files.table import Table, key, rename

# Other names for columns. Left unread, most of these would leave a default in force without a word.
ALIASES = {
    "id": "tradeid trade ref reference",
    "contract": "contracttype product instrument",
    "quantity": "qty position units size amount",
    "underlying": "",
    "calendar": "",
    "strike": "strikeprice",
    "expiry": "maturity expiration expirydate expirationdate maturitydate",
    "right": "callput putcall optiontype cp cpflag type",
    "kind": "barriertype",
    "barrier": "barrierlevel",
}
_MISSPELT = 0.8


def name_columns(sheet: Sheet, columns: Mapping[str, str | None] | None) -> None:
    """Follow the caller's own names for the columns."""
    if not isinstance(columns or {}, Mapping):
        raise ValueError(f"columns must be a mapping such as {{'strike': 'Basispreis'}}, but got {columns!r:.80}")
    if not columns:
        return
    contracts = [*classes(Contract).values(), *users_classes(Contract).values()]
    known = {key(name): name for name in (*ALIASES, *(name for cls in contracts for name in cls._specs))}
    if unknown := [name for name in columns if key(str(name)) not in known]:
        raise ValueError(
            f"--column (columns=) goes from a name to the file's header, and the names are "
            f"{', '.join(known.values())}, but got {unknown[0]!r:.40}"
        )
    hidden = {alias for name in columns for alias in ALIASES.get(known[key(name)], "").split() if alias not in known}
    rename(sheet, {key(name): header for name, header in columns.items()}, hidden)


def _expected(table: Table) -> list[type[Contract]]:
    """The contracts whose fields count as columns: every call or put, and whatever else the book names.

    So a column such as `notional` is left unread in a book that has no contract with that field.
    """
    found = [cls for cls in classes(Contract).values() if hasattr(cls, "right")]
    at = table.find(f"contract {ALIASES['contract']}")
    for name in sorted(() if at is None else table.cells(at).distinct[0]):
        with contextlib.suppress(ValueError):
            found.append(class_named(name, Contract, "it"))
    return found


def find_columns(table: Table) -> tuple[dict[str, int], list[str]]:
    """Where each known name is, and the names of the other columns."""
    terms = [field.name for cls in _expected(table) for field in dataclasses.fields(cls)]  # type: ignore[arg-type]
    known, claimed = dict.fromkeys([*ALIASES, *terms]), set(map(key, terms))
    # A column that has the name of a contract's field is that field, and no alias of another.
    others = {name: [x for x in ALIASES.get(name, "").split() if x not in claimed] for name in known}
    found = {name: table.find(" ".join([key(name), *others[name]])) for name in known}
    columns = {name: at for name, at in found.items() if at is not None}
    unread = []
    for at, (heading, own) in enumerate(zip(table.names, table.keys, strict=True)):
        if at in columns.values() or not key(heading):
            continue
        if not own:  # The caller has named another column in its place.
            unread.append(heading.strip())
            continue
        if table.keys.index(own) in columns.values():
            raise ValueError(f"there are two columns {heading.strip()!r:.40}: remove one")
        absent = {key(name): name for name in known if name not in columns}
        if close := difflib.get_close_matches(own, absent, 1, _MISSPELT):
            raise ValueError(
                f"the column {heading.strip()!r:.40} is unknown: is {absent[close[0]]!r} meant? Rename it, or name "
                "it with --column (columns=)"
            )
        cells = table.cells(at)
        if {"buy", "sell", "long", "short"} & {cells[row].strip().lower() for row in range(min(len(cells), 1000))}:
            raise ValueError(
                f"the column {heading.strip()!r:.40} gives a side: remove it, and sign the quantity instead"
            )
        unread.append(heading.strip())
    return columns, unread
