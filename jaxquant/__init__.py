"""Differentiable equity-option pricing on JAX: any model, any product, one function."""

from . import datasets as datasets
from ._calibration.calibrate import calibrate as calibrate
from ._calibration.fit import Fit as Fit
from ._market.curve import Curve as Curve
from ._market.market import Market as Market
from ._models.base import AbstractFourierModel as AbstractFourierModel
from ._models.base import AbstractLevyModel as AbstractLevyModel
from ._models.base import AbstractModel as AbstractModel
from ._models.base import AbstractPathModel as AbstractPathModel
from ._models.base import Increment as Increment
from ._models.base import Step as Step
from ._models.bates import Bates as Bates
from ._models.black_scholes import BlackScholes as BlackScholes
from ._models.bns import BNS as BNS
from ._models.clocks import CIRClock as CIRClock
from ._models.clocks import GammaOUClock as GammaOUClock
from ._models.heston import Heston as Heston
from ._models.nig import NIG as NIG
from ._models.time_changed import TimeChanged as TimeChanged
from ._models.variance_gamma import VarianceGamma as VarianceGamma
from ._numerics.draws import Draws as Draws
from ._numerics.parameters import parameter as parameter
from ._numerics.precision import default_to_float64 as _default_to_float64
from ._pricing.fourier.lewis import Lewis as Lewis
from ._pricing.implied_vol import implied_vol as implied_vol
from ._pricing.method import Estimate as Estimate
from ._pricing.montecarlo.method import MonteCarlo as MonteCarlo
from ._pricing.montecarlo.simulate import Paths as Paths
from ._pricing.montecarlo.simulate import simulate as simulate
from ._pricing.price import estimate as estimate
from ._pricing.price import price as price
from ._products.asian import Asian as Asian
from ._products.barrier import Barrier as Barrier
from ._products.barrier import OneTouch as OneTouch
from ._products.base import AbstractPathProduct as AbstractPathProduct
from ._products.base import Observation as Observation
from ._products.cliquet import Cliquet as Cliquet
from ._products.european import European as European
from ._products.lookback import Lookback as Lookback
from ._quotes.quotes import Quotes as Quotes
from ._risk.greeks import Greeks as Greeks
from ._risk.greeks import greeks as greeks

_default_to_float64()
