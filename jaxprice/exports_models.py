"""Public names of further models, baskets and simulation."""

from jaxprice.contracts.basket import Basket
from jaxprice.models.bates import Bates
from jaxprice.models.cgmy import CGMY
from jaxprice.models.correlated import Correlated
from jaxprice.models.fixed_jump import FixedJump
from jaxprice.models.kou import Kou
from jaxprice.models.merton import Merton
from jaxprice.models.moves import Move
from jaxprice.models.multi_heston import MultiHeston
from jaxprice.models.nig import NIG
from jaxprice.models.variance_gamma import VarianceGamma
from jaxprice.simulation import Paths, simulate

__all__ = [
    "CGMY",
    "NIG",
    "Basket",
    "Bates",
    "Correlated",
    "FixedJump",
    "Kou",
    "Merton",
    "Move",
    "MultiHeston",
    "Paths",
    "VarianceGamma",
    "simulate",
]
