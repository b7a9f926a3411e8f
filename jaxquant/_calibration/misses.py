"""The objective's residuals, with as few implied volatilities as will do."""

import jax.numpy as jnp
from jax import Array

from .._core.host import on_host
from .loss import CalibrationLoss
from .objectives import smooth_vols
from .price_errors import price_errors

_RAISED = 1.001


def quoted_vols(loss: CalibrationLoss) -> Array | None:
    """Under the `"vol"` objective, the volatilities of the quotes and of prices a little above them.

    The code of the fit's report finds them, so an eager search need not compile its own.
    """
    if not loss._is_in_vol():
        return None
    return price_errors(loss, on_host(loss._quotes.price) * _RAISED).vols


class Misses:
    """Make one outside a search's loop. `vols` is from `quoted_vols`, which is called if need be.

    Attributes:
        unit: The loss from an error of 1% in every price, which makes tolerances free of units.
    """

    def __init__(self, loss: CalibrationLoss, vols: Array | None = None) -> None:
        self._loss, self._vols = loss, quoted_vols(loss) if vols is None else vols
        if self._vols is None:
            prices = jnp.asarray(loss._quotes.price)
            change = loss._misses(prices * _RAISED) - loss._misses(prices)
        else:
            change = self._vols[1] - self._vols[0]
        unit = jnp.nansum(loss._weighting.weigh(10 * change) ** 2)
        self.unit = jnp.where(unit > 0, unit, 1.0)

    def __call__(self, prices: Array) -> Array:
        if self._vols is None:
            return self._loss._misses(prices)
        return smooth_vols(prices, self._loss._quotes) - self._vols[0]
