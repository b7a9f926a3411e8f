"""Any product, on a price that is made of several assets."""

import abc
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.derivatives import inputs_read
from .._core.descriptions import is_builtin
from .._core.domain import Domain
from .._core.parameters import declare, domains, parameter, replace
from .._core.types import Level, Real
from .base import AbstractPathProduct, AbstractProduct, Observation, terms_of
from .batch import Batch
from .noise import Noise, log_level
from .terms import Feature, Terms
from .underlying import Ranked, Sum, Underlying
from .wrapper import AbstractWrapper

# These read the logarithm of the price, or its path between the steps.
_NEED_POSITIVE = (
    Feature.CONTINUOUS_BARRIER
    | Feature.EXTREME
    | Feature.VARIANCE
    | Feature.FORWARD_START
    | Feature.CASH_FLOWS
)


class AbstractOnSeveralAssets(AbstractWrapper):
    """Shows `product` one price, as if that were an asset."""

    product: Any = eqx.field(
        metadata={
            "doc": "A contract on one price, such as a `European`. Its levels are of the "
            "combined price."
        }
    )

    def __check_init__(self) -> None:
        name, product = type(self).__name__, self.product
        is_product = isinstance(product, AbstractProduct)
        if not isinstance(product, AbstractPathProduct) and not (is_product and terms_of(product)):
            raise TypeError(
                f"{name} needs a product such as European(strike, maturity), got {product!r}"
            )
        if product._underlying() is not None:
            raise TypeError(
                f"{name} needs a product on one price, but {type(product).__name__} is on several"
            )

    @abc.abstractmethod
    def _underlying(self) -> Underlying: ...

    @property
    def maturity(self) -> Array:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.product.maturity

    def _terms(self) -> Terms | None:
        inner = terms_of(self.product)
        return None if inner is None else inner._replace(underlying=self._underlying())

    def _around(self, contracts: AbstractProduct) -> "AbstractOnSeveralAssets":
        """Other contracts on the same underlying. Their batch has one more axis than this one's."""
        by_asset = next(iter(domains(type(self))))  # The weights or the references.
        return replace(
            self, {"product": contracts, by_asset: getattr(self, by_asset)[..., None, :]}
        )

    def dates(self) -> Array | None:
        return self.product.dates()

    def _resets(self) -> Array:
        return self.product._resets()

    def _distance_to_kink(self, spot: Array) -> Real:
        return self.product._distance_to_kink(spot)

    def _distance_to_tie(self, spots: Array) -> Real:
        return self._underlying().distance_to_tie(spots) if _reads_today(self.product) else jnp.inf

    def _is_settled(self, state: Any) -> Any:
        return self.product._is_settled(state)

    def _seen(self, now: Observation) -> Observation:
        """The observation of all the assets, as one of the combined price."""
        underlying, noise = self._underlying(), now.noise
        spot, zero = underlying.level(now.spot), jnp.zeros_like(now.discount)
        # A user's payoff that takes the logarithm of a negative sum must not get a number.
        log = log_level if terms_of(self.product) or isinstance(underlying, Ranked) else jnp.log
        own = Noise(zero, zero, noise.last_time, smoothing=noise.smoothing)
        if isinstance(underlying, Sum):
            own = own._replace(gross=underlying.size(now.spot))
        if noise.bridge is not None:
            before = jnp.exp(noise.last_log_spot)
            diffusion = underlying.diffusion(before, now.spot, noise.diffusion, noise.correlation)
            own = own._replace(
                last_log_spot=log(underlying.level(before)),
                last_variance=zero,
                bridge=diffusion / 2 * noise.exponential,
                diffusion=diffusion,
            )
        return Observation(now.time, spot, log(spot), now.discount, own)

    def init(self, today: Observation) -> Any:
        return self.product.init(self._seen(today))

    def update(self, state: Any, now: Observation) -> Any:
        return self.product.update(state, self._seen(now))

    def payoff(self, state: Any, final: Observation) -> Array:
        return self.product.payoff(state, self._seen(final))


