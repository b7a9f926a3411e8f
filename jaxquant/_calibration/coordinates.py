"""Unconstrained coordinates for a model's parameters."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.derivatives import nan_unless
from .._core.parameters import (
    AbstractChecked,
    as_float,
    check,
    is_traced,
    parameters,
    replace,
    values_of,
)
from .._models.base import AbstractModel
from .._models.stochastic_volatility.clocks import AbstractClock

Fixed = Iterable[str] | Mapping[str, Any]
Bounds = Mapping[str, tuple[float | None, float | None]]

# A start on a bound moves this far inside, where its coordinate is finite and can move.
_MARGIN = 1e-4


def _finite(lower: Array, upper: Array) -> tuple[Array, Array, Array, Array]:
    """Which bounds exist, and the bounds with harmless values for those that do not."""
    below, above = jnp.isfinite(lower), jnp.isfinite(upper)
    return below, above, jnp.where(below, lower, 0.0), jnp.where(above, upper, 1.0)


def _inward(x: Array, lower: Array, upper: Array) -> Array:
    below, above, lower, upper = _finite(lower, upper)
    share = jnp.clip((x - lower) / jnp.where(below & above, upper - lower, 1), _MARGIN, 1 - _MARGIN)
    gap = jnp.where(below, x - lower, upper - x)
    one_sided = jnp.log(jnp.where(gap > 0, gap, _MARGIN))
    return jnp.where(
        below & above, jax.scipy.special.logit(share), jnp.where(below | above, one_sided, x)
    )


def _outward(y: Array, lower: Array, upper: Array) -> Array:
    is_feasible = lower <= upper
    below, above, lower, upper = _finite(lower, upper)
    gap = jnp.exp(jnp.where(below ^ above, y, 0.0))
    one_sided = jnp.where(below, lower + gap, upper - gap)
    between = lower + (upper - lower) * jax.nn.sigmoid(y)
    x = jnp.where(below & above, between, jnp.where(below | above, one_sided, y))
    return nan_unless(is_feasible, x)


def _square_root_factors(module: Any, prefix: str = "") -> list[tuple[str, ...]]:
    has_factors = isinstance(module, AbstractModel | AbstractClock)
    factors = module.square_root_factors if has_factors else ()
    found = [tuple(prefix + name for name in factor) for factor in factors]
    for name, part in vars(module).items():
        if isinstance(part, AbstractChecked):
            found += _square_root_factors(part, f"{prefix}{name}.")
    return found


def _with_values(model: AbstractModel, given: Mapping[str, Any]) -> AbstractModel:
    old, new = values_of(model), {name: as_float(x, name) for name, x in given.items()}
    for name, value in new.items():
        if value.shape != old[name].shape:
            raise ValueError(
                f"fixed[{name!r}] needs the shape {old[name].shape}, not {value.shape}"
            )
    model = replace(model, new)
    check(model)
    return model


def _check_feller(model: AbstractModel, factor: tuple[str, ...]) -> None:
    values = [values_of(model)[name] for name in factor]
    if not is_traced(values):
        kappa, theta, sigma = map(np.asarray, values)
        if sigma**2 > 2 * kappa * theta * (1 + 1e-12):
            raise ValueError(f"{', '.join(factor)} are fixed, and break the Feller condition")


class Coordinates(eqx.Module):
    """A map from all of R^n onto the models that `calibrate` may choose.

    The bounds are data, so that changing them compiles nothing.
    """

    template: AbstractModel
    limits: Any
    free: tuple[str, ...] = eqx.field(static=True)
    feller: tuple[tuple[str, ...], ...] = eqx.field(static=True)

    def __init__(
        self, model: AbstractModel, fixed: Fixed, bounds: Bounds | None, feller: bool
    ) -> None:
        title = type(model).__name__
        declared = {name: domain for name, _, domain in parameters(model)}
        held, bounds = [fixed] if isinstance(fixed, str) else list(fixed), bounds or {}
        for verb, names in ("fix", held), ("bound", bounds):
            for name in names:
                if name not in declared:
                    raise ValueError(
                        f"Cannot {verb} {name!r}: the parameters of {title} are "
                        f"{', '.join(declared)}"
                    )
        if isinstance(fixed, Mapping):
            model = _with_values(model, fixed)  # pyright: ignore[reportArgumentType]
        self.template = model
        self.free = tuple(n for n, d in declared.items() if d.calibrated and n not in held)
        feller = feller or model._needs_feller
        self.feller = tuple(_square_root_factors(model)) if feller else ()
        if feller and not self.feller:
            raise ValueError(f"{title} has no Feller condition to impose")
        if not self.free:
            raise ValueError(f"Every parameter of {title} is fixed")
        for factor in self.feller:
            if not model._needs_feller and set(factor).isdisjoint(self.free):
                _check_feller(model, factor)
        limits = {name: (declared[name].lower, declared[name].upper) for name in self.free}
        for name, pair in bounds.items():
            if name not in limits:
                raise ValueError(f"Cannot bound {name!r}, which is not being fitted")
            if not isinstance(pair, tuple | list | np.ndarray) or len(pair) != 2:
                raise ValueError(f"bounds[{name!r}] must be (lower, upper), got {pair!r}")
            lower = limits[name][0] if pair[0] is None else max(pair[0], limits[name][0])
            upper = limits[name][1] if pair[1] is None else min(pair[1], limits[name][1])
            if not lower < upper:
                raise ValueError(
                    f"bounds[{name!r}] = {pair!r} leaves no room in the domain {declared[name]}. "
                    "To hold a parameter at one value, use `fixed`."
                )
            limits[name] = lower, upper
        self.limits = np.array(list(limits.values()), float)

    def _bounds(self, name: str, values: dict[str, Array]) -> tuple[Array, Array]:
        """The bounds of one parameter, given those that come before it."""
        lower, upper = jnp.asarray(self.limits)[self.free.index(name)]
        for factor in self.feller:
            kappa, theta, sigma = (values[n] for n in factor)
            # The last free one of the three carries the constraint.
            if name == next((n for n in reversed(self.free) if n in factor), None):
                if name == factor[2]:
                    upper = jnp.minimum(upper, jnp.sqrt(2 * kappa * theta))
                else:
                    other = kappa if name == factor[1] else theta
                    lower = jnp.maximum(lower, sigma**2 / (2 * other))
        return lower, upper

    def _pieces(self, y: Array) -> Iterator[tuple[str, Array]]:
        values, start = values_of(self.template), 0
        for name in self.free:
            yield name, y[start : start + values[name].size].reshape(values[name].shape)
            start += values[name].size

    def encode(self, model: AbstractModel) -> Array:
        given, values, pieces = values_of(model), values_of(self.template), []
        for name in self.free:
            bounds = self._bounds(name, values)
            pieces.append(_inward(given[name], *bounds))
            values[name] = _outward(pieces[-1], *bounds)
        return jnp.concatenate([piece.ravel() for piece in pieces])

    def decode(self, y: Array) -> AbstractModel:
        values = values_of(self.template)
        for name, own in self._pieces(y):
            values[name] = _outward(own, *self._bounds(name, values))
        return replace(self.template, {name: values[name] for name in self.free})

    def flatten(self, model: AbstractModel) -> Array:
        """The free parameters themselves, in the order of their coordinates."""
        values = values_of(model)
        return jnp.concatenate([values[name].ravel() for name in self.free])

    def sides(self) -> Array:
        """How many bounds each coordinate has."""
        values = values_of(self.template)
        counts = (jnp.isfinite(jnp.stack(self._bounds(n, values))).sum() for n in self.free)
        pairs = zip(self.free, counts, strict=True)
        return jnp.concatenate([jnp.full(values[name].size, count) for name, count in pairs])

    def gap(self, y: Array) -> Array:
        """About how far each parameter is from the bound that lies in the direction of its sign."""
        sides = self.sides()
        return jnp.where((sides == 2) | ((sides == 1) & (y < 0)), jnp.exp(-abs(y)), 1.0)

    def spread(self, y: Array) -> Array:
        """The size of a large but plausible move in each coordinate."""
        return jnp.where(self.sides() == 0, 1.5 * jnp.maximum(abs(y), 0.2), 1.0)
