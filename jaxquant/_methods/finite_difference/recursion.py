"""Stepping one claim back from maturity, through its dates and the market's."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._core.descriptions import known
from ..._market.curve import SAME_DATE, same_date
from ..._market.market import Market, ex_dates, has_drops, knots_of
from ..._models.dynamics import Dynamics
from ..._products.dates import falls_on, schedule
from ..._products.terms import Corridor, Legs
from ..timeline import Timeline
from .axis import cut, kink, larger, step
from .claims import Claim, on_call_date
from .clock import Clock
from .equation import Equation, lag
from .extent import Extent
from .stepping import Constrained, Edge, Held, Split

# Crowding the nodes any more would leave too few for the rest of a contract's life.
_SHARPEST = 0.05


class Grid(NamedTuple):
    """The cells along the price and the factor, and the steps, which are `fineness` times `steps`."""

    cells: tuple[int, int]
    steps: int
    fineness: int


class Dates(NamedTuple):
    """Those of each part of a claim, from now. None is every instant, and a negative one has passed."""

    exercise: Array | None
    barrier: Array | None
    call: Array

    @staticmethod
    def of(claim: Claim, elapsed: Array) -> "Dates":
        def ahead(dates: Array | None) -> Any:
            return None if dates is None else jnp.where(dates > SAME_DATE, dates - elapsed, -1.0)

        exercise, barrier = (
            jnp.zeros(0) if part is None else schedule(part.observations, claim.maturity)
            for part in (claim.exercise, claim.corridor)
        )
        call = jnp.zeros(0) if claim.autocall is None else claim.autocall.dates
        return Dates(*map(ahead, (exercise, barrier, call)))

    def focus(self, maturity: Array) -> Array:
        """How closely the nodes should crowd around the spot, as a share of the usual width.

        It is below 1 if the next date is much nearer than those after it are to each other, as on the
        eve of a call date. Today's value then changes sharply at that date's levels.
        """
        share = jnp.ones(())
        for dates in (x for x in (self.barrier, self.call) if x is not None and x.size):
            is_ahead = dates > SAME_DATE
            wait = jnp.where(is_ahead, dates, maturity).min() / maturity
            share = jnp.minimum(share, 2 * jnp.sqrt(wait * jnp.maximum(is_ahead.sum(), 1)))
        return lax.stop_gradient(jnp.maximum(share, _SHARPEST))


def time_left(maturity: Array, elapsed: Array | float) -> Array:
    """A claim that has expired still gets a grid, whose values are not used."""
    return jnp.where(maturity > SAME_DATE, maturity - elapsed, 1.0)


def each_layer(f: Callable[[Array], Array], values: Array) -> Array:
    return jax.vmap(f)(values) if values.ndim > 2 else f(values)


def payoff_on(equation: Equation, legs: Legs, end: Array) -> Array:
    """Today's value of what the legs pay at each node, with their kinks and jumps averaged."""
    prices, scale = equation.prices(end, end), equation.frame.at(end, end)[1]
    strike = equation.node_of(legs.strike, end, end)
    offsets = equation.axis.offsets(strike)
    capped = jnp.where(offsets > 0, legs.strike[:, None], prices)
    capped -= scale * equation.axis.cell(strike)[:, None] * kink(offsets)
    parts = jnp.asarray(legs.capped)[..., None] * capped
    if legs.digital is not None:
        # The lowest node holds the paths that zero has absorbed, which end above no strike.
        parts += jnp.asarray(legs.digital)[..., None] * step(offsets).at[..., 0].set(0.0)
    value = equation.frame.market.discount(end) * (legs.cash + legs.asset * prices + parts.sum(0))
    return jnp.broadcast_to(value, equation.shape)


