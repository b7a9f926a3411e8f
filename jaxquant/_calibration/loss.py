"""The function that a calibration minimises."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.compiling import standard_promotion
from .._core.descriptions import known
from .._core.host import on_device, on_host
from .._core.parameters import Domain
from .._core.types import Real
from .._methods.base import AbstractMethod
from .._models.base import AbstractModel
from .._pricing.price import smooth_estimate
from .._quotes.padding import take
from .._quotes.quotes import Quotes
from .coordinates import Bounds, Coordinates, Fixed, flatten
from .fit import Fit
from .inputs import NOT_NEGATIVE, check_quotes, checked_number, checked_weights, starting_model
from .objectives import Objective, find_objective
from .padding import pad, padded_index
from .simulated import invertible_prices
from .weighting import Weighting


class CalibrationLoss(eqx.Module):
    """What `calibrate` minimises, as a function of unconstrained coordinates y.

        loss(y) = sum_i w_i rho(r_i) + penalty sum_j ((p_j - q_j)/max(|q_j|, 0.1))^2

    r are the objective's residuals, p the free parameters and q their previous values. rho(r) is
    r^2, or with `robust=c` the pseudo-Huber loss 2 c^2 (sqrt(1 + (r/c)^2) - 1). The loss is NaN
    where the model cannot be priced. The arguments are those of `calibrate`.
    """

    _coordinates: Coordinates
    _quotes: Quotes
    _method: AbstractMethod | None
    _real: Any
    _weighting: Weighting
    _objective: Objective = eqx.field(static=True)

    def __init__(
        self,
        model: AbstractModel | type[AbstractModel],
        quotes: Quotes,
        *,
        objective: str | Objective = "vol",
        weights: Real = None,
        robust: Real = None,
        fixed: Fixed = (),
        bounds: Bounds | None = None,
        feller: bool = False,
        previous: AbstractModel | Fit | None = None,
        penalty: Real = None,
        method: AbstractMethod | None = None,
    ) -> None:
        self._objective, self._method = find_objective(objective), method
        check_quotes(quotes, needs_spread=objective == "spread")
        n, own = len(quotes), callable(objective)
        # A user's function may hold arrays of its own, so it sees the quotes as they were given.
        index = np.arange(n) if own else padded_index(quotes)
        self._quotes = quotes if own else pad(quotes, index)
        self._real = (np.arange(index.size) < n).astype(float)
        padded = take(checked_weights(weights, n), index) * self._real
        weights = None if own and weights is None else padded
        scale = (
            np.asarray(np.inf) if robust is None else checked_number("robust", robust, Domain(0))
        )
        model = starting_model(model, self._quotes)
        self._coordinates = Coordinates(model, fixed, bounds, feller)
        if (previous is None) != (penalty is None):
            raise ValueError("Give both previous and penalty, or neither")
        penalty = checked_number("penalty", 0 if penalty is None else penalty, NOT_NEGATIVE)
        anchor = previous.model if isinstance(previous, Fit) else previous
        if anchor is not None and _layout(anchor) != _layout(model):
            raise ValueError(f"previous must be a model like the one being fitted, got {anchor!r}")
        values = flatten(model if anchor is None else anchor, self._coordinates.free)
        self._weighting = Weighting(weights, 1 / scale, values, penalty)

    @standard_promotion()
    def __call__(self, y: Array) -> Array:
        return self._weighting.loss(self._misses(self._prices(y)), self._parameters(y))

    @standard_promotion()
    def encode(self, model: AbstractModel | None = None) -> Array:
        """The coordinates of a model, by default the start. It is first moved inside the bounds."""
        model = self._coordinates.template if model is None else model
        return on_device(self._coordinates.encode(model))

    @standard_promotion()
    def decode(self, y: Array) -> AbstractModel:
        """The model at any coordinates."""
        return self._coordinates.decode(on_host(y))

    @standard_promotion()
    def residuals(self, y: Array) -> Array:
        """A vector whose squares add up to the loss. It is padded with zeros."""
        return self._evaluate(y)[0]

    def _is_in_vol(self) -> bool:
        return self._objective is find_objective("vol")

    def _is_by_parity(self) -> bool:
        return self._method is not None and self._method._is_random and self._is_in_vol()

    def _prices(self, y: Array) -> Array:
        model, quotes, method = self.decode(y), self._quotes, self._method
        if self._is_by_parity():
            return invertible_prices(model, quotes, known(method))
        return smooth_estimate(model, quotes.options, quotes.market, method).value

    def _parameters(self, y: Array) -> Array:
        return flatten(self.decode(y), self._coordinates.free)

    def _evaluate(self, y: Array) -> tuple[Array, Array]:
        """The residuals and the prices."""
        prices = self._prices(y)
        return self._weighting.terms(self._misses(prices), self._parameters(y)), prices

    def _misses(self, prices: Array) -> Array:
        return jnp.ravel(self._objective(prices, self._quotes))


def _layout(model: Any) -> Any:
    return jax.tree.structure(model), [np.shape(leaf) for leaf in jax.tree.leaves(model)]
