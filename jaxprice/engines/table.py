"""The one table of which engine prices which contract under which model."""

from jaxprice.contracts.asian import Asian
from jaxprice.contracts.barrier import AsianBarrier, Barrier, DoubleBarrier, Knock
from jaxprice.contracts.base import Contract
from jaxprice.contracts.basket import Basket
from jaxprice.contracts.date_rules import has_date_rule
from jaxprice.contracts.european import Digital, European
from jaxprice.contracts.exercise import American, Bermudan
from jaxprice.contracts.lookback import Lookback
from jaxprice.contracts.path import PathContract, has_cashflows
from jaxprice.contracts.touch import Touch
from jaxprice.contracts.variance import VarianceSwap
from jaxprice.engines.american.engine import BoundaryIntegral, Trinomial, has_stepped_vol
from jaxprice.engines.barriers.parts import Knocked
from jaxprice.engines.barriers.touch import Touches, barrier_of
from jaxprice.engines.black.barriers import Images
from jaxprice.engines.black.european import BlackFormula
from jaxprice.engines.black.geometric_asian import ContinuousGeometric
from jaxprice.engines.black.lookback import LookbackFormula
from jaxprice.engines.black.smile import SmileFormula
from jaxprice.engines.black.two_assets import Conditioning
from jaxprice.engines.black.vorst import Vorst
from jaxprice.engines.fourier.barriers import ManyIntegrals
from jaxprice.engines.fourier.european import OneIntegral
from jaxprice.engines.fourier.geometric_basket import GeometricBasketIntegral, LognormalGeometricBasket
from jaxprice.engines.fourier.solved import SolvedIntegral
from jaxprice.engines.fourier.two_assets import TwoIntegrals
from jaxprice.engines.fourier.variance_swap import Cumulants
from jaxprice.engines.grid.engine import Averages, DateRules, FiniteDifferences, RunningAverages
from jaxprice.engines.recursion.arithmetic import ArithmeticAsian
from jaxprice.engines.recursion.average import AverageBarrier
from jaxprice.engines.recursion.barrier import DiscreteBarrier
from jaxprice.engines.recursion.continuous import ContinuousBarrier
from jaxprice.engines.recursion.date_rules import DateRuleRecursion
from jaxprice.engines.recursion.dividend_barrier import ContinuousBarrierWithDividends
from jaxprice.engines.recursion.dividends import DividendRecursion
from jaxprice.engines.recursion.exercise import AmericanRecursion, BermudanRecursion
from jaxprice.engines.recursion.lookback import ContinuousLookback, DiscreteLookback
from jaxprice.engines.romberg import Romberg
from jaxprice.engines.row import (
    Row,
    exchanges_two_legs,
    gives_transform,
    has_many_barrier_dates,
    has_one_factor,
    has_sampled_factors,
    is_a,
    is_affine,
    is_black_scholes,
    is_diffusion,
    is_diffusion_of_extreme_correlation,
    is_diffusion_with_state,
    is_fixed_arithmetic,
    is_fixed_arithmetic_on_dates,
    is_fixed_average_on_dates,
    is_jointly_affine,
    is_jointly_lognormal,
    is_levy,
    is_local_vol_alone,
    is_priced_by_its_path,
    is_sampled_alone,
    is_simulated_with_dividends,
    is_stepped_with_dividends,
    is_sum_of_two,
)
from jaxprice.engines.simulation.chunks import SINGLE_ASSET_CONTRACTS
from jaxprice.engines.simulation.engine import Simulator
from jaxprice.models.base import is_joint
from jaxprice.models.capabilities import has_local_vol, has_sampler, has_solved_transform
from jaxprice.models.sampling import can_be_sampled, looks_at_spot
from jaxprice.models.svi import SVI

_CONTINUOUS_BARRIER = is_a(Barrier | DoubleBarrier, continuous=True)
_INTEGRAL, _SOLVED = OneIntegral(), SolvedIntegral()
_GRID, _DATE_RULES, _RUNNING_AVERAGES = FiniteDifferences(), DateRules(), RunningAverages()
_LIMIT_OF_INTEGRALS = Romberg(_INTEGRAL, steps=64)
_SIMULATOR = Simulator(_INTEGRAL, _LIMIT_OF_INTEGRALS)

_BY_CASHFLOWS = Simulator()
_AMERICAN, _DIVIDENDS = AmericanRecursion(), DividendRecursion()
_ONLY_DIVIDENDS = {"cash_dividends": True, "only_cash_dividends": True}

