"""Differentiable option pricing in JAX. Everything public is in this namespace."""

from jaxprice.books.pricing import BookWarning, PricedBook, price_book
from jaxprice.books.scenarios import ScenarioRisk, scenario_risk
from jaxprice.calibration.calibrate import calibrate, calibrate_many
from jaxprice.calibration.fit import Fit
from jaxprice.calibration.levenberg import levenberg_marquardt
from jaxprice.calibration.objective import vol_residuals
from jaxprice.calibration.quotes import CalibrationWarning, Quotes
from jaxprice.characteristic import characteristic_function
from jaxprice.checks import AccuracyWarning, UnitsWarning
from jaxprice.contracts.asian import Asian
from jaxprice.contracts.barrier import AsianBarrier, Barrier, DoubleBarrier
from jaxprice.contracts.basket import Basket
from jaxprice.contracts.european import Digital, European, ForwardStart
from jaxprice.contracts.exercise import American, Bermudan
from jaxprice.files.books import Book, read_book
from jaxprice.files.chains import read_quotes
from jaxprice.files.saved_fits import load_fit
from jaxprice.greeks import Greeks, greeks
from jaxprice.implied import implied_vol
from jaxprice.market.curves import PiecewiseConstant, PiecewiseLinear, zero_curve
from jaxprice.market.market import Market
from jaxprice.methods.sizes import Fourier, Grid, Recursion, Simulation
from jaxprice.models.base import AffineModel, LevyModel, parameter
from jaxprice.models.bates import Bates
from jaxprice.models.black_scholes import BlackScholes
from jaxprice.models.cgmy import CGMY
from jaxprice.models.correlated import Correlated
from jaxprice.models.diffusion import Diffusion, SquareRoot
from jaxprice.models.fixed_jump import FixedJump
from jaxprice.models.heston import Heston
from jaxprice.models.kou import Kou
from jaxprice.models.merton import Merton
from jaxprice.models.moves import Move
from jaxprice.models.multi_heston import MultiHeston
from jaxprice.models.nig import NIG
from jaxprice.models.variance_gamma import VarianceGamma
from jaxprice.pricing import Valuation, price, valuation
from jaxprice.simulation import Paths, simulate

__version__ = "0.1.0"

__all__ = [
    "CGMY",
    "NIG",
    "AccuracyWarning",
    "AffineModel",
    "American",
    "Asian",
    "AsianBarrier",
    "Barrier",
    "Basket",
    "Bates",
    "Bermudan",
    "BlackScholes",
    "Book",
    "BookWarning",
    "CalibrationWarning",
    "Correlated",
    "Diffusion",
    "Digital",
    "DoubleBarrier",
    "European",
    "Fit",
    "FixedJump",
    "ForwardStart",
    "Fourier",
    "Greeks",
    "Grid",
    "Heston",
    "Kou",
    "LevyModel",
    "Market",
    "Merton",
    "Move",
    "MultiHeston",
    "Paths",
    "PiecewiseConstant",
    "PiecewiseLinear",
    "PricedBook",
    "Quotes",
    "Recursion",
    "ScenarioRisk",
    "Simulation",
    "SquareRoot",
    "UnitsWarning",
    "Valuation",
    "VarianceGamma",
    "calibrate",
    "calibrate_many",
    "characteristic_function",
    "greeks",
    "implied_vol",
    "levenberg_marquardt",
    "load_fit",
    "parameter",
    "price",
    "price_book",
    "read_book",
    "read_quotes",
    "scenario_risk",
    "simulate",
    "valuation",
    "vol_residuals",
    "zero_curve",
]
