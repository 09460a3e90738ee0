"""Forwards and discount factors from put-call parity: `call - put = discount (forward - strike)`."""

from typing import NamedTuple

import numpy as np

# Stale quotes are weighed down by Tukey's biweight, which ignores a point this many deviations from the line.
_TUKEY, _ROUNDS = 4.685, 4
# The prior that steadies the discounts of near expiries, whose strikes barely reveal them: the instantaneous rate
# starts within about this of 0, and wanders by about this in a year.
_RATE_LEVEL, _RATE_DRIFT = 0.2, 0.01
# The errors of mid prices along one expiry move together, so they do not average out over more pairs than this.
INDEPENDENT_PAIRS = 4
# Prices in ticks can lie exactly on a wrong line, so their error is taken as at least this share of their noise.
_TICK_NOISE = 0.05
# A few pairs may agree by chance, so for the forward their scatter is taken as at least this share of their noise.
_NEVER_STALE = 0.1


class Pairs(NamedTuple):
    """The strikes of one expiry that have both a call and a put, in increasing order."""

    strike: np.ndarray
    difference: np.ndarray  # Call less put.
    noise: np.ndarray  # How far that may be off, up to a common factor.
    width: np.ndarray  # How far the bids and asks allow it to be off.
    call: np.ndarray  # The rows of the two options in their chain.
    put: np.ndarray


def _median(x: np.ndarray) -> float:
    ordered = np.sort(x)  # Several times faster than NumPy's, at these sizes.
    return float(ordered[(len(x) - 1) // 2] + ordered[len(x) // 2]) / 2


def trusted(misses: np.ndarray, pairs: Pairs, least: float = 0.0) -> tuple[np.ndarray, float]:
    """Robust weights for the pairs, and the common factor of their noise."""
    scaled = np.abs(misses) / pairs.noise
    factor = max(1.4826 * _median(scaled), least, 1e-13 * pairs.strike[-1] / pairs.noise.min())
    return np.maximum(1 - (scaled / (_TUKEY * factor)) ** 2, 0.0) ** 2 / pairs.noise**2, factor


def slope_discount(pairs: Pairs) -> tuple[float, float] | None:
    """The discount factor that the slope over strikes gives, with its relative error."""
    strike, difference, count = pairs.strike, pairs.difference, len(pairs.strike)
    half = count // 2
    rise, run = difference[count - half :] - difference[:half], strike[count - half :] - strike[:half]
    if not (run > 0).any():
        return None
    discount = -_median(rise[run > 0] / run[run > 0])
    levels = difference + discount * strike
    misses, error = levels - _median(levels), np.inf
    least = _TICK_NOISE if np.abs(difference - difference.round(5)).max() < 1e-11 else 0.0
    for _ in range(_ROUNDS):
        weights, factor = trusted(misses, pairs) if count > 3 else (pairs.noise**-2.0, 0.0)
        x, y = (column - weights @ column / weights.sum() for column in (strike, difference))
        reach = weights @ (x * x)
        if reach <= 1e-12 * weights.sum() * strike[-1] ** 2:
            break
        discount = -(weights @ (x * y)) / reach
        misses = y + discount * x
        if count <= 3:  # Too few to show their own scatter, so the spreads stand in for it.
            factor = 0.2 if count == 2 else np.abs(misses / pairs.noise).max() + 1e-12
        error = max(factor, least) * np.sqrt(max(count / INDEPENDENT_PAIRS, 1.0) / reach)
    return (discount, error / discount) if 0 < discount < 2 and error < np.inf else None


def smooth_discounts(times: np.ndarray, found: list[tuple[float, float] | None]) -> np.ndarray:
    """Discounts at all `times`, each as near to the one `found` for it as its error warrants."""
    periods = np.diff(times, prepend=0.0)
    accrual = np.tril(np.ones((len(times), len(times)))) * periods
    seen = [index for index, one in enumerate(found) if one]
    discounts, errors = np.array([one for one in found if one]).T
    errors = np.maximum(errors, 1e-11)
    changes = np.diff(np.eye(len(times)), axis=0, prepend=0.0)
    sizes = np.append(_RATE_LEVEL, _RATE_DRIFT * np.sqrt((periods[1:] + periods[:-1]) / 2))
    system = np.vstack([accrual[seen] / errors[:, None], changes / sizes[:, None]])
    target = np.append(-np.log(discounts) / errors, np.zeros(len(times)))
    return np.exp(-accrual @ np.linalg.lstsq(system, target, rcond=1e-15)[0])


def parity_forward(pairs: Pairs, discount: float) -> float:
    """The forward, from the pairs nearest the money above all."""
    forwards = pairs.strike + pairs.difference / discount
    forward = _median(forwards[np.argsort(np.abs(pairs.difference))[:9]])
    near = np.sort(np.argsort(np.abs(pairs.strike - forward))[:24])
    pairs, forwards = Pairs(*(column[near] for column in pairs)), forwards[near]
    for _ in range(2):
        weights = trusted(forwards - forward, pairs, _NEVER_STALE)[0]
        forward = float(weights @ forwards / weights.sum())
    # Mids of lopsided quotes may put it where some pair could be arbitraged, although another value suits them all.
    slack = pairs.width / discount
    least, most = (forwards - slack)[weights > 0].max(), (forwards + slack)[weights > 0].min()
    return float(np.clip(forward, least + (most - least) / 10, most - (most - least) / 10)) if least < most else forward
