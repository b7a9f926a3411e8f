"""Contracts whose levels are set on a later date."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.descriptions import is_builtin
from .._core.parameters import domains, parameter, parameters, replace
from .._core.types import Time
from .._core.warning import warn_caller
from .._market.curve import SAME_DATE
from .asian import Asian
from .base import AbstractPathProduct, Observation, terms_of, where_tree
from .dates import SAME_TIME, falls_on, is_finished
from .terms import Start, Terms
from .wrapper import AbstractWrapper


class ForwardStart(AbstractWrapper):
    """`product`, with its strike and barrier as fractions of the spot at `start`.

    The product's maturity and dates still count from today, and dates before `start` are ignored.
    So `ForwardStart(European(1.1, 2.0), 1.0)` pays max(S(2) - 1.1 S(1), 0). Amounts of cash, such
    as a rebate or a digital's 1, are not scaled.
    """

    start: Time = parameter(
        at_least=0, doc="When the levels are set, in years from today. No later than the maturity."
    )

    def __check_init__(self) -> None:
        if not isinstance(self.product, AbstractPathProduct):
            raise TypeError(
                f"ForwardStart needs a product that pays at maturity, got {self.product!r}"
            )
        if self.product._underlying() is not None:
            name = type(self.product).__name__
            raise TypeError(
                f"Put {name} outside ForwardStart, as in {name}(ForwardStart(...), ...)"
            )
        if not self.product.pays_cash and (names := _unlabelled_fields(type(self.product))):
            warn_caller(
                f"ForwardStart takes {type(self.product).__name__}'s {', '.join(names)} not to be "
                "cash, so whatever it pays grows with the spot at the start. Declare an amount of "
                "cash with parameter(cash=True), and anything else with cash=False."
            )

    def constraints(self) -> dict[str, Any]:
        conditions = {"start <= maturity (which counts from today)": self.start <= self.maturity}
        averaged = self.product.observations if isinstance(self.product, Asian) else None
        if averaged is not None and np.ndim(averaged) and not is_finished(averaged):
            text = "a date to average at or after start (dates count from today)"
            conditions[text] = averaged[..., -1] >= self.start - SAME_DATE
        return conditions

    @property
    def maturity(self) -> Array:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.product.maturity

    def _terms(self) -> Terms | None:
        inner = terms_of(self.product)
        if inner is None or inner.start is not None:
            return None
        return inner._replace(start=Start(self.start))

    def _terms_after(self, state: tuple["_Anchor", Any], time: Array, spot: Array) -> Terms | None:
        anchor, inner = state
        fixing = jnp.exp(anchor.log_spot[0])
        left = self.product._terms_after(inner, time, spot / fixing)
        wait = jnp.where(time >= self.start - SAME_TIME, 0.0, self.start - time)
        return None if left is None else left._replace(start=Start(wait, fixing))

    def dates(self) -> Array | None:
        return self.product.dates()

    def _resets(self) -> Array:
        return jnp.append(self.product._resets(), self.start)

    def init(self, today: Observation) -> tuple["_Anchor", Any]:
        anchor = _Anchor(today.time, today.log_spot, today.noise.total, today.noise.variance)
        return anchor, self.product.init(anchor.relative(today))

    def _is_settled(self, state: tuple["_Anchor", Any]) -> Any:
        return self.product._is_settled(state[1])

    def _paid(self, state: tuple["_Anchor", Any]) -> Array | None:
        anchor, paid = state[0], self.product._paid(state[1])
        return None if paid is None else jnp.where(anchor.time >= self.start - SAME_TIME, paid, 0.0)

    def _resume(self, state: tuple["_Anchor", Any], today: Observation) -> tuple["_Anchor", Any]:
        (past, inner), (new, _) = state, self.init(today)
        anchor = new._replace(time=past.time, log_spot=past.log_spot + jnp.zeros_like(new.log_spot))
        return anchor, self.product._resume(inner, anchor.relative(today))

    def update(self, state: tuple["_Anchor", Any], now: Observation) -> tuple["_Anchor", Any]:
        starting = falls_on(now.time, self.start[None])
        anchor, inner = where_tree(starting, self.init(now), state)
        due = self.product._is_due(now.time) & (starting | (now.time > self.start))
        return anchor, where_tree(due, self.product.update(inner, anchor.relative(now)), inner)

    def payoff(self, state: tuple["_Anchor", Any], final: Observation) -> Array:
        anchor, inner = state
        unit = 1.0 if self.product.pays_cash else jnp.exp(anchor.log_spot)
        cash = {name: x / unit for name, x, domain in parameters(self.product) if domain.cash}
        return unit * replace(self.product, cash).payoff(inner, anchor.relative(final))


def _unlabelled_fields(cls: type) -> list[str]:
    """The fields that a user's class adds, of which it is not known whether they are cash."""
    known_fields = {"maturity", "strike", "barrier"}
    for parent in cls.__mro__:
        if is_builtin(parent) and dataclasses.is_dataclass(parent):
            known_fields |= domains(parent).keys()
    fields = domains(cls).items()
    return [name for name, domain in fields if domain.cash is None and name not in known_fields]


class _Anchor(NamedTuple):
    """Where the paths were at the start."""

    time: Array
    log_spot: Array
    noise: Array
    variance: Array

    def relative(self, now: Observation) -> Observation:
        """The observation as if the paths had begun at the start, from a spot of 1."""
        noise, log_spot = now.noise, now.log_spot - self.log_spot
        noise = noise._replace(
            total=noise.total - self.noise,
            variance=noise.variance - self.variance,
            last_time=jnp.maximum(noise.last_time, self.time),
            gross=None,
        )
        if noise.bridge is not None:
            begun = now.time > self.time
            noise = noise._replace(
                last_log_spot=jnp.where(begun, noise.last_log_spot - self.log_spot, 0.0),
                last_variance=jnp.where(begun, noise.last_variance - self.variance, 0.0),
                bridge=jnp.where(begun, noise.bridge, 0.0),
            )
        return now._replace(spot=jnp.exp(log_spot), log_spot=log_spot, noise=noise)
