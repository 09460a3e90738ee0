"""What is audited, and against what."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jaxprice as jp
from experiments import oracles
from experiments.audit import subjects
from experiments.audit.carry import with_carry
from experiments.audit.draws import Draw
from experiments.audit.references import (
    CONVOLUTION,
    CRANK_NICOLSON,
    EXTREMES,
    INTEGRAL,
    LEWIS,
    PRODUCT_RULE,
    QUADRATURE,
    QUANTLIB,
    QUANTLIB_GRID,
    SIMULATION,
    Reference,
    as_bates,
    backed_by,
    differentiated,
    oracle,
    other_method,
)


class Study(NamedTuple):
    title: str
    model: str
    contract: Callable[[Draw], Any]
    reference: Reference
    tol: float
    method: Any = None
    greeks: Any = True  # False if they are not checked. Sizes here save compilations.
    # "fitted" leaves real fits their curves and corners none, "curves" gives both curves, and "flat" gives neither.
    rates: str = "fitted"
    dividends: bool = False
    which: tuple[str, ...] = ("delta", "gamma", "vega")
    subject: subjects.Subject = subjects.priced


def _quadrature(function: Any, accuracy: float, **options: bool) -> Reference:
    return oracle("quadrature", function, accuracy, **options)


def _asian(average: str, dates: Any) -> Callable[[Draw], Any]:
    return partial(Draw.asian, average=average, dates=dates)


def _barrier(dates: Any) -> Callable[[Draw], Any]:
    return partial(Draw.barrier, dates=dates)


def _asian_barrier(dates: Any) -> Callable[[Draw], Any]:
    return partial(Draw.barrier, kind=jp.AsianBarrier, dates=dates, include_spot=True)


def _some_dates(draw: Draw) -> int:
    return round(draw.spread(5, 100))


def _mixed(*contracts: Callable[[Draw], Any]) -> Callable[[Draw], Any]:
    return lambda draw: contracts[draw.random.integers(len(contracts))](draw)


_at_expiry = partial(_quadrature, flatten=True)
_curved, _with_cash = partial(Study, rates="curves"), partial(Study, rates="curves", dividends=True)
_PAIR, _GEOMETRIC = _quadrature(oracles.lognormal_pair, 1e-12, scalar=True), partial(Draw.basket, average="geometric")
_TWO, _NEAR_EXERCISE = Draw.two_dates, Draw.american_near_exercise
_MONTHLY_BERMUDAN, _MONTHLY_ASIAN = partial(Draw.bermudan, dates=12), partial(Draw.fixed_asian, dates=12)
_BARRIERS, _VANILLA = _mixed(Draw.barrier, Draw.barrier, Draw.double_barrier), partial(Draw.european, most=1.5)
_QUANTLIB_AMERICAN = oracle("QuantLib", oracles.quantlib, 1e-8, scalar=True)
# Fixed sizes bound what a reference costs. Where they are too few, its own error shows that.
_FINE_GRID = other_method("the grid", jp.Grid(nodes=320, variances=80), 1e-6)
_GRID_ON_DATES = other_method("the grid", jp.Grid(nodes=176, variances=56), 2e-6)
_BY_RECURSION = other_method("the recursion", "recursion", 1e-6)
_FINEST_GRID = other_method("a finer grid", jp.Grid(nodes=448, variances=96), 1e-6)
_or_grid = partial(backed_by, second=_FINEST_GRID, most=1e-5)
_BARRIER_RECURSION = _or_grid(differentiated("the recursion", jp.Recursion(modes=128, terms=24, steps=16), 1e-6))
_FLAT_RECURSION = _or_grid(differentiated("the recursion", jp.Recursion(modes=192, terms=32, steps=12), 1e-6))
_FINE_BARRIER = differentiated("a finer recursion", jp.Recursion(modes=160, terms=32), 1e-8)
_FINE_AVERAGE = differentiated("a finer recursion", jp.Recursion(modes=288, terms=16, levels=72), 1e-7)
_AMERICAN_RECURSION = _or_grid(other_method("the recursion", jp.Recursion(modes=1024, terms=20, steps=128), 1e-6))
_GRID_WITH_JUMPS = as_bates(other_method("the grid", jp.Grid(nodes=320, variances=48), 1e-6))
_FINER_GRID = _FINE_GRID._replace(name="a finer grid")
_ONE_AXIS = other_method("the grid", jp.Grid(nodes=2048), 1e-8)
_BY_INTEGRAL = other_method("the integral", "fourier", 1e-10)
_FINER_RULE = other_method("a finer rule", jp.Fourier(steps=2048), 1e-11)
_UNEVEN = Draw.uneven_dates


def _carried(title: str, model: str, contract: Any, reference: Reference, tol: float, **options: bool) -> Study:
    return _curved(
        f"{title}: theta and rho", model, contract, with_carry(reference), tol, which=("theta", "rho"), **options
    )


def _finer(**sizes: int) -> Reference:
    return differentiated("a finer recursion", jp.Recursion(**sizes), 1e-8)


# fmt: off
_RECURSIONS_AND_GRID = {
    "grid-barrier": _curved("Continuous barrier, Heston, grid", "heston", _BARRIERS, _BARRIER_RECURSION, 1e-5),
    "grid-barrier-tight": Study("Continuous barrier, Heston, grid", "heston", _BARRIERS, _FLAT_RECURSION, 1e-6,
                                rates="flat"),
    "grid-american": _curved("American, Heston, grid", "heston", Draw.american, _AMERICAN_RECURSION, 1e-5),
    "grid-american-tight": _curved("American, Heston, grid", "heston", Draw.american, _AMERICAN_RECURSION, 1e-6),
    "grid-exercise": _curved("American near exercise, Heston, grid", "heston", _NEAR_EXERCISE, _FINER_GRID, 1e-5),
    "grid-in-the-money": _curved("American in the money, Heston, grid", "heston", Draw.american_in_the_money,
                                 _FINER_GRID, 1e-5),
    "recursion-american": _curved("American, Heston, recursion", "heston", Draw.american, _FINE_GRID, 1e-5,
                                  "recursion"),
    "recursion-continuous": _curved("Continuous barrier, Heston, recursion", "heston", _BARRIERS, _FINE_GRID, 1e-5,
                                    "recursion"),
    "recursion-barrier": _curved("Barrier, 12 dates, Heston, recursion", "heston", _barrier(12), _GRID_ON_DATES,
                                 1e-6),
    # The first sizes are small, and smaller still at a loose tol. These test their error estimates.
    "recursion-first": _curved("Barrier, 5 to 100 dates, Heston, recursion", "heston", _barrier(_some_dates),
                               _FINE_BARRIER, 1e-6),
    "recursion-loose": _curved("Barrier, 5 to 100 dates, Heston, recursion", "heston", _barrier(_some_dates),
                               _FINE_BARRIER, 1e-5),
    "recursion-average-loose": _curved("Asian barrier, 12 dates, Heston, recursion", "heston", _asian_barrier(12),
                                       _FINE_AVERAGE, 1e-5),
    "recursion-bermudan": _curved("Bermudan, 12 dates, Heston, recursion", "heston", _MONTHLY_BERMUDAN,
                                  _GRID_ON_DATES, 1e-5),
    "recursion-note": _curved("Autocallable, Heston, recursion", "heston", Draw.autocallable, _GRID_ON_DATES, 1e-5),
    "recursion-average": _curved("Asian barrier, 2 dates, Heston, recursion", "heston", _asian_barrier(_TWO), INTEGRAL,
                                 1e-6),
    "grid-dates": _curved("Barrier, 12 dates, Heston, grid", "heston", _barrier(12),
                          _FINE_BARRIER._replace(name="the recursion"), 1e-4, "grid"),
    "grid-average-barrier": _curved("Asian barrier, 12 dates, flat LocalVol, grid", "black", _asian_barrier(12),
                                    _BY_RECURSION, 1e-4, subject=subjects.as_local_vol),
    "grid-bates": _curved("Bermudan, 12 dates, Bates, grid", "bates", _MONTHLY_BERMUDAN, _BY_RECURSION, 1e-5, "grid"),
    "grid-bates-american": _curved("American, Bates, grid", "bates", Draw.american, _AMERICAN_RECURSION, 1e-5),
}
_GRID = {
    "grid-european": _curved("European, Heston, grid", "heston", _VANILLA, LEWIS, 1e-5, "grid"),
    "grid-european-bates": _curved("European, Bates, grid", "bates", _VANILLA, LEWIS, 1e-5, "grid"),
    "grid-asian": _curved("Arithmetic Asian, 12 dates, Heston, grid", "heston", _MONTHLY_ASIAN, SIMULATION, 1e-4),
    "grid-asian-black": _curved("Arithmetic Asian, 12 dates, grid", "black", _MONTHLY_ASIAN, _BY_RECURSION, 1e-4,
                                "grid"),
    "grid-black": _curved("American or continuous barrier, grid", "black", _mixed(Draw.american, _BARRIERS),
                          CRANK_NICOLSON, 1e-5, "grid"),
    "grid-black-exercise": _curved("American near exercise, grid", "black", _NEAR_EXERCISE, CRANK_NICOLSON, 1e-5,
                                   "grid"),
    # Without gamma, the grid takes no finer steps next to a boundary.
    "grid-black-slopes": _curved("American near exercise or barrier, grid, without gamma", "black",
                                 _mixed(_NEAR_EXERCISE, Draw.barrier), CRANK_NICOLSON, 1e-5, "grid",
                                 which=("delta", "vega")),
    "local": _curved("European or continuous barrier, LocalVol", "local", _mixed(_VANILLA, _BARRIERS), CRANK_NICOLSON,
                     1e-5),
    "local-american": _curved("American, LocalVol", "local", Draw.american, CRANK_NICOLSON, 1e-5),
    "local-bermudan": _curved("Bermudan, 12 dates, LocalVol", "local", _MONTHLY_BERMUDAN, CRANK_NICOLSON, 1e-5),
    "local-barrier": _curved("Barrier, 12 dates, LocalVol", "local", _barrier(12), CRANK_NICOLSON, 1e-4),
    "local-note": _curved("Autocallable, LocalVol", "local", Draw.autocallable, CRANK_NICOLSON, 1e-4),
    "local-asian": _curved("Arithmetic Asian, 12 dates, LocalVol", "local", _MONTHLY_ASIAN, SIMULATION, 1e-4,
                           greeks=False),
}
_AMERICANS_AND_DIVIDENDS = {
    "fixed-point": Study("American near exercise, fixed point", "black", _NEAR_EXERCISE, CRANK_NICOLSON, 1e-5,
                         rates="flat"),
    "lattice": _curved("American, stepped volatility, lattice", "black_curve", Draw.american, CRANK_NICOLSON, 1e-5),
    "lattice-exercise": _curved("American near exercise, lattice", "black", _NEAR_EXERCISE, CRANK_NICOLSON, 1e-5),
    "implied": Study("American's implied volatility, fixed point", "black", Draw.american, _QUANTLIB_AMERICAN, 1e-5,
                     greeks=False, rates="flat", subject=subjects.implied),
    "implied-cash": _with_cash("American's implied volatility, dividends, lattice", "black", Draw.american,
                               CRANK_NICOLSON, 1e-5, greeks=False, subject=subjects.implied),
    "cash-lattice": _with_cash("American or European, dividends, lattice", "black",
                               _mixed(Draw.american, Draw.american, _VANILLA), CRANK_NICOLSON, 1e-5),
    "cash-grid": _with_cash("American or continuous barrier, dividends, grid", "black",
                            _mixed(Draw.american, _BARRIERS), CRANK_NICOLSON, 1e-5, "grid"),
    "cash-grid-heston": _with_cash("European, dividends, Heston, grid", "heston", _VANILLA, SIMULATION, 1e-5,
                                   greeks=False),
    "cash-recursion": _with_cash("Bermudan, 12 dates, dividends, Merton", "merton", _MONTHLY_BERMUDAN, CONVOLUTION,
                                 1e-5),
    "cash-barrier": _with_cash("Barrier, 12 dates, dividends, Merton", "merton", _barrier(12), CONVOLUTION, 1e-4),
    "cash-american": _with_cash("American, dividends, recursion", "black", Draw.american, CRANK_NICOLSON, 1e-5,
                                "recursion"),
    "cash-continuous": _with_cash("Continuous barrier, dividends, recursion", "black", Draw.barrier, CRANK_NICOLSON,
                                  1e-5, "recursion"),
    "cash-simulation": _with_cash("European, dividends, by simulation", "black", _VANILLA, CONVOLUTION, 1e-4,
                                  "simulation"),
}
_CONTRACTS_AND_MODELS = {
    "touch": Study("Continuous touch, closed form", "black", Draw.touch,
                   _quadrature(oracles.continuous_touch, 1e-12, scalar=True), 1e-10, rates="flat"),
    "touch-dates": _curved("Touch, 12 dates, Merton", "merton", partial(Draw.touch, dates=12), CONVOLUTION, 1e-6),
    "touch-heston": _curved("Continuous touch, Heston, grid", "heston", Draw.touch, _BARRIER_RECURSION, 1e-4),
    "lookback": Study("Continuous lookback, closed form", "black", Draw.lookback,
                      _quadrature(oracles.continuous_lookback, 1e-12), 1e-10, rates="flat"),
    "lookback-recursion": Study("Continuous lookback, recursion", "black", Draw.lookback,
                                _quadrature(oracles.continuous_lookback, 1e-12), 1e-5, "recursion", rates="flat"),
    "lookback-dates": _curved("Lookback, 12 dates, Merton", "merton", partial(Draw.lookback, dates=12), EXTREMES, 1e-6),
    "variance": _curved("Variance swap, 12 dates, Bates", "bates", Draw.variance_swap,
                        oracle("moments", oracles.variance_swap, 1e-12, scalar=True), 1e-10),
    "note": _curved("Autocallable, Merton", "merton", Draw.autocallable, CONVOLUTION, 1e-6),
    "path": _curved("PathContract of a knock-out, 12 dates", "black", subjects.plain_knock_out, CONVOLUTION, 1e-4,
                    subject=subjects.as_path_contract),
    "svi": _curved("European, SVI", "svi", Draw.european,
                   oracle("formula", oracles.svi_european, 1e-13, flatten=True), 1e-10),
    "bates": _curved("European, Bates", "bates", Draw.european, LEWIS, 1e-10, greeks=jp.Fourier(nodes=2048)),
    "double-heston": _curved("European, DoubleHeston", "double_heston", Draw.european, LEWIS, 1e-10,
                             greeks=jp.Fourier(nodes=2048)),
    "rough": _curved("European, RoughHeston", "rough", Draw.european, PRODUCT_RULE, 1e-10),
}
# A fitted curve is jagged, and a method that steps through time or extrapolates must not take it for smooth.
_UNDER_CURVES = {
    "curves-barrier": _curved("Continuous barrier, recursion", "black", _BARRIERS, CRANK_NICOLSON, 1e-5),
    "curves-vol": _curved("Continuous barrier, stepped volatility, recursion", "black_curve", _BARRIERS,
                          CRANK_NICOLSON, 1e-5),
    "curves-touch": _curved("Continuous touch, recursion", "black", Draw.touch, CRANK_NICOLSON, 1e-5),
    "curves-jumps": _curved("Continuous barrier, Merton", "merton", _BARRIERS, _GRID_WITH_JUMPS, 1e-5),
    "curves-american": _curved("American, Merton", "merton", Draw.american, _GRID_WITH_JUMPS, 1e-5),
    "curves-exercise-jumps": _curved("American near exercise, Merton", "merton", _NEAR_EXERCISE, _GRID_WITH_JUMPS,
                                     1e-5),
    "curves-exercise": _curved("American near exercise, recursion", "black", _NEAR_EXERCISE, CRANK_NICOLSON, 1e-5,
                               "recursion"),
    "curves-early": _curved("American, stepped volatility, recursion", "black_curve", Draw.american, CRANK_NICOLSON,
                            1e-5, "recursion"),
    "curves-lookback": _curved("Continuous lookback, recursion", "black", Draw.lookback, _finer(modes=192, steps=2048),
                               1e-5),
    "curves-arithmetic": _curved("Continuous arithmetic Asian", "black", _asian("arithmetic", None),
                                 _finer(modes=192, steps=1024), 1e-6),
    "curves-geometric": _curved("Continuous geometric Asian, Heston", "heston", _asian("geometric", None),
                                _FINER_RULE, 1e-10, greeks=False),
    "curves-dates": _curved("Barrier, 5 to 100 dates, Kou, NIG and CGMY", "levy", _barrier(_some_dates),
                            _finer(modes=768), 1e-6),
    "curves-digital": _curved("Digital, LocalVol", "local", Draw.digital, CRANK_NICOLSON, 1e-4),
    "curves-cash-local": _with_cash("American or continuous barrier, dividends, LocalVol", "local",
                                    _mixed(Draw.american, _BARRIERS), CRANK_NICOLSON, 1e-5),
    "curves-cash-heston": _with_cash("American or continuous barrier, dividends, Heston", "heston",
                                     _mixed(Draw.american, _BARRIERS), _FINER_GRID, 1e-5),
}
_TERM_STRUCTURES = {
    "term-barrier": _curved("Continuous barrier, Heston with knots, grid", "heston_curve", _BARRIERS, _FINER_GRID,
                            1e-5),
    "term-american": _curved("American, Heston with knots, grid", "heston_curve", Draw.american, _FINER_GRID, 1e-5),
    "term-european": _curved("European, Heston with knots, grid", "heston_curve", _VANILLA, _BY_INTEGRAL, 1e-5, "grid"),
    "term-dates": _curved("Barrier, uneven dates, Heston with knots", "heston_curve", _barrier(_UNEVEN),
                          _GRID_ON_DATES, 1e-6),
    "term-geometric": _curved("Continuous geometric Asian, Heston with knots", "heston_curve",
                              _asian("geometric", None), _FINER_RULE, 1e-10, greeks=False),
    "term-arithmetic": _curved("Continuous arithmetic Asian, stepped volatility", "black_curve",
                               _asian("arithmetic", None), _finer(modes=192, steps=512), 1e-6),
    "term-slope": _curved("Continuous barrier, sloping volatility, recursion", "black_slope", _BARRIERS,
                          _ONE_AXIS, 1e-5),
    "term-slope-american": _curved("American, sloping volatility", "black_slope", Draw.american, _ONE_AXIS, 1e-5),
    "uneven-barrier": _curved("Barrier, uneven dates, Merton", "merton", _barrier(_UNEVEN), CONVOLUTION, 1e-6),
    "uneven-bermudan": _curved("Bermudan, uneven dates, Merton", "merton", partial(Draw.bermudan, dates=_UNEVEN),
                               CONVOLUTION, 1e-5),
    "uneven-asian": _curved("Arithmetic Asian, uneven dates, stepped volatility", "black_curve",
                            partial(Draw.fixed_asian, dates=_UNEVEN), _ONE_AXIS, 1e-6),
}
_THETA_AND_RHO = {
    "carry-local": _carried("American or continuous barrier, LocalVol", "local", _mixed(Draw.american, _BARRIERS),
                            CRANK_NICOLSON, 1e-5),
    "carry-black": _carried("American or continuous barrier, stepped volatility", "black_curve",
                            _mixed(Draw.american, _BARRIERS), CRANK_NICOLSON, 1e-5),
    "carry-cash": _carried("American or continuous barrier, dividends", "black", _mixed(Draw.american, _BARRIERS),
                           CRANK_NICOLSON, 1e-5, dividends=True),
    "carry-merton": _carried("Barrier, Bermudan or autocallable, Merton", "merton",
                             _mixed(_barrier(12), _MONTHLY_BERMUDAN, Draw.autocallable), CONVOLUTION, 1e-5),
    "carry-heston": _carried("American or continuous barrier, Heston", "heston", _mixed(Draw.american, _BARRIERS),
                             _FINER_GRID, 1e-5),
    "carry-in-the-money": _carried("American in the money, Heston", "heston", Draw.american_in_the_money, _FINER_GRID,
                                   1e-5),
    "carry-dates": _carried("Barrier, 12 dates, Heston", "heston", _barrier(12), _finer(modes=160, terms=32), 1e-6),
    "carry-asian": _carried("Continuous arithmetic Asian", "black_curve", _asian("arithmetic", None),
                            _finer(modes=192, steps=128), 1e-6),
}
_SIMULATIONS = {
    "simulation-double": _curved("European, DoubleHeston, by simulation", "double_heston", _VANILLA, LEWIS, 1e-4,
                                 "simulation"),
    "simulation-rough": _curved("European, RoughHeston, by simulation", "rough", _VANILLA, PRODUCT_RULE, 1e-3,
                                "simulation", greeks=False),
    "simulation-local": _curved("Barrier, 12 dates, LocalVol, by simulation", "local", _barrier(12), CRANK_NICOLSON,
                                1e-3, "simulation", which=("delta", "vega")),
    "simulation-note": _curved("Autocallable, Heston, by simulation", "heston", Draw.autocallable, _BY_RECURSION, 1e-3,
                               "simulation", which=("delta", "vega")),
    "simulation-factors": _curved("Barrier, 2 dates, DoubleHeston, by simulation", "double_heston", _barrier(_TWO),
                                  INTEGRAL, 1e-3, "simulation", which=("delta", "vega")),
}
_FIRST_ENGINES = {
    "black": Study("European, closed form", "black", Draw.european, _at_expiry(oracles.european, 1e-14), 1e-10),
    "european": Study("European, Heston", "heston", Draw.european, LEWIS, 1e-10, greeks=jp.Fourier(nodes=2048)),
    "contour": Study("The same, on contours alone", "heston", Draw.european, LEWIS, 1e-10, jp.Fourier(nodes=0)),
    "levy": Study("European, Kou, NIG and CGMY", "levy", Draw.european, _at_expiry(oracles.levy_european, 1e-12),
                  1e-10, greeks=jp.Fourier(nodes=2048)),
    "gamma": Study("European, variance gamma", "variance_gamma", Draw.european,
                   _at_expiry(oracles.variance_gamma_european, 1e-12), 1e-10, greeks=jp.Fourier(nodes=2048)),
    "geometric": Study("Geometric Asian, 12 dates, Heston", "heston", _asian("geometric", 12),
                       _quadrature(oracles.heston_geometric_asian, 1e-12), 1e-10, greeks=jp.Fourier(nodes=2048),
                       rates="flat"),
    "kemna": Study("Continuous geometric Asian, closed form", "black", _asian("geometric", None),
                   oracle("formula", oracles.continuous_geometric, 1e-14), 1e-10, rates="flat"),
    "limit": Study("Continuous geometric Asian, Heston", "heston", _asian("geometric", None), SIMULATION, 1e-10,
                   greeks=False),
    "arithmetic": Study("Arithmetic Asian, 2 dates, Merton", "merton", _asian("arithmetic", _TWO),
                        _quadrature(oracles.two_date_asian, 1e-9), 1e-6, rates="flat"),
    "monthly": Study("Arithmetic Asian, 12 dates, Kou", "kou", _asian("arithmetic", 12), SIMULATION, 1e-6,
                     greeks=False),
    "continuous-asian": Study("Continuous arithmetic Asian", "black", _asian("arithmetic", None), SIMULATION, 1e-6,
                              greeks=False),
    "images": Study("Continuous barrier, closed form", "black", Draw.barrier, QUANTLIB, 1e-10, rates="flat"),
    "double": Study("Continuous double barrier, closed form", "black", Draw.double_barrier,
                    oracle("sine series", oracles.continuous_double_barrier, 1e-11), 1e-10, rates="flat"),
    "generator": Study("Continuous barrier, recursion", "black", Draw.barrier, QUANTLIB, 1e-5, "recursion",
                       rates="flat"),
    "generator-jumps": Study("Continuous barrier, Merton", "merton", Draw.barrier, SIMULATION, 1e-5, greeks=False),
    "generator-heston": Study("Continuous barrier, Heston, grid", "heston", Draw.barrier, SIMULATION, 1e-5,
                              greeks=False),
    "barrier": Study("Barrier, 5 to 100 dates, Merton", "merton", _barrier(_some_dates), QUADRATURE, 1e-6,
                     rates="flat"),
    "barrier-heston": Study("Barrier, 2 dates, Heston", "heston", _barrier(_TWO), INTEGRAL, 1e-6),
    "barrier-weekly": Study("Barrier, 24 dates, Heston", "heston", _barrier(24), SIMULATION, 1e-6, greeks=False),
    "integral": Study("Barrier, 2 dates, by the integral", "black", _barrier(_TWO), QUADRATURE, 1e-6, "fourier",
                      jp.Fourier(nodes=640), rates="flat"),
    "asian-barrier": Study("Asian barrier, 2 dates", "black", _asian_barrier(_TWO), INTEGRAL, 1e-6),
    "asian-barrier-heston": Study("Asian barrier, 12 dates, Heston", "heston", _asian_barrier(12), SIMULATION, 1e-6,
                                  greeks=False),
    "bermudan": Study("Bermudan, Merton", "merton", Draw.bermudan, _quadrature(oracles.two_date_bermudan, 1e-9), 1e-5,
                      rates="flat"),
    "american": Study("American, fixed point", "black", Draw.american, _QUANTLIB_AMERICAN, 1e-5, rates="flat"),
    "american-heston": Study("American, Heston, grid", "heston", Draw.american, QUANTLIB_GRID, 1e-5, greeks=False,
                             rates="flat"),
    "product": Study("Geometric basket, closed form", "black_pair", _GEOMETRIC, _PAIR, 1e-10),
    "product-heston": Study("Geometric basket, Heston", "heston_pair", _GEOMETRIC,
                            _quadrature(oracles.heston_geometric_basket, 1e-12, scalar=True), 1e-10,
                            greeks=jp.Fourier(nodes=0)),
    "pair": Study("Sum or spread, by conditioning", "black_pair", Draw.basket, _PAIR, 1e-6),
    "pair-fourier": Study("Sum or spread, by two integrals", "black_pair", Draw.basket, _PAIR, 1e-6, "fourier",
                          jp.Fourier(nodes=256)),
    "pair-heston": Study("Sum or spread, Heston", "heston_pair", Draw.basket, SIMULATION, 1e-6, greeks=False),
    "simulation": Study("Barrier, 2 dates, by simulation", "black", _barrier(_TWO), QUADRATURE, 1e-4, "simulation",
                        jp.Simulation(paths=1 << 16, steps=1), rates="flat"),
    "simulation-heston": Study("European, Heston, by simulation", "heston", partial(Draw.european, most=1.5), LEWIS,
                               1e-4, "simulation"),
}
# fmt: on
STUDIES = _RECURSIONS_AND_GRID | _GRID | _AMERICANS_AND_DIVIDENDS | _CONTRACTS_AND_MODELS | _UNDER_CURVES
STUDIES |= _TERM_STRUCTURES | _THETA_AND_RHO | _SIMULATIONS | _FIRST_ENGINES
