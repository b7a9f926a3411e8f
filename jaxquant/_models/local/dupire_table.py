"""The table of local variances in files of format version 1. `dupire` now makes a `VarianceTable`."""

import math

import jax.numpy as jnp
from jax import Array

from ..._core.conversion import as_float
from ..._core.derivatives import nan_unless
from ..._core.parameters import AbstractChecked, parameter
from ..._core.types import Real, Time, Variance
from ..._numerics.special.elementary import fast_log

# Rows are even in sqrt(t). Columns are even in arcsinh of the score: log(S/F) over its typical size.
# A saved table relies on these three.
_ROWS, _WING, _SPACING = 48, 40, 0.08
_COLUMNS = 2 * _WING + 1


class DupireTable(AbstractChecked):
    """Local variances, with each row's log forward and the volatility that scales its columns."""

    horizon: Time = parameter(above=0, calibrated=False)
    log_forwards: Real = parameter(vector=True, calibrated=False)
    scales: Real = parameter(above=0, vector=True, calibrated=False)
    variances: Variance = parameter(above=0, vector=True, calibrated=False)

    def __call__(self, spot: Real, time: Real) -> Array:
        spot, time = as_float(spot, "spot"), as_float(time, "time")
        t = jnp.maximum(time, self.horizon / _ROWS**2)
        n = jnp.clip(jnp.floor(_ROWS * jnp.sqrt(t / self.horizon)), 1, _ROWS - 1)
        late, row = (t / self.horizon * _ROWS**2 - n * n) / (2 * n + 1), n.astype(int) - 1

        def now(values: Array) -> Array:
            return values[row] + late * (values[row + 1] - values[row])

        rows = self.variances.reshape(_ROWS, _COLUMNS)
        score = (fast_log(spot) - now(self.log_forwards)) / (now(self.scales) * jnp.sqrt(t))
        # This is arcsinh, in a form that a CPU vectorises.
        place = fast_log(score + jnp.sqrt(1 + score * score)) / _SPACING + _WING
        place = jnp.where(score < -math.sinh(_WING * _SPACING), 0.0, place)
        place = jnp.minimum(place, _COLUMNS - 1)
        column = jnp.clip(jnp.floor(place), 0, _COLUMNS - 2).astype(int)
        left, right = (
            (1 - late) * rows[row, j] + late * rows[row + 1, j] for j in (column, column + 1)
        )
        volatility = jnp.sqrt(left + (place - column) * (right - left))
        return nan_unless(time <= self.horizon, volatility)
