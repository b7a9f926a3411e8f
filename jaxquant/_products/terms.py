"""A contract in the terms that the pricing methods read.

A product's `Terms` say everything about its payoff. A method compares their `features` with those
that it knows, so it refuses a part that was added after it was written.
"""

import enum
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._core.parameters import Count
from .._core.types import Cash, Level, Real, Schedule, Time, Variance
from .._market.black import intrinsic
from .dates import schedule
from .underlying import Underlying


class Feature(enum.Flag):
    """What makes a contract more than a payoff of the final price, which has `NONE` of these."""

    NONE = 0
    EXERCISE = enum.auto()
    DATED_BARRIER = enum.auto()
    CONTINUOUS_BARRIER = enum.auto()
    SECOND_BARRIER = enum.auto()
    REBATE_AT_HIT = enum.auto()
    # Seen from between two dates of a barrier, where a spot beyond it is no touch.
    BETWEEN_DATES = enum.auto()
    AVERAGE = enum.auto()
    EXTREME = enum.auto()
    VARIANCE = enum.auto()
    # Together with `VARIANCE`: the contract pays on its square root.
    VOLATILITY = enum.auto()
    FORWARD_START = enum.auto()
    CASH_FLOWS = enum.auto()
    AUTOCALL = enum.auto()
    SEVERAL_ASSETS = enum.auto()
    # The product has no terms, and can only be followed along paths.
    UNDESCRIBED = enum.auto()


class Legs(NamedTuple):
    """The payoff cash + asset S + sum_j (capped_j min(S, K_j) + digital_j 1{S > K_j}).

    `strike`, `capped` and `digital` have j as their last axis, along which the strikes increase.
    `digital` is None if the payoff is continuous. `bounds` are the least and the most that it pays,
    past which rounding must not take its mean.
    """

    cash: Cash
    asset: Real
    strike: Level
    capped: Real
    digital: Real = None
    bounds: tuple[Array, Array] | None = None


class Vanilla(NamedTuple):
    """A call if `sign` is 1, and a put if it is -1."""

    strike: Level
    sign: Array

    def payoff(self, spot: Array) -> Array:
        return intrinsic(spot, self.strike, self.sign)

    def legs(self) -> Legs:
        call = self.sign > 0
        cash, asset = jnp.where(call, 0.0, self.strike), jnp.where(call, 1.0, 0.0)
        return Legs(cash, asset, self.strike[..., None], -1.0)


class Exercise(NamedTuple):
    """The vanilla may be exercised on these dates and at maturity, or if None at any time."""

    observations: Schedule

    @property
    def is_american(self) -> bool:
        return self.observations is None

    def dates(self, maturity: Time) -> Array:
        """Of one Bermudan. The last is the maturity, which a list of dates may then hold twice."""
        dates = jnp.asarray(schedule(self.observations, maturity))
        return dates if isinstance(self.observations, Count) else jnp.append(dates, maturity)


class Claims(NamedTuple):
    """One number for each of the four claims at maturity of which a barrier contract is made.

    The bond pays 1 and the vanilla its payoff. The surviving ones pay only if there was no touch.
    """

    bond: Real = 0.0
    vanilla: Real = 0.0
    surviving_bond: Real = 0.0
    surviving_vanilla: Real = 0.0


class Corridor(NamedTuple):
    """The vanilla starts, or ends, once the price is at or beyond a level: today or on a date.

    A level that is None is never touched. `rebate` is paid if the vanilla is not alive at
    maturity. `touched` says whether a contract under way has been touched already. If so, a rebate
    at the hit is in `Terms.paid`, and is not owed again.
    """

    lower: Level
    upper: Level
    observations: Schedule
    knocks_in: bool
    rebate: Cash
    rebate_at: Literal["maturity", "hit"] = "maturity"
    touched: Any = None

    @property
    def barrier(self) -> Array:
        """The level, if there is only one."""
        return self.lower if self.upper is None else self.upper

    @property
    def side(self) -> float:
        """1 if that level is the upper one, and -1 if it is the lower."""
        return -1.0 if self.upper is None else 1.0

    def is_clear(self, spot: Array) -> Array:
        """Whether the barriers are still untouched, once today's spot is counted."""
        inside = self.side * (self.barrier - spot) > 0
        if self.lower is not None and self.upper is not None:
            inside &= spot > self.lower
        return inside if self.touched is None else inside & ~self.touched

    def is_alive(self, spot: Array) -> Array:
        """The same, except that between two dates a spot beyond a barrier is no touch."""
        if self.observations is None or self.touched is None:
            return self.is_clear(spot)
        return ~self.touched

    def holdings(self) -> Claims:
        """In/out parity: how much of each claim the contract is."""
        if self.knocks_in:
            return Claims(0.0, 1.0, self.rebate, -1.0)
        return Claims(self.rebate, 0.0, -self.rebate, 1.0)

    def value(self, values: Claims) -> Array:
        """The contract's value or payoff, from those of the claims."""
        held = self.holdings()
        # Like claims are added first, since they may cancel exactly.
        cash = held.bond * values.bond + held.surviving_bond * values.surviving_bond
        whole = held.vanilla * values.vanilla if self.knocks_in else 0.0
        return cash + (whole + held.surviving_vanilla * values.surviving_vanilla)

    def error(self, errors: Claims) -> Array:
        """A bound on the error of `value`, from those of the claims."""
        return jnp.asarray(sum(abs(x) * e for x, e in zip(self.holdings(), errors, strict=True)))


