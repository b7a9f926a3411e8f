"""What a product is."""

import abc
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.descriptions import is_outdated, known
from .._core.parameters import AbstractChecked, AbstractVar
from .._core.types import Real, Time
from .._market.curve import same_date
from .._market.market import Market, Markets, spots_of
from .._numerics.special.elementary import sqrt_or_zero
from .dates import falls_on
from .noise import Noise, log_level, smooth_step
from .terms import Feature, Terms
from .underlying import Underlying


def where_tree(condition: Array, new: Any, old: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), new, old)


class Observation(NamedTuple):
    """What a product sees on one date, as the argument of its `init`, `update` and `payoff`.

    Attributes:
        time: The date, in years from today.
        spot: Each path's price. Under a `MultiAsset` it has the shape (paths, assets).
        log_spot: The logarithm of `spot`.
        discount: Each path's discount factor, from this date back to today.
        noise: The library's own record of the path, which is not part of the interface.
    """

    time: Array
    spot: Array
    log_spot: Array
    discount: Array
    noise: Noise

    @classmethod
    def _of_prices(cls, time: Array, spot: Array, discount: Array, last: Array) -> "Observation":
        """From prices that were given and not simulated, after an update at the time `last`."""
        zero = jnp.zeros_like(spot)
        return cls(time, spot, jnp.log(spot), discount, Noise(zero, zero, last))

    def log_extreme(self, side: Any) -> Array:
        """The log of each path's highest or lowest price since the last update.

        Under discrete monitoring that is `log_spot`.

        Args:
            side: 1 for the highest price, and -1 for the lowest.
        """
        last, bridge = self.noise.last_log_spot, self.noise.bridge
        if bridge is None:
            return self.log_spot
        move = self.log_spot - last
        return last + (move + side * sqrt_or_zero(move**2 + 4 * bridge)) / 2

    def above(self, level: Any) -> Array:
        """1.0 where the spot is at or above `level`, and 0.0 elsewhere, with a true derivative.

        Use it only in sums and products, as in `hit * a + (1 - hit) * b`.

        Args:
            level: A price, in the currency of the spot.
        """
        smoothing = self.noise.smoothing
        width = 0.0 if smoothing is None else smoothing.width
        width = width * jnp.sqrt(jnp.maximum(self.time - self.noise.last_time, 0.0))
        return smooth_step(self.spot >= level, self._gap(level), width)

    def _gap(self, level: Any) -> Array:
        """How far the price is above `level`, in the units of a kernel's width."""
        if self.noise.gross is None:
            return self.log_spot - log_level(level)
        return (self.spot - level) / jnp.maximum(self.noise.gross, 1e-30)

    def _narrowed(self, share: Array) -> "Observation":
        """While differentiating, the same with this share of the kernels' width, from 0.1 to 1."""
        smoothing = known(self.noise.smoothing)
        width = smoothing.width * jnp.clip(lax.stop_gradient(share), 0.1, 1.0)
        return self._replace(noise=self.noise._replace(smoothing=smoothing._replace(width=width)))


class AbstractProduct(AbstractChecked):
    """A contract. Its `parameter` fields broadcast together to make a batch of contracts."""

    maturity: AbstractVar[Time]

    # Set this if the payoff is an amount of cash that does not grow with the level of the spot.
    pays_cash: ClassVar[bool] = False

    def _terms(self) -> Terms | None:
        """The payoff, for methods that do not follow paths. Read it through `terms_of`."""
        return None

    def _underlying(self) -> Underlying | None:
        """The one price that it makes of several assets, if it does."""
        return None

    def _scale(self, spot: Array) -> Array:
        """The size against which the error of a price is judged."""
        return jnp.ones(()) if self.pays_cash else spot


