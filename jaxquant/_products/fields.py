"""Fields that several products share."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.conversion import date_hint, is_traced
from .._core.domain import Domain
from .._core.parameters import AbstractVar, Count, declare, parameter, setting
from .._core.types import Schedule
from .._market.curve import SAME_DATE
from .base import AbstractPathProduct, Observation
from .dates import is_finished, schedule, schedule_constraints


def strike_price() -> Any:
    return parameter(at_least=0, doc="The strike, in the currency of the spot.")


def maturity_time(*, positive: bool = False, doc: str = "The expiry, in years from today.") -> Any:
    return parameter(above=0, doc=doc) if positive else parameter(at_least=0, doc=doc)


def barrier_level(what: str = "The barrier") -> Any:
    return parameter(above=0, doc=f"{what}, in the currency of the spot.")


def barrier_side() -> Any:
    return setting('`"up"` for a barrier that is touched from below, or `"down"` from above.')


def knock_kind() -> Any:
    return setting('`"in"` if a touch starts the option, or `"out"` if a touch ends it.')


def _to_sign(is_call: Any) -> Any:
    if is_traced(is_call):
        return jnp.where(jnp.asarray(is_call) > 0, 1.0, -1.0)
    flags = np.asarray(is_call)
    if not all(flag in (-1, 0, 1) for flag in set(flags.ravel().tolist())):
        raise ValueError(f"is_call must be True or False, or an array of them, got {is_call!r}")
    return np.where(flags > 0, 1.0, -1.0)


def call_or_put() -> Any:
    """`is_call`, stored as 1.0 or -1.0 because `jax.grad` refuses boolean leaves."""
    doc = "True for a call and False for a put, or an array of them. It is stored as 1 or -1."
    return declare(Domain(-1, 1, True, True), _to_sign, doc, default=True)


def sign_of(product: Any) -> Array:
    """1 for a call and -1 for a put, with no derivative."""
    return jnp.where(product.is_call > 0, 1.0, -1.0)


def _to_observations(value: Any) -> Any:
    if value is None or is_traced(value) or np.ndim(value) > 0:
        return value
    if np.asarray(value).dtype.kind not in "iu" or value < 1:
        raise ValueError(
            "observations must be a positive whole number of dates, a list of dates, or None "
            f"for continuous monitoring, got {value!r}{date_hint(value)}"
        )
    return Count(value)


def observation_dates(
    what: str = "",
    *,
    continuous: bool = True,
    may_be_empty: bool = False,
    doc: str = "",
    **options: Any,
) -> Any:
    """A schedule, whose meaning is `doc`, or else `what` followed by the forms that it may take.

    `continuous` says whether to list None among them. It is the product that refuses None.
    """
    count, times = "a count of even dates up to maturity", "a list of increasing times in years"
    forms = f"{count}, {times}, or None for every instant" if continuous else f"{count}, or {times}"
    domain = Domain(0, includes_lower=True, vector=True, optional=True, may_be_empty=may_be_empty)
    return declare(domain, _to_observations, doc or f"{what}: {forms}.", **options)


def optional(
    *, positive: bool = False, lower: float = 0.0, percent_above: float | None = None, doc: str
) -> Any:
    """A finite float that is given by keyword, or left out."""
    closed = not positive and lower > -math.inf
    domain = Domain(lower, includes_lower=closed, percent_above=percent_above, optional=True)
    return declare(domain, doc=doc, default=None, kw_only=True)


def period_opening() -> Any:
    """`last_fixing`, which `open_period` reads."""
    doc = "For a contract under way, the price at which the current period opened."
    return optional(positive=True, doc=doc)


def past_share(doc: str) -> Any:
    """The share of a mean that is already fixed."""
    return declare(Domain(0, 1, True, True, optional=True), doc=doc, default=None, kw_only=True)


def check_together(product: Any, first: str, second: str) -> None:
    if (getattr(product, first) is None) != (getattr(product, second) is None):
        raise ValueError(f"{type(product).__name__} needs both {first} and {second}, or neither")


def check_past(product: Any, name: str) -> None:
    """An empty list of dates is a mistake, unless the field `name` says what they fixed."""
    if is_finished(product.observations) and getattr(product, name) is None:
        raise ValueError(
            f"{type(product).__name__}.observations must be a list of numbers that is not empty. "
            f"If all the dates have passed, give {name} too."
        )


def open_period(today: Observation, last_fixing: Array | None) -> tuple[Array, Array]:
    """The log-price at which the first period opened, and a time after which a date closes it."""
    if last_fixing is None:
        return today.log_spot, today.time
    return jnp.full_like(today.log_spot, jnp.log(last_fixing)), today.time - 1


def window_length(begun: Array, final: Observation, whole: Array) -> Array:
    """The length of a window from `begun` to maturity, which is `whole` if it is open today.

    Theta brings both ends of a later window nearer, which leaves its length alone. Of an open window
    it moves only the end, but the contract still divides by the length that it was written with.
    """
    return jnp.where(begun > SAME_DATE, final.time - begun, whole)


def check_choice(product: Any, name: str, *choices: str) -> None:
    value = getattr(product, name)
    if not isinstance(value, str) or value not in choices:
        allowed = " or ".join(map(repr, choices))
        raise ValueError(f"{type(product).__name__}.{name} must be {allowed}, got {value!r}")


def check_flag(product: Any, name: str) -> None:
    value = getattr(product, name)
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{type(product).__name__}.{name} must be True or False, got {value!r}")


class AbstractObserved(AbstractPathProduct):
    """A product with an `observations` field: a count of even dates, the dates, or None."""

    observations: AbstractVar[Schedule]

    def dates(self) -> Array | None:
        return schedule(self.observations, self.maturity)

    def constraints(self) -> dict[str, Any]:
        return schedule_constraints(self.observations, self.maturity)
