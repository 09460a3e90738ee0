"""Public names of further models, baskets and simulation."""

from jaxprice.models.bates import Bates
from jaxprice.models.cgmy import CGMY
from jaxprice.models.fixed_jump import FixedJump
from jaxprice.models.kou import Kou
from jaxprice.models.merton import Merton
from jaxprice.models.nig import NIG
from jaxprice.models.variance_gamma import VarianceGamma

__all__ = ["CGMY", "NIG", "Bates", "FixedJump", "Kou", "Merton", "VarianceGamma"]
