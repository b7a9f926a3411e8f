"""What a pricing method is."""

import abc
import functools
import math
from typing import ClassVar, Literal, Self

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .._core.derivatives import nan_unless
from .._core.display import module_repr
from .._core.parameters import is_valid
from .._core.precision import is_float64
from .._market.market import Market, has_drops, nearer
from .._models.base import AbstractModel
from .._models.onsets import Onset
from .._products.base import AbstractPathProduct, AbstractProduct, features_of, scale_in
from .._products.batch import price_shape
from .._products.net import net_of_escrow
from .differentiation import differentiated
from .marks import Marks, PathPoints, any_remainder, point_by_point
from .results import Estimate, ExerciseBoundary, Sensitivities, Shifts, broadcast

UNDESCRIBED = "its payoff is known only along paths, or is not that of the class it extends"


class AbstractMethod(eqx.Module):
    """The numerics that turn a model, a product and a market into a price.

    A method that takes products one at a time defines `refusal` and `_estimate`. One that shares
    work between them overrides `estimates` and `sensitivities` instead of the second.
    """

    # `price` refuses a result whose error is above this fraction of the spot.
    _error_limit: ClassVar[float] = 1e-6
    # Added to the message when a price fails.
    _failure_hint: ClassVar[str] = ""
    # True if the method draws random numbers, so that its errors are standard errors.
    _is_random: ClassVar[bool] = False
    # The error of the `_quick` form covers the derivatives in at most this many inputs.
    _quick_inputs: ClassVar[int] = 0
    # An eager call keeps the result of that form if its error is this small a part of the spot.
    _quick_limit: ClassVar[float] = 5e-9
    # What the method can do with cash dividends. If that is to have the "escrow" taken out of a payoff
    # of the final price, `_estimate` never sees them.
    _cash_dividends: ClassVar[Literal["none", "escrow", "all"]] = "none"

    def __repr__(self) -> str:
        return module_repr(self)

    @abc.abstractmethod
    def refusal(self, model: AbstractModel, product: AbstractProduct, market: Market) -> str | None:
        """Whether this method applies. It may read the shapes of its arguments, but no values.

        Args:
            model: The model to price under.
            product: One product, which may be a batch of contracts.
            market: The spot, rates and dividends.

        Returns:
            The reason why the method cannot price the product, or None if it can.
        """

    def estimates(
        self, model: AbstractModel, products: list[AbstractProduct], market: Market
    ) -> list[Estimate]:
        """The prices behind `price` and `estimate`, before their inputs and errors are checked.

        Args:
            model: The model to price under.
            products: Products for which `refusal` gives None.
            market: The spot, rates and dividends.

        Returns:
            Each product's price and error, in the broadcast shape of its fields and the spot.
        """
        return [self._shaped(model, product, market, jnp.zeros(())) for product in products]

    def accepts(self, result: Estimate, product: AbstractProduct, market: Market) -> Array:
        """Whether an error is small enough for `price` to return the value.

        Args:
            result: A price and its error, from `estimates`.
            product: The product that was priced.
            market: The market that it was priced in, whose spot sets the scale of the error.

        Returns:
            True or False for each element of the price.
        """
        limit = max(self._error_limit_for(product), 0.0 if is_float64() else 1e-3)
        return result.error <= limit * scale_in(product, market)

    def sensitivities(
        self, model: AbstractModel, products: list[AbstractProduct], market: Market, shifts: Shifts
    ) -> list[Sensitivities]:
        """The derivatives behind `greeks`. By default the method's price is differentiated.

        Args:
            model: The model to price under.
            products: Products for which `refusal` gives None.
            market: The spot, rates and dividends.
            shifts: The directions in which to move the model, the market and the time, and whether
                gamma is wanted.

        Returns:
            Each product's price and derivatives, with their standard errors under simulation.
        """
        return [differentiated(self._shaped, model, each, market, shifts) for each in products]

    def marks(
        self,
        model: AbstractModel,
        product: AbstractPathProduct,
        market: Market,
        points: PathPoints,
        needs: frozenset[str],
    ) -> Marks:
        """The values behind `hedge`: those of what is left of a contract, along paths.

        By default each point is priced by itself.

        Args:
            model: The model as it is at the first time.
            product: One contract.
            market: The market as it is at the first time.
            points: The times, and on each path the spot and the state of the contract and model.
            needs: The names of the values wanted, from `"price"`, `"delta"`, `"gamma"`, `"vega"`
                and `"minimum_variance_delta"`.

        Returns:
            Those values, each of shape (times, paths), with NaN where one cannot be trusted.
        """

        def price(day: Array, model: AbstractModel, left: AbstractProduct, market: Market) -> Array:
            method = self._on_day(day)
            (result,) = method.estimates(model, [left], market)
            return nan_unless(method._trusts(result, model, left, market), result.value)

        at_once = self._points_at_once(model, points)
        return point_by_point(price, model, product, market, points, needs, at_once)

    def _estimate(
        self, model: AbstractModel, product: AbstractProduct, market: Market, elapsed: Array
    ) -> Estimate:
        """The price, with every future date nearer by `elapsed`.

        `elapsed` is zero: only its derivative matters, which is theta. The market's ex-dates have
        been moved already. The result must broadcast to the shape of the product and the spot.
        """
        raise NotImplementedError

    def _shaped(
        self, model: AbstractModel, product: AbstractProduct, market: Market, elapsed: Array
    ) -> Estimate:
        """`_estimate` in the shape of the price, for a market whose ex-dates are not yet moved."""
        shape = price_shape(product, market)
        if math.prod(shape) == 0:
            return Estimate(jnp.zeros(shape), jnp.zeros(shape))
        return broadcast(
            self._estimate(model, *self._seen(product, market, elapsed), elapsed), shape
        )

    def _seen(
        self, product: AbstractProduct, market: Market, elapsed: Array
    ) -> tuple[AbstractProduct, Market]:
        """The product and the market that `_estimate` is given."""
        market = nearer(market, elapsed)
        is_netted = self._cash_dividends == "escrow"
        return net_of_escrow(product, market, elapsed) if is_netted else (product, market)

    def _dividend_refusal(self, product: AbstractProduct, market: Market) -> str | None:
        """Why the market's cash dividends rule out a product that `refusal` allows, or None."""
        if market.cash_dividends is None or self._cash_dividends == "all":
            return None
        if self._cash_dividends == "none":
            return "it takes no cash dividends"
        if has_drops(market):
            return 'it takes cash dividends only under the convention "escrowed"'
        if features_of(product):
            return "with cash dividends it prices only payoffs of the final price"
        return None

    def _trusts(
        self,
        result: Estimate,
        model: AbstractModel,
        product: AbstractProduct,
        market: Market,
        *,
        any_error: bool = False,
    ) -> Array:
        """Whether each element comes from valid inputs, is finite, and is accepted."""
        conditions = [*map(is_valid, (model, product, market)), jnp.isfinite(result.value)]
        if not any_error:
            conditions.append(self.accepts(result, product, market))
        return functools.reduce(jnp.logical_and, jnp.broadcast_arrays(*conditions))

    def _error_limit_for(self, product: AbstractProduct) -> float:
        return self._error_limit

    def _shortfall(self, value: float, error: float, product: AbstractProduct) -> str:
        """Why `accepts` refused this element."""
        scale = "notional" if product.pays_cash else "spot"
        return (
            f"its error, {error:.2g}, is above {self._error_limit_for(product):g} of the {scale}. "
            f"`estimate` gives the value, {value:.8g}, with that error"
        )

    def _onset_gap(self, onset: Onset) -> str | None:
        """Why there is no derivative in a parameter at which a kind of jump sets in, or None."""
        return None

    def _is_default(self, model: AbstractModel, product: AbstractProduct) -> bool:
        """False for an approximation that is used only if the caller names it."""
        return True

    def _is_exact(self, model: AbstractModel, product: AbstractProduct) -> bool:
        """Whether the error covers the whole distance from the price under the model's `step`."""
        return True

    def _resolves_tiny_prices(self, model: AbstractModel, product: AbstractProduct) -> bool:
        """Whether a vanilla's time value still means something when it is below the error."""
        return self._is_random

    def _relative_noise(self) -> float:
        """About the standard error of a price, over the standard deviation of its payoff."""
        return 0.0

    def _reads(self) -> frozenset[str]:
        """Which of a model's `log_cf` and `step` the prices rest on."""
        return frozenset({"step" if self._is_random else "log_cf"})

    def _spans_devices(self) -> bool:
        """Whether it shares its work between devices, and so must not run in several threads."""
        return False

    def _has_quick(self, model: AbstractModel) -> bool:
        """Whether the quick form is worth trying first under this model."""
        return self._quick() is not self

    def _quick(self) -> "AbstractMethod":
        """A form that compiles faster and may give up, for an eager call to try first.

        Under differentiation, its error must also show how far the derivatives are from converged.
        """
        return self

    def _boundary(
        self, model: AbstractModel, product: AbstractProduct, market: Market
    ) -> ExerciseBoundary:
        """Where one contract with early exercise and scalar fields is exercised."""
        raise ValueError(f"{type(self).__name__} gives no exercise boundary. Leave out `method`.")

    def _marks_refusal(
        self, model: AbstractModel, product: AbstractPathProduct, market: Market
    ) -> str | None:
        """Why `marks` cannot value the contract all through its life, or None."""
        reason = self.refusal(model, product, market)
        if reason is None and self.refusal(model, any_remainder(product), market) is not None:
            return "only simulation can value it once it is under way"
        return reason

    def _for_marks(self) -> "AbstractMethod":
        """The settings that a hedge takes when the caller names no method."""
        return self

    def _points_at_once(self, model: AbstractModel, points: PathPoints) -> int:
        """How many paths of a hedge the default `marks` prices in one batch."""
        return 256

    def _on_day(self, day: Array) -> Self:
        """The method with random numbers of its own for one day of a hedge."""
        return self
