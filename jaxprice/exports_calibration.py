"""Public names of calibration and files."""

from jaxprice.books.pricing import BookWarning, PricedBook, price_book
from jaxprice.books.scenarios import ScenarioRisk, scenario_risk
from jaxprice.calibration.calibrate import calibrate, calibrate_many
from jaxprice.calibration.fit import Fit
from jaxprice.calibration.levenberg import levenberg_marquardt
from jaxprice.calibration.objective import vol_residuals
from jaxprice.calibration.quotes import CalibrationWarning, Quotes
from jaxprice.files.books import Book, read_book
from jaxprice.files.chains import read_quotes
from jaxprice.files.saved_fits import load_fit

__all__ = [
    "Book",
    "BookWarning",
    "CalibrationWarning",
    "Fit",
    "PricedBook",
    "Quotes",
    "ScenarioRisk",
    "calibrate",
    "calibrate_many",
    "levenberg_marquardt",
    "load_fit",
    "price_book",
    "read_book",
    "read_quotes",
    "scenario_risk",
    "vol_residuals",
]
