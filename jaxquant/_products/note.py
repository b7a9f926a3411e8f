"""Following an autocallable note along paths.

Each condition is a step that is differentiated by a kernel. The product of two such steps at one
level would have a biased derivative, and a coupon barrier, a trigger and a knock-in often coincide.
So every amount is written to be linear in the steps of any one date.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._core.backend import branch
from .._core.descriptions import known
from .._market.curve import same_date
from .base import Observation, where_tree
from .dates import falls_on, schedule
from .terms import Autocall
from .touch import Touch, Watch


class Status(NamedTuple):
    """A note after the date `index`, at `time`, or with an index of -1 before its first.

    Attributes:
        alive: 1.0 on a path that has not been called, and 0.0 on the others.
        owed: The number of coupons that memory holds, times `alive`.
        paid: What it has paid, at its value on the contract's first day.
    """

    index: Array
    time: Array
    alive: Array
    owed: Array
    paid: Array


class NoteState(NamedTuple):
    """The running state of a note.

    Attributes:
        start: The time from which it has been followed. Dates up to then are ignored.
        status: Where it stands after its latest date.
        before: Where it stood before that date.
        watch: The record of the knock-in, or None if none is awaited.
    """

    start: Array
    status: Status
    before: Status
    watch: Watch | None


class Note(NamedTuple):
    """One note, with the terms that it had on its first day."""

    terms: Autocall
    maturity: Array

    @property
    def _watch_dates(self) -> Array | None:
        return schedule(known(self.terms.watch).observations, self.maturity)

    @property
    def _touch(self) -> Touch:
        dates = self._watch_dates
        return Touch(self.terms.knock_in, -1.0, None if dates is None else len(dates))

    def init(self, today: Observation) -> NoteState:
        one, corridor, watch = jnp.ones_like(today.spot), self.terms.watch, None
        status = Status(jnp.full((), -1, int), today.time, one, self.terms.missed * one, 0 * one)
        if corridor is not None and corridor.touched is None:
            watch = self._touch.init(today)._replace(shift=None)
        return NoteState(today.time, status, status, watch)

    def resume(self, state: NoteState, today: Observation) -> NoteState:
        new = self.init(today)
        status, before = (
            jax.tree.map(lambda x, like: jnp.broadcast_to(x, like.shape), each, new.status)
            for each in (state.status, state.before)
        )
        watch = state.watch and self._touch.resume(state.watch, today)._replace(shift=None)
        return NoteState(today.time, status._replace(time=today.time), before, watch)

    def is_knocked_in(self, state: NoteState) -> Array:
        if state.watch is None:
            return jnp.full(state.status.alive.shape, self.terms.watch is not None)
        return self._touch.has_touched(state.watch)

    def update(self, state: NoteState, now: Observation) -> NoteState:
        if state.watch is not None:
            dates = self._watch_dates
            is_watched = jnp.asarray(True) if dates is None else falls_on(now.time, dates)
            watch = where_tree(is_watched, self._touch.update(state.watch, now), state.watch)
            state = state._replace(watch=watch)
        gaps = jnp.abs(self.terms.dates - now.time)
        index = jnp.argmin(gaps)
        # The time of a step is a sum of many lengths, each of them rounded.
        slack = jnp.maximum(same_date(now.time), 500 * jnp.finfo(gaps.dtype).eps * now.time)
        is_date = (gaps.min() <= slack) & (now.time > state.start + slack)

        def observe() -> tuple[Status, Status]:
            # On an ex-date a continuous watch looks twice, and the price after the drop counts.
            before = where_tree(index == state.status.index, state.before, state.status)
            return self._after(before, index, now), before

        status, before = branch(is_date, observe, lambda: (state.status, state.before))
        return state._replace(status=status, before=before)

    def _after(self, status: Status, index: Array, now: Observation) -> Status:
        """The status after the date `index`, from the one before it."""
        terms = self.terms
        # A kernel must be narrow against the moves both before this date and up to the next.
        following = jnp.diff(terms.dates, append=self.maturity)[index]
        period = now.time - status.time
        period = jnp.where(following > same_date(now.time), jnp.minimum(period, following), period)
        now = _with_kernel_since(now, now.time - period)
        is_called, earns = now.above(terms.triggers[index]), now.above(terms.coupon_levels[index])
        due = status.alive + status.owed
        cash = is_called * status.alive + earns * due * terms.coupon
        owed = (1 - earns) * due if terms.has_memory else status.owed
        alive, paid = (1 - is_called) * status.alive, status.paid + cash * now.discount
        return Status(index, now.time, alive, owed, paid)

    def payoff(self, state: NoteState, final: Observation) -> Array:
        terms, status = self.terms, state.status
        is_last = status.index == terms.dates.size - 1
        ends_on_date = is_last & (terms.dates[-1] >= self.maturity - same_date(self.maturity))
        # The loss is that of notes that reach maturity and are not called even then.
        last = where_tree(ends_on_date, state.before, status)
        final = _with_kernel_since(final, last.time)
        trigger, level = terms.triggers[-1], terms.knock_in
        # A last trigger at or below the knock-in decides alone: a note that is not called loses.
        trigger_decides = ends_on_date & (trigger <= level)
        if terms.watch is None:
            loses = 1 - final.above(jnp.where(trigger_decides, trigger, level))
        else:
            final = self._narrowed_to_trigger(
                final, jnp.where(ends_on_date & ~trigger_decides, trigger, jnp.inf)
            )
            not_called = jnp.where(ends_on_date, 1 - final.above(trigger), 1.0)
            loses = not_called * jnp.where(trigger_decides, 1.0, self._knocked_in(state, final))
        shortfall = jnp.maximum(1 - final.spot / terms.reference, 0.0)
        return status.paid / final.discount + status.alive - last.alive * loses * shortfall

    def _narrowed_to_trigger(self, final: Observation, trigger: Array) -> Observation:
        """With kernels that do not reach from the knock-in to a trigger just above it."""
        if (smoothing := final.noise.smoothing) is None:
            return final
        reach = 3 * smoothing.width * jnp.sqrt(self.maturity)
        gap = jnp.log(jnp.minimum(trigger, 1e3 * self.terms.knock_in) / self.terms.knock_in)
        return final._narrowed(gap / jnp.maximum(reach, 1e-8))

    def _knocked_in(self, state: NoteState, final: Observation) -> Array:
        if (watch := state.watch) is None:
            return jnp.ones(())
        # The final price counts, whether or not the watch has a date then.
        watch = watch if self._watch_dates is None else self._touch.update(watch, final)
        return 1 - self._touch.survives(watch, final, self.maturity)


def _with_kernel_since(now: Observation, time: Array) -> Observation:
    """The observation with the kernel of a move since `time`."""
    return now._replace(noise=now.noise._replace(last_time=time))
