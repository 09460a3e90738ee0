"""Differentiable option pricing in JAX. Everything public is in this namespace."""

import importlib
import typing

from jaxprice.books.pricing import BookWarning, PricedBook, price_book
from jaxprice.books.quote_risk import QuoteRisk, quote_risk
from jaxprice.books.scenarios import ScenarioRisk, scenario_risk
from jaxprice.calibration.fit import Fit
from jaxprice.calibration.objective import vol_residuals
from jaxprice.contracts.asian import Asian
from jaxprice.contracts.autocallable import Autocallable
from jaxprice.contracts.barrier import AsianBarrier, Barrier, DoubleBarrier
from jaxprice.contracts.basket import Basket
from jaxprice.contracts.date_rules import DateRule, HasDateRule
from jaxprice.contracts.european import Digital, European, ForwardStart
from jaxprice.contracts.exercise import American, Bermudan
from jaxprice.contracts.lookback import Lookback
from jaxprice.contracts.path import HasCashflows, PathContract
from jaxprice.contracts.touch import Touch
from jaxprice.contracts.variance import VarianceSwap
from jaxprice.engines.methods import FixedPoint, Fourier, Grid, Lattice, Recursion, Simulation
from jaxprice.files.books import Book, read_book
from jaxprice.files.chains import read_quotes
from jaxprice.files.saved_fits import load_fit
from jaxprice.market.curves import PiecewiseConstant, PiecewiseLinear, vol_curve, zero_curve
from jaxprice.market.dividends import Dividends
from jaxprice.market.market import Market
from jaxprice.market.schedules import schedule
from jaxprice.market.settlement import SETTLEMENTS
from jaxprice.models.base import AffineModel, LevyModel, Model, TransformModel, parameter
from jaxprice.models.bates import Bates
from jaxprice.models.black_scholes import BlackScholes
from jaxprice.models.capabilities import (
    HasAffineStep,
    HasDiffusion,
    HasLocalVol,
    HasSampler,
    HasSpotSampler,
    HasTransform,
    HestonVariance,
    Traits,
)
from jaxprice.models.cgmy import CGMY
from jaxprice.models.correlated import Correlated
from jaxprice.models.diffusion import Diffusion, SquareRoot
from jaxprice.models.double_heston import DoubleHeston
from jaxprice.models.fixed_jump import FixedJump
from jaxprice.models.heston import Heston
from jaxprice.models.kou import Kou
from jaxprice.models.local_vol import LocalVol
from jaxprice.models.merton import Merton
from jaxprice.models.moves import Move
from jaxprice.models.multi_heston import MultiHeston
from jaxprice.models.nig import NIG
from jaxprice.models.normal_jumps import NormalJumps
from jaxprice.models.rough_heston import RoughHeston
from jaxprice.models.svi import SVI
from jaxprice.models.variance_gamma import VarianceGamma
from jaxprice.models.vol_table import VolTable
from jaxprice.pricing.characteristic import characteristic_function
from jaxprice.pricing.deltas import strike_from_delta
from jaxprice.pricing.greeks import Greeks, greeks
from jaxprice.pricing.implied import implied_vol
from jaxprice.pricing.price import Valuation, price, valuation
from jaxprice.pricing.simulate import Paths, simulate
from jaxprice.quotes.quotes import CalibrationWarning, Quotes
from jaxprice.runtime.warnings import AccuracyWarning, UnitsWarning

if typing.TYPE_CHECKING:
    from jaxprice.calibration.calibrate import calibrate, calibrate_many
    from jaxprice.calibration.levenberg import levenberg_marquardt

__version__ = "0.1.0"

# These are imported on first use, since optax takes a sixth of the time of a process that only prices.
_WITH_OPTAX = {"calibrate": "calibrate", "calibrate_many": "calibrate", "levenberg_marquardt": "levenberg"}


def __getattr__(name: str) -> typing.Any:
    if name not in _WITH_OPTAX:
        raise AttributeError(f"module 'jaxprice' has no attribute {name!r}")
    globals()[name] = found = getattr(importlib.import_module(f"jaxprice.calibration.{_WITH_OPTAX[name]}"), name)
    return found


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


__all__ = [
    "CGMY",
    "NIG",
    "SETTLEMENTS",
    "SVI",
    "AccuracyWarning",
    "AffineModel",
    "American",
    "Asian",
    "AsianBarrier",
    "Autocallable",
    "Barrier",
    "Basket",
    "Bates",
    "Bermudan",
    "BlackScholes",
    "Book",
    "BookWarning",
    "CalibrationWarning",
    "Correlated",
    "DateRule",
    "Diffusion",
    "Digital",
    "Dividends",
    "DoubleBarrier",
    "DoubleHeston",
    "European",
    "Fit",
    "FixedJump",
    "FixedPoint",
    "ForwardStart",
    "Fourier",
    "Greeks",
    "Grid",
    "HasAffineStep",
    "HasCashflows",
    "HasDateRule",
    "HasDiffusion",
    "HasLocalVol",
    "HasSampler",
    "HasSpotSampler",
    "HasTransform",
    "Heston",
    "HestonVariance",
    "Kou",
    "Lattice",
    "LevyModel",
    "LocalVol",
    "Lookback",
    "Market",
    "Merton",
    "Model",
    "Move",
    "MultiHeston",
    "NormalJumps",
    "PathContract",
    "Paths",
    "PiecewiseConstant",
    "PiecewiseLinear",
    "PricedBook",
    "QuoteRisk",
    "Quotes",
    "Recursion",
    "RoughHeston",
    "ScenarioRisk",
    "Simulation",
    "SquareRoot",
    "Touch",
    "Traits",
    "TransformModel",
    "UnitsWarning",
    "Valuation",
    "VarianceGamma",
    "VarianceSwap",
    "VolTable",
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
    "quote_risk",
    "read_book",
    "read_quotes",
    "scenario_risk",
    "schedule",
    "simulate",
    "strike_from_delta",
    "valuation",
    "vol_curve",
    "vol_residuals",
    "zero_curve",
]
