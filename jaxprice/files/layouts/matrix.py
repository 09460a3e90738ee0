"""A matrix of volatilities: expiries down or across, against strikes, shares of the spot or plain deltas."""

import re

import numpy as np

from jaxprice.files.column import Column
from jaxprice.files.dates import are_known, to_times
from jaxprice.files.layouts.columns import NAMES, has
from jaxprice.files.layouts.units import vol_scale, without_sign
from jaxprice.files.numerals import is_blank, to_numbers
from jaxprice.files.sheet import MOST_TITLE_ROWS, Sheet
from jaxprice.files.table import Table, key
from jaxprice.market.moments import DAYS_A_YEAR
from jaxprice.quotes.chain import Chain

NAME = "a volatility matrix"
DELTA_LABELS = ("put-delta", "call-delta")
_LABEL = re.compile(r"(?i)\s*(?:k ?=? ?)?(?:-?\d.*|\.\d+|atm|[a-z]{3,9}\.? \d.*)\s*")
_RELATIVE = re.compile(r"(?i)%|moneyness|percent|k ?/ ?s")
# Plain numbers are years only if all are at most this, and strikes only if they span less than this ratio.
_MOST_YEARS, _STRIKE_SPAN = 30.0, 4.0


def _find(sheet: Sheet) -> tuple[Table, int, list[int]] | None:
    """The table, the column of its row labels, and the columns of volatilities."""
    for index, row in enumerate(sheet.rows[:MOST_TITLE_ROWS]):
        labelled = [at for at, cell in enumerate(row) if at and _LABEL.fullmatch(cell)]
        words = [x for x in row[labelled[0] :] if x.strip() and not _LABEL.fullmatch(x)] if labelled else []
        if len(labelled) >= 2 and not words:
            table = Table(sheet, index)
            for side in range(labelled[0]):
                if 2 * sum(bool(_LABEL.fullmatch(cell)) for cell in table.cells(side).texts()) > len(table):
                    # Without a corner cell, this row is data under a header that no layout knows.
                    return None if _LABEL.fullmatch(row[side]) else (table, side, labelled)
    return None


def _are_expiries_down(down: list[str], across: list[str], corner: str, sheet: Sheet) -> bool:
    axes = [to_numbers([re.sub("(?i)atm", "100%", x) for x in labels], sheet) for labels in (down, across)]
    times = [to_times(Column(labels), sheet) for labels in (down, across)]
    timed = [~np.isnan(years) | (dates is not None and are_known(dates)) for years, dates in times]
    worded = [(np.isnan(x) & is_time).any() for x, is_time in zip(axes, timed, strict=True)]
    percent = [not any("%" in label for label in labels) for labels in (down, across)]
    first = [key(re.split(r"[\\/|]", corner)[0])]
    named = [has(first, "expiry", "years", "days"), has(first, "strike") or first == ["moneyness"]]
    small = [np.nanmax(x, initial=0) <= _MOST_YEARS for x in axes]
    wide = [np.nanmax(x, initial=0) > _STRIKE_SPAN * np.nanmin(x, initial=np.inf) for x in axes]
    # A corner with one word may name either axis, so it is asked last.
    for evidence in (
        worded,
        percent,
        named if re.search(r"[\\/|]|day", corner.lower()) else (0, 0),
        small,
        named,
        wide,
    ):
        if evidence[0] != evidence[1]:
            return bool(evidence[0])
    raise ValueError("cannot tell the matrix's expiries from its strikes: write 'expiry' or 'strike' in its corner")


def _strikes(labels: list[str], context: str, spot: float | None, sheet: Sheet) -> np.ndarray:
    is_atm = [label.strip().lower() == "atm" for label in labels]
    numbers = to_numbers([re.sub(r"(?i)^\s*k ?=?", "", label) for label in labels], sheet)
    if not (numbers > 0).any():
        raise ValueError(f"the matrix's strikes must be numbers or percent of the spot, but one is {labels[0]!r:.40}")
    if spot is None:
        raise ValueError("a volatility matrix has no spot: give --spot (spot=), with --rate (rate=)")
    whole = _label_of_the_spot(numbers, any("%" in label for label in labels), context, spot, sheet)
    return np.where(is_atm, spot, numbers if whole is None else numbers / whole * spot)


