"""Differentiable option pricing in JAX. Everything public is in this namespace."""

from jaxprice.characteristic import characteristic_function
from jaxprice.checks import AccuracyWarning, UnitsWarning
from jaxprice.contracts.asian import Asian
from jaxprice.contracts.barrier import AsianBarrier, Barrier, DoubleBarrier
from jaxprice.contracts.european import Digital, European, ForwardStart
from jaxprice.contracts.exercise import American, Bermudan
from jaxprice.greeks import Greeks, greeks
from jaxprice.implied import implied_vol
from jaxprice.market.curves import PiecewiseConstant, PiecewiseLinear, zero_curve
from jaxprice.market.market import Market
from jaxprice.methods.sizes import Fourier, Recursion, Simulation
from jaxprice.models.base import AffineModel, LevyModel, parameter
from jaxprice.models.black_scholes import BlackScholes
from jaxprice.models.heston import Heston
from jaxprice.pricing import Valuation, price, valuation

from jaxprice.exports_calibration import *  # isort: skip  # noqa: F403
from jaxprice.exports_models import *  # isort: skip  # noqa: F403

__version__ = "0.1.0"

__all__ = [
    "AccuracyWarning",
    "AffineModel",
    "American",
    "Asian",
    "AsianBarrier",
    "Barrier",
    "Bermudan",
    "BlackScholes",
    "Digital",
    "DoubleBarrier",
    "European",
    "ForwardStart",
    "Fourier",
    "Greeks",
    "Heston",
    "LevyModel",
    "Market",
    "PiecewiseConstant",
    "PiecewiseLinear",
    "Recursion",
    "Simulation",
    "UnitsWarning",
    "Valuation",
    "characteristic_function",
    "greeks",
    "implied_vol",
    "parameter",
    "price",
    "valuation",
    "zero_curve",
]