class Recursion(NamedTuple):
    """One claim on one grid.

    A method that takes `t` and `since` works at the time `t` in the period that starts at `since`,
    and so before any drop at `t`. With `t` for both, it works after the drop.
    """

    equation: Equation
    clock: Clock
    claim: Claim
    dates: Dates

    @staticmethod
    def of(
        dynamics: Dynamics,
        claim: Claim,
        market: Market,
        elapsed: Array,
        grid: Grid,
        extent: Extent,
        stops: Any = (),
    ) -> "Recursion":
        """The market is that after the time has elapsed. The periods also end at `stops`."""
        dates = Dates.of(claim, elapsed)
        kinks = [*(each for each in dates if each is not None), ex_dates(market)]
        knots = [knots_of(market), *([dynamics.lognormal.knots] if dynamics.lognormal else [])]
        breaks = extent.breaks.times + lag()
        timeline = Timeline.through(
            time_left(claim.maturity, elapsed), *kinks, *knots, *stops, breaks
        )
        walls = claim.corridor if dates.barrier is None else None
        focus = dates.focus(timeline.ends[-1])
        extent = extent._replace(deviation=focus * extent.deviation)
        equation = Equation.of(dynamics, market, extent, timeline.ends, walls, grid.cells)
        # A step in a curve sets an exercise boundary moving, much as a date does.
        is_american = dates.exercise is None
        kinks = jnp.concatenate([*kinks, *([*knots, *stops] if is_american else [])])
        clock = Clock.of(equation, timeline, lax.stop_gradient(kinks), grid.steps, is_american)
        # The jump that such a date leaves has no later steps in which to be smoothed away.
        steps = clock.steps.at[0].max(jnp.where(focus < 1, grid.steps // 4, 1))
        return Recursion(equation, clock._replace(steps=steps * grid.fineness), claim, dates)

    @property
    def market(self) -> Market:
        return self.equation.frame.market

    @property
    def timeline(self) -> Timeline:
        return self.clock.timeline

    @property
    def is_american(self) -> bool:
        return self.dates.exercise is None

    def exercise(self, t: Array, since: Array) -> Array:
        """Negative out of the money, so that its kink is where it meets the value of waiting."""
        strike, sign = known(self.claim.vanilla)
        return self.market.discount(t) * sign * (self.equation.prices(t, since) - strike)

    def _walls(self) -> list[tuple[Array, float]]:
        corridor: Corridor = known(self.claim.corridor)
        return [x for x in ((corridor.lower, -1.0), (corridor.upper, 1.0)) if x[0] is not None]

    def _cut(self, values: Array, level: Array, side: float, t: Array, since: Array) -> Array:
        node = self.equation.node_of(level, t, since)
        return cut(values, self.equation.axis.offsets(node), side)

    def _rebate(self, t: Array) -> Array | float:
        return 0.0 if self.claim.rebate is None else self.claim.rebate * self.market.discount(t)

    def _knocked(self, t: Array, since: Array) -> Array | float:
        """The value where a touch is about to come. An American may still be exercised before it."""
        rebate = self._rebate(t)
        return jnp.maximum(rebate, self.exercise(t, since)) if self.is_american else rebate

    def _edge(self, t: Array, since: Array) -> Edge | None:
        """The ends of the grid that lie on a barrier."""
        if not self.equation.frame.is_still:
            return None
        is_wall = np.zeros(self.equation.shape[1], bool)
        is_wall[[0 if side < 0 else -1 for _, side in self._walls()]] = True
        return Edge(is_wall, self._knocked(t, since))

    def observe(self, values: Array, t: Array) -> Array:
        """What the claim does on a date, which is after any drop. A barrier is checked first."""
        exercise, barrier, call = self.dates
        if exercise is not None and exercise.size:
            is_due = falls_on(t, exercise) & (t < self.timeline.ends[-1])
            values = jnp.where(is_due, larger(values, self.exercise(t, t)), values)
        if call.size:
            i, cash = jnp.argmin(jnp.abs(call - t)), self.market.discount(t)
            called = on_call_date(
                self.claim, values, i, cash, lambda x, level: self._cut(x, level, 1.0, t, t)
            )
            values = jnp.where(jnp.abs(call[i] - t) <= same_date(t), called, values)
        if barrier is not None and barrier.size:
            knocked = self._knocked(t, t)
            excess = values - knocked
            for level, side in self._walls():
                excess = self._cut(excess, level, side, t, t)
            values = jnp.where(falls_on(t, barrier), knocked + excess, values)
        return values

    def cash_dividend(self, t: Array, since: Array) -> Array:
        """The amount that goes ex after `since`, and by `t`."""
        cash = self.market.cash_dividends
        return jnp.zeros(()) if cash is None else cash._between(since, t)

    def before_drop(self, values: Array, t: Array, since: Array) -> Array:
        """The value of holding through any dividend at `t`, on the nodes of the period before."""
        equation, cash = self.equation, self.market.cash_dividends
        if cash is None or not (equation.frame.is_still or has_drops(self.market)):
            return values
        drop = self.cash_dividend(t, since)
        after = equation.prices(t, since) - drop
        moved = equation.axis.interpolate(
            values, equation.node_of(jnp.maximum(after, 0.0), t, t), 4
        )
        if equation.frame.is_still and (lower := known(self.claim.corridor).lower) is not None:
            rebate = self._rebate(t)
            moved = rebate + self._cut(moved - rebate, lower + drop, -1.0, t, since)
        return jnp.where((cash._is_paid(t) & ~cash._is_paid(since)).any(), moved, values)

    def _through(self, i: Array, values: Array) -> Array:
        """The values at the start of period i, from those at its end."""
        since = self.timeline.starts[i]
        if (edge := self._edge(self.timeline.ends[i], since)) is not None:
            values = edge.imposed(values)
        rule = Held.start(values)
        if self.is_american:
            rule = (Constrained if self.equation.factor is None else Split).start(values)
        # Without these, the ends keep their value by themselves.
        has_edge = self.is_american or self.claim.rebate is not None

        def back(j: Array, rule: Any) -> Any:
            start, end = self.clock.times(i, j)
            paid = self.exercise(start, since) if self.is_american else None
            edge = self._edge(start, since) if has_edge else None
            operator = self.equation.operator(start, end, since, isinstance(rule, Constrained))
            return rule.step(operator, end - start, paid, edge)

        return lax.fori_loop(0, self.clock.steps[i], back, rule).values

    def roll_back(
        self, record: Callable[[Any, Array, Array, Array], Any] | None = None, seen: Any = None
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
                dropped = jnp.where(self.cash_dividend(t, since) > 0, gains, dropped)
            return each_layer(lambda x: self._through(i, x), dropped), seen

        values = payoff_on(self.equation, self.claim.legs, self.timeline.ends[-1])
        if self.claim.has_memory:
            values = jnp.stack([values, jnp.zeros_like(values)])
        return lax.fori_loop(0, self.timeline.count, period, (values, seen))