class Basket(AbstractOnSeveralAssets):
    """`product`, on the sum of `weights` times the assets' prices. Price it under a `MultiAsset`.

    A sum with a negative weight has no logarithm, so it takes no continuous barrier, lookback,
    geometric average, forward start, cliquet or variance contract.

    Example:
        A call on the spread between two assets:

        >>> model = jq.MultiAsset([jq.BlackScholes(0.2), jq.BlackScholes(0.3)], correlation=0.6)
        >>> spread = jq.Basket(jq.European(5.0, 1.0), weights=[1, -1])
        >>> round(float(jq.price(model, spread, [jq.Market(100, 0.05), jq.Market(95, 0.05)])), 4)
        9.2787
    """

    weights: Real = parameter(
        vector=True, doc="The number of shares of each asset, which may be negative."
    )

    def constraints(self) -> dict[str, Any]:
        if not _needs_positive_price(self.product):
            return {}
        text = (
            f"weights of 0 or more, since this {type(self.product).__name__} needs a positive price"
        )
        return {text: (self.weights >= 0).all(-1) & (self.weights > 0).any(-1)}

    def _underlying(self) -> Sum:
        return Sum(self.weights)


def _needs_positive_price(product: Any) -> bool:
    if (terms := terms_of(product)) is None:
        # The library's products without terms, and subclasses of those with them, may read logarithms.
        # A user's own is trusted, unless it needs the path between the steps.
        is_library = is_builtin(type(product)) or product._terms() is not None
        return is_library or Batch.flatten(product, jnp.ones(()))[0].is_continuous()
    watch = terms.autocall and terms.autocall.watch
    is_geometric = terms.average is not None and terms.average.is_geometric
    is_watched = watch is not None and watch.observations is None
    return bool(terms.features & _NEED_POSITIVE) or is_geometric or is_watched


def _reads_today(product: Any) -> bool:
    """Whether the payoff moves with today's price, and not only with those to come."""
    if (terms := terms_of(product)) is not None:
        return bool(terms.features & (Feature.EXTREME | Feature.VARIANCE | Feature.CASH_FLOWS))
    one = Batch.flatten(product, jnp.ones(()))[0].pick(jnp.zeros((), int)).product

    def start(spot: Array) -> Any:
        return one.init(Observation._of_prices(jnp.zeros(()), spot, jnp.ones(1), jnp.zeros(())))

    return inputs_read(start, jnp.ones(1))[0]


def _references() -> Any:
    def listed(value: Any) -> Any:
        return value if isinstance(value, list | tuple) or np.ndim(value) else [value]

    doc = "What each asset's price is divided by: one number for all, or one for each."
    return declare(Domain(0, vector=True), listed, doc, default=1.0)


class WorstOf(AbstractOnSeveralAssets):
    """`product`, on the lowest of the assets' prices, each divided by its `reference`.

    Price it under a `MultiAsset`. With today's spots as the references that price starts at 1, so
    `WorstOf(Autocallable(3, 12, 1.0, 0.02, 0.6, reference=1.0), spots)` is a worst-of note.

    Example:
        A put struck at 90% on the worse performer of two assets, now at 100 and 50:

        >>> model = jq.MultiAsset([jq.BlackScholes(0.2), jq.BlackScholes(0.3)], correlation=0.6)
        >>> put = jq.WorstOf(jq.European(0.9, 1.0, is_call=False), reference=[100, 50])
        >>> round(float(jq.price(model, put, [jq.Market(100, 0.05), jq.Market(50, 0.05)])), 4)
        0.0614
    """

    reference: Level = _references()

    def _underlying(self) -> Ranked:
        return Ranked(self.reference, -jnp.ones(()))


class BestOf(AbstractOnSeveralAssets):
    """`product`, on the highest of the assets' prices, each divided by its `reference`.

    Price it under a `MultiAsset`. With today's spots as the references that price starts at 1.
    """

    reference: Level = _references()

    def _underlying(self) -> Ranked:
        return Ranked(self.reference, jnp.ones(()))
