"""Calls and puts that the holder may exercise before maturity."""

from typing import Any

from .._core.parameters import parameter
from .._core.types import CallOrPut, Level, Schedule, Time
from .base import AbstractProduct
from .dates import schedule_constraints
from .fields import call_or_put, observation_dates, sign_of
from .terms import Exercise, Terms


class Bermudan(AbstractProduct):
    """May be exercised on each observation date, and at maturity. Today counts only if it is listed."""

    strike: Level = parameter(at_least=0)
    maturity: Time = parameter(at_least=0)
    observations: Schedule = observation_dates()
    is_call: CallOrPut = call_or_put()

    def __check_init__(self) -> None:
        if self.observations is None:
            raise ValueError(
                "A Bermudan needs exercise dates. To exercise at any time, use American."
            )

    def constraints(self) -> dict[str, Any]:
        return schedule_constraints(self.observations, self.maturity)

    def _terms(self) -> Terms:
        terms = Terms.of_vanilla(self.strike, sign_of(self), self.maturity)
        return terms._replace(exercise=Exercise(self.observations))


class American(AbstractProduct):
    """May be exercised at any time, today included."""

    strike: Level = parameter(at_least=0)
    maturity: Time = parameter(at_least=0)
    is_call: CallOrPut = call_or_put()

    def _terms(self) -> Terms:
        terms = Terms.of_vanilla(self.strike, sign_of(self), self.maturity)
        return terms._replace(exercise=Exercise(None))
