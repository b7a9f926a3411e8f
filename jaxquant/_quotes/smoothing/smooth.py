"""`smooth`, which checks its arguments and hands the quotes to one of two fits."""

from typing import Literal

from ..._core.conversion import as_float
from ..._core.domain import Domain, check_value
from ..._core.types import Real
from ..quotes import Quotes
from .essvi_fit import fit_essvi
from .observations import observe, values_behind
from .spline_fit import fit_spline
from .surface import Surface


def smooth(
    quotes: Quotes,
    *,
    method: Literal["spline", "essvi"] = "spline",
    smoothing: Real = 1e-3,
    weights: Real = None,
) -> Surface:
    """The surface without static arbitrage that is nearest to the quotes.

    It can be differentiated in the quotes' volatilities or prices, in their market, and in
    `weights` and `smoothing`, but the maturities must not be traced.

    Args:
        quotes: The quotes to fit, at no more than 200 expiries.
        method: `"spline"` is a constrained spline of call prices (Fengler, 2009). It follows the
            quotes closely, and has first derivatives outside `jax.jit` and `vmap`. `"essvi"` is the
            extended SSVI surface (Hendriks and Martini, 2019). It has three parameters for each
            expiry, and works under every JAX transformation.
        smoothing: The weight of roughness against the mean squared relative error in volatility,
            above 0 and without units. Raise it for noisy quotes. The roughness is that of the
            density for the spline, and for eSSVI the change in the smile's shape between expiries.
        weights: A factor of at least 0 for each quote's squared error, where 0 leaves it out.

    Returns:
        A surface that gives prices and implied volatilities at any strike and maturity.

    Example:
        The volatility of an option that is not quoted, and its derivative in each one that is:

        >>> quotes = jq.datasets.eurostoxx50()
        >>> def vol(vols):
        ...     moved = jq.Quotes.from_vols(quotes.strike, quotes.maturity, vols, quotes.market)
        ...     return jq.smooth(moved, method="essvi").implied_vol(2500.0, 0.75)
        >>> value, slopes = jax.value_and_grad(vol)(quotes.implied_vol)
        >>> print(f"{value:.2f}", slopes.shape)
        0.24 (144,)
    """
    if not isinstance(method, str) or method not in ("spline", "essvi"):
        raise ValueError(f'method must be "spline" or "essvi", got {method!r}')
    smoothing = as_float(smoothing, "smoothing")
    if smoothing.ndim:
        raise ValueError(f"smoothing must be one number, but has shape {smoothing.shape}")
    if (known := values_behind(smoothing)) is not None:
        check_value("smoothing", known, Domain(0))
    fit = fit_spline if method == "spline" else fit_essvi
    return fit(quotes, *observe(quotes, weights), smoothing)
