"""Finite differences in the spot and the variance, for any model that gives the coefficients of a diffusion.

The grid prices Europeans, early exercise, barriers, discrete arithmetic Asians and contracts with a rule for each date.
A *pass* is one solution of the pricing equation, from expiry back to today, on one set of nodes and time steps. A price
is extrapolated from several passes, and their differences give its error. From the outside in, the files are:

    engine                  the four engines, their sizes, and which elements share a grid
    tile, average, dated    the kernels of three of them
    running_average         the kernel for averages under a local volatility
    claim, rules            the forms in which those kernels take a contract
    passes                  which passes run, and the extrapolation
    scheme, loops           the time stepping of one pass
    generator, jumps        the pricing equation on the nodes
    falls                   the jump condition on an ex-date
    solves, reduction       the linear systems of an implicit step
    extent, space, mesh     the range that the nodes cover, where they lie, and the differences on them
    steps                   where the time steps lie
"""
