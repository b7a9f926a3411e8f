"""Spot, curves and cash dividends."""

import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.conversion import as_float
from .._core.host import on_host
from .._core.parameters import AbstractChecked, parameter, parameters, replace, several
from .._core.types import Level, Rate, Real
from .curve import Curve, accumulate, roll_forward
from .dividends import Dividends, dividends_field

_SHAPES = {
    "rate": "one number or one Curve(times, zero_rates)",
    "dividend": "one number or one Curve(times, zero_rates)",
    "cash_dividends": "one list of times and one of amounts",
}


class Market(AbstractChecked):
    """The spot price, the interest rate, the dividend yield and any cash dividends.

    The spot must be above the present value of any escrowed dividends.

    Example:
        >>> market = jq.Market(spot=100, rate=0.05, dividend=0.02)
        >>> round(float(market.forward(1.0)), 4)
        103.0455
    """

    spot: Level = parameter(
        above=0,
        doc="The asset's price today. An array of spots broadcasts with the fields of the product.",
    )
    rate: Rate | Curve = parameter(
        default=0.0,
        percent_above=0.5,
        doc="The interest rate, continuously compounded: 0.05 is 5%. One number, or a `Curve`.",
    )
    dividend: Rate | Curve = parameter(
        default=0.0,
        percent_above=0.5,
        doc="The dividend yield, continuously compounded: one number, or a `Curve`. Beside "
        "`cash_dividends` it is a further yield or a borrow rate.",
    )
    cash_dividends: Dividends | None = dividends_field(
        doc="`Dividends` of known amounts on known dates, or None."
    )

    def __check_init__(self) -> None:
        if any(isinstance(x, Dividends) for x in (self.rate, self.dividend)):
            raise TypeError("Give Dividends by keyword: Market(spot, rate, cash_dividends=...)")

    def constraints(self) -> dict[str, Any]:
        if not has_escrow(self) or _misshapen(self):
            return {}
        return {"a spot above the present value of its escrowed dividends": risky(self).spot > 0}

    def discount(self, t: Real) -> Array:
        """The value today of 1 paid at `t`.

        Args:
            t: A time in years, or an array of them.
        """
        return jnp.exp(-accrued(self.rate, as_float(t, "t")))

    def forward(self, t: Real) -> Array:
        """The forward price for delivery at `t`, after any dividend that goes ex then.

        Under the `"spot"` convention it takes each dividend to be paid in full, even by a share
        that is worth less.

        Args:
            t: A time in years, or an array of them that broadcasts with the spot.
        """
        spot, growth = jnp.broadcast_arrays(self.spot, jnp.exp(carry(self, t)))
        if (cash := self.cash_dividends) is None:
            return spot * growth
        t = jnp.broadcast_to(as_float(t, "t"), spot.shape)
        if cash._is_escrowed:
            return (spot - escrow(self, jnp.zeros(()))) * growth + escrow(self, t)
        paid = cash._total(cash._is_paid(t), jnp.exp(-carry(self, cash.times)))
        return jnp.maximum(spot - paid, 0.0) * growth


class Markets(Market):
    """The list of markets that a user gives for several assets.

    Its own `rate` is the one that they share, and its own `spot` is 1 and moves nothing. Read the assets
    through `assets_of`.
    """

    assets: tuple[Market, ...] = several(default=())

    @staticmethod
    def of(assets: tuple[Market, ...]) -> "Markets":
        # The rate has been checked already, and must not be warned about twice.
        blank = Markets(1.0, assets=(Market(1.0),))
        return replace(blank, {"rate": assets[0].rate, "assets": assets})

    @staticmethod
    def same_rate(first: Market, second: Market) -> Any:
        ours, theirs = (jax.tree.leaves(on_host(x.rate)) for x in (first, second))
        if [np.shape(x) for x in ours] != [np.shape(x) for x in theirs]:
            return False
        gaps = ((abs(x - y) <= 1e-12).all() for x, y in zip(ours, theirs, strict=True))
        return functools.reduce(operator.and_, gaps)

    def constraints(self) -> dict[str, Any]:
        return {
            f"the rate of markets[{i}]": self.same_rate(self, x) for i, x in enumerate(self.assets)
        }


def assets_of(market: Market) -> tuple[Market, ...]:
    """The market of each asset, of which there may be only the one."""
    if not isinstance(market, Markets):
        return (market,)
    return tuple(replace(asset, {"rate": market.rate}) for asset in market.assets)


def spots_of(market: Market) -> Array:
    """The spot, or those of several assets as a vector."""
    return (
        jnp.stack([x.spot for x in market.assets]) if isinstance(market, Markets) else market.spot
    )


def has_cash(market: Market) -> bool:
    assets = market.assets if isinstance(market, Markets) else (market,)
    return any(asset.cash_dividends is not None for asset in assets)


def accrued(rate: Array | Curve, t: Array) -> Array:
    """The integral of the short rate from 0 to `t`."""
    return accumulate(rate.times, rate.zero_rates, t) if isinstance(rate, Curve) else rate * t


def carry(market: Market, t: Real) -> Array:
    """The logarithm of the forward over the spot, were there no cash dividends."""
    t = as_float(t, "t")
    return accrued(market.rate, t) - accrued(market.dividend, t)


