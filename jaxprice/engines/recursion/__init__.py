"""Recursions through a contract's dates, under any affine model with one factor.

Between two dates a value is a conditional expectation, and the model's step gives that exactly for an exponential:

    E[exp(z dX + w V_end) | V_start] = exp(A + B V_start),

where `dX` is the move in the log of spot over forward and `V` is the variance. So a value is expanded in waves
`exp(i u x)` of the log-spot times decaying exponentials of the variance. One period is then one small matrix per
frequency `u`. On each date the contract's own rule is applied: a knock-out, a payment, an exercise or a fixing.

Three terms recur.

- A *tile* is the elements of a batch that share one recursion, such as a ladder of spots.
- A *run* is one pass at one resolution. The first run gives the price, and coarser ones its error: see `runs.py`.
- Values are carried divided by `exp(tilt x)`. A *tilt* of 1 takes the asset as numeraire, which keeps a call bounded.

The engines:

    barrier.py              barriers on dates
    continuous.py           barriers that are watched all the time
    average.py              barriers on the running geometric average
    exercise.py             Bermudans and Americans
    arithmetic.py           arithmetic averages, under Lévy models
    lookback.py             lookbacks, under Lévy models
    date_rules.py           autocallables, and any other contract that states its rule on each date
    dividends.py            cash dividends, and Americans with curves, under Lévy models
    dividend_barrier.py     the same for barriers that are watched all the time

What they are built from:

    engine.py               the base class, which chooses sizes and raises them until `tol` is met
    runs.py                 the error estimate
    periods.py              the loop over the dates, which shares matrices between periods of equal length
    ranges.py               how wide a range of log-spots is needed
    variance.py             the basis for the variance
    periodic.py             the log-spot on an even grid, by the fast Fourier transform
    legendre.py             the log-spot on an interval that ends at a barrier, as a Legendre series
    far_field.py            the known value beyond one end of that interval
    barrier_interval.py     where that interval lies for a barrier option, and the payoff's series
    generator.py            the model's generator on that series
    time_steps.py           the generator's exponential
    exercise_grid.py        the maximum of a value and a payoff on the even grid
    dividend_grid.py        the even grid with a spot of 0 beside it, and the fall on an ex-date
    sinh_grid.py            the log-spot on a grid that is finest at one point
    running_sum.py          the basis for the running sum of an average
"""
