"""Quasi-Monte Carlo simulation: the check on every other method, and the fallback where none other serves.

| Files | Job |
|---|---|
| `engine`, `sizes` | How many paths and steps are taken |
| `rounds`, `statistics` | From sums over paths to a price and its error |
| `chunks`, `timeline`, `paths` | Laying out the steps, and drawing one chunk of paths |
| `joint_spots` | Paths of several assets under local volatilities |
| `payoff` | What a kind of contract must supply |
| `vanilla`, `averages`, `baskets`, `barriers`, `continuous` | Payoffs that are smoothed by conditional Monte Carlo |
| `sums`, `survival` | The two ways of smoothing that they share |
| `cashflows`, `likelihood`, `direct`, `comparisons` | Any other payoff, and its Greeks |
| `dividends` | The spot's fall on ex-dates, as a function of the path without them |
"""
