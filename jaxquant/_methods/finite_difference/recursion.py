"""Stepping one contract back from maturity, through its dates and the market's."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._core.descriptions import known
from ..._market.curve import SAME_DATE
from ..._market.market import Market, carry, ex_dates, has_drops, knots_of
from ..._models.dynamics import Dynamics
from ..._products.dates import falls_on, schedule
from ..._products.terms import Corridor, Legs, Terms
from ..timeline import Timeline
from .axis import cut, kink, larger, step
from .equation import Equation
from .stepping import Constrained, Held, Split


class Grid(NamedTuple):
    """The cells along the price and the variance, and the steps, which are `fineness` times `steps`."""

    cells: tuple[int, int]
    steps: int
    fineness: int


class Recursion(NamedTuple):
    """A claim on `legs`, which `terms` may let its holder exercise or a barrier destroy."""

    equation: Equation
    timeline: Timeline
    steps: Array
    terms: Terms
    dates: Array | None

    @staticmethod
    def of(
        dynamics: Dynamics,
        terms: Terms,
        market: Market,
        elapsed: Array,
        grid: Grid,
        stops: Any = (),
    ) -> "Recursion":
        """The market is that after the time has elapsed. The periods also end at `stops`."""
        part = terms.exercise or terms.corridor
        maturity = jnp.where(terms.maturity > SAME_DATE, terms.maturity - elapsed, 1.0)
        dates = jnp.zeros(0) if part is None else schedule(part.observations, terms.maturity)
        dates = None if dates is None else jnp.where(dates > SAME_DATE, dates - elapsed, -1.0)
        knots = [knots_of(market), *([dynamics.lognormal.knots] if dynamics.lognormal else [])]
        own = jnp.zeros(0) if dates is None else dates
        timeline = Timeline.through(maturity, own, ex_dates(market), *knots, *stops)
        walls = terms.corridor if dates is None else None
        equation = Equation.of(dynamics, market, timeline, walls, grid.cells)
        starts, ends, _ = timeline
        shares = (ends - starts) / maturity
        if dynamics.lognormal is not None:
            variance = dynamics.lognormal.variance
            shares = jnp.fmax(shares, (variance(ends) - variance(starts)) / variance(maturity))
        if terms.exercise is not None and dates is None:
            # A steep step in a curve sweeps the exercise boundary across many nodes.
            sweep = jnp.abs(carry(market, ends) - carry(market, starts)) / equation.axis.width
            shares = jnp.fmax(shares, 2 * sweep)
        steps = jnp.ceil(grid.steps * jnp.sqrt(lax.stop_gradient(shares)) - 1e-6)
        steps = jnp.clip(jnp.nan_to_num(steps), 1, grid.steps).astype(int) * grid.fineness
        return Recursion(equation, timeline, steps, terms, dates)

    @property
    def market(self) -> Market:
        return self.equation.frame.market

    @property
    def is_american(self) -> bool:
        return self.terms.exercise is not None and self.dates is None

    def exercise(self, t: Array, since: Array) -> Array:
        """Negative out of the money, so that its kink is where it meets the value of waiting."""
        strike, sign = known(self.terms.vanilla)
        return self.market.discount(t) * sign * (self.equation.prices(t, since) - strike)

    def payoff(self, legs: Legs) -> Array:
        equation, end = self.equation, self.timeline.ends[-1]
        prices, scale = equation.prices(end, end), equation.frame.at(end, end)[1]
        strike = equation.node_of(legs.strike, end, end)
        offsets = equation.axis.offsets(strike)
        capped = jnp.where(offsets > 0, legs.strike[:, None], prices)
        capped -= scale * equation.axis.cell(strike)[:, None] * kink(offsets)
        parts = jnp.asarray(legs.capped)[..., None] * capped
        if legs.digital is not None:
            parts += jnp.asarray(legs.digital)[..., None] * step(offsets)
        value = self.market.discount(end) * (legs.cash + legs.asset * prices + parts.sum(0))
        return jnp.broadcast_to(value, equation.shape)

    def _walls(self) -> list[tuple[Array, float]]:
        corridor: Corridor = known(self.terms.corridor)
        return [x for x in ((corridor.lower, -1.0), (corridor.upper, 1.0)) if x[0] is not None]

    def _knock(self, values: Array, t: Array, since: Array, drop: Array | float) -> Array:
        """Zero where the price, less a drop that is about to come, is beyond a barrier."""
        for level, side in self._walls():
            node = self.equation.node_of(level + drop, t, since)
            values = cut(values, self.equation.axis.offsets(node), side)
        return values

    def _seal(self, values: Array) -> Array:
        """The ends of a grid that lie on a barrier are worth nothing."""
        if self.equation.frame.is_still:
            for _, side in self._walls():
                values = values.at[:, 0 if side < 0 else -1].set(0.0)
        return values

    def observe(self, values: Array, t: Array) -> Array:
        """What the contract does on a date, which is after any drop."""
        if self.dates is None or not self.dates.size:
            return values
        is_due = falls_on(t, self.dates)
        if self.terms.exercise is None:
            return jnp.where(is_due, self._knock(values, t, t, 0.0), values)
        is_due &= t < self.timeline.ends[-1]
        return jnp.where(is_due, larger(values, self.exercise(t, t)), values)

    def amount(self, t: Array, since: Array) -> Array:
        cash = self.market.cash_dividends
        return jnp.zeros(()) if cash is None else cash._between(since, t)

    def before_drop(self, values: Array, t: Array, since: Array) -> Array:
        """The value of holding through any dividend at `t`, on the nodes of the period before."""
        equation, cash = self.equation, self.market.cash_dividends
        if cash is None or not (equation.frame.is_still or has_drops(self.market)):
            return values
        drop = self.amount(t, since)
        after = equation.prices(t, since) - drop
        moved = equation.axis.interpolate(
            values, equation.node_of(jnp.maximum(after, 0.0), t, t), 4
        )
        if equation.frame.is_still and (lower := known(self.terms.corridor).lower) is not None:
            moved = cut(
                moved, equation.axis.offsets(equation.node_of(lower + drop, t, since)), -1.0
            )
        return jnp.where((cash._is_paid(t) & ~cash._is_paid(since)).any(), moved, values)

    def times(self, i: Array, j: Array) -> tuple[Array, Array]:
        """The start and the end of step j back through period i. The first steps are the shortest."""
        start, end = self.timeline.starts[i], self.timeline.ends[i]
        share = (j + jnp.array([1, 0])).astype(float) / self.steps[i].astype(float)
        earlier, later = end - (end - start) * share**2
        return earlier, later

    def _through(self, i: Array, values: Array) -> Array:
        since = self.timeline.starts[i]
        rule = Held.start(values)
        if self.is_american:
            rule = (Constrained if self.equation.variances is None else Split).start(values)

        def back(j: Array, rule: Any) -> Any:
            start, end = self.times(i, j)
            paid = self.exercise(start, since) if self.is_american else None
            return rule.step(self.equation.operator(start, end, since), end - start, paid)

        return lax.fori_loop(0, self.steps[i], back, rule).values

    def roll_back(
        self,
        legs: Legs,
        record: Callable[[Any, Array, Array, Array], Any] | None = None,
        seen: Any = None,
    ) -> tuple[Array, Any]:
        """Today's values.

        At the end of each period, `record(seen, i, after, before)` sees the values of waiting: after
        all that happens then, and before any drop.
        """

        def period(done: Array, state: tuple[Array, Any]) -> tuple[Array, Any]:
            (values, seen), i = state, self.timeline.count - 1 - done
            since, t = self.timeline.starts[i], self.timeline.ends[i]
            dropped = self.before_drop(self.observe(values, t), t, since)
            if record is not None:
                seen = record(seen, i, values, dropped)
            if self.is_american and self.market.cash_dividends is not None:
                gains = larger(dropped, self.exercise(t, since))
                dropped = jnp.where(self.amount(t, since) > 0, gains, dropped)
            return self._through(i, self._seal(dropped)), seen

        return lax.fori_loop(0, self.timeline.count, period, (self.payoff(legs), seen))
