"""Early exercise together with barriers."""

from typing import Any

import equinox as eqx
from jax import Array

from .._core.parameters import parameter
from .._core.types import Cash, Level, Schedule
from .base import AbstractProduct, terms_of
from .dates import schedule_constraints
from .early_exercise import American, Bermudan
from .fields import observation_dates
from .terms import Corridor, Terms


class KnockOut(AbstractProduct):
    """An `American` or a `Bermudan` that ends once the price is at or beyond `lower` or `upper`.

    Give either level, or both with `lower` below `upper`. They are watched today and on
    `observations`. A touch comes before exercise on the same date, but an American may be exercised
    the instant before it.

    Example:
        >>> put = jq.KnockOut(jq.American(100, 1.0, is_call=False), upper=120, rebate=1.0)
        >>> put.product
        American(strike=100, maturity=1, is_call=False)
    """

    product: American | Bermudan = eqx.field(
        metadata={"doc": "The `American` or `Bermudan` that is knocked out."}
    )
    lower: Level = parameter(
        above=0, default=None, doc="The lower barrier, in the currency of the spot, or None."
    )
    upper: Level = parameter(
        above=0, default=None, doc="The upper barrier, in the currency of the spot, or None."
    )
    observations: Schedule = observation_dates("When the barriers are watched", default=None)
    rebate: Cash = parameter(
        at_least=0,
        default=0.0,
        cash=True,
        doc="The cash paid at the hit, unless the option was exercised before.",
    )

    def __check_init__(self) -> None:
        if not isinstance(self.product, American | Bermudan):
            raise TypeError(
                f"KnockOut needs an American or a Bermudan, got {self.product!r}. Without early "
                "exercise, use Barrier or DoubleBarrier."
            )
        if self.lower is None and self.upper is None:
            raise ValueError("KnockOut needs a barrier: give lower, upper or both")

    def constraints(self) -> dict[str, Any]:
        conditions = schedule_constraints(self.observations, self.maturity)
        if self.lower is not None and self.upper is not None:
            conditions["lower < upper"] = self.lower < self.upper
        return conditions

    @property
    def maturity(self) -> Array:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.product.maturity

    def _terms(self) -> Terms | None:
        if (terms := terms_of(self.product)) is None:
            return None
        corridor = Corridor(self.lower, self.upper, self.observations, False, self.rebate, "hit")
        return terms._replace(corridor=corridor)
