"""A surface of European prices with no static arbitrage.

Its slices, of either kind, give the undiscounted option on X (see `frame.py`) that is out of the
money at a strike above 0, and Black's volatility of it.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._analytics.implied_vol import quiet_implied_vol
from ..._analytics.surface import AbstractSurface
from ..._core.compiling import standard_promotion
from ..._core.conversion import as_float, is_traced
from ..._core.derivatives import nan_unless
from ..._core.descriptions import known
from ..._core.display import as_call, brief
from ..._core.domain import Domain, check_value
from ..._core.parameters import replace
from ..._core.types import Real
from ..._market.curve import Curve
from ..._market.market import Market, has_drops
from ..._products.european import European
from .essvi_slices import EssviSlices
from .frame import Frame, intrinsic_value
from .spline_slices import SplineSlices

# The strip of the log contract: strikes on each side, their spacing, and the largest log-moneyness.
_STRIP, _SPACING, _FURTHEST = 400, 0.02, 30.0


class Surface(AbstractSurface):
    """Prices and implied volatilities at any strike and maturity, made by `smooth`.

    Calling it gives the implied volatility, so it can be passed to `dupire`.

    Attributes:
        market: The spot, rates and dividends of the quotes that were smoothed.
    """

    market: Market
    # The fields of `SplineSlices`. An eSSVI surface has only the times, and `_essvi`.
    _moneyness: Array | None
    _times: Array
    _values: Array | None
    _densities: Array | None
    _base_vol: Array | None
    _late_vol: Array | None
    _essvi: Array | None = None

    def __check_init__(self) -> None:
        if any((part is None) == (self._essvi is None) for part in self._spline):
            raise ValueError("A Surface needs either all the fields of a spline, or those of eSSVI")
        self._slices.check()
        for axis in (self._times, self._moneyness):
            is_known = axis is not None and not is_traced(axis)
            if is_known and not (np.diff(np.asarray(axis), prepend=0) > 0).all():
                raise ValueError("The times and moneyness of a Surface must be positive and rise")

    def __repr__(self) -> str:
        method = brief("spline" if self._essvi is None else "essvi")
        shown = {"method": method, "times": brief(self._times), "market": brief(self.market)}
        return as_call("Surface", shown.items())

    @property
    def _spline(self) -> tuple[Array | None, ...]:
        return self._moneyness, self._values, self._densities, self._base_vol, self._late_vol

    @property
    def _slices(self) -> SplineSlices | EssviSlices:
        if self._essvi is None:
            return SplineSlices(self._times, *(known(part) for part in self._spline))
        return EssviSlices(self._times, self._essvi)

    def price(self, strike: Real, maturity: Real, is_call: Real = True) -> Array:
        """The present value of a European option.

        Args:
            strike: The strike, in the currency of the spot. Above 0.
            maturity: The time to expiry, in years. Above 0.
            is_call: True for a call and False for a put.

        Returns:
            The price, in the broadcast shape of the arguments.
        """
        return _price(self, _options(strike, maturity, is_call))

    def implied_vol(self, strike: Real, maturity: Real) -> Array:
        """The Black-Scholes volatility of the surface's price.

        Args:
            strike: The strike, in the currency of the spot. Above 0.
            maturity: The time to expiry, in years. Above 0.

        Returns:
            The annual volatility as a decimal, in the broadcast shape of the arguments.
        """
        if has_drops(self.market):
            is_call = as_float(strike, "strike") > self.market.forward(maturity)
            options = _options(strike, maturity, is_call)
            return quiet_implied_vol(_price(self, options), options, self.market)
        return _implied_vol(self, _options(strike, maturity, True))

    def __call__(self, strike: Real, maturity: Real) -> Array:
        return self.implied_vol(strike, maturity)

    def forward_variance(self, times: Real = None) -> Curve:
        """The fair rates of variance swaps, as a curve that `RoughBergomi` takes.

        Each is the value of the log contract (Neuberger, 1994), replicated by options at every
        strike. So it depends on the wings beyond the last quotes. With cash dividends it is that of
        the price net of them.

        Args:
            times: The swaps' maturities in years, positive and increasing. By default they are the
                times at which the surface was fitted, which include the quotes' expiries.

        Returns:
            A curve whose `zero_rates` are annual variances, so that its forward rates are the
            forward variance.
        """
        times = self._times if times is None else as_float(times, "times")
        curve = Curve(times, np.zeros(times.shape))
        return replace(curve, {"zero_rates": _swap_rates(self, times)})

    def _knots(self) -> Array:
        return self._times


def _options(strike: Real, maturity: Real, is_call: Real) -> European:
    for name, value in {"strike": strike, "maturity": maturity}.items():
        check_value(name, as_float(value, name), Domain(0))
    return European(strike, maturity, is_call)


@jax.jit
@standard_promotion()
def _price(surface: Surface, option: European) -> Array:
    strike, t, sign = jnp.broadcast_arrays(option.strike, option.maturity, option.is_call)
    x, unit = Frame.of(surface.market, strike, t)
    # The price stays above the dividends to come, so a strike below them has no time value.
    is_sure = x <= 0
    value = jnp.where(is_sure, 0.0, surface._slices.time_value(jnp.where(is_sure, 1.0, x), t))
    return nan_unless((strike > 0) & (t > 0), unit * (value + intrinsic_value(x, sign)))


@jax.jit
@standard_promotion()
def _implied_vol(surface: Surface, option: European) -> Array:
    strike, t = jnp.broadcast_arrays(option.strike, option.maturity)
    x = Frame.of(surface.market, strike, t).moneyness
    is_sure = x <= 0
    volatility = jnp.where(is_sure, 0.0, surface._slices.volatility(jnp.where(is_sure, 1.0, x), t))
    return nan_unless((strike > 0) & (t > 0), volatility)


@jax.jit
@standard_promotion()
def _swap_rates(surface: Surface, times: Array) -> Array:
    """2/t times the integral of an option's time value over the squared strike."""
    slices, t = surface._slices, times[:, None]
    # The nodes avoid the kink at the money, and spread out geometrically from it.
    y = _SPACING * (np.arange(-_STRIP, _STRIP) + 0.5)[None]
    k = slices.volatility(jnp.ones_like(t), t) * jnp.sqrt(t) * np.sinh(y) / 4
    width = _SPACING * k / np.tanh(y)
    x, t = jnp.broadcast_arrays(jnp.exp(k.clip(-_FURTHEST, _FURTHEST)), t)
    terms = jnp.where(jnp.abs(k) < _FURTHEST, width * slices.time_value(x, t) / x, 0.0)
    # The midpoint rule falls short at the kink by this much.
    totals = 2 * (terms.sum(1) + width[:, _STRIP] ** 2 / 24)
    # Between two slices that touch, its error must not make the forward variance negative.
    return lax.cummax(totals) / times