def has_escrow(market: Market) -> bool:
    return market.cash_dividends is not None and market.cash_dividends._is_escrowed


def has_drops(market: Market) -> bool:
    """Whether there are cash dividends under the `"spot"` convention."""
    return market.cash_dividends is not None and not market.cash_dividends._is_escrowed


def escrow(market: Market, t: Array, paid_by: Array | None = None) -> Array:
    """The value at `t` of the escrowed dividends that go ex after `paid_by`, which is by default `t`."""
    if (cash := market.cash_dividends) is None or not cash._is_escrowed:
        return jnp.zeros(())
    ahead = ~cash._is_paid(t if paid_by is None else paid_by)
    today = cash._total(ahead, jnp.exp(-accrued(market.rate, cash.times)))
    return today * jnp.exp(accrued(market.rate, t))


def risky(market: Market) -> Market:
    """The market of what the model drives, the spot less any escrow, between ex-dates."""
    if market.cash_dividends is None:
        return market
    spot = market.spot - escrow(market, jnp.zeros(()))
    return replace(market, {"spot": spot, "cash_dividends": None})


def cash_earned(market: Market, start: Array, end: Array) -> Array:
    """What a share held from `start` has earned at `end`, besides the yield on its price then."""
    if (cash := market.cash_dividends) is None:
        return jnp.zeros_like(end)
    if cash._is_escrowed:
        extra = accrued(market.dividend, end) - accrued(market.dividend, start)
        return escrow(market, end, start) - escrow(market, end) * jnp.exp(extra)
    paid = cash._between(start, end, jnp.exp(-carry(market, cash.times)))
    return paid * jnp.exp(accrued(market.rate, end) - accrued(market.dividend, start))


def ex_dates(market: Market) -> Array:
    return jnp.zeros(0) if market.cash_dividends is None else market.cash_dividends.times


def _curves(market: Market) -> dict[str, Curve]:
    """Whichever of the rate and the dividend yield are curves, by their names."""
    rates = {"rate": market.rate, "dividend": market.dividend}
    return {name: rate for name, rate in rates.items() if isinstance(rate, Curve)}


def knots_of(market: Market) -> Array:
    """The times at which a forward rate or yield may jump, in no order."""
    return jnp.concatenate([jnp.zeros(0), *(curve.times for curve in _curves(market).values())])


def rate_jumps(market: Market) -> Array:
    """The size of the step in the forward rate or yield at each of `knots_of`."""
    jumps = [jnp.zeros(0)]
    for curve in _curves(market).values():
        totals = curve.times * curve.zero_rates
        forwards = jnp.diff(totals, prepend=0.0) / jnp.diff(curve.times, prepend=0.0)
        jumps.append(jnp.abs(jnp.diff(forwards, append=curve.zero_rates[-1:])))
    return jnp.concatenate(jumps)


def nearer(market: Market, elapsed: Array) -> Market:
    """The market with its ex-dates nearer by `elapsed`, as all of a contract's dates are for theta."""
    if isinstance(market, Markets):
        return replace(market, {"assets": tuple(nearer(x, elapsed) for x in market.assets)})
    if market.cash_dividends is None:
        return market
    return replace(market, {"cash_dividends.times": market.cash_dividends.times - elapsed})


def shift_market(market: Market, spot: Real, rate: Real = 0.0, dividend: Real = 0.0) -> Market:
    """The market with its spot moved, and each of its curves moved in parallel.

    For several assets, `spot` and `dividend` may have an entry for each.
    """
    if isinstance(market, Markets):
        rows = (jnp.broadcast_to(x, len(market.assets)) for x in (spot, dividend))
        assets = tuple(
            shift_market(x, a, rate, b) for x, a, b in zip(market.assets, *rows, strict=True)
        )
        return replace(
            market, {"assets": assets, "rate": shift_market(assets_of(market)[0], 0.0, rate).rate}
        )
    shifts = {"spot": spot, "rate": rate, "dividend": dividend}
    return replace(
        market,
        {
            name: value + shifts[name.partition(".")[0]]
            for name, value, _ in parameters(market)
            if not name.endswith((".times", ".amounts"))
        },
    )


def market_at(market: Market, t: Array) -> Market:
    """The market whose curves are the forward curves from `t`, with the dividends still to come."""
    cash = market.cash_dividends
    fields: dict[str, Any] = {} if cash is None else {"cash_dividends": cash._seen_from(t)}
    for name, curve in _curves(market).items():
        rolled = roll_forward(curve.times, curve.zero_rates, t)
        fields[f"{name}.times"], fields[f"{name}.zero_rates"] = rolled
    return replace(market, fields)


def _misshapen(market: Market) -> str | None:
    for name, value, _ in parameters(market):
        field, _, part = name.partition(".")
        if field in _SHAPES and jnp.ndim(value) != bool(part):
            return f"Market.{field} has shape {jnp.shape(value)}, but must be {_SHAPES[field]}"
    return None


def check_curves(market: Market) -> None:
    if fault := _misshapen(market):
        raise ValueError(f"{fault}. To price in many markets, use jax.vmap.")


def curve_among(market: Market) -> str | None:
    """The name of the first of the rate and the dividend that is a `Curve`, if either is."""
    return next(iter(_curves(market)), None)