class AbstractPathProduct(AbstractProduct):
    """A contract that watches a path through a small running state, and pays at maturity.

    To write one, declare its fields with `parameter`, among them `maturity` in years, and define
    `payoff`. If it depends on the path, define `dates`, `init` and `update` too. Write the methods
    for one contract, with scalar fields, and a block of paths. Batches of contracts are handled by
    `jax.vmap`.

    Attributes:
        is_differentiable: Set this to True in the class if the payoff is continuous in the path and
            in the fields, or jumps only through `Observation.above`. Without it Monte Carlo refuses
            derivatives, which would miss the jumps.
        pays_cash: Set this to True if the payoff is an amount of cash that does not grow with the
            level of the spot, as a digital's is.
    """

    is_differentiable: ClassVar[bool] = False

    # The least default steps a year, if monitoring is continuous.
    _continuous_rate: ClassVar[float] = 250.0
    # The fields that a second derivative moves in the same proportion as the spot.
    _level_fields: ClassVar[tuple[str, ...]] = "strike", "strikes", "barrier"

    def dates(self) -> Array | None:
        """The increasing times in years at which `update` is called, or None for every instant."""
        return jnp.zeros(0)

    def _resets(self) -> Array:
        """Further dates for `update`, which must be on the grid even if monitoring is continuous."""
        return jnp.zeros(0)

    def _distance_to_kink(self, spot: Array) -> Real:
        """How far the log of today's spot is from a level at which the price is not smooth."""
        return jnp.inf

    def _distance_to_tie(self, spots: Array) -> Real:
        """The same, from today's spots of several assets to a tie at which the price is not smooth."""
        return jnp.inf

    def _next_jump(self, time: Real) -> Real:
        """The first date after `time` on which the value jumps at some level, as at a trigger."""
        return jnp.inf

    def _is_due(self, t: Array) -> Array:
        """Whether `update` is called at the time `t`."""
        dates = self.dates()
        if dates is None:
            return t <= self.maturity + same_date(t)
        return falls_on(t, jnp.append(jnp.asarray(dates), self._resets()))

    def _is_settled(self, state: Any) -> Any:
        """Whether the payoff is already known, so that nothing is left to simulate or hedge.

        An override checks `terms_of(self)`, which is None if a subclass has rewritten the payoff.
        """
        return False

    def _paid(self, state: Any) -> Array | None:
        """The part of the payoff that is paid already, at its value on the contract's first day."""
        return None

    def _resume(self, state: Any, today: Observation) -> Any:
        """The state of one path, for a block of paths that go on from it."""
        return jax.tree.map(lambda x, new: jnp.broadcast_arrays(x, new)[0], state, self.init(today))

    def _terms_after(self, state: Any, time: Array, spot: Array) -> Terms | None:
        """The terms of what is left at `time` on one path, but for their maturity. See `Remainder`."""
        terms = terms_of(self)
        return terms if terms is not None and not terms.features else None

    def _geometric_twin(self) -> "AbstractPathProduct | None":
        """The same contract on a geometric average, if this one is on an arithmetic average."""
        return None

    def init(self, today: Observation) -> Any:
        """The state before the first date: any pytree of arrays.

        Args:
            today: The paths at their start.
        """
        return ()

    def update(self, state: Any, now: Observation) -> Any:
        """The state after one of the `dates`, with the same structure as before it.

        Args:
            state: What `init` or the last `update` returned.
            now: The paths on this date.
        """
        return state

    @abc.abstractmethod
    def payoff(self, state: Any, final: Observation) -> Array:
        """The amount that each path pays at maturity, not discounted.

        Cash c that was paid on an earlier date `now` counts as `c * now.discount / final.discount`.

        Args:
            state: The state after the last date.
            final: The paths at maturity.
        """


def terms_of(product: AbstractProduct) -> Terms | None:
    """The product's terms, unless they are those of a parent whose payoff it has rewritten."""
    if is_outdated(type(product), "_terms", "dates", "init", "update", "payoff"):
        return None
    terms = product._terms()
    return None if terms is None else terms._replace(pays_cash=product.pays_cash)


def features_of(product: AbstractProduct) -> Feature:
    terms = terms_of(product)
    return Feature.UNDESCRIBED if terms is None else terms.features


def follows_paths(product: AbstractProduct) -> bool:
    """Whether its payoff is a function of one path, which a wrapped Bermudan's is not."""
    is_wrapped = product._underlying() is not None
    is_exercised = is_wrapped and Feature.EXERCISE in features_of(product)
    return isinstance(product, AbstractPathProduct) and not is_exercised


def scale_in(product: AbstractProduct, market: Market) -> Array:
    """`_scale`, in a market that may have several assets."""
    if not isinstance(market, Markets):
        return product._scale(market.spot)
    underlying, spots = product._underlying(), spots_of(market)
    return product._scale(spots.mean() if underlying is None else underlying.size(spots))


def contract_terms(product: AbstractProduct) -> Terms:
    """The terms of a product that a method has agreed to price from them."""
    return known(terms_of(product))