# The first row that fits is the default.
_ROWS = (
    Row(SmileFormula(), is_a(European | Digital), lambda model: isinstance(model, SVI), cash_dividends=True),
    Row(BlackFormula(), exchanges_two_legs, is_black_scholes),
    Row(_SOLVED, is_a(European | Digital), has_solved_transform),
    Row(_INTEGRAL, is_a(European | Digital), gives_transform),
    Row(BoundaryIntegral(), is_a(American), is_black_scholes, flat=True),
    Row(Trinomial(), is_a(European | American), has_stepped_vol, cash_dividends=True),
    Row(_INTEGRAL, exchanges_two_legs, is_affine),
    Row(ContinuousGeometric(), is_a(Asian, average="geometric", continuous=True), is_black_scholes),
    Row(_LIMIT_OF_INTEGRALS, is_a(Asian, average="geometric", continuous=True), is_affine),
    Row(ArithmeticAsian(), is_a(Asian, average="arithmetic", continuous=False), is_levy),
    Row(Romberg(ArithmeticAsian(), steps=32), is_a(Asian, average="arithmetic", continuous=True), is_levy),
    Row(Averages(), is_fixed_arithmetic_on_dates, lambda model: is_diffusion(model) and not has_local_vol(model)),
    Row(_RUNNING_AVERAGES, lambda x: isinstance(x, Asian) and is_fixed_average_on_dates(x), is_local_vol_alone),
    Row(
        Knocked(_RUNNING_AVERAGES),
        lambda contract: isinstance(contract, AsianBarrier) and is_fixed_average_on_dates(contract),
        is_local_vol_alone,
    ),
    Row(Knocked(Images(double=False)), is_a(Barrier, continuous=True), is_black_scholes, flat=True),
    Row(Knocked(Images(double=True)), is_a(DoubleBarrier, continuous=True), is_black_scholes, flat=True),
    Row(Knocked(_GRID), _CONTINUOUS_BARRIER, is_diffusion_with_state, cash_dividends=True),
    Row(Knocked(ContinuousBarrier()), _CONTINUOUS_BARRIER, has_one_factor),
    Row(Knocked(_GRID), _CONTINUOUS_BARRIER, is_diffusion, cash_dividends=True),
    Row(Knocked(ContinuousBarrierWithDividends(), plain=_DIVIDENDS), _CONTINUOUS_BARRIER, is_levy, **_ONLY_DIVIDENDS),
    Row(Knocked(_DIVIDENDS), is_a(Barrier | DoubleBarrier, continuous=False), is_levy, **_ONLY_DIVIDENDS),
    Row(Knocked(DiscreteBarrier()), is_a(Barrier | DoubleBarrier, continuous=False), has_one_factor),
    Row(Knocked(AverageBarrier()), is_a(AsianBarrier), has_one_factor),
    Row(Knocked(_DATE_RULES), is_a(Barrier | DoubleBarrier, continuous=False), is_diffusion, cash_dividends=True),
    Row(_SIMULATOR, has_many_barrier_dates, has_sampled_factors),
    Row(Knocked(ManyIntegrals()), is_a(Knock, continuous=False), is_affine),
    Row(_DIVIDENDS, is_stepped_with_dividends, is_levy, **_ONLY_DIVIDENDS),
    Row(_GRID, is_a(Bermudan), is_diffusion_of_extreme_correlation),
    Row(BermudanRecursion(), is_a(Bermudan), has_one_factor),
    Row(_GRID, is_a(American), is_diffusion_with_state),
    Row(_AMERICAN, is_a(American), has_one_factor, flat=True),
    Row(_DIVIDENDS, is_a(American), is_levy),
    Row(_AMERICAN, is_a(American), has_one_factor),
    Row(_GRID, is_a(European | American | Bermudan), is_diffusion, cash_dividends=True),
    Row(LognormalGeometricBasket(), is_a(Basket, average="geometric"), is_jointly_lognormal),
    Row(GeometricBasketIntegral(), is_a(Basket, average="geometric"), is_jointly_affine),
    Row(Conditioning(), is_sum_of_two, is_jointly_lognormal),
    Row(TwoIntegrals(), is_sum_of_two, is_jointly_affine),
    Row(LookbackFormula(), is_a(Lookback, continuous=True), is_black_scholes, flat=True),
    Row(ContinuousLookback(), is_a(Lookback, continuous=True), is_levy),
    Row(DiscreteLookback(), is_a(Lookback, continuous=False), is_levy),
    Row(DateRuleRecursion(), has_date_rule, has_one_factor),
    Row(
        _DATE_RULES,
        lambda contract: isinstance(contract, Digital) or has_date_rule(contract),
        is_diffusion,
        cash_dividends=True,
    ),
    Row(Cumulants(), is_a(VarianceSwap), is_affine),
    Row(_BY_CASHFLOWS, is_a(PathContract), can_be_sampled, cash_dividends=True),
    Row(_BY_CASHFLOWS, is_priced_by_its_path, is_sampled_alone, cash_dividends=True),
    Row(
        _BY_CASHFLOWS,
        lambda contract: isinstance(contract, Asian) or (has_cashflows(contract) and not isinstance(contract, Basket)),
        lambda model: looks_at_spot(model) and not is_joint(model),
        cash_dividends=True,
    ),
    Row(_BY_CASHFLOWS, is_a(Basket), lambda model: is_joint(model) and looks_at_spot(model)),
    Row(_SIMULATOR, is_a(Basket), lambda model: is_joint(model) and has_sampler(model)),
    Row(Simulator(_SOLVED), is_a(SINGLE_ASSET_CONTRACTS), lambda x: has_solved_transform(x) and has_sampler(x)),
    Row(_SIMULATOR, is_a(SINGLE_ASSET_CONTRACTS), lambda model: not is_joint(model) and has_sampler(model)),
    Row(_BY_CASHFLOWS, is_simulated_with_dividends, has_sampler, **_ONLY_DIVIDENDS),
    Row(Vorst(), is_fixed_arithmetic, is_black_scholes),
)


def _for_touches(row: Row) -> Row:
    """A touch has the engines of the barrier option whose rebate it is."""

    def fits(contract: Contract) -> bool:
        return isinstance(contract, Touch) and row.contract(barrier_of(contract, rebate=1.0))

    return row._replace(engine=Touches(row.engine), contract=fits)


_TOUCHES = [Touch(1.0, lower=90.0, upper=upper, dates=dates) for upper in (None, 110.0) for dates in (None, 1, 3)]
TABLE = (*_ROWS, *(row for row in map(_for_touches, _ROWS) if any(map(row.contract, _TOUCHES))))
