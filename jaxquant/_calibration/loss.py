"""The function that a calibration minimises."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.compiling import standard_promotion
from .._core.descriptions import known
from .._core.domain import Domain
from .._core.host import on_device, on_host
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
    r^2, or with `robust=c` the pseudo-Huber loss 2 c^2 (sqrt(1 + (r/c)^2) - 1).

    Use it for an optimiser of your own: start from `loss.encode()`, minimise `loss(y)`, and read
    the model from `loss.decode(y)`. The loss is NaN where the model cannot be priced.

    Args:
        model: A model to start from, or a class such as `Heston` to start from the quotes alone.
        quotes: The quotes to fit, with their market.
        objective: Each quote's residual, model less market: in implied `"vol"`, in `"price"`, in
            `"relative"` price, or in price over the Black `"vega"` or over half the `"spread"`. Or
            a function from the model's prices and the quotes to residuals.
        weights: The factor w for each quote, at least 0. By default all are 1.
        robust: The size c of residual beyond which the loss grows linearly, above 0 and in the
            objective's units.
        fixed: Names of parameters to leave as they are, or a dict from such names to values.
        bounds: A dict from names of parameters to `(lower, upper)`. `None` leaves that side at the
            model's own limit.
        feller: Impose 2 kappa theta >= sigma^2 on every square-root process.
        previous: A fit or a model of the same kind, whose parameters are q. It needs `penalty`.
        penalty: The weight on moving away from `previous`, at least 0.
        method: How to price the quotes. By default it is the method that `price` would choose.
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
        """The loss at one point.

        Args:
            y: A vector of coordinates, as from `encode`.

        Returns:
            One number, which is NaN where the model cannot be priced.
        """
        return self._weighting.loss(self._misses(self._prices(y)), self._parameters(y))

    @standard_promotion()
    def encode(self, model: AbstractModel | None = None) -> Array:
        """The coordinates of a model, which is first moved inside the bounds.

        Args:
            model: A model of the kind being fitted. By default it is the starting model.

        Returns:
            The unconstrained vector y, with an entry for each number in the free parameters.
        """
        model = self._coordinates.template if model is None else model
        return on_device(self._coordinates.encode(model))

    @standard_promotion()
    def decode(self, y: Array) -> AbstractModel:
        """The model at given coordinates, which is the inverse of `encode`.

        Args:
            y: A vector of any real numbers, as long as that from `encode`.

        Returns:
            The model, with its free parameters inside their bounds and the others as they were.
        """
        return self._coordinates.decode(on_host(y))

    @standard_promotion()
    def residuals(self, y: Array) -> Array:
        """The terms of the loss, for a least-squares solver.

        Args:
            y: A vector of coordinates, as from `encode`.

        Returns:
            A vector whose squares add up to the loss. It has the weighted residuals, padded with
            zeros, and then the terms of the penalty.
        """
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
