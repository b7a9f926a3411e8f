"""Unconstrained coordinates for a model's parameters."""

import math
from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._models.base import AbstractModel
from .._numerics.parameters import AbstractChecked, parameters, replace

# A start on a bound moves this far inside, where its coordinate is finite and can move.
_MARGIN = 1e-4


def _inward(x: Array, lower: Any, upper: Any) -> Array:
    if lower is None:
        return x if upper is None else jnp.log(jnp.where(x < upper, upper - x, _MARGIN))
    if upper is None:
        return jnp.log(jnp.where(x > lower, x - lower, _MARGIN))
    return jax.scipy.special.logit(jnp.clip((x - lower) / (upper - lower), _MARGIN, 1 - _MARGIN))


def _outward(y: Array, lower: Any, upper: Any) -> Array:
    if lower is None:
        return y if upper is None else upper - jnp.exp(y)
    if upper is None:
        return lower + jnp.exp(y)
    return lower + (upper - lower) * jax.nn.sigmoid(y)


def _square_root_factors(module: Any, prefix: str = "") -> list[tuple[str, ...]]:
    factors = getattr(module, "square_root_factors", ())
    found = [tuple(prefix + name for name in factor) for factor in factors]
    for name, part in vars(module).items():
        if isinstance(part, AbstractChecked):
            found += _square_root_factors(part, f"{prefix}{name}.")
    return found


class Coordinates(eqx.Module):
    """A map from all of R^n onto the models that `calibrate` may choose."""

    template: AbstractModel
    free: tuple[str, ...] = eqx.field(static=True)
    feller: tuple[tuple[str, ...], ...] = eqx.field(static=True)

    def __init__(
        self, model: AbstractModel, fixed: Iterable[str] = (), feller: bool = False
    ) -> None:
        declared = {name: domain for name, _, domain in parameters(model)}
        fixed = [fixed] if isinstance(fixed, str) else list(fixed)
        for name in fixed:
            if name not in declared:
                raise ValueError(
                    f"Cannot fix {name!r}: the parameters of {type(model).__name__} are "
                    f"{', '.join(declared)}"
                )
        self.template = model
        self.free = tuple(n for n, d in declared.items() if d.calibrated and n not in fixed)
        feller = feller or model.needs_feller
        self.feller = tuple(_square_root_factors(model)) if feller else ()
        if feller and not self.feller:
            raise ValueError(f"{type(model).__name__} has no Feller condition to impose")
        if not self.free:
            raise ValueError(f"Every parameter of {type(model).__name__} is fixed")

    def _bounds(self, name: str, values: dict[str, Array]) -> tuple[Any, Any]:
        """The bounds of one parameter, given those that come before it."""
        domain = next(d for n, _, d in parameters(self.template) if n == name)
        lower, upper = (x if math.isfinite(x) else None for x in (domain.lower, domain.upper))
        for factor in self.feller:
            kappa, theta, sigma = (values[n] for n in factor)
            # The last free one of the three carries the constraint.
            if name == next((n for n in reversed(factor) if n in self.free), None):
                if name == factor[2]:
                    upper = jnp.sqrt(2 * kappa * theta)
                else:
                    lower = sigma**2 / (2 * (kappa if name == factor[1] else theta))
        return lower, upper

    def encode(self, model: AbstractModel) -> Array:
        values = {name: value for name, value, _ in parameters(model)}
        return jnp.concatenate(
            [_inward(values[name], *self._bounds(name, values)).ravel() for name in self.free]
        )

    def decode(self, y: Array) -> AbstractModel:
        values = {name: value for name, value, _ in parameters(self.template)}
        start = 0
        for name in self.free:
            old = values[name]
            own = y[start : start + old.size].reshape(old.shape)
            values[name] = _outward(own, *self._bounds(name, values))
            start += old.size
        return replace(self.template, {name: values[name] for name in self.free})
