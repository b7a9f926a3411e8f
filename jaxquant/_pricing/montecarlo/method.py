"""The settings of a simulation."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._models.base import AbstractModel, AbstractPathModel
from ..._products.base import AbstractPathProduct, AbstractProduct
from ..method import AbstractMethod


def _to_key(key: Any) -> Array:
    if isinstance(key, Array | np.ndarray):
        if jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
            return jnp.asarray(key)
        if key.dtype == jnp.uint32 and key.shape[-1:] == (2,):
            return jax.random.wrap_key_data(jnp.asarray(key))
    raise ValueError(f"MonteCarlo.key must be a key such as jax.random.key(0), got {key!r}")


def _to_paths(paths: Any) -> int:
    if not (
        isinstance(paths, int | float | np.number) and 2 <= paths < 2**53 and paths == int(paths)
    ):
        raise ValueError(f"MonteCarlo.paths must be a whole number of at least 2, got {paths!r}")
    return int(paths)


def _to_rate(rate: Any) -> float | None:
    if rate is not None and not (isinstance(rate, int | float | np.number) and 0 < rate < math.inf):
        raise ValueError(f"MonteCarlo.steps_per_year must be a positive number, got {rate!r}")
    return None if rate is None else float(rate)


class MonteCarlo(AbstractMethod):
    """Simulation of `paths` paths, with all randomness taken from `key`.

    Args:
        steps_per_year: The least number of time steps a year. Observation dates are always steps.
            By default the model chooses, from its parameters.
        full_precision: Draw normals in float64. By default they are drawn in float32, which is
            faster and cuts their tails at 5.4 standard deviations. Paths are float64 either way.
    """

    key: Array = eqx.field(converter=_to_key)
    paths: int = eqx.field(static=True, converter=_to_paths)
    steps_per_year: float | None = eqx.field(
        static=True, converter=_to_rate, default=None, kw_only=True
    )
    full_precision: bool = eqx.field(static=True, default=False, kw_only=True)

    _error_limit = math.inf

    def _refusal(self, model: AbstractModel, product: AbstractProduct) -> str | None:
        if not isinstance(model, AbstractPathModel):
            return "the model cannot be simulated"
        if not isinstance(product, AbstractPathProduct):
            return "the payoff is not a function of one path"
        if getattr(getattr(product, "product", product), "observations", 0) is None:
            return "it needs observation dates"
        return None
