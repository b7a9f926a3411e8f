"""Contracts that depend on whether the price touches a level."""

import abc
from typing import Any

import jax.numpy as jnp
from jax import Array

from .._core.descriptions import known
from .._core.parameters import AbstractVar, parameter, setting
from .._core.types import CallOrPut, Cash, Level, Schedule, Time
from .base import Observation, terms_of
from .fields import AbstractObserved, call_or_put, check_choice, observation_dates, sign_of
from .noise import FinalLaw, with_slope_of
from .terms import Claims, Corridor, Terms
from .touch import Touch, Watch


class AbstractTouch(AbstractObserved):
    """Watches for a touch of `barrier`, today or on an observation date."""

    barrier: AbstractVar[Level]
    direction: AbstractVar[str]

    is_differentiable = True

    def __check_init__(self) -> None:
        check_choice(self, "direction", "up", "down")

    @abc.abstractmethod
    def _terms(self) -> Terms: ...

    def _corridor(self, knocks_in: bool, rebate: Cash) -> Corridor:
        lower, upper = (None, self.barrier) if self.direction == "up" else (self.barrier, None)
        return Corridor(lower, upper, self.observations, knocks_in, rebate)

    @property
    def _touch(self) -> Touch:
        dates, side = self.dates(), 1.0 if self.direction == "up" else -1.0
        return Touch(self.barrier, side, None if dates is None else len(dates))

    def _terms_after(self, state: Watch, time: Array, spot: Array) -> Terms:
        terms, dates = self._terms(), self.dates()
        corridor = known(terms.corridor)._replace(
            observations=None if dates is None else dates - time,
            touched=self._touch.has_touched(state)[0],
        )
        return terms._replace(corridor=corridor)

    def _distance_to_kink(self, spot: Array) -> Array:
        return jnp.abs(jnp.log(self.barrier / spot))

    def _is_settled(self, state: Watch) -> Any:
        terms = terms_of(self)
        is_knock_out = terms is not None and not known(terms.corridor).knocks_in
        return is_knock_out and self._touch.has_touched(state)

    def _resume(self, state: Watch, today: Observation) -> Watch:
        return self._touch.resume(state, today)

    def init(self, today: Observation) -> Watch:
        return self._touch.init(today)

    def update(self, state: Watch, now: Observation) -> Watch:
        return self._touch.update(state, now)

    def payoff(self, state: Watch, final: Observation) -> Array:
        terms, touch = self._terms(), self._touch
        corridor, vanilla = known(terms.corridor), terms.vanilla
        survives = touch.survives(state, final, self.maturity)
        paid = 0.0 if vanilla is None else vanilla.payoff(final.spot)
        value = corridor.value(Claims(1.0, paid, survives, survives * paid))
        if final.noise.smoothing is None:
            return value

        def option(law: FinalLaw) -> Array:
            return jnp.zeros(()) if vanilla is None else law.vanilla(*vanilla)

        whole = option(FinalLaw.of(final.log_spot, final.noise))
        surviving = (touch.surviving_mean(state, final, f) for f in (FinalLaw.probability, option))
        integrated = corridor.value(Claims(1.0, whole, *surviving))
        return with_slope_of(value, integrated, final.noise.smoothing)


class Barrier(AbstractTouch):
    """A call or put that starts (`knock="in"`) or ends (`"out"`) when the barrier is touched.

    `direction` is `"up"` or `"down"`. If the option is not alive at maturity, `rebate` is paid then.
    """

    strike: Level = parameter(at_least=0)
    maturity: Time = parameter(at_least=0)
    barrier: Level = parameter(above=0)
    direction: str = setting()
    knock: str = setting()
    observations: Schedule = observation_dates()
    is_call: CallOrPut = call_or_put()
    rebate: Cash = parameter(default=0.0, cash=True)

    def __check_init__(self) -> None:
        check_choice(self, "knock", "in", "out")

    def _terms(self) -> Terms:
        terms = Terms.of_vanilla(self.strike, sign_of(self), self.maturity)
        return terms._replace(corridor=self._corridor(self.knock == "in", self.rebate))


class OneTouch(AbstractTouch):
    """Pays 1 at maturity if the barrier has been touched."""

    barrier: Level = parameter(above=0)
    maturity: Time = parameter(at_least=0)
    direction: str = setting()
    observations: Schedule = observation_dates()

    pays_cash = True

    def _terms(self) -> Terms:
        """A knock-out of nothing, with a rebate of 1."""
        return Terms(self.maturity, corridor=self._corridor(False, 1.0))
