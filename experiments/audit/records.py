"""The records of each study, kept as lines of JSON so that a run can be resumed, and the table that they make."""

import collections
import json
from pathlib import Path

import numpy as np

from experiments.audit.cases import GREEKS, ORIGINS, Record, faults, is_checked
from experiments.audit.fits import folder
from experiments.audit.studies import STUDIES

_COLUMNS = ["Study", "`tol`", "Reference", "Its median error", "Real fits", "Corners", "Estimate too low", "Greeks off"]


def path_of(study: str) -> Path:
    return folder("records") / f"{study}.jsonl"


def records_of(study: str) -> list[Record]:
    """The latest record of each case."""
    lines = path_of(study).read_text(encoding="utf-8").splitlines() if path_of(study).exists() else []
    return list({(record["origin"], record["seed"]): record for record in map(json.loads, lines)}.values())


def keep(study: str, record: Record) -> None:
    with path_of(study).open("a", encoding="utf-8") as stream:
        stream.write(json.dumps(record) + "\n")


def described(study: str, record: Record) -> str:
    """A case that is not right, with the figures that are off."""
    lines = [f"{study}, {record['origin']} {record['seed']}: {', '.join(faults(record))}. {record['method']}"]
    lines.append(f"estimate {record.get('estimate', np.nan):.1e}, {record.get('case')}")
    if record["stage"] != "done":
        lines.append(f"The time ran out in the {record['stage']}")
    for name in {"price" if name == "estimate" else name for name in faults(record)} & set(record) - {"warned"}:
        gap = record[name]["value"] - record[name]["true"]
        figures = (f"{key} {record[name][key]:.3g}" for key in ("true", "allowed", "doubt"))
        lines.append(f"{name} is off by {gap:.2g}: {', '.join(figures)}")
    return "\n    ".join(lines)


def _outcomes(records: list[Record]) -> str:
    counts = collections.Counter(fault for record in records for fault in faults(record))
    right = len(records) - counts["warned"] - counts["price"] - counts["unchecked"]
    unchecked = f", and {counts['unchecked']} unchecked" if counts["unchecked"] else ""
    return f"{right} / {counts['warned']} / {counts['price']}{unchecked}" if records else ""


def _counts(records: list[Record]) -> list[str]:
    cells = [_outcomes([record for record in records if record["origin"] == origin]) for origin in ORIGINS]
    off = collections.Counter(fault for record in records for fault in faults(record))
    checked = sum(is_checked(record, name) for record in records for name in GREEKS)
    return [*cells, str(off["estimate"]), f"{sum(off[name] for name in GREEKS)} of {checked}" if checked else ""]


def table(studies: list[str]) -> str:
    """A row for each study that has records. The cells of real fits and corners are right / warned / silently wrong."""
    rows, everything = [_COLUMNS, ["---"] * len(_COLUMNS)], []
    for name in studies:
        study, records = STUDIES[name], records_of(name)
        if doubts := [record["price"]["doubt"] for record in records if is_checked(record, "price")]:
            title = study.title + (", flat rates" if study.rates == "flat" else "")
            rows.append(
                [title, f"{study.tol:.0e}", study.reference.name, f"{np.median(doubts):.0e}", *_counts(records)]
            )
        everything += records
    rows.append(["All", "", "", "", *_counts(everything)])
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)
