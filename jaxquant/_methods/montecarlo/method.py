"""The settings of a simulation."""

import math
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.parameters import Count
from ..._core.precision import is_float64
from ..._models.base import AbstractModel, AbstractPathModel
from ..._products.base import AbstractPathProduct, AbstractProduct
from ..._products.early_exercise import American, Bermudan
from ..._products.fields import check_choice
from ..base import AbstractMethod
from .limits import MOST_PATH_STEPS, MOST_PATHS, MOST_STEPS, check_dates

# The paths that fit an exercise policy are stored on every date.
_MOST_EXERCISE_DATES = 4096


def to_key(key: Any) -> Array:
    if isinstance(key, Array | np.ndarray):
        if jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
            return jnp.asarray(key)
        if key.dtype == jnp.uint32 and key.shape[-1:] == (2,):
            return jax.random.wrap_key_data(jnp.asarray(key))
    raise ValueError(f"key must be a random key such as jax.random.key(0), got {key!r}")


def _to_paths(paths: Any) -> int:
    if not (isinstance(paths, int | float | np.number) and paths >= 2 and float(paths) % 1 == 0):
        raise ValueError(f"MonteCarlo.paths must be a whole number of at least 2, got {paths!r}")
    # In 32-bit mode the number of a path must fit an int32.
    most = MOST_PATHS if is_float64() else 2 * 10**9
    if paths > most:
        raise ValueError(
            f"MonteCarlo.paths = {int(paths):,} is more than the {most:,} that can be simulated. "
            "For a smaller error, try `controls`, `sobol` or `antithetic`."
        )
    return int(paths)


def _to_rate(rate: Any) -> float | None:
    if rate is not None and not (isinstance(rate, int | float | np.number) and 0 < rate < math.inf):
        raise ValueError(f"MonteCarlo.steps_per_year must be a positive number, got {rate!r}")
    return None if rate is None else float(rate)


@jax.tree_util.register_static
class Automatic(str):
    """`controls="auto"`, as a static value."""


def _to_controls(controls: Any) -> Any:
    if controls is None:
        return None
    if isinstance(controls, str) and controls == "auto":
        return Automatic(controls)
    products: Any = tuple(controls) if isinstance(controls, list | tuple) else (controls,)
    if not all(isinstance(product, AbstractPathProduct) for product in products):
        raise ValueError(
            f"MonteCarlo.controls must be 'auto', a product or a list of products, got {controls!r}"
        )
    for product in products:
        check_dates(product)
    return products or None


def _to_devices(devices: Any) -> Any:
    if devices is None:
        return None
    found = tuple(devices) if isinstance(devices, list | tuple | np.ndarray) else ()
    if not found or not all(hasattr(d, "platform") for d in found) or len(set(found)) < len(found):
        raise ValueError(
            f"MonteCarlo.devices must be distinct devices, as from jax.devices(), got {devices!r}"
        )
    return found


class MonteCarlo(AbstractMethod):
    """Simulation of `paths` paths, with all randomness taken from `key`.

    A Bermudan or American follows a Longstaff-Schwartz policy that is fitted on other paths. That
    biases its price low, as does giving an American only today and 128 later dates. The standard
    error leaves this out, and `price_bounds` brackets it.

    Args:
        steps_per_year: The least number of time steps a year. Observation dates are always steps.
            By default the model chooses, from its parameters.
        scheme: How to step square-root processes: `"qe"`, `"euler"` with full truncation,
            `"milstein"`, `"exact"`, or Scheltema's Brownian `"reconstruction"`.
        antithetic: Pair each path with its mirror image.
        sobol: Use scrambled Sobol points with a Brownian bridge.
        controls: Control variates: a product or a list of products that the model prices exactly
            without simulation, or `"auto"`.
        devices: Devices to share the paths between, such as `jax.devices()`.
        progress: Draw a bar on stderr for each pass over the paths.
        full_precision: Draw normals in float64. By default they are drawn in float32, which is
            faster and cuts their tails at 5.4 standard deviations. Paths are float64 either way.
    """

    key: Array = eqx.field(converter=to_key)
    paths: int = eqx.field(static=True, converter=_to_paths)
    steps_per_year: float | None = eqx.field(
        static=True, converter=_to_rate, default=None, kw_only=True
    )
    scheme: str = eqx.field(static=True, default="qe", kw_only=True)
    antithetic: bool = eqx.field(static=True, default=False, kw_only=True)
    sobol: bool = eqx.field(static=True, default=False, kw_only=True)
    controls: Any = eqx.field(converter=_to_controls, default=None, kw_only=True)
    devices: Any = eqx.field(static=True, converter=_to_devices, default=None, kw_only=True)
    progress: bool = eqx.field(static=True, default=False, kw_only=True)
    full_precision: bool = eqx.field(static=True, default=False, kw_only=True)

    _error_limit = math.inf
    _failure_hint: ClassVar[str] = (
        f"Or the run is too long: the limits are {MOST_STEPS:.0e} time steps, and "
        f"{MOST_PATH_STEPS:.0e} paths times steps"
    )

    def __check_init__(self) -> None:
        check_choice(self, "scheme", "qe", "euler", "milstein", "exact", "reconstruction")
        for name in ("antithetic", "sobol", "progress", "full_precision"):
            if getattr(self, name) not in (True, False):
                raise ValueError(
                    f"MonteCarlo.{name} must be True or False, got {getattr(self, name)!r}"
                )

    def _refusal(self, model: AbstractModel, product: AbstractProduct) -> str | None:
        if not isinstance(model, AbstractPathModel):
            return "the model cannot be simulated"
        if isinstance(product, Bermudan | American):
            if self.controls is not None:
                return "`controls` do not apply to early exercise"
            dates = getattr(product, "observations", ())
            count = dates if isinstance(dates, Count) else max(np.shape(dates)[-1:], default=0)
            if count > _MOST_EXERCISE_DATES:
                return f"it takes at most {_MOST_EXERCISE_DATES:,} exercise dates. Use American"
            return None
        if not isinstance(product, AbstractPathProduct):
            return "the payoff is not a function of one path"
        return None
