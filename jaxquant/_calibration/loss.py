"""The function that a calibration minimises."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.compiling import standard_promotion
from .._core.descriptions import known
from .._core.host import namespace, on_device, on_host
from .._core.parameters import Domain
from .._core.types import Real
from .._methods.base import AbstractMethod
from .._models.base import AbstractModel
from .._pricing.price import smooth_estimate
from .._quotes.padding import take
from .._quotes.quotes import Quotes
from .coordinates import Bounds, Coordinates, Fixed
from .fit import Fit
from .inputs import NOT_NEGATIVE, check_quotes, checked_number, checked_weights, starting_model
from .objectives import Objective, find_objective
from .padding import pad, padded_index
from .simulated import invertible_prices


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
    _weights: Any
    _softness: Any
    _previous: Any
    _penalty: Any
    _objective: Objective = eqx.field(static=True)
    _weighted: bool = eqx.field(static=True)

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
        self._weights = take(checked_weights(weights, n), index) * self._real
        self._weighted = not own or weights is not None
        scale = (
            np.asarray(np.inf) if robust is None else checked_number("robust", robust, Domain(0))
        )
        self._softness = 1 / scale
        model = starting_model(model, self._quotes)
        self._coordinates = Coordinates(model, fixed, bounds, feller)
        if (previous is None) != (penalty is None):
            raise ValueError("Give both previous and penalty, or neither")
        self._penalty = checked_number("penalty", 0 if penalty is None else penalty, NOT_NEGATIVE)
        anchor = previous.model if isinstance(previous, Fit) else previous
        if anchor is not None and _layout(anchor) != _layout(model):
            raise ValueError(f"previous must be a model like the one being fitted, got {anchor!r}")
        self._previous = self._coordinates.flatten(model if anchor is None else anchor)

    @standard_promotion()
    def __call__(self, y: Array) -> Array:
        # Not from `residuals`, whose roots of the weights have no derivative at zero.
        softened = self._soften(self._misses(self._prices(y)))
        misfit = jnp.sum(self._weights_of(softened) * softened**2)
        return misfit + self._penalty * jnp.sum(self._drift(self._parameters(y)) ** 2)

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

    def _is_by_parity(self) -> bool:
        method = self._method
        return method is not None and method._is_random and self._objective is find_objective("vol")

    def _prices(self, y: Array) -> Array:
        model, quotes, method = self.decode(y), self._quotes, self._method
        if self._is_by_parity():
            return invertible_prices(model, quotes, known(method))
        return smooth_estimate(model, quotes.options, quotes.market, method).value

    def _parameters(self, y: Array) -> Array:
        return self._coordinates.flatten(self.decode(y))

    def _evaluate(self, y: Array) -> tuple[Array, Array]:
        """The residuals and the prices."""
        prices = self._prices(y)
        return self._terms(self._misses(prices), self._parameters(y)), prices

    def _terms(self, misses: Array, parameters: Array) -> Array:
        pull = _root(self._penalty) * self._drift(parameters)
        return namespace(misses, pull).concatenate([self._weigh(misses), pull])

    def _jacobian(self, misses: Array, slopes: Array, chain: Array) -> Array:
        """That of `_terms`, from those of its two arguments."""
        xp = namespace(slopes, chain)
        root = xp.sqrt(1 + (misses * self._softness) ** 2)
        factor = xp.sqrt((1 + root) / 2) / root * _root(self._weights_of(misses))
        pull = _root(self._penalty) / self._scale()
        return xp.concatenate([factor[:, None] * slopes, pull[:, None] * chain])

    def _scale(self) -> Array:
        return namespace(self._previous).maximum(abs(self._previous), 0.1)

    def _drift(self, parameters: Array) -> Array:
        return (parameters - self._previous) / self._scale()

    def _misses(self, prices: Array) -> Array:
        return jnp.ravel(self._objective(prices, self._quotes))

    def _soften(self, misses: Array) -> Array:
        xp = namespace(misses, self._softness)
        return misses * xp.sqrt(2 / (1 + xp.sqrt(1 + (misses * self._softness) ** 2)))

    def _weights_of(self, misses: Array) -> Array:
        if not self._weighted:
            return namespace(misses).ones_like(misses)
        if misses.shape != self._weights.shape:
            raise ValueError("With weights, the objective must give one residual for each quote")
        return self._weights

    def _weigh(self, misses: Array) -> Array:
        return self._soften(misses) * _root(self._weights_of(misses))

    def _unit(self, misses: Callable[[Array], Array]) -> Array:
        """The loss from an error of 1% in every price, which makes tolerances free of units."""
        quoted = on_host(self._quotes.price)
        change = misses(quoted * 1.001) - misses(quoted)
        weighed = self._weigh(10 * change)
        xp = namespace(weighed)
        unit = xp.nansum(weighed**2)
        return xp.where(unit > 0, unit, 1.0)


def _root(weight: Array) -> Array:
    """The square root, whose slope at zero would otherwise turn every derivative into NaN."""
    xp = namespace(weight)
    return xp.where(weight == 0, 0.0, xp.sqrt(xp.where(weight == 0, 1.0, weight)))


def _layout(model: Any) -> Any:
    return jax.tree.structure(model), [np.shape(leaf) for leaf in jax.tree.leaves(model)]
