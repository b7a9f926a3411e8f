"""The model on each path, and the sensitivities that a strategy may ask for."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._calibration.coordinates import values_of
from ..._core.derivatives import jacobian_at_zero
from ..._core.parameters import parameters, replace
from ..._models.base import AbstractModel, AbstractPathModel
from ..greeks import raise_volatility

# Interest follows the market's curve, so a hedger has no use for these.
_RATE_STATE = "rate_factor", "log_discount"


class Marks(NamedTuple):
    """A contract's value and sensitivities. One that nobody asked for is zero."""

    price: Array
    delta: Array
    gamma: Array
    vega: Array
    minimum_variance_delta: Array


def state_parameters(model: AbstractModel, state: Mapping[str, Any]) -> dict[str, str]:
    """The keys of `state` that the model has, each under the parameter that it starts from."""
    if not isinstance(model, AbstractPathModel):
        return {}
    probe = jax.tree.map(lambda x: np.ones(np.shape(x)), model)
    names, found = {id(value): name for name, value, _ in parameters(probe)}, {}
    for key, start in probe.init().items():
        if key in state and key not in _RATE_STATE:
            if id(start) not in names:
                raise ValueError(
                    f"{type(model).__name__} cannot be restarted from the paths' {key!r}, since "
                    "`init` does not give one of its parameters for it. To leave it out, pass "
                    "the spots alone."
                )
            found[names[id(start)]] = key
    return found


def check_needs(model: AbstractModel, needs: frozenset[str]) -> None:
    name = type(model).__name__
    if "vega" in needs and jax.eval_shape(lambda: model.shift_volatility(jnp.zeros(()))) is None:
        raise ValueError(f"This strategy needs vega, but {name} does not define `shift_volatility`")
    wanted = "minimum_variance_delta" in needs
    if wanted and jax.eval_shape(lambda: model.spot_response(jnp.ones(()))) is None:
        raise ValueError(
            f"{name} has no minimum-variance delta: it does not say, through `spot_response`, "
            "how its state moves with the spot"
        )


class Move(NamedTuple):
    """Small changes in the spot, in volatility, and in the state as if the log of the spot rose."""

    delta: Any = None
    vega: Any = None
    minimum_variance_delta: Any = None

    def apply(self, model: Any, spot: Array) -> tuple[Any, Array]:
        if self.minimum_variance_delta is not None:
            values = values_of(model)
            response = model.spot_response(spot).items()
            shift = self.minimum_variance_delta / spot
            model = replace(model, {name: values[name] + shift * x for name, x in response})
        if self.vega is not None:
            model = raise_volatility(model, self.vega)
        return model, spot if self.delta is None else spot + self.delta


def differentiate(value: Callable[[Move], Array], needs: frozenset[str]) -> Marks:
    wanted = needs | {"delta"} if "minimum_variance_delta" in needs else needs
    names = [name for name in Move._fields if name in wanted]

    def moved(shift: Array) -> Array:
        return value(Move(**dict(zip(names, shift, strict=True))))

    price, slopes = jacobian_at_zero(moved, len(names)) if names else (value(Move()), ())
    found = dict.fromkeys(Marks._fields, jnp.zeros_like(price))
    found |= dict(zip(names, slopes, strict=True), price=price)
    if "minimum_variance_delta" in needs:
        found["minimum_variance_delta"] += found["delta"]
    if "gamma" in needs:
        found["gamma"] = jax.jacfwd(jax.jacfwd(lambda x: value(Move(x))))(jnp.zeros(()))
    return Marks(**found)