class Autocall(NamedTuple):
    """A note on a notional of 1. The first three have the dates as their last axis.

    On each date a price at or above `coupon_levels` pays `coupon`, and with memory the coupons that
    were missed too. A price at or above `triggers` then pays 1 and ends the note. If it lasts to
    maturity it pays 1, or min(S/`reference`, 1) if it has been knocked in. A negative date has passed.

    Attributes:
        knock_in: A price below this knocks the note in: at maturity, or if there is a `watch`, also
            when that sees it. The watch is a corridor with this lower level and no rebate.
        missed: The number of coupons that memory holds today.
        is_called: Whether the note has ended already, or None.
    """

    dates: Array
    triggers: Level
    coupon_levels: Level
    coupon: Cash
    has_memory: bool
    reference: Level
    knock_in: Level
    watch: Corridor | None = None
    missed: Real = 0.0
    is_called: Any = None


class Average(NamedTuple):
    """A call or put on the average from `start`, or with no strike on the final price less it.

    `past` is the average so far, and `past_weight` its share of the whole. Both may be None.
    """

    strike: Level
    sign: Array
    observations: Schedule
    is_geometric: bool
    start: Time
    past: Level
    past_weight: Real


class Extreme(NamedTuple):
    """An option on the maximum (`side` 1) or minimum (-1), which is at least as far out as `past`.

    With no strike, the final price takes its place.
    """

    strike: Level
    side: Array
    observations: Schedule
    past: Level


class RealisedVariance(NamedTuple):
    """Pays on `fixed` plus `weight` times the annualised variance from now to maturity.

    It is a call or put on that by `sign`, or a swap if `sign` is None. With `is_volatility` it is a
    swap on the square root, and the strike is a volatility.
    """

    strike: Variance
    sign: Array | None
    observations: Schedule
    fixed: Variance
    weight: Real
    is_volatility: bool = False


class Start(NamedTuple):
    """Levels are fractions of the spot at `time`. Where that is 0, a `fixing` stands for the spot."""

    time: Time
    fixing: Level = None


class Terms(NamedTuple):
    """What a batch of contracts pays. A part that they do not have is None.

    Attributes:
        legs: The payoff of the final price.
        vanilla: The same, if it is one call or put. It is also what exercise pays.
        cash_flows: From today's spot, the terms of contracts that add up to this one. They lie
            along a new last axis, and each is paid at its own maturity.
        paid: Today's value of what a note, or a rebate at the hit, has paid already. It counts as
            part of the price, as it does along a path.
        underlying: How several assets make the one price that all the other parts are about.
    """

    maturity: Time
    legs: Legs | None = None
    vanilla: Vanilla | None = None
    exercise: Exercise | None = None
    corridor: Corridor | None = None
    average: Average | None = None
    extreme: Extreme | None = None
    variance: RealisedVariance | None = None
    start: Start | None = None
    cash_flows: "Callable[[Array], Terms] | None" = None
    autocall: Autocall | None = None
    paid: Cash = None
    pays_cash: bool = False
    underlying: Underlying | None = None

    @staticmethod
    def of_vanilla(strike: Level, sign: Array, maturity: Time) -> "Terms":
        vanilla = Vanilla(strike, sign)
        return Terms(maturity, vanilla.legs(), vanilla)

    @staticmethod
    def of_cash(amount: Cash, maturity: Time) -> "Terms":
        return Terms(maturity, Legs(amount, 0.0, jnp.zeros(1), 0.0))

    @staticmethod
    def on_fixed(level: Level, strike: Level, sign: Array, maturity: Time) -> "Terms":
        """A call or put on an average or an extreme that is already fixed at `level`.

        With no strike, it is one on the final price that is struck at `level`.
        """
        if strike is None:
            return Terms.of_vanilla(level, sign, maturity)
        return Terms.of_cash(intrinsic(level, strike, sign), maturity)

    @property
    def features(self) -> Feature:
        corridor = self.corridor
        present = {
            Feature.EXERCISE: self.exercise is not None,
            Feature.AVERAGE: self.average is not None,
            Feature.EXTREME: self.extreme is not None,
            Feature.VARIANCE: self.variance is not None,
            Feature.VOLATILITY: self.variance is not None and self.variance.is_volatility,
            Feature.FORWARD_START: self.start is not None,
            Feature.CASH_FLOWS: self.cash_flows is not None,
            Feature.AUTOCALL: self.autocall is not None,
            Feature.SEVERAL_ASSETS: self.underlying is not None,
        }
        if corridor is not None:
            is_dated = corridor.observations is not None
            present |= {
                Feature.DATED_BARRIER: is_dated,
                Feature.CONTINUOUS_BARRIER: not is_dated,
                Feature.SECOND_BARRIER: corridor.lower is not None and corridor.upper is not None,
                Feature.REBATE_AT_HIT: corridor.rebate_at == "hit",
                Feature.BETWEEN_DATES: is_dated and corridor.touched is not None,
            }
        return Feature(sum(feature.value for feature, has in present.items() if has))
