"""Contracts that depend on whether the price touches a level."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._core.parameters import AbstractVar, Real, parameter, setting
from .._market.black import intrinsic
from .base import Observation, choose
from .fields import AbstractObserved, call_or_put, check_choice, observation_dates, sign_of
from .noise import FinalLaw, room_to_move, smooth_step, with_slope_of


class Watch(NamedTuple):
    """Log-prices times the barrier's side, so that a batch of barriers shares them.

    `extreme` leaves out `first`, the price at the start. `room` is kept only for derivatives.
    """

    start: Array
    first: Array
    extreme: Array
    room: Any


class AbstractTouch(AbstractObserved):
    """Watches for a touch of `barrier`, today or on an observation date."""

    barrier: AbstractVar[Real]
    direction: AbstractVar[str]

    is_differentiable = True

    def __check_init__(self) -> None:
        check_choice(self, "direction", "up", "down")

    @property
    def _side(self) -> float:
        return 1.0 if self.direction == "up" else -1.0

    def _room(self, spot: Array) -> Array:
        return jnp.abs(jnp.log(self.barrier / spot))

    def init(self, today: Observation) -> Watch:
        far = jnp.full_like(today.log_spot, 1e30)
        room = None if today.noise.smoothing is None else far
        return Watch(today.time, self._side * today.log_spot, -far, room)

    def update(self, state: Watch, now: Observation) -> Watch:
        extreme, room = (
            jnp.maximum(state.extreme, self._side * now.log_extreme(self._side)),
            state.room,
        )
        if room is not None:
            room = jnp.minimum(
                room, room_to_move(jnp.log(self.barrier), self._side, now.log_spot, now.noise)
            )
        return choose(now.time > state.start, state._replace(extreme=extreme, room=room), state)

    def _has_touched(self, state: Watch) -> Array:
        return jnp.maximum(state.first, state.extreme) >= self._side * jnp.log(self.barrier)

    def _is_settled(self, state: Watch) -> Array:
        return self._has_touched(state) & (getattr(self, "knock", "out") == "out")

    def _resume(self, state: Watch, today: Observation) -> Watch:
        # Between two dates the spot may lie past the barrier, and that is no touch.
        new, level = self.init(today), lax.stop_gradient(self._side * jnp.log(self.barrier))
        clear = jnp.minimum(lax.stop_gradient(new.first), level - 1e-5)
        return new._replace(first=jnp.where(self._has_touched(state), level + 1, clear))

    def _survives(self, state: Watch, final: Observation) -> Array:
        """1.0 on a path that never touched, differentiated by a kernel."""
        level = self._side * jnp.log(self.barrier)
        width = jnp.zeros(())
        if (smoothing := final.noise.smoothing) is not None:
            dates = self.dates()
            term = smoothing.width * jnp.sqrt(self.maturity - state.start)
            # The law of the extreme is not smooth at today's spot, but for the spread of one period.
            period = 0.0 if dates is None else term / len(dates) ** 0.5
            width = jnp.minimum(term, jnp.maximum((level - state.first) / 4.5, period))
        later = smooth_step(state.extreme < level, level - state.extreme, width)
        return jnp.where(state.first < level, later, 0.0)

    def _surviving_law(self, state: Watch, final: Observation) -> FinalLaw:
        law = FinalLaw.of(final.log_spot, final.noise)
        room = jnp.where(state.first < self._side * jnp.log(self.barrier), state.room, -1e30)
        return law.beyond(final.log_spot + self._side * room * law.deviation**2, -self._side)


class Barrier(AbstractTouch):
    """A call or put that starts (`knock="in"`) or ends (`"out"`) when the barrier is touched.

    `direction` is `"up"` or `"down"`. If the option is not alive at maturity, `rebate` is paid then.
    """

    strike: Real = parameter(at_least=0)
    maturity: Real = parameter(at_least=0)
    barrier: Real = parameter(above=0)
    direction: str = setting()
    knock: str = setting()
    observations: Any = observation_dates()
    is_call: Real = call_or_put()
    rebate: Real = parameter(default=0.0)

    _cash_fields = ("rebate",)

    def __check_init__(self) -> None:
        check_choice(self, "knock", "in", "out")

    def payoff(self, state: Watch, final: Observation) -> Array:
        def pay(survival: Array, vanilla: Array, surviving_vanilla: Array) -> Array:
            if self.knock == "out":
                return surviving_vanilla + (1 - survival) * self.rebate
            return vanilla - surviving_vanilla + survival * self.rebate

        terms = self.strike, sign_of(self)
        survives, vanilla = self._survives(state, final), intrinsic(final.spot, *terms)
        value = pay(survives, vanilla, survives * vanilla)
        if final.noise.smoothing is None:
            return value
        whole, law = FinalLaw.of(final.log_spot, final.noise), self._surviving_law(state, final)
        integrated = pay(law.probability(), whole.vanilla(*terms), law.vanilla(*terms))
        return with_slope_of(value, integrated, final.noise.smoothing)


class OneTouch(AbstractTouch):
    """Pays 1 at maturity if the barrier has been touched."""

    barrier: Real = parameter(above=0)
    maturity: Real = parameter(at_least=0)
    direction: str = setting()
    observations: Any = observation_dates()

    pays_cash = True

    def payoff(self, state: Watch, final: Observation) -> Array:
        value = 1 - self._survives(state, final)
        if final.noise.smoothing is None:
            return value
        integrated = 1 - self._surviving_law(state, final).probability()
        return with_slope_of(value, integrated, final.noise.smoothing)