def _label_of_the_spot(numbers: np.ndarray, signed: bool, context: str, spot: float, sheet: Sheet) -> float | None:
    """1 or 100 if the labels are relative to the spot, and None if they are strikes."""
    least, most, stated = np.nanmin(numbers), np.nanmax(numbers), sheet.dialect.labels
    if stated == "strike":
        return None
    said = signed or stated == "percent" or _RELATIVE.search(context)
    fitting = [x for x in (1.0, 100.0) if least / 1.5 <= x <= most * 1.5 and (said or least <= x <= most)]
    whole = 1.0 if signed else next(iter(fitting), 100.0 if stated else None)
    could_be_strikes = not said and least / 1.5 <= spot <= most * 1.5
    if whole is None and not could_be_strikes:
        raise ValueError(
            f"the matrix's strikes, {least:g} to {most:g}, are far from the spot of {spot:g}: check --spot, or give "
            "--labels strike (labels=)"
        )
    if whole is None or stated or whole == spot:
        return whole
    unit = "percent" if signed or whole > 1 else "shares"
    # Strikes are listed about the spot, so labels that centre on 100 and leave the spot at their edge are not strikes.
    middle, width = (least + most) / 2, most - least
    if could_be_strikes and not (abs(whole - middle) < width / 8 and abs(spot - middle) > width / 4):
        sheet.notes.append(
            f"The matrix's labels are read as strikes. If they are {unit} of the spot, give --labels percent (labels=)."
        )
        return None
    sheet.notes.append(
        f"The matrix's labels are read as {unit} of the spot. If they are strikes, give --labels strike (labels=)."
    )
    return whole


def body_of(table: Table, columns: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """The numbers in these columns, by row and column, and where they have no percent sign."""
    if table.overlong.any():
        raise ValueError(f"row {table.row_numbers[table.overlong][0]} has more cells than the header")
    values = np.array([to_numbers(table.cells(at), table.sheet) for at in columns]).T
    for row, column in np.argwhere(np.isnan(values)).tolist():
        if not is_blank(cell := table.cells(columns[column])[row]):
            place = f"row {table.row_numbers[row]}, column {table.names[columns[column]]!r:.40}"
            raise ValueError(f"{place}: {cell!r:.40} is not a volatility")
    return values, np.array([without_sign(table, at) for at in columns]).T


def read(sheet: Sheet, spot: float | None) -> Chain | None:
    found = _find(sheet)
    if found is None:
        return None
    table, side, columns = found
    down, across, corner = table.cells(side).texts(), [table.names[at] for at in columns], table.names[side]
    vols, bare = (x.ravel() for x in body_of(table, columns))
    for at in sorted(set(range(side + 1, len(table.names))) - set(columns)):
        if not np.isnan(to_numbers(table.cells(at), sheet)).all():
            raise ValueError(f"column {at + 1} is headed {table.names[at]!r:.40}, which is no strike or expiry")
    vols[bare] /= vol_scale(vols[bare], False, sheet.dialect.vol_unit, sheet.notes)

    is_down = _are_expiries_down(down, across, corner, sheet)
    years, dates = to_times(Column(down if is_down else across), sheet)
    years = years / DAYS_A_YEAR if re.search("(?i)day|dte", corner) else years
    rows, places = np.divmod(np.arange(len(vols)), len(columns))
    by_expiry, by_strike = (rows, places) if is_down else (places, rows)
    chain = Chain(vols * np.nan, expiry=years[by_expiry], expires=None if dates is None else dates[by_expiry], vol=vols)
    chain.spot, labels = spot or stated_spot(table), across if is_down else down
    context = " ".join([corner, *map(" ".join, table.titles)])
    if sheet.dialect.labels in DELTA_LABELS or (sheet.dialect.labels is None and re.search("(?i)delta|Δ", context)):
        chain.delta = plain_deltas(to_numbers([x.strip().rstrip("dDΔ") for x in labels], sheet), context, sheet)
        chain.delta = np.where([label.strip().lower() == "atm" for label in labels], 0.0, chain.delta)[by_strike]
    else:
        chain.strike = _strikes(labels, re.sub(r"(?i)vol\w*\W*%", "", corner), chain.spot, sheet)[by_strike]
    return chain


def stated_spot(table: Table) -> float | None:
    """The spot from a title such as "Spot,100"."""
    stated = [row[1] for row in table.titles if len(row) > 1 and key(row[0]) in NAMES["spot"].split()]
    spot = float(to_numbers(stated, table.sheet)[0]) if stated else 0.0
    return spot if spot > 0 else None


def plain_deltas(numbers: np.ndarray, context: str, sheet: Sheet) -> np.ndarray:
    """Deltas from labels that do not say call or put: decimals, with a put's negative."""
    deltas = numbers / (100 if np.nanmax(np.abs(numbers), initial=0.0) > 1 else 1)
    if (deltas < 0).any():
        return deltas
    said = {"call" in context.lower(), "put" not in context.lower()}
    if sheet.dialect.labels in DELTA_LABELS:
        are_calls = sheet.dialect.labels == "call-delta"
    elif not (are_calls := said == {True}) and said != {False}:
        sheet.notes.append(
            "The deltas are read as those of puts, so that the strike rises with them. If they are those of calls, "
            "give --labels call-delta (labels=)."
        )
    return deltas if are_calls else -deltas
