"""The paths that a caller gives to `hedge`, and whether they suit the contract."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.conversion import as_float, is_traced
from ..._core.domain import Domain, check_value
from ..._core.types import Real
from ..._market.curve import increasing
from ..._market.market import Market
from ..._models.base import AbstractPathModel
from ..._products.dates import SAME_TIME
from .inputs import check_stride
from .ledger import Hedge
from .life import fixing_dates
from .restart import state_parameters


class HedgePaths:
    """The caller's paths from time 0, with the axes (times, paths)."""

    def __init__(self, times: Real, spots: Real, market: Market) -> None:
        if is_traced(times):
            raise ValueError("hedge needs concrete times. Under jax.jit, close over them.")
        given, spots = np.asarray(as_float(times, "times")), as_float(spots, "spots")
        if given.ndim != 1 or not given.size or not increasing(given) or not given[-1] > 0:
            raise ValueError(f"times must be an increasing list that ends after 0, got {times}")
        check_value("times", given, Domain(0, includes_lower=True))
        if spots.ndim not in (1, 2) or spots.shape[-1] != given.size or not spots.size:
            raise ValueError(
                f"spots must have the shape (paths, {given.size}), with a column for each time, "
                f"but has {spots.shape}"
            )
        if jnp.ndim(market.spot):
            raise ValueError(f"hedge needs one spot, but Market.spot has shape {market.spot.shape}")
        check_value("spots", spots, Domain(0))
        self.shape, self.lacks_today = spots.shape, bool(given[0] > SAME_TIME)
        self.times = np.append(0.0, given if self.lacks_today else given[1:]).astype(given.dtype)
        self.spots = self.like_spots("spots", spots, market.spot)
        if not self.lacks_today and not is_traced((spots, market.spot)):
            starts = np.atleast_2d(np.asarray(spots))[:, 0]
            gaps = np.abs(starts / np.asarray(market.spot) - 1)
            if gaps.max() > 1e-6:
                raise ValueError(
                    f"Path {gaps.argmax()} is at {starts[gaps.argmax()]:g} at time 0, but "
                    f"Market.spot is {market.spot:g}"
                )

    def like_spots(self, name: str, values: Real, today: Any) -> Array:
        """Values given like the spots, as (times, paths). If time 0 is missing, `today` fills it."""
        values = as_float(values, name)
        if values.shape != self.shape + np.shape(today):
            raise ValueError(f"{name} has shape {values.shape}, but spots has {self.shape}")
        check_value(name, values, Domain())
        values = jnp.swapaxes(values if len(self.shape) == 2 else values[None], 0, 1)
        if not self.lacks_today:
            return values
        if today is None:
            raise ValueError(f"With an array of {name}, times must start at 0")
        return jnp.concatenate([jnp.broadcast_to(today, values[:1].shape), values])

    def factors(self, model: Any, state: Mapping[str, Real]) -> dict[str, Array]:
        """The model's variables along the paths, by the names of the parameters that they replace."""
        found = {}
        for name, key in state_parameters(model, state).items():
            today = model.init()[key]
            found[name] = self.like_spots(f"state[{key!r}]", state[key], today).at[0].set(today)
        return found

    def as_given(self, hedge: Hedge) -> Hedge:
        """With the caller's own times and paths."""

        def trim(x: Array) -> Array:
            x = x[:, 1:] if x.ndim == 2 and self.lacks_today else x
            return x if len(self.shape) == 2 else x[0]

        return jax.tree.map(trim, hedge)


def check_state(state: Mapping[str, Real], *models: Any) -> None:
    known = {
        key for model in models if isinstance(model, AbstractPathModel) for key in model.init()
    }
    if unknown := set(state) - known:
        raise ValueError(
            f"state has {unknown.pop()!r}, but the model's variables are {sorted(known)}"
        )


def check_same_times(times: Real, theirs: Array) -> None:
    if is_traced((times, theirs)):
        return
    if np.shape(times) != theirs.shape or not np.allclose(times, theirs, 0, SAME_TIME):
        raise ValueError("times must be those of the Paths: pass paths.times")


def _missing(dates: np.ndarray, times: np.ndarray) -> np.ndarray:
    nearest = times[np.minimum(np.searchsorted(times, dates - SAME_TIME), times.size - 1)]
    return dates[~(np.abs(nearest - dates) <= SAME_TIME)]


def has_dates(product: Any, times: np.ndarray) -> Any:
    """Whether the paths hold the contract's dates. Raises if that is known to be false."""
    if is_traced(product):
        dates = jnp.append(fixing_dates(product), product.maturity)
        gaps = jnp.abs(dates[:, None] - times[None]).min(1)
        return ((gaps <= SAME_TIME) | (dates >= times[-1])).all()
    with jax.ensure_compile_time_eval():
        dates = np.append(fixing_dates(product), product.maturity)
    missing = _missing(dates[dates < times[-1]], times)
    if missing.size:
        raise ValueError(
            f"This {type(product).__name__} needs the spot at {missing[0]:.8g}, which is not one of "
            "the times. Give the paths on all its dates. To trade less often, use `rebalance`."
        )
    return True


def rebalancing(rebalance: Any, paths: HedgePaths) -> np.ndarray:
    """Whether to trade at each of the paths' times."""
    if np.ndim(rebalance) == 0:
        check_stride("rebalance", rebalance)
        return np.arange(paths.times.size) % rebalance == 0
    listed = np.asarray(rebalance)
    if listed.ndim != 1 or listed.dtype.kind not in "iuf":
        raise ValueError(f"rebalance must be a whole number or a list of times, got {rebalance!r}")
    if (missing := _missing(listed, paths.times)).size:
        raise ValueError(f"rebalance lists {missing[0]:g}, which is not one of the times")
    chosen = np.searchsorted(paths.times, np.append(0.0, listed) - SAME_TIME)
    return np.isin(np.arange(paths.times.size), chosen)
