"""A contract as a sum of claims, each of which takes one pass back over the grid."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._core.descriptions import known
from ..._core.types import Cash, Real, Time
from ..._market.curve import same_date
from ..._products.dates import schedule
from ..._products.terms import Autocall, Corridor, Exercise, Legs, Terms, Vanilla


class Claim(NamedTuple):
    """Pays `legs` at maturity, unless it is exercised, called, or knocked out before.

    Attributes:
        rebate: Paid when `corridor` is touched, or None for nothing. The corridor's own is not read.
        autocall: Its coupons are paid, and `principal` when it is called before maturity. Its
            knock-in is not read.
    """

    maturity: Time
    legs: Legs
    vanilla: Vanilla | None = None
    exercise: Exercise | None = None
    corridor: Corridor | None = None
    rebate: Cash = None
    autocall: Autocall | None = None
    principal: float = 0.0

    @staticmethod
    def of(terms: Terms) -> "Claim":
        """For a contract without a barrier or a call, which is a single claim."""
        return Claim(terms.maturity, known(terms.legs), terms.vanilla, terms.exercise)

    @property
    def has_memory(self) -> bool:
        """If so its values have two layers: with no coupon missed, and of 1 paid with the next."""
        return self.autocall is not None and self.autocall.has_memory


class Standing(NamedTuple):
    """What the path so far has made of a contract.

    Attributes:
        is_alive: Whether its barrier is untouched.
        cash: Today's value of what it has paid, or is paying now.
        is_open, missed: Whether a note has not been called, and the coupons that it has missed.
    """

    is_alive: Array
    cash: Array
    is_open: Array
    missed: Array

    @staticmethod
    def of(terms: Terms, spot: Array) -> "Standing":
        note, yes = terms.autocall, jnp.asarray(True)
        corridor = terms.corridor if note is None else note.watch
        is_alive = yes if corridor is None else corridor.is_alive(spot)
        cash = jnp.zeros(()) if terms.paid is None else jnp.asarray(terms.paid)
        if corridor is not None and corridor.rebate_at == "hit":
            is_new = ~is_alive if corridor.touched is None else ~is_alive & ~corridor.touched
            cash += jnp.where(is_new, corridor.rebate, 0.0)
        is_open = yes if note is None or note.is_called is None else ~jnp.asarray(note.is_called)
        return Standing(is_alive, cash, is_open, jnp.asarray(note.missed if note else 0.0, float))


def on_call_date(
    claim: Claim, values: Array, i: Array, cash: Real, below: Callable[[Array, Array], Array]
) -> Array:
    """The values just before date i of a note, where `cash` is the value of 1 paid then.

    `below(values, level)` is zero where the price is at or above the level.
    """
    note = known(claim.autocall)
    trigger, level = note.triggers[i], note.coupon_levels[i]
    held = values[0] if claim.has_memory else values
    sure = jnp.broadcast_to(cash, held.shape)
    earned = sure - below(sure, level)
    called = claim.principal * sure + below(held - claim.principal * sure, trigger)
    held = jnp.where(_is_final(note.dates[i], claim.maturity), held, called)
    if not claim.has_memory:
        return held + note.coupon * earned
    earned += below(values[1], level)
    return jnp.stack([held + note.coupon * earned, earned])


def combine(
    terms: Terms, value_of: Callable[[Claim], Array], standing: Standing, bond: Array
) -> Array:
    """The contract's value, from those of its claims and of 1 paid at maturity."""
    if terms.autocall is not None:
        return standing.cash + jnp.where(standing.is_open, _note(terms, value_of, standing), 0.0)
    if (corridor := terms.corridor) is None:
        return value_of(Claim.of(terms))
    legs = terms.legs or Legs(0.0, 0.0, jnp.ones(1), 0.0)
    plain = Claim.of(terms._replace(legs=legs))
    if corridor.rebate_at == "hit":
        surviving = value_of(plain._replace(corridor=corridor, rebate=corridor.rebate))
        return standing.cash + jnp.where(standing.is_alive, surviving, 0.0)
    held = corridor.holdings()
    cash, asset, capped = (held.surviving_vanilla * x for x in (legs.cash, legs.asset, legs.capped))
    legs = Legs(cash + held.surviving_bond, asset, legs.strike, capped)
    surviving = value_of(plain._replace(legs=legs, corridor=corridor))
    value = held.bond * bond + jnp.where(standing.is_alive, surviving, 0.0)
    return value + value_of(plain) if corridor.knocks_in and terms.legs is not None else value


def _is_final(dates: Array, maturity: Time) -> Array:
    return dates >= maturity - same_date(maturity)


def _redemption(note: Autocall, levels: Array, weights: Array) -> Legs:
    """A weighted sum of payoffs that are S/reference up to one of `levels`, and 1 above it."""
    share = weights / note.reference
    return Legs(0.0, 0.0, levels, share, weights - levels * share)


def _note(terms: Terms, value_of: Callable[[Claim], Array], standing: Standing) -> Array:
    """A note whose knock-in is watched is one that is knocked in, plus a put that a touch destroys.

    All that is decided at maturity goes into the legs. A trigger often ends at the knock-in, and the
    product of two averaged steps at one level would be accurate only to first order.
    """
    note, maturity = known(terms.autocall), terms.maturity
    trigger = jnp.where(_is_final(note.dates[-1], maturity), note.triggers[-1], jnp.inf)
    par = jnp.minimum(trigger, note.reference)
    protected, watch = jnp.minimum(note.knock_in, par), note.watch
    redeemed = _redemption(note, (protected if watch is None else par)[None], jnp.ones(1))
    value = value_of(Claim(maturity, redeemed, autocall=note, principal=1.0))
    if note.has_memory:
        value = value[0] + standing.missed * note.coupon * value[1]
    if watch is None:
        return value
    if (dates := schedule(watch.observations, maturity)) is not None:
        watch = watch._replace(observations=jnp.where(_is_final(dates, maturity), -1.0, dates))
    put = _redemption(note, jnp.stack([protected, par]), jnp.array([1.0, -1.0]))
    bare = note._replace(coupon=0.0, has_memory=False)
    protection = value_of(Claim(maturity, put, corridor=watch, autocall=bare))
    return value + jnp.where(standing.is_alive, protection, 0.0)
