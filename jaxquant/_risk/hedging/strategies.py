"""What a hedging strategy sees, and the ones that have names."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..._core.derivatives import inputs_read
from ..._methods.marks import Marks

# As the option's vega falls below this share of the spot, its holding shrinks instead of exploding.
_LEAST_VEGA = 0.02


class HedgeView(NamedTuple):
    """What a hedging strategy knows at one time.

    All fields but the first two have an entry for each path. Only the Greeks that a strategy reads
    are computed. Those of the contract are for its holder, so `delta` shares hedge its seller.

    Attributes:
        time: The years since the contract was sold.
        time_left: The years to the contract's maturity.
        spot: The price of the asset.
        price: The model value of what the contract has still to pay.
        delta: The derivative of that value in the spot.
        gamma: Its second derivative in the spot.
        vega: Its derivative in the model's current volatility, per unit of volatility.
        minimum_variance_delta: Delta, plus the effect of the moves in the model's state that come
            with a small move in the spot.
        option_price: The price at which the hedging option trades.
        option_delta: The hedging option's delta, under the hedger's model.
        option_gamma: The hedging option's gamma, under the hedger's model.
        option_vega: The hedging option's vega, under the hedger's model.
        shares: The number of shares held before this trade.
        options: The number of hedging options held before this trade.
    """

    time: Array
    time_left: Array
    spot: Array
    price: Array
    delta: Array
    gamma: Array
    vega: Array
    minimum_variance_delta: Array
    option_price: Array
    option_delta: Array
    option_gamma: Array
    option_vega: Array
    shares: Array
    options: Array


Strategy: TypeAlias = Callable[[HedgeView], Any]


def _delta(view: HedgeView) -> Array:
    return view.delta


def _minimum_variance(view: HedgeView) -> Array:
    return view.minimum_variance_delta


def _delta_vega(view: HedgeView) -> tuple[Array, Array]:
    floor = jnp.minimum(_LEAST_VEGA * view.spot, jnp.abs(view.vega)) + 1e-15
    options = view.vega * view.option_vega / jnp.maximum(view.option_vega**2, floor**2)
    return view.delta - options * view.option_delta, options


_NAMED = {"delta": _delta, "delta_vega": _delta_vega, "minimum_variance": _minimum_variance}


def find_strategy(strategy: Any) -> Any:
    if callable(strategy):
        # A plain function may read a global that has changed, so each call gets a new one to trace.
        return strategy if isinstance(strategy, eqx.Module) else functools.partial(strategy)
    if not isinstance(strategy, str) or strategy not in _NAMED:
        raise ValueError(
            f"strategy must be {', '.join(map(repr, _NAMED))} or a function of a HedgeView, "
            f"got {strategy!r}"
        )
    return _NAMED[strategy]


def holdings(strategy: Strategy, view: HedgeView) -> tuple[Array, Array | None]:
    """The shares that a strategy wants on each path, and the options if it trades them."""
    try:
        wanted = strategy(view)
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise TypeError(
            "A strategy is compiled, so write it with jax.numpy, and with jnp.where in place of `if`"
        ) from error
    parts = wanted if isinstance(wanted, tuple) else (wanted,)
    allowed = (), (1,), view.spot.shape
    if len(parts) not in (1, 2) or any(x is None or jnp.shape(x) not in allowed for x in parts):
        raise ValueError(
            "A strategy must return the shares to hold on each path, or a tuple of the shares and "
            f"the options, but it returned {wanted!r}"
        )
    shares, *options = (jnp.broadcast_to(jnp.asarray(x, float), view.spot.shape) for x in parts)
    return shares, options[0] if options else None


class Needs(NamedTuple):
    """Which fields of `Marks` are needed of each instrument."""

    contract: frozenset[str]
    option: frozenset[str]


def find_needs(strategies: list[Strategy], paths: int) -> Needs:
    """Trace the strategies, to see which values they read and whether they trade the option."""
    scalar, by_path = (jax.ShapeDtypeStruct(s, jnp.result_type(float)) for s in ((), (paths,)))
    view = HedgeView._make([scalar, scalar] + [by_path] * (len(HedgeView._fields) - 2))
    trades_options = []

    def all_holdings(view: HedgeView) -> list[tuple[Array, Array | None]]:
        wanted = [holdings(each, view) for each in strategies]
        trades_options.extend(options is not None for _, options in wanted)
        return wanted

    (is_read,) = inputs_read(all_holdings, view)
    read = {name for name, flag in is_read._asdict().items() if flag}
    of_option = {name for name in Marks._fields if f"option_{name}" in read}
    if of_option or any(trades_options):
        of_option.add("price")
    return Needs(frozenset(read & set(Marks._fields) | {"price"}), frozenset(of_option))
