"""Americans under `BlackScholes`, and its Europeans where there are cash dividends. Each element runs in its own lane.

engine.py      The two engines and their sizes
boundary.py    With flat parameters, the integral equation of the exercise boundary
premium.py     The price from that boundary, and its error
periods.py     With curves or cash dividends, the periods between their dates, and each one's spots
lattice.py     The trinomial steps back through those periods
    certain.py     The value with no volatility
"""
