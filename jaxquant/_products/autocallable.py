"""A note that ends early once the price is high enough."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.descriptions import known
from .._core.domain import Domain
from .._core.parameters import Count, declare, parameter, setting
from .._core.types import Cash, Level, Real, Schedule, Time
from .._market.curve import SAME_DATE
from .base import AbstractPathProduct, Observation, terms_of
from .dates import SAME_TIME, schedule, schedule_constraints
from .fields import check_flag, maturity_time, observation_dates, optional
from .note import Note, NoteState
from .terms import Autocall, Corridor, Terms

# A level is a fraction of the reference, so one above this was probably typed in percent.
_PERCENT = 5.0


class Autocallable(AbstractPathProduct):
    """A note on a notional of 1, which ends early once the price is high enough.

    Its levels are fractions of the price `reference`. On each date of `observations`, a price at or
    above `trigger` ends the note, and pays 1 and the coupons due. With the defaults, that is
    1 + i `coupon` on date i. If it is never called it pays 1 at maturity, or S/`reference` if S is
    then below `knock_in`.

    If `knock_in_observations` is not 1, a price at or below `knock_in` knocks the note in: today,
    on those dates or at maturity. If it is then never called, it pays min(S/`reference`, 1).

    Example:
        A three-year note with quarterly coupons above 70%, and a knock-in at 60% at maturity:

        >>> note = jq.Autocallable(
        ...     maturity=3.0, observations=12, trigger=1.0, coupon=0.02, knock_in=0.6,
        ...     reference=100, coupon_barrier=0.7,
        ... )
        >>> round(float(jq.price(jq.BlackScholes(0.2), note, jq.Market(100, 0.05))), 4)
        1.0095
    """

    maturity: Time = maturity_time(positive=True)
    observations: Schedule = observation_dates(
        doc="When the note may be called and pays coupons: a count of even dates up to maturity, "
        "or a list of increasing times after today, in years."
    )
    trigger: Real = parameter(
        above=0,
        percent_above=_PERCENT,
        doc="The level that calls the note on its first date: 1.0 is 100% of `reference`.",
    )
    coupon: Cash = parameter(
        at_least=0,
        percent_above=1,
        cash=True,
        doc="The coupon of one period, and not of a year: 0.02 is 2% of the notional.",
    )
    knock_in: Real = parameter(
        at_least=0,
        percent_above=_PERCENT,
        doc="The level below which the notional is at risk: 0.6 is 60% of `reference`.",
    )
    reference: Level = parameter(
        above=0, doc="The price of which the levels are fractions, usually the spot at issue."
    )
    coupon_barrier: Real = optional(
        percent_above=_PERCENT,
        doc="A price at or above this level pays the coupon on a date without ending the note. A "
        "note that is called always pays it. With None, only a call does.",
    )
    memory: bool = setting(
        default=True,
        kw_only=True,
        doc="Whether a coupon that is paid brings with it those that were missed.",
    )
    step_down: Real = declare(
        Domain(),
        default=0.0,
        kw_only=True,
        doc="How far the trigger falls from each date to the next, as a fraction of `reference`. "
        "If negative, it rises. The last trigger must be above 0.",
    )
    knock_in_observations: Schedule = observation_dates(
        default=1,
        kw_only=True,
        doc="When `knock_in` is watched: a count of even dates, a list of times in years, or None "
        "for every instant. The default of 1 looks only at maturity.",
    )
    missed_coupons: Real = declare(
        Domain(0, includes_lower=True),
        default=0.0,
        kw_only=True,
        doc="For a note under way, the number of coupons that memory holds.",
    )
    knocked_in: bool = setting(
        default=False, kw_only=True, doc="Whether a note under way has been knocked in already."
    )

    is_differentiable = True
    pays_cash = True
    _level_fields = "trigger", "knock_in", "reference", "coupon_barrier"

    def __check_init__(self) -> None:
        check_flag(self, "memory")
        check_flag(self, "knocked_in")

    def constraints(self) -> dict[str, Any]:
        if self.observations is None:
            raise ValueError(
                "An Autocallable needs dates on which it may be called: observations cannot be None"
            )
        is_count = isinstance(self.observations, Count)
        count = int(self.observations) if is_count else np.shape(self.observations)[-1]
        watch = schedule_constraints(self.knock_in_observations, self.maturity)
        conditions = schedule_constraints(self.observations, self.maturity) | {
            text.replace("observations", "knock_in_observations"): ok for text, ok in watch.items()
        }
        conditions["a last trigger above 0, after each step_down"] = (
            self.trigger > (count - 1) * self.step_down
        )
        if not is_count:
            conditions["observations after today"] = self.observations[..., 0] > SAME_DATE
        if not self.memory:
            conditions["missed_coupons = 0 without memory"] = self.missed_coupons == 0
        if self._is_watched:
            conditions["knock_in > 0 if it is watched or knocked in"] = self.knock_in > 0
        return conditions

    @property
    def _is_watched(self) -> bool:
        """Whether the knock-in depends on more than the final price."""
        dates = self.knock_in_observations
        return self.knocked_in or not (isinstance(dates, Count) and dates == 1)

    @property
    def _awaits_knock_in(self) -> bool:
        return self._is_watched and not self.knocked_in

    def _call_dates(self) -> Array:
        return jnp.asarray(schedule(self.observations, self.maturity[..., None]))

    def _terms(self) -> Terms:
        dates, reference = self._call_dates(), self.reference[..., None]
        fall = self.step_down[..., None] * jnp.arange(dates.shape[-1], dtype=dates.dtype)
        triggers = coupon_levels = (self.trigger[..., None] - fall) * reference
        if self.coupon_barrier is not None:
            barrier = self.coupon_barrier[..., None] * reference
            coupon_levels = jnp.minimum(barrier, triggers)
        knock_in, watch = self.knock_in * self.reference, None
        if self._is_watched:
            touched = jnp.asarray(True) if self.knocked_in else None
            watch = Corridor(knock_in, None, self.knock_in_observations, True, 0.0, touched=touched)
        coupons = coupon_levels, self.coupon, bool(self.memory)
        note = Autocall(dates, triggers, *coupons, self.reference, knock_in, watch)
        return Terms(self.maturity, autocall=note._replace(missed=self.missed_coupons))

    @property
    def _note(self) -> Note:
        return Note(known(self._terms().autocall), self.maturity)

    def _terms_after(self, state: NoteState, time: Array, spot: Array) -> Terms:
        note, status = self._note, state.status
        terms, watch = note.terms, note.terms.watch
        if watch is not None:
            dates = schedule(watch.observations, self.maturity)
            watch = watch._replace(
                observations=None if dates is None else dates - time,
                touched=note.is_knocked_in(state)[0],
            )
        ahead = terms.dates - time
        terms = terms._replace(
            # Today's date is in the state already, so it must be negative like the earlier ones.
            dates=jnp.where(ahead > SAME_TIME, ahead, ahead - 2 * SAME_TIME),
            watch=watch,
            missed=status.owed[0],
            is_called=status.alive[0] == 0,
        )
        return Terms(self.maturity, autocall=terms, paid=status.paid[0])

    def dates(self) -> Array | None:
        if self._awaits_knock_in:
            return schedule(self.knock_in_observations, self.maturity)
        return self._call_dates()

    def _resets(self) -> Array:
        return self._call_dates() if self._awaits_knock_in else jnp.zeros(0)

    def _distance_to_kink(self, spot: Array) -> Real:
        if not self._awaits_knock_in:
            return jnp.inf
        return jnp.abs(jnp.log(self.knock_in * self.reference / spot))

    def _next_jump(self, time: Real) -> Real:
        dates = self._call_dates()
        return jnp.where(dates > jnp.asarray(time)[..., None] + SAME_TIME, dates, jnp.inf).min(-1)

    def _paid(self, state: NoteState) -> Array:
        return state.status.paid

    def _is_settled(self, state: NoteState) -> Any:
        return terms_of(self) is not None and state.status.alive == 0

    def _resume(self, state: NoteState, today: Observation) -> NoteState:
        return self._note.resume(state, today)

    def init(self, today: Observation) -> NoteState:
        return self._note.init(today)

    def update(self, state: NoteState, now: Observation) -> NoteState:
        return self._note.update(state, now)

    def payoff(self, state: NoteState, final: Observation) -> Array:
        return self._note.payoff(state, final)
