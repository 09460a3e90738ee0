"""Whether a chain's options are American: from the caller, the file's own column, its symbols, or its prices."""

import numpy as np

from jaxprice.quotes.chain import Chain
from jaxprice.quotes.forwards import Terms
from jaxprice.quotes.parity import Pairs, trusted
from jaxprice.quotes.quotes import contradicted

# Prices that are this share of the spot below the value of exercise cannot be American, whatever the spot's own error.
_CLEARLY_BELOW = 0.003
# Call less put counts as bent if it leaves its line by this many standard errors, and by this share of the spot.
_SIGNIFICANT, _VISIBLE = 4.0, 2e-4
# No currency has had a lower rate than this.
_LEAST_RATE = -0.01


def exercise_of(
    chain: Chain,
    rows: np.ndarray,
    mid: np.ndarray | None,
    group: np.ndarray,
    pairs: list[Pairs | None],
    terms: Terms,
) -> str:
    """`terms` are those of the chain read as European. What is inferred is added to its notes."""
    stated = chain.column("american")[rows]
    if (stated == 1).any() and (stated == 0).any():
        raise ValueError("the file mixes American and European options: keep one kind, or give --exercise (exercise=)")
    if not np.isnan(stated).all():
        return "american" if (stated == 1).any() else "european"
    if chain.is_share is False or (mid is None and not chain.is_share):
        return "european"
    extra = np.empty(0)
    if mid is not None:
        intrinsic = chain.strike - terms.spot
        deep = (chain.right < 0) & (intrinsic > 0.1 * terms.spot) & (terms.forward[group] > 1.003 * terms.spot)
        extra = ((mid - intrinsic) / terms.spot)[rows[deep[rows]]]
    # With positive carry, only a European put deep in the money is worth less than exercising it.
    if len(extra) and np.mean(extra < -_CLEARLY_BELOW) >= 0.1:
        if chain.is_share:
            chain.notes.append(
                "Puts are priced below their value on exercise, so the options are read as European. Set that with "
                "--exercise (exercise=)."
            )
        return "european"
    are_pinned = (extra > -1e-4).all() and np.count_nonzero(extra < 1e-4) >= 3
    if not (chain.is_share or are_pinned or _is_parity_bent(pairs, terms.spot)):
        last = int(group[rows].max())
        time = float(chain.expiry[rows].max())
        if pairs[last] and time > 0.2 and (rate := -np.log(terms.discount[last]) / time) < _LEAST_RATE:
            contradicted(
                chain.notes,
                f"Read as European, these options have a rate of {rate:.1%}. Early exercise would explain that: if "
                "they are American, give --exercise american (exercise=).",
            )
        return "european"
    reason = "are listed on a share or a fund" if chain.is_share else "have prices that show early exercise"
    chain.notes.append(f"The options {reason}, and are read as American. Set that with --exercise (exercise=).")
    return "american"


def _is_parity_bent(pairs: list[Pairs | None], spot: float) -> bool:
    """Call less put is a straight line in the strike, unless the puts' premium for early exercise bends it down."""
    verdicts = []
    for own in [own for own in pairs if own and len(own.strike) >= 5][-4:]:
        x = (own.strike - own.strike.mean()) / np.ptp(own.strike)
        if not np.isfinite(x).all():
            continue
        powers, weights = np.vander(x, 3), own.noise**-2.0
        for _ in range(3):
            inverse = np.linalg.pinv(powers.T * weights @ powers)
            line = inverse @ (powers.T * weights) @ own.difference
            misses = own.difference - powers @ line
            error = np.sqrt(inverse[0, 0] * (weights @ misses**2) / (len(x) - 3))
            weights = trusted(misses, own)[0] if len(x) > 8 else weights
        verdicts.append(-line[0] > max(_SIGNIFICANT * error, 4 * _VISIBLE * spot))
    # The premium grows with the expiry, so in a tie the last decides.
    return bool(verdicts) and 2 * sum(verdicts) + verdicts[-1] > len(verdicts)
