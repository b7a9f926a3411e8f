"""The loops that take a block of paths through the steps and the dates of a grid."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._core.adjoint.hints import bounded_loop
from ..._core.backend import branch, is_cpu
from .grid import TimeGrid

# An accelerator takes this many steps without a word from the host.
_RUN = 16


class Stepper(NamedTuple):
    """What happens to the paths, and to what has been seen of them.

    Attributes:
        step: Maps the step's number, its length, the paths and what is seen to the last two.
        arrive: Maps a date, the paths and what is seen to the last two.
        watches_steps: Whether `step` reads what is seen. If not, it may be given None instead.
        overwrites: Whether what is seen is a count of dates and a record with an entry for each, as
            in `simulate`. An accelerator then writes the next date's entry after every step, since
            choosing between the old record and the new would copy all of it.
    """

    step: Callable[[Array, Array, Any, Any], tuple[Any, Any]]
    arrive: Callable[[Array, Any, Any], tuple[Any, Any]]
    watches_steps: bool
    overwrites: bool

    def run(self, grid: TimeGrid, elapsed: Array, paths: Any, seen: Any) -> tuple[Any, Any]:
        """The paths at the last date, and what has been seen."""
        times = grid.dates - elapsed
        lengths = jnp.diff(times, prepend=0.0) / grid.steps.astype(float)
        return (self._by_date if is_cpu() else self._in_runs)(grid, lengths, paths, seen)

    def _by_date(self, grid: TimeGrid, lengths: Array, paths: Any, seen: Any) -> tuple[Any, Any]:
        def to_date(i: Array, walked: tuple) -> tuple:
            (first, paths, seen), dt = walked, lengths[i]
            last, start = first + grid.steps[i], (paths, seen if self.watches_steps else None)
            paths, stepped = lax.fori_loop(first, last, lambda j, x: self.step(j, dt, *x), start)
            return last, *self.arrive(grid.dates[i], paths, stepped if self.watches_steps else seen)

        start = jnp.zeros((), int), paths, seen
        return bounded_loop(grid.size, grid.dates.size, to_date, start)[1:]

    def _in_runs(self, grid: TimeGrid, lengths: Array, paths: Any, seen: Any) -> tuple[Any, Any]:
        """Every step works out its arrival, and keeps it only on a date. The last few run singly."""
        ends = jnp.cumsum(jnp.where(jnp.arange(grid.steps.size) < grid.size, grid.steps, 0))

        @jax.jit  # Traced once for both loops.
        def advance(index: Array, walked: tuple[Any, Any]) -> tuple[Any, Any]:
            i = (ends <= index).sum()
            paths, seen = self.step(index, lengths[i], *walked)
            is_date = index + 1 == ends[i]
            if not self.overwrites:
                return branch(
                    is_date, lambda: self.arrive(grid.dates[i], paths, seen), lambda: (paths, seen)
                )
            there, (count, record) = self.arrive(grid.dates[i], paths, seen)
            paths, count = branch(is_date, lambda: (there, count), lambda: (paths, seen[0]))
            return paths, (count, record)

        def one_run(run: Array, walked: tuple[Any, Any]) -> tuple[Any, Any]:
            return lax.fori_loop(0, _RUN, lambda j, x: advance(run * _RUN + j, x), walked)

        runs, rest = jnp.divmod(ends[-1], _RUN)
        walked = lax.fori_loop(0, runs, one_run, (paths, seen))
        return bounded_loop(rest, _RUN - 1, lambda j, x: advance(runs * _RUN + j, x), walked)
