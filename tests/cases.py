"""Models that many tests share."""

import jaxprice as jp

FAST_REVERTING = jp.Heston(0.15, 6.0, 0.1444, 0.5, -0.7)  # The first paper's.
FELLER_FAILS = jp.Heston(0.0175, 1.5768, 0.0398, 0.5751, -0.5711)  # Fang and Oosterlee (2008).
DAX_FIT = jp.Heston(0.195662, 15.6627, 0.074591, 3.36192, -0.511492)
MARKET = jp.Market(100.0, 0.03)

BLACK, FLAT = jp.BlackScholes(0.2), jp.Market(100.0, 0.05)
MERTON = jp.Merton(vol=0.1, intensity=3.0, jump_mean=-0.05, jump_vol=0.086)

# The right, the spot, the rate and the dividend, for a strike of 100 and one year under BLACK.
AMERICANS = [
    ("put", 100.0, 0.05, 0.0),
    ("put", 81.5, 0.05, 0.0),  # Just outside the exercise region.
    ("put", 70.0, 0.05, 0.0),
    ("put", 100.0, -0.01, 0.0),
    ("call", 110.0, 0.02, 0.07),
    ("call", 100.0, 0.05, 0.0),
]
