"""A table of local variances, or of squared leverages, in the spot and the time."""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from ..._core.conversion import as_float
from ..._core.derivatives import nan_unless
from ..._core.parameters import AbstractChecked, parameter, replace
from ..._core.types import Real, Time, Variance
from ..._market.curve import same_date
from ..._numerics.special.elementary import fast_log


class VarianceTable(AbstractChecked):
    """Calling it with a spot and a time gives the root of the variance there.

    The variance is linear in time within each period, and may jump between periods. Its logarithm is
    linear between the columns, and flat beyond them.

    Attributes:
        times: The start of the first period, and then the end of each. The last is the horizon.
        log_forwards: At the start and at the end of each period.
        unit, spacing: The columns are at log(spot/forward) = unit sinh(spacing j), for j = -n to n.
        variances: In the order of the axes (period, start or end, column).
    """

    times: Time = parameter(vector=True, calibrated=False)
    log_forwards: Real = parameter(vector=True, calibrated=False)
    unit: Real = parameter(above=0, calibrated=False)
    spacing: Real = parameter(above=0, calibrated=False)
    variances: Variance = parameter(above=0, vector=True, calibrated=False)

    def __check_init__(self) -> None:
        times, rows, size = (
            x.shape[-1] if x.ndim else 0 for x in (self.times, self.log_forwards, self.variances)
        )
        if times < 2 or rows != 2 * times - 2 or size < 3 * rows or size % (2 * rows) != rows:
            raise ValueError(
                "A VarianceTable needs a period or more, two log_forwards for each, and for each of "
                "those an odd number of variances, at least three"
            )

    def constraints(self) -> dict[str, Any]:
        return {"times that never fall": (self.times[..., 1:] >= self.times[..., :-1]).all(-1)}

    @property
    def horizon(self) -> Array:
        return self.times[-1]

    @property
    def _rows(self) -> Array:
        return self.variances.reshape(self.log_forwards.size, -1)

    def _knots(self) -> Array:
        return self.times[1:-1]

    def _aged(self, t: Array) -> Self:
        return replace(self, {"times": self.times - t})

    def _period(self, time: Array) -> tuple[Array, Array]:
        """The row at the start of the period that ends at or after `time`, and the part of it gone."""
        ends = self.times[1:-1]
        i = ((ends < time[..., None]) | (ends <= self.times[0])).sum(-1)
        length = jnp.maximum(self.times[i + 1] - self.times[i], 1e-30)
        return 2 * i, jnp.clip((time - self.times[i]) / length, -1.0, 2.0)

    def _column(self, spot: Array, row: Array, late: Array) -> tuple[Array, Array]:
        """The column at or below the spot, and the part of the way to the next."""
        log_forward = (1 - late) * self.log_forwards[row] + late * self.log_forwards[row + 1]
        wing = self._rows.shape[1] // 2
        score = (fast_log(spot) - log_forward) / self.unit
        # This is arcsinh, in a form that a CPU vectorises.
        side = jnp.where(score < 0, -1.0, 1.0)
        stretched = side * fast_log(side * score + jnp.sqrt(1 + score * score))
        place = jnp.clip(stretched / self.spacing + wing, 0, 2 * wing)
        column = jnp.clip(jnp.floor(place), 0, 2 * wing - 1)
        return column.astype(int), place - column

    def _is_covered(self, time: Array) -> Array:
        return time <= self.horizon + same_date(self.horizon)

    def __call__(self, spot: Real, time: Real) -> Array:
        spot, time = as_float(spot, "spot"), as_float(time, "time")
        row, late = self._period(jnp.where(time < self.times[0], self.times[0], time))
        spot, row, late = jnp.broadcast_arrays(spot, row, late)
        column, share = self._column(spot, row, late)
        left, right = (
            (1 - late) * self._rows[row, j] + late * self._rows[row + 1, j]
            for j in (column, column + 1)
        )
        is_covered = jnp.broadcast_to(self._is_covered(time), spot.shape)
        return nan_unless(is_covered, jnp.sqrt(between(left, right, share)))

    def _mean(self, spots: Array, start: Array, dt: Array) -> Array:
        """The variance at these spots, averaged over a step, which may span any number of periods."""
        starts, lengths = self.times[:-1], jnp.maximum(jnp.diff(self.times), 1e-30)

        def integrals(t: Array) -> Array:
            """The weight of each row in the integral of the variance up to t."""
            # On a knot the slope is that of the period before, which is the side that theta moves to.
            gone = jnp.where(t > self.times[1:] + same_date(t), lengths, t - starts)
            gone = jnp.where(t > starts + same_date(t), gone, 0.0)
            late = gone * gone / (2 * lengths)
            return jnp.stack([gone - late, late], 1).ravel()

        end = start + jnp.maximum(dt, 100 * same_date(start))
        weights = integrals(end) - integrals(start)
        row = weights @ self._rows / weights.sum()
        column, share = self._column(spots, *self._period((start + end) / 2))
        mean = between(row[column], row[column + 1], share)
        return nan_unless(self._is_covered(start + dt), mean)


def between(left: Array, right: Array, share: Real) -> Array:
    """The variance at `share` of the way from one column to the next, interpolated in its logarithm.

    That confines both a spike, from a density near zero, and a dip, from a total variance that does
    not grow.
    """
    return left * jnp.exp(share * fast_log(right / left))


def columns(unit: Array, spacing: Array, wing: int) -> Array:
    """The log-moneyness of each column."""
    return unit * jnp.sinh(spacing * jnp.arange(-wing, wing + 1.0))
