"""Calls and puts that the holder may exercise before maturity."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from .._core.parameters import Count, Real, parameter
from .base import AbstractProduct
from .fields import call_or_put, observation_dates, schedule, schedule_constraints


class Bermudan(AbstractProduct):
    """May be exercised on each observation date, and at maturity. Today counts only if it is listed."""

    strike: Real = parameter(at_least=0)
    maturity: Real = parameter(at_least=0)
    observations: Any = observation_dates()
    is_call: Real = call_or_put()

    def __check_init__(self) -> None:
        if self.observations is None:
            raise ValueError(
                "A Bermudan needs exercise dates. To exercise at any time, use American."
            )

    def constraints(self) -> dict[str, Any]:
        return schedule_constraints(self.observations, self.maturity)

    def _exercise_dates(self) -> Array:
        """For one contract. The last is the maturity, which a list of dates may then hold twice."""
        dates = jnp.asarray(schedule(self.observations, self.maturity))
        return dates if isinstance(self.observations, Count) else jnp.append(dates, self.maturity)


class American(AbstractProduct):
    """May be exercised at any time, today included."""

    strike: Real = parameter(at_least=0)
    maturity: Real = parameter(at_least=0)
    is_call: Real = call_or_put()
